"""Taylor models about the origin (Makino and Berz, 2003), with a remainder for every radius.

A model stands for F(z) = F_0(z) + ... + F_d(z) + R(z), where F_k is the true part of degree k. It
holds each F_k within an error in Bombieri's norm, and a bound on |R(z)| / |z|^(d+1) for the ball
of each of RADII. That norm bounds a form on the unit sphere, and that of a product is at most the
product of the norms (Beauzamy, Bombieri, Enflo and Montgomery, 1990). Rounding joins the errors.

The proofs rest on this file, so it shares nothing with the series that the solver uses.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from flint import arb, arb_series, ctx

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.algebra.expression import Expression, interpret
from robustctl.certify.balls import rational
from robustctl.errors import NumericalError

RADII = 2.0 ** (np.arange(-30 * 8, 12 * 8 + 1) / 8)
BITS = 256
UP = 1 + 1e-10  # for the rounding of the bounds themselves, which are sums of positive terms
LEAST_NORM, LEAST_ERROR = 1e-150, 1e-290  # more than underflow takes from either


class Forms:
    """The monomials in `n` variables of each degree up to `degree`."""

    def __init__(self, n: int, degree: int) -> None:
        self.n, self.degree = n, degree
        # A monomial's code is linear in its powers, so the code of a product is a sum.
        weights = np.random.default_rng(0).integers(2**56, size=n)
        self.powers, self._codes, self.multinomials = [], [], []
        for k in range(degree + 1):
            choices = combinations_with_replacement(range(n), k)
            powers = np.array([np.bincount(np.array(c, int), minlength=n) for c in choices])
            codes, order = np.unique(powers @ weights, return_index=True)
            if len(codes) < len(powers):
                raise NumericalError("two monomials have one code")
            self.powers.append(powers[order])
            self._codes.append(codes)
            factorials = np.array([math.factorial(j) for j in range(k + 1)], dtype=float)
            self.multinomials.append(factorials[k] / factorials[powers[order]].prod(axis=1))
        self._products: dict[tuple[int, int], np.ndarray] = {}
        self.radial = RADII[:, None] ** np.arange(degree + 2)
        terms = [min(2**k, math.comb(n + k, k)) + k + 2 for k in range(degree + 1)]
        self.product_rounding = EPS * np.array(terms)

    def products(self, i: int, j: int) -> np.ndarray:
        """The place of each monomial of degree i times each of degree j."""
        if (i, j) not in self._products:
            sums = self._codes[i][:, None] + self._codes[j]
            self._products[i, j] = np.searchsorted(self._codes[i + j], sums)
        return self._products[i, j]

    def exactly(self, parts: dict[int, RealArray]) -> "TaylorModel":
        return TaylorModel(self, parts, np.zeros(self.degree + 1), np.zeros(len(RADII)))

    def linear(self, row: RealArray) -> "TaylorModel":
        return self.exactly({1: self.powers[1] @ row})

    def constant(self, ball: Any) -> "TaylorModel":
        return self.sum([ball], [self.exactly({0: np.ones(1)})])

    def sum(self, weights: Sequence[Any], models: Sequence["TaylorModel"]) -> "TaylorModel":
        """A linear combination, whose weights are floats or balls."""
        parts: dict[int, RealArray] = {}
        errors, tail = np.full(self.degree + 1, LEAST_ERROR), np.zeros(len(RADII))
        for weight, model in zip(weights, models, strict=True):
            middle, radius = float(weight), float(weight.rad()) if isinstance(weight, arb) else 0.0
            if not (middle or radius):
                continue
            for k, part in model.parts.items() if middle else ():
                parts[k] = parts.get(k, 0.0) + middle * part
            errors += (radius + (len(models) + 2) * EPS * abs(middle)) * model.norms
            errors += (abs(middle) + radius) * model.errors
            tail += (abs(middle) + radius) * model.tail
        return TaylorModel(self, parts, UP * errors, UP * tail)


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """`parts` has the coefficients by degree. A bound that does not exist is inf or NaN."""

    forms: Forms
    parts: dict[int, RealArray]
    errors: RealArray
    tail: RealArray

    @cached_property
    def norms(self) -> RealArray:
        norms = np.zeros(len(self.errors))
        for k, part in self.parts.items():
            norms[k] = UP * np.sqrt(part**2 @ (1 / self.forms.multinomials[k])) + LEAST_NORM
        return norms

    @cached_property
    def size(self) -> RealArray:
        """A bound on |F| in the ball of each radius."""
        radial = self.forms.radial
        return np.asarray(radial[:, :-1] @ (self.norms + self.errors) + radial[:, -1] * self.tail)

    def tail_within(self, radius: Any) -> RealArray:
        return np.asarray(np.append(self.tail, np.inf)[np.searchsorted(RADII, radius)])

    def from_degree(self, lowest: int) -> "TaylorModel":
        """F less its true parts of lower degree."""
        parts = {k: part for k, part in self.parts.items() if k >= lowest}
        errors = np.where(np.arange(len(self.errors)) >= lowest, self.errors, 0)
        return TaylorModel(self.forms, parts, errors, self.tail)

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        return self.forms.sum([1.0, 1.0], [self, other])

    def __sub__(self, other: "TaylorModel") -> "TaylorModel":
        return self.forms.sum([1.0, -1.0], [self, other])

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        forms, kept = self.forms, self.forms.degree + 1
        parts: dict[int, RealArray] = {}
        for i, a in self.parts.items():
            for j, b in other.parts.items():
                if i + j < kept:
                    terms = np.bincount(forms.products(i, j).ravel(), np.outer(a, b).ravel())
                    parts[i + j] = np.asarray(parts.get(i + j, 0.0) + terms, float)
        theirs = other.norms + other.errors
        errors = np.convolve(self.norms, other.errors) + np.convolve(self.errors, theirs)
        rounding = forms.product_rounding * np.convolve(self.norms, other.norms)[:kept]
        dropped = np.convolve(self.norms + self.errors, theirs)[kept:]
        tail = forms.radial[:, : kept - 1] @ dropped + self.tail * other.size
        tail += other.tail * (forms.radial[:, :-1] @ (self.norms + self.errors))
        return TaylorModel(forms, parts, UP * (errors[:kept] + rounding) + LEAST_ERROR, UP * tail)

    def __truediv__(self, other: "TaylorModel") -> "TaylorModel":
        return self * other**-1

    def __pow__(self, exponent: int) -> "TaylorModel":
        base = applied("reciprocal", self) if exponent < 0 else self
        return reduce(TaylorModel.__mul__, [base] * abs(exponent), self.forms.constant(1.0))


def model_of(
    expression: Expression, values: Mapping[str, TaylorModel], forms: Forms
) -> TaylorModel:
    return interpret(expression, values, lambda v: forms.constant(arb(rational(v))), applied)


def applied(function: str, argument: TaylorModel) -> TaylorModel:
    """f(a + t) is its Taylor polynomial in t, and a remainder of at most C |t|^(d+1)."""
    forms, change = argument.forms, argument.from_degree(1)
    order, powers = forms.degree + 1, [forms.constant(1.0)]
    centre = arb(float(argument.parts.get(0, [0.0])[0]), float(argument.errors[0]))
    with series_length(order):
        series = series_function(function, arb_series([centre, 1]))
    for _ in range(forms.degree):
        powers.append(powers[-1] * change)
    total = forms.sum([series[k] for k in range(order)], powers)
    reach = UP * change.size
    remainder = _remainder(function, centre, reach, order) * (reach / RADII) ** order
    return TaylorModel(forms, total.parts, total.errors, UP * (total.tail + remainder))


def _remainder(function: str, centre: Any, reach: RealArray, order: int) -> RealArray | float:
    """C in |f(a + t) - its terms below `order`| <= C |t|^order, for |t| <= reach."""
    if function in ("sin", "cos"):
        return 1 / math.factorial(order)
    if function in ("exp", "sinh", "cosh"):
        largest = float((centre if function == "exp" else abs(centre)).upper())
        return np.asarray(np.exp(largest + reach) / math.factorial(order))
    if function == "atan":
        return 1 / order
    # A coefficient of tan or tanh is a sum over their poles, of which two are nearest.
    if function == "tanh":
        return 2.5 * (2 / math.pi) ** (order + 1)
    to_pole = centre.cos().abs_lower().asin() if function == "tan" else centre
    distance = np.float64(float(to_pole.abs_lower())) / UP
    first = {"reciprocal": 1 / distance, "log": 1.0, "sqrt": distance**0.5, "tan": 2.5 / distance}
    geometric = first[function] / distance**order / (1 - reach / distance)
    return np.where(reach < distance, geometric, np.inf)


@contextmanager
def series_length(length: int) -> Iterator[None]:
    """Series of balls have this many terms. One that does not exist is a NumericalError."""
    cap, ctx.cap = ctx.cap, length
    try:
        with ctx.workprec(BITS):
            yield
    except (ValueError, ZeroDivisionError):
        raise NumericalError("a function or a quotient has no series here") from None
    finally:
        ctx.cap = cap


def series_function(name: str, x: Any) -> Any:
    if name == "reciprocal":
        return 1 / x
    if name == "tanh":
        # From y' = (1 - y^2) x', since a quotient of exponentials is lost on a wide ball.
        y = start = arb_series([x[0].tanh()])
        for _ in range(ctx.cap - 1):
            y = start + ((1 - y * y) * x.derivative()).integral()
        return y
    if name in ("sinh", "cosh"):
        return (x.exp() + (-x).exp() * (1 if name == "cosh" else -1)) / 2
    return getattr(x, name)()


def series_of(expression: Expression, values: Mapping[str, Any]) -> Any:
    """In one variable, from `values` that are series of balls; call it within `series_length`."""
    return interpret(expression, values, lambda v: arb_series([arb(rational(v))]), series_function)
