"""A discrete controller in modal delta form, x += F x + B y, with F = A - I block diagonal.

Fast sampling crowds the poles at z = 1, where rounding A would move them by their whole distance
from 1. F holds that distance itself (Middleton and Goodwin, Digital Control and Estimation, 1990).
"""

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import ProblemError
from robustctl.linalg.conditioning import state_scales
from robustctl.lti.statespace import StateSpace

# Modes are parted only by a transformation this small, as their terms would otherwise cancel.
_LARGEST_COUPLING = 30.0
# The anti-windup acts where the controller's gain is above this share of that at crossover.
_TRACKED_GAIN = 0.3


def modal(K: StateSpace) -> StateSpace:
    """Blocks of one real pole or a pair. Close poles share a triangular block.

    The method is that of Bavely and Stewart, SIAM J. Numer. Anal. 16, 1979.
    """
    if not (n := K.order):
        return K
    F = K.A - np.eye(n)
    d = state_scales(F)
    F, Q, integrators = _schur(F * d / d[:, None])
    B, C = Q.T @ (K.B / d[:, None]), (K.C * d) @ Q
    start = 0
    for stop in range(max(integrators, 1), n + 1):
        own, rest = slice(start, stop), slice(stop, n)
        if stop < n and F[stop, stop - 1]:
            continue
        if F[own, rest].any():
            X = scipy.linalg.solve_sylvester(F[own, own], -F[rest, rest], -F[own, rest])
            if not np.abs(X).max() <= _LARGEST_COUPLING:
                continue
            B[own] -= X @ B[rest]
            C[:, rest] += C[:, own] @ X
            F[own, rest] = 0
        if B[own].any() and C[:, own].any():
            scale = 2.0 ** np.round(np.log2(np.abs(C[:, own]).max()))
            B[own], C[:, own] = B[own] * scale, C[:, own] / scale
        start = stop
    return StateSpace(np.eye(n) + F, B, C, K.D, K.dt)


def _schur(F: RealArray) -> tuple[RealArray, RealArray, int]:
    """Q' F Q and Q, with the integrators first and exactly zero, and their number."""
    n, k = len(F), 0
    Q, noise = np.eye(n), 4 * n * EPS * max(1.0, float(np.linalg.norm(F, 2)))
    while k < n:
        _, sigma, Vt = np.linalg.svd(F[k:, k:])
        if not (null := int(np.sum(sigma <= noise))):
            break
        V = Vt[::-1].T
        F[:, k:], Q[:, k:] = F[:, k:] @ V, Q[:, k:] @ V
        F[k:] = V.T @ F[k:]
        F[k:, k : k + null] = 0
        k += null
    if k < n:
        F[k:, k:], V = scipy.linalg.schur(F[k:, k:])
        F[:k, k:], Q[:, k:] = F[:k, k:] @ V, Q[:, k:] @ V
    return F, Q, k


def in_float(M: RealArray) -> RealArray:
    """The nearest floats. Subnormal ones become zero, as some processors would make them."""
    if np.abs(M).max(initial=0) > np.finfo(np.float32).max:
        raise ProblemError("a number of the code is too large for a float; use other units")
    return np.where(np.abs(M) < np.finfo(np.float32).tiny, 0, M).astype(np.float32).astype(float)


def rounded(K: StateSpace) -> StateSpace:
    """With A - I, B, C and D in float. A - I has no bit below 2^-53, so A holds it exactly."""
    identity = np.eye(K.order)
    F, B, C, D = map(in_float, (K.A - identity, K.B, K.C, K.D))
    return StateSpace(identity + F, B, C, D, K.dt)


def tracking_gain(K: StateSpace, crossover: float, single: bool) -> RealArray:
    """L of the anti-windup term L (limited u - u), for which A - L C is stable.

    It is the Kalman gain for noise that enters as y does. That takes the poles to near the
    controller's zeros, as Hanus's conditioning does, but needs no invertible D and no stable zeros.
    """
    gains = np.linalg.norm(K.response(crossover)[0], axis=1)
    gains = np.where(np.isfinite(gains) & (gains > 0), gains, 1.0)
    C, D = K.C / gains[:, None], K.D / gains[:, None]
    R, S = D @ D.T + _TRACKED_GAIN**2 * np.eye(K.outputs), K.B @ D.T
    try:
        P = scipy.linalg.solve_discrete_are(K.A.T, C.T, K.B @ K.B.T, R, s=S)
        L = np.linalg.solve(C @ P @ C.T + R, (K.A @ P @ C.T + S).T).T / gains
        L = in_float(L) if single else L
        if np.abs(np.linalg.eigvals(K.A - L @ K.C)).max() < 1:
            return np.asarray(L)
    except ValueError:  # SciPy's word for a Riccati equation without a stabilising solution
        pass
    raise ProblemError(
        "no anti-windup gain was found that keeps this controller's states bounded; "
        "leave out --limits, and limit u in your own code"
    )
