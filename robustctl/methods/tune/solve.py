"""Tune, prove the controller as it will be returned, and tune again on what the proof met."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Name
from robustctl.algebra.parser import parse
from robustctl.analysis.mu.enclosed import is_stable, nominal_stability
from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.analysis.worst_case.outcome import worst_case_outcome
from robustctl.certify.margin.result import Audit
from robustctl.certify.mu.claims import centre_warnings
from robustctl.certify.worst_case.figures import BOX, GAIN, Figure, Question
from robustctl.design.cover import fitting_cover
from robustctl.design.full_order import least_norm, reduced_controllers
from robustctl.design.poles import stable_region
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import BREAKDOWNS, MET, REGION, Demands, Design, Stage
from robustctl.design.scenarios import DesignPlant
from robustctl.design.structures import Structure
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.tune.messages import design_warnings, sentences, unstabilised
from robustctl.methods.tune.problem import DISKS, TuneProblem, across
from robustctl.methods.tune.result import (
    STABILITY,
    TuneResult,
    demand_name,
    figures_of,
    unproven,
    worst_of,
)
from robustctl.methods.tune.tunables import MatrixEntries, ModelParameters
from robustctl.outcome import Effort, Outcome, Status
from robustctl.uncertain.factors import Weight
from robustctl.uncertain.family import FamilyProblem
from robustctl.uncertain.lft import ParametricPlant
from robustctl.uncertain.loop import fixed_mode_hint
from robustctl.uncertain.model import Model, TransferForm
from robustctl.uncertain.weighting import weighted_loop

ROOM = 1e-3  # the share of a limit that a design leaves to the proof
MOST_PROOFS = 5
SEARCH_SHARE = 0.5  # of a time limit, as a design without its proof would be of no use
MOST_BACKED_OFF = 1.5  # a bound that is farther above the design's figure is the proof's failure
MISLED = 3e-3  # a witness this far above the design's figure shows that Pade's factors are coarse
BINDING = 5e-3
WITHOUT_WEIGHTS = 1e3  # the fastest pole, beside the open loop's
INTEGRATOR = 1e-9
HARDEST_PLANTS = 3


def solve(problem: TuneProblem | FamilyProblem, effort: Effort) -> Outcome[TuneResult]:
    outcome = fitting_cover(_tuned)(problem, effort)
    if isinstance(problem, FamilyProblem) and outcome.status is Status.FAILED:
        return replace(outcome, status=Status.INCONCLUSIVE)  # Another cover may do.
    return outcome


def _tuned(problem: TuneProblem, effort: Effort) -> Outcome[TuneResult]:
    notes, none = centre_warnings(problem.written), TuneResult(False, missed=(STABILITY,))
    for mode in (mode for each in problem.loops for mode in each.loop.fixed_modes()):
        message = f"No controller stabilises this loop. {fixed_mode_hint(mode)}"
        return Outcome(Status.FAILED, message, replace(none, fixed_mode=mode), notes)
    structure = structure_of(problem)
    plants = [DesignPlant(each.written, each.views.build) for each in problem.loops]
    share = replace(effort, time_limit=effort.time_limit and SEARCH_SHARE * effort.time_limit)
    search = RobustTuning(plants, structure, _demands(problem, structure), share, problem.restarts)
    best = proof = _Proof(problem, search, search.run([*_guesses(problem, search)]), effort)
    is_cut_short = share.spent()
    for _ in range(MOST_PROOFS - 1):
        if share.spent() or not proof.revises_search():
            break
        proof = _Proof(problem, search, search.resumed(proof.design), effort)
        best = min(proof, best, key=lambda each: each.rank)
    counts = {"starts": search.starts, "scenarios": len(search.scenarios)}
    if not best.is_stable:
        message = unstabilised(search, best.design)
        return Outcome(Status.INCONCLUSIVE, message, replace(none, **counts), notes)
    outcomes = [*map(worst_case_outcome, problem.closed(best.controller), best.analyses)]
    each_plant = tuple(each.result for each in outcomes)
    result = TuneResult(
        **figures_of(worst_of(each_plant)),
        controller=best.controller,
        tuned=dict(zip(problem.tunables.names, best.design.theta.tolist(), strict=True)),
        plants=each_plant if len(each_plant) > 1 else (),
        region=best.audits,
        binding=tuple(dict.fromkeys(_binding(problem, best.design))),
        full_order=_full_order(search, best.design),
        **counts,
    )
    result = replace(result, missed=tuple(unproven(problem, result)))
    notes += (*(note for each in outcomes for note in each.warnings),)
    notes += (*design_warnings(problem, result, best.design, is_cut_short),)
    status = Status.INCONCLUSIVE if result.missed else Status.OK
    message = " ".join(sentences(problem, result, search.demands))
    return Outcome(status, message, result, tuple(dict.fromkeys(notes)))


def structure_of(problem: TuneProblem) -> Structure:
    stated, sign = problem.tunables, 1.0 if problem.feedback == "positive" else -1.0
    ends = stated.lower, stated.upper
    if isinstance(stated, ModelParameters):
        return Structure.written(stated.model, stated.names, sign, *ends, stated.start)
    return Structure.affine(
        lambda x: Controller(stated.system(x), problem.feedback).positive, *ends
    )


def _guesses(problem: TuneProblem, search: RobustTuning) -> Iterator[RealArray]:
    """A free state space can start from a reduced H-infinity controller."""
    stated, loop = problem.tunables, search.listed[0].loop
    if not (isinstance(stated, MatrixEntries) and (n := stated.order)):
        return
    if stated.fixed or not stated.free[n:, n:].all():
        return
    if loop.structure.is_mixed or not problem.written.blocks:
        weights = dict.fromkeys(("S", "KS"), Weight(StateSpace.static(1.0)))
        loop = weighted_loop(ParametricPlant(search.listed[0].bare), (), weights)
    for K in reduced_controllers(loop, n):
        K, k = K if problem.feedback == "positive" else -K, K.order
        M = np.zeros(stated.free.shape)
        M[np.ix_(*(np.r_[:k, n:size] for size in M.shape))] = K.matrix
        M[k:n, k:] = np.nan  # Further states are drawn, and at first are not seen.
        yield M[stated.free]


def _limits(problem: TuneProblem) -> dict[Question, float]:
    """As gains. A single loop has the same disk margin at its input and its output."""
    written, limits = problem.written, dict(problem.limits)
    if problem.disk:
        disks = DISKS[:1] if written.controls == written.measurements == 1 else DISKS
        limits |= dict.fromkeys(disks, 1 / problem.disk)
    return limits


def _demands(problem: TuneProblem, structure: Structure) -> Demands:
    """Without weights, limits are used up to reject a disturbance at the plant's input."""
    aims = {q: most * (1 - ROOM) for q, most in _limits(problem).items() if q != GAIN}
    if problem.written.performance:
        return Demands(GAIN, aims, problem.region)
    if not aims:
        return Demands(None, {}, problem.region or stable_region(problem.written.plant.dt))
    K, dt = structure.system(structure.typical), problem.written.plant.dt
    A = K.A - np.eye(K.order) * bool(dt)
    integrators = K.order and K.order - np.linalg.matrix_rank(A, INTEGRATOR * np.abs(K.A).max())
    x = "z" if dt else "s"
    integral = TransferForm(((parse(f"{dt!r}/(z - 1)" if dt else "1/s", {x: Name(x)}),),), x)
    weight = Model(integral, dt=dt) if integrators >= min(K.D.shape) else None
    return Demands(Question("GS", weight=weight), aims, problem.region, fastest=WITHOUT_WEIGHTS)


