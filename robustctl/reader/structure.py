"""The `structure` of a controller, written out as basis functions."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Discriminator, Field, Tag, model_validator

from robustctl.algebra.expression import Chain
from robustctl.errors import ProblemError, under
from robustctl.reader.matrices import Matrix, constant_matrix
from robustctl.reader.models import ModelSpec
from robustctl.reader.pid import PidSpec
from robustctl.reader.schema import (
    InPlane,
    Keyword,
    PositiveCount,
    Real,
    Spec,
    Time,
    refuse_unit_in_z,
)
from robustctl.reader.scope import Scope
from robustctl.reader.transfers import Items, TransferWriter
from robustctl.uncertain.model import Model, TransferForm
from robustctl.uncertain.single_loop import is_improper
from robustctl.uncertain.tunable import Basis, MatrixBasis

MAX_ORDER = {"fir": 100, "laguerre": 20, "orthonormal": 20}
_OPTIONS = {"pi": (), "pd": ("filter",), "pid": ("filter",), "fir": ("order",)}
_OPTIONS |= {"laguerre": ("pole", "order"), "orthonormal": ("poles",)}


def single_loop(
    spec: ModelSpec,
    scope: Scope,
    *key: str | int,
    dt: float | None = None,
    may_delay: bool = False,
    is_weight: bool = False,
) -> Model:
    """A model with one input and one output, and proper unless it `is_weight`."""
    model = spec.build(scope, *key, dt=dt)
    with under(*key):
        if model.form.shape != (1, 1):
            raise ProblemError(
                f"one input and one output are needed, not {model.inputs} and {model.outputs}"
            )
        if (model.delay or model.has_dead_time) and not may_delay:
            place = ["delay"] * bool(spec.delay)
            raise ProblemError("only the plant and desired_loop can have a dead time", *place)
        if not (is_weight and is_improper(model)):
            model.delay_system()  # Refuses an improper model.
    return model


Pattern = Annotated[
    Annotated[Literal["full", "diagonal"], Keyword, Tag("word")] | Annotated[Matrix, Tag("given")],
    Discriminator(lambda value: "word" if isinstance(value, str) and value.isalpha() else "given"),
]


def free_entries(
    written: Pattern | None, scope: Scope, controls: int, measurements: int
) -> NDArray[np.bool_]:
    """The entries of the controller that `structure.pattern` leaves free."""
    shape = f"{controls} x {measurements}, with a row for each of the plant's inputs"
    with under("structure", "pattern"):
        if written is None or isinstance(written, str):
            if written != "diagonal":
                return np.ones((controls, measurements), bool)
            if controls != measurements:
                raise ProblemError(f"the controller is {shape}; give a matrix of 0 and 1")
            return np.eye(controls, dtype=bool)
        pattern = constant_matrix(written, scope)
        if pattern.shape != (controls, measurements):
            raise ProblemError(
                "this is {} x {}, but the controller is {}".format(*pattern.shape, shape)
            )
        if not (np.isin(pattern, (0, 1)).all() and pattern.any()):
            raise ProblemError("write 1 for a free entry and 0 for the others, with at least one 1")
    return pattern.astype(bool)


class StructureSpec(Spec):
    type: (
        Annotated[Literal["pi", "pd", "pid", "laguerre", "orthonormal", "fir"], Keyword] | None
    ) = None
    basis: Annotated[list[ModelSpec], Field(min_length=1)] | None = None
    filter: Time | None = None
    pole: InPlane | None = None
    poles: Items | None = None
    order: PositiveCount | None = None
    fixed: ModelSpec | None = None
    dt: Time | None = None
    bounds: list[tuple[Real | None, Real | None]] | None = None
    pattern: Pattern | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        return {"type": data} if isinstance(data, str) else data

    def build(self, scope: Scope, dt: float | None, fastest: float) -> Basis:
        """`fastest` is the frequency, in rad/s, that sets the derivative's filter by default."""
        free_entries(self.pattern, scope, 1, 1)
        return self._basis(scope, dt, fastest)

    def build_matrix(
        self, scope: Scope, dt: float | None, fastest: float, controls: int, measurements: int
    ) -> MatrixBasis:
        """`bounds` has a pair for each function, which holds all its gains, or for each gain."""
        pattern = free_entries(self.pattern, scope, controls, measurements)
        basis = self.model_copy(update={"bounds": None})._basis(scope, dt, fastest)
        return MatrixBasis(basis, pattern, *self._ends(len(basis), int(pattern.sum())))

    def _basis(self, scope: Scope, dt: float | None, fastest: float) -> Basis:
        with under("structure"):
            self._require_options()
        terms = (
            tuple(f"k{letter}" for letter in self.type) if self.type in ("pi", "pd", "pid") else ()
        )
        time = (self.filter or 1 / fastest) if "kd" in terms else None
        if self.basis:
            functions = [
                single_loop(f, scope, "structure", "basis", k, dt=dt)
                for k, f in enumerate(self.basis)
            ]
        else:
            with under("structure"):
                forms: list[dict[str, Any]] = [{"pid": _pid_term(term, time)} for term in terms]
                forms = forms or [{"tf": [[text]]} for text in self._series(scope, dt)]
            functions = [
                ModelSpec.model_construct(**form, dt=dt).build(scope, "structure") for form in forms
            ]
        if self.fixed:
            factor = single_loop(self.fixed, scope, "structure", "fixed", dt=dt)
            functions = [_product(function, factor) for function in functions]
        if any(function.dt != dt for function in functions):
            raise ProblemError(
                f"write every function in {f'z, with dt: {dt:g}' if dt else 's'}", "structure"
            )
        return Basis(tuple(functions), *self._ends(len(functions)), dt, terms, time)

    def _require_options(self) -> None:
        if (self.type is None) == (self.basis is None):
            raise ProblemError("give a type, such as pid, or a basis")
        for key in ("filter", "pole", "poles", "order"):
            applies = key in _OPTIONS.get(self.type or "", ())
            if applies and key != "filter" and getattr(self, key) is None:
                raise ProblemError(f"the type {self.type} needs this key", key)
            if not applies and getattr(self, key) is not None:
                raise ProblemError("this does not apply to the chosen structure", key)
        if max(self.order or 0, len(self.poles or ())) > MAX_ORDER.get(self.type or "", 0):
            raise ProblemError(f"the order is above the limit of {MAX_ORDER[self.type or '']}")

    def _series(self, scope: Scope, dt: float | None) -> list[str]:
        if self.type == "fir" and not dt:
            raise ProblemError("a FIR controller is discrete; give its sample time", "dt")
        if self.type == "fir":
            return [f"z^-{k}" for k in range((self.order or 0) + 1)]
        if self.type == "laguerre":
            refuse_unit_in_z(self.pole, dt, "pole")
            # In continuous time the pole is commonly given by its speed.
            pole = float(self.pole or 0)
            return _orthonormal(
                [complex(pole if dt else -abs(pole))] * (self.order or 0), dt, "pole"
            )
        writer = TransferWriter(scope, (), "z" if dt else "s")
        writer.roots(self.poles or [], "poles")
        poles = [writer.root_value(item) for item in self.poles or ()]
        return _orthonormal([pole for pole in poles if pole.imag >= 0], dt, "poles")

    def _ends(self, count: int, entries: int = 1) -> tuple[np.ndarray, np.ndarray]:
        pairs = self.bounds or [(None, None)] * count
        if len(pairs) == count:
            pairs = [pair for pair in pairs for _ in range(entries)]
        lower = np.array([-np.inf if low is None else low for low, _ in pairs])
        upper = np.array([np.inf if high is None else high for _, high in pairs])
        if len(pairs) != count * entries or (lower >= upper).any():
            cause = f"expected a pair [low, high], low < high or null, for each of {count} terms"
            cause += f", or for each of their {count * entries} free gains" * (entries > 1)
            raise ProblemError(cause, "structure", "bounds")
        return lower, upper


