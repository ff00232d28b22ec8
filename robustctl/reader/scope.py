"""The names that a problem's expressions may use: its constants and its parameters."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, ValidationInfo, model_validator

from robustctl.algebra.expression import FUNCTIONS, Expression, Name, Number, exact
from robustctl.algebra.parser import NAME, UnknownNameError
from robustctl.errors import Faults, ProblemError, under
from robustctl.reader.brackets import as_vector
from robustctl.reader.calls import MATRIX_FUNCTIONS, WHOLE_MATRIX
from robustctl.reader.quantities import Notes, parse_value, quantity
from robustctl.reader.schema import (
    Context,
    NonNegative,
    Positive,
    Real,
    Spec,
    as_entry,
    described,
    validate,
)
from robustctl.reader.units import Dimension
from robustctl.uncertain.model import Interval, Parameter

MAX_PARAMETERS = 1000
# Odd figures, unlikely to make any expression singular.
_STAND_IN = Interval(2.71, 2.93)


def _two_ends(value: Any) -> Any:
    value = as_vector(value)
    if not isinstance(value, list) or len(value) != 2:
        found = f"{len(value)} values" if isinstance(value, list) else described(value)
        raise ProblemError(f"expected [low, high], with points for decimals, but found {found}")
    return value


Ends = Annotated[tuple[Real, Real], BeforeValidator(_two_ends)]


def _in_percent(value: Any, info: ValidationInfo) -> Any:
    found = quantity(value, Context.of(info).names)
    return found.number if found and found.unit.dimension is Dimension.FRACTION else value


class ParameterSpec(Spec):
    hints: ClassVar[dict[str, str]] = dict.fromkeys(
        ("min", "max", "low", "high", "lower", "upper"),
        "write the two ends as `range: [low, high]`",
    )

    nominal: Real | None = None
    range: Ends | None = None
    percent: Annotated[NonNegative, BeforeValidator(_in_percent)] | None = None
    weight: Positive = 1.0

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        if isinstance(data, list) or (isinstance(data, str) and data.lstrip().startswith("[")):
            return {"range": data}
        if not isinstance(data, dict):
            raise ProblemError(
                "expected a range [low, high], or a mapping such as {nominal: 2, percent: 10}, "
                f"but found {described(data)}; a fixed value goes under `constants`"
            )
        return data

    def build(self, name: str) -> Parameter:
        ends = self.range
        if self.percent is not None:
            if ends is not None or not self.nominal:
                raise ProblemError("percent needs a non-zero nominal, and no range", "percent")
            spread = abs(self.nominal) * self.percent / 100
            # Rounding must not take a range that ends at zero, as a dead time's may, beyond it.
            spread = abs(self.nominal) if self.percent == 100 else spread
            ends = (self.nominal - spread, self.nominal + spread)
            if not all(map(math.isfinite, ends)):
                raise ProblemError("this range is too wide for floating-point numbers", "percent")
        with under("range"):
            interval = None if ends is None else Interval(*ends)
        if self.nominal is not None:
            return Parameter(name, self.nominal, interval, self.weight)
        if interval is None:
            raise ProblemError("give a nominal value, a range, or both")
        return Parameter(name, interval.centre, interval, self.weight)


@dataclass(frozen=True)
class Scope:
    constants: Mapping[str, Expression]
    parameters: Mapping[str, Parameter]
    notes: Notes = field(default_factory=Notes)

    def parse(
        self,
        entry: float | str,
        variables: Iterable[str] = (),
        dimensions: Sequence[Dimension] = (),
    ) -> Expression:
        """An entry as an expression in the parameters and the given further `variables`.

        A whole entry may have a unit of one of the `dimensions`.
        """
        if not isinstance(entry, str):
            return Number(exact(entry))
        free = {name: Name(name) for name in (*self.parameters, *variables)}
        # In a model `5 s` is a product, and where it is out of place the fault is the variable.
        reserved = () if {Dimension.TIME, Dimension.RATE} & {*dimensions} else ("s",)
        try:
            return parse_value(entry, {**self.constants, **free}, dimensions, self.notes, reserved)
        except UnknownNameError as error:
            if error.name in MATRIX_FUNCTIONS:
                raise ProblemError(WHOLE_MATRIX.format(error.name)) from None
            raise

    def note_unused(self, uncertain: Iterable[Parameter]) -> None:
        """For a method that covers the ranges of the plant's parameters, and has no distance."""
        used = {parameter.name for parameter in uncertain}
        for name, parameter in self.parameters.items():
            if name not in used:
                self.notes.warnings.append(
                    f"The parameter {name} does not appear in the plant, so it is never varied."
                )
            elif parameter.weight != 1:
                self.notes.warnings.append(
                    f"The weight of {name} is not used: only `margin` measures a distance."
                )

    def among(self, names: Collection[str]) -> tuple[Parameter, ...]:
        """The parameters with these names, in the order of their declaration."""
        return tuple(value for name, value in self.parameters.items() if name in names)


def read_constants(written: Any, faults: Faults | None = None) -> dict[str, Expression]:
    """Each constant may use pi and those above it. Given `faults`, a bad one has a stand-in."""
    found, constants = faults or Faults(), {"pi": _number(math.pi)}
    with found.gathered("constants"):
        if not isinstance(written, dict | None):
            raise ProblemError(f"expected a mapping of names, but found {described(written)}")
    for name, value in written.items() if isinstance(written, dict) else ():
        with found.gathered("constants", name):
            require_free_name(name, constants)
            try:
                if isinstance(value, list):
                    raise ProblemError("a constant is one number; a range goes under `parameters`")
                constants[name] = _constant(as_entry(value), constants)
            finally:
                constants.setdefault(name, _number(_STAND_IN.high))
    if faults is None:
        found.raise_any()
    return constants


def read_scope(constants: Mapping[str, Expression], written: Any, faults: Faults) -> Scope:
    """A bad parameter has a stand-in, so that the models which use it can still be read."""
    written, parameters = written if isinstance(written, dict) else {}, {}
    if len(written) > MAX_PARAMETERS:
        raise ProblemError(f"there are more than the limit of {MAX_PARAMETERS}", "parameters")
    for name, keys in written.items():
        with faults.gathered("parameters", name):
            require_free_name(name, constants)
            parameters[name] = Parameter(name, _STAND_IN.centre, _STAND_IN)
            parameters[name] = validate(ParameterSpec, keys, constants).build(name)
    return Scope(constants, parameters)


def _constant(entry: float | str, above: Mapping[str, Expression]) -> Expression:
    return parse_value(entry, above) if isinstance(entry, str) else _number(entry)


def _number(value: float) -> Expression:
    return Number(exact(value))


def require_free_name(name: str, taken: Collection[str]) -> None:
    if not NAME.fullmatch(name):
        raise ProblemError("a name is a letter followed by letters, digits and underscores")
    if name == "s" or name in FUNCTIONS or name in taken:
        raise ProblemError(f"the name '{name}' already has a meaning; choose another")
