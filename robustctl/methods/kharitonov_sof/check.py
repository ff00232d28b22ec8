"""Confirm a result from the problem and the stored gain alone."""

import math

import numpy as np

from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.kharitonov_sof.assess import assess, regulator_cost
from robustctl.methods.kharitonov_sof.gains_check import check_gains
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
from robustctl.methods.kharitonov_sof.structure import Structure
from robustctl.methods.margin.audit import audit_check
from robustctl.methods.outcome import Check, Status
from robustctl.systems.arrays import EPS, ComplexArray, RealArray
from robustctl.systems.interconnect import Controller
from robustctl.systems.stability import boundary_excess, loop_is_stable

_SAME_COST = 1e-6
_SAME_POLE = 1e-3  # loose, since a repeated pole differs from one machine to the next
_SAME_RESIDUAL = 1e-2
_SAME_ATTEMPT = 0.05  # of the largest pole; pushing poles leftwards makes them coincide


def check(problem: SofProblem, result: SofResult, status: Status) -> list[Check]:
    if fault := _misfit(problem, result, status):
        return [Check("status", False, fault)]
    try:
        problem = as_solved(problem, result)
        if result.guarantee is Guarantee.NONE:
            return _without_gain(problem, result, status)
        return _with_gain(problem, result)
    except (NumericalError, ProblemError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        return [Check("closed loop", False, f"it cannot be evaluated: {error}")]


def _misfit(problem: SofProblem, result: SofResult, status: Status) -> str | None:
    """A claim that the problem or the status leaves no room for."""
    designed = result.guarantee is not Guarantee.NONE
    covered = Guarantee.FAMILY if problem.family else Guarantee.MODELS
    allowed = {
        Status.OK: (covered,),
        Status.FAILED: () if problem.maximize else (Guarantee.NONE,),
        Status.INCONCLUSIVE: (covered, Guarantee.MODELS, Guarantee.NONE),
    }
    if result.guarantee not in allowed.get(status, ()):
        return "the status or the guarantee does not fit the result"
    if result.gain.shape != problem.gain_shape or not np.isfinite(result.gain).all():
        return "the gain does not fit the plant"
    widest = result.max_expansion
    if (widest is not None) != (problem.maximize and designed):
        return "only a design with `maximize` has a largest expansion, and each has one"
    if widest is not None and not 0 < widest < math.inf:
        return "the largest expansion is not a positive number"
    family = problem.family
    if widest and isinstance(problem.plant, ParametricPlant):
        family = problem.plant.expanded(widest)
    ranges = family.ranges if isinstance(family, ParametricPlant) else None
    if result.family is not None and (ranges is None or result.guarantee is not Guarantee.FAMILY):
        return "it holds a proof for a family that it does not cover"
    for point in result.added:
        if not ranges or point.keys() != ranges.keys():
            return "an added plant does not have the family's parameters"
        if not all(q.low <= point[name] <= q.high for name, q in ranges.items()):
            return "an added plant is outside the ranges"
    return None


def _without_gain(problem: SofProblem, result: SofResult, status: Status) -> list[Check]:
    figures = (result.controller, result.optimality_residual, result.regulator_cost)
    silent = all(each is None for each in figures) and not (result.plants or result.stationary)
    honest = silent and result.cost == math.inf
    checks = [Check("status", honest, "without a stabilising gain nothing may be claimed")]
    if not problem.maximize:  # With it, the attempt is for an expansion that is not recorded.
        checks.append(_attempt(problem, result))
    if result.stabilizing_gains is not None:
        checks.append(check_gains(problem, result.stabilizing_gains, None))
    if status is Status.FAILED:
        empty = result.stabilizing_gains == ()
        proof = fixed_mode(problem) or (empty and "the set of gains is empty")
        checks.append(Check("infeasibility", bool(proof), proof or "nothing proves it"))
    return checks


def _attempt(problem: SofProblem, result: SofResult) -> Check:
    objective = problem.objective()
    F = objective.state_gain(result.gain)
    found = np.concatenate([np.linalg.eigvals(G.A + G.B @ F @ G.C) for G in objective.plants])
    due = float(boundary_excess(found, problem.law.dt).max())
    same = abs(result.abscissa - due) <= _SAME_ATTEMPT * np.abs(found).max()
    return Check("best attempt", bool(same), f"its worst pole is {due:.4g} beyond the boundary")


def _with_gain(problem: SofProblem, result: SofResult) -> list[Check]:
    controller = result.controller
    if controller is None or not _realises(problem, controller, result.gain):
        return [Check("controller", False, "it is missing, or differs from the gain")]
    checks = [Check("controller", True, "it realises the gain")]
    checks.append(_stability(problem, result, controller))
    if checks[-1].passed:
        checks += [*_figures(problem, result), *_floor(problem, result.regulator_cost)]
    if result.stabilizing_gains is not None:
        checks.append(check_gains(problem, result.stabilizing_gains, float(result.gain[0, 0])))
    return checks


def _realises(problem: SofProblem, controller: Controller, gain: RealArray) -> bool:
    stored, due = controller.positive, problem.law.controller(gain).positive
    if stored.dt != due.dt or (problem.free is not None and gain[~problem.free].any()):
        return False
    # Only a PID's feedthrough is a sum of products, whose last digit depends on the machine.
    rounding = 4 * EPS * np.abs(gain) @ np.abs(problem.law.filters.D)
    rounding *= problem.structure is Structure.PID
    return (
        all(np.array_equal(getattr(stored, key), getattr(due, key)) for key in "ABC")
        and stored.D.shape == due.D.shape
        and bool((np.abs(stored.D - due.D) <= rounding).all())
    )


def _stability(problem: SofProblem, result: SofResult, controller: Controller) -> Check:
    family = problem.family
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


def _floor(problem: SofProblem, stored: float | None) -> list[Check]:
    if stored is None:
        return []
    due = regulator_cost(problem)
    same = due is not None and math.isclose(stored, due, rel_tol=_SAME_COST)
    return [Check("floor", same, f"verified Riccati solutions give {due or math.nan:.7g}")]


def _figures(problem: SofProblem, result: SofResult) -> list[Check]:
    found = assess(problem, result.gain)
    if [loop.name for loop in result.plants] != [loop.name for loop in found.loops]:
        return [Check("plants", False, "those listed are not those of the problem")]
    pairs = list(zip(result.plants, found.loops, strict=True))
    costs = [(result.cost, found.cost), *((stored.cost, due.cost) for stored, due in pairs)]
    same_costs = all(math.isclose(stored, due, rel_tol=_SAME_COST) for stored, due in costs)
    same_poles = math.isclose(result.abscissa, found.abscissa, rel_tol=_SAME_POLE) and all(
        _same_poles(stored.poles, due.poles, problem.law.dt) for stored, due in pairs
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


def _same_poles(stored: ComplexArray, due: ComplexArray, dt: float | None) -> bool:
    # A pole at z = 0 has no digits of its own.
    near = np.abs(stored[:, None] - due) <= _SAME_POLE * np.maximum(np.abs(due), 0.1 if dt else 0)
    return len(stored) == len(due) and bool(near.any(axis=0).all() and near.any(axis=1).all())
