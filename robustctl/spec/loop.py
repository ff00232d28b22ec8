"""The two ways of writing a loop for mu: a plant with weights, or a generalised plant."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from robustctl.errors import ProblemError, under
from robustctl.mu.blocks import Block, ComplexScalar, FullBlock, Structure
from robustctl.mu.loop import Loop, Place, Uncertainty, weighted_loop
from robustctl.spec.models import ControllerSpec, ModelSpec
from robustctl.spec.problem import ProblemSpec
from robustctl.spec.schema import Keyword, PositiveCount, Spec
from robustctl.spec.scope import Scope
from robustctl.systems.interconnect import Controller
from robustctl.systems.model import Model
from robustctl.systems.statespace import StateSpace


class UncertaintySpec(Spec):
    type: Annotated[Place, Keyword]
    weight: ModelSpec
    structure: Annotated[Literal["full", "diagonal"], Keyword] = "full"


class WeightsSpec(Spec):
    S: ModelSpec | None = None
    T: ModelSpec | None = None
    KS: ModelSpec | None = None


class GeneralisedPlantSpec(ModelSpec):
    controls: PositiveCount
    measurements: PositiveCount


def _rows_and_columns(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 2:
        raise ProblemError("expected a size, or [rows, columns]")
    return value if isinstance(value, list) else [value, value]


class BlockSpec(Spec):
    type: Annotated[Literal["full", "complex", "real"], Keyword]
    size: Annotated[tuple[PositiveCount, PositiveCount], BeforeValidator(_rows_and_columns)] = (
        1,
        1,
    )

    def build(self) -> Block:
        rows, columns = self.size
        if self.type == "full":
            return FullBlock(rows, columns)
        if self.type == "real":
            raise ProblemError(
                "real blocks are not supported; 'complex' covers them, conservatively", "type"
            )
        if rows != columns:
            raise ProblemError("a repeated scalar is square; give one size, or use full", "size")
        return ComplexScalar(rows)


class LoopSpec(ProblemSpec):
    """The keys of a loop, which a method's schema adds its own to."""

    plant: ModelSpec | None = None
    uncertainty: list[UncertaintySpec] | None = None
    weights: WeightsSpec | None = None
    generalized_plant: GeneralisedPlantSpec | None = None
    blocks: list[BlockSpec] | None = None

    def loop(self, scope: Scope) -> Loop:
        for name, parameter in scope.parameters.items():
            if parameter.range is not None:
                raise _range_refusal("parameters", name)
        if self.generalized_plant is not None:
            return self._generalised_loop(self.generalized_plant, scope)
        if self.plant is None:
            raise ProblemError("give a plant, or a generalized_plant with its blocks", "plant")
        if self.blocks is not None:
            raise ProblemError(
                "blocks go with a generalized_plant; a plant takes uncertainty and weights",
                "blocks",
            )
        G = _system(self.plant, scope, "plant")
        uncertainty = [
            Uncertainty(
                each.type,
                _system(each.weight, scope, "uncertainty", index, "weight", dt=G.dt),
                each.structure == "diagonal",
            )
            for index, each in enumerate(self.uncertainty or ())
        ]
        weights = {
            name: _system(weight, scope, "weights", name, dt=G.dt)
            for name, weight in self.weights or ()
            if weight is not None
        }
        return weighted_loop(G, uncertainty, weights)

    def controller_for(self, loop: Loop, written: ControllerSpec, scope: Scope) -> Controller:
        """Unless it states its sign, u = -K y round a plant and u = K y round a generalised one."""
        _require_certain(written.build(scope, "controller", dt=loop.plant.dt), "controller")
        return written.fixed(scope, loop.plant.dt, "negative" if self.plant else "positive")

    def _generalised_loop(self, written: GeneralisedPlantSpec, scope: Scope) -> Loop:
        for key in ("plant", "uncertainty", "weights"):
            if getattr(self, key) is not None:
                raise ProblemError(f"a generalized_plant already holds the {key}; keep one", key)
        blocks = []
        for index, block in enumerate(self.blocks or ()):
            with under("blocks", index):
                blocks.append(block.build())
        P = _system(written, scope, "generalized_plant")
        return Loop(P, Structure(tuple(blocks)), written.controls, written.measurements)


def _system(
    written: ModelSpec, scope: Scope, *key: str | int, dt: float | None = None
) -> StateSpace:
    model = written.build(scope, *key, dt=dt)
    _require_certain(model, *key)
    with under(*key):
        return model.state_space()


def _require_certain(model: Model, *key: str | int) -> None:
    if any(parameter.range is not None for parameter in model.parameters):
        raise _range_refusal(*key)


def _range_refusal(*key: str | int) -> ProblemError:
    return ProblemError(
        "mu would not cover this range, as real parameters are not supported; give the nominal "
        "value alone, and cover its variation with a weight under uncertainty",
        *key,
    )
