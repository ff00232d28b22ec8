"""A quadratic objective under many small linear matrix inequalities, in few unknowns.

Each step solves a system of the size of the unknowns. A general conic solver factors one with a
row for each entry of each inequality, and takes complex ones at twice their size.
"""

from contextlib import suppress

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray

MAX_STEPS = 50
GAP, RESIDUAL = 1e-6, 1e-8
TO_BOUNDARY = 0.95


def adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


def maximise_under_lmis(c: RealArray, Q: RealArray, F0: ComplexArray, F: ComplexArray) -> RealArray:
    """The y with the most c'y - y'Q y / 2 for which each F0[b] + sum y_i F[b, i] is semidefinite.

    The matrices are Hermitian, and F0 and the optimum are of size 1. This is Mehrotra's predictor
    and corrector with the direction of Helmberg, Rendl, Vanderbei and Wolkowicz (1996). If it
    breaks down, its last iterate is returned, so the caller must test the answer.
    """
    count, n, size, _ = F.shape
    F = np.ascontiguousarray(F.swapaxes(0, 1))
    flat = F.reshape(n, -1).view(float)
    # All the F[b, i] of one b side by side, so that each product is one call of BLAS.
    wide = np.ascontiguousarray(F.transpose(1, 2, 0, 3)).reshape(count, size, n * size)

    def traces(X: ComplexArray) -> RealArray:
        return np.asarray(flat @ X.ravel().view(float))

    def combined(y: RealArray) -> ComplexArray:
        return np.asarray((y @ flat).view(complex).reshape(F0.shape))

    y, S = np.zeros(n), np.tile(np.eye(size, dtype=complex), (count, 1, 1))
    X = S * max(1.0, np.abs(c).max() / count)
    with suppress(np.linalg.LinAlgError):
        for _ in range(MAX_STEPS):
            R, gap = F0 + combined(y) - S, np.vdot(X, S).real
            if gap < GAP and np.abs(R).max() < RESIDUAL:
                break
            roots = np.linalg.inv(np.linalg.cholesky(np.stack([X, S])))
            inverse = adjoint(roots[1]) @ roots[1]
            products = (X @ wide).reshape(count, size * n, size) @ inverse
            products = products.reshape(count, size, n, size).transpose(2, 0, 1, 3).reshape(n, -1)
            M = flat @ np.ascontiguousarray(products).view(float).T + Q
            unit = 1 / np.sqrt(M.diagonal())
            M, target = M * unit * unit[:, None], np.zeros_like(X)
            for is_corrector in (False, True):
                dy = unit * np.linalg.solve(
                    M, unit * (c - Q @ y + traces(target - X @ R @ inverse))
                )
                dS = R + combined(dy)
                dX = target - X - X @ dS @ inverse
                dX = (dX + adjoint(dX)) / 2
                least = np.linalg.eigvalsh(roots @ np.stack([dX, dS]) @ adjoint(roots)).min()
                step = TO_BOUNDARY / max(-least, TO_BOUNDARY)
                if not is_corrector:
                    centring = (np.vdot(X + step * dX, S + step * dS).real / gap) ** 2
                    target = centring * gap / (count * size) * inverse - step * dX @ dS @ inverse
            if not np.isfinite(dy).all():
                break
            y, X, S = y + step * dy, X + step * dX, S + step * dS
    return y
