"""dx/dt = f(x, q) + g(x, q) u, with the cost m(x) + 2 x'Nu + u'Ru."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Chain, Expression, Name, Power, interpret, names
from robustctl.algebra.series import Series, SeriesSpace, call
from robustctl.errors import NumericalError, ProblemError, under
from robustctl.lti.norms import require_weight
from robustctl.methods.guaranteed_cost.nonlinear.vertices import RationalDynamics
from robustctl.methods.guaranteed_cost.problem import Bound, Cost
from robustctl.uncertain.model import Interval
from robustctl.uncertain.polytope import MAX_PARAMETERS, centre, corners

Terms = Mapping[str, float]
"""Coefficients by monomial, written like x1^4*x2."""

# Near the origin the cost bound can be an equality, which rounding must not decide.
COST_SHARE = 1 - 1e-6
DEFAULT_COST_FACTOR = 1.1
MAX_MONOMIALS = 4000
NEGLIGIBLE = 1e-12  # relative to the other coefficients of a series


@dataclass(frozen=True)
class LinearRequest:
    """A linear law for the states with |x| <= `region[x]`, by Theorem 4."""

    region: dict[str, float]
    bound: Bound
    delta: float | None


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """`degree` is that of the value function. Without `bound`, the structure decides."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dynamics: tuple[Expression, ...]
    ranges: dict[str, Interval]
    state_cost: Expression
    R: RealArray
    N: RealArray
    degree: int
    bound: Bound | None = None
    delta: float | None = None
    cost_factor: float = DEFAULT_COST_FACTOR
    linear: LinearRequest | None = None

    def __post_init__(self) -> None:
        if math.comb(len(self.states) + self.degree, self.degree) > MAX_MONOMIALS:
            raise ProblemError(f"the series has over the limit of {MAX_MONOMIALS} terms", "degree")
        if len(self.ranges) > MAX_PARAMETERS:
            raise ProblemError(f"the limit is {MAX_PARAMETERS} parameters", "parameters")
        for index, rate in enumerate(self.dynamics):
            with under("plant", "dynamics", index):
                self._require_usable(rate)
        with under("cost", "state"):
            values = self.series(self.state_cost, {}).values
            if np.abs(values[self.space.degrees < 2]).max() > NEGLIGIBLE * np.abs(values).max():
                raise ProblemError("the state cost must be zero and flat at the origin")
        with under("cost"):
            require_weight(self.Q, "state", definite=False)
            _ = self.cost
        if not self.is_affine:
            self._require_enclosure()
        if self.linear:
            with under("linear", "region"):
                self._require_region(self.linear)

    def _require_enclosure(self) -> None:
        if self.bound in (Bound.MATCHED, Bound.GENERAL):
            raise ProblemError(
                "this bound needs rates that are affine in the inputs and the parameters together; "
                "lmi takes a parameter that multiplies an input or divides",
                "bound",
            )
        try:
            terms, sizes = self.rational.terms, np.abs(self.linearised).max(axis=(0, 2))
        except NumericalError as error:
            raise ProblemError(str(error), "plant", "dynamics") from None
        for row, size in enumerate(sizes):
            divisor, offset = (terms.get((k, self.rational.constant)) for k in (len(sizes), row))
            if offset is not None and not all(abs(offset / divisor) <= NEGLIGIBLE * size):
                raise ProblemError(
                    "the origin cannot be shown to be an equilibrium throughout the ranges; write "
                    "this rate so that it vanishes term by term",
                    *("plant", "dynamics", row),
                )

    def _require_region(self, request: LinearRequest) -> None:
        for name in sorted(request.region.keys() - set(self.states)):
            raise ProblemError(f"this is not one of the states, {', '.join(self.states)}", name)
        try:
            inputs = self.region_vertices[:, :, len(self.states) :].astype(float)
        except NumericalError as error:
            raise ProblemError(f"in this region {error}") from None
        if request.bound is not Bound.LMI and np.ptp(inputs, axis=0).any():
            raise ProblemError(
                f"the input matrix varies in this region, which {request.bound} cannot take; "
                "the bound lmi can"
            )

    def _require_usable(self, rate: Expression) -> None:
        if degree_in(rate, self.inputs) > 1:
            raise ProblemError(
                "this must be affine in the inputs: none may multiply another, divide, or be in "
                "a function"
            )
        for q in (*corners(self.ranges), centre(self.ranges)):
            where = "".join(f", at {name} = {value:.6g}" for name, value in q.items())
            try:
                values = self.series(rate, q).values
            except ProblemError as error:
                raise ProblemError(f"{error}{where if names(rate) & q.keys() else ''}") from None
            if abs(values[0]) > NEGLIGIBLE * np.abs(values[: 1 + len(self.states)]).max():
                raise ProblemError(
                    f"the origin is not an equilibrium: this is {values[0]:.6g} there{where}; "
                    "measure the states and the inputs from an operating point that is one"
                )

    @cached_property
    def space(self) -> SeriesSpace:
        return SeriesSpace(len(self.states), self.degree)

    @cached_property
    def Q(self) -> RealArray:
        return quadratic_form(self.series(self.state_cost, {}))

    @cached_property
    def cost(self) -> Cost:
        """Its quadratic part."""
        return Cost(self.Q, self.R, self.N)

    @cached_property
    def is_affine(self) -> bool:
        """In the inputs and the parameters together, as the paper's equations need."""
        return all(degree_in(rate, [*self.inputs, *self.ranges]) <= 1 for rate in self.dynamics)

    @cached_property
    def is_affine_in_parameters(self) -> bool:
        return all(degree_in(rate, self.ranges) <= 1 for rate in self.dynamics)

    @cached_property
    def rational(self) -> RationalDynamics:
        return RationalDynamics(self.dynamics, self.states, self.inputs, self.ranges)

    @cached_property
    def region_vertices(self) -> np.ndarray:
        """A stack of [A B], in balls, whose hull holds the plant in the linear law's region."""
        assert self.linear
        return self.rational.matrices(self.linear.region)

    @cached_property
    def B(self) -> RealArray:
        """The input matrix at the origin and the centre of the ranges."""
        return np.array([[rate.values[0] for rate in self.change(u, 1.0)] for u in self.inputs]).T

    @cached_property
    def linearised(self) -> RealArray:
        """A stack of [A B] whose hull holds the plant at the origin, throughout the ranges."""
        if not self.is_affine:
            return self.rational.matrices(dict.fromkeys(self.states, 0.0)).astype(float)
        n = len(self.states)
        # A row is affine in q, so one change for each parameter gives every corner.
        slopes = [linear_part(self.change(name, q.high), n) for name, q in self.ranges.items()]
        signs = np.array(list(product((-1.0, 1.0), repeat=len(slopes))))
        A = linear_part(self.field(), n) + np.tensordot(signs, np.reshape(slopes, (-1, n, n)), 1)
        return np.concatenate([A, np.broadcast_to(self.B, (len(A), *self.B.shape))], axis=2)

    @cached_property
    def monomials(self) -> dict[str, int]:
        """The place in a series of each monomial, by a name like x1^4*x2."""
        rows = (zip(self.states, row, strict=True) for row in self.space.powers.tolist())
        written = ("*".join(f"{x}^{k}" if k > 1 else x for x, k in row if k) for row in rows)
        return {name: place for place, name in enumerate(written)}

    def series(self, expression: Expression, given: dict[str, float]) -> Series:
        """About the origin. Inputs are zero and parameters at their centres, unless `given`."""
        fixed = dict.fromkeys(self.inputs, 0.0) | centre(self.ranges) | given
        values = {name: self.space.monomial(0, value) for name, value in fixed.items()}
        values |= {name: self.space.monomial(1 + i) for i, name in enumerate(self.states)}
        return interpret(expression, values, lambda v: self.space.monomial(0, float(v)), call)

    def field(self, **given: float) -> list[Series]:
        return [self.series(rate, given) for rate in self.dynamics]

    def change(self, name: str, value: float) -> list[Series]:
        """What giving an input or a parameter this value adds to the field."""
        return [a - b for a, b in zip(self.field(**{name: value}), self.field(), strict=True)]


def linear_part(field: list[Series], states: int) -> RealArray:
    """The Jacobian at the origin."""
    return np.array([each.values[1 : 1 + states] for each in field])


def quadratic_form(series: Series) -> RealArray:
    """The symmetric M for which the series' terms of degree two are x'Mx."""
    n = series.space.powers.shape[1]
    return linear_part([series.derivative(i) for i in range(n)], n) / 2


def degree_in(node: Expression, among: Collection[str]) -> float:
    """The degree, as written, in the names `among`; inf if they are not in a polynomial."""
    if not names(node) & set(among):
        return 0
    if isinstance(node, Power) and node.exponent > 0:
        return degree_in(node.base, among) * node.exponent
    if not isinstance(node, Chain):
        return 1 if isinstance(node, Name) else math.inf
    total = degree_in(node.first, among)
    for symbol, operand in node.rest:
        own = degree_in(operand, among)
        if symbol == "/" and own:
            return math.inf
        total = max(total, own) if symbol in "+-" else total + own
    return total
