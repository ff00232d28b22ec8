"""A loop's crossovers, and the positive factors on its gain for which it is stable.

A pole reaches the boundary at the factor k just where an eigenvalue of L is -1 / k, so stability
is the same between two such factors, and one test there decides it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.algebra.routh import is_hurwitz
from robustctl.linalg.stability import is_stable, poles
from robustctl.lti.classical import Classical, LoopGain, exact_crossovers
from robustctl.lti.delay import DelaySystem, delayed_feedback
from robustctl.lti.delay_stability import is_delay_stable
from robustctl.lti.frequencies import NOISE, grid_for_poles, highest_frequency, refined_roots
from robustctl.lti.margins import (
    AT_REST,
    LAG_STEP,
    NO_GAIN_LIMIT,
    ON_REAL_AXIS,
    delay_grid,
    near_misses,
    resolved,
)
from robustctl.lti.pole_zero import poles_in_s, zeros_in_s
from robustctl.lti.statespace import StateSpace

Intervals = tuple[tuple[float, float], ...]
MOST_LISTED = 6  # phase crossovers, of which a dead time has no end
MOST_TRIED = 12  # intervals
PER_DECADE = 30
EVEN_TURNS = 4  # of a dead time's phase, which are resolved whatever |L| is
FAINT = 0.02  # of the largest |L| beyond the first turn; later turns below it are left out
SAME_GAIN = 1e-7
ENDS = 1e5  # the factor beyond the grid at which a frequency stands for 0 or infinity


@dataclass(frozen=True)
class GainCrossover:
    """|L| = 1 at `frequency`, in rad/s. The margin is the angle of -L, from -180 to 180 degrees."""

    frequency: float
    phase_margin_deg: float


@dataclass(frozen=True)
class PhaseCrossover:
    """L = -1 / `gain_margin` at `frequency`, in rad/s."""

    frequency: float
    gain_margin: float


@dataclass(frozen=True)
class Crossovers:
    gain: tuple[GainCrossover, ...]
    phase: tuple[PhaseCrossover, ...]

    @classmethod
    def of(
        cls,
        angles: Iterable[tuple[float, float]],
        factors: Iterable[tuple[float, float]],
        stable: Intervals = (),
    ) -> "Crossovers":
        """From pairs of a margin and its frequency. Factors that end an interval are kept first."""
        ends = [end for interval in stable for end in interval]

        def rank(pair: tuple[float, float]) -> tuple[bool, float]:
            is_end = any(math.isclose(pair[0], end, rel_tol=SAME_GAIN) for end in ends)
            return not is_end, abs(math.log(pair[0]))

        kept = sorted(factors, key=rank)[:MOST_LISTED]
        return cls(
            tuple(GainCrossover(w, angle) for w, angle in sorted(x[::-1] for x in angles)),
            tuple(PhaseCrossover(w, k) for w, k in sorted(x[::-1] for x in kept)),
        )


def inner_factor(low: float, high: float) -> float:
    if low and high < math.inf:
        return math.sqrt(low) * math.sqrt(high)
    return min(high / 2, 1.0) if not low else max(2 * low, 1.0)


def distance_from_one(interval: tuple[float, float]) -> float:
    """The least ratio by which a gain of 1 must change to come into it; below 1 if it is in."""
    return max(interval[0], 1 / interval[1])


def unstable_margins(stable: Intervals, crossovers: Crossovers) -> Classical:
    """The gain margins are the ends of the nearest interval, and the phase margin is negative."""
    down, up = min(stable, key=distance_from_one, default=(0.0, 0.0))

    def frequency(k: float) -> float | None:
        at = (c for c in crossovers.phase if math.isclose(c.gain_margin, k, rel_tol=SAME_GAIN))
        return next((c.frequency for c in at), None)

    angles = ((0.0 - abs(c.phase_margin_deg), c.frequency) for c in crossovers.gain)
    angle, w = max(angles, default=(0.0, None))
    return Classical(
        up, frequency(up), down, frequency(down), angle, w, 0.0, None, 0.0, None, 0.0, None
    )


def exact_gains(loop: LoopGain) -> tuple[Intervals, Crossovers]:
    """Every interval of a rational single loop."""
    (N, D), (angles, factors) = loop.on_half_plane(), exact_crossovers(loop)

    def holds(interval: tuple[float, float]) -> bool:
        k = Fraction(inner_factor(*interval))
        return is_hurwitz(k.denominator * D + k.numerator * N)

    stable = tuple(filter(holds, pairwise(sorted({0.0, math.inf, *(k for k, _ in factors)}))))
    return stable, Crossovers.of(angles, factors, stable)


def swept_gains(L: DelaySystem, known: Intervals = ()) -> tuple[Intervals, Crossovers | None]:
    """The intervals that a sweep of the eigenvalues of L finds, with any that is `known`."""
    L = L.without_zero_delays()

    def loci(omega: RealArray) -> ComplexArray:
        values = np.nan_to_num(L.response(omega), nan=0.0, posinf=0.0, neginf=0.0)
        return values[:, 0] if L.inputs == 1 else np.linalg.eigvals(values).astype(complex)

    grid = _grid(L, loci)
    found = axis_crossings(loci, grid) + _real_ends(L, loci, grid)
    stable = list(known)
    for low, high in least_unstable(found):
        k = inner_factor(low, high)
        if not any(a < k < b for a, b in known) and _is_stable_at(L, k):
            stable.append((low, high))
    intervals = tuple(sorted(stable))
    if L.inputs > 1:
        return intervals, None
    angles = unit_crossings(lambda omega: loci(omega).ravel(), grid)
    factors = [(k, w) for k, w, _ in found if not (L.delays and math.isinf(w))]
    return intervals, Crossovers.of(angles, factors, intervals)


def unit_crossings(
    loop: Callable[[RealArray], ComplexArray], grid: RealArray
) -> list[tuple[float, float]]:
    """The angle of -L in degrees, and the frequency, wherever |L| passes through 1."""

    def excess(omega: RealArray) -> RealArray:
        return np.abs(loop(omega)) - 1

    grazing = np.append(near_misses(excess, grid), near_misses(lambda w: -excess(w), grid))
    omega = refined_roots(excess, np.union1d(grid, grazing))
    return list(zip(np.degrees(np.angle(-loop(omega))).tolist(), omega.tolist(), strict=True))


def axis_crossings(
    loci: Callable[[RealArray], ComplexArray], grid: RealArray
) -> list[tuple[float, float, int]]:
    """Each critical factor, its frequency, and the unstable poles that passing it adds.

    `loci` gives a row of eigenvalues for each frequency. Sorted by the sines of their angles they
    are continuous, so none needs to be followed.
    """

    def ranked(omega: RealArray) -> ComplexArray:
        values = loci(omega)
        size = np.abs(values)
        values = np.where(size > NOISE * size.max(axis=1, keepdims=True), values, 1j)
        return np.take_along_axis(values, np.argsort(np.sin(np.angle(values)), axis=1), axis=1)

    found, on_grid = [], ranked(grid)
    for index, column in enumerate(on_grid.T):

        def sine(omega: RealArray, index: int = index, column: ComplexArray = column) -> RealArray:
            is_grid = np.array_equal(omega, grid)
            return np.sin(np.angle(column if is_grid else ranked(omega)[:, index]))

        if not len(omega := refined_roots(sine, grid)):
            continue
        rises = column.imag[np.searchsorted(grid, omega).clip(max=len(grid) - 1)] > 0
        for w, value, up in zip(omega.tolist(), ranked(omega)[:, index], rises, strict=True):
            if abs(value.imag) < -ON_REAL_AXIS * value.real:
                found.append((float(-1 / value.real), w, 2 if up else -2))
    return [each for each in found if 1 / NO_GAIN_LIMIT < each[0] < NO_GAIN_LIMIT]


def least_unstable(crossings: list[tuple[float, float, int]]) -> Intervals:
    """The intervals between the factors that can be stable: those with the fewest unstable poles.

    A crossing that adds 0 has no known direction, so the count starts again there.
    """
    runs: list[list[tuple[int, float, float]]] = [[]]
    count, low = 0, 0.0
    for k, _, added in [*sorted(crossings), (math.inf, 0.0, 0)]:
        if k > low * (1 + SAME_GAIN):
            runs[-1].append((count, low, k))
        count, low = count + added, k
        runs += [] if added else [[]]
    best = [(a, b) for run in runs for count, a, b in run if count == min(run)[0]]
    return tuple(sorted(best, key=distance_from_one)[:MOST_TRIED])


def _real_ends(
    L: DelaySystem, loci: Callable[[RealArray], ComplexArray], grid: RealArray
) -> list[tuple[float, float, int]]:
    """The eigenvalues that come to rest on the negative real axis at an end of the frequencies."""
    top, found = highest_frequency(L.system.dt), []
    ends = [(0.0, grid[0] / ENDS, 2.0), (top, min(grid[-1] * ENDS, top), 1 if L.system.dt else 2)]
    for w, near, step in ends[: 1 if L.delays else 2]:
        at, beside = loci(np.array([near, near * step]))
        for value in at[np.abs(at.imag) < -AT_REST * at.real]:
            if np.abs(beside - value).min() <= AT_REST * abs(value):
                found.append((float(-1 / value.real), w, 0))
    if L.delays:  # A delayed feedthrough turns for ever, and so comes to the axis.
        direct = DelaySystem(StateSpace.static(L.system.D), L.delays)
        turns = np.arange(0, 2 * np.pi * EVEN_TURNS, LAG_STEP) / min(L.delays)
        if size := float(np.abs(np.linalg.eigvals(direct.response(turns))).max()):
            found.append((1 / size, top, 2))
    return [each for each in found if 1 / NO_GAIN_LIMIT < each[0] < NO_GAIN_LIMIT]


def _grid(L: DelaySystem, loci: Callable[[RealArray], ComplexArray]) -> RealArray:
    G, lag, top = L.undelayed, sum(L.delays), highest_frequency(L.system.dt)
    closed = poles(_closed(DelaySystem(G), 1.0).system.A, dt=G.dt)
    closed = np.log(closed[closed != 0] + 0j) / G.dt if G.dt else closed
    roots = [poles_in_s(G), closed, -1 / np.array(L.delays), [-top] if G.dt else []]
    s = np.concatenate([*roots, zeros_in_s(G) if L.inputs == 1 else []]).astype(complex)
    grid = grid_for_poles(s[np.abs(s) > NOISE * np.abs(s).max(initial=0)], None, PER_DECADE)
    grid = np.append(grid[grid < top], [top] if G.dt else [])
    if lag:
        size, even = np.abs(loci(grid)).max(axis=1), 2 * np.pi * EVEN_TURNS / lag
        last = grid[size >= FAINT * size[grid * lag > 2 * np.pi].max(initial=0.0)].max()
        grid = np.union1d(grid[grid <= max(2 * last, even)], np.linspace(0, even, 200)[1:])
        largest = loci(grid)
        grid = delay_grid(grid, largest[range(len(grid)), np.abs(largest).argmax(axis=1)], lag)
    return resolved(lambda omega: loci(omega).sum(axis=1), grid, lag)


def _closed(L: DelaySystem, k: float) -> DelaySystem:
    gain = StateSpace.static(k * np.eye(L.inputs), L.system.dt)
    return delayed_feedback(L, DelaySystem(gain))


def _is_stable_at(L: DelaySystem, k: float) -> bool:
    closed = _closed(L, k)
    return bool(is_delay_stable(closed) if L.delays else is_stable(closed.system.A, L.system.dt))
