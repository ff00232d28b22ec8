"""The margins of a loop, with the certificates and witnesses that prove them."""

import math
from dataclasses import dataclass, field
from typing import Literal

from robustctl.algebra.arrays import ComplexArray
from robustctl.certify.margin.lft import LftCertificate
from robustctl.certify.worst_case.figures import Disk
from robustctl.lti.classical import Classical
from robustctl.lti.interconnect import Controller
from robustctl.lti.stable_gains import Crossovers, Intervals
from robustctl.outcome import Bracket, Record, Status
from robustctl.uncertain.polynomial.controller import RationalController, rational_controller
from robustctl.uncertain.polynomial.family import MarginProblem, RedesignSettings
from robustctl.uncertain.polynomial.loop import as_model

LEAF = -1
# A witness is rounded, so a box factor this close to one needs an exactly unstable point.
TOUCHING = 1e-6


@dataclass(frozen=True)
class Tree:
    """For each cell in the order of `CellStack`, the variable that is halved, or LEAF.

    Each leaf has a row of `separators`: a multiplier for each equation and, unless the ball is a
    box, one for each parameter.
    """

    cuts: tuple[int, ...]
    separators: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Cover:
    """One tree for each of the family's conditions, in their order."""

    trees: tuple[Tree, ...]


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
class MarginWitness:
    """Parameters that put a root at `place` on the boundary of the region's `piece`.

    `frequency` is that root's, in rad/s; infinite frequency is a loss of degree. With an
    `uncertainty`, `perturbation` has each Delta at that frequency, unless the parameters suffice.
    """

    parameters: dict[str, float]
    frequency: float
    piece: int
    place: float
    perturbation: tuple[ComplexArray, ...] = ()


@dataclass(frozen=True)
class LftProof:
    """A certificate for each piece of the region, on the view of this `accuracy` and `reach`."""

    accuracy: int
    reach: float
    certificates: tuple[LftCertificate, ...]

    @property
    def level(self) -> float:
        return min((each.level for each in self.certificates), default=math.inf)

    @property
    def lower(self) -> float:
        return min(self.level, self.reach)


@dataclass(frozen=True)
class FrequencyCells:
    """Cells that tile 0 <= t <= 1 from left to right, along the boundary of one piece.

    The middle, t = 1/2, is at the place 2^octave.
    Cell k has width 2^-depths[k], and `separators[k]` names the inequality that holds on it.
    """

    octave: int
    depths: tuple[int, ...]
    separators: tuple[int, ...]


@dataclass(frozen=True)
class Margin:
    """A bracket, with the witness of its upper bound and the proof of its lower bound."""

    bounds: Bracket
    distances: Distances | None = None
    witness: MarginWitness | None = None
    certificate: tuple[FrequencyCells, ...] | None = None
    cover: Cover | None = None


@dataclass(frozen=True)
class CovarianceMargin:
    """`confidence` is the probability of the proven ellipsoid, if the parameters are Gaussian.

    `in_axes` is the radius of the loop in the covariance's axes, which has its own `route`.
    """

    confidence: float
    in_axes: Margin
    route: Literal["polynomial", "lft"] = "polynomial"
    lft_certificate: LftProof | None = None


@dataclass(frozen=True)
class Stage:
    """A controller and its proven margins. `order` is the highest that had been tried.

    `proofs` are those of the radius and of any box. A stage that repeats the one before has none.
    """

    order: int
    controller: Controller
    radius: Bracket
    box: Bracket | None
    proofs: tuple[Margin, ...] = ()

    @property
    def misses_ranges(self) -> bool:
        return self.box is not None and self.box.lower <= 1

    @property
    def brackets(self) -> list[Bracket]:
        """In the order of `measured_sets`."""
        return [self.radius, *([self.box] if self.box else [])]

    def reaches(self, settings: RedesignSettings) -> bool:
        """Whether the search may stop here."""
        if self.misses_ranges:
            return False
        if settings.fits_ranges and self.box:
            return self.box.lower >= (settings.target or 1)
        return settings.target is not None and self.radius.lower >= settings.target


