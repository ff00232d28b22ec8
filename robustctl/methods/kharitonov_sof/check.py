"""Confirm a result from the problem and the stored gain alone."""

import math

import numpy as np

from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.kharitonov_sof.assess import Assessment, assess
from robustctl.methods.kharitonov_sof.gains import stabilizing_gains
from robustctl.methods.kharitonov_sof.obstacles import fixed_mode
from robustctl.methods.kharitonov_sof.parametric import ParametricPlant
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.proof import family_is_stable
from robustctl.methods.kharitonov_sof.result import (
    STATIONARY_RESIDUAL,
    Guarantee,
    SofResult,
    as_solved,
)
from robustctl.methods.margin.audit import audit_check
from robustctl.methods.outcome import Check, Status
from robustctl.systems.arrays import ComplexArray
from robustctl.systems.stability import loop_is_stable

_SAME_COST = 1e-6
_SAME_POLE = 1e-3  # loose, since a repeated pole differs from one machine to the next
_SAME_RESIDUAL = 1e-2


def check(problem: SofProblem, result: SofResult, status: Status) -> list[Check]:
    problem = as_solved(problem, result)
    if result.guarantee is Guarantee.NONE:
        if status is Status.FAILED:
            proved = bool(fixed_mode(problem)) or stabilizing_gains(problem) == ()
            return [
                Check(
                    "infeasibility",
                    proved and _are_members(problem),
                    "a mode is fixed, or no scalar gain passes Routh's test",
                )
            ]
        honest = status is Status.INCONCLUSIVE and result.controller is None
        return [Check("status", honest, "without a stabilising gain nothing may be claimed")]
    covered = Guarantee.FAMILY if problem.family else Guarantee.MODELS
    if status is not Status.INCONCLUSIVE and (result.guarantee, status) != (covered, Status.OK):
        return [Check("status", False, "the status or the guarantee does not fit the result")]
    controller = _controller(problem, result)
    if not controller.passed:
        return [controller]
    try:
        stability = _stability(problem, result)
        figures = _figures(result, assess(problem, result.gain)) if stability.passed else []
    except (NumericalError, ProblemError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        return [controller, Check("closed loop", False, f"it cannot be evaluated: {error}")]
    if result.stabilizing_gains is not None:
        same = result.stabilizing_gains == stabilizing_gains(problem)
        inside = any(low < result.gain.item() < high for low, high in result.stabilizing_gains)
        figures.append(
            Check("stabilising gains", same and inside, "found again, and they hold the gain")
        )
    return [controller, stability, *figures]


def _are_members(problem: SofProblem) -> bool:
    ranges = problem.family.ranges if isinstance(problem.family, ParametricPlant) else {}
    return all(
        q.low <= point[name] <= q.high for point in problem.added for name, q in ranges.items()
    )


def _controller(problem: SofProblem, result: SofResult) -> Check:
    gain = result.gain
    if result.controller is None or gain.shape != problem.gain_shape or not np.isfinite(gain).all():
        return Check("controller", False, "it is missing, or the gain does not fit the plant")
    stored, due = result.controller.positive, problem.law.controller(gain).positive
    same = all(np.array_equal(getattr(stored, key), getattr(due, key)) for key in "ABCD")
    same = same and stored.dt == due.dt and (problem.free is None or not gain[~problem.free].any())
    return Check("controller", same, f"it {'realises' if same else 'differs from'} the gain")


def _stability(problem: SofProblem, result: SofResult) -> Check:
    family, controller = problem.family, problem.law.controller(result.gain)
    if family is None or result.guarantee is Guarantee.MODELS:
        stable = all(loop_is_stable(G, controller.positive) for G in problem.members.values())
        return Check("stability", stable, f"{'not ' * (not stable)}every listed loop is stable")
    if isinstance(family, ParametricPlant):
        if result.family is None or result.family.status is not Status.OK:
            return Check("whole family", False, "the result holds no proof for it")
        return audit_check(family.model, controller, result.family)
    stable = family_is_stable(family, problem.structure, result.gain)
    detail = "all four closed-loop Kharitonov polynomials pass Routh's test in exact arithmetic"
    return Check("robust stability", stable, detail if stable else f"not {detail}")


def _figures(result: SofResult, found: Assessment) -> list[Check]:
    if [loop.name for loop in result.plants] != [loop.name for loop in found.loops]:
        return [Check("plants", False, "those listed are not those of the problem")]
    pairs = list(zip(result.plants, found.loops, strict=True))
    costs = [(result.cost, found.cost), *((stored.cost, due.cost) for stored, due in pairs)]
    same_costs = all(math.isclose(stored, due, rel_tol=_SAME_COST) for stored, due in costs)
    same_poles = math.isclose(result.abscissa, found.abscissa, rel_tol=_SAME_POLE) and all(
        _same_poles(stored.poles, due.poles) for stored, due in pairs
    )
    residual = result.optimality_residual
    same_residual = (
        residual is not None
        and result.stationary == (residual <= STATIONARY_RESIDUAL)
        and abs(residual - found.residual) <= _SAME_RESIDUAL * max(residual, STATIONARY_RESIDUAL)
    )
    return [
        Check("cost", same_costs, f"verified Lyapunov solutions give {found.cost:.7g}"),
        Check("poles", same_poles, f"the largest real part is {found.abscissa:.6g}"),
        Check("optimality residual", same_residual, f"recomputed as {found.residual:.2g}"),
    ]


def _same_poles(stored: ComplexArray, due: ComplexArray) -> bool:
    near = np.abs(stored[:, None] - due) <= _SAME_POLE * np.abs(due)
    return len(stored) == len(due) and bool(near.any(axis=0).all() and near.any(axis=1).all())
