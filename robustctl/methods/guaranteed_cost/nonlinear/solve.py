"""The power series of the value function phi, one degree after another (Al'brekht, 1961).

    grad phi . f - (share / 4) grad phi' g R^-1 g' grad phi + m + Phi = 0

For k parameters whose half-width terms are f_i:

    matched (23)   share = 1 - delta,  Phi = (k / delta) sum r_i'R r_i,  f_i = g r_i
    general (24)   share = 1,  Phi = sum of (delta x . grad phi + f_i . grad phi(f_i) / delta) / 2

The law is u = -R^-1 g' grad phi / 2 - L x. For a cross term L = R^-1 N', and f and m are those of
the input u + L x. The bound lmi takes P and K from the vertices of the linearised plant. Its Phi is
the quadratic form in x and u, and its L the matrix, with which they solve the equation's degree two
at the centre of the ranges; the higher degrees are those of that plant.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.series import Series
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.reachability import unreachable_modes
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.guaranteed_cost.equations import Congruence, RiccatiEquation
from robustctl.methods.guaranteed_cost.iteration import reason_for_none, solve_equation
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import NonlinearLoop
from robustctl.methods.guaranteed_cost.nonlinear.linear import hull_design, linear_law
from robustctl.methods.guaranteed_cost.nonlinear.problem import (
    COST_SHARE,
    NonlinearProblem,
    linear_part,
    quadratic_form,
)
from robustctl.methods.guaranteed_cost.nonlinear.regions import NO_REGION, RegionSearch
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult
from robustctl.outcome import Effort, Outcome, Status

UNMATCHED = 1e-10  # what g r may leave of f_i, relative to its coefficients
SOLVABLE = 1e12  # the condition number of a degree's equations
SCAN_STEPS = 5
NO_DELTA = (Bound.LMI, Bound.CHANG_PENG)


class HamiltonJacobi:
    def __init__(self, problem: NonlinearProblem, L: RealArray) -> None:
        self.problem, self.space, self.n = problem, problem.space, len(problem.states)
        self.x = [self.space.monomial(1 + i) for i in range(self.n)]
        self.g = [problem.change(name, 1.0) for name in problem.inputs]
        self.cross = self._times(L, self.x)
        rows = zip(problem.field(), zip(*self.g, strict=True), strict=True)
        self.f = [f - self._dot(row, self.cross) for f, row in rows]
        self.terms = [problem.change(name, q.high) for name, q in problem.ranges.items()]
        self.A = linear_part(self.f, self.n)
        self.G = problem.B @ np.linalg.solve(problem.R, problem.B.T)
        self.D = np.array([linear_part(f, self.n) for f in self.terms]).reshape(-1, self.n, self.n)

    def _dot(self, first: Iterable[Series], second: Iterable[Series]) -> Series:
        return sum((a * b for a, b in zip(first, second, strict=True)), self.x[0] * 0.0)

    def _times(self, M: RealArray, vector: Sequence[Series]) -> list[Series]:
        return [Series(self.space, row) for row in M @ np.array([each.values for each in vector])]

    @cached_property
    def matched_cost(self) -> Series | None:
        """k sum r_i'R r_i, or None if some f_i is not g r_i."""
        total, inverse = self.x[0] * 0.0, np.linalg.pinv(self.problem.B).astype(float)
        for term in self.terms:
            r, rest = self._times(0 * inverse, term), term
            for _ in range(self.space.degree + 1):
                r = [a + b for a, b in zip(r, self._times(inverse, rest), strict=True)]
                rest = [
                    f - self._dot(row, r)
                    for f, row in zip(term, zip(*self.g, strict=True), strict=True)
                ]
            left, whole = (max(np.abs(each.values).max() for each in v) for v in (rest, term))
            if left > UNMATCHED * whole:
                return None
            total = total + self._dot(r, self._times(self.problem.R, r))
        return total * float(len(self.terms))

    def quadratic(self, bound: Bound, delta: float) -> RiccatiEquation:
        """The equation for P in phi = x'Px + ..."""
        G, Q = self.G, self.problem.cost.reduced
        if bound is Bound.LMI:
            return RiccatiEquation(self.A, G, Q)
        if bound is Bound.MATCHED and self.matched_cost:
            return RiccatiEquation(
                self.A, (1 - delta) * G, Q + quadratic_form(self.matched_cost) / delta
            )
        shifted = self.A + len(self.D) * delta / 2 * np.eye(self.n)
        return RiccatiEquation(
            shifted, G, Q, Congruence(self.D / np.sqrt(delta)) if self.D.any() else None
        )

    def law(self, phi: Series) -> list[Series]:
        """u + L x = -R^-1 g' grad phi / 2."""
        gradient = [phi.derivative(i) for i in range(self.n)]
        pushes = [self._dot(column, gradient) for column in self.g]
        return self._times(-np.linalg.inv(self.problem.R) / 2, pushes)

    def value_function(self, bound: Bound, delta: float, P: RealArray) -> Series:
        """phi from its quadratic part P. Each higher degree solves a linear system."""
        space, x, equation = self.space, self.x, self.quadratic(bound, delta)
        phi = self._dot(x, self._times(P, x))
        known = self.problem.series(self.problem.state_cost, {})
        if bound is Bound.MATCHED and self.matched_cost:
            share, known, linear = 1 - delta, known + self.matched_cost * (1 / delta), None
        else:
            share, linear = 1.0, None if bound is Bound.LMI else self._composition() / (2 * delta)
        drift = [
            f + shift for f, shift in zip(self.f, self._times(equation.A - self.A, x), strict=True)
        ]
        for degree in range(3, space.degree + 1):
            u, places = self.law(phi), np.flatnonzero(space.degrees == degree)
            residual = self._dot((phi.derivative(i) for i in range(self.n)), drift) + known
            residual = residual - self._dot(u, self._times(self.problem.R, u)) * share
            M, target = self._along(equation.A - equation.G @ P, places), -residual.values[places]
            if linear is not None:
                M, target = M + linear[np.ix_(places, places)], target - linear[places] @ phi.values
            # The states' units must not decide whether the equations count as singular.
            units = np.prod(np.sqrt(np.diag(P)) ** space.powers[places], axis=1)
            if not np.linalg.cond(M * units / units[:, None], 1) < SOLVABLE:
                raise NumericalError(
                    f"Theorem 7's condition fails at degree {degree}; change delta"
                )
            phi.values[places] = np.linalg.solve(M, target)
        return phi

    def _along(self, A: RealArray, places: np.ndarray) -> RealArray:
        """The matrix of p -> grad p . A x on the monomials of one degree."""
        powers, unit = self.space.powers[places], np.eye(self.n, dtype=int)
        M = np.zeros((len(places), len(places)))
        for i, j in np.ndindex(self.n, self.n):
            present = np.flatnonzero(powers[:, i])
            rows = self.space.places(powers[present] - unit[i] + unit[j]) - places[0]
            M[rows, present] += A[i, j] * powers[present, i]
        return M

    def _composition(self) -> RealArray:
        """The matrix of phi -> sum f_i . grad phi(f_i), which takes x^a to |a| f_i^a."""
        space = self.space
        total = np.zeros((len(space.powers),) * 2)
        for term in self.terms:
            columns = [space.monomial(0)]
            for parent, variable in zip(*space.factors, strict=True):
                columns.append(columns[parent] * term[variable])
            total += np.array([column.values for column in columns]).T * space.degrees
        return total


