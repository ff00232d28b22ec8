"""The order in which cells are visited, and the inequality that clears one.

With x the parameters in the unit ball, g the equations and any w(t) >= 0, a cell on which
    c . g(x, t) > w(t) (|u|_dual - u . x)
holds no zero of g inside the ball, because the right side is not negative there. Both sides are
polynomials, so it is enough to compare their Bernstein coefficients.
"""

import numpy as np
from numpy.typing import NDArray

from robustctl.methods.margin.nonaffine.cover import LEAF
from robustctl.methods.margin.problem import Norm
from robustctl.systems.arrays import EPS, RealArray
from robustctl.systems.bernstein import UNDERFLOW, Indices, Patches, abscissae

MAX_HALVINGS = 50
BATCH_CELLS, BATCH_NUMBERS = 256, 400_000
ORDER = {Norm.SUM: 1.0, Norm.EUCLIDEAN: 2.0, Norm.BOX: np.inf}
_DUAL_ORDER = {Norm.SUM: np.inf, Norm.EUCLIDEAN: 2.0, Norm.BOX: 1.0}


class Walk:
    """Depth first, which bounds the memory, in batches, which keeps NumPy busy."""

    def __init__(self, root: Patches) -> None:
        self.waiting = [root]
        self._batch = max(1, min(BATCH_CELLS, BATCH_NUMBERS // root.data.size))

    def take(self) -> Patches:
        cells = self.waiting.pop()
        if len(cells) > self._batch:
            self.waiting.append(cells[self._batch :])
        return cells[: self._batch]

    def cut(self, cells: Patches, cuts: Indices) -> None:
        if (inner := cuts != LEAF).any():
            self.waiting.append(cells[inner].halved(cuts[inner]))


def extent(cells: Patches) -> tuple[RealArray, RealArray]:
    """Each cell's lowest corner and its widths, in x."""
    return 2 * cells.low[:, :-1] - 1, 2 * cells.width[:, :-1]


def by_place(cells: Patches, array: RealArray) -> RealArray:
    """With the axes: cell; equation; coefficient in the parameters; coefficient in t."""
    return array.reshape(*array.shape[:2], -1, cells.shape[-1])


def sizes(cells: Patches) -> tuple[RealArray, RealArray]:
    """The size of each equation, and the coefficients of w(t), which follow their size along t."""
    along = np.abs(by_place(cells, cells.values)).mean(axis=2) + UNDERFLOW
    equations = along.mean(axis=2)
    return equations, (along / equations[:, :, None]).mean(axis=1)


def cleared(cells: Patches, separators: RealArray, norm: Norm) -> NDArray[np.bool_]:
    """Whether each row (c, u) clears its cell, whatever the rounding has been."""
    values = by_place(cells, cells.values)
    c, u = np.split(separators, [values.shape[1]], axis=1)
    error = by_place(cells, cells.rounding()) + 8 * EPS * np.abs(values)
    left = np.einsum("ne,neik->nik", c, values) - np.einsum("ne,neik->nik", np.abs(c), error)
    right = np.zeros(1)
    if u.size:
        low, width = extent(cells)
        products = (u * low).sum(axis=1)[:, None] + (u * width) @ abscissae(cells.shape[:-1]).T
        # The square root covers squares that underflow in the norm.
        slack = 16 * (u.shape[1] + 2) * EPS * np.abs(u).sum(axis=1) + np.sqrt(UNDERFLOW)
        gap = (np.linalg.norm(u, _DUAL_ORDER[norm], axis=1) + slack)[:, None] - products
        right = gap[:, :, None] * sizes(cells)[1][:, None, :]
    return np.asarray((np.isfinite(left) & (left > right + UNDERFLOW)).all(axis=(1, 2)))
