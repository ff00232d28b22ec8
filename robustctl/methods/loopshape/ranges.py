"""Design for whole families: add the plants that a search or a proof finds, until a proof holds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.analysis.margin.margins import audit
from robustctl.analysis.ranges import SAME_SCORE, ParameterBox, Score, Shares
from robustctl.certify.margin.check import audit_loop
from robustctl.certify.margin.result import Audit
from robustctl.certify.ranges import seeded_points
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.frequencies import frequency_grid, grid_for_poles, highest_frequency
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import FUNCTIONS, MARGINS, severity
from robustctl.methods.loopshape.design import LoopDesign
from robustctl.methods.loopshape.figures import (
    ENDS,
    ModelLoop,
    bound_grids,
    uncertainty_grids,
    with_delay_grid,
)
from robustctl.methods.loopshape.problem import (
    SEEDED_POINTS,
    Case,
    GainBound,
    LoopshapeProblem,
    PlantPoint,
)
from robustctl.methods.loopshape.sampling import (
    model_loop_stable,
    plant_response,
    sampled_peak,
)
from robustctl.methods.loopshape.schedule import Schedule
from robustctl.outcome import Effort, Status
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.model import Model
from robustctl.uncertain.polynomial.route import routed
from robustctl.uncertain.single_loop import corner_roots

if TYPE_CHECKING:
    from robustctl.methods.loopshape.proof import FamilyProof

ROUNDS, PROOFS = 25, 4
# Steps of a proof: one for each band, box or search that it tries. A step costs more with the
# square of the states beyond CHEAP_STATES, and there are then fewer.
PROOF_STEPS, AUDIT_STEPS, CHEAP_STATES = 2000, 6000, 40
POINTS_PER_TURN = 8  # of the phase that a dead time gives a resonance, as either moves
PER_DECADE = 60
SCAN_PEAK_STEPS = 4
MOST_UNSTABLE = 3


def over_ranges(found: LoopDesign) -> tuple[LoopDesign, tuple[Audit, ...], "FamilyProof | None"]:
    """The design with the plants that were added, what `margin` says of each family, and a proof.

    The search is cheap, and so goes first. Whatever it or the proof last found is among the plants,
    so that the figures show it.
    """
    if not (found.problem.has_family or any(case.family for case in found.problem.plants)):
        return found, (), None
    from robustctl.methods.loopshape.proof import prove

    ranges, effort, attempts = plant_ranges(found.problem), found.effort, count(1)
    for rounds_left in reversed(range(ROUNDS)):
        if (x := found.feasible_parameters) is None or not found.is_stabilised_by(x):
            break
        found, is_settled = _searched(found, x, ranges, not rounds_left)
        if is_settled:
            problem = found.problem
            scheduling, basis = problem.scheduling, problem.basis
            design = Schedule.of(scheduling, basis, x) if scheduling else basis.controller(x)
            families = _audits(problem, design, effort) if isinstance(design, Controller) else ()
            unstable = problem.unknown(_unstable_points(problem, families))
            is_stable = bool(families) and all(each.status is Status.OK for each in families)
            is_stable = is_stable and not any(case.is_uncertain for case in problem.plants)
            proof = prove(problem, design, partial(_counted, effort, PROOF_STEPS), is_stable)
            before, found = _size(found), found.including(unstable).with_witnesses(proof.witnesses)
            is_last = not rounds_left or effort.spent() or next(attempts) == PROOFS
            if is_last or _size(found) == before:
                return found, families, proof
        found = found.solved(x)
    return found, (), None


def _size(found: LoopDesign) -> int:
    return sum(len(each.omega) for each in found.data)


def _searched(
    found: LoopDesign, x: RealArray, ranges: "list[PlantRanges]", is_last: bool
) -> tuple[LoopDesign, bool]:
    """With the plants that miss a demand, or else the worst ones; and whether x is to stand."""
    problem, effort, K = found.problem, found.effort, found.problem.controllers(x)
    searches = [WorstLoopSearch(problem, box, K, effort) for box in ranges]
    level = found.performance_level(x)
    points = problem.unknown(p for search in searches for p in search.violations(level))
    is_last = is_last or effort.spent()
    if points and not is_last:
        return found.including(points), False
    found = found.including(problem.unknown(points + [p for s in searches for p in s.worst()]))
    added = found.data[len(problem.cases) :]
    peaks = (sampled_peak([bound], each, x) for each in added for bound in problem.bounds)
    return found, is_last or max(peaks, default=0.0) <= problem.level


def _audits(problem: LoopshapeProblem, controller: Controller, effort: Effort) -> tuple[Audit, ...]:
    """None unless `margin` has exact polynomials for every family."""
    ranged = [(case, case.family) for case in problem.plants if case.family]
    if any(case.loses_order for case in problem.plants):
        return ()
    try:
        loops = (routed(audit_loop(G, controller, case.blocks)) for case, G in ranged)
        if any(isinstance(loop, FeedbackLoop) for loop in loops):
            return ()
        # With any time limit, even an endless one, `margin` settles the declared ranges first.
        limit = effort.time_limit or math.inf
        efforts = (
            (G, replace(_counted(effort, AUDIT_STEPS, case), time_limit=limit))
            for case, G in ranged
        )
        return tuple(audit(G, controller, allowed) for G, allowed in efforts)
    except (ProblemError, NumericalError):
        return ()


def _counted(effort: Effort, most: int, case: Case) -> Effort:
    """Without a time limit, spent once it has been asked so often, however fast the machine."""
    if effort.time_limit is not None:
        return effort
    asked, steps = count(), most / (1 + (case.roots.system.system.order / CHEAP_STATES) ** 2)
    return replace(effort, cancelled=lambda: effort.cancelled() or next(asked) >= steps)


def _unstable_points(problem: LoopshapeProblem, families: tuple[Audit, ...]) -> list[PlantPoint]:
    points = []
    for case, family in zip((c for c in problem.plants if c.family), families, strict=False):
        if family.status is Status.FAILED and family.witness and case.family:
            values = case.values | family.witness
            for p in case.family.parameters:
                ends = (p.range.low, p.range.high) if p.range else (p.nominal, p.nominal)
                values[p.name] = min(max(values[p.name], ends[0]), ends[1])
            points.append(PlantPoint(case.number, {name: values[name] for name in case.values}))
    return points


class PlantRanges:
    """A plant with ranges, and its members that have been tried so far under any controller."""

    def __init__(self, whole: Case, family: Model) -> None:
        self.whole, vertices = whole, whole.vertex_cases
        known = [case.values for case in vertices] + seeded_points(family.parameters, SEEDED_POINTS)
        tops = [case.resonances.max(initial=0.0) for case in vertices]
        lags = [sum(case.roots.dead_times) + (family.dt or 0) for case in vertices]
        turns = (max(lags) * np.ptp(tops) + np.ptp(lags) * max(tops)) / (2 * np.pi)
        self.box = ParameterBox(family.parameters, known, POINTS_PER_TURN * turns)
        self._cases: dict[Shares, Case] = {}

    def point(self, shares: Shares) -> PlantPoint:
        return PlantPoint(self.whole.number, self.box.values(shares))

    def case(self, shares: Shares) -> Case:
        if shares not in self._cases:
            point = self.point(shares)
            case = self.whole.at(point.parameters)
            try:
                plant_response(case, case.omega[-1:])
            except ProblemError as error:
                raise ProblemError(f"at {point.where}, {error.cause}", "plant") from None
            self._cases[shares] = case
        return self._cases[shares]

    @cached_property
    def grid(self) -> RealArray:
        roots = corner_roots([case.model for case in self.whole.vertex_cases if case.model])
        return grid_for_poles(-np.abs(roots) + 0j, None, PER_DECADE)


def plant_ranges(problem: LoopshapeProblem) -> list[PlantRanges]:
    return [PlantRanges(c, c.family) for c in problem.plants if c.family and c.has_interior]


@dataclass(frozen=True, eq=False)
class WorstLoopSearch:
    """One design over one box, at whose nominal point and corners the loop is stable."""

    problem: LoopshapeProblem
    plant: PlantRanges
    K: Callable[[Case], Controller]
    effort: Effort
    _loops: dict[Shares, ModelLoop] = field(default_factory=dict)

    def violations(self, performance: float) -> list[PlantPoint]:
        """Where a demand is missed, `performance` is exceeded, or else the loop is unstable."""
        wanted, in_band = self.problem.margins, bool(self.problem.intergrid)
        levels = [
            (partial(self._weighted, b, in_band), self.problem.level) for b in self.problem.bounds
        ]
        if self.problem.performance:
            levels.append((partial(self._severity, "performance"), performance))
        levels += [
            (partial(self._severity, name), severity(name, level))
            for name in MARGINS
            if (level := getattr(wanted, name))
        ]
        found = [q for score, level in levels for value, q in self._maxima(score) if value > level]
        return [self.plant.point(shares) for shares in dict.fromkeys(found or self._unstable())]

    def worst(self) -> list[PlantPoint]:
        """Where each figure of the result is worst, unless that is at a corner."""
        names = [*FUNCTIONS, *MARGINS, *["performance"] * bool(self.problem.performance)]
        scores = [partial(self._severity, name) for name in names]
        scores += [
            partial(self._weighted, bound, in_band)
            for bound in self.problem.bounds
            for in_band in (False, True)
        ]
        ends = [shares for shares in self.plant.box.scan if set(shares) <= {0, 1}]
        found: list[Shares] = []
        for score in scores:
            value, shares = max(self._maxima(score))
            if value > (1 + SAME_SCORE) * max(map(score, ends + found)):
                found.append(shares)
        return [self.plant.point(shares) for shares in found]

    def _maxima(self, score: Score) -> Iterator[tuple[float, Shares]]:
        return self.plant.box.maxima(score, self.effort)

    def _severity(self, name: str, shares: Shares) -> float:
        return severity(name, self._loop(shares).figure(name).value)

    def _weighted(self, bound: GainBound, in_band: bool, shares: Shares) -> float:
        return self._loop(shares).weighted([bound], in_band).value

    def _unstable(self) -> list[Shares]:
        scan = self.plant.box.scan
        cases = zip(scan, map(self.plant.case, scan), strict=True)
        found = [q for q, case in cases if not model_loop_stable(case, self.K(case).negative)]
        return found[:: max(1, -(-len(found) // MOST_UNSTABLE))]

    @cached_property
    def _grid(self) -> RealArray:
        K = self.K(self.plant.whole).negative
        grids = [self.plant.grid, frequency_grid(K, 1), *bound_grids(self.problem, 1)]
        grids += uncertainty_grids(self.plant.whole, 1)
        low, high = min(map(np.min, grids)) / 10, max(map(np.max, grids))
        top = highest_frequency(K.dt)
        high = np.minimum(high, top)
        sweep = np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)) + 2)
        ends = np.geomspace([low, high], [low / ENDS, min(high * ENDS, top)], 25).ravel()
        grid = np.unique(np.concatenate([sweep, ends, *grids[1:]]))
        return grid[grid <= top]

    def _loop(self, shares: Shares) -> ModelLoop:
        if shares not in self._loops:
            case = self.plant.case(shares)
            K = self.K(case).negative
            grid = with_delay_grid(case, K, np.union1d(self._grid, case.resonances))
            self._loops[shares] = ModelLoop(self.problem, case, K, grid, SCAN_PEAK_STEPS)
        return self._loops[shares]
