"""A lower bound on mu: a structured Delta of norm 1 that gives M Delta a large eigenvalue."""

import numpy as np
from scipy.linalg import eig

from robustctl.mu.blocks import FullBlock, Structure
from robustctl.mu.bracket import witnessed_bound
from robustctl.mu.scales import adjoint
from robustctl.mu.upper import TOLERANCE, upper_bound
from robustctl.systems.arrays import ComplexArray

STEPS = 40
# The largest singular value may be repeated at the best scales, so starts mix in the second.
MIXTURES = (0, 1, 1j, -1, -1j)


def worst_perturbation(M: ComplexArray, structure: Structure) -> ComplexArray:
    """A structured Delta of norm 1 that makes rho(M Delta) large, for complex blocks.

    Each step aligns every block with the gradient of the dominant eigenvalue; the search is local.
    """
    bound = upper_bound(M[None], structure)
    N = bound.scales[0].apply(M)
    U, values, Vh = np.linalg.svd(N)
    best, highest = np.zeros_like(M.T), -1.0
    for share in MIXTURES[: len(MIXTURES) if len(values) > 1 else 1]:
        mix = np.array([1, share])[: len(values)]
        Delta = _aligned(adjoint(Vh)[:, : len(mix)] @ mix, U[:, : len(mix)] @ mix, structure)
        for _ in range(STEPS):
            if (radius := witnessed_bound(N, Delta, structure)) > highest:
                best, highest = Delta, radius
            if highest >= bound.values[0] * (1 - TOLERANCE):
                return best
            roots, left, right = eig(N @ Delta, left=True)
            top = np.argmax(np.abs(roots))
            Delta = _aligned(adjoint(N) @ left[:, top], right[:, top], structure)
    return best


def _aligned(w: ComplexArray, z: ComplexArray, structure: Structure) -> ComplexArray:
    """The structured Delta of norm 1 that maximises Re w* Delta z."""
    Delta = np.zeros((structure.inputs, structure.outputs), dtype=complex)
    for block, outputs, inputs in structure.placed():
        part = np.outer(w[inputs], z[outputs].conj())
        if not isinstance(block, FullBlock):
            part = np.trace(part) * np.eye(block.size)
        size = np.linalg.norm(part, 2)
        usable = size > np.finfo(float).tiny
        Delta[inputs, outputs] = part / size if usable else np.eye(*part.shape)
    return Delta
