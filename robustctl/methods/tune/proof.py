"""Prove a design as it will be returned, and hand the search what it had overlooked."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from robustctl.analysis.mu.enclosed import is_stable, nominal_stability
from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.certify.margin.result import Audit
from robustctl.certify.worst_case.figures import BOX, GAIN, Figure, Question
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import BREAKDOWNS, REGION, Demands, Design, Stage
from robustctl.design.scenarios import DesignPlant
from robustctl.lti.interconnect import Controller
from robustctl.methods.tune.problem import TuneProblem, across
from robustctl.outcome import Effort, Status

ROOM = 1e-3  # the share of a limit that a design leaves to the proof
MOST_BACKED_OFF = 1.5  # a bound that is farther above the design's figure is the proof's failure
MISLED = 3e-3  # a witness this far above the design's figure shows that Pade's factors are coarse
REGION_GROWTH = 4.0


class DesignProof:
    """The figures that the verdict rests on, for each plant. A disk's is its margin inverted."""

    def __init__(
        self, problem: TuneProblem, search: RobustTuning, design: Design, effort: Effort
    ) -> None:
        self.search, self.design, self.limits = search, design, problem.gain_limits
        self.controller = Controller(problem.tunables.system(design.theta), problem.feedback)
        self.figures: list[tuple[DesignPlant, Question, Figure]] = []
        self.audits: tuple[Audit, ...] = ()
        self.is_robust = self.is_stable = False
        with suppress(*BREAKDOWNS):
            closed, K = problem.closed(self.controller), self.controller.positive
            self.is_stable = all(is_stable(nominal_stability(each.loop, K)) for each in closed)
        if not self.is_stable:
            return
        self.analyses = [WorstCase(each.analysed, effort) for each in closed]
        pairs = [*zip(search.plants, self.analyses, strict=True)]
        self.figures = [(G, BOX, x.figure(BOX, 1.0)) for G, x in pairs if x.loop.is_uncertain]
        self.is_robust = all(figure.lower >= 1 for *_, figure in self.figures)
        if not self.is_robust:
            return
        for question in dict.fromkeys([*self.limits, *[GAIN] * problem.written.performance]):
            limit = problem.disk if question.is_disk else problem.limits.get(question)
            for plant, analysis in pairs:
                figure = analysis.figure(question, limit)
                figure = figure.inverse() if question.is_disk else figure
                self.figures.append((plant, question, figure))
        if region := problem.region:
            from robustctl.analysis.margin.margins import audit

            self.audits = tuple(
                audit(x.written.plant, across(self.controller, x.written), effort, (), region)
                for x in problem.loops
            )

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        """The least is the best."""
        ratios = [x.upper / self.limits[q] for _, q, x in self.figures if q in self.limits]
        if any(each.status is not Status.OK for each in self.audits):
            ratios.append(1 + ROOM + max(self.design.levels.get(REGION, 0.0), 0.0))
        gain = max((x.upper for _, q, x in self.figures if q == GAIN), default=self.design.cost)
        return not self.is_stable, not self.is_robust, max([1.0, *ratios]), gain

    def revises_search(self) -> bool:
        """With a new plant, finer Pade factors, or else more room. False if none would help."""
        search, design = self.search, self.design
        if design.stage is not Stage.ROBUST:
            return False
        if not self.is_stable:
            return search.refine_dead_times()
        added = [(search.add_witness(design, *at), is_far) for *at, is_far in self._surprises()]
        if any(is_new for is_new, _ in added):
            return True
        if any(is_far for _, is_far in added) and search.refine_dead_times():
            return True
        before = search.demands
        search.demands = self._tightened(before) if design.is_met else before
        return search.demands != before

    def _seen(self, question: Question) -> float:
        """The search's own figure."""
        level = self.design.levels.get(question, math.inf)
        return math.exp(level) * self.search.demands.limits.get(question, 1.0)

    def _surprises(self) -> Iterator[tuple[Any, ...]]:
        """Each witness that is worse than the design seemed, and whether it is far worse."""
        for plant, question, x in self.figures:
            ratio = x.lower / self._seen(question)
            if question == BOX:
                ratio = 2.0 * (x.upper <= 1)
            if 1 + ROOM < ratio < math.inf:
                yield plant, x.parameters, x.perturbation, x.frequency, ratio > 1 + MISLED
        for plant, found in zip(self.search.plants, self.audits, strict=False):
            if found.status is Status.FAILED and self.design.is_met:
                values = plant.written.values({})
                values |= {x: y for x, y in (found.witness or {}).items() if x in values}
                yield plant, values, (), None, True

    def _tightened(self, demands: Demands) -> Demands:
        """By the gap between each bound that misses its limit and the search's figure."""
        aims, room = dict(demands.limits), demands.region_room
        for _, question, figure in (each for each in self.figures if each[1] in aims):
            seen, limit = self._seen(question), self.limits[question]
            if limit < figure.upper < MOST_BACKED_OFF * seen:
                aims[question] = min(aims[question], seen * limit / figure.upper * (1 - ROOM))
        if any(each.status is not Status.OK for each in self.audits):
            room *= REGION_GROWTH
        return replace(demands, limits=aims, region_room=room)
