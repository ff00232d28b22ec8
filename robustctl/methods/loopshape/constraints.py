"""The constraints of the paper's problems (24), (26) and (29), with corrected bounds."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from robustctl.methods.loopshape.problem import Envelope, LoopshapeProblem
from robustctl.methods.loopshape.rows import Constraints, Rows
from robustctl.methods.loopshape.sampling import Sampled, response
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.model import Model

# Below this part of M, the inverse transform's own error would decide the envelope's rows.
ENVELOPE_FLOOR = 1e-3


def build_constraints(problem: LoopshapeProblem, data: Sampled) -> Constraints:
    """Re(conj(u) (1 + L)) >= |W| + radius, u being the direction of 1 + L_d.

    This half-plane keeps L out of the disc of radius |W| about -1. With an envelope, both ends
    of each interval keep one half-plane by the radius within which L follows their chord.
    """
    facing = np.exp(-1j * np.angle(1 + data.desired))
    if problem.envelope is None:
        return {"S": _half_planes(facing, data.columns, data.weight, data.omega)}
    low, high = data.omega[:-1], data.omega[1:]
    radius = interpolation_error(problem.envelope, high - low)
    bend = None
    if problem.integrators:
        radius = radius / low
        spread = (high - low) / (np.sqrt(low) + np.sqrt(high)) ** 2
        bend = spread[:, None] * np.diff(data.columns, axis=0)
    distance = interval_peaks(problem.weight, data.omega) + radius
    return {
        "S above": _half_planes(facing[:-1], data.columns[:-1], distance, low, bend),
        "S below": _half_planes(facing[:-1], data.columns[1:], distance, high, bend),
        **_envelope_rows(problem.envelope, data, problem.integrators),
    }


def interpolation_error(envelope: Envelope, steps: RealArray) -> RealArray:
    """delta = M / ln(beta)^3 (step / 2)^2, from |X''| <= the integral of t^2 M beta^-t."""
    return envelope.M / math.log(envelope.beta) ** 3 * (steps / 2) ** 2


def largest_delta(problem: LoopshapeProblem, data: Sampled) -> float | None:
    if problem.envelope is None:
        return None
    return float(interpolation_error(problem.envelope, np.diff(data.omega)).max())


def interval_peaks(weight: Model, omega: RealArray) -> RealArray:
    """The largest |W| on each interval: at an end, or where |W|^2 is stationary."""
    W = weight.transfer()
    top, bottom = _squared_magnitude(W.num), _squared_magnitude(W.den)
    stationary = (top.deriv() * bottom - top * bottom.deriv()).trim().roots()
    inside = np.append(np.sqrt(np.abs(stationary)), np.abs(np.roots(W.den).imag))
    inside = inside[(inside > omega[0]) & (inside < omega[-1])]
    ends = np.abs(response(weight, omega))
    peaks = np.maximum(ends[:-1], ends[1:])
    np.maximum.at(peaks, np.searchsorted(omega, inside) - 1, np.abs(W.response(inside)))
    return peaks


def impulse_response(X: ComplexArray, top: float) -> tuple[RealArray, RealArray]:
    """Times from 0, and the inverse transform of each column of X, sampled evenly on [0, top].

    The second half of the transform's period stands for negative time, and is left out.
    """
    period = np.pi / top
    return period * np.arange(len(X), dtype=float), np.fft.irfft(X, axis=0)[: len(X)] / period


def _half_planes(
    facing: ComplexArray,
    columns: ComplexArray,
    distance: RealArray,
    omega: RealArray,
    bend: ComplexArray | None = None,
) -> Rows:
    return Rows(-(facing[:, None] * columns).real, facing.real - distance, omega, C=bend)


def _envelope_rows(envelope: Envelope, data: Sampled, integrators: int) -> Constraints:
    X = data.columns * (1j * data.omega[:, None]) ** integrators
    if data.omega[0] > 0:
        # Re X is even in omega, so that this value at 0 is right to fourth order.
        X = np.vstack([(4 * X[0].real - X[1].real) / 3, X])
    times, impulses = impulse_response(X, data.omega[-1])
    decay = envelope.beta**-times
    # Time 0 holds any feedthrough, which is constant in frequency and so adds nothing to delta.
    kept = (times > 0) & (decay > ENVELOPE_FLOOR)
    A = impulses[kept] / (envelope.M * decay[kept, None])
    return {
        "upper envelope": Rows(A, np.ones(len(A)), times[kept], "s"),
        "lower envelope": Rows(-A, np.ones(len(A)), times[kept], "s"),
    }


def _squared_magnitude(coefficients: RealArray) -> Polynomial:
    """|p(j omega)|^2 as a polynomial in omega^2."""
    rising = coefficients[::-1]
    signs = (-1.0) ** np.arange(len(rising))
    return Polynomial(np.convolve(rising, rising * signs)[::2] * signs)
