"""A plant of the family, given as real systems, set against the loop as it was written."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from flint import acb

from robustctl.algebra.arrays import ComplexArray
from robustctl.certify.balls import enclosed
from robustctl.certify.mu.written import WeightedLoop, WrittenClosedLoop, WrittenLoop
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.certify.written import Written
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.members import Member, Members, Perturbation
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm

SAME = 1e-6
BESIDE = 1e-4  # how near an end of the axis a frequency must be to stand for it


@dataclass(frozen=True, eq=False)
class WorstPlant(Member):
    """A witness as real systems, which equal its blocks at `frequency`."""

    frequency: float = 0.0


def uncertainty_size(loop: WrittenLoop) -> tuple[int, int]:
    """The rows and columns of all those blocks together."""
    blocks = uncertain_blocks(loop)
    return sum(block.rows for block in blocks), sum(block.columns for block in blocks)


@lru_cache(maxsize=1)
def members_of(closed: WrittenClosedLoop) -> Members:
    """Kept, so that the search, the check and the report simulate a plant once."""
    loop, K = closed.loop, closed.controller.model
    if isinstance(K, StateSpace):
        K = Model(StateForm(*(ExpressionMatrix(getattr(K, x)) for x in "ABCD")), dt=K.dt)
    if isinstance(loop, WeightedLoop):
        uncertainty = tuple(
            (place, W, (loop.controls if place == "input" else loop.measurements) if each else 1)
            for place, W, each in loop.uncertainty
        )
        return Members(loop.plant, K, closed.positive, uncertainty)
    return Members(loop.plant, K, closed.positive, channels=uncertainty_size(loop))


def value_at(model: Written, s: complex) -> ComplexArray:
    """The response at s, or at z = exp(s dt)."""
    return enclosed(lambda _: model.at(acb(s.imag, -s.real)), 0.0)


def written_plant(loop: WrittenLoop, member: Member, points: list[complex]) -> list[ComplexArray]:
    """The referee's response of the member's plant. A generalised one keeps its performance."""
    G, blocks = Written(loop.plant, member.parameters), [*map(Written, member.blocks)]
    filters = [*map(Written, loop.filters)] if blocks else []
    w, z = uncertainty_size(loop)
    found = []
    for s in points:
        P = value_at(G, s)
        if blocks:
            P = loop.opened(P, [value_at(W, s) for W in filters])
            Delta = scipy.linalg.block_diag(*(value_at(block, s) for block in blocks))
            inner = np.linalg.solve(np.eye(z) - P[:z, :w] @ Delta, P[:z, w:])
            P = P[z:, w:] + P[z:, :w] @ Delta @ inner
        elif not isinstance(loop, WeightedLoop):
            P = P[z:, w:]
        found.append(P[-G.outputs :, -G.inputs :])  # A weighted loop has its errors first.
    return found


def blocks_fault(loop: WrittenLoop, member: Member, sizes: list[float]) -> str | None:
    """Why the member's systems are not stable ones of the written structure and these sizes."""
    written, dt = uncertain_blocks(loop), loop.plant.dt
    if member.parameters.keys() != loop.ranges.keys():
        return "its parameters are not those with ranges"
    if not member.blocks:
        return None
    if [(*B.D.shape, B.dt) for B in member.blocks] != [(*b[1:], dt) for b in written]:
        return "its systems do not fit the blocks"
    for B, block, size in zip(member.blocks, written, sizes, strict=True):
        poles = np.linalg.eigvals(B.A)
        if not (np.abs(poles) < 1 if dt else poles.real < 0).all():
            return "a block is not stable"
        rates = np.abs((poles - 1) / (poles + 1) if dt else poles)
        omega = np.outer(np.r_[rates, 1.0], np.geomspace(0.01, 100, 9)).ravel()
        x = (1 + 1j * omega) / (1 - 1j * omega) if dt else 1j * omega
        values = B.D + B.C @ np.linalg.solve(x[:, None, None] * np.eye(B.order) - B.A, B.B[None])
        if np.linalg.norm(values, 2, axis=(1, 2)).max() > size * (1 + SAME):
            return f"a block is larger than {size:.6g}"
        scalars = values[:, :1, :1] * np.eye(*B.D.shape)
        is_scalar = np.abs(values - scalars).max() <= SAME * size
        if (block.kind != "full" and not is_scalar) or (block.kind == "real" and B.order):
            return "a block does not have the written structure"
    return None


@lru_cache(maxsize=16)  # The search asks before the check does.
def _model_fault(closed: WrittenClosedLoop, plant: WorstPlant) -> str | None:
    """Whether the model that is written out is that plant, at two points off the axis."""
    members = members_of(closed)
    G, rate = members.plant_of(plant), float(np.median(members.rates))
    d, model = len(G.delays), Written(G.system)
    is_inside = 0 < plant.frequency < np.inf
    points = [complex(0.1, 1) * (plant.frequency if is_inside else rate), complex(0.07, 0.3) * rate]
    # A gain error of -100% cancels the plant, so the nominal one has a say in the scale.
    both = (written_plant(closed.loop, each, points) for each in (plant, members.centre))
    for s, due, nominal in zip(points, *both, strict=True):
        P = value_at(model, s)
        P[:, :d] *= np.exp(-s * np.array(G.delays))
        found = P[d:, d:] + P[d:, :d] @ np.linalg.solve(np.eye(d) - P[:d, :d], P[:d, d:])
        scale = np.abs([due, nominal]).max()
        if found.shape != due.shape or not np.abs(found - due).max() <= SAME * scale:
            return "its model is not the written plant with these blocks"
    return None


def worst_plant_fault(closed: WrittenClosedLoop, plant: WorstPlant, at: Perturbation) -> str | None:
    """Why `plant` is not the witness `at` as real systems of the same size."""
    if plant.parameters != at.parameters:
        return "its parameters are not the witness's"
    sizes = [float(np.linalg.norm(Delta, 2)) for Delta in at.blocks]
    if fault := blocks_fault(closed.loop, plant, sizes):
        return fault
    omega, dt, rates = plant.frequency, closed.loop.plant.dt, members_of(closed).rates
    is_beside = (
        0 < omega <= BESIDE * rates[0]
        if not at.frequency
        else max(abs(x * dt / np.pi - 1) for x in (omega, at.frequency)) <= BESIDE
        if dt
        else at.frequency == np.inf and omega >= rates[-1] / BESIDE
    )
    if omega != at.frequency and not is_beside:
        return "its frequency is not the witness's"
    values = [Written(B).response(omega) for B in plant.blocks] or [0 * x for x in at.blocks]
    for value, Delta, size in zip(values, at.blocks, sizes, strict=True):
        if not np.abs(value - Delta).max() <= SAME * size:
            return "a block differs from the witness's at its frequency"
    return _model_fault(closed, plant)
