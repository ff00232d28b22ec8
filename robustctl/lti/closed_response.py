"""The response of a closed loop from its parts as given, with no rounded matrices in between."""

from collections.abc import Callable

import numpy as np
from flint import acb_mat, ctx
from numpy.typing import NDArray

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.linalg.compensated import product
from robustctl.linalg.conditioning import centres, complex_schur, offsets, state_scales
from robustctl.linalg.precise import bits_for
from robustctl.linalg.remembered import remembered
from robustctl.lti.interconnect import cut_loop
from robustctl.lti.response import back_substitute, batches
from robustctl.lti.statespace import StateSpace

REFINEMENTS = 8
SETTLED = 1e-11
RESIDUAL = 64 * EPS  # relative to the terms of each equation
LARGE = 60  # states

Mask = NDArray[np.bool_]


@remembered
def closed_response(plant: StateSpace, K: StateSpace, omega: RealArray) -> ComplexArray:
    """That of lower_lft(plant, K), for a stable loop. It is slow, and meant for a few frequencies.

    The states, u and y are all unknowns of one system, whose entries are the data themselves.
    """
    loop = cut_loop(plant, K)
    n, z, w = len(loop.A), plant.outputs - K.inputs, plant.inputs - K.outputs
    S = np.block([[loop.A, loop.B], [loop.C, -loop.M]])
    origins = centres(np.diag(loop.A), loop.dt)
    S[:n, :n] -= np.diag(origins)
    B = np.vstack([plant.B[:, :w], np.zeros((K.order + K.outputs, w)), plant.D[z:, :w]])
    C = np.hstack([plant.C[:z], np.zeros((z, K.order)), plant.D[:z, w:], np.zeros((z, K.inputs))])
    units, D = state_scales(S), plant.D[:z, :w]
    S, B, C = S * units / units[:, None], B / units[:, None], C * units
    values, finite = np.empty((len(omega), z, w), dtype=complex), np.flatnonzero(omega < np.inf)
    if len(finite) < len(omega):
        values[:] = _solved(S[n:, n:], np.zeros((1, len(S) - n)), B[n:], C[:, n:], D)
    shifts = np.zeros((len(omega), len(S)), dtype=complex)
    shifts[finite, :n] = offsets(omega[finite], loop.dt, origins)
    if n >= LARGE:
        for part in batches(finite, len(S) * w):
            values[part], settled = _solved_by_schur(S, origins, shifts[part], B, C, D)
            finite = np.setdiff1d(finite, part[settled])
    for part in batches(finite, S.size):
        values[part] = _solved(S, shifts[part], B, C, D)
    return values


def _solved(S: RealArray, s: np.ndarray, B: RealArray, C: RealArray, D: RealArray) -> ComplexArray:
    """C (diag(s) - S)^-1 B + D for each row of s."""
    shifted = s[:, :, None] * np.eye(len(S)) - S + 0j
    rows = np.abs(shifted).max(axis=2, keepdims=True)
    shifted /= rows
    singular = np.linalg.slogdet(shifted)[0] == 0
    shifted[singular] = np.eye(len(S))
    inverse = np.linalg.inv(shifted)
    values, settled, _ = _refined(lambda residual: inverse @ (residual / rows), S, s, B, C, D)
    for k in np.flatnonzero(singular | ~settled):
        values[k] = _solved_precisely(S, s[k], B, C, D)
    return values


def _solved_by_schur(
    S: RealArray, origins: RealArray, s: ComplexArray, B: RealArray, C: RealArray, D: RealArray
) -> tuple[ComplexArray, Mask]:
    """The same at O(n^2) a frequency, and where it holds.

    The Schur form of the rounded closed loop only proposes the steps. A value counts if it has
    settled and its residual, which is that of the data, is down to rounding in every equation.
    """
    n = len(origins)
    try:
        direct = np.linalg.inv(-S[n:, n:])
        into, out = S[:n, n:] @ direct, direct @ S[n:, :n]
        T, Z = complex_schur(S[:n, :n] + into @ S[n:, :n] + np.diag(origins))
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros((len(s), *D.shape), dtype=complex), np.zeros(len(s), dtype=bool)
    distances = s[:, 0] + origins[0] - np.diag(T)[:, None]

    def solve(residual: ComplexArray) -> ComplexArray:
        driven = np.tensordot(Z.conj().T, residual[:, :n] + into @ residual[:, n:], (1, 1))
        x = Z @ back_substitute(T, distances, driven.swapaxes(1, 2))
        x = x.reshape(n, -1, len(s)).transpose(2, 0, 1)
        return np.concatenate([x, out @ x + direct @ residual[:, n:]], axis=1)

    with np.errstate(all="ignore"):
        values, settled, is_solution = _refined(solve, S, s, B, C, D)
    return values, settled & is_solution


def _refined(
    solve: Callable[[ComplexArray], ComplexArray],
    S: RealArray,
    s: np.ndarray,
    B: RealArray,
    C: RealArray,
    D: RealArray,
) -> tuple[ComplexArray, Mask, Mask]:
    """Values from an approximate solver, refined with residuals in doubled precision.

    The masks say which have settled, and which leave no more residual than rounding does.
    """
    (n, w), data = B.shape, np.block([[S, B], [C, D]])
    unit = np.tile(np.eye(w), (len(s), 1, 1))
    X, residual = np.zeros((len(s), n, w), dtype=complex), np.tile(B + 0j, (len(s), 1, 1))
    for _ in range(REFINEMENTS):
        step = solve(residual)
        X = X + step
        columns = _parts(np.hstack(list(np.concatenate([X, unit], axis=1))))
        mapped = _joined(product(data, columns)).reshape(len(data), len(s), w).swapaxes(0, 1)
        residual, values = mapped[:, :n] - s[:, :, None] * X, mapped[:, n:]
        largest = np.abs(values).max(axis=(1, 2), keepdims=True)
        noise = 8 * EPS * (np.abs(C) @ np.abs(X) + SETTLED * largest)
        settled = (np.abs(C @ step) <= SETTLED * np.abs(values) + noise).all(axis=(1, 2))
        if settled.all():
            break
    sizes = np.abs(X) + EPS * np.abs(X).max(axis=1, keepdims=True)
    terms = np.abs(S) @ sizes + np.abs(s[:, :, None]) * sizes + np.abs(B)
    return values, settled, (np.abs(residual) <= RESIDUAL * terms).all(axis=(1, 2))


def _solved_precisely(
    S: RealArray, s: np.ndarray, B: RealArray, C: RealArray, D: RealArray
) -> ComplexArray:
    shift, A, b, c, d = (acb_mat(*M.shape, M.ravel().tolist()) for M in (np.diag(s), S, B, C, D))
    with ctx.workprec(bits_for(S, s.real, s.imag)):
        values = c * (shift - A).solve(b, algorithm="approx") + d
    return np.array(values.entries(), dtype=complex).reshape(D.shape)


def _parts(X: np.ndarray) -> RealArray:
    return np.hstack([X.real, X.imag])


def _joined(parts: RealArray) -> ComplexArray:
    real, imag = np.hsplit(parts, 2)
    return real + 1j * imag
