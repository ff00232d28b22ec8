"""What loop shaping returns, and the guarantee that its figures earn."""

from dataclasses import dataclass
from enum import StrEnum

from robustctl.algebra.arrays import RealArray
from robustctl.certify.margin.result import Audit
from robustctl.certify.worst_case.figures import Figure
from robustctl.lti.frequencies import Peak
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins
from robustctl.lti.statespace import StateSpace
from robustctl.methods.loopshape.problem import (
    BOUND_LEVEL,
    Case,
    Damping,
    Envelope,
    LoopshapeProblem,
    PlantPoint,
    Prior,
)
from robustctl.methods.loopshape.schedule import Pid, Schedule
from robustctl.outcome import Record, Status

# In `proofs`, beside the names of the bounds.
STABILITY, GAIN_MARGINS, PHASE_MARGIN = "stability", "gain margins", "phase margin"


class Guarantee(StrEnum):
    SAMPLES = "samples"
    INTERGRID = "intergrid"
    ALL_FREQUENCIES = "all-frequencies"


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
    each of `peaks` and `margins`, and the robust performance, is worst. `proofs` has, for each
    plant, the demands that are proven for its whole family. A `schedule` takes the place of
    `parameters`, `controller` and `pid`.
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
    proofs: tuple[dict[str, Figure], ...] = ()
    schedule: Schedule | None = None
    integral_gain: float | None = None

    @property
    def design(self) -> Controller | Schedule | None:
        return self.schedule or self.controller

    @property
    def prior(self) -> Prior | None:
        return self.damping or self.envelope

    @property
    def refutes_linearisation(self) -> bool:
        """Whether `conflicts` are about the given desired loop, and in rows that are no caution."""
        is_cautious = any("between samples" in term.constraint for term in self.conflicts)
        return self.linearised_about is None and not is_cautious


def parameters_of(problem: LoopshapeProblem, result: LoopshapeResult, case: Case) -> RealArray:
    if result.schedule:
        return result.schedule.parameters_at(problem.scheduled_at(case))
    assert result.parameters is not None
    return result.parameters


def controller_of(problem: LoopshapeProblem, result: LoopshapeResult, case: Case) -> StateSpace:
    """The K of this plant, for u = -K y."""
    K = result.controller or problem.basis.controller(parameters_of(problem, result, case))
    return K.negative


def misses_between_samples(result: LoopshapeResult) -> bool:
    """Whether a model's true response refutes the claim that the prior was to give."""
    return bool(result.prior and result.band_peak and result.band_peak.value > BOUND_LEVEL)


def is_proven(problem: LoopshapeProblem, result: LoopshapeResult, name: str = STABILITY) -> bool:
    """Whether `proofs` have this demand for every model. Any of them shows stability."""
    models = [own for case, own in zip(problem.plants, result.proofs, strict=False) if case.model]
    return bool(models) and all(name in own or (own and name == STABILITY) for own in models)


def has_proven_bounds(problem: LoopshapeProblem, result: LoopshapeResult) -> bool:
    return all(
        is_proven(problem, result, n) for n in [STABILITY, *(b.name for b in problem.bounds)]
    )


def is_proven_over_ranges(problem: LoopshapeProblem, result: LoopshapeResult) -> bool:
    """Whether stability is proven for every plant with ranges."""
    audited = bool(result.families) and all(each.status is Status.OK for each in result.families)
    return audited or is_proven(problem, result)


def proof_scope(problem: LoopshapeProblem, result: LoopshapeResult) -> str:
    """What that proof says of the uncertainty, as the end of a sentence."""
    ranged, is_whole = [case for case in problem.plants if case.family], is_proven(problem, result)
    has_radius = any(case.uncertainty for case in ranged)
    is_covered = any(case.perturbations for case in ranged) or (has_radius and is_whole)
    left_out = ", leaving out the plant's own uncertainty radius" * (has_radius and not is_whole)
    return " and the uncertainty" * is_covered + left_out


def schedule_scope(problem: LoopshapeProblem, schedule: Schedule) -> str:
    """For which values of its variable a schedule's guarantee holds."""
    name, (low, high) = schedule.variable, schedule.range
    moving = f"Nothing is promised while {name} moves"
    if all(case.operating_point is None for case in problem.plants) and problem.has_interior:
        return f"This is with {name} held fixed. {moving}, or outside {low:.6g} to {high:.6g}."
    if all(case.operating_point is not None for case in problem.plants):
        return (
            f"This is with {name} held at one of the {len(schedule.points)} operating points. "
            f"{moving}, nor between or beyond those points, where no plant was given."
        )
    return f"This is with {name} held where a plant was given. {moving}, nor at other values."


def earned_guarantee(problem: LoopshapeProblem, result: LoopshapeResult) -> Guarantee:
    """For a stable design that meets its constraints. Without `proofs`, ranges are only sampled."""
    if has_proven_bounds(problem, result) and not problem.has_table:
        return Guarantee.ALL_FREQUENCIES
    return Guarantee.SAMPLES if problem.has_interior else guarantee_of_each(problem, result)


def guarantee_of_each(problem: LoopshapeProblem, result: LoopshapeResult) -> Guarantee:
    """What holds for each of the plants that were tried."""
    if result.prior:
        return Guarantee.INTERGRID
    exact = all(case.is_rational and not case.is_uncertain for case in problem.plants)
    one_clock = all(b.model.dt == problem.basis.dt for b in problem.bounds)
    holds = result.model_peak is None or result.model_peak.value <= BOUND_LEVEL
    return Guarantee.ALL_FREQUENCIES if exact and one_clock and holds else Guarantee.SAMPLES
