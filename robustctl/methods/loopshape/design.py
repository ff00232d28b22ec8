"""From a problem to parameters: one convex solve about the desired loop, or an iteration."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import ProblemError
from robustctl.lti.frequencies import highest_frequency, with_midpoints
from robustctl.lti.margins import LAG_STEP, Margins, shortfalls
from robustctl.methods.loopshape.figures import ModelLoop
from robustctl.methods.loopshape.generation import ConvexSolution, LeastSquares, compress, minimise
from robustctl.methods.loopshape.iteration import Linearisation, diverges
from robustctl.methods.loopshape.problem import (
    Case,
    LoopshapeProblem,
    PlantPoint,
    Prior,
)
from robustctl.methods.loopshape.result import WorstPoint
from robustctl.methods.loopshape.sampling import Sampled, all_stable, sample, sampled_peak
from robustctl.methods.loopshape.thinning import thinned_optimum
from robustctl.outcome import Effort

REFINEMENTS = 15
NEIGHBOURS = np.exp(np.array([-0.03, -0.01, -0.003, 0.0, 0.003, 0.01, 0.03]))
PERFORMANCE_GAP = 1 + 1e-4
MOST_ADDED = 5000
GAIN_REDUCTIONS = 0.5 ** np.arange(12)
PEAK_DIVISIONS = 25
FIRST_LAGS = np.arange(LAG_STEP, 4 * np.pi, LAG_STEP)  # radians of a table's dead time


@dataclass(frozen=True, eq=False)
class LoopDesign(Linearisation):
    """`about` is what the constraints were linearised about; None is the desired loop."""

    solution: ConvexSolution | None = None
    about: RealArray | None = None
    unbounded: bool = False

    @property
    def feasible_parameters(self) -> RealArray | None:
        return self.solution.x if self.solution and self.solution.feasible else None

    @property
    def added(self) -> tuple[RealArray, ...]:
        return tuple(each.omega[~each.own] for each in self.data)

    def including(self, points: list[PlantPoint]) -> "LoopDesign":
        """The same parameters with more plants, each sampled at its own resonances too."""
        problem = self.problem.including(points)
        fresh = [case.resonances for case in problem.cases[len(self.data) :]]
        return replace(self, problem=problem, data=sample(problem, [*self.added, *fresh]))

    def with_witnesses(self, witnesses: list[WorstPoint]) -> "LoopDesign":
        """The same parameters with these plants, each sampled at its frequency too."""
        points = [PlantPoint(each.plant, each.parameters) for each in witnesses]
        found = self.including(self.problem.unknown(points))
        added, top = list(found.added), highest_frequency(self.problem.basis.dt)
        for (k, case), (point, each) in product(
            enumerate(found.problem.cases), zip(points, witnesses, strict=True)
        ):
            if case.point == point and (case.is_inside or not self.prior):
                fresh = each.frequency * NEIGHBOURS
                added[k] = np.union1d(added[k], fresh[(fresh > 0) & (fresh < top)])
        return replace(found, data=sample(found.problem, added)) if witnesses else self

    def performance_level(self, x: RealArray) -> float:
        """The robust performance beyond which the samples have missed a peak that matters."""
        peaks = (sampled_peak(self.problem.performance, each, x) for each in self.data)
        return PERFORMANCE_GAP * max(peaks)

    def solved(self, last: RealArray | None = None) -> "LoopDesign":
        """From any `last` parameters. Where a model misses a demand, frequencies are added."""
        problem, found = self.problem, self._solved_at_samples(last)
        free = [(c.model or c.delay) and (c.is_inside or not self.prior) for c in problem.cases]
        for _ in range(REFINEMENTS):
            if (x := found.feasible_parameters) is None or not any(free) or self.effort.spent():
                break
            K, level = problem.controllers(x), found.performance_level(x)
            if not all_stable(problem, x):
                break
            fresh = [
                _violated(ModelLoop.of(problem, each, K(each.case).negative), each, level)
                if is_free
                else np.zeros(0)
                for each, is_free in zip(found.data, free, strict=True)
            ]
            if not any(map(len, fresh)):
                break
            data = sample(problem, list(map(np.union1d, found.added, fresh)))
            found = replace(found, data=data)._solved_at_samples(x)
        return found

    def about_desired_loop(self) -> ConvexSolution:
        """The least sum of |L - L_d|^2 over the samples, under constraints linearised about L_d."""
        for each in self.data:
            for frequency in each.omega[(each.loop(None) == -1) | ~np.isfinite(each.loop(None))]:
                raise ProblemError(f"it is -1 or infinite at {frequency:g} rad/s", "desired_loop")
        matched = [each for each in self.data if not each.case.is_inside]
        columns = np.vstack([each.columns[each.own] for each in matched])
        target = np.concatenate([each.loop(None)[each.own] for each in matched])
        return minimise(compress(columns, target), self.constraints(None), self.effort)

    def _solved_at_samples(self, last: RealArray | None) -> "LoopDesign":
        outcome = partial(LoopDesign, self.problem, self.data, self.prior, self.effort)
        if self.problem.objective == "match":
            return outcome(self.about_desired_loop())
        first, is_optimal = thinned_optimum(self, self._first_start(last))
        if is_optimal:
            return outcome(ConvexSolution(first[0], feasible=True), first[0])
        if (best := self.best(first)) is None:
            return outcome()
        if diverges(self.problem, self.data, best.x):
            return outcome(unbounded=True)
        if not best.excess:
            return outcome(ConvexSolution(best.x, feasible=True), best.x)
        nearest = minimise(LeastSquares.near(best.x), self.constraints(best.x), self.effort)
        if nearest.feasible and self.is_stabilised_by(nearest.x):
            return outcome(nearest, best.x)
        return outcome(ConvexSolution(best.x, conflicts=nearest.conflicts), best.x)

    def _first_start(self, last: RealArray | None) -> list[RealArray]:
        """`last`, with less gain if an added plant needs that, or else the match to L_d."""
        for smaller in () if last is None else np.outer(GAIN_REDUCTIONS, last):
            if self.is_stabilised_by(x := np.clip(smaller, *self.problem.ends)):
                return [x]
        if self.problem.desired_loop and self.is_stabilised_by(x := self.about_desired_loop().x):
            return [x]
        return []


def design_loop(problem: LoopshapeProblem, prior: Prior | None, effort: Effort) -> LoopDesign:
    added = [case.omega[:0] if prior else _first_added(case) for case in problem.cases]
    return LoopDesign(problem, sample(problem, added), prior, effort).solved()


def _first_added(case: Case) -> RealArray:
    """The grid misses the resonances of the corners, and may miss the turns of a dead time."""
    if not case.delay:
        return case.resonances if case.has_interior else case.omega[:0]
    omega, lags = case.omega, FIRST_LAGS / case.delay
    lags = lags[(lags > omega[0]) & (lags < omega[-1])]
    return lags[np.diff(omega)[np.searchsorted(omega, lags) - 1] * case.delay > 2 * LAG_STEP]


def _violated(loop: ModelLoop, data: Sampled, performance: float) -> RealArray:
    problem = loop.problem
    in_band = bool(problem.intergrid) and data.case.is_inside
    peaks = [loop.weighted([bound], in_band) for bound in problem.bounds]
    peaks = [peak for peak in peaks if peak.value > problem.level]
    if problem.performance and (peak := loop.figure("performance")).value > performance:
        peaks.append(peak)
    fresh = np.outer([peak.frequency for peak in peaks], NEIGHBOURS).ravel()
    # Fixed offsets are too coarse for a narrow peak, so the steps around it are divided too.
    for place in np.searchsorted(data.omega, [peak.frequency for peak in peaks]):
        around = data.omega[max(place - 2, 0) : place + 2]
        fresh = np.append(fresh, np.linspace(around[0], around[-1], PEAK_DIVISIONS)[1:-1])
    if peaks:
        # A peak beside a sharp mode moves with the design, faster than single points could follow.
        fresh = np.append(fresh, data.case.resonances)
    if problem.margins != Margins() and len(data.omega) < MOST_ADDED:
        found = Margins(**{name: peak.value for name, peak in loop.margins.items()})
        if missed := shortfalls(found, problem.margins):
            places = [loop.margins[name].frequency for name in missed]
            fresh = np.concatenate([fresh, with_midpoints(data.omega), np.trim_zeros(places)])
    fresh = fresh[np.isfinite(fresh) & (fresh > 0)]
    if data.case.table:
        return fresh[(fresh > loop.grid[0]) & (fresh < loop.grid[-1])]
    return fresh[fresh <= highest_frequency(problem.basis.dt)]
