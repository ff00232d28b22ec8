"""A matrix that is rational in parameters, and the vertices of a polytope that holds its values.

Write it as N(q) / d(q). If the Bernstein coefficients d_a on a box have one sign, every value on
the box is a convex combination of the control points N_a / d_a, as for a rational Bezier patch
(Farin, 1983). Where N and d are affine in each parameter by itself, as with k/m, these are the
values at the corners, and nothing is given away. Other parameters' ranges are cut into pieces.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.bernstein import on_interval
from robustctl.algebra.expression import exact
from robustctl.algebra.polynomial import ONE, ZERO, Polynomial
from robustctl.errors import ProblemError
from robustctl.uncertain.polytope import MAX_PARAMETERS, SINGULAR_E, Ranges

MAX_POINTS = 2**MAX_PARAMETERS
PIECES = tuple(2**k for k in range(9))
FINE_ENOUGH = 16  # pieces; the gap to the values falls as their square


@dataclass(frozen=True)
class Ratio:
    """In lowest terms, with a denominator whose `scale` is one."""

    top: Polynomial = ZERO
    bottom: Polynomial = ONE

    @classmethod
    def of(cls, top: Polynomial, bottom: Polynomial) -> "Ratio":
        common = top.gcd(bottom)
        top, bottom = top / common, bottom / common
        return cls(top.scaled(1 / bottom.scale), bottom.scaled(1 / bottom.scale))

    def __sub__(self, other: "Ratio") -> "Ratio":
        top = self.top * other.bottom - other.top * self.bottom
        return Ratio.of(top, self.bottom * other.bottom)

    def __mul__(self, other: "Ratio") -> "Ratio":
        return Ratio.of(self.top * other.top, self.bottom * other.bottom)

    def __truediv__(self, other: "Ratio") -> "Ratio":
        return Ratio.of(self.top * other.bottom, self.bottom * other.top)


def eliminate(rows: list[dict[int, Ratio]]) -> Ratio:
    """Turn the sparse rows of [E M] into those of [I, E^-1 M]; return det E, up to its sign."""
    determinant = Ratio(ONE)
    for k in range(len(rows)):
        usable = [i for i in range(k, len(rows)) if rows[i].get(k, Ratio()).top]
        if not usable:
            raise ProblemError(SINGULAR_E, "E")
        first = min(usable, key=lambda i: len(rows[i]))
        rows[k], rows[first] = rows[first], rows[k]
        pivot = rows[k][k]
        determinant *= pivot
        rows[k] = {j: entry / pivot for j, entry in rows[k].items()}
        for row in rows:
            if row is not rows[k] and (factor := row.get(k, Ratio())).top:
                row.update({j: row.get(j, Ratio()) - factor * x for j, x in rows[k].items()})
    return determinant


def control_points(
    tops: Sequence[Polynomial], bottom: Polynomial, ranges: Ranges, wanted: int = 0
) -> RealArray | None:
    """A row for each control point of tops / bottom, correctly rounded; None if bottom may vanish.

    The ranges are cut as finely as `wanted` points allow, and further if the sign needs it.
    """
    polynomials = [bottom, *tops]
    degrees = {name: max(p.degree_in(name) for p in polynomials) for name in ranges}
    degrees = {name: degree for name, degree in degrees.items() if degree}

    def count(pieces: int) -> int:
        return math.prod(pieces * degree + 1 if degree > 1 else 2 for degree in degrees.values())

    if count(1) > MAX_POINTS:
        raise ProblemError(
            f"the polytope round this plant has {count(1)} vertices, and the limit is "
            f"{MAX_POINTS}; fix the least important parameters as constants"
        )
    powers = _power_tensor(polynomials, degrees)
    least = max((p for p in PIECES if p <= FINE_ENOUGH and count(p) <= wanted), default=1)
    for pieces in (p for p in PIECES if p >= least and count(p) <= MAX_POINTS):
        tensor = powers
        for axis, (name, degree) in enumerate(degrees.items()):
            low, high = exact(ranges[name].low), exact(ranges[name].high)
            parts = pieces if degree > 1 else 1
            cuts = (low + (high - low) * Fraction(k, parts) for k in range(parts + 1))
            first, *rest = (on_interval(tensor, axis, *ends) for ends in pairwise(cuts))
            tensor = np.concatenate([first, *(np.delete(x, 0, axis) for x in rest)], axis)
        table = tensor.reshape(-1, len(polynomials))
        if (table[:, 0] > 0).all() or (table[:, 0] < 0).all():
            try:
                return np.asarray(table[:, 1:] / table[:, :1], dtype=float)
            except OverflowError:
                raise ProblemError("an entry is too large for a floating-point number") from None
        if count(pieces) == count(2 * pieces):
            break
    return None


def _power_tensor(polynomials: Sequence[Polynomial], degrees: Mapping[str, int]) -> np.ndarray:
    """Integer coefficients with one common factor; the last axis runs over the polynomials."""
    unit = math.lcm(*(value.denominator for p in polynomials for value in p.terms.values()))
    tensor = np.zeros([*(degree + 1 for degree in degrees.values()), len(polynomials)], object)
    for k, polynomial in enumerate(polynomials):
        for monomial, value in polynomial.terms.items():
            tensor[*(dict(monomial).get(name, 0) for name in degrees), k] = int(value * unit)
    return tensor
