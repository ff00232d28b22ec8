"""What loop shaping returns, and the guarantee that its figures earn."""

from dataclasses import dataclass
from enum import StrEnum

from robustctl.algebra.arrays import RealArray
from robustctl.certify.margin.result import Audit
from robustctl.lti.frequencies import Peak
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins
from robustctl.methods.loopshape.problem import (
    BOUND_LEVEL,
    Damping,
    Envelope,
    LoopshapeProblem,
    PlantPoint,
    Prior,
)
from robustctl.outcome import Record, Status


class Guarantee(StrEnum):
    SAMPLES = "samples"
    INTERGRID = "intergrid"
    ALL_FREQUENCIES = "all-frequencies"


@dataclass(frozen=True)
class Pid:
    """Kp (1 + 1 / (Ti s) + Td s / (filter s + 1))."""

    Kp: float
    Ti: float
    Td: float
    filter: float | None


@dataclass(frozen=True)
class Conflict:
    """One term of a Farkas certificate: `multiplier` times row `index` of `constraint`.

    A modulus |z| in the row is replaced by its lower bound Re(z exp(-j angle)). Any further moduli
    have the `other_angles`.
    """

    constraint: str
    index: int
    angle: float
    multiplier: float
    other_angles: tuple[float, ...] = ()


@dataclass(frozen=True)
class CoarseStretch:
    """From `low` to `high` rad/s a plant's samples are too sparse, and `frequencies` would do."""

    plant: int
    low: float
    high: float
    frequencies: RealArray


@dataclass(frozen=True)
class WorstPoint(PlantPoint):
    """The plant, and the frequency in rad/s, at which a figure is reached."""

    frequency: float


@dataclass(frozen=True)
class LoopshapeResult:
    """A design and its figures, or the `conflicts` that rule one out.

    `stable` is None where it could not be decided. `weighted_peaks` are taken at the samples.
    `band_peak` and `model_peak` are the worst weighted function on a model's true response,
    within `band` and over all frequencies. `guarantee` is set only if the design meets it.
    `interior` holds the points that the search of the ranges found, and `witnesses` says where
    each of `peaks` and `margins`, and the robust performance, is worst.
    """

    band: tuple[float, float]
    delta: float | None = None
    guarantee: Guarantee | None = None
    parameters: RealArray | None = None
    controller: Controller | None = None
    stable: bool | None = None
    objective: float | None = None
    loop_error: float | None = None
    peaks: dict[str, float] | None = None
    weighted_peaks: dict[str, float] | None = None
    band_peak: Peak | None = None
    model_peak: Peak | None = None
    pid: Pid | None = None
    margins: Margins | None = None
    envelope: Envelope | None = None
    added: Record[tuple[RealArray, ...]] = ()
    families: tuple[Audit, ...] = ()
    conflicts: tuple[Conflict, ...] = ()
    linearised_about: RealArray | None = None
    samples_needed: Record[int | None] = None
    interior: Record[tuple[PlantPoint, ...]] = ()
    witnesses: dict[str, WorstPoint] | None = None
    damping: Damping | None = None
    measure_next: Record[tuple[CoarseStretch, ...]] = ()

    @property
    def prior(self) -> Prior | None:
        return self.damping or self.envelope

    @property
    def refutes_linearisation(self) -> bool:
        """Whether `conflicts` are about the given desired loop, and in rows that are no caution."""
        is_cautious = any("between samples" in term.constraint for term in self.conflicts)
        return self.linearised_about is None and not is_cautious


def misses_between_samples(result: LoopshapeResult) -> bool:
    """Whether a model's true response refutes the claim that the prior was to give."""
    return bool(result.prior and result.band_peak and result.band_peak.value > BOUND_LEVEL)


def is_proven_over_ranges(result: LoopshapeResult) -> bool:
    """Whether `margin` has proven stability for every plant with ranges."""
    return bool(result.families) and all(each.status is Status.OK for each in result.families)


def proof_scope(problem: LoopshapeProblem) -> str:
    """What that proof says of the uncertainty, as the end of a sentence."""
    ranged = [case for case in problem.plants if case.family]
    covered = " and the uncertainty" * any(case.perturbations for case in ranged)
    return covered + ", leaving out the plant's own uncertainty radius" * any(
        case.uncertainty for case in ranged
    )


def earned_guarantee(problem: LoopshapeProblem, result: LoopshapeResult) -> Guarantee:
    """For a stable design that meets its constraints. Ranges are only ever sampled."""
    return Guarantee.SAMPLES if problem.has_interior else guarantee_of_each(problem, result)


def guarantee_of_each(problem: LoopshapeProblem, result: LoopshapeResult) -> Guarantee:
    """What holds for each of the plants that were tried."""
    if result.prior:
        return Guarantee.INTERGRID
    exact = all(case.is_rational and not case.is_uncertain for case in problem.plants)
    one_clock = all(b.model.dt == problem.basis.dt for b in problem.bounds)
    holds = result.model_peak is None or result.model_peak.value <= BOUND_LEVEL
    return Guarantee.ALL_FREQUENCIES if exact and one_clock and holds else Guarantee.SAMPLES
