"""The figures of a loop, found from the controller itself and not from the optimisation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustctl.methods.loopshape.problem import LoopshapeProblem, MeasuredPlant
from robustctl.methods.loopshape.result import LoopshapeResult
from robustctl.methods.loopshape.sampling import Sampled, response
from robustctl.methods.loopshape.stability import closed_loop_stable
from robustctl.systems.arrays import RealArray
from robustctl.systems.grid import frequency_grid, with_midpoints
from robustctl.systems.interconnect import feedback, parallel, series
from robustctl.systems.model import Model
from robustctl.systems.norms import Peak, h2_norm, hinf_norm, level_crossings
from robustctl.systems.statespace import StateSpace

LIMIT = 1 + 1e-9  # |W S| <= 1, but for rounding
SEARCH_PER_DECADE = 200
ZOOMED_PEAKS = 20
ZOOM_STEPS = 8
ZOOM_POINTS = 17
UNITY = StateSpace.static(1.0)

Gain = Callable[[RealArray], RealArray]


def analyse(
    problem: LoopshapeProblem, data: Sampled, K: StateSpace, result: LoopshapeResult
) -> LoopshapeResult:
    """`result` with the figures of the loop u = -K y."""
    L = data.loop(K)
    S = 1 / np.abs(1 + L)
    squares = np.abs(L - data.desired) ** 2
    stable = closed_loop_stable(problem, K)
    result = replace(
        result,
        stable=stable,
        objective=float(squares.sum()),
        loop_error=_loop_error(problem, K, data.omega, squares),
        peaks={"S": float(S.max()), "T": float((S * np.abs(L)).max())},
        weighted_peaks={"S": float((S * data.weight).max())},
        band_peak=None,
        model_peak=None,
    )
    if isinstance(problem.plant, MeasuredPlant) or not stable:
        return result
    return _with_true_peaks(problem.plant, problem.weight, data, K, result)


def misses_between_samples(problem: LoopshapeProblem, result: LoopshapeResult) -> bool:
    """Whether the model's true response refutes the claim that the envelope was to give."""
    return bool(problem.envelope and result.band_peak and result.band_peak.value > LIMIT)


def is_rational(system: Model | MeasuredPlant) -> bool:
    return isinstance(system, Model) and not system.delay


def _loop_error(
    problem: LoopshapeProblem, K: StateSpace, omega: RealArray, squares: RealArray
) -> float:
    """The H2 norm of L - L_d; with samples or dead time, the part of it within the band."""
    plant, desired = problem.plant, problem.desired_loop
    if isinstance(plant, MeasuredPlant) or plant.delay or desired.delay:
        return float(np.sqrt(np.diff(omega) @ (squares[:-1] + squares[1:]) / (2 * np.pi)))
    return h2_norm(parallel(series(K, plant.state_space()), -desired.state_space()))


def _with_true_peaks(
    plant: Model, weight: Model, data: Sampled, K: StateSpace, result: LoopshapeResult
) -> LoopshapeResult:
    """Without dead time, the search includes every stretch on which |W S| exceeds 1."""

    def S(omega: RealArray) -> RealArray:
        return 1 / np.abs(1 + response(K, omega) * response(plant, omega))

    def T(omega: RealArray) -> RealArray:
        return 1 / np.abs(1 + 1 / (response(K, omega) * response(plant, omega)))

    def weighted(omega: RealArray) -> RealArray:
        return S(omega) * np.abs(response(weight, omega))

    L = series(K, plant.without_delay().state_space())
    WS = series(feedback(UNITY, L), weight.state_space())
    marks = [data.omega, level_crossings(WS, 1.0), level_crossings(L, 1.0)]
    marks += [frequency_grid(system, SEARCH_PER_DECADE) for system in (L, WS)]
    grid = with_midpoints(np.unique(np.concatenate([[0.0], *marks])))
    if plant.delay:
        peaks = {"S": _highest(S, grid).value, "T": _highest(T, grid).value}
    else:
        peaks = {"S": hinf_norm(feedback(UNITY, L)).value, "T": hinf_norm(feedback(L, UNITY)).value}
    low, high = data.band
    band_peak = _highest(weighted, grid[(grid >= low) & (grid <= high)])
    return replace(result, peaks=peaks, band_peak=band_peak, model_peak=_highest(weighted, grid))


def _highest(gain: Gain, grid: RealArray) -> Peak:
    """The largest gain on the grid, its highest local maxima refined between their neighbours."""

    def values(omega: RealArray) -> RealArray:
        # At a pole of the open loop the formula is undefined; its neighbours give the limit.
        with np.errstate(all="ignore"):
            return np.nan_to_num(gain(omega.ravel()), posinf=np.inf).reshape(omega.shape)

    gains = values(grid)
    padded = np.pad(gains, 1)
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    tops = tops[np.argsort(-gains[tops])[:ZOOMED_PEAKS]]
    peak = Peak(float(gains[tops[0]]), float(grid[tops[0]]))
    low, high = grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)]
    for _ in range(ZOOM_STEPS):
        omega = np.linspace(low, high, ZOOM_POINTS)
        gains = values(omega)
        if gains.max() > peak.value:
            peak = Peak(float(gains.max()), float(omega.flat[gains.argmax()]))
        best, step = omega[gains.argmax(axis=0), np.arange(len(tops))], omega[1] - omega[0]
        low, high = np.maximum(best - step, low), np.minimum(best + step, high)
    return peak
