"""Every bound as convex rows between the samples, under either prior and on any grid.

Each interval is cut into pieces so short that the controller and the weights, which are known,
are nearly straight on them. Both ends of a piece then keep one half-plane, by the radius within
which the prior and the uncertainty leave L. The check proves that the pieces were short enough.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.frequencies import log_grid
from robustctl.lti.nyquist import about_resonances
from robustctl.methods.loopshape.damping import chord_error
from robustctl.methods.loopshape.envelope import differentiator, interpolation_error
from robustctl.methods.loopshape.problem import Damping, LoopshapeProblem, Prior
from robustctl.methods.loopshape.rows import ConvexRows, half_planes
from robustctl.methods.loopshape.sampling import Sampled, radius_about, weight
from robustctl.uncertain.single_loop import PolesAndZeros, response

PER_DECADE = 250
RESONANCE_POINTS = 301
MOST_CUT = 1000  # intervals; more are short enough as they are
CUTS = np.array([0.25, 0.5, 0.75])
LOWEST_PIECE = 1e-4  # of a first interval that starts at 0
LARGEST_CIRCLE = 0.99  # the weight on T up to which its M-circle is used
# What is left of the curvature on a piece: as a share of a bound, of |L|, and of L's own step.
TIGHTENING, BENDING, CROSS_TERM = 1.002, 5e-4, 0.01


@dataclass(frozen=True, eq=False)
class Size:
    """`constant` plus the sum of |C x| over `moduli`, for each piece."""

    constant: RealArray
    moduli: dict[str, tuple[RealArray, ComplexArray]]

    def __add__(self, other: "Size") -> "Size":
        moduli = dict(self.moduli)
        for name, (factor, C) in other.moduli.items():
            moduli[name] = factor + moduli[name][0] if name in moduli else factor, C
        return Size(self.constant + other.constant, moduli)

    def times(self, factor: RealArray) -> "Size":
        moduli = {name: (factor * own, C) for name, (own, C) in self.moduli.items()}
        return Size(factor * self.constant, moduli)

    @classmethod
    def of(cls, name: str, C: ComplexArray) -> "Size":
        return cls(np.zeros(len(C)), {name: (np.ones(len(C)), C)})


@dataclass(frozen=True, eq=False)
class Pieces:
    """Both ends of each piece in turn.

    L there is `columns` x. Each of `needs` is an offset, and the size that |offset + L| must reach.
    The true loop is within `spread` of L.
    """

    omega: RealArray
    columns: ComplexArray
    spread: Size
    needs: dict[str, tuple[RealArray, Size]]


def between_rows(
    problem: LoopshapeProblem, data: Sampled, about: RealArray | None, prior: Prior, share: float
) -> dict[str, ConvexRows]:
    if (prior, share) not in data.between:
        data.between[prior, share] = _pieces(problem, data, prior, share)
    pieces: Pieces = data.between[prior, share]
    if about is None:
        assert problem.desired_loop
        L = response(problem.desired_loop, pieces.omega)
    else:
        L = pieces.columns @ about
    middles, rows = np.repeat((pieces.omega[::2] + pieces.omega[1::2]) / 2, 2), {}
    for name, (offset, need) in pieces.needs.items():
        normal = np.repeat(np.exp(-1j * np.angle(2 * offset[::2] + L[::2] + L[1::2])), 2)
        C, *others = (factor[:, None] * C for factor, C in need.moduli.values())
        b = offset * normal.real - need.constant
        block = half_planes(normal, pieces.columns, b, middles, C)
        rows[f"{name} between samples"] = replace(block, others=tuple(others))
    return rows


def worst_gains(
    problem: LoopshapeProblem, data: Sampled, prior: Prior, x: RealArray
) -> tuple[RealArray, dict[str, RealArray]]:
    """Frequencies all over the band, and the most that the prior lets each function be there."""
    pieces = _pieces(problem, data, prior, 1.0)
    L, K = pieces.columns @ x, np.abs(problem.functions(data.case, pieces.omega) @ x)
    radius = pieces.spread.constant
    radius = radius + sum(factor * np.abs(C @ x) for factor, C in pieces.spread.moduli.values())
    with np.errstate(all="ignore"):
        S = 1 / (np.abs(1 + L) - radius).clip(0)
        T = S * (np.abs(L * np.conj(1 + L) - radius**2) + radius) / (np.abs(1 + L) + radius)
        return pieces.omega, {"S": S, "T": T, "KS": K * S, "GS": T / K}


def _nodes(problem: LoopshapeProblem, data: Sampled, prior: Prior) -> RealArray:
    omega, case = data.omega, data.case
    known = [*(bound.model for bound in problem.bounds), *case.uncertainty_weights]
    views = [PolesAndZeros(model) for model in (*known, *problem.basis.functions)]
    roots = np.concatenate([np.append(view.poles, view.zeros) for view in views])
    marks = [omega, about_resonances(roots[roots != 0], RESONANCE_POINTS)]
    marks.append(log_grid(omega[0] or LOWEST_PIECE * omega[1], omega[-1], PER_DECADE))
    if dt := problem.basis.dt:  # The phase of a pole at z = 0 turns evenly.
        marks.append(np.arange(0, omega[-1], 0.03 / dt / len(problem.basis.roots.tolist() or [0])))
    if len(omega) <= MOST_CUT:
        marks.append((omega[:-1, None] + np.diff(omega)[:, None] * CUTS).ravel())
    if not isinstance(prior, Damping):
        marks.append(case.resonances)
    nodes = np.unique(np.concatenate(marks))
    return nodes[(nodes >= omega[0]) & (nodes <= omega[-1])]


def _pieces(problem: LoopshapeProblem, data: Sampled, prior: Prior, share: float) -> Pieces:
    nodes = _nodes(problem, data, prior)
    low, high = np.repeat(nodes[:-1], 2), np.repeat(nodes[1:], 2)
    omega = np.column_stack([nodes[:-1], nodes[1:]]).ravel()
    k: NDArray[np.intp] = np.searchsorted(data.omega, low, "right") - 1
    steps = np.diff(data.omega)[k]
    along, basis = (omega - data.omega[k]) / steps, problem.functions(data.case, omega)
    K, noise, zero = Size.of("K", basis), data.measurement_error, np.zeros(len(omega))
    if isinstance(prior, Damping):
        G = data.undelayed[k] + along * np.diff(data.undelayed)[k]
        stray = chord_error(data, prior, k, low, high, share) + BENDING * np.abs(G)
        stray += noise[k] + along * np.diff(noise)[k] + CROSS_TERM * _step(G)
        # A known dead time bends L into an arc, and at worst takes it right round the origin.
        turn = data.case.delay * (high - low)
        stray += np.minimum(turn**2 / 8 + CROSS_TERM * turn, 2) * np.abs(G)
        G = G * np.exp(-1j * data.case.delay * omega)
        columns, plant = basis * G[:, None], np.abs(G) + stray
        centre, error = K.times(np.abs(G)), K.times(stray)
    else:
        own, here = (differentiator(problem, data, w) for w in (data.omega, omega))
        ends = [(k, (1 - along) * own[k] / here), (k + 1, along * own[k + 1] / here)]
        columns = np.sum([part[:, None] * data.columns[end] for end, part in ends], axis=0)
        centre = Size.of("L", columns)
        delta = share * interpolation_error(prior, steps, problem.basis.dt) / np.abs(here)
        error = Size(delta, {}) + centre.times(zero + BENDING)
        for side, (end, part) in enumerate(ends if noise.any() else ()):
            error += Size.of(f"K {side}", data.basis[end]).times(np.abs(part) * noise[end])
        plant = np.abs(response(data.case.model, omega)) if data.case.model else zero
    # The radius of the uncertainty is `added` + `relative` |G|.
    added = radius_about(data.case, np.zeros(len(omega), complex), zero, omega)
    relative = radius_about(data.case, np.ones(len(omega), complex), zero, omega) - added
    spread = error + (centre + error).times(relative)
    spread = spread + K.times(added) if added.any() else spread
    tops = {
        "S": Size(zero + 1, {}),
        "T": centre + spread,
        "KS": K,
        "GS": Size(plant * (1 + relative) + added, {}),
    }
    # A model's stated peaks within its radius bound |L| and |1 + L| apart, and must hold too.
    needs, may_use_circle = {}, not (data.case.model and data.case.is_uncertain)
    for bound in problem.bounds:
        W = TIGHTENING * weight(bound, omega)
        # |W T| <= 1 outside an M-circle. Bounding |L| and |1 + L| apart would count the radius
        # twice, and forbid a high gain wherever the sweep is coarse.
        top = np.repeat(np.maximum(W[::2], W[1::2]), 2)
        is_circle = (top <= LARGEST_CIRCLE) & (bound.function == "T" and may_use_circle)
        offset = 1 / (1 - np.where(is_circle, top, 0.0) ** 2)
        circle = Size(np.where(is_circle, top * offset, 0.0), {})
        apart = tops[bound.function].times(np.where(is_circle, 0.0, W))
        needs[bound.name] = offset, spread + circle + apart
    return Pieces(omega, columns, spread, needs)


def _step(values: ComplexArray) -> RealArray:
    return np.repeat(np.abs(values[1::2] - values[::2]), 2)
