"""Stability of a whole interval family under a given gain, in exact rational arithmetic."""

from fractions import Fraction

import numpy as np

from robustctl.methods.kharitonov_sof.interval import Ends, IntervalPlant, kharitonov
from robustctl.methods.kharitonov_sof.structure import Structure
from robustctl.systems import precise
from robustctl.systems.arrays import RealArray
from robustctl.systems.expression import exact
from robustctl.systems.integer_polynomials import integers
from robustctl.systems.routh import is_hurwitz


def family_is_stable(plant: IntervalPlant, structure: Structure, K: RealArray) -> bool:
    """Kharitonov's theorem on the closed-loop polynomial, whose leading coefficient is fixed.

    The loop must have no singular I - K D.
    """
    polynomials = kharitonov(_closed_loop(plant, structure, K)).values()
    return all(is_hurwitz(integers(np.array(polynomial))) for polynomial in polynomials)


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
