"""The stability boundary in integer arithmetic. Coefficients run from the lowest power up."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np


@dataclass(frozen=True)
class Cell:
    """index <= 2^depth t <= index + 1."""

    depth: int
    index: int

    def end(self, side: int) -> Fraction:
        return Fraction(self.index + side, 1 << self.depth)

    def half(self, side: int) -> "Cell":
        return Cell(self.depth + 1, 2 * self.index + side)


def is_hurwitz(coefficients: np.ndarray) -> bool:
    """Routh's test on integers. A leading coefficient of zero is a root at infinity, and fails."""
    signed = [value if coefficients[-1] > 0 else -value for value in coefficients[::-1]]
    if min(signed) <= 0:
        return False
    upper, lower = signed[0::2], signed[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        pairs = zip(upper[1:], [*lower[1:], 0], strict=False)
        row = [lower[0] * above - upper[0] * below for above, below in pairs]
        common = math.gcd(*row) or 1
        upper, lower = lower, [value // common for value in row]
    return True


def central_octave(coefficients: np.ndarray) -> int:
    """log2 of the geometric mean of the non-zero roots' sizes, roughly."""
    used = np.flatnonzero(coefficients)
    if used.size < 2:
        return 0
    low, high = (coefficients[k].bit_length() for k in (used[0], used[-1]))
    return round((low - high) / int(used[-1] - used[0]))


def time_scaled(rows: np.ndarray, octave: int) -> np.ndarray:
    """A positive multiple of each polynomial at 2^octave s."""
    order = rows.shape[-1] - 1
    shifts = [octave * k - min(0, octave * order) for k in range(order + 1)]
    return rows * np.array([1 << shift for shift in shifts], dtype=object)


def crossing_equations(rows: np.ndarray, octave: int) -> np.ndarray:
    """E and O in delta(jw) = E + jw O, shaped (2, polynomials, terms). The order is at least 1.

    Each is a form sum c_k t^k (1 - t)^(m - k), with w^2 = 4^octave t / (1 - t), so that t = 1
    stands for infinite frequency. A pair of roots is at +/- jw exactly where both vanish.
    """
    signs = np.array([(-1) ** (k // 2) for k in range(rows.shape[1])], dtype=object)
    signed = time_scaled(rows, octave) * signs
    even, odd = signed[:, 0::2], signed[:, 1::2]
    if odd.shape != even.shape:
        odd = np.array([np.convolve(row, binomials(1)) for row in odd])
    return np.array([even, odd])


def restricted(forms: np.ndarray, cell: Cell) -> np.ndarray:
    """A positive multiple of the same forms, in a variable that runs from 0 to 1 over `cell`."""
    if not cell.depth:
        return forms
    ends = np.array([cell.index, cell.index + 1], dtype=object)
    rising, falling = [binomials(0)], [binomials(0)]
    for _ in range(forms.shape[-1] - 1):
        rising.append(np.convolve(rising[-1], ends))
        falling.append(np.convolve(falling[-1], (1 << cell.depth) - ends))
    return forms @ np.array(list(map(np.convolve, rising, reversed(falling))))


@cache
def binomials(degree: int) -> np.ndarray:
    """The form of this degree that equals one everywhere."""
    return np.array([math.comb(degree, k) for k in range(degree + 1)], dtype=object)