def solve_nonlinear(problem: NonlinearProblem, effort: Effort) -> Outcome[GuaranteedCostResult]:
    """A series law, and the regions on which the truncated law is good."""
    equation = HamiltonJacobi(problem, problem.cost.offset)
    bound = problem.bound or Bound.LMI
    if problem.is_affine and not problem.bound:
        bound = Bound.MATCHED if equation.terms and equation.matched_cost else Bound.GENERAL
    if bound is Bound.MATCHED and not equation.matched_cost:
        raise ProblemError(
            "the uncertainty does not enter where the inputs do; use general", "bound"
        )
    if bound is Bound.MATCHED and (problem.delta or 0) >= 1:
        raise ProblemError("the matched bound needs a delta below 1", "delta")
    try:
        if bound is Bound.LMI:
            delta, (P, K) = 0.0, hull_design(problem.linearised, problem.cost, bound, None, effort)
            equation = HamiltonJacobi(problem, K - np.linalg.solve(problem.R, problem.B.T @ P))
        else:
            delta, P = _quadratic_part(equation, bound, effort)
    except NumericalError as error:
        return Outcome(Status.INCONCLUSIVE, _no_start(equation, error), GuaranteedCostResult())
    series = equation.value_function(bound, delta, P)
    phi = _terms(series, problem, problem.degree)
    law = {
        name: _terms(u - cross, problem, problem.degree - 1)
        for name, u, cross in zip(problem.inputs, equation.law(series), equation.cross, strict=True)
    }
    loop = NonlinearLoop(problem, phi, law)
    result = GuaranteedCostResult(
        bound=bound,
        P=P,
        gain=loop.K,
        cost=float(np.trace(P)),
        delta=delta or None,
        controller=Controller(StateSpace.static(loop.K), "negative"),
        value_function=phi,
        control_law=law,
        attraction=NO_REGION,
        half_gain=NO_REGION,
        cost_region=NO_REGION,
        cost_factor=problem.cost_factor,
        relaxed_cost_region=NO_REGION,
    )
    return _with_regions(loop, result, effort)


