"""From a problem to parameters: one convex solve about the desired loop, or an iteration."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.loopshape.analysis import LIMIT
from robustctl.methods.loopshape.constraints import build_constraints, references
from robustctl.methods.loopshape.generation import Fit, Search, compress, minimise
from robustctl.methods.loopshape.iteration import Iterate, Iteration, runs_away
from robustctl.methods.loopshape.margins import shortfalls
from robustctl.methods.loopshape.peaks import Truth, true_response
from robustctl.methods.loopshape.poles import about_resonances, corners
from robustctl.methods.loopshape.problem import Envelope, LoopshapeProblem
from robustctl.methods.loopshape.sampling import Sampled, sample, sampled_peak
from robustctl.methods.loopshape.stability import all_stable
from robustctl.methods.loopshape.start import starts
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import RealArray
from robustctl.systems.grid import highest_frequency, with_midpoints
from robustctl.systems.model import Model

REFINEMENTS = 15
TRIAL_STEPS = 6  # for each start, before the best goes on alone
NEIGHBOURS = np.exp(np.array([-0.03, -0.01, -0.003, 0.0, 0.003, 0.01, 0.03]))
PERFORMANCE_GAP = 1 + 1e-4
MOST_ADDED = 5000
RESONANCE_POINTS = 121
DIVISIONS = 25


@dataclass(frozen=True, eq=False)
class Design:
    """`about` is what the constraints were linearised about; None is the desired loop."""

    data: list[Sampled]
    search: Search | None
    about: RealArray | None = None
    unbounded: bool = False


def design(problem: LoopshapeProblem, envelope: Envelope | None, effort: Effort) -> Design:
    """A model's violated frequencies are added, and the problem solved again, until none is."""
    found = _solved(problem, sample(problem), envelope, None, effort)
    for _ in range(REFINEMENTS):
        if envelope or not (found.search and found.search.feasible) or effort.spent():
            break
        K = problem.basis.controller(found.search.x).negative
        if not all_stable(problem, K):
            break
        truths = [true_response(problem, each, K) for each in found.data]
        fresh = [
            _violated(problem, each, t, found.search.x)
            for each, t in zip(found.data, truths, strict=True)
        ]
        if not any(map(len, fresh)):
            break
        added = [
            np.union1d(each.omega[~each.own], new)
            for each, new in zip(found.data, fresh, strict=True)
        ]
        found = _solved(problem, sample(problem, added), envelope, found.search.x, effort)
    return found


def about_desired_loop(
    problem: LoopshapeProblem, data: list[Sampled], envelope: Envelope | None, effort: Effort
) -> Search:
    """The paper's problem: the least sum of |L - L_d|^2 over the samples."""
    loops = references(problem, data, None)
    for each, L in zip(data, loops, strict=True):
        for frequency in each.omega[(L == -1) | ~np.isfinite(L)]:
            raise ProblemError(f"it is -1 or infinite at {frequency:g} rad/s", "desired_loop")
    columns = np.vstack([each.columns[each.own] for each in data])
    target = np.concatenate([L[each.own] for each, L in zip(data, loops, strict=True)])
    return minimise(
        compress(columns, target), build_constraints(problem, data, loops, envelope), effort
    )


def _solved(
    problem: LoopshapeProblem,
    data: list[Sampled],
    envelope: Envelope | None,
    last: RealArray | None,
    effort: Effort,
) -> Design:
    if problem.objective == "match":
        return Design(data, about_desired_loop(problem, data, envelope, effort))
    begins = [] if last is None else [last]
    if last is None and problem.desired_loop:
        x = about_desired_loop(problem, data, envelope, effort).x
        begins = [x] if all_stable(problem, problem.basis.controller(x).negative) else []
    iteration = Iteration(problem, data, envelope, effort)
    best = _best(iteration, chain([begins], starts(problem, data, effort)))
    if best is None:
        return Design(data, None)
    if runs_away(data, best.x):
        return Design(data, None, unbounded=True)
    if not best.excess:
        return Design(data, Search(best.x, feasible=True), best.x)
    constraints = build_constraints(problem, data, references(problem, data, best.x), envelope)
    nearest = minimise(Fit(best.x, np.diag(np.abs(best.x) + 1e-300)), constraints, effort)
    usable = nearest.feasible and all_stable(problem, problem.basis.controller(nearest.x).negative)
    return Design(data, nearest if usable else Search(best.x, conflicts=nearest.conflicts), best.x)


def _best(iteration: Iteration, batches: Iterable[list[RealArray]]) -> Iterate | None:
    """The next batch of starts is tried only while a constraint is missed."""
    ends = []
    for batch in filter(None, batches):
        reached = [iteration.run(x, TRIAL_STEPS) for x in batch]
        ends.append(iteration.run(min(reached, key=lambda iterate: iterate.rank).x))
        if not ends[-1].excess or iteration.effort.spent():
            break
    return min(ends, key=lambda iterate: iterate.rank, default=None)


def _violated(
    problem: LoopshapeProblem, data: Sampled, truth: Truth | None, x: RealArray
) -> RealArray:
    if truth is None:
        return np.zeros(0)
    peaks = [peak for peak in truth.overall if peak.value > LIMIT]
    if truth.performance.value > PERFORMANCE_GAP * sampled_peak(problem.performance, data, x):
        peaks.append(truth.performance)
    fresh = np.outer([peak.frequency for peak in peaks], NEIGHBOURS).ravel()
    # Fixed offsets are too coarse for a narrow peak, so the steps around it are divided too.
    for place in np.searchsorted(data.omega, [peak.frequency for peak in peaks]):
        around = data.omega[max(place - 2, 0) : place + 2]
        fresh = np.append(fresh, np.linspace(around[0], around[-1], DIVISIONS)[1:-1])
    if peaks and isinstance(plant := data.case.plant, Model):
        # A peak beside a sharp mode moves with the design, faster than single points could follow.
        fresh = np.append(fresh, about_resonances(corners([plant]), RESONANCE_POINTS))
    if shortfalls(truth.margins, problem.margins) and len(data.omega) < MOST_ADDED:
        fresh = np.append(fresh, with_midpoints(data.omega))
    return fresh[fresh <= highest_frequency(problem.basis.dt)]
