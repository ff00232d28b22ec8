"""The one notation for every plant, controller and weight."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from robustctl.algebra.expression import exact, names
from robustctl.algebra.parser import mentioned
from robustctl.errors import Faults, Key, ProblemError, dotted, under
from robustctl.lti.conversions import explicit
from robustctl.lti.interconnect import Controller
from robustctl.lti.transfer import Transfer, transfer_coefficients
from robustctl.reader.calls import refuse_model_call
from robustctl.reader.connections import Equation, Wiring
from robustctl.reader.dead_time import SAMPLE_IT, behind, common_delay, require_not_negative
from robustctl.reader.matrices import Matrix, expression_matrix
from robustctl.reader.pid import PidSpec
from robustctl.reader.quantities import RATIO, Notes, quantity
from robustctl.reader.schema import (
    Context,
    Entry,
    Frequency,
    Keyword,
    Spec,
    Time,
    TimeOrZero,
    as_entry,
    measured,
)
from robustctl.reader.scope import Scope
from robustctl.reader.transfers import Items, TransferWriter
from robustctl.reader.units import Dimension
from robustctl.uncertain.model import (
    DescriptorForm,
    ExpressionMatrix,
    Model,
    Parameter,
    Part,
    StateForm,
    TransferForm,
    nominal_values,
)

_RATIO, _MATRICES, _WEIGHT = ("num", "den"), ("A", "B", "C", "D", "E"), ("low", "crossover", "high")
_FORMS = (("tf",), _RATIO, ("zeros", "poles", "gain"), _MATRICES, ("pid",), _WEIGHT, ("connect",))
MODEL_KEYS = tuple(key for form in _FORMS for key in form)
# In a file the others are common names for other things, and do not by themselves mark a model.
FORM_KEYS = tuple(key for key in MODEL_KEYS if key not in ("E", *_WEIGHT, "connect"))
MAX_STATES = 2000
_Z_IS_TAKEN = "z is the variable of a discrete model; rename the other z"
# Two forms of one controller must agree this well, as they do in a result document.
_SAME_COEFFICIENTS = 1e-6


def _delay(value: Any, info: ValidationInfo) -> float | str:
    context, entry = Context.of(info), as_entry(value)
    is_expression = isinstance(entry, str) and not quantity(entry, context.names)
    if is_expression and mentioned(str(entry)).intersection(context.parameters):
        return entry
    if (seconds := context.number(entry, [Dimension.TIME])) < 0:
        raise ProblemError(f"a dead time is never negative, but this is {seconds:g}")
    return seconds


def _part(value: Any, info: ValidationInfo) -> "PartSpec | str":
    return value if isinstance(value, str) else PartSpec.model_validate(value, context=info.context)


Delay = Annotated[float | str, PlainValidator(_delay, json_schema_input_type=float | str)]
"""Seconds, or the text of an expression that holds parameters."""
_Level = Annotated[float, Field(ge=0), measured(*RATIO)]
_Signals = Annotated[
    list[str],
    BeforeValidator(
        lambda x: [x] if isinstance(x, str) else x, json_schema_input_type=list[str] | str
    ),
]


def _holds_table(rows: Any) -> bool:
    if isinstance(rows, list):
        return any(_holds_table(each) for each in rows if isinstance(each, dict | list))
    return isinstance(rows, dict) and "samples" in rows


class ModelSpec(Spec):
    hints: ClassVar[dict[str, str]] = dict.fromkeys(
        ("kp", "ki", "kd", "ti", "td"),
        "a PID is written `pid: {kp: 1, ki: 2, kd: 3, filter: 0.1}`, or with Kp, Ti and Td",
    )

    tf: Matrix | None = None
    num: Items | None = None
    den: Items | None = None
    zeros: Items | None = None
    poles: Items | None = None
    gain: Entry | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    E: Matrix | None = None
    pid: PidSpec | None = None
    low: _Level | None = None
    crossover: Frequency | None = None
    high: _Level | None = None
    connect: list[Annotated[Any, PlainValidator(_part)]] | None = None
    inputs: _Signals | None = None
    outputs: _Signals | None = None
    dt: TimeOrZero | None = None
    zoh: Time | None = None
    delay: Delay = 0.0

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            data = {"responses" if _holds_table(data) else "tf": data}
        if data.keys() & {"samples", "responses"} and "samples" not in cls.model_fields:
            raise ProblemError("a model is needed here, not a table of frequency samples")
        if "diag" in data and "tf" not in data:
            beside = {key: value for key, value in data.items() if key != "diag"}
            data = {"tf": {"diag": data["diag"]}, **beside}
        refuse_model_call(data.get("tf"), Context.of(info).names)
        return data

    def build(self, scope: Scope, *key: str | int, dt: float | None = None) -> Model:
        """The model written at `key`.

        A plain gain, a PID, a first-order weight or a model in z takes `dt` if it has none.
        """
        with under(*key):
            if self.connect is None:
                for side in (side for side in ("inputs", "outputs") if getattr(self, side)):
                    raise ProblemError("signals have names only with `connect`", side)
            return self._model(scope, key, dt)

    def _model(self, scope: Scope, key: Key, dt: float | None) -> Model:
        if self.dt and self.zoh:
            raise ProblemError("give dt for a discrete model, or zoh to sample one", "zoh")
        given = [form for form in _FORMS if any(getattr(self, k) is not None for k in form)]
        if len(given) != 1 and given != [_RATIO, _MATRICES]:
            raise ProblemError(
                "give exactly one of: tf; num and den; zeros, poles and gain; A, B, C and D, with "
                "any E; pid; low, crossover and high; connect; file"
            )
        if self.connect is not None:
            model = self._connected(scope, key, dt)
        else:
            model = self._single(given[-1], scope, key, dt)
        with under("delay"):
            return self._delayed(model, scope)

    def _single(self, given: tuple[str, ...], scope: Scope, key: Key, dt: float | None) -> Model:
        writer = TransferWriter(scope, key, self._variable(scope, dt))
        if given == _MATRICES:
            matrices, is_static = self._state_form(scope), not self.A
            used = frozenset().union(*(getattr(matrices, f.name).names for f in fields(matrices)))
            own_dt = self.dt or self.zoh or (dt if is_static else None)
            model = Model(matrices, scope.among(used), own_dt, self.zoh is not None)
            self._try_at_nominal(matrices, model.parameters, writer)
            return model
        form = self._transfer_form(given, writer, self.dt or dt)
        model = _transfer_model(form, scope, self.dt or dt, writer.intervals)
        if self.tf is None:  # Meet a division by zero here, where its place is still known.
            form.coefficients(nominal_values(model.parameters))
        if self.zoh:
            model = replace(model, dt=self.zoh, zoh=True)
        elif self._is_static_ratio():
            model = replace(model, dt=self.dt or dt)
        if isinstance(model.form, TransferForm) and form.shape != (1, 1):
            scope.notes.doubts.extend(_rounded_modes(model, model.form, key))
        if self.pid and writer.variable == "z" and not self.dt:
            scope.notes.read.append(
                f"{dotted(key)}: a PID by backward differences, at the loop's {dt:g} s."
            )
        return model

    def _delayed(self, model: Model, scope: Scope) -> Model:
        is_discrete = bool(self._stated_dt() and not self.zoh)
        if not isinstance(self.delay, str):
            samples = self.delay / model.dt if is_discrete and model.dt else 0.0
            if math.isfinite(samples) and not math.isclose(samples, round(samples)):
                raise ProblemError(
                    f"the dead time of a discrete model must be a whole number of samples, but is "
                    f"{samples:g}; {SAMPLE_IT}"
                )
            total = float(exact(model.delay) + exact(self.delay))
            return replace(model, delay=total)
        if model.dt and not model.zoh:
            raise ProblemError(
                "the dead time of a discrete model is a whole number of samples, and cannot hold "
                f"a parameter; {SAMPLE_IT}"
            )
        dead_time = scope.parse(self.delay)
        own = scope.among(names(dead_time))
        require_not_negative(dead_time, own)
        model = behind(model, dead_time, own)
        return replace(model, parameters=_in_order(model.parameters, scope))

    def _stated_dt(self) -> float | None:
        """The sample time typed here, or else in the first part that has one."""
        parts = (part._stated_dt() for part in self.connect or () if isinstance(part, PartSpec))
        return self.dt or self.zoh or next(filter(None, parts), None)

    def _connected(self, scope: Scope, key: Key, loop_dt: float | None) -> Model:
        if not (self.connect and self.inputs and self.outputs):
            absent = next(k for k in ("connect", "inputs", "outputs") if not getattr(self, k))
            raise ProblemError("a connection needs its parts, `inputs` and `outputs`", absent)
        dt = None if self.zoh else self._stated_dt()
        if loop_dt and not (dt or self.zoh) and self._follows_loop(scope, key, loop_dt):
            dt = loop_dt
        if dt and ("z" in scope.parameters or "z" in scope.constants):
            raise ProblemError(_Z_IS_TAKEN, "dt")
        items = self._items(scope, key, dt)

        def model_of(form: TransferForm) -> Model:
            return _in_step(_transfer_model(form, scope, dt), dt)

        ends = tuple(self.inputs), tuple(self.outputs)
        form = Wiring(items, ends, scope, key, dt).form(model_of)
        parameters = _in_order([p for part in form.parts for p in part.model.parameters], scope)
        return Model(form, parameters, dt or self.zoh, self.zoh is not None)

    def _follows_loop(self, scope: Scope, key: Key, dt: float) -> bool:
        """Whether no part is continuous, so that the connection can take the loop's `dt`."""
        silent = replace(scope, notes=Notes())
        for part in self.connect or ():
            if isinstance(part, str):
                if "s" in mentioned(part):
                    return False
                continue
            with suppress(ProblemError):  # It is met again, in its place.
                if not part._model(silent, key, dt).dt:
                    return False
        return True

    def _items(self, scope: Scope, key: Key, dt: float | None) -> list[Part | Equation]:
        items: list[Part | Equation] = []
        faults = Faults()
        for index, part in enumerate(self.connect or ()):
            with faults.gathered("connect", index):
                if isinstance(part, str):
                    items.append(Equation.of(part))
                    continue
                model = _in_step(part._model(scope, (*key, "connect", index), dt), dt)
                items.append(Part(model, tuple(part.inputs), tuple(part.outputs)))
        faults.raise_any()
        return items

    def _is_static_ratio(self) -> bool:
        return bool(self.num and self.den and not any([*self.num[:-1], *self.den[:-1]]))

    def _variable(self, scope: Scope, dt: float | None) -> str:
        z_is_taken = "z" in scope.parameters or "z" in scope.constants
        takes_dt = bool((self.pid or self.crossover) and dt and self.dt is None and not self.zoh)
        if (self.dt or takes_dt) and z_is_taken:
            raise ProblemError(_Z_IS_TAKEN, "dt")
        if self.dt or self.zoh or takes_dt or not dt or z_is_taken:
            return "z" if self.dt or takes_dt else "s"
        texts = (entry for row in self.tf or () for entry in row if isinstance(entry, str))
        return "z" if any("z" in mentioned(text) for text in texts) else "s"

    def _transfer_form(
        self, given: tuple[str, ...], writer: TransferWriter, dt: float | None
    ) -> TransferForm:
        if given == _WEIGHT:
            for key in (key for key in _WEIGHT if getattr(self, key) is None):
                raise ProblemError("a first-order weight needs low, crossover and high", key)
            gains = self.low or 0.0, self.crossover or 0.0, self.high or 0.0
            return writer.first_order(*gains, dt if writer.variable == "z" else None)
        if self.pid is not None:
            with under("pid"):
                entry = self.pid.expression(writer.scope, dt if writer.variable == "z" else None)
            return TransferForm(((entry,),), writer.variable)
        if self.tf is not None:
            return writer.matrix(self.tf)
        if given == _RATIO:
            return writer.ratio(self.num, self.den)
        return writer.factored(self.zeros or [], self.poles or [], self.gain)

    def _state_form(self, scope: Scope) -> StateForm | DescriptorForm:
        given: dict[str, ExpressionMatrix] = {}
        faults = Faults()
        for name in _MATRICES:
            if getattr(self, name) is not None:
                with faults.gathered(name):
                    given[name] = expression_matrix(getattr(self, name), scope)
        faults.raise_any()
        if not self.A and "D" in given and not any(given[n].numbers.size for n in given if n < "D"):
            outputs, inputs = given["D"].shape
            shapes = {"A": (0, 0), "B": (0, inputs), "C": (outputs, 0)}
            given |= {name: ExpressionMatrix(np.zeros(shape)) for name, shape in shapes.items()}
        for name in "AB":
            if name not in given:
                raise ProblemError("this key is required in a state-space model", name)
        if given["A"].shape[0] > MAX_STATES:
            raise ProblemError(f"the model is above the limit of {MAX_STATES} states", "A")
        given.setdefault("C", ExpressionMatrix(np.eye(given["A"].shape[0])))
        if "D" not in given or (self.D == [[0]] and self.A):
            given["D"] = ExpressionMatrix(np.zeros((given["C"].shape[0], given["B"].shape[1])))
        if not given["D"].numbers.size:
            raise ProblemError("a model needs at least one input and one output")
        E = given.pop("E", None)
        form = StateForm(**given)
        if E is not None and E.shape != form.A.shape:
            sizes = (" x ".join(map(str, matrix.shape)) for matrix in (E, form.A))
            raise ProblemError("E is {}, but A is {}".format(*sizes), "E")
        if E is None or (not E.varying and np.array_equal(E.numbers, np.eye(E.shape[0]))):
            return form
        return DescriptorForm(E, **given)

    def _try_at_nominal(
        self,
        form: StateForm | DescriptorForm,
        parameters: tuple[Parameter, ...],
        writer: TransferWriter,
    ) -> None:
        """Meet a division by zero or the like here, where its place is still known."""
        nominal, has_ratio = nominal_values(parameters), (self.num, self.den) != (None, None)
        if isinstance(form, DescriptorForm):
            if has_ratio:
                raise ProblemError("num and den do not go with E; keep one form")
            G = StateForm(form.A, form.B, form.C, form.D).at(nominal, None)
            with under("E"):
                explicit(form.E.at(nominal), G.A, G.B, G.C, G.D)
            return
        form.at(nominal, None)
        if has_ratio:
            ratio = writer.ratio(self.num, self.den)
            stated = Model(ratio, (*parameters, *writer.intervals)).transfer()
            actual = Model(form, parameters)
            # A stored num and den are those of the matrices' binary values, not of their decimals.
            stored = transfer_coefficients(actual.state_space(keep_states=True))
            if not (_same_ratio(stored, stated) or _same_ratio(actual.transfer().ratio, stated)):
                raise ProblemError("num and den disagree with A, B, C and D; keep one form")


