"""The weights of a loop for mu: on its uncertainties, and on its closed-loop functions."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Discriminator, Tag, model_validator

from robustctl.algebra.expression import Chain, Expression, Name, Number, exact, names
from robustctl.errors import Key, ProblemError, dotted, under
from robustctl.reader.models import ModelSpec
from robustctl.reader.schema import Gain, Keyword, Spec
from robustctl.reader.scope import Scope
from robustctl.uncertain.factors import Weight, factored_weight
from robustctl.uncertain.limits import limit_as_weight, polynomial_in
from robustctl.uncertain.model import Model, TransferForm
from robustctl.uncertain.weighting import AT_INPUT, AT_OUTPUT, Place

_SIGNALS = {"S": "y", "T": "(y - d)", "KS": "u", "GS": "y", "Si": "(u + d_i)", "Ti": "u"}


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and not any(type(v) is list for v in value)


class WeightSpec(ModelSpec):
    @model_validator(mode="before")
    @classmethod
    def _expand_flat_list(cls, data: Any) -> Any:
        if isinstance(data, dict) and _is_flat(data.get("tf")):
            return data | {"tf": {"diag": data["tf"]}}
        return data


WrittenWeight = Annotated[
    Annotated[WeightSpec, Tag("whole")] | Annotated[list[ModelSpec], Tag("channels")],
    Discriminator(lambda value: "channels" if _is_flat(value) else "whole"),
]
"""One model, or a flat list with a weight for each channel."""


class UncertaintySpec(Spec):
    type: Annotated[Place, Keyword]
    weight: WrittenWeight
    structure: Annotated[Literal["full", "diagonal"], Keyword] = "full"


class WeightsSpec(Spec):
    hints: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("sg", "ps", "sp"), "from the plant's input to its output is 'GS'"),
        **dict.fromkeys(("so", "to"), "S and T are at the plant's output, Si and Ti at its input"),
    }

    S: WrittenWeight | None = None
    T: WrittenWeight | None = None
    KS: WrittenWeight | None = None
    GS: WrittenWeight | None = None
    Si: WrittenWeight | None = None
    Ti: WrittenWeight | None = None
    input_scale: Gain | None = None

    def build(self, scope: Scope, dt: float | None) -> dict[str, tuple[Model, Weight]]:
        outer, inner = ([n for n in side if getattr(self, n)] for side in (AT_OUTPUT, AT_INPUT))
        if self.input_scale and not (outer and inner):
            raise ProblemError(
                "this has an effect only with weights on both sides of the plant: one of S, T and "
                "KS, and one of GS, Si and Ti",
                "weights",
                "input_scale",
            )
        if inner:
            entering = "d at the plant's output and " * bool(outer) + "d_i at the plant's input"
            errors = ", ".join(f"W_{name} {_SIGNALS[name]}" for name in outer + inner)
            scope.notes.read.append(f"weights: one block, from {entering} to {errors}.")
        if outer and inner and not self.input_scale:
            scope.notes.warnings.append(
                "The performance block also holds cross terms, such as that from d_i to "
                f"W_{outer[0]} {_SIGNALS[outer[0]]}, so it can be well above each weighted "
                "function. `weights.input_scale` sizes d_i against d, and changes only those terms."
            )
        return {n: weight_of(getattr(self, n), scope, ("weights", n), dt) for n in outer + inner}


def weight_of(
    written: ModelSpec | list[ModelSpec], scope: Scope, key: Key, dt: float | None
) -> tuple[Model, Weight]:
    """The weight as written, for the referee, and as the solvers take it."""
    if isinstance(written, list):
        channels = [certain_model(each, scope, (*key, k), dt) for k, each in enumerate(written)]
        with under(*key):
            model = _diagonal(channels)
    else:
        model = certain_model(written, scope, key, dt)
    if model.outputs == 1 < model.inputs:
        scope.notes.warnings.append(
            f"{dotted(key)} is a row, so it weighs one sum of the signals, in which they can "
            "cancel. A weight for each channel is a flat list, [w1, w2], not [[w1, w2]]."
        )
    with under(*key):
        return model, factored_weight(model)


def limit_of(
    written: ModelSpec, scope: Scope, key: Key, dt: float | None
) -> tuple[float, Model | None]:
    """|X| <= |limit| as a bound on the peak of |W X|: the number, and W unless that is 1."""
    model = certain_model(written, scope, key, dt)
    with under(*key):
        return limit_as_weight(model, dt)


def channel_limits(written: list[ModelSpec], scope: Scope, key: Key, dt: float | None) -> Model:
    """A limit for each channel, as the diagonal weight of their inverses."""
    inverses = []
    for index, each in enumerate(written):
        most, W = limit_of(each, scope, (*key, index), dt)
        gain = TransferForm(((Number(1 / exact(most)),),), "z" if dt else "s")
        inverses.append(W or Model(gain, dt=dt))
    with under(*key):
        return _diagonal(inverses)


def certain_model(written: ModelSpec, scope: Scope, key: Key, dt: float | None) -> Model:
    model = written.build(scope, *key, dt=dt)
    if any(parameter.range is not None for parameter in model.parameters):
        raise ProblemError("a weight, or a controller to reduce, cannot have ranges", *key)
    return model


def _diagonal(channels: Sequence[Model]) -> Model:
    entries, zero = [], Number(Fraction(0))
    for index, model in enumerate(channels):
        if model.form.shape != (1, 1):
            raise ProblemError("the weight of one channel has one input and one output", index)
        with under(index):
            entries.append(_expression(model))
    # A plain gain suits any timing.
    timed = [
        m for m, e in zip(channels, entries, strict=True) if m.delay or _variable(m) in names(e)
    ]
    if len({(model.dt, model.zoh, model.delay) for model in timed}) > 1:
        raise ProblemError("the channels' weights must have the same sample time, hold and delay")
    first = (timed or channels)[0]
    if first.delay and len(timed) < len(channels):
        raise ProblemError("the channels' weights must have the same delay")
    places = range(len(entries))
    rows = tuple(tuple(entries[i] if i == j else zero for j in places) for i in places)
    parameters = tuple(dict.fromkeys(p for model in channels for p in model.parameters))
    return replace(first, form=TransferForm(rows, _variable(first)), parameters=parameters)


def _variable(model: Model) -> str:
    return "z" if model.dt and not model.zoh else "s"


def _expression(model: Model) -> Expression:
    """The form of a single weight, before any hold or delay."""
    if isinstance(model.form, TransferForm) and model.form.variable == _variable(model):
        return model.form.entries[0][0]
    x = Name(_variable(model))
    bare = replace(model, dt=None if model.zoh else model.dt, zoh=False, delay=0.0)
    num, den = (polynomial_in(each, x) for each in bare.transfer().ratio)
    return Chain(num, (("/", den),))
