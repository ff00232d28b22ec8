"""The worst case of a loop, and the status that it implies."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from robustctl.certify.members import WorstPlant
from robustctl.certify.step import Steps
from robustctl.certify.worst_case.check import Answer
from robustctl.certify.worst_case.figures import (
    BOX,
    FUNCTIONS,
    GAIN,
    PERFORMANCE_MARGIN,
    TOUCHING,
    Disk,
    Figure,
    Question,
    is_destabilised,
)
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.outcome import Status, most_serious
from robustctl.uncertain.family import Cover


@dataclass(frozen=True, eq=False)
class Peaks:
    S: Figure
    T: Figure
    KS: Figure
    GS: Figure


@dataclass(frozen=True, eq=False)
class WorstCaseResult:
    """`box` needs uncertainty, `gain` needs weights, and `performance_margin` needs both.

    The gains and `disk` are None unless robust stability is proven. `limit_ratios` has the peak of
    |X| / |limit| for each limit that varies with the frequency.
    """

    nominal_stable: bool
    box: Figure | None = None
    gain: Figure | None = None
    performance_margin: Figure | None = None
    peaks: Peaks | None = None
    disk: Disk | None = None
    limit_ratios: dict[str, Figure] = field(default_factory=dict)
    cover: Cover | None = None
    worst_plants: dict[str, WorstPlant] = field(default_factory=dict)
    sensitivity: dict[str, dict[str, float]] = field(default_factory=dict)
    step: Steps | None = None

    @property
    def is_robustly_stable(self) -> bool:
        return self.nominal_stable and (self.box is None or self.box.lower >= 1)

    @property
    def mu(self) -> Figure | None:
        """For robust stability, as the cover of a list of plants asks for it."""
        return self.box.inverse() if self.box and self.nominal_stable else None


def answers(problem: WorstCaseProblem, result: WorstCaseResult) -> Iterator[Answer]:
    """Each figure that the result has, with its question."""
    found = [
        (BOX, result.box),
        (GAIN, result.gain),
        (PERFORMANCE_MARGIN, result.performance_margin),
    ]
    found += [(Question(name), getattr(result.peaks, name, None)) for name in FUNCTIONS]
    found += [(each, result.limit_ratios.get(each.kind)) for each in problem.ratio_questions()]
    yield from ((question, figure) for question, figure in found if figure)
    yield from result.disk.answers() if result.disk else ()


def limit_status(figure: Figure, limit: float) -> Status:
    """Only a witness misses a limit."""
    if figure.upper <= limit:
        return Status.OK
    return Status.FAILED if figure.lower > limit * (1 + TOUCHING) else Status.INCONCLUSIVE


def implied_status(problem: WorstCaseProblem, result: WorstCaseResult) -> Status:
    if not result.nominal_stable or (result.box and is_destabilised(result.box)):
        return Status.FAILED
    if not result.is_robustly_stable:
        return Status.INCONCLUSIVE
    found = dict(answers(problem, result))
    if result.gain and result.gain.lower == float("inf"):
        return Status.FAILED
    return most_serious([limit_status(found[each], most) for each, most in problem.limits.items()])
