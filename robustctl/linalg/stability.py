"""Poles, and a test of stability that is never wrongly True.

Floating point decides only where its error bounds allow; otherwise Routh's test is run on the exact
characteristic polynomial. A pole on the boundary is not stable, nor is one that only the
rounding of the data has moved inside, as in (z - 1)(z - 0.3) multiplied out.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import scipy
from flint import fmpq_mat

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.algebra.integer_polynomials import composed, to_array, to_fmpq_poly
from robustctl.algebra.routh import is_hurwitz
from robustctl.linalg.conditioning import (
    CROWDED,
    SPREAD,
    Dynamics,
    eigenvalues,
    main_centre,
    require_finite,
    state_scales,
    time_scales,
)
from robustctl.linalg.precise import rational_matrix

DATA_ROUNDING = 4 * EPS
CLEAR_MARGIN = 1e-6  # relative to a typical pole: a margin that rounded data do not explain
ROUNDING_TRIALS = 3
TRUSTED_INVERSE = 0.1  # the largest |I - V^-1 V| at which eigenvectors are used


def poles(A: np.ndarray, spread: float = SPREAD, dt: float | None = None) -> ComplexArray:
    """The eigenvalues of A, the slow ones accurate even beside very fast ones.

    A well-conditioned one has a relative error of about `spread` roundings. Poles crowded about
    z = 1 are found with or without `dt`, which adds their separation by time scale.
    """
    bare = Dynamics(A, np.zeros((len(A), 0)), np.zeros((0, len(A))))
    if dt is None and (near_one := np.abs(np.diag(A) - 1) < CROWDED).any():
        bare = bare.in_units(state_scales(A - np.diag(near_one)))
    blocks = [(block, main_centre(block.A, dt)) for block in time_scales(bare, dt, spread)]
    found = [eigenvalues(block.shifted(centre).A) + centre for block, centre in blocks]
    return np.concatenate(found).astype(complex)


def boundary_excess(values: np.ndarray, dt: float | None) -> RealArray:
    """How far each pole lies beyond the stability boundary: Re s, or |z| - 1."""
    return np.real(values) if dt is None else np.abs(values) - 1


def is_stable(A: RealArray, dt: float | None = None) -> bool:
    """Whether every eigenvalue of the real matrix A has Re s < 0, or |z| < 1 if `dt` is set."""
    A = np.asarray(A, dtype=float)
    return decide_stability(A, np.abs(A), lambda: rational_matrix(A), dt)


def decide_stability(
    A: RealArray, terms: RealArray, unrounded: Callable[[], Any], dt: float | None
) -> bool:
    """Stability of the fmpq_mat `unrounded()`, which A matches to a few roundings of `terms`."""
    require_finite(A, terms)
    if not A.size:
        return True
    if (verdict := _floating_verdict(A, terms, dt)) is not None:
        return verdict
    # The poles are those of the diagonal blocks of a block triangular form, which may be small.
    count, labels = scipy.sparse.csgraph.connected_components(terms != 0, connection="strong")
    entries = cache(lambda: np.array(unrounded().tolist(), dtype=object))
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        verdict = _floating_verdict(A[block], terms[block], dt) if count > 1 else None
        if verdict is None:
            verdict = _exact_verdict(
                fmpq_mat(entries()[block].tolist()), A[block], terms[block], dt
            )
        if not verdict:
            return False
    return True


def _floating_verdict(A: RealArray, terms: RealArray, dt: float | None) -> bool | None:
    scale = state_scales(A, dt)
    similarity = scale / scale[:, None]
    A, error = A * similarity, (len(A) + 4) * DATA_ROUNDING * terms * similarity
    with np.errstate(all="ignore"):
        verdict = _disc_verdict(A, error, dt)
        return True if verdict is None and _has_lyapunov_proof(A, error, dt) else verdict


def _disc_verdict(A: RealArray, error: RealArray, dt: float | None) -> bool | None:
    """Gershgorin's theorem on V^-1 A V, for the computed eigenvectors V."""
    try:
        values, V = np.linalg.eig(A)
        inverse = np.abs(np.linalg.inv(V))
    except np.linalg.LinAlgError:
        return None
    rounding = len(A) * DATA_ROUNDING * np.abs(V)
    if not np.linalg.norm(inverse @ rounding, np.inf) < TRUSTED_INVERSE:
        return None
    residual = np.abs(A @ V - V * values) + error @ np.abs(V) + rounding * np.abs(values)
    radii = 2 * (inverse @ residual).sum(axis=1)
    excess = boundary_excess(values, dt)
    if (excess + radii < 0).all():
        return True
    # A group of discs that touches no other holds as many poles as it has discs.
    outside = excess >= radii
    apart = (
        np.abs(values[outside, None] - values[~outside]) > radii[outside, None] + radii[~outside]
    )
    return False if outside.any() and apart.all() else None


def _has_lyapunov_proof(A: RealArray, error: RealArray, dt: float | None) -> bool:
    """Whether some P > 0 decreases despite `error`. Unlike discs, this suits repeated poles."""
    identity = np.eye(len(A))
    try:
        inverse = identity if dt is None else np.linalg.inv(A + identity)
        T, Z = scipy.linalg.schur(A if dt is None else identity - 2 * inverse)
    except (np.linalg.LinAlgError, ValueError):
        return False
    weight = identity if dt is None else 2 * (inverse @ Z).T @ (inverse @ Z)
    P = Z @ scipy.linalg.lapack.dtrsyl(T, T, -weight, "T")[0] @ Z.T
    P = (P + P.T) / 2
    if not np.isfinite(P).all():
        return False
    change = A.T @ P + P @ A if dt is None else A.T @ P @ A - P
    doubt = np.abs(P) @ error if dt is None else (np.abs(A) + error).T @ np.abs(P) @ error
    extremes = np.linalg.eigvalsh(P)[[0, -1]]
    positive = extremes[0] > len(A) * DATA_ROUNDING * extremes[1]
    return bool(positive and np.linalg.norm(change + identity) + 4 * np.linalg.norm(doubt) < 0.5)


def _exact_verdict(A: Any, rounded: RealArray, terms: RealArray, dt: float | None) -> bool:
    polynomial = A.charpoly()
    if not _roots_are_stable(polynomial, dt):
        return False
    typical = 1.0 if dt is not None else float(np.median(np.abs(poles(rounded))))
    if typical > 0 and _roots_are_stable(polynomial, dt, CLEAR_MARGIN * typical):
        return True
    # A pole this near the boundary counts only if the last bits of the data do not decide it.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (ROUNDING_TRIALS, *terms.shape))
    signs[0] = 1.0
    changes = map(rational_matrix, DATA_ROUNDING * terms * np.concatenate([signs, -signs]))
    return all(_roots_are_stable((A + change).charpoly(), dt) for change in changes)


def _roots_are_stable(p: Any, dt: float | None, margin: float = 0.0) -> bool:
    """Whether every root of an fmpq_poly has Re s < -margin, or |z| < 1 - margin."""
    line = [-Fraction(margin), Fraction(1)] if dt is None else [Fraction(0), 1 - Fraction(margin)]
    moved = to_array(p(to_fmpq_poly(line)).numer(), len(p))
    return is_hurwitz(moved if dt is None else composed(moved, (1, 1), (1, -1)))