def _pid_term(term: str, time: float | None) -> PidSpec:
    return PidSpec.model_validate({term: 1.0, "filter": time if term == "kd" else None})


def _orthonormal(poles: list[complex], dt: float | None, key: str) -> list[str]:
    """1, then the Takenaka-Malmquist functions; a complex pair gives Kautz's two real ones."""
    texts, passed = ["1"], "1"
    for pole in poles:
        if not (abs(pole) < 1 if dt else pole.real < 0):
            raise ProblemError("the poles of a basis must be stable", key)
        a, square = pole.real, abs(pole) ** 2
        if not pole.imag:
            den, mirror = (
                (f"(z-({a!r}))", f"(1-({a!r})*z)") if dt else (f"(s-({a!r}))", f"(s+({a!r}))")
            )
            tops = [repr(math.sqrt(1 - square if dt else -2 * a))]
        elif dt:
            den, mirror = f"(z^2-({2 * a!r})*z+{square!r})", f"({square!r}*z^2-({2 * a!r})*z+1)"
            b, size = 2 * a / (1 + square), math.sqrt(1 - square**2)
            tops = [f"{size!r}*(z-({b!r}))", repr(size * math.sqrt(1 - b**2))]
        else:
            den, mirror = f"(s^2-({2 * a!r})*s+{square!r})", f"(s^2+({2 * a!r})*s+{square!r})"
            tops = [f"{math.sqrt(-4 * a)!r}*s", repr(math.sqrt(-4 * a * square))]
        texts += [f"{passed}*{top}/{den}" for top in tops]
        passed += f"*{mirror}/{den}"
    return texts


def _product(function: Model, factor: Model) -> Model:
    forms = [m.form for m in (function, factor) if isinstance(m.form, TransferForm) and not m.zoh]
    if len(forms) < 2 or function.dt != factor.dt:
        raise ProblemError(
            "write the factor and the basis as transfer functions in one variable",
            "structure",
            "fixed",
        )
    entry = Chain(forms[0].entries[0][0], (("*", forms[1].entries[0][0]),))
    form = TransferForm(((entry,),), "z" if function.dt else "s")
    return replace(function, form=form, parameters=(*function.parameters, *factor.parameters))
