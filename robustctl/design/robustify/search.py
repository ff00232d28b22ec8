"""Raise the margin over the controller's coefficients, and then over its order.

This is Section VII of Biernacki, Hwang and Bhattacharyya (1987). Estimates steer the search. A
controller replaces the best so far only on its proven margins.
"""

import math
from dataclasses import replace

import numpy as np

from robustctl.analysis.margin.margins import margin
from robustctl.certify.margin.result import MarginWitness, Redesign, Stage, admits, law_in
from robustctl.design.optimisers import cma_es
from robustctl.design.robustify.objective import GAIN_RATIO, FixedOrderCosts, Goal, pole_scale
from robustctl.design.robustify.structure import structure_of
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import Controller
from robustctl.outcome import Effort
from robustctl.uncertain.polynomial.controller import RationalController, rational_controller
from robustctl.uncertain.polynomial.family import MarginProblem, RedesignSettings
from robustctl.uncertain.polynomial.loop import closed, measured_sets

# Each start is a first step, and the speed of any pole that is added, in units of the loop's.
_STARTS = ((0.5, 1.0), (1.0, 4.0), (1.5, 0.25))
_STABILISING_ROUNDS = 4
_EXCHANGES = 8
# Among controllers of equal margin, this prefers the one nearest to where the search began.
_REGULARISATION = 2e-4
_FARTHEST = 8.0
_RESUMING_STEP = 0.2
# Estimates must clear a target by this factor, and are trusted if they are this near the proof.
_ALLOWANCE = 1.01
_GAIN_ALLOWANCE = 1.0005
_WORTHWHILE = 1.001
# The rest of a time limit is left for proving the last candidate, and for the final analysis.
_SEARCH_SHARE, _PROOF_SHARE = 0.5, 0.7


def robustify(
    problem: MarginProblem, settings: RedesignSettings, effort: Effort
) -> tuple[Redesign, bool]:
    """The best controller up to each order, and whether time ran out. The search is local.

    The given controller stays the best until another is proven better.
    """
    # Overflow and 0 / 0 only mark a trial controller as a bad one.
    with np.errstate(all="ignore"):
        search = _OrderSearch(problem, settings, effort)
        stages: list[Stage] = []
        orders = range(search.lowest_order, settings.order + 1)
        for order in effort.counted(orders, len(orders), "orders"):
            if stages and (search.is_finished or search.effort.spent()):
                break
            effort.progress(f"robustifying at order {order}")
            search.search_order(order)
            effort.headway.best = f"best radius {search.best.radius.lower:.5g}"
            is_new = search.best.controller is not (stages or [search.before])[-1].controller
            proofs = search.best.proofs if is_new else ()
            stages.append(replace(search.best, order=order, proofs=proofs))
    return Redesign(search.before, tuple(stages), search.law.gain(), None), search.effort.spent()