class PartSpec(ModelSpec):
    inputs: _Signals
    outputs: _Signals


def _transfer_model(
    form: TransferForm, scope: Scope, dt: float | None, intervals: Sequence[Parameter] = ()
) -> Model:
    """It has the sample time `dt` unless it has dynamics in s."""
    form, delay = common_delay(form)
    used = frozenset().union(*(names(entry) for row in form.entries for entry in row))
    parameters = (*scope.among(used), *intervals)
    return Model(form, parameters, None if "s" in used else dt, delay=float(delay))


def _in_order(parameters: Sequence[Parameter], scope: Scope) -> tuple[Parameter, ...]:
    """Each once: the declared ones in their order, and then the interval coefficients."""
    return tuple(dict.fromkeys((*scope.among({p.name for p in parameters}), *parameters)))


def _in_step(part: Model, dt: float | None) -> Model:
    """`part`, once it is known to have the sample time of its connection."""
    if math.isclose(part.dt or 0, dt or 0, rel_tol=1e-12):
        return part
    if part.dt and dt:
        cause = f"is sampled every {part.dt:g} s, but the connection every {dt:g} s"
    elif dt:
        cause = (
            f"is continuous, but the connection is sampled every {dt:g} s; give it `zoh` to sample "
            "it, or `dt` if it is discrete as it stands"
        )
    else:
        cause = "is discrete, but `zoh` beside `connect` samples continuous parts"
    raise ProblemError(f"the sample times are mixed: this part {cause}")


