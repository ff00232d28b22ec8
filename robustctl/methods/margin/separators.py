"""The least perturbation that solves E = O = 0, as the largest of a few ratios of polynomials.

With e, o the slopes of E and O and e_0, o_0 their central values, every multiplier c gives

    |q| >= |c_1 e_0 + c_2 o_0| / |c_1 e + c_2 o|_dual,

and the best one gives equality. Separators 0 and 1 take E alone and O alone; one of them is the
best wherever the equations lose rank. In the 2-norm, separator 2 is the least-norm solution.
For a box, separator 1 + i eliminates parameter i, which gives a side of the value set.
"""

from fractions import Fraction

import numpy as np

from robustctl.methods.margin.boundary import binomials
from robustctl.methods.margin.problem import Norm

SINGLE_EQUATIONS = 2


def separators(equations: np.ndarray, norm: Norm) -> np.ndarray:
    """Forms g shaped (separators, 1 + k, terms), with |q|^norm.power >= |g_0| / sum |g_k|."""
    return _sides(*equations) if norm is Norm.BOX else _ellipse(*equations)


def _sides(even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    one = binomials(even.shape[1] - 1)
    alone = [[np.convolve(form, one) for form in equation] for equation in (even, odd)]
    products = np.array([[np.convolve(e, o) for o in odd] for e in even])
    return np.concatenate([np.array(alone), (products - products.transpose(1, 0, 2))[1:]])


def _ellipse(even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    times = np.convolve
    pairs = ((even, even), (even, odd), (odd, odd))
    ee, eo, oo = (np.sum(list(map(times, a[1:], b[1:])), axis=0) for a, b in pairs)
    ee0, eo0, oo0 = (times(a[0], b[0]) for a, b in pairs)
    one = binomials(len(ee) - 1)
    least_norm = times(ee0, oo) - 2 * times(eo0, eo) + times(oo0, ee)
    return np.array(
        [
            [times(ee0, one), times(ee, one)],
            [times(oo0, one), times(oo, one)],
            [least_norm, times(ee, oo) - times(eo, eo)],
        ]
    )


def solve_one(row: np.ndarray, norm: Norm) -> np.ndarray | None:
    """The least q with row_0 + row_1.. q = 0, in Fractions; None if there is none."""
    slopes = row[1:]
    if not slopes.any():
        return None if row[0] else slopes * Fraction(0)
    direction = np.sign(slopes) if norm is Norm.BOX else slopes
    return direction * (Fraction(-row[0]) / (direction @ slopes))


def solve_both(even: np.ndarray, odd: np.ndarray, norm: Norm) -> np.ndarray | None:
    """The least q that solves two such equations; None if there is none."""
    if norm is Norm.EUCLIDEAN:
        # Equations with orthogonal slopes can be solved one at a time.
        if even[1:].any():
            odd = odd * (even[1:] @ even[1:]) - even * (even[1:] @ odd[1:])
        first, second = solve_one(even, norm), solve_one(odd, norm)
        return None if first is None or second is None else first + second
    rows = [even, odd, *(e * odd - o * even for e, o in zip(even[1:], odd[1:], strict=True))]
    best, q = even, even[1:] * Fraction(0)
    for row in rows:
        if (candidate := solve_one(row, norm)) is None:
            return None
        if size(candidate, norm) > size(q, norm):
            best, q = row, candidate
    # The parameters that the best side leaves free are parallel, and move the point along it.
    for row in (even, odd):
        free = np.where(best[1:] == 0, row[1:], 0)
        step = solve_one(np.array([row[0] + row[1:] @ q, *free], dtype=object), norm)
        q = q if step is None else q + step
    return q


def size(q: np.ndarray, norm: Norm) -> Fraction:
    """|q|^norm.power, exactly."""
    return Fraction(max(np.abs(q), default=0) if norm is Norm.BOX else q @ q)
