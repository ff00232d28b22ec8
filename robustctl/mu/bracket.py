"""The peak of mu between two proven bounds, and the code that confirms both."""

from dataclasses import dataclass

import numpy as np

from robustctl.mu.blocks import FullBlock, Structure
from robustctl.mu.certificate import PeakCertificate, certificate_fault
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.statespace import StateSpace

AGREEMENT = 1e-7


@dataclass(frozen=True, eq=False)
class MuBracket:
    """lower <= sup mu(M(j omega)) <= upper.

    The certificate proves `upper`. The perturbation Delta has the blocks' structure and norm 1,
    and `lower` is the spectral radius of M Delta at `frequency`.
    """

    lower: float
    upper: float
    frequency: float
    perturbation_real: RealArray
    perturbation_imag: RealArray
    certificate: PeakCertificate


def witnessed_bound(M: ComplexArray, Delta: ComplexArray) -> float:
    """rho(M Delta) / sigma_max(Delta), a lower bound on mu(M) if Delta is structured."""
    return float(np.abs(np.linalg.eigvals(M @ Delta)).max() / np.linalg.norm(Delta, 2))


def bracket_fault(system: StateSpace, structure: Structure, mu: MuBracket) -> str | None:
    """Why the bracket is not proven for this stable system, or None if it is."""
    if mu.upper != mu.certificate.level:
        return f"the certificate is for the level {mu.certificate.level:.9g}"
    if fault := certificate_fault(system, structure, mu.certificate):
        return fault
    Delta = mu.perturbation_real + 1j * mu.perturbation_imag
    if not _is_structured(Delta, structure):
        return "the perturbation does not have the structure of the blocks"
    lower = witnessed_bound(system.response(mu.frequency)[0], Delta)
    if not abs(lower - mu.lower) <= AGREEMENT * mu.upper:
        return f"the perturbation gives the lower bound {lower:.9g}, not {mu.lower:.9g}"
    return None


def _is_structured(Delta: ComplexArray, structure: Structure) -> bool:
    if Delta.shape != (structure.inputs, structure.outputs):
        return False
    allowed = np.zeros_like(Delta)
    for block, outputs, inputs in structure.placed():
        part = Delta[inputs, outputs]
        full = isinstance(block, FullBlock)
        allowed[inputs, outputs] = part if full else part[0, 0] * np.eye(block.rows)
    return bool(Delta.any() and np.isfinite(Delta).all() and np.array_equal(allowed, Delta))
