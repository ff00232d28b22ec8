"""Stability of a whole interval family under a given gain, in exact rational arithmetic."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import zip_longest

import numpy as np

from robustctl.methods.kharitonov_sof.interval import Ends, IntervalPlant, kharitonov
from robustctl.methods.kharitonov_sof.structure import Structure
from robustctl.systems import precise
from robustctl.systems.arrays import RealArray
from robustctl.systems.expression import exact


def family_is_stable(plant: IntervalPlant, structure: Structure, K: RealArray) -> bool:
    """Kharitonov's theorem on the closed-loop polynomial, whose leading coefficient is fixed.

    The loop must have no singular I - K D.
    """
    polynomials = kharitonov(_closed_loop(plant, structure, K)).values()
    return all(is_hurwitz(polynomial[::-1]) for polynomial in polynomials)


def is_hurwitz(polynomial: Sequence[Fraction]) -> bool:
    """Routh's test, highest power first. A leading zero is a pole at infinity, so not stable."""
    upper, lower = list(polynomial[::2]), list(polynomial[1::2])
    while lower:
        if upper[0] * lower[0] <= 0:
            return False
        ratio = upper[0] / lower[0]
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=Fraction(0))
        upper, lower = lower, [above - ratio * below for above, below in pairs]
    return True


def _closed_loop(plant: IntervalPlant, structure: Structure, gain: RealArray) -> list[Ends]:
    """den - b (I - K D)^-1 K N, or for PI s den - b (Kp s + Ki) N; lowest power first."""
    b, N, D, K = (np.vectorize(exact, [object])(M) for M in (plant.b, plant.N, plant.D, gain))
    ends = [*plant.beta, (Fraction(1), Fraction(1))]
    if structure is Structure.PI:
        ends.insert(0, (Fraction(0), Fraction(0)))
        fed_back = np.convolve((b @ K)[0, ::-1], N[0])
    else:
        fed_back = (b @ precise.solve(np.eye(len(K), dtype=object) - K @ D, K) @ N)[0]
    return [(low - term, high - term) for (low, high), term in zip(ends, fed_back, strict=True)]
