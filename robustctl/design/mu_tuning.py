"""Minimise the peak of mu over the matrices of a controller of fixed order.

Each round descends on a grid fitted to the present loop, and is judged on a finer one fitted to the
loop it reached. A peak that rose between the points joins the next round's grid. With real
blocks the judge may be the scenarios, since the bound would cost more than the descent.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from robustctl.algebra.arrays import RealArray, local_maxima
from robustctl.analysis.mu.estimates import (
    PER_DECADE,
    MuEstimate,
    SampledLoop,
    estimate,
    loop_grid,
    quick_poles,
)
from robustctl.analysis.mu.upper import UpperBound, upper_bound
from robustctl.design.mu_descent import POLE_HEADROOM, MuDescent
from robustctl.design.mu_scenarios import ScenarioEstimate, scenario_estimate
from robustctl.design.structures import FreeMatrices
from robustctl.errors import NumericalError
from robustctl.linalg.stability import boundary_excess
from robustctl.lti.frequencies import REACH
from robustctl.lti.statespace import StateSpace, fastest_pole
from robustctl.uncertain.loop import UncertainLoop

COARSE, FINE = 6, 30  # points per decade
SHARPNESS = (20.0, 100.0, 500.0, 2500.0)
STEPS_PER_ROUND = 40
ADDED_PEAKS = 8
SETBACK = 1.5  # a round that ends this much worse than the best is undone
MOST_ROUNDS_AWAY = 12.0  # rounds of the present progress that a target may be away
START_TOLERANCE, MILD_SHARE = 3e-2, 0.8  # of the first G scales; the best are too extreme to move
ON_COURSE = 1.25  # a round that gained more, or that its grid misled by more, is no reason to stop
TAIL = 5.0  # this far beyond the poles the response is plain, and the grid is thinned
STABILISING_ROUNDS = 25
TIE = 2e-4  # relative; estimates of mu that agree this well are the same
LARGE_ORDER = 32
MOST_UNKNOWNS = 600  # of a large controller; the cost of a step grows with their square
OPTIMISED = "optimisation"

Estimate = MuEstimate | ScenarioEstimate


@dataclass(frozen=True)
class TuningGoal:
    """Stop at `target`, or once it is out of reach. Without one, go as low as `rounds` allow.

    Below `negligible` nothing is worth the gain that it takes, and above `rival` nothing is of use.
    With `by_scenarios` the peaks are from below, and the caller must confirm the one it keeps.
    """

    target: float | None = None
    max_pole: float = inf
    rounds: int = 16
    stop: Callable[[], bool] = lambda: False
    negligible: float = 0.0
    rival: float = inf
    by_scenarios: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller for u = K y, and the peak of mu on a grid: inf if it is unstable or too fast."""

    K: StateSpace
    method: str
    peak: float


def improves(peak: float, best: float, target: float | None) -> bool:
    """Whether a mu is worth another controller. Where mu is flat, the gain drifts freely."""
    return peak * (1 + TIE) < best or peak <= (target or -inf) < best


def tune(loop: UncertainLoop, K: StateSpace, goal: TuningGoal) -> Candidate:
    """Never worse than K. Marginal poles stay put; an unstable loop is first stabilised."""
    best, stage, last = Candidate(K, OPTIMISED, inf), 0, len(SHARPNESS) - 1
    # The best controller so far is still an answer.
    with suppress(NumericalError, np.linalg.LinAlgError):
        K = _stabilised(loop, free_entries(_slowed(K, goal.max_pole)), goal).system
        if (found := judged(loop, K, goal.by_scenarios, FINE)) is None:
            return best
        kept, extra = found, _peaks(found)
        best = Candidate(K, OPTIMISED, found.peak if fastest_pole(K) <= goal.max_pole else inf)
        for _ in range(goal.rounds):
            if goal.stop() or best.peak <= (goal.target or goal.negligible):
                break
            before, p = best.peak, SHARPNESS[stage]
            descent = _descent(loop, K, found, extra, p, goal.max_pole)
            K = descent.run(STEPS_PER_ROUND, 0.05 / p, goal.stop, goal.target or goal.rival).system
            latest = judged(loop, K, goal.by_scenarios, FINE, found.peak)
            peak = latest.peak if latest and fastest_pole(K) <= goal.max_pole else inf
            if goal.by_scenarios:  # They are from below, and the descent's own figure is not.
                peak = max(peak, descent.peak / (1 + 1 / p))
            if latest and improves(peak, best.peak, goal.target):
                best, kept = Candidate(K, OPTIMISED, peak), latest
            found = latest or found
            extra = np.union1d(extra, _peaks(found))
            if latest is None or peak > SETBACK * best.peak:
                K, found = best.K, kept
            if descent.is_hopeless and max(peak, descent.level) <= ON_COURSE * descent.peak:
                break
            gain = before - best.peak
            if not gain > best.peak / p and best.peak < inf:
                far = goal.target and best.peak - goal.target > MOST_ROUNDS_AWAY * (
                    gain + best.peak / p / 4
                )
                if far or (stage == last and peak <= best.peak * (1 + TIE)):
                    break
            elif not (descent.has_settled and peak <= descent.peak * (1 + 1 / p)):
                continue
            stage = min(stage + 1, last)
    return best


