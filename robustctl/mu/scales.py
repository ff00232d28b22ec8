"""D scales: pairs with right Delta = Delta left, so that left M right^-1 has the same mu as M."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustctl.mu.blocks import Block, ComplexScalar, FullBlock, Structure
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.statespace import StateSpace

Indices = NDArray[np.intp]

# Where the best scales lie at infinity (M triangular), this keeps their squares representable.
LARGEST_SCALE = 1e60
MAX_SWEEPS = 60
# Balancing ignores couplings below this share of the squared norm. Otherwise it would drive the
# scales of a triangular matrix apart for no gain.
NEGLIGIBLE_COUPLING = 1e-4
SWEEP_PROGRESS = 0.97


@dataclass(frozen=True, eq=False)
class Scales:
    """Block-diagonal scales for a stack of matrices, or for one.

    Both are d I on a full block, and share one invertible matrix on a repeated scalar.
    """

    left: ComplexArray
    right: ComplexArray

    def __getitem__(self, index: int | slice | Indices) -> "Scales":
        return Scales(self.left[index], self.right[index])

    def __setitem__(self, index: Indices, other: "Scales") -> None:
        self.left[index], self.right[index] = other.left, other.right

    def copy(self) -> "Scales":
        return Scales(self.left.astype(complex), self.right.astype(complex))

    def apply(self, M: ComplexArray) -> ComplexArray:
        """left M right^-1."""
        return self.left @ M @ np.linalg.inv(self.right)

    def around(self, system: StateSpace) -> StateSpace:
        """left G right^-1 for one pair of scales. Its matrices are complex only if they must be."""
        pair: list[NDArray[Any]] = [self.left, np.linalg.inv(self.right)]
        left, inverse = pair if self.left.imag.any() else [factor.real for factor in pair]
        return StateSpace(
            system.A, system.B @ inverse, left @ system.C, left @ system.D @ inverse, system.dt
        )

    def gain(self, M: ComplexArray) -> RealArray:
        """sigma_max(left M right^-1), an upper bound on mu(M)."""
        return np.linalg.norm(self.apply(M), ord=2, axis=(-2, -1))


def adjoint(M: ComplexArray) -> ComplexArray:
    return M.conj().swapaxes(-1, -2)


def scale_directions(structure: Structure) -> Scales:
    """A basis of the Hermitian pairs that commute with Delta.

    The first is left out, since scaling everything alike changes nothing.
    """
    pairs = []
    for block, outputs, inputs in structure.placed():
        for on_outputs, on_inputs in _block_directions(block):
            left = np.zeros((structure.outputs, structure.outputs), dtype=complex)
            right = np.zeros((structure.inputs, structure.inputs), dtype=complex)
            left[outputs, outputs], right[inputs, inputs] = on_outputs, on_inputs
            pairs.append((left, right))
    return Scales(*map(np.array, zip(*pairs, strict=True)))[1:]


def _block_directions(block: Block) -> list[tuple[ComplexArray, ComplexArray]]:
    if isinstance(block, FullBlock):
        return [(np.eye(block.columns, dtype=complex), np.eye(block.rows, dtype=complex))]
    directions = []
    for i, j in np.ndindex(block.size, block.size):
        X = np.zeros((block.size, block.size), dtype=complex)
        X[i, j] = 1 if i <= j else 1j
        X[j, i] = X[i, j].conjugate()
        directions.append((X, X))
    return directions


def repeated_slices(structure: Structure) -> list[tuple[slice, slice]]:
    """The outputs and inputs of each block whose scale is a matrix and not a number."""
    return [
        (outputs, inputs)
        for block, outputs, inputs in structure.placed()
        if isinstance(block, ComplexScalar) and block.size > 1
    ]


def osborne_scales(M: ComplexArray, structure: Structure) -> Scales:
    """Diagonal scales that roughly minimise the Frobenius norm of each matrix in the stack."""
    groups: list[Block] = []
    for block in structure.blocks:
        groups += [block] if isinstance(block, FullBlock) else [FullBlock(1, 1)] * block.size
    of_output = np.repeat(np.eye(len(groups)), [group.columns for group in groups], axis=1)
    of_input = np.repeat(np.eye(len(groups)), [group.rows for group in groups], axis=1)
    d = np.sqrt(_balance(of_output @ np.abs(M) ** 2 @ of_input.T))
    left = (d @ of_output)[:, :, None] * np.eye(structure.outputs)
    right = (d @ of_input)[:, :, None] * np.eye(structure.inputs)
    return Scales(left.astype(complex), right.astype(complex))


def _balance(energy: RealArray) -> RealArray:
    """Osborne's iteration for the x > 0 that minimises the sum of x_i energy_ij / x_j."""
    size = energy.shape[1]
    x = np.ones(energy.shape[:2])
    diagonal = np.trace(energy, axis1=1, axis2=2)
    coupling = energy * (1 - np.eye(size))
    total = energy.sum(axis=(1, 2))
    moving = total > 0
    for _ in range(MAX_SWEEPS):
        floor = NEGLIGIBLE_COUPLING * total + np.finfo(float).tiny
        for i in range(size):
            row, column = coupling[:, i].sum(axis=1), coupling[:, :, i].sum(axis=1)
            wanted = x[:, i] * np.sqrt((column + floor) / (row + floor))
            factor = np.where(moving, wanted.clip(LARGEST_SCALE**-2, LARGEST_SCALE**2) / x[:, i], 1)
            x[:, i] *= factor
            coupling[:, i] *= factor[:, None]
            coupling[:, :, i] /= factor[:, None]
        previous, total = total, diagonal + coupling.sum(axis=(1, 2))
        moving &= total < SWEEP_PROGRESS * previous
        if not moving.any():
            break
    return x
