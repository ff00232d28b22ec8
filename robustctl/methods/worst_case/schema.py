"""The keys of a `worst-case` problem."""

from robustctl.certify.mu.claims import ControlledLoop
from robustctl.certify.worst_case.figures import FUNCTIONS, GAIN, Question
from robustctl.errors import ProblemError, under
from robustctl.methods.worst_case.problem import WorstCaseProblem
from robustctl.reader.loop import ControlledLoopSpec
from robustctl.reader.models import ModelSpec
from robustctl.reader.schema import Gain, Spec
from robustctl.reader.scope import Scope
from robustctl.reader.weights import limit_of
from robustctl.uncertain.family import FamilyProblem


class LimitsSpec(Spec):
    S: ModelSpec | None = None
    T: ModelSpec | None = None
    KS: ModelSpec | None = None
    GS: ModelSpec | None = None
    gain: Gain | None = None


class Schema(ControlledLoopSpec):
    needs_block = False

    limits: LimitsSpec | None = None

    def build(self, scope: Scope) -> WorstCaseProblem | FamilyProblem:
        def posed(given: ControlledLoop) -> WorstCaseProblem:
            limits = self._limits(scope, given)
            hertz = any("hz" in each.lower() for each in scope.notes.conversions)
            return WorstCaseProblem(given.loop, given.controller, given.written, limits, hertz)

        return self.controlled(scope, posed)

    def _limits(self, scope: Scope, given: ControlledLoop) -> dict[Question, float]:
        stated, written, limits = self.limits or LimitsSpec(), given.written.loop, {}
        if stated.gain:
            if not written.performance:
                cause = (
                    "this limits the weighted gain, so it needs `weights` or a performance block"
                )
                with under("limits", "gain"):
                    raise ProblemError(cause)
            limits[GAIN] = stated.gain
        for name in FUNCTIONS:
            if spec := getattr(stated, name):
                most, weight = limit_of(spec, scope, ("limits", name), written.plant.dt)
                limits[Question(name, weight=weight)] = most
        return limits
