"""The peak of mu for a stable system: a quick estimate to screen by, and a proven bracket."""

from robustctl.mu.blocks import Structure
from robustctl.mu.bracket import MuBracket, witnessed_bound
from robustctl.mu.lower import worst_perturbation
from robustctl.mu.peak import peak_bound
from robustctl.mu.upper import upper_bound
from robustctl.systems.grid import whole_axis_grid
from robustctl.systems.statespace import StateSpace


def sampled_peak(system: StateSpace, structure: Structure) -> float:
    """The largest upper bound on a grid. It can miss a peak, so it proves nothing."""
    return float(upper_bound(system.response(whole_axis_grid(system)), structure).values.max())


def proven_peak(system: StateSpace, structure: Structure, threshold: float | None) -> MuBracket:
    """Bounds for the whole axis, the upper one sharpened to clear `threshold` if it can."""
    peak = peak_bound(system, structure, threshold)
    M = system.response(peak.frequency)[0]
    Delta = worst_perturbation(M, structure)
    lower = witnessed_bound(M, Delta)
    return MuBracket(lower, peak.upper, peak.frequency, Delta.real, Delta.imag, peak.certificate)
