"""The response of a closed loop from its parts as given, with no rounded matrices in between."""

import numpy as np
import scipy

from robustctl.systems import precise
from robustctl.systems.arrays import EPS, ComplexArray, RealArray
from robustctl.systems.compensated import product
from robustctl.systems.conditioning import state_scales
from robustctl.systems.interconnect import cut_loop
from robustctl.systems.statespace import StateSpace, boundary_points

REFINEMENTS = 8
SETTLED = 1e-13


def closed_response(plant: StateSpace, K: StateSpace, omega: RealArray) -> ComplexArray:
    """That of lower_lft(plant, K), for a stable loop. It is slow, and meant for a few frequencies.

    The states, u and y are all unknowns of one system, whose entries are the data themselves.
    """
    loop = cut_loop(plant, K)
    n, z, w = len(loop.A), plant.outputs - K.inputs, plant.inputs - K.outputs
    S = np.block([[loop.A, loop.B], [loop.C, -loop.M]])
    B = np.vstack([plant.B[:, :w], np.zeros((K.order + K.outputs, w)), plant.D[z:, :w]])
    C = np.hstack([plant.C[:z], np.zeros((z, K.order)), plant.D[:z, w:], np.zeros((z, K.inputs))])
    units, D = state_scales(S), plant.D[:z, :w]
    S, B, C = S * units / units[:, None], B / units[:, None], C * units
    is_state = np.arange(len(S)) < n
    values = [
        _solved(S[n:, n:], np.zeros(len(S) - n), B[n:], C[:, n:], D)
        if np.isinf(frequency)
        else _solved(S, boundary_points(frequency, loop.dt) * is_state, B, C, D)
        for frequency in omega
    ]
    return np.array(values)


def _solved(S: RealArray, s: np.ndarray, B: RealArray, C: RealArray, D: RealArray) -> ComplexArray:
    """C (diag(s) - S)^-1 B + D, refined with residuals in doubled precision."""
    shifted, (n, w) = np.diag(s) - S + 0j, B.shape
    rows = np.abs(shifted).max(axis=1, keepdims=True)
    factors = scipy.linalg.lapack.zgetrf(shifted / rows)[:2]
    data, unit = np.hstack([S, B, np.diag(s.real), np.diag(s.imag)]), np.eye(w, 2 * w)
    X, residual = np.zeros((n, w), dtype=complex), B + 0j
    for _ in range(REFINEMENTS):
        step = scipy.linalg.lu_solve(factors, residual / rows, check_finite=False)
        X = X + step
        if not np.isfinite(X).all():
            break
        value = _joined(product(np.hstack([C, D]), np.vstack([_parts(X), unit])))
        noise = EPS * (np.abs(C) @ np.abs(X) + SETTLED * np.abs(value).max())
        if (np.abs(C @ step) <= SETTLED * np.abs(value) + 8 * noise).all():
            return value
        residual = _joined(product(data, np.vstack([_parts(X), unit, -_parts(X), _parts(X / 1j)])))
    return _solved_precisely(S, s, B, C, D)


def _solved_precisely(
    S: RealArray, s: np.ndarray, B: RealArray, C: RealArray, D: RealArray
) -> ComplexArray:
    real, imag, dynamics = map(precise.exact, (np.diag(s.real), np.diag(s.imag), S))
    with precise.precision(precise.digits_for(S, s.real, s.imag)):
        shifted = np.block([[real - dynamics, -imag], [imag, real - dynamics]])
        X = precise.solve(shifted, precise.exact(np.vstack([B, 0 * B])))
        parts = precise.exact(C) @ np.hstack(np.split(X, 2)) + precise.exact(_parts(D))
    return _joined(parts.astype(float))


def _parts(X: np.ndarray) -> RealArray:
    return np.hstack([X.real, X.imag])


def _joined(parts: RealArray) -> ComplexArray:
    real, imag = np.hsplit(parts, 2)
    return real + 1j * imag
