"""The poles and zeros of matrices with one input and one output, found with no polynomial."""

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.linalg.conditioning import state_scales
from robustctl.linalg.stability import poles
from robustctl.lti.statespace import StateSpace

SINGULAR = 1e-13  # the inverse condition number below which a matrix has an eigenvalue at 0
NEAR_ZERO = 1e-7  # how far rounding moves a double one, relative to the matrix
NO_FEEDTHROUGH = 1e-10  # relative to C; a zero further out than this is the work of rounding


def poles_in_s(system: StateSpace) -> ComplexArray:
    """The poles in s, or the s for which exp(s dt) is one. Integrators are exactly 0."""
    return _in_s(_shifted(system), system.dt)


def zeros_in_s(system: StateSpace) -> ComplexArray:
    """The finite zeros, likewise. Those at infinity are first deflated, one state at a time.

    This is the reduction of Emami-Naeini and Van Dooren (1982) for a single loop.
    """
    if not system.order:
        return np.zeros(0, complex)
    G = system.with_dynamics(system.dynamics.scaled(system.dt))
    A, b, c, d = _shifted(G).astype(float), G.B[:, 0], G.C[0].astype(float), G.D.item()
    while not d and b.any():
        moved = np.union1d([0], np.flatnonzero(b))  # The reflection leaves the other states alone.
        Q = np.linalg.qr(b[moved, None], mode="complete")[0]
        A[moved] = Q.T @ A[moved]
        A[:, moved], c[moved] = A[:, moved] @ Q, c[moved] @ Q
        d = c[0] if abs(c[0]) > NO_FEEDTHROUGH * np.linalg.norm(c) else 0.0
        A, b, c = A[1:, 1:], A[1:, 0], c[1:]
    return _in_s(A - np.outer(b, c) / d, system.dt) if d else np.zeros(0, complex)


def _shifted(system: StateSpace) -> RealArray:
    return system.A - np.eye(system.order) if system.dt else system.A


def _in_s(A: RealArray, dt: float | None) -> ComplexArray:
    """From a matrix whose eigenvalues are s, or z - 1."""
    if not len(A):
        return np.zeros(0, complex)
    roots, units = poles(A), state_scales(A)
    sizes = np.linalg.svd(A * units / units[:, None], compute_uv=False)
    if sizes[-1] <= SINGULAR * sizes[0]:
        roots[np.abs(roots) <= NEAR_ZERO * sizes[0]] = 0
    if not dt:
        return roots
    return np.asarray(np.log(1 + roots[np.abs(1 + roots) > NEAR_ZERO]) / dt, dtype=complex)