class _Proof:
    """The figures of a design that the verdict rests on, for each plant."""

    def __init__(
        self, problem: TuneProblem, search: RobustTuning, design: Design, effort: Effort
    ) -> None:
        self.search, self.design, self.limits = search, design, _limits(problem)
        self.controller = Controller(problem.tunables.system(design.theta), problem.feedback)
        self.figures: list[tuple[DesignPlant, Question, Figure]] = []
        self.audits: tuple[Audit, ...] = ()
        self.is_robust = self.is_stable = False
        with suppress(*BREAKDOWNS):
            closed, K = problem.closed(self.controller), self.controller.positive
            self.unstable = [
                plant
                for plant, each in zip(search.plants, closed, strict=True)
                if not is_stable(nominal_stability(each.loop, K))
            ]
            self.is_stable = not self.unstable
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
                self.figures.append(
                    (plant, question, figure.inverse() if question.is_disk else figure)
                )
        if problem.region:
            from robustctl.analysis.margin.margins import audit

            self.audits = tuple(
                audit(
                    x.written.plant, across(self.controller, x.written), effort, (), problem.region
                )
                for x in problem.loops
            )

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        ratios = [x.upper / self.limits[q] for _, q, x in self.figures if q in self.limits]
        if any(each.status is not Status.OK for each in self.audits):
            ratios.append(1 + ROOM + max(self.design.levels.get(REGION, 0.0), 0.0))
        gain = max((x.upper for _, q, x in self.figures if q == GAIN), default=self.design.cost)
        return not self.is_stable, not self.is_robust, max([1.0, *ratios]), gain

    def revises_search(self) -> bool:
        """Give the search what it had overlooked, or less room. False if there is nothing."""
        search, design = self.search, self.design
        if design.stage is not Stage.ROBUST:
            return False
        if not self.is_stable:
            return search.refine_dead_times()
        aims, is_revised, is_misled = dict(search.demands.limits), False, False
        for plant, question, figure in self.figures:
            seen = math.exp(design.levels.get(question, math.inf)) * search.demands.limits.get(
                question, 1.0
            )
            is_worse = (
                figure.upper <= 1
                if question == BOX
                else math.inf > figure.lower > seen * (1 + ROOM)
            )
            if is_worse:
                witness = figure.parameters, figure.perturbation, figure.frequency
                if search.add_witness(design, plant, *witness):
                    is_revised = True
                    continue
                is_misled |= question == BOX or figure.lower > seen * (1 + MISLED)
            is_short = question in aims and figure.upper > self.limits[question]
            if is_short and design.violation <= MET and figure.upper < MOST_BACKED_OFF * seen:
                aim = seen * self.limits[question] / figure.upper * (1 - ROOM)
                aims[question] = min(aims[question], aim)
        room = search.demands.region_room
        for plant, found in zip(search.plants, self.audits, strict=False):
            if found.status is Status.OK or design.violation > MET:
                continue
            values = {x: y for x, y in (found.witness or {}).items() if x in plant.written.ranges}
            if values and search.add_witness(design, plant, values, (), None):
                is_revised = True
            else:
                is_misled, room = (
                    is_misled or found.status is Status.FAILED,
                    4 * search.demands.region_room,
                )
        if is_revised or (is_misled and search.refine_dead_times()):
            return True
        before, search.demands = (
            search.demands,
            replace(search.demands, limits=aims, region_room=room),
        )
        return before != search.demands


