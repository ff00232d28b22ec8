"""A tuned controller with its worst case, and the demands that this does not prove."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from robustctl.certify.margin.result import Audit
from robustctl.certify.worst_case.figures import FUNCTIONS, GAIN, Disk, DiskMargin, Figure, Question
from robustctl.certify.worst_case.result import Peaks, WorstCaseResult
from robustctl.lti.classical import Classical
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins, severity, shortfalls
from robustctl.methods.tune.problem import TuneProblem
from robustctl.outcome import Record, Status

STABILITY, MARGINS, REGION = "stability", "margins", "region"


@dataclass(frozen=True, eq=False)
class TuneResult(WorstCaseResult):
    """With a list of models, `plants` has the worst case of each, and a figure here is the worst.

    `region` has the margins of each plant for the pole region. `missed` names the demands that are
    not proven, and `binding` those that the design leans on. `full_order` estimates the least
    weighted gain that a controller of any order has on the hardest single plant.
    `classical` and `crossover` are those of each plant, where the margins are held as stated.
    """

    controller: Controller | None = None
    tuned: dict[str, float] = field(default_factory=dict)
    plants: tuple[WorstCaseResult, ...] = ()
    region: tuple[Audit, ...] = ()
    classical: tuple[Classical, ...] = ()
    crossover: tuple[float, ...] = ()
    missed: tuple[str, ...] = ()
    fixed_mode: complex | None = None
    binding: Record[tuple[str, ...]] = ()
    full_order: Record[float | None] = None
    starts: Record[int] = 0
    scenarios: Record[int] = 0

    @property
    def each_plant(self) -> tuple[WorstCaseResult, ...]:
        return self.plants or (self,)


def figures_of(result: WorstCaseResult) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(WorstCaseResult)}


def worst_of(results: Sequence[WorstCaseResult]) -> WorstCaseResult:
    """Each figure is that of the plant with the weakest bound, without its certificate."""
    if len(results) == 1:
        return results[0]

    def worst(question: Question, among: Sequence[WorstCaseResult] = results) -> Any:
        found = [figure_of(each, question) for each in among]
        if not (found and all(found)):
            return None
        weakness: Callable[[Any], float] = lambda x: x.upper if question.is_gain else -x.lower  # noqa: E731
        return replace(max(filter(None, found), key=weakness), certificate=None)

    peaks, disk = [worst(Question(name)) for name in FUNCTIONS], results[0].disk
    is_robust = all(each.is_robustly_stable for each in results)
    ratios = results[0].limit_ratios if is_robust else {}
    return WorstCaseResult(
        all(each.nominal_stable for each in results),
        worst(Question("box"), [each for each in results if each.box]),
        worst(GAIN),
        worst(Question("performance_margin"), [each for each in results if each.box]),
        Peaks(*peaks) if all(peaks) else None,
        Disk.of(worst, len(disk.each_input), len(disk.each_output)) if disk and is_robust else None,
        {
            name: replace(
                max((each.limit_ratios[name] for each in results), key=lambda x: x.upper),
                certificate=None,
            )
            for name in ratios
        },
    )


def figure_of(result: WorstCaseResult, question: Question) -> Figure | None:
    if question.is_disk:
        return dict(result.disk.answers())[question] if result.disk else None
    if question.kind not in FUNCTIONS:
        return getattr(result, question.kind)
    if question.weight:
        return result.limit_ratios.get(question.kind)
    return getattr(result.peaks, question.kind, None)


def demand_name(question: Question) -> str:
    return MARGINS if question.is_disk else f"limits.{question.kind}"


def disk_margin(result: WorstCaseResult) -> Figure | None:
    """Of all loops at once, at the plant's inputs or its outputs, whichever is less."""
    disk = result.disk
    return min(disk.inputs, disk.outputs, key=lambda each: each.lower) if disk else None


def classical_margins(each_plant: Sequence[Classical], crossovers: Sequence[float]) -> Margins:
    """The worst of the plants'."""
    return Margins(
        min((each.gain_margin_up for each in each_plant), default=None),
        min((each.phase_margin_deg for each in each_plant), default=None),
        min(crossovers, default=None),
        max((each.gain_margin_down for each in each_plant), default=None),
    )


def proven_margins(problem: TuneProblem, result: TuneResult) -> Margins:
    """Unless they are stated, the best that follow from the disk, and from the peaks of S and T.

    Each of those keeps a single loop's L out of a circle round -1.
    """
    if problem.classical or not result.is_robustly_stable:
        return classical_margins(result.classical, result.crossover)
    own = DiskMargin.of(disk_margin(result) or Figure(0.0, math.inf))
    found = [(own.gain_margin_up, own.phase_margin_deg, own.gain_margin_down)]
    if problem.is_single and result.peaks:
        s, t = (1 / each.upper if each.upper else 2.0 for each in (result.peaks.S, result.peaks.T))
        phases = [math.degrees(2 * math.asin(min(x / 2, 1.0))) for x in (s, t)]
        found += [(1 / (1 - s) if s < 1 else math.inf, phases[0], 1 / (1 + s))]
        found += [(1 + t, phases[1], max(1 - t, 0.0))]
    up, phase, down = zip(*found, strict=True)
    return Margins(max(up), max(phase), None, min(down))


def missed_margins(problem: TuneProblem, result: TuneResult) -> list[str]:
    """By their keys under `margins`."""
    missed = shortfalls(proven_margins(problem, result), problem.margins or Margins())
    disk, least = disk_margin(result), problem.least_disk
    return missed + ["disk"] * bool(least and not (disk and disk.lower >= least))


def tightest_margins(problem: TuneProblem, result: TuneResult) -> list[str]:
    """Those with the least room, or hardly more."""
    found, disk = asdict(proven_margins(problem, result)), disk_margin(result)
    shares = {
        name: severity(name, found[name]) / severity(name, level)
        for name, level in asdict(problem.margins or Margins()).items()
        if level and found[name] is not None
    }
    if problem.least_disk and disk and disk.lower:
        shares["disk"] = problem.least_disk / disk.lower
    return [name for name, share in shares.items() if share >= 0.99 * max(shares.values())]


def unproven(problem: TuneProblem, result: TuneResult) -> Iterator[str]:
    if not result.is_robustly_stable:
        yield STABILITY
        return
    if result.gain and result.gain.upper == float("inf"):
        yield "weights"
    for question, most in problem.limits.items():
        if not ((figure := figure_of(result, question)) and figure.upper <= most):
            yield demand_name(question)
    if missed_margins(problem, result):
        yield MARGINS
    if any(each.status is not Status.OK for each in result.region):
        yield REGION
