"""The isolated points of r(w), where its two equations become one. No grid can land on them."""

from fractions import Fraction

import numpy as np

from robustctl.methods.margin.boundary import evaluated
from robustctl.methods.margin.distance import crossing_distance
from robustctl.methods.margin.problem import Norm
from robustctl.systems.real_roots import positive_roots

# The roots have 128 bits, so what vanishes at one is smaller than its terms by far more than this.
_NEGLIGIBLE = 2**80


def isolated_points(equations: np.ndarray, norm: Norm) -> dict[Fraction, float]:
    """r at each t where every slope is parallel to the centre's value in the complex plane."""
    even, odd = equations
    crosses = (
        np.convolve(even[0], o) - np.convolve(odd[0], e)
        for e, o in zip(even[1:], odd[1:], strict=True)
    )
    points = {}
    for ratio in positive_roots(next(filter(any, crosses), even[0, :0])):
        t = ratio / (1 + ratio)
        real, imaginary = evaluated(equations, t)
        along = real[0] * real + imaginary[0] * imaginary
        across = real[0] * imaginary - imaginary[0] * real
        if max(along[0], _NEGLIGIBLE**2 * max(abs(across))) < _NEGLIGIBLE * max(abs(along[1:])):
            points[t] = crossing_distance(np.array([along, 0 * along]), norm)
    return points
