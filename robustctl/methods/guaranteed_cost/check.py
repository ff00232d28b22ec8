"""Confirm a result from the problem's own data. Nothing here depends on how P was found."""

import math

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.guaranteed_cost.existence_referee import doubted_parts
from robustctl.methods.guaranteed_cost.nonlinear.check import check_nonlinear
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.problem import (
    Bound,
    GuaranteedCostProblem,
    is_definite,
    is_proven,
)
from robustctl.methods.guaranteed_cost.referee import SOLVED, bound_residual, design_checks
from robustctl.methods.guaranteed_cost.result import (
    NONLINEAR_FIELDS,
    Attempt,
    ContinuationStep,
    FixedMode,
    GuaranteedCostResult,
)
from robustctl.methods.guaranteed_cost.written import WrittenBox
from robustctl.outcome import Check, Evidence, Status, close

SAME_COST = 1e-12
COPIED = 1e-9  # a figure that is one operation away from the stored matrices


def check(
    problem: GuaranteedCostProblem | NonlinearProblem, result: GuaranteedCostResult, status: Status
) -> list[Check]:
    if status not in (Status.OK, Status.FAILED):
        return []
    if isinstance(problem, NonlinearProblem):
        unshown = [Check("failure", False, "no failure is ever shown for a nonlinear plant")]
        return check_nonlinear(problem, result) if status is Status.OK else unshown
    if status is Status.FAILED:
        confirmed = result.witness is not None and _is_fixed_mode(problem, result.witness)
        detail = "the input cannot move the stated mode, at parameters within their ranges"
        confirmed &= result.given() == {"witness"}
        return [Check("unreachable mode", confirmed, detail, Evidence.EXACT)]
    if stray := result.given() & {"witness", *NONLINEAR_FIELDS}:
        return [Check("design", False, f"a linear design has no {', '.join(sorted(stray))}")]
    factor = result.max_uncertainty
    if problem.maximize != (factor is not None) or not (factor is None or 0 < factor < math.inf):
        return [Check("design", False, "max_uncertainty does not go with the problem")]
    try:
        return _check_design(problem.scaled(factor) if factor else problem, result)
    except ProblemError as error:
        return [Check("design", False, f"in the widened ranges, {error.cause}")]


def _check_design(problem: GuaranteedCostProblem, result: GuaranteedCostResult) -> list[Check]:
    P, K, controller = result.P, result.gain, result.controller
    n, m = problem.plant.B.shape
    if P is None or K is None or controller is None or (P.shape, K.shape) != ((n, n), (m, n)):
        return [Check("design", False, "P, the gain or the controller is missing or misshapen")]
    plant = problem.plant
    fault = None if is_proven(problem, P, K) else "not proven at every vertex"
    where = "corner(s) of the ranges" if plant.is_exact else "vertices of the enclosing polytope"
    falls = (
        f"x'Px falls faster than the cost accrues at all {plant.vertex_count} {where}, "
        "rounding included"
    )
    positive = np.array_equal(P, P.T) and is_definite(P)
    law, detail = controller.negative, "the controller is u = -K x with the checked gain"
    same_law = not law.order and law.dt == problem.plant.dt and np.array_equal(law.D, K)
    checks = [
        Check("positive P", positive, "P = P' > 0", Evidence.ENCLOSURE),
        Check.of("matrix inequality", fault, falls, Evidence.ENCLOSURE),
        Check("cost", close(result.cost, float(np.trace(P)), SAME_COST), "the cost is tr P"),
        Check("controller", same_law, detail, Evidence.EXACT),
    ]
    # The other figures are computed from P and K, which must first be sound.
    if not all(each.passed for each in checks):
        return checks
    box = WrittenBox(problem)
    checks += design_checks(box, result, P, K)
    detail = "P meets the named bound at its deltas, and the attempts and the path end in it"
    try:
        fits = _is_recorded(problem, result, K) and _fits_bound(box, result, P)
    except NumericalError as error:
        fits, detail = False, str(error)
    checks.append(Check("bound", fits, detail))
    if result.existence:
        doubts = ", ".join(sorted(doubted_parts(box, result, result.existence)))
        fault = f"the referee cannot confirm {doubts}" if doubts else None
        checks.append(Check.of("existence", fault, "the referee's own costs and zeros agree"))
    return checks


def _is_fixed_mode(problem: GuaranteedCostProblem, witness: FixedMode) -> bool:
    plant, q = problem.plant, witness.parameters
    if problem.maximize or q.keys() != plant.ranges.keys():
        return False
    if not all(limits.low <= q[name] <= limits.high for name, limits in plant.ranges.items()):
        return False
    if witness.shift and (witness.shift != problem.forced_shift or q != plant.centre):
        return False
    return WrittenBox(problem).has_fixed_mode(witness)


def _is_recorded(
    problem: GuaranteedCostProblem, result: GuaranteedCostResult, K: RealArray
) -> bool:
    """Designs that were not kept leave no certificate, so only their order can be confirmed."""
    attempts, path = result.attempts, result.path
    own = [attempt for attempt in attempts if attempt.bound == result.bound]
    if not own or tuple(attempt.bound for attempt in attempts) != problem.bounds:
        return False
    norm, least = float(np.linalg.norm(K, 2)), (result.cost or 0) * (1 - COPIED)
    copies: list[Attempt | ContinuationStep] = [*own, *path[-1:]]
    if not all(
        close(each.cost, result.cost, COPIED) and close(each.gain_norm, norm, COPIED)
        for each in copies
    ):
        return False
    if not problem.maximize:
        return not path and all(
            each.factor is None and (each.cost is None or each.cost >= least) for each in attempts
        )
    factors = [point.factor for point in path]
    return (
        factors[-1:] == [result.max_uncertainty]
        and factors == sorted(factors)
        and own[0].factor in (None, factors[-1])
        and all((each.factor or 0) <= factors[-1] for each in attempts)
    )


def _fits_bound(box: WrittenBox, result: GuaranteedCostResult, P: RealArray) -> bool:
    """The left side of the bound's equation is at most zero: the margins on Q make it less."""
    bound, deltas = result.bound, list((result.deltas or {}).values())
    if not close(result.delta, deltas[0] if len(set(deltas)) == 1 else None, COPIED):
        return False
    if not all(delta > 0 and close(delta, box.problem.delta or delta, COPIED) for delta in deltas):
        return False
    if bound is None or bound == Bound.LMI:
        if result.coordinates is not None:
            box.affine(result.coordinates)
        return not deltas
    plant = box.affine(result.coordinates)
    return bool(bound_residual(plant, bound, result.deltas or {}, P)[-1] <= SOLVED)
