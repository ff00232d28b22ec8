"""Margins, each with the proof of its lower bound and the witness of its upper bound."""

from dataclasses import dataclass

from robustctl.methods.outcome import Bracket
from robustctl.systems.arrays import ComplexArray

# A witness is rounded, so a box factor this close to one needs an exactly unstable point.
TOUCHING = 1e-6


@dataclass(frozen=True)
class Distances:
    """Proven distances to a root at the origin, to a loss of degree and to a pair at +/- jw."""

    zero: float
    degree: float
    crossing: float

    @property
    def least(self) -> float:
        return min(self.zero, self.degree, self.crossing)


@dataclass(frozen=True)
class Witness:
    """Parameters that put a root at j `frequency`; infinite frequency is a loss of degree."""

    parameters: dict[str, float]
    frequency: float


@dataclass(frozen=True)
class Certificate:
    """Cells that tile 0 <= t <= 1 from left to right, where w^2 = 4^octave t / (1 - t).

    Cell k has width 2^-depths[k], and `separators[k]` names the inequality that holds on it.
    """

    octave: int
    depths: tuple[int, ...]
    separators: tuple[int, ...]


@dataclass(frozen=True)
class MarginResult:
    """A margin about an unstable centre is zero, and has no witness or certificate."""

    nominal_stable: bool
    poles: ComplexArray
    radius: Bracket
    distances: Distances | None = None
    witness: Witness | None = None
    box: Bracket | None = None
    ellipsoid_box: float | None = None
    inscribed_box: float | None = None
    box_witness: Witness | None = None
    counterexample: dict[str, float] | None = None
    certificate: Certificate | None = None
    box_certificate: Certificate | None = None
