"""The keys of a `reduce` problem."""

from functools import partial
from typing import Annotated, Literal

from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController, WrittenLoop
from robustctl.errors import ProblemError, under
from robustctl.methods.reduce.model.dead_time import separated
from robustctl.methods.reduce.model.problem import ModelProblem
from robustctl.methods.reduce.problem import ReduceProblem
from robustctl.reader.loop import LoopSpec
from robustctl.reader.models import ControllerSpec, ModelSpec
from robustctl.reader.problem import ProblemSpec
from robustctl.reader.schema import Count, Frequency, Gain, Keyword
from robustctl.reader.scope import Scope
from robustctl.reader.weights import certain_model
from robustctl.uncertain.family import FamilyProblem
from robustctl.uncertain.loop_views import LoopViews


class Schema(LoopSpec):
    controller: ControllerSpec | None = None
    mu_max: Gain = 1.0
    strategy: Annotated[Literal["bound", "search", "optimize"], Keyword] = "optimize"
    order: Count | None = None
    max_pole: Frequency | None = None
    model: ModelSpec | None = None
    error: Gain | None = None
    reduction: Annotated[Literal["best", "truncation", "residualisation"], Keyword] = "best"

    def build(self, scope: Scope) -> ReduceProblem | FamilyProblem | ModelProblem:
        if self.model is not None:
            return self._model_problem(self.model, scope)
        if self.controller is None:
            cause = "this key is required; to reduce a model with no loop, write it as `model`"
            raise ProblemError(cause, "controller")
        for key in sorted(self.model_fields_set & {"error", "reduction"}):
            raise ProblemError("this goes with a `model`; a loop has `mu_max` and `strategy`", key)
        return self.problem(scope, partial(self._closed, self.controller, scope))

    def _model_problem(self, spec: ModelSpec, scope: Scope) -> ModelProblem:
        own = {*ProblemSpec.model_fields, "model", "order", "error", "reduction"}
        for key in sorted(self.model_fields_set - own):
            cause = "this goes with a loop; a `model` takes `order`, `error` and `reduction`"
            raise ProblemError(cause, key)
        written = spec.build(scope, "model")
        if ranged := [p.name for p in written.parameters if p.range and p.range.half_width]:
            cause = (
                f"the reduced model would lose the range of {', '.join(ranged)}; "
                "with a fixed value in its place, the error holds for that value alone"
            )
            raise ProblemError(cause, "model")
        scope.note_unused(written.parameters)
        with under("model"):
            rational, dead_times = separated(written)
            system = rational.state_space()
        return ModelProblem(
            written, rational, dead_times, system, self.order, self.error, self.reduction
        )

    def _closed(
        self, spec: ControllerSpec, scope: Scope, views: LoopViews, written: WrittenLoop
    ) -> ReduceProblem:
        K = certain_model(spec, scope, ("controller",), views.plant.dt)
        if K.has_dead_time:
            cause = "a controller with dead time has no finite order to reduce; `mu` analyses it"
            raise ProblemError(cause, "controller")
        loop, controller = self.closed_by(views, K, spec.feedback or self.usual_feedback)
        closed = WrittenClosedLoop(written, WrittenController(K, spec.feedback))
        return ReduceProblem(
            loop, controller, closed, self.mu_max, self.strategy, self.order, self.max_pole
        )
