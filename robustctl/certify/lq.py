"""The referee's linear-quadratic theory: costs, definiteness, and modes that no input can move.

Costs take arb_mat, and are computed within `working_precision`.
"""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from flint import arb_mat, ctx, fmpq_mat, nmod_mat

from robustctl.algebra.arrays import RealArray
from robustctl.certify.balls import FlintArray, as_table, flint_matrix
from robustctl.errors import NumericalError, library_warnings
from robustctl.outcome import Evidence, close

_SMALL = 6  # states; up to here the equation is solved in balls
_MOST_BALL_STATES = 32  # and up to here if LAPACK cannot solve it
_BITS, _LARGE_BITS = 384, 128
_REFINEMENTS = 12
_ACCURACY = 1e-11
_PRIME = 2**61 - 1


def working_precision(states: int) -> AbstractContextManager[Any]:
    return ctx.workprec(_BITS if states <= _MOST_BALL_STATES else _LARGE_BITS)


def ball_matrix(table: np.ndarray) -> Any:
    """An arb_mat from an array of rationals, balls or floating-point numbers."""
    return arb_mat(*table.shape, table.ravel().tolist())


def floats(matrix: Any) -> RealArray:
    return as_table(matrix).astype(float)


def inner(first: Any, second: Any) -> float:
    """tr(first' second)."""
    return float(sum(a * b for a, b in zip(first.entries(), second.entries(), strict=True)))


@dataclass(frozen=True, eq=False)
class CostMatrix:
    P: Any
    evidence: Evidence


def cost_matrix(F: Any, W: Any, discrete: bool) -> CostMatrix:
    """P in F'P + PF + W = 0, or in F'PF - P + W = 0, for a symmetric W.

    If F is stable, which is not tested, x0'P x0 is the integral or the sum of x'Wx from x0.
    """
    if F.nrows() > _SMALL and (P := _refined(F, W, discrete)) is not None:
        return CostMatrix(P, Evidence.FLOATING)
    if F.nrows() <= _MOST_BALL_STATES and (P := _enclosed(F, W, discrete)) is not None:
        return CostMatrix(P, Evidence.ENCLOSURE)
    raise NumericalError("the referee cannot solve the Lyapunov equation")


def lyapunov_residual(F: Any, P: Any, W: Any, discrete: bool) -> Any:
    """F'P + PF + W, or F'PF - P + W, for a symmetric P."""
    PF = P * F
    return W + (F.transpose() * PF - P if discrete else PF + PF.transpose())


def estimated_cost(change: RealArray, W: RealArray, discrete: bool) -> RealArray:
    """The same P by LAPACK alone. `change` is F, or in discrete time F - I.

    With T = (F + I)^-1, the discrete equation is the continuous one in (F - I) T and 2 T'WT.
    """
    with library_warnings("ignore"):
        change, (scale, _) = scipy.linalg.matrix_balance(change, permute=False, separate=True)
        units = np.outer(scale, scale)
        W = W * units
        if discrete:
            T = np.linalg.inv(change + 2 * np.eye(len(W)))
            change, W = change @ T, 2 * T.T @ W @ T
        P = scipy.linalg.solve_continuous_lyapunov(change.T, -W)
    return np.asarray((P + P.T) / 2 / units)


def is_positive(M: Any) -> bool:
    """Whether a symmetric M is proven positive definite: |T'MT - I| < 1 for some T."""
    middle = floats(M)
    if not (np.isfinite(middle).all() and (np.diag(middle) > 0).all()):
        return False
    units = np.diag(middle) ** -0.5
    values, vectors = np.linalg.eigh(middle * np.outer(units, units))
    if not values[0] > 0:
        return False
    T = ball_matrix(units[:, None] * vectors / np.sqrt(values))
    error = T.transpose() * M * T - ball_matrix(np.eye(len(units)))
    return bool(sum(entry * entry for entry in error.entries()) < 1)


