"""Prove that phi falls, for every q, throughout the part of {phi <= level} round the origin.

With dx/dt = N / D, the claim is that D > 0 and -grad phi . N - share D (cost) > 0 at each vertex of
the dynamics. That part of the set is bounded, so it is invariant and the origin attracts it; with a
share, the cost from x0 is at most phi(x0) / share. The functions are Taylor models of the written
expressions and the stored terms, in states z in which phi is about |z|^2. Nothing comes from the
solver, which only asks which levels can be proven.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import numpy as np
from flint import arb

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Expression, names
from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.nonlinear.cells import are_positive_within
from robustctl.methods.guaranteed_cost.nonlinear.gram import (
    GramForm,
    is_positive_within,
    outer_radius,
)
from robustctl.methods.guaranteed_cost.nonlinear.problem import degree_in
from robustctl.methods.guaranteed_cost.nonlinear.referee import Multinomial, WrittenFeedback
from robustctl.methods.guaranteed_cost.nonlinear.taylor import RADII, Forms, TaylorModel, model_of

MOST_CELL_STATES = 3
MOST_DEGREE = 24
SERIES_DEGREES = {1: 24, 2: 20}  # by states, for what is no polynomial
SERIES_DEGREE = 12  # for more states
MOST_PRODUCTS = 250_000  # of coefficients in one multiplication, which sets the degree beyond three
FEW_VERTICES, FEW_PRODUCTS = 8, 20_000  # with more vertices it falls in proportion, down to this
VERTICES_AT_ONCE = 8  # which bounds the memory, however many parameters there are
KEPT_VERTICES = 32
OFFSET = 1e-9  # a rate at the origin that counts as zero, relative to those in the set


class Prover:
    """For the law times `gain`, and levels up to about `level`. It may raise NumericalError.

    Without `whiten` the states are only scaled, which suits a set that lies along the axes.
    """

    def __init__(
        self, written: WrittenFeedback, gain: float, level: float, whiten: bool = True
    ) -> None:
        self.written, problem = written, written.problem
        self.n, dynamics = len(problem.states), problem.rational
        self.forms = forms = Forms(self.n, self._degree())
        states = [forms.linear(row) for row in _basis(written, level, whiten)]
        self._factors = list(states)
        self._monomials: dict[tuple[int, ...], TaylorModel] = {(): forms.constant(1.0)}
        self.phi = self._polynomial(written.phi)
        self._factors += [self._polynomial(u, gain) for u in written.inputs]
        self._values = dict(zip(problem.states, states, strict=True))
        self._values |= {
            name: forms.constant(low.union(high)) for name, (low, high) in dynamics.ranges.items()
        }
        for call in dynamics.calls:
            moves = names(call) & set(problem.states)
            rest = self._model(call, dynamics.lowest_degree(call)) if moves else forms.constant(0.0)
            self._factors.append(rest)
        gradient = [self._polynomial(slope, -1.0) for slope in written.gradient]
        self._falls, self._divisor, self._offsets = [], [], []
        for (row, powers), values in dynamics.terms.items():
            if row == self.n:
                self._divisor.append((values, self._monomial(powers)))
            elif any(powers):
                self._falls.append((values, gradient[row] * self._monomial(powers)))
            else:
                self._offsets.append((row, max(float(abs(v).upper()) for v in values)))
        self._order = list(range(len(self._divisor[0][0])))
        self._grams = lru_cache(KEPT_VERTICES)(self._gram_forms)

    @cached_property
    def _full_degree(self) -> int:
        problem, n = self.written.problem, self.n
        value, *laws = (
            int(each.powers.sum(axis=1).max(initial=1))
            for each in (self.written.phi, *self.written.inputs)
        )
        cost = max(degree_in(problem.state_cost, problem.states), 2 * max(laws))
        series = SERIES_DEGREES.get(n, SERIES_DEGREE)
        weights = [1] * n + laws + [math.inf] * len(problem.rational.calls)
        needs = [
            sum(k * weight for k, weight in zip(powers, weights, strict=True) if k)
            + (cost if row == n else value - 1)
            for row, powers in problem.rational.terms
        ]
        return max(value, *(series if need == math.inf else int(need) for need in needs))

    def _degree(self) -> int:
        """That of the polynomials if it can be afforded, and even."""
        problem, n, degree = self.written.problem, self.n, self._full_degree
        degree = min(degree + degree % 2, MOST_DEGREE)
        vertices = len(next(iter(problem.rational.terms.values())))
        products = max(MOST_PRODUCTS * FEW_VERTICES // max(vertices, FEW_VERTICES), FEW_PRODUCTS)
        while n > MOST_CELL_STATES and degree > 2 and math.comb(2 * n + degree, degree) > products:
            degree -= 2
        return degree

    def _monomial(self, powers: tuple[int, ...]) -> TaylorModel:
        factors = tuple(i for i, k in enumerate(powers) for _ in range(k))
        for end in range(1, len(factors) + 1):
            if factors[:end] not in self._monomials:
                shorter = self._monomials[factors[: end - 1]]
                self._monomials[factors[:end]] = shorter * self._factors[factors[end - 1]]
        return self._monomials[factors]

    def _polynomial(self, polynomial: Multinomial, factor: float = 1.0) -> TaylorModel:
        monomials = [self._monomial(tuple(row)) for row in polynomial.powers.tolist()]
        return self.forms.sum((factor * polynomial.values).tolist(), monomials)

    def _model(self, expression: Expression, lowest: int) -> TaylorModel:
        return model_of(expression, self._values, self.forms).from_degree(lowest)

    @cached_property
    def _costs(self) -> list[TaylorModel]:
        """Minus the running cost, times each monomial of D."""
        problem, x = self.written.problem, self._factors[: self.n]
        u = self._factors[self.n : self.n + len(problem.inputs)]
        weights = np.vstack([2 * problem.N, problem.R]).T.tolist()
        terms = [v * self.forms.sum(row, x + u) for v, row in zip(u, weights, strict=True)]
        terms.append(self._model(problem.state_cost, 2))
        cost = self.forms.sum([-1.0] * len(terms), terms)
        return [cost * monomial for _, monomial in self._divisor]

    @cached_property
    def _squares(self) -> list[TaylorModel]:
        """|z|^2 times each monomial of D, which starts at degree two like the others."""
        square = self.forms.exactly({2: (self.forms.powers[2].max(axis=1) == 2).astype(float)})
        return [square * monomial for _, monomial in self._divisor]

    def _functions(self, vertex: int, share: float) -> list[TaylorModel]:
        """What must be positive at one vertex."""
        weights = [values[vertex] for values, _ in self._falls]
        models = [model for _, model in self._falls]
        divisor = [values[vertex] for values, _ in self._divisor]
        if share:
            weights, models = weights + [arb(share) * v for v in divisor], models + self._costs
        found = [self.forms.sum(weights, models)]
        if len(divisor) > 1:
            found.append(self.forms.sum(divisor, self._squares))
        return [each.from_degree(2) for each in found]

    @cached_property
    def _is_odd(self) -> bool:
        models = [self.phi, *(model for _, model in self._falls), *self._costs, *self._squares]
        return any(k % 2 and part.any() for model in models for k, part in model.parts.items())

    def _gram(self, model: TaylorModel) -> GramForm:
        parts = {k: part for k, part in model.parts.items() if part.any()}
        return GramForm(TaylorModel(self.forms, parts, model.errors, model.tail), self._is_odd)

    @cached_property
    def _phi_gram(self) -> GramForm:
        return self._gram(self.phi.from_degree(2))

    def _gram_forms(self, vertex: int, share: float) -> list[GramForm]:
        return [self._gram(each) for each in self._functions(vertex, share)]

    def _is_plain(self, share: float) -> bool:
        """Without a remainder, many vertices or a near equality, all of which need many cells."""
        problem = self.written.problem
        return problem.is_affine and not (share or problem.rational.calls or self._divisor[1:])

    def is_sharp(self, share: float) -> bool:
        """Whether the bounds close in on the true level, as no remainder or relaxation is left."""
        return self._is_plain(share) and self.uses_cells(share) and self._full_degree <= MOST_DEGREE

    def uses_cells(self, share: float) -> bool:
        return self.n + (not self._is_plain(share)) <= MOST_CELL_STATES

    def proves(self, level: float, share: float, stop: Callable[[], bool] = lambda: False) -> bool:
        """False also where the bounds, or `stop`, leave the level undecided."""
        if not self._rests_at_origin(level):
            return False
        cells = self.uses_cells(share)
        radius = None if cells else outer_radius(self._phi_gram, level)

        def holds(group: list[int]) -> bool:
            if cells:
                functions = [each for vertex in group for each in self._functions(vertex, share)]
                phi, patient = self.phi.from_degree(2), self._is_plain(share)
                return are_positive_within(functions, phi, level, stop, patient)
            return radius is not None and all(
                is_positive_within(each, self._phi_gram, level, radius)
                for each in self._grams(group[0], share)
            )

        step = VERTICES_AT_ONCE if cells else 1
        for start in range(0, len(self._order), step):
            if stop() or not holds(group := self._order[start : start + step]):
                # What failed at this level is the likeliest to fail at the next.
                if not (cells or stop()):
                    self._order = group + self._order[:start] + self._order[start + step :]
                return False
        return True

    def _rests_at_origin(self, level: float) -> bool:
        """A rate such as sin(pi + x) is zero there only to the digits that pi has."""
        radius = RADII[np.argmax(self.phi.size > level)]
        sizes: Mapping[int, float] = {
            row: sum(
                min(abs(float(v)) for v in values) * self._monomial(powers).norms[1]
                for (own, powers), values in self.written.problem.rational.terms.items()
                if own == row
            )
            for row, _ in self._offsets
        }
        return all(offset <= OFFSET * radius * sizes[row] for row, offset in self._offsets)


def _basis(written: WrittenFeedback, level: float, whiten: bool) -> RealArray:
    """T in x = T z. Any triangular T with no zero on its diagonal would give a true proof."""
    units = np.diag(written.P) ** -0.5
    T = np.diag(units)
    if whiten:
        T = T @ np.triu(np.linalg.inv(np.linalg.cholesky(T @ written.P @ T)).T)
    sizes = np.abs(written.phi.along(T)).max(axis=1)
    radius = min((level / size) ** (1 / k) for k, size in enumerate(sizes) if size)
    if not (0 < radius < math.inf and np.isfinite(T).all() and np.diag(T).all()):
        raise NumericalError("the set is too large or too small to bound")
    # A power of two changes no digit, so a proof does not depend on the level it was set up for.
    return np.asarray(T * 2.0 ** round(math.log2(radius)))