def _binding(problem: TuneProblem, design: Design) -> Iterator[str]:
    for label, level in design.levels.items():
        if level < -BINDING:
            continue
        if label == BOX:
            yield STABILITY
        elif label == REGION and problem.region:
            yield REGION
        elif isinstance(label, Question) and label != GAIN and label in _limits(problem):
            yield demand_name(label)
    stated = problem.tunables
    ends = np.isclose(design.theta, [stated.lower, stated.upper], 1e-6, 0).any(axis=0)
    yield from (
        f"range of {name}" for name, at_end in zip(stated.names, ends, strict=True) if at_end
    )


def _full_order(search: RobustTuning, design: Design) -> float | None:
    if search.demands.cost != GAIN or search.effort.spent():
        return None
    search.effort.progress("finding the full-order optimum")
    tuning, ranked = search.tuning, search.scenarios
    if len(ranked) > HARDEST_PLANTS:
        ranked = sorted(
            ranked, key=lambda x: -tuning.on([x]).judged(design.theta, design.units).cost
        )
    found = [least_norm(each.loop) for each in ranked[:HARDEST_PLANTS]]
    # The estimate is from above, so it can pass a structure that is as good as any.
    least = max(filter(None, found), default=None)
    return least and min(least, math.exp(design.cost)) if design.stage is Stage.ROBUST else least
