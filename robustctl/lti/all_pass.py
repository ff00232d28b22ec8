"""A stable real system that equals a complex matrix at one frequency, and has no larger norm.

This is the construction in the proof of the small gain theorem (Zhou, Doyle and Glover, 1996).
"""

from functools import reduce

import numpy as np
import scipy

from robustctl.algebra.arrays import ComplexArray
from robustctl.lti.conversions import discretised
from robustctl.lti.interconnect import block_diagonal, series
from robustctl.lti.statespace import StateSpace

NEGLIGIBLE = 1e-9  # a phase in radians, or a share of the norm


def is_real(Delta: ComplexArray) -> bool:
    return bool(np.abs(Delta.imag).max() <= NEGLIGIBLE * np.abs(Delta).max())


def all_pass(Delta: ComplexArray, omega: float, dt: float | None) -> StateSpace:
    """Its singular values are those of Delta at every frequency, and a multiple of I stays one.

    At 0, infinity and the Nyquist frequency a real system is real, so there Delta must be.
    """
    if is_real(Delta):
        return StateSpace.static(Delta.real, dt)
    if dt:
        return discretised(all_pass(Delta, 2 / dt * np.tan(omega * dt / 2), None), dt, "tustin")
    if np.array_equal(Delta, np.diag(np.diag(Delta))):
        return _diagonal(np.diag(Delta), omega)
    U, sizes, V = np.linalg.svd(Delta)
    if (sizes[1:] <= NEGLIGIBLE * sizes[0]).all():
        turn = np.exp(1j * np.angle(V[0, np.abs(V[0]).argmax()]))
        row, column = V[0] / turn, U[:, 0] * turn
        gain = StateSpace.static(np.full(Delta.shape, sizes[0]))
        return reduce(series, [_diagonal(row, omega), gain, _diagonal(column, omega)])
    gain = StateSpace.static(scipy.linalg.diagsvd(sizes, *Delta.shape))
    return reduce(series, [_unitary(V, omega), gain, _unitary(U, omega)])


def _unitary(U: ComplexArray, omega: float) -> StateSpace:
    """U = Q diag(phases) R^T with real orthogonal Q and R, as the two parts of U^T U commute."""
    square = U.T @ U
    R = np.linalg.eigh(square.real + np.e * square.imag)[1]
    phases = np.sqrt(np.diag(R.T @ square @ R) + 0j)
    Q = (U @ R / phases).real
    return reduce(series, [StateSpace.static(R.T), _diagonal(phases, omega), StateSpace.static(Q)])


def _diagonal(values: ComplexArray, omega: float) -> StateSpace:
    return block_diagonal(*(_scalar(complex(value), omega) for value in values))


def _scalar(value: complex, omega: float) -> StateSpace:
    """gain (corner - s) / (corner + s), whose phase lag at omega is 2 atan(omega / corner)."""
    if abs(value.imag) <= NEGLIGIBLE * abs(value):
        return StateSpace.static(value.real)
    gain = abs(value) if value.imag < 0 else -abs(value)
    corner = omega / np.tan(-np.angle(value / gain) / 2)
    return StateSpace.from_matrix(np.array([[-corner, corner], [2 * gain, -gain]]), 1)
