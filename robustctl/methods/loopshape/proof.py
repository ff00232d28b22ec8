"""Prove a design's demands over each whole family, or else find the plants that miss them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.analysis.worst_case.search import highest_gain
from robustctl.certify.worst_case.figures import Figure, is_destabilised
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.interconnect import Controller
from robustctl.methods.loopshape.family import Demand, family_demands
from robustctl.methods.loopshape.problem import BOUND_LEVEL, Case, LoopshapeProblem
from robustctl.methods.loopshape.result import PHASE_MARGIN, STABILITY, WorstPoint
from robustctl.methods.loopshape.schedule import Schedule
from robustctl.outcome import Effort

# Of a bracket. The first is narrowed only as far as its demand seems to need, which a witness that
# is met late can prove wrong.
TOLERANCES = (0.2, 4e-4)


@dataclass
class FamilyProof:
    """`figures` has, for each plant, the demands that were proven. `causes` has the others.

    `broken` has a plant for each demand that is shown not to hold.
    """

    figures: list[dict[str, Figure]] = field(default_factory=list)
    causes: dict[str, str] = field(default_factory=dict)
    witnesses: list[WorstPoint] = field(default_factory=list)
    broken: dict[str, WorstPoint] = field(default_factory=dict)


def prove(
    problem: LoopshapeProblem,
    design: Controller | Schedule,
    allowed: Callable[[Case], Effort],
    is_stable: bool,
) -> FamilyProof:
    """Each demand has the effort `allowed`. Stability alone is not asked if it `is_stable`."""
    proof = FamilyProof()
    for case in problem.plants:
        proven: dict[str, Figure] = {}
        proof.figures.append(proven)
        for name, demand in family_demands(problem, case, design).items():
            if name == STABILITY and (proven or is_stable):
                continue
            try:
                figure, cause = _bracket(demand, allowed(case))
            except (ProblemError, NumericalError, np.linalg.LinAlgError) as error:
                figure, cause = None, str(error)
            if figure and not cause:
                proven[name] = figure
            elif name != PHASE_MARGIN:
                proof.causes[name] = cause
                if figure and _misses(demand, figure, problem.level):
                    proof.witnesses.append(witness := _witness(case, figure))
                    if _misses(demand, figure, BOUND_LEVEL):
                        proof.broken[name] = witness
    return proof


def _bracket(demand: Demand, effort: Effort) -> tuple[Figure | None, str]:
    """The figure, and why it is no proof if it is none."""
    loop, question = demand.loop, demand.question
    if not loop.stability({}):
        return Figure(0.0, 0.0, None, loop.written.loop.values({})), "a loop is unstable"
    if question.is_disk and highest_gain(loop, effort, question).value * demand.limit >= 1:
        return None, "the disk margin is too small to show it"
    for tolerance in TOLERANCES:
        analysis = WorstCase(loop, effort, tolerance)
        figure = analysis.figure(question, demand.limit)
        if (
            not (figure.certificate and figure.lower < demand.limit < figure.upper)
            or effort.spent()
        ):
            break
    fault = demand.fault(figure)
    if fault and effort.spent():
        return figure, "it ran out of steps, which a `time_limit` replaces, or out of that time"
    return figure, next(iter(analysis.causes.values()), fault) if fault else ""


def _misses(demand: Demand, figure: Figure, level: float) -> bool:
    if demand.question.is_gain:
        return demand.limit * level < figure.lower < math.inf
    return is_destabilised(figure)


def _witness(case: Case, figure: Figure) -> WorstPoint:
    values = case.values
    for p in case.model.parameters if case.model else ():
        if p.range and p.name in figure.parameters:
            values[p.name] = min(max(figure.parameters[p.name], p.range.low), p.range.high)
    return WorstPoint(case.number, values, figure.frequency or 0.0)
