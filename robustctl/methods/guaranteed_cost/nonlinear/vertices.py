"""Finitely many plants whose convex hull holds the written dynamics, however the parameters enter.

Each call of a function becomes a variable, and the rates are put over one denominator, as N / D.
The Bernstein coefficients N_v and D_v in the bounded variables are the vertices: N and D are the
same convex combination of them, so an inequality that is linear in (N, D) holds if it holds at
each. Where a parameter has degree one, as a mass has, they are the ends of its range, and nothing
is lost. The arithmetic is exact or in balls, on the expressions as written.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, product
from typing import Any

import numpy as np
from flint import arb, arb_series, ctx, fmpq_mpoly_ctx

from robustctl.algebra.expression import (
    Call,
    Chain,
    Expression,
    Name,
    Power,
    children,
    interpret,
    names,
)
from robustctl.certify.balls import FlintArray, rational
from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.guaranteed_cost.nonlinear.taylor import BITS, series_length, series_of
from robustctl.uncertain.model import Interval

MOST_TERMS, MOST_VERTICES = 5000, 4096
FEW_VERTICES = 256  # up to which a range is halved merely to tighten the hull
PIECES = (2, 4, 8, 16, 64)  # of a range, tried in turn until the denominator keeps its sign
CELLS, STEPS = 64, 16  # of a box, and of the way from the origin to it, to bound a function
NARROW = 1e-30  # the relative width of a range that needs no vertices of its own
Span = tuple[Any, Any]
"""The ends of a range, as balls."""
Term = tuple[int, tuple[int, ...]]
"""A row, which is one past the last for D, and the powers of the states, inputs and calls."""


@dataclass(frozen=True)
class _Ratio:
    top: Any
    bottom: Any

    @classmethod
    def of(cls, top: Any, bottom: Any) -> "_Ratio":
        if bottom.is_zero():
            raise ZeroDivisionError
        if len(top) + len(bottom) > MOST_TERMS:
            raise NumericalError(f"multiplied out, a rate has over {MOST_TERMS} terms")
        common = top.gcd(bottom)
        return cls(top / common, bottom / common)

    def __add__(self, other: "_Ratio") -> "_Ratio":
        top = self.top * other.bottom + other.top * self.bottom
        return _Ratio.of(top, self.bottom * other.bottom)

    def __sub__(self, other: "_Ratio") -> "_Ratio":
        return self + _Ratio(-other.top, other.bottom)

    def __mul__(self, other: "_Ratio") -> "_Ratio":
        return _Ratio.of(self.top * other.top, self.bottom * other.bottom)

    def __truediv__(self, other: "_Ratio") -> "_Ratio":
        return self * _Ratio(other.bottom, other.top)

    def __pow__(self, exponent: int) -> "_Ratio":
        base = _Ratio(self.bottom, self.top) if exponent < 0 else self
        return reduce(_Ratio.__mul__, [base] * abs(exponent), _Ratio(self.top**0, self.top**0))


class RationalDynamics:
    """NumericalError is raised where the dynamics are too large or cannot be bounded.

    A call y(x, q) is its value at the origin plus a rest, and the rest is sum_k slope_k x_k. The
    variables are the states, the inputs and the rests, which vanish at the origin, and then the
    parameters, the values at the origin and the slopes.
    """

    def __init__(
        self,
        dynamics: Sequence[Expression],
        states: Sequence[str],
        inputs: Sequence[str],
        ranges: Mapping[str, Interval],
    ) -> None:
        self.states, self.inputs = tuple(states), tuple(inputs)
        with ctx.workprec(BITS):
            self.ranges = {
                name: (arb(rational(q.low)), arb(rational(q.high))) for name, q in ranges.items()
            }
        self.calls = list(dict.fromkeys(call for rate in dynamics for call in _calls(rate)))
        self._small = [*states, *inputs, *self.calls]
        self.constant = (0,) * len(self._small)
        self._variables: list[Hashable] = [*self._small, *ranges]
        self._variables += [
            (call, x) for call in self.calls for x in (None, *self._states_in(call))
        ]
        self._ring = fmpq_mpoly_ctx.get(("v", len(self._variables)), "lex")
        self._symbols = dict(zip(self._variables, self._ring.gens(), strict=True))
        values = {name: self._symbols[name] for name in (*states, *inputs, *ranges)}
        origins: dict[Hashable, Any] = {}
        for index, call in enumerate(self.calls):
            # sin(a + x) - sin(a) must cancel at the origin, so equal values there share a variable.
            key: Hashable = call
            if not any(_calls(call.argument)):
                at_origin = values | dict.fromkeys(states, self._ring.constant(0))
                key = call.function, str(self._ratio(call.argument, at_origin))
            origin = origins.setdefault(key, self._symbols[call, None])
            values[str(index)] = origin + self._symbols[call] * int(bool(self._states_in(call)))
        rates = [self._ratio(self._without_calls(rate), values) for rate in dynamics]
        common = reduce(lambda a, b: a * b / a.gcd(b), (rate.bottom for rate in rates))
        self._rows = [*(rate.top * (common / rate.bottom) for rate in rates), common]

    def _states_in(self, call: Call) -> list[str]:
        return [x for x in self.states if x in names(call)]

    def _ratio(self, expression: Expression, values: Mapping[str, Any]) -> _Ratio:
        one = self._ring.constant(1)
        ratios = {name: _Ratio(value, one) for name, value in values.items()}
        return interpret(
            expression, ratios, lambda v: _Ratio(one * rational(v), one), lambda _, x: x
        )

    def _without_calls(self, node: Expression) -> Expression:
        match node:
            case Call():
                return Name(str(self.calls.index(node)))
            case Power(base, exponent):
                return Power(self._without_calls(base), exponent)
            case Chain(first, rest):
                operations = tuple((symbol, self._without_calls(x)) for symbol, x in rest)
                return Chain(self._without_calls(first), operations)
        return node

    def lowest_degree(self, call: Call) -> int:
        """Of the call's variable in `terms`. A linear part that is uncertain is in the vertices."""
        return 2 if names(call) & self.ranges.keys() else 1

    @cached_property
    def terms(self) -> dict[Term, FlintArray]:
        """The coefficients of N and D, each at every vertex."""
        images, small = dict(self._symbols), len(self._small)
        for call in self.calls:
            for x in self._states_in(call) if self.lowest_degree(call) == 2 else ():
                images[call] = images[call] + self._symbols[call, x] * self._symbols[x]
        found = [
            ((row, powers[:small]), self.constant + powers[small:], value)
            for row, polynomial in enumerate(self._rows)
            for powers, value in _monomials(polynomial.compose(*images.values()))
        ]
        return self._vertices(found, self._origin, (len(self.states), self.constant))

    def matrices(self, limits: Mapping[str, float]) -> FlintArray:
        """A stack of [A B], whose hull has an A x + B u = dx/dt wherever |x_k| <= limits[k].

        With every limit zero, it holds the linearised plants. A state that needs a limit and has
        none is a ProblemError.
        """
        n, columns = len(self.states), [*self.states, *self.inputs]
        found: list[Any] = [("D", powers, value) for powers, value in _monomials(self._rows[-1])]
        for row, polynomial in enumerate(self._rows[:-1]):
            for powers, value in _monomials(polynomial):
                found += [((row, k), rest, value) for k, rest in self._factored(powers, limits)]
        table = self._vertices(found, limits, "D")
        divisor = table.pop("D")
        stack = np.full((len(divisor), n, len(columns)), arb(0), dtype=object)
        with ctx.workprec(BITS):
            for (row, column), values in table.items():
                stack[:, row, columns.index(column)] = values / divisor
        return stack

    def _factored(self, powers: tuple[int, ...], limits: Mapping[str, float]) -> Iterator[Any]:
        """A monomial as a sum of states or inputs, each with the powers of what multiplies it."""

        def rank(place: int) -> tuple[bool, bool, bool, float]:
            factor = self._small[place]
            if not isinstance(factor, Call):
                return factor not in self.inputs, factor in limits, False, 0.0
            # sin(x) (cos(x) - 1) is bounded more closely by the slope of the sine.
            slopes = (self._span((factor, x), self._origin) for x in self._states_in(factor))
            return True, True, True, -sum(abs(float(high)) for _, high in slopes)

        def moved(change: int, place: int, start: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(k + change * (i == place) for i, k in enumerate(start))

        if places := [place for place in range(len(self._small)) if powers[place]]:
            place = min(places, key=rank) if len(places) > 1 else places[0]
            factor, rest = self._small[place], moved(-1, place, powers)
            if not isinstance(factor, Call):
                yield factor, rest
                return
            for x in self._states_in(factor):
                yield x, moved(1, self._variables.index((factor, x)), rest)

    @property
    def _origin(self) -> dict[str, float]:
        return dict.fromkeys(self.states, 0.0)

    def _span(self, variable: Any, limits: Mapping[str, float]) -> Span:
        if variable in self.ranges:
            return self.ranges[variable]
        call, slope = variable if isinstance(variable, tuple) else (variable, None)
        if isinstance(variable, tuple) and slope is None:
            limits = self._origin
        box = {}
        for x in self._states_in(call) if isinstance(call, Call) else [call]:
            if x not in limits:
                raise ProblemError(f"the nonlinear terms have no bound unless {x} has a limit")
            box[x] = (-arb(rational(limits[x])), arb(rational(limits[x])))
        if not isinstance(call, Call):
            return box[call]
        moves = any(limits[x] for x in box)
        if variable is call and not moves:
            return arb(0), arb(0)
        fixed = {name: span for name, span in self.ranges.items() if name in names(call)}
        # A slope is the mean of the derivative on the way from the origin.
        shares = [arb(k + 1) / STEPS for k in range(STEPS)] if slope and moves else [arb(1)]
        spans = []
        with series_length(2):
            for share in shares:
                scaled = {x: (share * low, share * high) for x, (low, high) in box.items()}
                balls = []
                for cell in _cells(scaled | fixed):
                    values = {name: arb_series([v, int(name == slope)]) for name, v in cell.items()}
                    balls.append(series_of(call, values)[int(bool(slope))])
                    if variable is call:
                        values |= dict.fromkeys(box, arb_series([0]))
                        balls[-1] -= series_of(call, values)[0]
                if not all(ball.is_finite() for ball in balls):
                    raise NumericalError(f"a call of {call.function} cannot be bounded")
                spans.append((min(b.lower() for b in balls), max(b.upper() for b in balls)))
        low, high = (sum(ends) / len(ends) for ends in zip(*spans, strict=True))
        return low, high

    def _vertices(self, found: list[Any], limits: Mapping[str, float], divisor: Any) -> Any:
        """From a key, powers and a value for each term, each key's value at every vertex.

        That of `divisor` is positive.
        """
        with ctx.workprec(BITS):
            used = sorted({i for _, powers, _ in found for i, k in enumerate(powers) if k})
            spans = {i: self._span(self._variables[i], limits) for i in used}
            narrow = {
                i: low.union(high)
                for i, (low, high) in spans.items()
                if float(high - low) <= NARROW * abs(float(high))
            }
            sums: dict[Any, Any] = defaultdict(lambda: arb(0))
            for key, powers, value in found:
                ball = math.prod([x for i, x in narrow.items() for _ in range(powers[i])]) * value
                if not arb(ball).is_zero():
                    sums[key, tuple(powers[i] for i in used if i not in narrow)] += ball
            keys = list(dict.fromkeys([divisor, *(key for key, _ in sums)]))
            wide = [spans[i] for i in used if i not in narrow]
            degrees = [max((powers[j] for _, powers in sums), default=0) for j in range(len(wide))]

            def count(pieces: int) -> int:
                return math.prod(k * pieces + 1 if k > 1 else k + 1 for k in degrees)

            if count(1) > MOST_VERTICES:
                raise NumericalError(f"the enclosure has over {MOST_VERTICES} vertices")
            tensor = np.full((*(k + 1 for k in degrees), len(keys)), arb(0), dtype=object)
            for (key, powers), ball in sums.items():
                tensor[(*powers, keys.index(key))] = ball
            for pieces in (1,) * (count(2) > FEW_VERTICES) + PIECES:
                if count(pieces) > MOST_VERTICES:
                    break
                table = tensor
                for span, degree in zip(wide, degrees, strict=True):
                    change = _to_bernstein(span, degree, pieces if degree > 1 else 1)
                    table = np.tensordot(table, change, (0, 0))
                table = table.reshape(len(keys), -1)
                for sign in (1, -1):
                    if all(sign * value > 0 for value in table[0]):
                        return dict(zip(keys, sign * table, strict=True))
        raise NumericalError("a denominator is zero, or too near zero to bound, within the ranges")


def _calls(node: Expression) -> Iterator[Call]:
    """The outermost ones."""
    if isinstance(node, Call):
        yield node
        return
    for child in children(node):
        yield from _calls(child)


def _monomials(polynomial: Any) -> list[tuple[tuple[int, ...], Any]]:
    return [(tuple(map(int, powers)), value) for powers, value in polynomial.to_dict().items()]


def _pieces(span: Span, count: int) -> list[Span]:
    low, high = span
    return list(pairwise(low + (high - low) * k / count for k in range(count + 1)))


def _cells(box: Mapping[str, Span]) -> Iterator[dict[str, Any]]:
    wide = [name for name, (low, high) in box.items() if high > low]
    count = max(2, round(CELLS ** (1 / max(len(wide), 1)))) if len(wide) < 10 else 1
    sides = (_pieces(span, count if name in wide else 1) for name, span in box.items())
    for cell in product(*sides):
        yield {name: low.union(high) for name, (low, high) in zip(box, cell, strict=True)}


def _to_bernstein(span: Span, degree: int, pieces: int) -> FlintArray:
    """Row k has the Bernstein coefficients of x^k on each piece, with shared ends only once."""
    columns = []
    for index, (low, high) in enumerate(_pieces(span, pieces)):
        for i in range(index > 0, degree + 1):
            # They are the elementary symmetric means of the two ends, i times the upper.
            factors = [np.array([arb(1), end]) for end in [high] * i + [low] * (degree - i)]
            sums = reduce(np.convolve, factors, np.array([arb(1)]))
            columns.append([value / math.comb(degree, k) for k, value in enumerate(sums)])
    return np.array(columns, dtype=object).T