@dataclass(frozen=True)
class Redesign:
    """`gain` is the final controller's peak gain, without its integral terms.

    `missed` completes "no controller was found that ...", if something asked for was not.
    """

    before: Stage
    orders: tuple[Stage, ...]
    gain: float
    missed: str | None

    @property
    def after(self) -> Stage:
        return self.orders[-1] if self.orders else self.before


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
    `ellipsoid` is the weighted one about the ranges' centres, unless that is the radius's ball.
    On the LFT `route` the proofs are the two LFT certificates, and `blocks` has their sizes.
    After a redesign, every figure is that of the loop with `controller`.
    A table has a `band`, and `unseen` names the classical margins that an end of it sets.
    """

    nominal_stable: bool | None
    poles: ComplexArray
    radius: Bracket
    distances: Distances | None = None
    witness: MarginWitness | None = None
    box: Bracket | None = None
    ellipsoid_box: float | None = None
    inscribed_box: float | None = None
    box_witness: MarginWitness | None = None
    counterexample: dict[str, float] | None = None
    vanishing_denominator: str | None = None
    reach: dict[str, Reach] = field(default_factory=dict)
    classical: Classical | None = None
    controller: Controller | None = None
    robustify: Redesign | None = None
    certificate: tuple[FrequencyCells, ...] | None = None
    box_certificate: tuple[FrequencyCells, ...] | None = None
    cover: Cover | None = None
    box_cover: Cover | None = None
    ellipsoid: Margin | None = None
    route: Literal["polynomial", "lft"] = "polynomial"
    blocks: dict[str, int] = field(default_factory=dict)
    disk: Disk | None = None
    neutral: bool = False
    domain_limit: str | None = None
    lft_certificate: LftProof | None = None
    box_lft_certificate: LftProof | None = None
    covariance: CovarianceMargin | None = None
    box_shares: Record[dict[str, float]] = field(default_factory=dict)
    stable_gains: Intervals | None = None
    crossovers: Crossovers | None = None
    band: tuple[float, float] | None = None
    unseen: tuple[str, ...] = ()

    @property
    def holds_ranges(self) -> bool:
        """Whether the closed ranges are proven. A view may end at their edge, and hold there."""
        proof = self.box_lft_certificate
        at_edge = proof is not None and proof.level > proof.reach == 1
        return self.box is not None and (self.box.lower > 1 or (self.box.lower == 1 and at_edge))

    @property
    def radius_margin(self) -> Margin:
        return Margin(self.radius, self.distances, self.witness, self.certificate, self.cover)

    @property
    def box_margin(self) -> Margin | None:
        if self.box is None:
            return None
        distances = Distances(self.box.lower, self.box.lower, self.box.lower)
        return Margin(self.box, distances, self.box_witness, self.box_certificate, self.box_cover)


@dataclass(frozen=True)
class Audit:
    """What a design method stores of the margins of its controller over the declared ranges."""

    status: Status
    margin: MarginResult

    @property
    def witness(self) -> dict[str, float] | None:
        """Parameters within the ranges at which the loop, or it with a Delta, is not stable."""
        found = self.margin.box_witness
        return self.margin.counterexample or (found.parameters if found else None)


def implied_status(result: MarginResult) -> Status:
    """The status that the bounds prove, worked out apart from the solver's."""
    box = result.box
    if not result.nominal_stable or result.counterexample is not None:
        return Status.FAILED
    if box is None:
        return Status.OK if result.radius.lower > 0 else Status.INCONCLUSIVE
    if result.holds_ranges:
        return Status.OK
    return Status.FAILED if box.upper < 1 - TOUCHING else Status.INCONCLUSIVE


def admits(settings: RedesignSettings, law: RationalController) -> bool:
    """Whether a controller has the integrators, and keeps to the gain limit."""
    if law.integrators < settings.integrators:
        return False
    return settings.max_gain is None or law.gain() <= settings.max_gain


def law_in(problem: MarginProblem, controller: Controller) -> RationalController:
    """The controller's coefficients, with the problem's sign of feedback."""
    return rational_controller(as_model(controller, problem.positive_feedback), problem.region.dt)
