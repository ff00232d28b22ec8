"""A controller of fixed order as a vector of free numbers, in coordinates that suit an optimiser.

`FreeMatrices` has any size, and a derivative of its response for descent. The structures
that a problem file states are in `uncertain.tunable`, since a check must be able to read them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.interconnect import parallel
from robustctl.lti.reduction import split_marginal
from robustctl.lti.statespace import StateSpace

MODAL_CONDITION = 1e5
_MOST_INVERTED = 16  # states


@dataclass(frozen=True, eq=False)
class FreeMatrices:
    """[[A, B], [C, D]] with the entries that may move. The first `held` poles may not."""

    matrix: RealArray
    free: NDArray[np.bool_]
    order: int
    held: int
    dt: float | None

    @classmethod
    def of(cls, K: StateSpace) -> "FreeMatrices":
        """Marginal poles are held. The rest is modal, with neighbouring poles free to pair up."""
        marginal, rest = split_marginal(K)
        modal = modal_form(rest)
        K, n, held = parallel(marginal, modal or rest), K.order, marginal.order
        matrix = np.block([[K.A, K.B], [K.C, K.D]])
        free = np.ones(matrix.shape, dtype=bool)
        if modal:
            free[:n, :n] = np.abs(np.subtract.outer(range(n), range(n))) <= 1
        free[:held, :n] = free[:n, :held] = False
        return cls(matrix, free, n, held, K.dt)

    @property
    def system(self) -> StateSpace:
        M, n = self.matrix, self.order
        return StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], self.dt)

    def moved(self, step: RealArray) -> "FreeMatrices":
        matrix = self.matrix.copy()
        matrix[self.free] += step
        return FreeMatrices(matrix, self.free, self.order, self.held, self.dt)

    def at(self, points: ComplexArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """K at each point, and the L and R for which a change dM in the matrix adds L dM R."""
        K, count = self.system, len(points)
        outputs, states = _resolvent_sides(K, points)
        L = np.concatenate([outputs, np.tile(np.eye(K.outputs), (count, 1, 1))], axis=2)
        R = np.concatenate([states, np.tile(np.eye(K.inputs), (count, 1, 1))], axis=1)
        return K.C @ states + K.D, L, R


def _resolvent_sides(K: StateSpace, points: ComplexArray) -> tuple[np.ndarray, np.ndarray]:
    """C (xI - A)^-1 and (xI - A)^-1 B, by modes where an inverse at each point would be slow."""
    if K.order > _MOST_INVERTED:
        centre = float(K.dt is not None)
        values, V = np.linalg.eig(K.A - centre * np.eye(K.order))
        if np.linalg.cond(V) < MODAL_CONDITION:
            W, gaps = np.linalg.inv(V), points[:, None] - centre - values
            return (K.C @ V / gaps[:, None]) @ W, V @ (W @ K.B / gaps[:, :, None])
    inverse = np.linalg.inv(points[:, None, None] * np.eye(K.order) - K.A)
    return K.C @ inverse, inverse @ K.B


def modal_form(K: StateSpace) -> StateSpace | None:
    """K in real blocks of size 1 and 2, slowest first; None if its modes are nearly dependent."""
    if not K.order:
        return K
    centre = np.eye(K.order) * (K.dt is not None)
    values, V = np.linalg.eig(K.A - centre)
    columns = []
    for k in np.argsort(np.abs(values)):
        if values[k].imag > 0:
            # This phase makes the real and imaginary parts orthogonal.
            vector = V[:, k] * np.exp(-0.5j * np.angle(V[:, k] @ V[:, k]))
            columns += [vector.real, vector.imag]
        elif values[k].imag == 0:
            columns.append(V[:, k].real)
    T = np.column_stack(columns)
    if not np.linalg.cond(T) < MODAL_CONDITION:
        return None
    A = np.linalg.solve(T, (K.A - centre) @ T) + centre
    return StateSpace(np.triu(np.tril(A, 1), -1), np.linalg.solve(T, K.B), K.C @ T, K.D, K.dt)
