"""`limits`: the most that the gains of a loop may be."""

from robustctl.certify.mu.written import WrittenLoop
from robustctl.certify.worst_case.figures import FUNCTIONS, GAIN, Question
from robustctl.errors import ProblemError, under
from robustctl.reader.models import ModelSpec
from robustctl.reader.schema import Gain, Spec
from robustctl.reader.scope import Scope
from robustctl.reader.weights import limit_of


class LimitsSpec(Spec):
    S: ModelSpec | None = None
    T: ModelSpec | None = None
    KS: ModelSpec | None = None
    GS: ModelSpec | None = None
    gain: Gain | None = None

    def build(self, scope: Scope, written: WrittenLoop) -> dict[Question, float]:
        limits = {}
        if self.gain:
            if not written.performance:
                cause = (
                    "this limits the weighted gain, so it needs `weights` or a performance block"
                )
                with under("limits", "gain"):
                    raise ProblemError(cause)
            limits[GAIN] = self.gain
        for name in FUNCTIONS:
            if spec := getattr(self, name):
                most, weight = limit_of(spec, scope, ("limits", name), written.plant.dt)
                limits[Question(name, weight=weight)] = most
        return limits
