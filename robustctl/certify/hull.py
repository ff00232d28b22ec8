"""The referee's own polytope round E^-1 [A B], where these are rational in the parameters.

With the matrix as N / d, and Bernstein coefficients of d that have one sign, every value on the
box is a convex combination of the quotients of the coefficients of N and d. All of it is exact.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly_ctx, fmpq_poly

from robustctl.certify.balls import FlintArray, rational
from robustctl.certify.entries import value_of
from robustctl.certify.ranges import ends
from robustctl.errors import NumericalError
from robustctl.uncertain.model import DescriptorForm, Parameter

_MOST_POINTS = 4096
_MOST_HALVINGS = 8


class _Quotient:
    """Of two fmpq_mpoly, in lowest terms."""

    def __init__(self, top: Any, bottom: Any = None) -> None:
        bottom = top * 0 + 1 if bottom is None else bottom
        if bottom.is_zero():
            raise NumericalError("the plant divides by zero")
        common = top.gcd(bottom) * bottom.leading_coefficient()
        self.top, self.bottom = top / common, bottom / common

    def __add__(self, x: "_Quotient") -> "_Quotient":
        return _Quotient(self.top * x.bottom + x.top * self.bottom, self.bottom * x.bottom)

    def __sub__(self, x: "_Quotient") -> "_Quotient":
        return _Quotient(self.top * x.bottom - x.top * self.bottom, self.bottom * x.bottom)

    def __mul__(self, x: "_Quotient") -> "_Quotient":
        return _Quotient(self.top * x.top, self.bottom * x.bottom)

    def __truediv__(self, x: "_Quotient") -> "_Quotient":
        return _Quotient(self.top * x.bottom, self.bottom * x.top)

    def __pow__(self, k: int) -> "_Quotient":
        return _Quotient(*(p ** abs(k) for p in (self.top, self.bottom)[:: 1 if k > 0 else -1]))


@dataclass(frozen=True, eq=False)
class Hull:
    """`form` has matrices. Each of `terms` is added to A, times the parameter that names it."""

    form: Any
    parameters: list[Parameter]
    terms: Mapping[str, FlintArray]

    @cached_property
    def _ring(self) -> Any:
        return fmpq_mpoly_ctx.get(("x", len(self.parameters)), "lex")

    def _number(self, value: Any) -> _Quotient:
        return _Quotient(self._ring.constant(rational(value)))

    @cached_property
    def _variables(self) -> dict[str, _Quotient]:
        return {
            p.name: _Quotient(self._ring.gen(k)) if len(ends(p)) > 1 else self._number(ends(p)[0])
            for k, p in enumerate(self.parameters)
        }

    @cached_property
    def _varying(self) -> dict[str, dict[tuple[int, int], _Quotient]]:
        def function(name: str, x: _Quotient) -> _Quotient:
            raise NumericalError(f"{name} of a parameter is not rational")

        return {
            key: {
                place: value_of(x, self._variables, self._number, function)
                for place, x in getattr(self.form, key).varying.items()
            }
            for key in ("EAB" if isinstance(self.form, DescriptorForm) else "AB")
        }

    @cached_property
    def is_affine(self) -> bool:
        """Whether x' is affine in the parameters, so that the corners decide."""
        return all(
            x.bottom.is_constant() and x.top.total_degree() <= (key != "E")
            for key, entries in self._varying.items()
            for x in entries.values()
        )

    @cached_property
    def _solved(self) -> tuple[np.ndarray, Any]:
        """E^-1 [A B], and the numerator of det E."""
        tables = {}
        for key, entries in self._varying.items():
            tables[key] = np.frompyfunc(self._number, 1, 1)(getattr(self.form, key).numbers)
            for place, x in entries.items():
                tables[key][place] = x
        for name, D in self.terms.items():
            for place in zip(*np.nonzero(D), strict=True):
                tables["A"][place] += self._number(D[place]) * self._variables[name]
        M, determinant = np.hstack([*tables.values()]), self._number(1)
        n = len(M) * ("E" in tables)
        for k in range(n):
            usable = [i for i in range(k, n) if not M[i, k].top.is_zero()]
            if not usable:
                raise NumericalError("E is singular")
            M[[k, usable[0]]] = M[[usable[0], k]]
            determinant *= M[k, k]
            M[k] = M[k] / M[k, k]
            for i in range(n):
                if i != k and not M[i, k].top.is_zero():
                    M[i] = M[i] - M[k] * M[i, k]
        return M[:, n:], determinant.top

    def vertices_that_satisfy(self, holds: Callable[[FlintArray], bool]) -> int:
        """The size of a polytope that has the property at every vertex [A B], or 0 if none has.

        The property must be convex. Every plant in the box then exists, and has it too.
        """
        M, determinant = self._solved
        if next(self._nets([determinant]), None) is None:
            return 0
        bottom = self._ring.constant(1)
        for x in M.flat:
            bottom *= x.bottom / bottom.gcd(x.bottom)
        fixed = np.frompyfunc(lambda x: x.top.is_constant() and x.bottom.is_constant(), 1, 1)(M)
        moving = ~fixed.astype(bool)
        vertex = np.frompyfunc(lambda x: x.top.leading_coefficient(), 1, 1)(M)

        def holds_at(values: FlintArray) -> bool:
            vertex[moving] = values[1:] / values[0]
            return holds(vertex)

        nets = self._nets([bottom, *(x.top * (bottom / x.bottom) for x in M[moving])])
        return next((len(net) for net in nets if all(map(holds_at, net))), 0)

    def _nets(self, polynomials: list[Any]) -> Iterator[FlintArray]:
        """Their Bernstein coefficients, as columns, on ever finer grids that sign the first."""
        degrees = [
            max(0, *map(int, d)) for d in zip(*(p.degrees() for p in polynomials), strict=True)
        ]
        if math.prod(degree + 1 for degree in degrees) > _MOST_POINTS:
            return
        powers = np.full([*(degree + 1 for degree in degrees), len(polynomials)], fmpq())
        for k, p in enumerate(polynomials):
            for exponents, value in p.terms():
                powers[*map(int, exponents), k] = value
        for halvings in range(_MOST_HALVINGS + 1 if max(degrees, default=0) > 1 else 1):
            pieces = [2**halvings if degree > 1 else 1 for degree in degrees]
            if math.prod(a * b + 1 for a, b in zip(pieces, degrees, strict=True)) > _MOST_POINTS:
                return
            net = powers
            for axis, p in enumerate(self.parameters):
                change = _blossoms(p, degrees[axis], pieces[axis])
                net = np.moveaxis(np.tensordot(change, net, (1, axis)), 0, axis)
            net = net.reshape(-1, len(polynomials))
            if (net[:, 0] > 0).all() or (net[:, 0] < 0).all():
                yield net


def _blossoms(p: Parameter, n: int, pieces: int) -> FlintArray:
    """Column k has the Bernstein coefficients of degree n of x^k, on each piece of the range."""
    low, high = rational(ends(p)[0]), rational(ends(p)[-1])
    rows = []
    for piece in range(pieces):
        a, b = (low + (high - low) * fmpq(piece + k, pieces) for k in (0, 1))
        for i in range(piece > 0, n + 1):
            symmetric = (fmpq_poly([1, a]) ** (n - i)) * (fmpq_poly([1, b]) ** i)
            rows.append([symmetric[k] / math.comb(n, k) for k in range(n + 1)])
    return np.array(rows, dtype=object)