def regulator_cost(
    A: Any, B: Any, Q: Any, R: Any, guess: RealArray, discrete: bool, initial: Any, tolerance: float
) -> float:
    """tr(P initial) for the LQ regulator, or NaN unless `guess` is its P within `tolerance`.

    A step of Kleinman's iteration (1968) changes `guess` unless that solves the Riccati equation.
    """
    P = ball_matrix(guess)
    BP = B.transpose() * P
    K = (R + BP * B).solve(BP * A) if discrete else R.solve(BP)
    cost = inner(cost_matrix(A - B * K, Q + K.transpose() * R * K, discrete).P, initial)
    return cost if close(cost, inner(P, initial), tolerance) else np.nan


def _refined(F: Any, W: Any, discrete: bool) -> Any:
    """LAPACK's solution, corrected for a residual taken in balls; None if that does not settle."""
    n = F.nrows()
    change, P, residual = floats(F - ball_matrix(np.eye(n)) if discrete else F), arb_mat(n, n), W
    size = 0.0
    with suppress(np.linalg.LinAlgError, ValueError):
        for _ in range(_REFINEMENTS):
            step = estimated_cost(change, floats(residual), discrete)
            P, size = P + ball_matrix(step), size or np.abs(step).max()
            if np.abs(step).max() <= _ACCURACY * size < np.inf:
                return P
            residual = lyapunov_residual(F, P, W, discrete)
    return None


def _enclosed(F: Any, W: Any, discrete: bool) -> Any:
    """The equation as a linear system in the upper triangle of P; None if it may be singular."""
    n, entries = F.nrows(), F.tolist()
    pairs = [(i, j) for i in range(n) for j in range(i, n)]
    place = {key: k for k, (i, j) in enumerate(pairs) for key in ((i, j), (j, i))}
    rows: list[list[Any]] = [[0] * len(pairs) for _ in pairs]
    for row, (i, j) in zip(rows, pairs, strict=True):
        if discrete:
            row[place[i, j]] = -1
            for (k, m), column in place.items():
                row[column] += entries[k][i] * entries[m][j]
        else:
            for k in range(n):
                row[place[k, j]] += entries[k][i]
                row[place[i, k]] += entries[k][j]
    try:
        found = arb_mat(rows).solve(arb_mat([[-W[pair]] for pair in pairs])).entries()
    except ZeroDivisionError:
        return None
    if not max(each.rad() for each in found) <= _ACCURACY * max(abs(each.mid()) for each in found):
        return None
    return arb_mat([[found[place[i, j]] for j in range(n)] for i in range(n)])


def unreachable_polynomial(A: FlintArray, B: FlintArray) -> Any:
    """det(xI - A) divided by that of A on the span of B, AB, ...; the entries are rational.

    Pass A' and C' for the modes that cannot be seen.
    """
    # States to which no path leads are out of reach whatever the values are.
    reached, links = (B != 0).any(axis=1), A != 0
    for _ in range(len(A)):
        reached = reached | links[:, reached].any(axis=1)
    hidden = flint_matrix(A[np.ix_(~reached, ~reached)]).charpoly()
    if not reached.any():
        return hidden
    square, blocks = flint_matrix(A[np.ix_(reached, reached)].T), [flint_matrix(B[reached].T)]
    depth, rank = _modular_rank(square, blocks[0])
    if rank == square.nrows():
        return hidden
    for _ in range(depth - 1):
        blocks.append(blocks[-1] * square)
    echelon, rank = flint_matrix(np.vstack([as_table(block) for block in blocks])).rref()
    basis = as_table(echelon)[:rank]
    image = flint_matrix(basis) * square
    restricted = flint_matrix(as_table(image)[:, (basis != 0).argmax(axis=1)])
    if restricted * flint_matrix(basis) != image:
        raise NumericalError("the referee cannot find the reachable subspace")
    return hidden * square.charpoly() // restricted.charpoly()


def _modular_rank(square: fmpq_mat, first: fmpq_mat) -> tuple[int, int]:
    """How many blocks of [first; first square; ...] add to its rank modulo a prime, and that rank.

    It is never above the true rank, whose rationals grow long.
    """
    step, block = (nmod_mat(M.numer_denom()[0], _PRIME) for M in (square, first))
    entries: list[Any] = []
    depth = rank = 0
    while depth < square.nrows():
        entries += block.entries()
        found = nmod_mat(len(entries) // square.nrows(), square.nrows(), entries, _PRIME).rank()
        if found == rank:
            break
        block, depth, rank = block * step, depth + 1, found
    return depth, rank
