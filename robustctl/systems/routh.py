"""Routh's test in exact arithmetic. Polynomials are object arrays, lowest power first."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from robustctl.systems.real_roots import integers


def is_hurwitz(coefficients: np.ndarray) -> bool:
    """On integers. A leading coefficient of zero is a root at infinity, and fails."""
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


def hurwitz_determinant(at: Callable[[int], np.ndarray], degree: int) -> np.ndarray:
    """A multiple of the Hurwitz determinant of order n - 1 of `at(q)`, as a polynomial in q.

    It vanishes where two roots sum to zero, and has at most this degree. The zero polynomial is
    returned if one of Routh's pivots vanishes for every q, so that none is stable.
    """
    nodes: list[int] = []
    differences: list[Fraction] = []
    # Newton's interpolation. A pivot that is not always zero spoils at most `degree` of the nodes.
    for q in range((degree + 1) * (len(at(0)) + 1)):
        if (value := _routh_product(at(q))) is not None:
            for node, difference in zip(nodes, differences, strict=True):
                value = (value - difference) / (q - node)
            nodes.append(q)
            differences.append(value)
        if len(nodes) > degree:
            break
    total = np.array(differences[-1:] or [Fraction(0)], dtype=object)
    for node, difference in zip(nodes[-2::-1], differences[-2::-1], strict=True):
        total = np.convolve(total, np.array([-node, 1], dtype=object))
        total[0] += difference
    return integers(total)


def _routh_product(coefficients: np.ndarray) -> Fraction | None:
    """The determinant from Routh's first column; None at a zero pivot."""
    values = [Fraction(value) for value in coefficients[::-1]]
    upper, lower, product = values[0::2], values[1::2], Fraction(1)
    for _ in range(len(values) - 2):
        if not lower[0]:
            return None
        product *= lower[0]
        pairs = zip(upper[1:], [*lower[1:], Fraction(0)], strict=False)
        upper, lower = lower, [above - upper[0] / lower[0] * below for above, below in pairs]
    return product
