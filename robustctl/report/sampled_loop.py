"""The `LoopView` of a written loop, from plants sampled across its family."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import scipy

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.analysis.step import drawn
from robustctl.certify.members import members_of, uncertainty_size
from robustctl.certify.mu.written import WeightedLoop, WrittenClosedLoop
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.stability import poles
from robustctl.lti.frequencies import highest_frequency, log_grid, resonance_grid
from robustctl.lti.step import modes, with_pade
from robustctl.report.plots.loop import FUNCTIONS, LoopSample, LoopView
from robustctl.uncertain.members import Member
from robustctl.uncertain.model import Model

SAMPLES, PER_DECADE = 24, 60
_PADE_ORDER, _PADE_REACH = 14, 12.0  # its poles are right up to this many radians of dead time


def loop_view(
    closed: WrittenClosedLoop,
    worst: Mapping[str, Member],
    limits: Mapping[str, float | Model],
    bounds: Mapping[str, float],
    marked: list[float],
    hertz: bool = False,
    has_steps: bool = True,
) -> LoopView:
    """`worst` and `bounds` are as in `LoopView`. The grid includes the frequencies `marked`.

    A limit is a number, or the inverse of a weight. A family that may hold unstable loops has no
    envelope in time, and `bounds` are then empty.
    """
    members, loop = members_of(closed), closed.loop
    omega = _grid(closed, marked)
    filters = [W.response(omega) for W in loop.filters]

    def sample(member: Member) -> LoopSample:
        G, K = members.responses(member, omega)
        system, steps = members.closed(member), None
        found = poles(with_pade(system, _PADE_ORDER).A, dt=loop.plant.dt).astype(complex)
        found = found[np.abs(found) * max(system.delays, default=0) <= _PADE_REACH]
        if has_steps and (bounds or member is members.nominal):
            with suppress(NumericalError):
                steps = members.steps(member)
        gain = _weighted_gain(closed, member, omega, filters, K) if loop.performance else None
        return LoopSample(G, K, found, steps, gain)

    family = []
    for at in drawn(closed, SAMPLES):
        with suppress(NumericalError, ProblemError):  # An unstable family may hold ill-posed loops.
            family.append(sample(members.member(at)))
    samples = {key: sample(x) for key, x in {x.key: x for x in worst.values()}.items()}
    curves: dict[str, dict[str, RealArray]] = {name: {} for name in (*FUNCTIONS, "gain")}
    if isinstance(loop, WeightedLoop):
        for name, W in zip(loop.weights, filters[len(loop.uncertainty) :], strict=True):
            if name in curves and W.shape[1] >= W.shape[2]:
                curves[name]["1 / weight"] = 1 / np.linalg.svd(W, compute_uv=False)[:, -1]
    for name, limit in limits.items():
        gain = 1 / abs(limit.response(omega).ravel()) if isinstance(limit, Model) else limit
        curves[name]["limit"] = gain * np.ones(len(omega))
    marks = {name: samples[member.key] for name, member in worst.items()}
    nominal = sample(members.nominal)
    timing = loop.plant.dt, hertz, bool(members.closed(members.nominal).delays)
    return LoopView(omega, nominal, family, marks, curves, bounds, *timing)


def _grid(closed: WrittenClosedLoop, marked: list[float]) -> RealArray:
    """Round the nominal loop's poles, with the resonances of the open and of the closed loop."""
    members = members_of(closed)
    system, top = members.closed(members.nominal), highest_frequency(closed.loop.plant.dt)
    low, high = min(members.rates[0], top) / 30, min(10.3 * members.rates[-1], top)
    # A witness far outside stands for an end of the axis.
    inside = [omega for omega in marked if low / 10 < omega < min(10 * high, top)]
    low, high = (
        min([low, *(x / 3 for x in inside)]),
        min(max([high, *(5.1 * x for x in inside)]), top),
    )
    s = np.r_[modes(with_pade(system, 2)), modes(members.loop_of(members.nominal)[0].system)]
    light = s[(np.abs(s.real) < 0.1 * s.imag) & (np.abs(s.real) > 1e-9 * s.imag)]
    # Unround ends keep the grid off the undamped poles that the open loop may have.
    omega = np.unique(np.r_[log_grid(0.997 * low, high, PER_DECADE), resonance_grid(light), inside])
    omega = omega[omega <= high]
    G, K = members.responses(members.nominal, omega)
    return omega[np.isfinite(G @ K).all(axis=(1, 2))]


def _weighted_gain(
    closed: WrittenClosedLoop,
    member: Member,
    omega: RealArray,
    filters: list[ComplexArray],
    K: ComplexArray,
) -> RealArray:
    loop = closed.loop
    G = loop.plant.response(omega, member.parameters)
    P = np.array([loop.opened(G[k], [W[k] for W in filters]) for k in range(len(omega))])
    w, z = uncertainty_size(loop)
    # One feedback matrix holds the blocks and the controller, and nothing between them.
    F = np.zeros_like(P.swapaxes(1, 2))
    F[:, -loop.controls :, -loop.measurements :] = -K
    if member.blocks:
        values = zip(*(block.response(omega) for block in member.blocks), strict=True)
        F[:, :w, :z] = [scipy.linalg.block_diag(*each) for each in values]
    M = np.linalg.solve(np.eye(P.shape[1]) - P @ F, P)
    return np.linalg.norm(M[:, z : -loop.measurements, w : -loop.controls], 2, axis=(1, 2))
