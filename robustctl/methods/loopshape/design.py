"""From a problem to parameters: one convex solve about the desired loop, or an iteration."""

from dataclasses import dataclass

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.loopshape.analysis import LIMIT
from robustctl.methods.loopshape.constraints import build_constraints, references
from robustctl.methods.loopshape.generation import Fit, Search, compress, minimise
from robustctl.methods.loopshape.iteration import Iteration
from robustctl.methods.loopshape.margins import shortfalls
from robustctl.methods.loopshape.peaks import Truth, true_response
from robustctl.methods.loopshape.problem import Envelope, LoopshapeProblem
from robustctl.methods.loopshape.sampling import Sampled, gains, sample, weight
from robustctl.methods.loopshape.stability import all_stable
from robustctl.methods.loopshape.start import starts
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import RealArray
from robustctl.systems.grid import highest_frequency, with_midpoints

REFINEMENTS = 15
TRIAL_STEPS = 6  # for each start, before the best goes on alone
NEIGHBOURS = np.exp(np.array([-0.03, -0.01, -0.003, 0.0, 0.003, 0.01, 0.03]))
PERFORMANCE_GAP = 1 + 1e-4
MOST_ADDED = 5000


@dataclass(frozen=True, eq=False)
class Design:
    """`about` is what the constraints were linearised about; None is the desired loop."""

    data: list[Sampled]
    search: Search | None
    about: RealArray | None = None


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
    reached = [iteration.run(x, TRIAL_STEPS) for x in begins or starts(problem, data, effort)]
    if not reached:
        return Design(data, None)
    best = iteration.run(min(reached, key=lambda iterate: iterate.rank).x)
    if not best.excess:
        return Design(data, Search(best.x, feasible=True), best.x)
    constraints = build_constraints(problem, data, references(problem, data, best.x), envelope)
    nearest = minimise(Fit(best.x, np.diag(np.abs(best.x) + 1e-300)), constraints, effort)
    usable = nearest.feasible and all_stable(problem, problem.basis.controller(nearest.x).negative)
    return Design(data, nearest if usable else Search(best.x, conflicts=nearest.conflicts), best.x)


def _violated(
    problem: LoopshapeProblem, data: Sampled, truth: Truth | None, x: RealArray
) -> RealArray:
    if truth is None:
        return np.zeros(0)
    peaks = [peak for peak in truth.overall if peak.value > LIMIT]
    sizes = gains(data.plant, data.radius, data.basis @ x)
    sampled = np.max(sum(sizes[b.function] * weight(b, data.omega) for b in problem.performance))
    if truth.performance.value > PERFORMANCE_GAP * sampled:
        peaks.append(truth.performance)
    fresh = np.outer([peak.frequency for peak in peaks], NEIGHBOURS).ravel()
    if shortfalls(truth.margins, problem.margins) and len(data.omega) < MOST_ADDED:
        fresh = np.append(fresh, with_midpoints(data.omega))
    return fresh[fresh <= highest_frequency(problem.basis.dt)]
