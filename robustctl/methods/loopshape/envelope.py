"""The prior that the loop's impulse response keeps within a decaying envelope (de Vries, 1994).

It is a prior on X, which is L with its integrator, if it has one, divided out.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.transfer import Transfer
from robustctl.methods.loopshape.damping import second_differences
from robustctl.methods.loopshape.problem import (
    ENVELOPE_FLOOR,
    Envelope,
    GainBound,
    LoopshapeProblem,
)
from robustctl.methods.loopshape.rows import Constraints, ConvexRows, half_planes
from robustctl.methods.loopshape.sampling import Sampled, weight

HEADROOM = 1.2
FASTEST_DECAY = 700.0  # in 1/s; beta is its exponential


def intergrid_rows(
    problem: LoopshapeProblem, data: Sampled, normal: ComplexArray, envelope: Envelope, share: float
) -> Constraints:
    """Both ends of each interval keep one half-plane, by the radius within which L follows a chord.

    The half-plane keeps L out of the disc of radius |W| about -1. A `share` of the radius below 1
    stands for a finer grid. These are problems (26) and (29) of Galdos, Karimi and Longchamp
    (2010), with corrected bounds.
    """
    integrators, columns = problem.integrators(data.case), data.columns
    low, high = data.omega[:-1], data.omega[1:]
    radius = share * interpolation_error(envelope, high - low, None)
    bend = None
    if integrators:
        radius = radius / low
        spread = (high - low) / (np.sqrt(low) + np.sqrt(high)) ** 2
        bend = share * spread[:, None] * np.diff(columns, axis=0)
    W = np.max([interval_peaks(bound, data.omega) for bound in problem.bounds], axis=0)
    b = normal[:-1].real - (W + radius)
    return {
        "S above": half_planes(normal[:-1], columns[:-1], b, low, bend),
        "S below": half_planes(normal[:-1], columns[1:], b, high, bend),
    }


def interpolation_error(envelope: Envelope, steps: RealArray, dt: float | None) -> RealArray:
    """delta, the most by which X leaves its chord over each step."""
    return _curvature(envelope, dt) * (steps / 2) ** 2


def _curvature(envelope: Envelope, dt: float | None) -> float:
    """The most that |X''| / 2 can be: half the integral, or the sum, of t^2 M beta^-t."""
    rate = math.log(envelope.beta)
    if not dt:
        return envelope.M / rate**3
    decay = math.exp(-rate * dt)
    return envelope.M * decay * (1 + decay) / 2 * (dt / -math.expm1(-rate * dt)) ** 3


def differentiator(problem: LoopshapeProblem, data: Sampled, omega: RealArray) -> np.ndarray:
    """X / L: s, or the backward difference, for a loop with an integrator, and otherwise 1."""
    dt = problem.basis.dt
    s = -np.expm1(-1j * omega * dt) / dt if dt else 1j * omega
    return s ** problem.integrators(data.case)


def largest_delta(envelope: Envelope | None, data: list[Sampled], dt: float | None) -> float | None:
    if envelope is None:
        return None
    steps = (np.diff(each.omega) for each in data if not each.case.is_inside)
    return max(float(interpolation_error(envelope, each, dt).max()) for each in steps)


def _fitted_to_curvature(problem: LoopshapeProblem, data: list[Sampled], x: RealArray) -> Envelope:
    """That of a single lag with the size and the curvature that the samples of X show."""
    curves = [(d.omega, d.loop(x) * differentiator(problem, d, d.omega)) for d in data]
    size = max(np.abs(X).max() for _, X in curves)
    bend = max(np.abs(second_differences(*curve)).max() for curve in curves)
    bend = max(bend, size / max(omega[-1] for omega, _ in curves) ** 2)
    beta = math.exp(min(math.sqrt(size / bend), FASTEST_DECAY))
    return Envelope(float(HEADROOM * bend / _curvature(Envelope(1, beta), problem.basis.dt)), beta)


def fitted_envelope(problem: LoopshapeProblem, data: list[Sampled], x: RealArray) -> Envelope:
    """The envelope of least delta that holds this design's impulse responses, with room."""
    if not problem.has_inverse_transform:
        return _fitted_to_curvature(problem, data, x)
    found = [_impulses(d, problem.integrators(d.case)) for d in data if not d.case.is_inside]
    times = np.concatenate([times[1:] for times, _ in found])
    sizes = np.concatenate([np.abs(impulses[1:] @ x) for _, impulses in found])
    reach = -math.log(ENVELOPE_FLOOR)
    rates = np.geomspace(reach / times.max(), min(reach / (20 * times.min()), FASTEST_DECAY), 60)
    heights = [
        np.max((sizes * np.exp(np.minimum(rate * times, reach)))[rate * times < reach], initial=0)
        for rate in rates
    ]
    # The tail that the rows leave out must fit too, since delta assumes it.
    tails = [sizes[rate * times >= reach].max(initial=0) / ENVELOPE_FLOOR for rate in rates]
    M = HEADROOM * np.maximum(heights, tails)
    best = int(np.argmin(M / rates**3))
    return Envelope(float(M[best]), math.exp(rates[best]))