def _with_regions(
    loop: NonlinearLoop, result: GuaranteedCostResult, effort: Effort
) -> Outcome[GuaranteedCostResult]:
    problem, search, warnings = loop.problem, RegionSearch(loop, effort), []
    effort.progress("finding the region of attraction")
    try:
        attraction = search.attraction()
    except NumericalError as error:
        return Outcome(Status.INCONCLUSIVE, f"The law has no guarantee: {error}.", result)
    if not attraction.level > 0:
        message = "phi does not fall strictly even near the origin. Weigh every state in the cost."
        return Outcome(Status.INCONCLUSIVE, message, result)
    result = replace(result, attraction=attraction)
    if problem.linear:
        effort.progress("finding the linear law")
        try:
            result = replace(result, linear=linear_law(problem, effort))
        except NumericalError as error:
            warnings.append(
                f"No linear law was found for linear.region ({error}); try a smaller region."
            )
    effort.progress("finding the regions at half gain and of the cost bound")
    with suppress(NumericalError):  # The time limit leaves the lesser sets empty.
        result = replace(
            result, half_gain=RegionSearch(replace(loop, gain=0.5), effort).attraction()
        )
        result = replace(result, cost_region=search.cost_region(COST_SHARE, attraction))
        relaxed = search.cost_region(1 / problem.cost_factor, attraction)
        result = replace(result, relaxed_cost_region=relaxed)
    if effort.spent():
        warnings.append(f"Larger or proven sets may exist, as {effort.cut_short()}.")
    if problem.delta and result.bound is Bound.LMI:
        warnings.append("delta is not used: the lmi bound has none.")
    if problem.linear and problem.linear.delta and problem.linear.bound in NO_DELTA:
        warnings.append(f"linear.delta is not used: the {problem.linear.bound} bound has none.")
    attraction = attraction.surest
    how = "as is proven" if attraction.proven else "by sampling, which is no proof"
    message = (
        "The origin is stable for all parameter values in range. It attracts the set round it "
        f"where phi is at most about {attraction.level:.4g}, {how}."
    )
    return Outcome(Status.OK, message, result, tuple(warnings))


def _quadratic_part(
    equation: HamiltonJacobi, bound: Bound, effort: Effort
) -> tuple[float, RealArray]:
    """If the uncertainty has no linear part, tr P cannot choose delta and a middling one serves."""
    if delta := equation.problem.delta:
        return delta, solve_equation(equation.quadratic(bound, delta), effort)
    deltas = np.linspace(0.05, 0.95, 19)
    if bound is not Bound.MATCHED:
        A, G = equation.A, equation.G
        nominal = solve_equation(RiccatiEquation(A, G, equation.problem.cost.reduced), effort)
        deltas = -np.linalg.eigvals(A - G @ nominal).real.max() * np.geomspace(1 / 64, 64, 25)
    found = []
    for trial in deltas if equation.D.any() else [np.median(deltas)]:
        with suppress(NumericalError):
            P = solve_equation(equation.quadratic(bound, trial), effort, SCAN_STEPS)
            found.append((float(trial), P))
    if not found:
        raise NumericalError(reason_for_none(effort, "no delta gave a solution"))
    return min(found, key=lambda pair: float(np.trace(pair[1])))


def _terms(series: Series, problem: NonlinearProblem, degree: int) -> dict[str, float]:
    return {
        name: float(series.values[k])
        for name, k in problem.monomials.items()
        if series.values[k] and series.space.degrees[k] <= degree
    }


def _no_start(equation: HamiltonJacobi, error: NumericalError) -> str:
    modes = unreachable_modes(equation.A, equation.problem.B)
    if modes.size:
        mode = modes[modes.real.argmax()]
        return (
            "No law was found: in the linearised plant the input cannot reach the mode at "
            f"s = {mode if mode.imag else mode.real:.6g}, which is not stable."
        )
    remedy = "narrower ranges"
    if equation.problem.is_affine and equation.problem.bound is not Bound.LMI:
        remedy = "leaving delta out" if equation.problem.delta else f"bound: lmi, or {remedy}"
    return (
        f"No law was found for the linearised plant, which does not prove that none exists "
        f"({error}). Try {remedy}, or a cost that weighs every state."
    )
