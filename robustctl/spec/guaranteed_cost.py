"""The keys of a guaranteed-cost problem."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import model_validator

from robustctl.errors import ProblemError, under
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem, UncertainPlant
from robustctl.spec.matrices import CostSpec
from robustctl.spec.models import ModelSpec
from robustctl.spec.problem import ProblemSpec
from robustctl.spec.schema import Keyword, Positive
from robustctl.spec.scope import Scope
from robustctl.systems.model import StateForm

BoundName = Literal["best", "chang-peng", "petersen-hollot", "kosmidou-bertrand"]


class Schema(ProblemSpec):
    plant: ModelSpec
    cost: CostSpec = CostSpec()
    bound: Annotated[BoundName, Keyword] = "best"
    delta: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, data: Any) -> Any:
        if isinstance(data.get("plant"), dict) and "dynamics" in data["plant"]:
            cause = "nonlinear plants are not supported; give A and B, with ranges that cover it"
            raise ProblemError(cause, "plant", "dynamics")
        for key in ("maximize", "degree"):
            if key in data:
                raise ProblemError("this key is not supported; remove it", key)
        return data

    def build(self, scope: Scope) -> GuaranteedCostProblem:
        plant = self._plant(scope)
        cost = self.cost.build(scope, *plant.B.shape)
        bounds = tuple(Bound) if self.bound == "best" else (Bound(self.bound),)
        remarks = tuple(self._remarks(scope, plant))
        return GuaranteedCostProblem(plant, cost, bounds, self.delta, remarks)

    def _plant(self, scope: Scope) -> UncertainPlant:
        model = self.plant.build(scope, "plant")
        form = model.form
        if not isinstance(form, StateForm) or not form.A.shape[0]:
            raise ProblemError("state feedback needs the states: give A and B", "plant")
        if model.dt:
            key = "zoh" if model.zoh else "dt"
            raise ProblemError("these bounds hold in continuous time only", "plant", key)
        if model.delay:
            cause = "these bounds allow no dead time; add Pade states to A and B"
            raise ProblemError(cause, "plant", "delay")
        for place in form.B.varying:
            cause = "parameters may enter A only; an actuator state moves this one into A"
            raise ProblemError(cause, "plant", "B", *place)
        ranges = {}
        for parameter in scope.among(form.A.names):
            if parameter.range is None:
                cause = "give a range or a percent, or move this parameter to constants"
                raise ProblemError(cause, "parameters", parameter.name)
            ranges[parameter.name] = parameter.range
        with under("plant"):
            return UncertainPlant(form.A, form.B.numbers, ranges)

    def _remarks(self, scope: Scope, plant: UncertainPlant) -> Iterator[str]:
        if self.plant.C is not None or self.plant.D is not None:
            yield "plant.C and plant.D are not used: the gain needs every state to be measured."
        for name, parameter in scope.parameters.items():
            if name not in plant.ranges:
                yield f"The parameter {name} does not appear in A, so it has no effect."
            elif parameter.weight != 1:
                yield f"The weight of {name} is not used: the guarantee covers its whole range."
        if not plant.active:
            yield "Nothing in the plant is uncertain, so this is the ordinary LQ regulator."
        if self.delta is not None and self.bound == Bound.CHANG_PENG:
            yield "delta is not used: the chang-peng bound has none."
