"""Confirm a result from the problem's own data. Nothing here depends on how P was found."""

import math

import numpy as np

from robustctl.methods.guaranteed_cost.certificate import is_definite, violated_corner
from robustctl.methods.guaranteed_cost.nonlinear.check import check_nonlinear
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, Witness
from robustctl.methods.outcome import Check, Status
from robustctl.systems.reachability import unreachable_modes

SAME_COST = 1e-12
SAME_MODE = 1e-6


def check(
    problem: GuaranteedCostProblem | NonlinearProblem, result: GuaranteedCostResult, status: Status
) -> list[Check]:
    if isinstance(problem, NonlinearProblem):
        return [] if status is Status.INCONCLUSIVE else check_nonlinear(problem, result)
    if status is Status.OK:
        factor = result.max_uncertainty if problem.maximize else None
        return _check_design(problem.scaled(factor) if factor else problem, result)
    if status is Status.FAILED:
        confirmed = result.witness is not None and _is_obstacle(problem, result.witness)
        detail = "the input cannot move the stated mode, at parameters within their ranges"
        return [Check("unreachable mode", confirmed and result.gain is None, detail)]
    return []


def _check_design(problem: GuaranteedCostProblem, result: GuaranteedCostResult) -> list[Check]:
    P, K, controller = result.P, result.gain, result.controller
    n, m = problem.plant.B.shape
    if P is None or K is None or controller is None or (P.shape, K.shape) != ((n, n), (m, n)):
        return [Check("design", False, "P, the gain or the controller is missing or misshapen")]
    corner = violated_corner(problem, P, K)
    where = f"at all {len(problem.plant.corners())} corner(s) of the ranges, rounding included"
    law = controller.negative
    return [
        Check("positive P", np.array_equal(P, P.T) and is_definite(P), "P = P' > 0"),
        Check(
            "matrix inequality",
            corner is None,
            f"x'Px falls faster than the cost accrues {where}"
            if corner is None
            else f"not proven at {corner}",
        ),
        Check(
            "cost",
            result.cost is not None and math.isclose(result.cost, np.trace(P), rel_tol=SAME_COST),
            "the cost is tr P",
        ),
        Check(
            "controller",
            not law.order and law.dt == problem.plant.dt and np.array_equal(law.D, K),
            "the controller is u = -K x with the checked gain",
        ),
    ]


def forced_shift(problem: GuaranteedCostProblem) -> float:
    """The decay rate that the problem's choice of bound and delta demands at the centre."""
    if problem.bounds != (Bound.KOSMIDOU_BERTRAND,) or problem.delta is None:
        return 0.0
    return len(problem.plant.active) * problem.delta / 2


def _is_obstacle(problem: GuaranteedCostProblem, witness: Witness) -> bool:
    plant, q = problem.plant, witness.parameters
    if q.keys() != plant.ranges.keys():
        return False
    if not all(limits.low <= q[name] <= limits.high for name, limits in plant.ranges.items()):
        return False
    if witness.shift and (witness.shift != forced_shift(problem) or q != plant.centre):
        return False
    A = plant.A.at(q) + witness.shift * np.eye(len(plant.B))
    modes = unreachable_modes(A, plant.inputs.at(q), plant.dt) - witness.shift
    return bool(np.any(np.abs(modes - witness.mode) <= SAME_MODE * np.abs(A).max()))
