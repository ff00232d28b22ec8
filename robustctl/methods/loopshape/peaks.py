"""A model's true peaks, between and beyond the samples."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from robustctl.methods.loopshape.margins import measured_margins
from robustctl.methods.loopshape.problem import Bound, LoopshapeProblem, Margins
from robustctl.methods.loopshape.sampling import (
    FUNCTIONS,
    Sampled,
    gains,
    plant_response,
    response,
    weighted_sum,
)
from robustctl.systems.arrays import RealArray
from robustctl.systems.grid import frequency_grid, highest_frequency, with_midpoints
from robustctl.systems.interconnect import feedback, series
from robustctl.systems.maxima import local_maxima
from robustctl.systems.model import Model
from robustctl.systems.norms import Peak, level_crossings
from robustctl.systems.realisation import realise
from robustctl.systems.statespace import StateSpace

SEARCH_PER_DECADE = 100
OWN_SAMPLES = 5000
ENDS = 1e6  # the factor beyond the grid at which a frequency stands for 0 or infinity
ZOOMED_PEAKS = 20
ZOOM_STEPS = 8
ZOOM_POINTS = 17
SPIRAL_STEP = 0.05  # radians

Gain = Callable[[RealArray], RealArray]


@dataclass(frozen=True)
class Truth:
    """`overall` and `in_band` hold the peak of each bound's weighted function."""

    peaks: dict[str, float]
    overall: list[Peak]
    in_band: list[Peak]
    performance: Peak
    margins: Margins


def true_response(problem: LoopshapeProblem, data: Sampled, K: StateSpace) -> Truth | None:
    """For a stable loop. Without dead time, the search includes every stretch above a bound."""
    case = data.case
    if not isinstance(case.plant, Model):
        return None
    grid = _search_grid(problem, data, case.plant, K)

    def sizes(omega: RealArray) -> dict[str, RealArray]:
        return gains(*plant_response(case, omega), response(K, omega))

    def weighted(*bounds: Bound) -> Gain:
        return lambda omega: weighted_sum(bounds, sizes(omega), omega)

    def plain(name: str) -> float:
        return _highest(lambda omega: sizes(omega)[name], grid).value

    low, high = data.omega[data.own][[0, -1]]
    band = np.union1d(grid[(grid >= low) & (grid <= high)], [low, high])
    L = response(K, grid) * response(case.plant, grid)
    return Truth(
        {name: plain(name) for name in FUNCTIONS},
        [_highest(weighted(bound), grid) for bound in problem.bounds],
        [_highest(weighted(bound), band) for bound in problem.bounds],
        _highest(weighted(*problem.performance), grid) if problem.performance else Peak(0.0, 0.0),
        measured_margins(grid[np.isfinite(L)], L[np.isfinite(L)]),
    )


def _search_grid(
    problem: LoopshapeProblem, data: Sampled, plant: Model, K: StateSpace
) -> RealArray:
    G = (plant if data.case.is_rational else plant.without_delay()).state_space()
    L, unity = series(K, G), StateSpace.static(1.0)
    closed = {
        "S": feedback(unity, L),
        "T": feedback(L, unity),
        "KS": feedback(K, G),
        "GS": feedback(G, K),
    }
    marks = [data.omega[:: max(1, len(data.omega) // OWN_SAMPLES)], level_crossings(L, 1.0)]
    marks += [frequency_grid(system, SEARCH_PER_DECADE) for system in (L, closed["S"])]
    reach = max(float(mark.max(initial=0.0)) for mark in marks)
    for bound in problem.written_bounds:
        W = _weight_system(bound, ENDS * reach)
        marks.append(frequency_grid(bound.model.state_space(), SEARCH_PER_DECADE))
        if W.dt == K.dt or not W.order:
            marks.append(level_crossings(series(closed[bound.function], W), 1.0))
    grid = np.unique(np.concatenate(marks))
    grid = grid[(grid > 0) & (grid <= highest_frequency(K.dt))]
    if not data.case.is_rational:
        grid = np.union1d(grid, _spiral(grid, np.abs(response(L, grid)), plant.delay))
    ends = [grid[0] / ENDS, min(grid[-1] * ENDS, highest_frequency(K.dt))]
    return with_midpoints(np.union1d(grid, ends))


def _spiral(grid: RealArray, size: RealArray, delay: float) -> RealArray:
    """Even steps along a dead time's turns, which a logarithmic grid skips, where |L| matters."""
    later = size[grid * delay > 2 * np.pi].max(initial=0.0)
    telling = np.flatnonzero(size[:-1] >= min(later, 1.0) / 2)
    steps = np.ceil(np.diff(grid)[telling] * delay / SPIRAL_STEP)
    # Once one step holds a whole turn, any turn in it says the same.
    steps = np.minimum(steps, np.ceil(2 * np.pi / SPIRAL_STEP)).astype(int)
    return np.concatenate(
        [grid[:0]]
        + [
            grid[k] + np.arange(n) * SPIRAL_STEP / delay
            for k, n in zip(telling, steps, strict=True)
        ]
    )


def _weight_system(bound: Bound, far: float) -> StateSpace:
    """The weight. A limit is inverted, and made proper by factors that leave its gain alone."""
    if not bound.is_limit:
        return bound.model.state_space()
    limit = bound.model.transfer()
    den = np.trim_zeros(limit.num, "f")
    while len(den) < len(limit.den):
        den = np.convolve(den, [1.0, 0.0] if limit.dt else [1 / far, 1.0])
    return realise([[([*map(Fraction, limit.den)], [*map(Fraction, den)])]], limit.dt)


def _highest(gain: Gain, grid: RealArray) -> Peak:
    """The largest gain on the grid, its highest local maxima refined between their neighbours."""

    def values(omega: RealArray) -> RealArray:
        # At a pole of the open loop the formula is undefined; its neighbours give the limit.
        with np.errstate(all="ignore"):
            return np.nan_to_num(gain(omega.ravel()), posinf=np.inf).reshape(omega.shape)

    gains = values(grid)
    tops = local_maxima(gains)[:ZOOMED_PEAKS]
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
