"""A loop with its controller, and the limits that its worst case is to keep."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from robustctl.certify.mu.claims import ControlledLoop
from robustctl.certify.worst_case.figures import Question
from robustctl.certify.worst_case.loop import WorstCaseLoop


@dataclass(frozen=True, eq=False)
class WorstCaseProblem(ControlledLoop):
    """`limits` has the most that each gain may be. A limit that varies with the frequency is the
    `weight` of its question, inverted, and its number is 1.

    Without weights, `loop` has a performance block of gain zero, which `written` lacks.
    """

    limits: dict[Question, float] = field(default_factory=dict)
    only: frozenset[str] | None = None  # the figures wanted besides `box`, `gain` and the ratios

    def wants(self, figure: str) -> bool:
        return self.only is None or figure in self.only

    @cached_property
    def analysed(self) -> WorstCaseLoop:
        return WorstCaseLoop(self.written)

    def ratio_questions(self) -> Iterator[Question]:
        return (question for question in self.limits if question.weight)
