"""The keys of a kharitonov-sof problem."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import model_validator

from robustctl.errors import ProblemError, under
from robustctl.methods.kharitonov_sof.problem import SofProblem, Structure
from robustctl.methods.kharitonov_sof.recognise import recognise
from robustctl.spec.matrices import CostSpec
from robustctl.spec.models import ModelSpec
from robustctl.spec.problem import ProblemSpec
from robustctl.spec.schema import Keyword, NonNegative
from robustctl.spec.scope import Scope
from robustctl.systems.model import Model, TransferForm

_UNSUPPORTED = {
    "plants": "design for a list of plants is not supported; give one `plant`",
    "maximize": "maximising the expansion is not supported; try values of `expansion` instead",
}


class Schema(ProblemSpec):
    plant: ModelSpec
    cost: CostSpec = CostSpec()
    structure: Annotated[Structure, Keyword] = Structure.STATIC
    expansion: NonNegative = 1.0

    @model_validator(mode="before")
    @classmethod
    def _refuse_unsupported(cls, data: Any) -> Any:
        for key, cause in _UNSUPPORTED.items():
            if key in data:
                raise ProblemError(cause, key)
        return data

    def build(self, scope: Scope) -> SofProblem:
        model = self.plant.build(scope, "plant")
        with under("plant"):
            plant = recognise(model)
        states = plant.order + self.structure.integrators(plant.outputs)
        cost = self.cost.build(scope, states, plant.inputs)
        remarks = tuple(self._remarks(scope, model))
        return SofProblem(plant, cost, self.structure, self.expansion, remarks)

    def _remarks(self, scope: Scope, model: Model) -> Iterator[str]:
        for name, parameter in scope.parameters.items():
            if parameter not in model.parameters:
                yield f"The parameter {name} does not appear in the plant, and has no effect."
        if self.expansion < 1:
            yield "With an expansion below 1, the design covers only part of the declared ranges."
        if isinstance(model.form, TransferForm) and model.form.shape != (1, 1):
            yield (
                "Q weights the states of a realisation that robustctl chose for this transfer "
                "matrix; write the plant as A, B and C to choose them yourself."
            )