class _OrderSearch:
    def __init__(self, problem: MarginProblem, settings: RedesignSettings, effort: Effort) -> None:
        assert problem.controller is not None
        self.problem, self.settings = problem, settings
        self.effort, self.proving = _share(effort, _SEARCH_SHARE), _share(effort, _PROOF_SHARE)
        self.rng = np.random.default_rng(effort.seed)
        self.given = self.law = law = rational_controller(problem.controller, problem.region.dt)
        self.before, witnesses = _proven(problem, law, self.proving)
        self.best, self.witnesses = self.before, [witnesses]
        self.lowest_order = law.order + max(settings.integrators - law.integrators, 0)
        unit = pole_scale(problem, law)
        self.structure = structure_of(law, settings.integrators, unit)
        self.limits = self._objective(law.order).limits(law, self.before.radius.upper > 0)
        if self.before.radius.upper and math.isfinite(gain := law.gain()):
            least = min(gain, settings.max_gain or math.inf) / GAIN_RATIO
            self.limits = replace(self.limits, least_gain=least)
        self.best_estimated = self.structure.member(law)

    @property
    def is_usable(self) -> bool:
        return self.best.radius.lower > 0 and admits(self.settings, self.law)

    @property
    def is_finished(self) -> bool:
        endless = all(each.lower == math.inf for each in self.best.brackets)
        return self.is_usable and (endless or self.best.reaches(self.settings))

    def search_order(self, order: int) -> None:
        """Stabilise if need be, then gain the declared ranges, then raise any radius asked."""
        objective, fits_ranges = self._objective(order), self.settings.fits_ranges
        for witnesses in self.witnesses:
            objective.add_witnesses(witnesses)
        for _ in range(_STABILISING_ROUNDS):
            if not self.is_usable:
                self._maximise_from_starts(objective, 0)
        if self.is_usable and self.limits.own is None and self.law.order == order:
            # Once a stable controller is seen to suffice, an unstable one is not worth its risk.
            own = objective.limits(self.law, stabilises=True).own
            self.limits = replace(self.limits, own=own)
        if self.is_usable and (self.best.misses_ranges or fits_ranges):
            self._maximise_from_starts(objective, 1)
        if self.is_usable and not fits_ranges:
            self._maximise_from_starts(objective, 0)

    def _objective(self, order: int) -> FixedOrderCosts:
        return FixedOrderCosts(self.problem, replace(self.structure, order=order), self.effort.seed)

    def _goal(self, raised: int) -> Goal:
        settings, box = self.settings, self.best.box
        floors = [0.0] * (2 if box else 1)
        limit = settings.max_gain and settings.max_gain / _GAIN_ALLOWANCE
        if settings.fits_ranges:
            return Goal(1, _ALLOWANCE**2 * (settings.target or 1), tuple(floors), limit)
        if box and self.is_usable and raised:
            floors[0] = self._least_radius()
        elif box and self.is_usable:
            floors[1] = min(box.lower, _ALLOWANCE) if box.lower > 1 else self._least_box()
        enough = _ALLOWANCE**2 if raised else _ALLOWANCE * (settings.target or math.inf)
        return Goal(raised, enough, tuple(floors), limit)

    def _least_radius(self) -> float:
        return self.before.radius.lower if admits(self.settings, self.given) else 0.0

    def _least_box(self) -> float:
        box = self.before.box
        return box.lower if box and admits(self.settings, self.given) else 0.0

    def _maximise_from_starts(self, objective: FixedOrderCosts, raised: int) -> None:
        """Maximise the estimated margin from each start, and prove the maxima, the best first."""
        if self.is_finished or self.effort.spent():
            return
        goal = self._goal(raised)
        base = self.structure.member(self.law) if self.is_usable else self.best_estimated
        structure = objective.structure
        fastest = 1 / structure.unit if structure.dt else math.inf  # No further left than z = 0.
        starts = ((structure.padded(base, min(speed, fastest)), step) for step, speed in _STARTS)
        maxima = [self._maximise(objective, start, step, goal) for start, step in starts]
        maxima.sort(key=lambda maximum: tuple(maximum[1]))
        self.best_estimated = maxima[0][0]
        for member, costs in maxima:
            if self._confirm(objective, member, costs, goal) or self.effort.spent():
                break

    def _maximise(
        self, objective: FixedOrderCosts, start: np.ndarray, step: float, goal: Goal
    ) -> tuple[np.ndarray, np.ndarray]:
        """A locally best controller, and its costs."""
        frame = objective.structure.coordinates(start, objective.typical_gain())

        def costs(steps: np.ndarray) -> np.ndarray:
            members = frame.members(steps.clip(-_FARTHEST, _FARTHEST))
            values = objective.costs(members, goal, self.limits)
            values[:, -1] += _REGULARISATION * np.sqrt(1 + steps**2).sum(axis=1)
            return values

        best = cma_es(costs, len(frame.origin), step, self.rng, self.effort)
        members = frame.members(best[None].clip(-_FARTHEST, _FARTHEST))
        return members[0], objective.costs(members, goal, self.limits)[0]

    def _confirm(
        self, objective: FixedOrderCosts, member: np.ndarray, costs: np.ndarray, goal: Goal
    ) -> bool:
        """Whether the estimate stood. While it does not, add the witnesses and resume."""
        for _ in range(_EXCHANGES):
            if costs[:2].any() or (self.is_usable and costs[2:4].any()):
                return False
            law = objective.structure.law(member)
            try:
                stage, witnesses = _proven(self.problem, law, self.proving)
            except ProblemError:  # Rounding has made the loop ill-posed.
                return False
            self._consider(stage)
            margins = stage.brackets
            pairs = zip(margins, goal.floors, strict=True)
            kept = all(proven.upper * _WORTHWHILE >= floor for proven, floor in pairs)
            if (gain := law.gain()) > (self.settings.max_gain or math.inf):
                estimate = float(
                    self.limits.gains(objective.structure.coefficients(member[None]))[0]
                )
                goal = replace(goal, max_gain=estimate**2 / gain / _GAIN_ALLOWANCE)
            elif kept and margins[goal.raised].upper * _ALLOWANCE >= math.exp(-costs[-1]):
                return True
            elif all(each.is_affine for each in objective.estimates) or self.effort.spent():
                return False
            self.witnesses.append(witnesses)
            objective.add_witnesses(witnesses)
            member, costs = self._maximise(objective, member, _RESUMING_STEP, goal)
        return True

    def _consider(self, stage: Stage) -> None:
        law = law_in(self.problem, stage.controller)
        if admits(self.settings, law) and self._is_better(stage):
            self.best, self.law = stage, law

    def _is_better(self, stage: Stage) -> bool:
        """Holding the ranges comes first, and neither they nor the given radius is ever lost."""
        best, radius = self.best, stage.radius.lower
        if not self.is_usable:
            return radius > 0
        if self.settings.fits_ranges and stage.box and best.box:
            wider = stage.box.lower > best.box.lower * _WORTHWHILE
            return radius > 0 and (wider or stage.reaches(self.settings))
        if best.misses_ranges and not stage.misses_ranges:
            return radius > 0 and radius >= self._least_radius()
        shrunk = stage.box is not None and stage.box.lower < self._least_box()
        if stage.misses_ranges and (shrunk or not best.misses_ranges):
            return False
        return radius > best.radius.lower * _WORTHWHILE or stage.reaches(self.settings)


def _proven(
    problem: MarginProblem, law: RationalController, effort: Effort
) -> tuple[Stage, list[MarginWitness | None]]:
    """The proven margins, with a witness for each of the `measured_sets`."""
    controller = Controller(law.system(), "positive" if problem.positive_feedback else "negative")
    loop, quiet = closed(problem, controller), replace(effort, progress=lambda message: None)
    margins = [margin(family, ball, own, quiet) for own, family, ball in measured_sets(loop)]
    box = margins[1].bounds if len(margins) > 1 else None
    stage = Stage(controller.system.order, controller, margins[0].bounds, box, tuple(margins))
    return stage, [each.witness for each in margins]


def _share(effort: Effort, share: float) -> Effort:
    return replace(effort, time_limit=effort.time_limit and effort.time_limit * share)
