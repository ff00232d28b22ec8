"""The keys of a `loopshape` problem."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from robustctl.errors import ProblemError, under
from robustctl.methods.loopshape.problem import Envelope, LoopshapeProblem, MeasuredPlant
from robustctl.spec.models import FORM_KEYS, ModelSpec
from robustctl.spec.problem import ProblemSpec
from robustctl.spec.samples import SamplesSpec
from robustctl.spec.schema import Count, Keyword, NonNegative, Positive, Spec
from robustctl.spec.scope import Scope
from robustctl.systems.arrays import RealArray
from robustctl.systems.model import Model
from robustctl.systems.samples import FEWEST_SAMPLES, FrequencySamples

MAX_POINTS = 2_000_000


class _Restricted(Spec):
    """Refuses, with a remedy, keys that are reserved."""

    reserved: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _refuse_reserved(cls, data: Any) -> Any:
        for key, remedy in cls.reserved.items():
            if isinstance(data, dict) and key in data:
                raise ProblemError(f"this is not supported yet; {remedy}", key)
        return data


class PlantSpec(ModelSpec):
    samples: SamplesSpec | None = None
    unstable_poles: Count | None = None
    integrators: Count | None = None

    def plant(self, scope: Scope) -> Model | MeasuredPlant:
        if self.samples is None:
            self._refuse(("unstable_poles", "integrators"), "a model shows its own poles")
            return _single_loop(self, scope, "plant", may_delay=True)
        self._refuse((*FORM_KEYS, "dt", "zoh"), "it does not apply to a table of samples")
        with under("plant", "samples"):
            table = self.samples.build()
        if self.integrators and table.omega[0] == 0:
            raise ProblemError("a plant with an integrator has no sample at 0", "plant")
        delayed = FrequencySamples(
            table.omega, table.values * np.exp(-1j * self.delay * table.omega)
        )
        return MeasuredPlant(delayed, self.unstable_poles or 0, self.integrators or 0)

    def _refuse(self, keys: tuple[str, ...], reason: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise ProblemError(f"leave this out: {reason}", "plant", key)


class FrequenciesSpec(Spec):
    start: NonNegative = Field(alias="from")
    to: Positive
    points: Count
    spacing: Annotated[Literal["linear", "log"], Keyword] | None = None

    def build(self) -> RealArray:
        if self.to <= self.start:
            raise ProblemError("this must be above `from`", "to")
        if not FEWEST_SAMPLES <= self.points <= MAX_POINTS:
            raise ProblemError(f"expected {FEWEST_SAMPLES} to {MAX_POINTS} points", "points")
        if self.spacing == "log" and not self.start:
            raise ProblemError("a logarithmic grid cannot start at 0", "from")
        linear = self.spacing == "linear" or not self.start
        return (np.linspace if linear else np.geomspace)(self.start, self.to, self.points)


class StructureSpec(_Restricted):
    reserved = {"type": "list the functions, as in `basis: [1, 1/s]` for a PI controller"}
    basis: Annotated[list[ModelSpec], Field(min_length=1)]


class WeightsSpec(_Restricted):
    reserved = dict.fromkeys(("T", "KS", "GS"), "only S can be weighted")
    S: ModelSpec


class IntergridSpec(Spec):
    M: Positive
    beta: Positive

    @model_validator(mode="before")
    @classmethod
    def _refuse_auto(cls, data: Any) -> Any:
        if data == "auto":
            raise ProblemError("auto is not supported yet; give M and beta")
        return data

    def build(self) -> Envelope:
        if self.beta <= 1:
            raise ProblemError("M beta^-t decays only if beta is above 1", "intergrid", "beta")
        return Envelope(self.M, self.beta)


class Schema(ProblemSpec, _Restricted):
    reserved = {
        "plants": "give one `plant`",
        "limits": "write |S| <= 2 as `weights: {S: 1/2}`",
    }
    plant: PlantSpec
    frequencies: FrequenciesSpec | None = None
    structure: StructureSpec
    desired_loop: ModelSpec
    weights: WeightsSpec
    objective: Annotated[Literal["match", "integral-gain", "robust-performance"], Keyword] = "match"
    intergrid: IntergridSpec | None = None

    def build(self, scope: Scope) -> LoopshapeProblem:
        if self.objective != "match":
            raise ProblemError("only `match` is supported yet", "objective")
        plant = self.plant.plant(scope)
        with under("frequencies"):
            omega = self._grid(plant)
        basis = tuple(
            _single_loop(function, scope, "structure", "basis", index)
            for index, function in enumerate(self.structure.basis)
        )
        return LoopshapeProblem(
            plant,
            omega,
            basis,
            desired_loop=_single_loop(self.desired_loop, scope, "desired_loop", may_delay=True),
            weight=_single_loop(self.weights.S, scope, "weights", "S"),
            envelope=self.intergrid.build() if self.intergrid else None,
        )

    def _grid(self, plant: Model | MeasuredPlant) -> RealArray:
        if isinstance(plant, MeasuredPlant):
            if self.frequencies:
                raise ProblemError("leave this out: a table is used at its own frequencies")
            return plant.samples.omega
        if self.frequencies is None:
            raise ProblemError("a model needs a grid, such as {from: 0.01, to: 100, points: 500}")
        return self.frequencies.build()


def _single_loop(spec: ModelSpec, scope: Scope, *key: str | int, may_delay: bool = False) -> Model:
    """A proper model in continuous time, with one input and one output."""
    model = spec.build(scope, *key)
    with under(*key):
        if model.dt:
            raise ProblemError("discrete time is not supported yet", "zoh" if model.zoh else "dt")
        if model.delay and not may_delay:
            raise ProblemError("only the plant and desired_loop can have a dead time", "delay")
        model.without_delay().transfer()
        model.without_delay().state_space()
    return model
