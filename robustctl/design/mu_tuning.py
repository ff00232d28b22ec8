"""Minimise the peak of mu over the matrices of a controller of fixed order.

Each round descends on a grid fitted to the present loop, and is judged on a finer one fitted to the
loop it reached. A peak that rose between the points joins the next round's grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from robustctl.algebra.arrays import RealArray, local_maxima
from robustctl.analysis.mu.estimates import (
    SampledLoop,
    estimate,
    loop_grid,
    quick_poles,
)
from robustctl.design.mu_descent import POLE_HEADROOM, MuDescent
from robustctl.design.structures import FreeMatrices
from robustctl.errors import NumericalError
from robustctl.linalg.stability import boundary_excess
from robustctl.lti.statespace import StateSpace, fastest_pole
from robustctl.uncertain.loop import UncertainLoop

COARSE, FINE = 6, 30  # points per decade
SHARPNESS = (20.0, 100.0, 500.0, 2500.0)
STEPS_PER_ROUND = 40
ADDED_PEAKS = 8
SETBACK = 1.5  # a round that ends this much worse than the best is undone
MOST_ROUNDS_AWAY = 12.0  # rounds of the present progress that a target may be away
STABILISING_ROUNDS = 25
TIE = 2e-4  # relative; estimates of mu that agree this well are the same
LARGE_ORDER = 32
MOST_UNKNOWNS = 600  # of a large controller; the cost of a step grows with their square
OPTIMISED = "optimisation"


@dataclass(frozen=True)
class TuningGoal:
    """Stop at `target`, or once it is out of reach. Without one, go as low as `rounds` allow.

    Below `negligible` nothing is worth the gain that it takes.
    """

    target: float | None = None
    max_pole: float = inf
    rounds: int = 16
    stop: Callable[[], bool] = lambda: False
    negligible: float = 0.0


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
    best, extra, stage = Candidate(K, OPTIMISED, inf), np.zeros(0), 0
    try:
        K = _stabilised(loop, free_entries(_slowed(K, goal.max_pole)), goal).system
        if (found := estimate(loop, K, FINE)) is None:
            return best
        best = Candidate(K, OPTIMISED, found.peak if fastest_pole(K) <= goal.max_pole else inf)
        for _ in range(goal.rounds):
            if goal.stop() or best.peak <= (goal.target or goal.negligible):
                break
            extra = np.union1d(extra, found.omega[local_maxima(found.bound.values)[:ADDED_PEAKS]])
            before, p = best.peak, SHARPNESS[stage]
            K = _round(loop, free_entries(K), extra, p, goal).system
            found = estimate(loop, K, FINE) or found
            peak = (
                found.peak if _abscissa(loop, K) < 0 and fastest_pole(K) <= goal.max_pole else inf
            )
            best = Candidate(K, OPTIMISED, peak) if improves(peak, best.peak, goal.target) else best
            K = best.K if peak > SETBACK * best.peak else K
            gain = before - best.peak
            if not gain > best.peak / p and best.peak < inf:
                far = goal.target and best.peak - goal.target > MOST_ROUNDS_AWAY * (
                    gain + best.peak / p / 4
                )
                if far or (stage == len(SHARPNESS) - 1 and peak <= best.peak * (1 + TIE)):
                    break
                stage = min(stage + 1, len(SHARPNESS) - 1)
    except (NumericalError, np.linalg.LinAlgError):
        pass  # The best controller so far is still an answer.
    return best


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


def _round(
    loop: UncertainLoop, form: FreeMatrices, extra: RealArray, p: float, goal: TuningGoal
) -> FreeMatrices:
    found = quick_poles(loop, form.system)
    sampled = SampledLoop(loop, np.union1d(loop_grid(found, form.dt, COARSE), extra), form.system)
    return MuDescent(sampled, form, p, goal.max_pole).run(STEPS_PER_ROUND, 0.05 / p, goal.stop)


def _abscissa(loop: UncertainLoop, K: StateSpace) -> float:
    return float(boundary_excess(quick_poles(loop, K), K.dt).max(initial=-inf))


def _stabilised(loop: UncertainLoop, form: FreeMatrices, goal: TuningGoal) -> FreeMatrices:
    """Move the boundary just past the worst pole, where lowering mu pushes that pole away."""
    excess, P = _abscissa(loop, form.system), loop.plant
    speed = fastest_pole(replace(P, A=P.A - np.eye(P.order)) if P.dt else P)
    for _ in range(STABILISING_ROUNDS):
        if excess < 0 or goal.stop():
            break
        shift = 1.2 * excess + 1e-6 * min(1.0, speed or 1.0)
        moved = replace(loop, plant=_shifted(loop.plant, shift), factors=())
        start = replace(form, matrix=_shifted(form.system, shift).matrix)
        reached = _round(moved, start, np.zeros(0), SHARPNESS[0], goal)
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