def interval_peaks(bound: GainBound, omega: RealArray) -> RealArray:
    """The largest |W| on each interval: at an end, or where |W|^2 is stationary."""
    W = bound.model.transfer()
    W = Transfer(W.den, W.num) if bound.is_limit else W
    top, bottom = _squared_gain(W.num), _squared_gain(W.den)
    stationary = (top.deriv() * bottom - top * bottom.deriv()).trim().roots()
    inside = np.append(np.sqrt(np.abs(stationary)), np.abs(np.roots(W.den).imag))
    inside = inside[(inside > omega[0]) & (inside < omega[-1])]
    ends = weight(bound, omega)
    peaks = np.maximum(ends[:-1], ends[1:])
    np.maximum.at(peaks, np.searchsorted(omega, inside) - 1, np.abs(W.response(inside)))
    return peaks


def impulse_response(X: ComplexArray, top: float) -> tuple[RealArray, RealArray]:
    """Times from 0, and the inverse transform of each column of X, sampled evenly on [0, top].

    The second half of the transform's period stands for negative time, and is left out.
    """
    period = np.pi / top
    return period * np.arange(len(X), dtype=float), np.fft.irfft(X, axis=0)[: len(X)] / period


def _impulses(data: Sampled, integrators: int) -> tuple[RealArray, RealArray]:
    X = data.columns * (1j * data.omega[:, None]) ** integrators
    if data.omega[0] > 0:
        # Re X is even in omega, so that this value at 0 is right to fourth order.
        X = np.vstack([(4 * X[0].real - X[1].real) / 3, X])
    return impulse_response(X, data.omega[-1])


def envelope_rows(problem: LoopshapeProblem, data: Sampled, envelope: Envelope) -> Constraints:
    """What the samples can show of the envelope: the impulse response, or else the curvature."""
    if not problem.has_inverse_transform:
        # Samples much closer than the envelope's rate of decay would show only their noise.
        cells = np.floor(2 * data.omega / math.log(envelope.beta))
        firsts = np.unique(cells, return_index=True)[1]
        if len(omega := data.omega[firsts]) < 3:
            return {}
        X = data.columns[firsts] * differentiator(problem, data, omega)[:, None]
        C = second_differences(omega, X) / _curvature(envelope, problem.basis.dt)
        rows = ConvexRows(np.zeros(C.shape), np.ones(len(C)), omega[1:-1], C=C)
        return {"envelope between samples": rows}
    times, impulses = _impulses(data, problem.integrators(data.case))
    decay = envelope.beta**-times
    # Time 0 holds any feedthrough, which is constant in frequency and so adds nothing to delta.
    kept = (times > 0) & (decay > ENVELOPE_FLOOR)
    A = impulses[kept] / (envelope.M * decay[kept, None])
    return {
        "upper envelope": ConvexRows(A, np.ones(len(A)), times[kept], "s"),
        "lower envelope": ConvexRows(-A, np.ones(len(A)), times[kept], "s"),
    }


def _squared_gain(coefficients: RealArray) -> Polynomial:
    """|p(j omega)|^2 as a polynomial in omega^2."""
    rising = coefficients[::-1]
    signs = (-1.0) ** np.arange(len(rising))
    return Polynomial(np.convolve(rising, rising * signs)[::2] * signs)
