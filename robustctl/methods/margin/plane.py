"""Which points of a grid over two parameters are stable: a picture in floats, not a proof."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from robustctl.methods.margin.boundary import central_octave, time_scaled
from robustctl.methods.margin.problem import Family
from robustctl.methods.margin.region import Cone, Piece, Region
from robustctl.systems.arrays import RealArray
from robustctl.systems.integer_polynomials import integers
from robustctl.systems.polynomial import Monomial
from robustctl.systems.routh import are_hurwitz


def stable_points(family: Family, region: Region, grid: Mapping[str, RealArray]) -> np.ndarray:
    """`grid` holds each parameter's values, in arrays of one shape, which the answer has too.

    Each piece is mapped to the left half-plane before rounding, or fast sampling would blur it.
    """
    units = {name: float(np.abs(values).max()) for name, values in grid.items()}
    rows: dict[Monomial, np.ndarray] = {}
    for term, value in family.polynomial.terms.items():
        monomial = tuple(pair for pair in term if pair[0] != "s")
        row = rows.setdefault(monomial, np.full(family.order + 1, Fraction(0), dtype=object))
        row[dict(term).get("s", 0)] = value * math.prod(
            Fraction(units[n]) ** k for n, k in monomial
        )
    ones = np.ones_like(next(iter(grid.values())))
    weights = [math.prod(((grid[n] / units[n]) ** k for n, k in m), start=ones) for m in rows]
    exact_rows = integers(np.array(list(rows.values())))
    verdicts = [_inside(piece, exact_rows, np.array(weights)) for piece in region.pieces]
    return np.logical_and.reduce(verdicts)


def _inside(piece: Piece, rows: np.ndarray, weights: RealArray) -> np.ndarray:
    mapped = piece.mapped(rows)
    scaled = time_scaled(mapped, central_octave(np.abs(mapped).sum(axis=0)))
    coefficients = np.tensordot((scaled / np.abs(scaled).max()).astype(float).T, weights, 1)
    if isinstance(piece, Cone):
        coefficients = _turned_both_ways(coefficients, math.asin(piece.damping))
    with np.errstate(all="ignore"):
        return are_hurwitz(np.moveaxis(coefficients, 0, -1))


def _turned_both_ways(coefficients: RealArray, angle: float) -> RealArray:
    """delta(s e^jf) delta(s e^-jf), which is Hurwitz if every damping ratio exceeds sin f."""
    count = len(coefficients)
    product = np.zeros((2 * count - 1, *coefficients.shape[1:]))
    for i, k in np.ndindex(count, count):
        product[i + k] += math.cos((i - k) * angle) * coefficients[i] * coefficients[k]
    return product
