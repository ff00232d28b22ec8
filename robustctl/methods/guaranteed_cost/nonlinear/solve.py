"""A series law, and the regions on which the truncated law is good."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.guaranteed_cost.iteration import solve_equation
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import ClosedLoop, monomial_name
from robustctl.methods.guaranteed_cost.nonlinear.hamilton_jacobi import HamiltonJacobi
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.nonlinear.proof import obligations, proves_level
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, Region
from robustctl.methods.outcome import Effort, Outcome, Status
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import Controller
from robustctl.systems.series import Series
from robustctl.systems.statespace import StateSpace

PROVEN_SHARES = (0.98, 0.955, 0.9, 0.7, 0.4)  # of the sampled level, tried in turn
SAMPLED_SHARE = 0.8  # for what the rays may have missed
SCAN_STEPS = 5


def solve_nonlinear(problem: NonlinearProblem, effort: Effort) -> Outcome[GuaranteedCostResult]:
    equation = HamiltonJacobi(problem)
    bound = problem.bound or (
        Bound.MATCHED if equation.terms and equation.matched_cost else Bound.GENERAL
    )
    if bound is Bound.MATCHED and not equation.matched_cost:
        raise ProblemError(
            "the uncertainty does not enter where the inputs do; use general", "bound"
        )
    if bound is Bound.MATCHED and (problem.delta or 0) >= 1:
        raise ProblemError("the matched bound needs a delta below 1", "delta")
    delta, P = _quadratic_part(equation, bound, effort)
    series = equation.value_function(bound, delta, P)
    phi = _terms(series, problem, problem.degree)
    law = {
        name: _terms(u, problem, problem.degree - 1)
        for name, u in zip(problem.inputs, equation.law(series), strict=True)
    }
    K = -np.array([[law[name].get(x, 0.0) for x in problem.states] for name in problem.inputs])
    loop = ClosedLoop(problem, phi, law)
    effort.progress("finding the region of attraction")
    attraction = _region(loop, effort)
    result = GuaranteedCostResult(
        bound=bound,
        P=P,
        gain=K,
        cost=float(np.trace(P)),
        delta=delta,
        controller=Controller(StateSpace.static(K), "negative"),
        value_function=phi,
        control_law=law,
        attraction=attraction,
        half_gain=_region(replace(loop, gain=0.5), effort),
        cost_region=Region(
            min(SAMPLED_SHARE * loop.sampled_level(0, with_cost=True), attraction.level), False
        ),
    )
    if not attraction.level > 0:
        message = "phi does not fall strictly even near the origin. Weigh every state in the cost."
        return Outcome(Status.INCONCLUSIVE, message, result)
    how = "as is proven" if attraction.proven else "by sampling, which is no proof"
    message = (
        "The origin is stable for all parameter values in range. It attracts the set round it "
        f"where phi is at most about {attraction.level:.4g}, {how}."
    )
    return Outcome(Status.OK, message, result)


def _quadratic_part(
    equation: HamiltonJacobi, bound: Bound, effort: Effort
) -> tuple[float, RealArray]:
    """If the uncertainty has no linear part, tr P cannot choose delta and a middling one serves."""
    if delta := equation.problem.delta:
        return delta, solve_equation(equation.quadratic(bound, delta), effort)
    if bound is Bound.MATCHED:
        deltas = np.linspace(0.05, 0.95, 19)
    else:
        plain = equation.quadratic(Bound.GENERAL, 1.0)
        nominal = solve_equation(replace(plain, A=equation.A, term=None), effort)
        deltas = -np.linalg.eigvals(equation.A - plain.G @ nominal).real.max() * np.geomspace(
            1 / 64, 64, 25
        )
    found = []
    for trial in deltas if equation.D.any() else [np.median(deltas)]:
        with suppress(NumericalError):
            found.append(
                (float(trial), solve_equation(equation.quadratic(bound, trial), effort, SCAN_STEPS))
            )
    if not found:
        raise NumericalError("no delta gave a solution for the linearised plant; narrow the ranges")
    return min(found, key=lambda pair: float(np.trace(pair[1])))


def _terms(series: Series, problem: NonlinearProblem, degree: int) -> dict[str, float]:
    space = series.space
    kept = np.flatnonzero((series.values != 0) & (space.degrees <= degree))
    return {monomial_name(space.powers[k], problem.states): float(series.values[k]) for k in kept}


def _region(loop: ClosedLoop, effort: Effort) -> Region:
    sampled = loop.sampled_level(0)
    polynomials = obligations(loop) if sampled > 0 else None
    for share in PROVEN_SHARES if polynomials else ():
        if polynomials and not effort.spent() and proves_level(loop, polynomials, share * sampled):
            return Region(share * sampled, True)
    return Region(SAMPLED_SHARE * sampled, False)
