"""Prove a design as it will be returned, and hand the search what it had overlooked."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from robustctl.analysis.mu.enclosed import is_stable, nominal_stability
from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.certify.margin.result import Audit
from robustctl.certify.worst_case.figures import BOX, GAIN, Figure, Question
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import BREAKDOWNS, REGION, Demands, Design, Stage
from robustctl.design.scenarios import DesignPlant
from robustctl.lti.classical import Classical
from robustctl.lti.delay import DelaySystem, delayed_series
from robustctl.lti.frequencies import frequency_grid, highest_frequency, with_midpoints
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins, curve_margins, severity
from robustctl.lti.norms import level_crossings
from robustctl.methods.tune.problem import TuneProblem, across
from robustctl.methods.tune.result import classical_margins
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
        self.classical: tuple[Classical, ...] = ()
        self.crossover: tuple[float, ...] = ()
        self.shortfall = 0.0  # the largest ratio by which a classical margin is missed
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
            limit = problem.disk if question.is_disk else self.limits.get(question)
            for plant, analysis in pairs:
                figure = analysis.figure(question, limit)
                figure = figure.inverse() if question.is_disk else figure
                self.figures.append((plant, question, figure))
        if problem.classical:
            self._measure_margins(problem, problem.classical, effort)
        if region := problem.region:
            from robustctl.analysis.margin.margins import audit

            self.audits = tuple(
                audit(x.written.plant, across(self.controller, x.written), effort, (), region)
                for x in problem.loops
            )

    def _measure_margins(self, problem: TuneProblem, wanted: Margins, effort: Effort) -> None:
        from robustctl.analysis.margin.lft_route import nominal_margins
        from robustctl.certify.margin.check import audit_loop

        loops = [audit_loop(each.written.plant, self.controller, ()) for each in problem.loops]
        found = [nominal_margins(loop, effort) for loop in loops]
        if not all(found):
            self.shortfall = math.inf
            return
        self.classical = tuple(filter(None, found))
        self.crossover = tuple(_crossover(delayed_series(*x.proper.systems({}))) for x in loops)
        worst = asdict(classical_margins(self.classical, self.crossover))
        levels = ((name, level) for name, level in asdict(wanted).items() if level)
        self.shortfall = max(severity(x, worst[x]) / severity(x, level) for x, level in levels)

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        """The least is the best."""
        ratios = [x.upper / self.limits[q] for _, q, x in self.figures if q in self.limits]
        if any(each.status is not Status.OK for each in self.audits):
            ratios.append(1 + ROOM + max(self.design.levels.get(REGION, 0.0), 0.0))
        gain = max((x.upper for _, q, x in self.figures if q == GAIN), default=self.design.cost)
        return not self.is_stable, not self.is_robust, max([1.0, self.shortfall, *ratios]), gain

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
        is_misled = any(is_far for _, is_far in added) or (design.is_met and self.shortfall > 1)
        if is_misled and search.refine_dead_times():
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
        if demands.margins and 1 < self.shortfall < MOST_BACKED_OFF:
            demands = replace(demands, margins=stricter(demands.margins, self.shortfall + ROOM))
        return replace(demands, limits=aims, region_room=room)


def stricter(margins: Margins, factor: float) -> Margins:
    levels = {name: level for name, level in asdict(margins).items() if level}
    return Margins(**{x: y / factor if x == "gain_down" else y * factor for x, y in levels.items()})


def _crossover(L: DelaySystem) -> float:
    grid, top = frequency_grid(L.system), highest_frequency(L.system.dt)
    with suppress(*BREAKDOWNS):  # Dead times in series leave |L| as it is.
        marks = level_crossings(L.undelayed, 1.0)
        grid = with_midpoints(np.union1d(grid, np.outer(marks[marks > 0], [0.5, 1, 2])))
    found = curve_margins(lambda w: (L.response(w).ravel(), 0 * w), grid[grid <= top], top)
    return found["crossover"].value
