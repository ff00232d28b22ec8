"""Tune, prove the controller as it will be returned, and tune again on what the proof met."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Name
from robustctl.algebra.parser import parse
from robustctl.analysis.worst_case.outcome import worst_case_outcome
from robustctl.certify.mu.claims import centre_warnings
from robustctl.certify.worst_case.figures import BOX, GAIN, Question
from robustctl.design.cover import fitting_cover
from robustctl.design.full_order import least_norm, reduced_controllers
from robustctl.design.poles import stable_region
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import MARGINS, REGION, Demands, Design, Stage
from robustctl.design.scenarios import DesignPlant
from robustctl.design.structures import Structure
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.tune.messages import design_warnings, sentences, unstabilised
from robustctl.methods.tune.problem import TuneProblem
from robustctl.methods.tune.proof import ROOM, DesignProof, stricter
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

MOST_PROOFS = 5
SEARCH_SHARE = 0.5  # of a time limit, as a design without its proof would be of no use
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
    best = proof = DesignProof(problem, search, search.run([*_guesses(problem, search)]), effort)
    cut_short = share.cut_short() if share.spent() else None
    for _ in range(MOST_PROOFS - 1):
        if share.spent() or not proof.revises_search():
            break
        proof = DesignProof(problem, search, search.resumed(proof.design), effort)
        best = min(proof, best, key=lambda each: each.rank)
    counts: dict[str, Any] = {"starts": search.starts, "scenarios": len(search.scenarios)}
    if not best.is_stable:
        message = unstabilised(search, best.design)
        return Outcome(Status.INCONCLUSIVE, message, replace(none, **counts), notes)
    outcomes = [*map(worst_case_outcome, problem.closed(best.controller), best.analyses)]
    each_plant = tuple(each.result for each in outcomes)
    is_bounded = all(each.gain and each.gain.lower < math.inf for each in each_plant)
    result = TuneResult(
        **figures_of(worst_of(each_plant)),
        controller=best.controller,
        tuned=dict(zip(problem.tunables.names, best.design.theta.tolist(), strict=True)),
        plants=each_plant if len(each_plant) > 1 else (),
        region=best.audits,
        classical=best.classical,
        crossover=best.crossover,
        binding=tuple(dict.fromkeys(_binding(problem, best.design))),
        full_order=_full_order(search, best.design) if is_bounded else None,
        **counts,
    )
    result = replace(result, missed=tuple(unproven(problem, result)))
    notes += (*(note for each in outcomes for note in each.warnings),)
    notes += (*design_warnings(problem, result, best.design, cut_short),)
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
        M[np.ix_(np.r_[:k, n : len(M)], np.r_[:k, n : n + K.inputs])] = K.matrix
        M[k:n, k:] = np.nan  # Further states are drawn, and at first are not seen.
        yield M[stated.free]


def _demands(problem: TuneProblem, structure: Structure) -> Demands:
    """Without weights, limits are used up to reject a disturbance at the plant's input."""
    aims = {q: most * (1 - ROOM) for q, most in problem.gain_limits.items() if q != GAIN}
    margins = problem.classical and stricter(problem.classical, 1 + ROOM)
    if problem.written.performance:
        return Demands(GAIN, aims, problem.region, margins=margins)
    if not (aims or margins):
        return Demands(None, {}, problem.region or stable_region(problem.written.plant.dt))
    K, dt = structure.system(structure.typical), problem.written.plant.dt
    A = K.A - np.eye(K.order) * bool(dt)
    integrators = K.order and K.order - np.linalg.matrix_rank(A, INTEGRATOR * np.abs(K.A).max())
    x = "z" if dt else "s"
    integral = TransferForm(((parse(f"{dt!r}/(z - 1)" if dt else "1/s", {x: Name(x)}),),), x)
    weight = Model(integral, dt=dt) if integrators >= min(K.D.shape) else None
    cost = Question("GS", weight=weight)
    return Demands(cost, aims, problem.region, fastest=WITHOUT_WEIGHTS, margins=margins)


def _binding(problem: TuneProblem, design: Design) -> Iterator[str]:
    for label, level in design.levels.items():
        if level < -BINDING:
            continue
        if label == BOX:
            yield STABILITY
        elif label == MARGINS or (label == REGION and problem.region):
            yield str(label)
        elif isinstance(label, Question) and label != GAIN and label in problem.gain_limits:
            is_stated = problem.limits.get(label) == problem.gain_limits[label]
            yield demand_name(label) if is_stated else MARGINS
    stated = problem.tunables
    for name, value, *ends in zip(
        stated.names, design.theta, stated.lower, stated.upper, strict=True
    ):
        if any(math.isclose(value, end, rel_tol=1e-6) for end in ends):
            yield f"range of {name}"


def _full_order(search: RobustTuning, design: Design) -> float | None:
    if search.effort.spent():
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
