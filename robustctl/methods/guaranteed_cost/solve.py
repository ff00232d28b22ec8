"""Solve each bound that was asked for, and keep the proven design of least cost."""

from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_FLOOR, Context

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.lyapunov import LyapunovSolver, solve_lyapunov
from robustctl.linalg.reachability import unreachable_modes
from robustctl.linalg.riccati import solve_riccati
from robustctl.methods.guaranteed_cost.design import design, widest
from robustctl.methods.guaranteed_cost.existence import existence, without
from robustctl.methods.guaranteed_cost.existence_referee import doubted_parts
from robustctl.methods.guaranteed_cost.iteration import reason_for_none
from robustctl.methods.guaranteed_cost.lmi import is_affordable
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.nonlinear.solve import solve_nonlinear
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem, riccati_obstacle
from robustctl.methods.guaranteed_cost.result import Attempt, FixedMode, GuaranteedCostResult
from robustctl.methods.guaranteed_cost.written import WrittenBox
from robustctl.outcome import Effort, Outcome, Status

LARGEST_FACTOR = 1024.0


def nominal_cost(problem: GuaranteedCostProblem) -> float | None:
    """tr P of the LQ regulator at the centre of the ranges, if it has one."""
    plant, cost = problem.plant, problem.cost
    A, B = plant.at(plant.centre)
    with suppress(NumericalError):
        P = solve_riccati(A - B @ cost.offset, B, cost.reduced, cost.R, plant.dt)
        return float(np.trace(P))
    return None


def worst_cost(problem: GuaranteedCostProblem, K: RealArray) -> float | None:
    """The largest cost of u = -K x at the centre and the corners, if it can be had accurately."""
    plant, weight = problem.plant, problem.cost.under(K)
    loops = (plant.closed(q, K) for q in (plant.centre, *plant.corners()))
    try:
        worst = max(loops, key=lambda F: np.trace(LyapunovSolver(F, plant.dt).solve(weight)))
        return float(np.trace(solve_lyapunov(worst, weight, plant.dt)))
    except NumericalError:
        return None


def solve(
    problem: GuaranteedCostProblem | NonlinearProblem, effort: Effort
) -> Outcome[GuaranteedCostResult]:
    if isinstance(problem, NonlinearProblem):
        return solve_nonlinear(problem, effort)
    designs: list[GuaranteedCostResult] = []
    attempts: list[Attempt] = []
    warnings = problem.remarks
    for bound in problem.bounds:
        found = _design_or_reason(problem, bound, effort)
        attempts += found.attempts
        if found.gain is not None:
            designs.append(found)
        elif len(attempts) == 1 and (witness := _fixed_mode(problem, effort)):
            message = _fixed_mode_message(witness, problem.plant.dt) + _attainable_message(
                problem, effort
            )
            return Outcome(Status.FAILED, message, GuaranteedCostResult(witness=witness), warnings)
    if not designs:
        result = GuaranteedCostResult(attempts=tuple(attempts))
        message = _unsolved_message(problem, attempts) + _attainable_message(problem, effort)
        return Outcome(Status.INCONCLUSIVE, message, result, warnings)
    if effort.spent():
        warnings += (f"A better design may exist, as {effort.cut_short()}.",)
    best = min(designs, key=lambda each: (-(each.max_uncertainty or 1), each.cost or 0.0))
    factor = best.max_uncertainty
    shown = float(Context(6, ROUND_FLOOR).create_decimal(factor or 1))
    scope = f"with the ranges scaled by {shown:g} about their centres" if factor else "in range"
    message = (
        f"The {best.bound} gain keeps the loop stable, with a cost of at most x0'P x0, "
        f"for all parameter values {scope}."
    )
    if factor and factor < 1:
        warnings += ("The factor is below 1, so this gain does not cover the declared ranges.",)
    covered = problem.scaled(factor) if factor else problem
    has_coordinates = not (covered.plant.is_exact or riccati_obstacle(covered.plant))
    best = replace(
        best,
        attempts=tuple(attempts),
        coordinates=covered.plant.coordinates if has_coordinates else None,
        nominal_cost=nominal_cost(problem),
        worst_cost=worst_cost(covered, np.asarray(best.gain)),
    )
    if problem.cost.N.any() and best.nominal_cost == 0:
        # The cross term cancels the cost, and leaves only the rounding of the weights.
        best = replace(best, nominal_cost=None, worst_cost=None)
    with suppress(np.linalg.LinAlgError):
        if sizes := existence(covered, np.asarray(best.P), effort):
            doubts = doubted_parts(WrittenBox(covered), best, sizes)
            best = replace(best, existence=without(sizes, doubts))
    return Outcome(Status.OK, message, best, warnings)


