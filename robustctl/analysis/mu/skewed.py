"""An estimate of skewed mu for complex blocks, with its derivative, at many frequencies at once.

It is the power iteration of Packard, Fan and Doyle (1988), in which the size of the blocks that
grow follows from a Rayleigh quotient. For a matrix of rank one, as a single loop has, one step is
exact. It proves nothing.
"""

from collections.abc import Sequence

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.uncertain.blocks import Block, BlockStructure, ComplexScalar

ROUGH_STEPS, MOST_STEPS, RESTART = 20, 60, 4
SETTLED = 1e-6
RIVAL_SHARE = 0.7  # of the highest gain; a lower one need not settle
_TINY = 1e-150


class SkewedGain:
    """The gain that the last blocks see, at the worst values of size 1 of the first `held`."""

    def __init__(self, blocks: Sequence[Block], held: int) -> None:
        structure = BlockStructure(tuple(blocks))
        self.rows, self.columns = structure.incidence()
        self.grows = np.arange(len(blocks)) >= held
        self.scalars = [
            (k, z, w)
            for k, (block, z, w) in enumerate(structure.placed())
            if isinstance(block, ComplexScalar) and block.size > 1
        ]
        self.is_norm = len(blocks) == 1 and not self.scalars

    def gains(self, M: ComplexArray) -> RealArray:
        """Rough where the iteration is slow, and inf if the held blocks make the loop singular."""
        if not self.is_norm:
            return self.with_vectors(M, ROUGH_STEPS)[0]
        M = M if M.shape[1] <= M.shape[2] else M.swapaxes(1, 2)
        if M.shape[1] == 1:
            return np.sqrt((M.real**2 + M.imag**2).sum(axis=(1, 2)))
        square = M @ M.conj().swapaxes(1, 2)
        if M.shape[1] > 2:
            return np.sqrt(np.linalg.eigvalsh(square)[:, -1])
        a, d = square[:, 0, 0].real / 2, square[:, 1, 1].real / 2
        return np.sqrt(a + d + np.hypot(a - d, np.abs(square[:, 0, 1])))

    def with_vectors(
        self, M: ComplexArray, steps: int = MOST_STEPS
    ) -> tuple[RealArray, ComplexArray, ComplexArray]:
        """The gains, and the y and x for which d log gain = Re(y* dM x)."""
        if self.is_norm:
            U, values, Vh = np.linalg.svd(M, full_matrices=False)
            return values[:, 0], U[:, :, 0] / (values[:, :1] + _TINY), Vh[:, 0].conj()
        adjoint, (count, outputs, inputs) = M.conj().swapaxes(1, 2), M.shape
        y, x = (np.tile(np.exp(1j * np.arange(n) ** 2), (count, 1)) for n in (outputs, inputs))
        size = np.full(count, np.nan)
        for step in range(steps):
            a, z = (M @ x[..., None])[..., 0], (adjoint @ y[..., None])[..., 0]
            read, sent = _lengths(a, self.rows), _lengths(z, self.columns)
            products = read * sent
            for k, rows, columns in self.scalars:
                products[:, k] = np.abs((z[:, columns].conj() * a[:, rows]).sum(axis=1))
            inner, grown = (y.conj() * a).sum(axis=1), products @ self.grows + _TINY
            found = (np.abs(inner) - products @ ~self.grows) / grown
            is_rival = ~(found * RIVAL_SHARE > np.abs(found).min())
            if step == steps - 1 or (np.abs(found / size - 1) < SETTLED)[is_rival].all():
                break
            size = np.where(found > 0, found, (size if step else np.abs(inner) / grown) / 4)
            sizes = np.where(self.grows, size[:, None], 1.0)
            if step == RESTART and not self.scalars:
                y, x = self._singular_vectors(M, np.sqrt(sent / read), np.sqrt(sizes))
                continue
            y = self._aligned(a, z, sizes * sent / read, sizes, is_left=True)
            z = (adjoint @ y[..., None])[..., 0]
            x = self._aligned(z, a, sizes * read / _lengths(z, self.columns), sizes, is_left=False)
        gains = np.where(found > 0, 1 / np.where(found > 0, found, 1), np.inf)
        gains[grown <= 2 * _TINY] = 0.0
        return gains, y * (np.exp(1j * np.angle(inner)) * gains / grown)[:, None], x

    def _aligned(
        self,
        own: ComplexArray,
        other: ComplexArray,
        ratios: RealArray,
        sizes: RealArray,
        is_left: bool,
    ) -> ComplexArray:
        """`other` through the worst blocks, or their adjoints, which turn it towards `own`."""
        vector = own * (ratios @ (self.rows if is_left else self.columns))
        for k, rows, columns in self.scalars:
            mine, theirs = (rows, columns) if is_left else (columns, rows)
            phase = np.angle((other[:, theirs].conj() * own[:, mine]).sum(axis=1))
            vector[:, mine] = other[:, theirs] * (sizes[:, k] * np.exp(1j * phase))[:, None]
        return np.asarray(vector / (np.abs(vector).max(axis=1, keepdims=True) + _TINY))

    def _singular_vectors(
        self, M: ComplexArray, scales: RealArray, roots: RealArray
    ) -> tuple[ComplexArray, ComplexArray]:
        """The iteration is slow to part two like singular values of the scaled matrix."""
        scales = (scales / scales.max(axis=1, keepdims=True)).clip(1e-8)
        left, right = (roots * scales) @ self.rows, (roots / scales) @ self.columns
        U, _, Vh = np.linalg.svd(left[:, :, None] * M * right[:, None, :], full_matrices=False)
        return left * U[:, :, 0], right * Vh[:, 0].conj()


def _lengths(vectors: ComplexArray, incidence: RealArray) -> RealArray:
    return np.sqrt((vectors.real**2 + vectors.imag**2) @ incidence.T + _TINY**2)