def judged(
    loop: UncertainLoop,
    K: StateSpace,
    by_scenarios: bool,
    per_decade: int = PER_DECADE,
    near: float = 1.0,
) -> Estimate | None:
    """None if the loop under u = K y is unstable. `near` is a guess at mu."""
    rough = scenario_estimate(loop, K, per_decade, near) if by_scenarios else None
    return rough or estimate(loop, K, per_decade)


def curve(found: Estimate) -> RealArray:
    return found.bound.values if isinstance(found, MuEstimate) else found.values


def _peaks(found: Estimate) -> RealArray:
    return found.omega[local_maxima(curve(found))[:ADDED_PEAKS]]


def _descent(
    loop: UncertainLoop,
    K: StateSpace,
    found: Estimate,
    extra: RealArray,
    p: float,
    max_pole: float,
) -> MuDescent:
    """On a coarse grid with the `extra` frequencies, and with the estimate's D scales."""
    omega, form = np.union1d(_coarse_grid(loop, K), extra), free_entries(K)
    if isinstance(found, MuEstimate) and not loop.structure.is_mixed:
        sampled = SampledLoop(loop, found.omega[np.unique(_nearest(found.omega, omega))])
        known = _nearest(found.omega, sampled.omega)
        bound = UpperBound(found.bound.values[known], found.bound.scales[known])
        return MuDescent(sampled, form, p, max_pole, bound)
    sampled = SampledLoop(loop, omega, K)
    M, enough = sampled.closed(K.response(sampled.omega)).M, MILD_SHARE * found.peak
    bound = upper_bound(M, loop.structure, tolerance=START_TOLERANCE, enough=enough)
    return MuDescent(sampled, form, p, max_pole, bound)


def _coarse_grid(loop: UncertainLoop, K: StateSpace) -> RealArray:
    omega = loop_grid(quick_poles(loop, K), loop.plant.dt, COARSE)
    is_inner = (omega > omega[1] * REACH / TAIL) & (omega < omega[-2] * TAIL / REACH)
    is_kept = is_inner | (np.arange(len(omega)) % 3 == 0) | bool(loop.plant.dt or loop.factors)
    return np.union1d(omega[is_kept], omega[-1:])


def _nearest(grid: RealArray, omega: RealArray) -> np.ndarray:
    return np.asarray(np.abs(np.log(omega[:, None] / grid)).argmin(axis=1))


def free_entries(K: StateSpace) -> FreeMatrices:
    """A large controller holds A off its three diagonals; if need be all of A, and then B too."""
    form, n = FreeMatrices.of(K), K.order
    if n <= LARGE_ORDER:
        return form
    free = form.free.copy()
    free[:n, :n] &= np.abs(np.subtract.outer(range(n), range(n))) <= 1
    for held in (slice(0, n), slice(n, None)):
        if free.sum() > MOST_UNKNOWNS:
            free[:n, held] = False
    return replace(form, free=free)


def _slowed(K: StateSpace, max_pole: float) -> StateSpace:
    """K with each mode that is too fast slowed to below the limit, its steady gain kept."""
    if fastest_pole(K) <= max_pole:
        return K
    values, V = np.linalg.eig((K := K.conditioned()).A)
    T = ((V / np.maximum(1, np.abs(values) / (POLE_HEADROOM * max_pole))) @ np.linalg.inv(V)).real
    return replace(K, A=T @ K.A, B=T @ K.B)


def _abscissa(loop: UncertainLoop, K: StateSpace) -> float:
    return float(boundary_excess(quick_poles(loop, K), K.dt).max(initial=-inf))


def _stabilised(loop: UncertainLoop, form: FreeMatrices, goal: TuningGoal) -> FreeMatrices:
    """Move the boundary just past the worst pole, where lowering mu pushes that pole away."""
    excess, P, p = _abscissa(loop, form.system), loop.plant, SHARPNESS[0]
    loop = replace(loop, structure=loop.structure.diagonal()) if loop.structure.is_mixed else loop
    speed = fastest_pole(replace(P, A=P.A - np.eye(P.order)) if P.dt else P)
    for _ in range(STABILISING_ROUNDS):
        if excess < 0 or goal.stop():
            break
        shift = 1.2 * excess + 1e-6 * min(1.0, speed or 1.0)
        moved = replace(loop, plant=_shifted(loop.plant, shift), factors=())
        start = replace(form, matrix=_shifted(form.system, shift).matrix)
        omega = loop_grid(quick_poles(moved, start.system), form.dt, COARSE)
        descent = MuDescent(SampledLoop(moved, omega, start.system), start, p, goal.max_pole)
        reached = descent.run(STEPS_PER_ROUND, 0.05 / p, goal.stop)
        back = _shifted(reached.system, -shift if form.dt is None else 1 / (1 + shift) - 1)
        back.A[: form.held, : form.held] = form.system.A[: form.held, : form.held]
        form, before, excess = replace(form, matrix=back.matrix), excess, _abscissa(loop, back)
        if excess > 0.98 * before:
            break
    return form


def _shifted(G: StateSpace, shift: float) -> StateSpace:
    """G(s + shift), or G(z (1 + shift))."""
    if G.dt is None:
        return replace(G, A=G.A - shift * np.eye(G.order))
    return replace(G, A=G.A / (1 + shift), B=G.B / (1 + shift))