def _reason_to_skip(problem: GuaranteedCostProblem, bound: Bound) -> str | None:
    obstacle = riccati_obstacle(problem.plant)
    if bound is not Bound.LMI:
        return f"it cannot take {obstacle}" if obstacle else None
    too_large = len(problem.bounds) > 1 and not obstacle and not is_affordable(problem)
    return "skipped as too large; ask for it with bound: lmi" if too_large else None


def _design_or_reason(
    problem: GuaranteedCostProblem, bound: Bound, effort: Effort
) -> GuaranteedCostResult:
    """A design, or no more than the attempt's reason."""
    effort.progress(f"solving the {bound} bound")
    reason = _reason_to_skip(problem, bound)
    try:
        if not reason and not problem.maximize:
            return design(problem, bound, effort)
        if not reason and (found := widest(problem, bound, LARGEST_FACTOR, effort)):
            return found
    except (NumericalError, np.linalg.LinAlgError) as error:
        reason = str(error)
    reason = reason or reason_for_none(effort, "even narrow ranges gave no solution")
    return GuaranteedCostResult(attempts=(Attempt(bound, reason=reason),))


def _attainable_message(problem: GuaranteedCostProblem, effort: Effort) -> str:
    """How much of the ranges the least conservative of the bounds can take."""
    if problem.maximize or not problem.plant.active:
        return ""
    usable = [b for b in problem.bounds if not _reason_to_skip(problem, b)]
    bound = Bound.LMI if Bound.LMI in usable else usable[0]
    if (found := widest(problem, bound, 1.0, effort)) is None:
        return ""
    return (
        f" The {bound} bound has a design for {found.max_uncertainty:.4g} times the ranges' "
        "widths; `maximize: uncertainty` returns it."
    )


def _fixed_mode(problem: GuaranteedCostProblem, effort: Effort) -> FixedMode | None:
    """Look at the centre, the corners, and where a parameter, and so a coupling, vanishes."""
    if problem.maximize:
        return None
    plant = problem.plant
    zeros = {name: 0.0 for name, limits in plant.ranges.items() if limits.low <= 0 <= limits.high}
    points = [plant.centre, plant.centre | zeros, *(plant.centre | {n: 0.0} for n in zeros)]
    trials = [(q, 0.0) for q in (*points, *plant.corners())]
    for q, shift in (*trials, (plant.centre, problem.forced_shift)):
        A, B = plant.at(q)
        modes = unreachable_modes(A + shift * np.eye(len(A)), B, plant.dt)
        if modes.size:
            return FixedMode(q, complex(modes[modes.real.argmax()] - shift), shift)
        if effort.spent():
            break
    return None


def _fixed_mode_message(witness: FixedMode, dt: float | None) -> str:
    mode = f"{witness.mode:.6g}" if witness.mode.imag else f"{witness.mode.real:.6g}"
    if witness.shift:
        return (
            f"The kosmidou-bertrand bound has no solution at this delta: it needs every pole left "
            f"of {-witness.shift:.6g}, and the input cannot reach the mode at s = {mode}. "
            "Lower delta, or leave it out to have it tuned."
        )
    values = ", ".join(f"{name} = {value:.6g}" for name, value in witness.parameters.items())
    return (
        f"No controller can stabilise the plant{' at ' + values if values else ''}: the input "
        f"cannot reach its mode at {'z' if dt else 's'} = {mode}, which is not stable."
    )


def _unsolved_message(problem: GuaranteedCostProblem, attempts: list[Attempt]) -> str:
    remedies = ["narrower ranges"]
    if any("time limit" in (attempt.reason or "") for attempt in attempts):
        remedies.insert(0, "a longer time_limit")
    if problem.delta is not None:
        remedies.insert(0, "leaving delta out")
    if len(problem.bounds) == 1:
        remedies.insert(0, "bound: best")
    reasons = "; ".join(f"{attempt.bound}: {attempt.reason}" for attempt in attempts)
    return (
        f"No gain was found, which does not prove that none exists ({reasons}). "
        f"Try {', or '.join(remedies)}."
    )
