"""A stored result as its dataclass again: the inverse of `plain`, led by the type hints."""

import dataclasses
import math
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import ProblemError, under
from robustctl.lti.delay import DeadTimes, DelayedModel
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.reader.schema import described
from robustctl.report.document import plain

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}
_hints = cache(get_type_hints)


def decoded(kind: Any, value: Any) -> Any:
    """Raises a ProblemError at the place where `value` is not a `kind`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is StateSpace and isinstance(value, dict):
        return _system(value)
    if kind in (RealArray, ComplexArray):
        return _array(value, kind == ComplexArray)
    if origin in (UnionType, Union):
        return None if value is None else decoded(_option(arguments, value), value)
    if origin is tuple:
        items = _expect(value, list, "a list")
        kinds = [arguments[0]] * len(items) if arguments[-1] is ... else arguments
        if len(kinds) != len(items):
            raise ProblemError(f"expected {len(kinds)} values, but found {len(items)}")
        return tuple(_member(kinds[i], items, i) for i in range(len(items)))
    if origin is dict:
        return {key: _member(arguments[1], value, key) for key in _expect(value, dict, "a mapping")}
    if kind is Controller:
        return _controller(_expect(value, dict, "a controller"))
    if kind is DelayedModel:
        return _model(_expect(value, dict, "a model"))
    if dataclasses.is_dataclass(kind):
        return _record(kind, _expect(value, dict, "a mapping"))
    return value if kind is Any else _scalar(kind, value)


def _option(options: tuple[Any, ...], value: Any) -> Any:
    """Of several dataclasses, the one that has most of the value's keys."""
    present = [option for option in options if option is not NoneType]
    if len(present) == 1 or not isinstance(value, dict):
        return present[0]
    return max(present, key=lambda option: len(_hints(option).keys() & value.keys()))


def _scalar(kind: Any, value: Any) -> Any:
    if kind in (float, complex):
        return _expect(_array(value, kind is complex).tolist(), kind, "one number")
    if kind in (int, bool, str):
        return _expect(
            value, kind, {int: "a whole number", bool: "true or false", str: "text"}[kind]
        )
    choices = get_args(kind) if get_origin(kind) is Literal else list(kind)
    for choice in choices:
        if value == (choice.value if isinstance(choice, Enum) else choice):
            return choice
    raise ProblemError(f"expected {' or '.join(map(str, choices))}, but found {described(value)}")


def _expect(value: Any, kind: type, name: str) -> Any:
    if type(value) is not kind:
        raise ProblemError(f"expected {name}, but found {described(value)}")
    return value


def _member(kind: Any, container: Any, key: str | int) -> Any:
    with under(key):
        if isinstance(container, dict) and key not in container:
            raise ProblemError("this key is missing")
        return decoded(kind, container[key])


def _record(kind: Any, value: dict[str, Any]) -> Any:
    """A field with a default may be absent: it is newer than the document."""
    fields = {item.name: item for item in dataclasses.fields(kind)}
    for key in value.keys() - fields.keys():
        raise ProblemError("unknown key; was this written by a newer robustctl?", key)
    needed = (
        name
        for name, item in fields.items()
        if name in value or item.default is item.default_factory is dataclasses.MISSING
    )
    return kind(**{name: _member(_hints(kind)[name], value, name) for name in needed})


def _array(value: Any, is_complex: bool) -> np.ndarray:
    try:
        if not is_complex:
            return np.array(_numbers(value), dtype=float)
        parts = value if isinstance(value, dict) else {"re": value, "im": 0}
        array = np.array(_numbers(parts["re"]), dtype=complex)
        array.imag = _numbers(parts["im"])
        return array
    except (ValueError, TypeError, KeyError, OverflowError):
        raise ProblemError(f"expected numbers, but found {described(value)}") from None


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return value if type(value) in (int, float) else _NOT_FINITE[value]


def _system(value: dict[str, Any]) -> StateSpace:
    A, B, C, D = (_member(RealArray, value, name) for name in "ABCD")
    if D.ndim == 2 and not (A.size or B.size or C.size):
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if not all(M.ndim == 2 and np.isfinite(M).all() for M in (A, B, C, D)):
        raise ProblemError("A, B, C and D must be matrices of finite numbers")
    dt = _member(float | None, value, "dt")
    if dt is not None and not 0 < dt < math.inf:
        raise ProblemError("a sample time is positive", "dt")
    return StateSpace(A, B, C, D, dt)


def _controller(value: dict[str, Any]) -> Controller:
    return Controller(_system(value), _member(Literal["negative", "positive"], value, "feedback"))


def _model(value: dict[str, Any]) -> DelayedModel:
    if "connect" in value:
        parts: Any = _member(tuple[dict[str, Any], ...], value, "connect") or ({},)
        G = _system(parts[0] | {"dt": None})
        delays = tuple(_member(float, line, "delay") for line in parts[1:])
        model = DelayedModel(G, DeadTimes(0.0, delays[: G.inputs], delays[G.inputs :]))
    else:
        model = DelayedModel(_system(value), DeadTimes(_member(float, value, "delay")))
    # A problem that takes this model reads every key, so none may go unchecked.
    if plain(model) != value:
        raise ProblemError("this is not a model as robustctl writes it")
    return model