def _rounded_modes(model: Model, form: TransferForm, key: Key) -> Iterator[str]:
    from robustctl.lti.residues import doubtful_poles

    found = []
    # An improper matrix, or one beyond the range of floats, is for the method to judge.
    with suppress(ProblemError, ArithmeticError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        entries = form.coefficients(nominal_values(model.parameters))
        found = doubtful_poles(entries, model.dt if form.variable == "z" else None)
    places = [
        f"{each.modes} modes at {form.variable} = {each.pole.real:.6g}"
        + (f" +/- {abs(each.pole.imag):.6g}j" if each.pole.imag else "")
        + f" where {each.needed} would do"
        for each in found
    ]
    if places:
        yield (
            f"The transfer matrix of {dotted(key)} may have false unstable modes from rounding, as "
            f"tf(ss) leaves them: its residues are nearly rank-deficient, so that it has "
            f"{', and '.join(places)}. Feedback can hardly move the others, and none was removed. "
            "If they are false, give the state-space model itself, as A, B, C and D."
        )


def _same_ratio(monic: Iterable[Iterable[Any]], stated: Transfer) -> bool:
    for side, written in zip(monic, (stated.num, stated.den), strict=True):
        ours, theirs = np.array(side, dtype=float), written / stated.den[0]
        size = np.polyadd(np.abs(ours), np.abs(theirs))
        if np.any(np.abs(np.polysub(ours, theirs)) > _SAME_COEFFICIENTS * size):
            return False
    return True


class ControllerSpec(ModelSpec):
    feedback: Annotated[Literal["negative", "positive"], Keyword] | None = None

    def fixed(
        self, scope: Scope, dt: float | None, default: Literal["negative", "positive"] = "negative"
    ) -> Controller:
        """The controller at the key `controller`, with any parameters at their nominal values."""
        model = self.build(scope, "controller", dt=dt)
        with under("controller"):
            return Controller(model.state_space(), self.feedback or default)


ModelSpecT = TypeVar("ModelSpecT", bound=ModelSpec)


def keyed_plants(
    plant: ModelSpecT | None, plants: list[ModelSpecT] | None
) -> dict[Key, ModelSpecT]:
    """Each plant under its place in the file, whether that has `plant` or `plants`."""
    if (plant is None) == (plants is None):
        raise ProblemError("give one plant, or a list of plants", "plant")
    return {("plant",): plant} if plant else {("plants", k): p for k, p in enumerate(plants or ())}
