"""Margins, each with the proof of its lower bound and the witness of its upper bound."""

from dataclasses import dataclass, field

from robustctl.methods.margin.nonaffine.cover import Cover
from robustctl.methods.margin.robustify.record import Record
from robustctl.methods.outcome import Bracket
from robustctl.systems.arrays import ComplexArray
from robustctl.systems.classical import Classical
from robustctl.systems.interconnect import Controller

# A witness is rounded, so a box factor this close to one needs an exactly unstable point.
TOUCHING = 1e-6


@dataclass(frozen=True)
class Distances:
    """Proven distances to a real root on the boundary, to a loss of degree and to a pair on it."""

    zero: float
    degree: float
    crossing: float

    @property
    def least(self) -> float:
        return min(self.zero, self.degree, self.crossing)


@dataclass(frozen=True)
class Witness:
    """Parameters that put a root at `place` on the boundary of the region's `piece`.

    `frequency` is that root's, in rad/s; infinite frequency is a loss of degree.
    """

    parameters: dict[str, float]
    frequency: float
    piece: int
    place: float


@dataclass(frozen=True)
class Certificate:
    """Cells that tile 0 <= t <= 1 from left to right, along the boundary of one piece.

    The middle, t = 1/2, is at the place 2^octave.
    Cell k has width 2^-depths[k], and `separators[k]` names the inequality that holds on it.
    """

    octave: int
    depths: tuple[int, ...]
    separators: tuple[int, ...]


@dataclass(frozen=True)
class Reach:
    """With the others nominal, a parameter keeps the loop stable between `low` and `high`.

    `distance` is to the nearer of the two, in weights. `share` is its part of the witness's norm.
    """

    low: float
    high: float
    distance: float
    share: float | None


@dataclass(frozen=True)
class MarginResult:
    """A margin about an unstable centre is zero, and has no witness or certificate.

    An affine family has a certificate for each piece of the region, and any other has a cover.
    After a redesign, every figure is that of the loop with `controller`.
    """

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
    vanishing_denominator: str | None = None
    reach: dict[str, Reach] = field(default_factory=dict)
    classical: Classical | None = None
    controller: Controller | None = None
    robustify: Record | None = None
    certificate: tuple[Certificate, ...] | None = None
    box_certificate: tuple[Certificate, ...] | None = None
    cover: Cover | None = None
    box_cover: Cover | None = None
