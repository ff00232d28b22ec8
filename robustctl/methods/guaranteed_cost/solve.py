"""Solve each bound that was asked for, and keep the proven design of least cost."""

from dataclasses import replace

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.certificate import rounding_allowance, violated_corner
from robustctl.methods.guaranteed_cost.check import forced_shift
from robustctl.methods.guaranteed_cost.equations import Family
from robustctl.methods.guaranteed_cost.iteration import solve_equation, solve_near
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import Attempt, GuaranteedCostResult, Witness
from robustctl.methods.guaranteed_cost.tuning import Solution, tune
from robustctl.methods.outcome import Effort, Outcome, Status
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import Controller
from robustctl.systems.reachability import unreachable_modes
from robustctl.systems.riccati import solve_riccati_general
from robustctl.systems.stability import poles
from robustctl.systems.statespace import StateSpace

UNSEEN_WEIGHT = 1e-10  # on every state, relative to its size in the cost
MARGINS = (1e2, 1e4, 1e6, 1e8, 1e10)  # multiples of the check's allowance for rounding


def solve(problem: GuaranteedCostProblem, effort: Effort) -> Outcome[GuaranteedCostResult]:
    designs, attempts = [], []
    for bound in problem.bounds:
        effort.progress(f"solving the {bound} bound")
        try:
            design = _design(problem, bound, effort)
        except (NumericalError, np.linalg.LinAlgError) as error:
            attempts.append(Attempt(bound, reason=str(error)))
            if len(attempts) == 1 and (witness := _obstacle(problem, effort)):
                result = GuaranteedCostResult(witness=witness)
                return Outcome(Status.FAILED, _explained(witness), result, problem.remarks)
        else:
            designs.append(design)
            attempts += design.attempts
    warnings = problem.remarks
    if not designs:
        result = GuaranteedCostResult(attempts=tuple(attempts))
        return Outcome(Status.INCONCLUSIVE, _unsolved(problem, attempts), result, warnings)
    if effort.spent():
        warnings += ("The time limit cut the search short; a lower cost may exist.",)
    best = min(designs, key=lambda design: design.cost or 0.0)
    message = (
        f"The {best.bound} gain keeps the loop stable, with a cost of at most x0'P x0, "
        "for all parameter values in range."
    )
    return Outcome(Status.OK, message, replace(best, attempts=tuple(attempts)), warnings)


def _design(problem: GuaranteedCostProblem, bound: Bound, effort: Effort) -> GuaranteedCostResult:
    family = _detectable(Family.of(problem))
    has_delta = bound is not Bound.CHANG_PENG and bool(family.radii.size)
    if has_delta and problem.delta is None:
        solution = tune(family, bound, effort)
    else:
        deltas = np.full(len(family.radii), problem.delta or 1.0)
        solution = Solution(deltas, solve_equation(family.equation(bound, deltas), effort))
    P = _made_strict(problem, family, bound, solution, effort)
    K, cost = _gain(problem, P), float(np.trace(P))
    values = solution.deltas.tolist()
    return GuaranteedCostResult(
        bound=bound,
        P=P,
        gain=K,
        cost=cost,
        delta=values[0] if has_delta and len(set(values)) == 1 else None,
        deltas=dict(zip(problem.plant.active, values, strict=True)) if has_delta else None,
        controller=Controller(StateSpace.static(K), "negative"),
        attempts=(Attempt(bound, cost, float(np.linalg.norm(K, 2))),),
    )


def _detectable(family: Family) -> Family:
    """Add a trace of weight to Q, so that P > 0 and unseen modes are stabilised too.

    The weight on a state is a tiny part of P_ii times a slow rate, which suits any units.
    """
    A, G, Q = family.centre.A, family.centre.G, family.centre.Q
    try:
        P = solve_riccati_general(A, G, Q)
        sizes = np.diag(P) * np.abs(poles(A - G @ P)).min()
    except NumericalError:
        # A mode on the axis that the cost does not see leaves no P to take the sizes from.
        sizes = np.diag(Q)
    seen = sizes > UNSEEN_WEIGHT**2 * sizes.max()
    least = sizes[seen].min() if seen.any() else 1.0
    return family.with_margin(UNSEEN_WEIGHT * np.where(seen, sizes, least))


def _made_strict(
    problem: GuaranteedCostProblem, family: Family, bound: Bound, found: Solution, effort: Effort
) -> RealArray:
    """A bound can be tight at a corner, so Q is raised until rounding cannot decide the check."""
    P = found.P
    allowance = rounding_allowance(problem, P, _gain(problem, P))
    margins = iter(MARGINS)
    while violated_corner(problem, P, _gain(problem, P)) is not None:
        if (margin := next(margins, None)) is None:
            raise NumericalError("a solution was found, but it is too ill-conditioned to prove")
        equation = family.with_margin(margin * allowance).equation(bound, found.deltas)
        near = solve_near(equation, P)
        P = solve_equation(equation, effort) if near is None else near
    return P


def _gain(problem: GuaranteedCostProblem, P: RealArray) -> RealArray:
    return np.linalg.solve(problem.cost.R, problem.plant.B.T @ P).astype(float)


def _obstacle(problem: GuaranteedCostProblem, effort: Effort) -> Witness | None:
    """Look at the centre, the corners, and where a parameter, and so a coupling, vanishes."""
    plant = problem.plant
    zeros = {name: 0.0 for name, limits in plant.ranges.items() if limits.low <= 0 <= limits.high}
    points = [plant.centre, plant.centre | zeros, *(plant.centre | {n: 0.0} for n in zeros)]
    trials = [(q, 0.0) for q in (*points, *plant.corners())]
    for q, shift in (*trials, (plant.centre, forced_shift(problem))):
        modes = unreachable_modes(plant.A.at(q) + shift * np.eye(len(plant.B)), plant.B)
        if modes.size:
            return Witness(q, complex(modes[modes.real.argmax()] - shift), shift)
        if effort.spent():
            break
    return None


def _explained(witness: Witness) -> str:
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
        f"cannot reach its mode at s = {mode}, which is not stable."
    )


def _unsolved(problem: GuaranteedCostProblem, attempts: list[Attempt]) -> str:
    remedies = ["narrower ranges"]
    if problem.delta is not None:
        remedies.insert(0, "leaving delta out")
    if len(problem.bounds) == 1:
        remedies.insert(0, "bound: best")
    reasons = "; ".join(f"{attempt.bound}: {attempt.reason}" for attempt in attempts)
    return (
        f"No gain was found, which does not prove that none exists ({reasons}). "
        f"Try {', or '.join(remedies)}."
    )
