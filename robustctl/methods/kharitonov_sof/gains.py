"""Every scalar gain that stabilises a list of plants, in exact arithmetic.

Stability of den - k num can change only where its first or last coefficient or its largest Hurwitz
minor vanishes. Those values of k are isolated exactly, and Routh's test settles each gap.
"""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np

from robustctl.methods.kharitonov_sof.pencil import nearest, pencils, stabilises
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.result import Gains
from robustctl.methods.outcome import Effort
from robustctl.systems.real_roots import nonzero_roots
from robustctl.systems.routh import hurwitz_determinant


def stabilizing_gains(problem: SofProblem, effort: Effort) -> Gains | None:
    """Open intervals of K in u = K y; None where this does not apply, or if time runs out."""
    if (loops := pencils(problem)) is None:
        return None
    critical: set[float] = set()
    for rows in loops:
        if effort.spent():
            return None
        critical.update(map(nearest, _critical(rows)))
    return tuple(
        (low, high)
        for low, high in pairwise(sorted({-math.inf, *critical, math.inf}))
        if stabilises(loops, _between(low, high))
    )


def _critical(rows: np.ndarray) -> list[Fraction]:
    minor = hurwitz_determinant(lambda k: rows[0] + k * rows[1], max(rows.shape[1] - 2, 0))
    ends = [Fraction(-value, slope) for value, slope in rows.T[[0, -1]] if slope]
    return [*ends, *nonzero_roots(minor), *([] if minor[0] else [Fraction(0)])]


def _between(low: float, high: float) -> Fraction:
    if math.isinf(low):
        return Fraction(0) if math.isinf(high) else -2 * abs(Fraction(high)) - 1
    return 2 * abs(Fraction(low)) + 1 if math.isinf(high) else (Fraction(low) + Fraction(high)) / 2
