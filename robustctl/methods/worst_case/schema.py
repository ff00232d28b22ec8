"""The keys of a `worst-case` problem."""

from robustctl.certify.mu.claims import ControlledLoop
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.reader.limits import LimitsSpec
from robustctl.reader.loop import ControlledLoopSpec
from robustctl.reader.scope import Scope
from robustctl.uncertain.family import FamilyProblem


class Schema(ControlledLoopSpec):
    needs_block = False

    limits: LimitsSpec | None = None

    def build(self, scope: Scope) -> WorstCaseProblem | FamilyProblem:
        def posed(given: ControlledLoop) -> WorstCaseProblem:
            limits = (self.limits or LimitsSpec()).build(scope, given.written.loop)
            return WorstCaseProblem(given.loop, given.controller, given.written, limits)

        return self.controlled(scope, posed)
