"""Under a scalar gain k, each loop's polynomial is d_0(s) + k d_1(s), with exact coefficients."""

import math
import sys
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.systems.expression import exact
from robustctl.systems.integer_polynomials import integers
from robustctl.systems.routh import is_hurwitz
from robustctl.systems.statespace import StateSpace

MOST_STATES = 10


def pencils(problem: SofProblem) -> list[np.ndarray] | None:
    """For each member, d_0 and d_1 as rows of integers, lowest power first, shifted by the decay.

    None unless the gain is a scalar, time is continuous and the plant is small.
    """
    plants = list(problem.members.values())
    if problem.gain_shape != (1, 1) or plants[0].dt or plants[0].order > MOST_STATES:
        return None
    return [_pencil(G, exact(problem.decay)) for G in plants]


def stabilises(loops: Sequence[np.ndarray], k: Fraction) -> bool:
    return all(is_hurwitz(k.denominator * rows[0] + k.numerator * rows[1]) for rows in loops)


def nearest(k: Fraction) -> float:
    if abs(k) > sys.float_info.max:
        return math.inf if k > 0 else -math.inf
    return float(k)


def _pencil(G: StateSpace, decay: Fraction) -> np.ndarray:
    """det(sI - A) and -(C adj(sI - A) B + D det(sI - A)), by the Faddeev-LeVerrier recurrence."""
    A, B, C, D = (np.vectorize(exact, [object])(M) for M in (G.A, G.B, G.C, G.D))
    identity = np.eye(G.order, dtype=object)
    A = A + decay * identity
    unit = math.lcm(*(value.denominator for value in A.flat))
    whole, adjugate = integers(A), identity
    den, num = [Fraction(1)], [Fraction(0)]
    for k in range(1, G.order + 1):
        num.append((C @ adjugate @ B).item() / unit ** (k - 1))
        adjugate = whole @ adjugate
        coefficient = -adjugate.trace() // k
        den.append(Fraction(coefficient, unit**k))
        adjugate = adjugate + coefficient * identity
    rows = np.array([den, [-n - D.item() * d for n, d in zip(num, den, strict=True)]])
    return integers(rows[:, ::-1])
