"""Gain margin, phase margin and crossover of a sampled loop, and constraints that keep them."""

import numpy as np

from robustctl.methods.loopshape.problem import Margins
from robustctl.methods.loopshape.rows import Constraints, Rows
from robustctl.methods.loopshape.sampling import Sampled
from robustctl.systems.arrays import ComplexArray, RealArray

CLEARANCE = 2e-3  # covers a model's curve leaving the chords between its samples
TURNS = np.exp(1j * np.radians(np.linspace(-88, 88, 89)))
ARC_POINTS = 9
AT_REST = 1e-4
ROUNDING = 1e-12


def measured_margins(omega: RealArray, L: ComplexArray) -> Margins:
    """Those of the polygon through the samples. The crossover is where |L| first falls below 1."""
    start, step = L[:-1], np.diff(L)
    with np.errstate(all="ignore"):
        share = -start.imag / step.imag
        axis = np.append((start + share * step).real[(share >= 0) & (share <= 1)], _real_ends(L))
        size, along = np.abs(step) ** 2, (start.conj() * step).real
        root = np.sqrt(along**2 - size * (np.abs(start) ** 2 - 1))
        shares = (np.array([[-1], [1]]) * root - along) / size
    inside = (shares >= 0) & (shares <= 1)
    phases = np.degrees(np.abs(np.angle(-(start + shares * step)[inside])))
    crossings = (omega[:-1] + shares * np.diff(omega))[inside]
    return Margins(
        gain=float(np.min(-1 / axis[(axis < 0) & (axis >= -1)], initial=np.inf)),
        phase=float(phases.min(initial=np.inf)),
        crossover=float(crossings.min(initial=omega[-1])) if abs(L[0]) >= 1 else 0.0,
    )


def _real_ends(L: ComplexArray) -> RealArray:
    """The ends that lie on the real axis, or have come to rest there as at 0 and at infinity."""
    ends, beside = L[[0, -1]], L[[1, -2]]
    resting = np.abs(ends - beside) <= AT_REST * np.abs(ends)
    return ends.real[np.abs(ends.imag) <= np.where(resting, AT_REST, ROUNDING) * np.abs(ends)]


def shortfalls(found: Margins, wanted: Margins) -> list[str]:
    names = ("gain", "phase", "crossover")
    return [name for name in names if (getattr(found, name) or 0) < (getattr(wanted, name) or 0)]


def margin_rows(wanted: Margins, data: Sampled, L: ComplexArray) -> Constraints:
    """Each chord of the loop stays beyond a line that parts it from the forbidden set."""
    rows: dict[str, Rows] = {}
    if wanted.gain:
        rows |= _parted("gain margin", np.array([-1, -1 / wanted.gain]) + 0j, data, L)
    if wanted.phase:
        angles = np.radians(wanted.phase) * np.linspace(-1, 1, ARC_POINTS)
        arc = -np.exp(1j * angles)
        # The outer points make the polygon hold the whole arc.
        rows |= _parted(
            "phase margin", np.append(arc, arc[1:-1] / np.cos(angles[1] - angles[0])), data, L
        )
    if wanted.crossover:
        low = slice(int(np.searchsorted(data.omega, wanted.crossover)) + 1)
        along = (np.exp(-1j * np.angle(L[low]))[:, None] * data.columns[low]).real
        rows["crossover"] = Rows(-along, np.full(len(along), -1 - CLEARANCE), data.omega[low])
    return rows


def _parted(name: str, forbidden: ComplexArray, data: Sampled, L: ComplexArray) -> dict[str, Rows]:
    """Of the directions within a right angle of 1 + L, the one with the most room is taken."""
    outward = np.exp(-1j * np.angle(2 + L[:-1] + L[1:]))
    facing, room = outward.copy(), np.full(len(outward), -np.inf)
    for turn in TURNS:
        trial = outward * turn
        reach = (trial[:, None] * forbidden).real.max(axis=1)
        gap = np.minimum((trial * L[:-1]).real, (trial * L[1:]).real) - reach
        facing, room = np.where(gap > room, trial, facing), np.maximum(gap, room)
    b = -(facing[:, None] * forbidden).real.max(axis=1) - CLEARANCE
    return {
        f"{name} {side}": Rows(-(facing[:, None] * data.columns[end]).real, b, data.omega[end])
        for side, end in (("above", slice(-1)), ("below", slice(1, None)))
    }
