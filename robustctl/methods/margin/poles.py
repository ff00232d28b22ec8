"""The nominal poles in floating point, and whether stored ones are those."""

import numpy as np

from robustctl.methods.margin.boundary import central_octave, roots, time_scaled
from robustctl.systems.arrays import ComplexArray
from robustctl.systems.integer_polynomials import composed

_AGREEMENT = 1e-7


def poles_of(coefficients: np.ndarray, discrete: bool) -> ComplexArray:
    """Slowest first. Poles that crowd round z = 1 are found as their offsets from it."""
    if not discrete:
        return np.sort(roots(coefficients))[::-1]
    poles = roots(coefficients)
    moving = np.trim_zeros(coefficients)
    if len(moving) > 1 and poles[poles != 0].real.mean() > 1 / 2:
        poles = np.concatenate([1 + roots(composed(moving, (1, 1), (1, 0))), poles[poles == 0]])
    return poles[np.lexsort((poles.imag, np.abs(poles)))][::-1]


def are_poles(poles: ComplexArray, coefficients: np.ndarray, discrete: bool) -> bool:
    """Whether they multiply out to the polynomial.

    Unlike repeated poles themselves, their product is the same on every machine. Where the poles
    span too many decades for floating point, they need be only as good as those found afresh.
    """
    fresh = poles_of(coefficients, discrete)
    if poles.shape != fresh.shape or not poles.size:
        return poles.shape == fresh.shape
    octave = central_octave(coefficients)
    scaled = time_scaled(np.trim_zeros(coefficients, "b"), octave)[::-1][-len(poles) - 1 :]
    due = (scaled / max(np.abs(scaled))).astype(float)

    def error(values: ComplexArray) -> np.ndarray:
        return np.abs(due[0] * np.poly(values / 2.0**octave) - due)

    with np.errstate(all="ignore"):
        terms = abs(due[0]) * np.poly(-np.abs(fresh) / 2.0**octave)
        close = error(poles) <= _AGREEMENT * terms + 10 * error(fresh)
    return bool(close.all() or np.array_equal(poles, fresh))
