"""`require`: comparisons that figures in the result must pass."""

import dataclasses
import math
import operator
import re
import typing
from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from robustctl.algebra.parser import TYPESET
from robustctl.errors import Faults, ProblemError, suggestion
from robustctl.lti.delay import DelayedModel
from robustctl.lti.interconnect import Controller
from robustctl.outcome import RECORD, Check
from robustctl.reader.quantities import RATIO, quantity
from robustctl.reader.schema import Context, described
from robustctl.reader.units import Dimension

_RELATIONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_TYPESET = TYPESET | str.maketrans({"\u2264": "<=", "\u2265": ">=", "\u201c": "", "\u201d": ""})
_WORD = re.compile(r"[a-z]+(-[a-z]+)*")
# How the paths of the figures that have a dimension end. The first match counts.
_BRACKET = r"(\.lower|\.upper)?"
_DIMENSIONS = {
    r"(parameters|counterexample|deltas|tuned)\..*": (),
    r"(\w+_)?frequency|margins\.crossover|band\.[01]": (Dimension.FREQUENCY,),
    r"phase_margin_deg|margins\.phase": (Dimension.ANGLE,),
    r"delay_margin|pid\.(Ti|Td|filter)|controller\.dt": (Dimension.TIME,),
    r"(rise|settling)_time\.(nominal|worst)": (Dimension.TIME,),
    r"(overshoot|final_error)\.(nominal|worst)": (Dimension.FRACTION,),
    r"gain_margin_(up|down)|margins\.gain(_down)?": (Dimension.GAIN,),
    rf"(weighted_)?peaks\.\w+{_BRACKET}|modulus_margin|(band|model)_peak\.\w+|pid\.Kp": RATIO,
    r"(mu|full_mu|nominal_performance|robust_stability|robust_performance)\.(lower|upper)": RATIO,
    r"floor|robustify\.gain|gain\.(lower|upper)": RATIO,
    rf"(\w+_)?box{_BRACKET}|max_expansion|max_uncertainty|share": (Dimension.FRACTION,),
}


@dataclasses.dataclass(frozen=True)
class _Comparison:
    relation: str
    bound: float | str


def _comparison(path: str, text: Any, context: Context) -> _Comparison:
    if isinstance(text, str):
        text = text.translate(_TYPESET)
    match = isinstance(text, str) and re.fullmatch(rf"\s*({'|'.join(_RELATIONS)})(.+)", text)
    if not match:
        raise ProblemError(f'expected a comparison such as ">= 0.02", but found {described(text)}')
    relation, bound = match[1], match[2].strip()
    constants = context.constants
    word = bound.lower()
    if bound in _INFINITIES or (word in _INFINITIES and bound not in constants):
        return _Comparison(relation, _INFINITIES[word])
    names = set(bound.split("-")) & constants.keys()
    if relation in ("==", "!=") and _WORD.fullmatch(word) and not names:
        return _Comparison(relation, word)
    found = (each for end, each in _DIMENSIONS.items() if re.search(rf"(^|\.)({end})$", path))
    value = context.number(bound, next(found, ()))
    if path.endswith("_down") and value > 1 and quantity(bound, context.names):
        raise ProblemError(f"this margin is a gain below 1, so it is negative in dB, not {bound}")
    return _Comparison(relation, value)


def _comparisons(written: Any, info: ValidationInfo) -> dict[str, _Comparison]:
    if not isinstance(written, dict):
        raise ProblemError(f"expected a mapping of keys, but found {described(written)}")
    comparisons, faults = {}, Faults()
    for path, text in written.items():
        with faults.gathered(path):
            comparisons[path] = _comparison(path, text, Context.of(info))
    faults.raise_any()
    return comparisons


Requirements = Annotated[
    dict[str, _Comparison], PlainValidator(_comparisons, json_schema_input_type=dict[str, str])
]


def require_known_path(path: str, result_type: type | None) -> None:
    """Catch a misspelt path before solving, as far as the result's type spells its keys out."""
    kind: Any = result_type
    for part in path.split("."):
        if typing.get_origin(kind) in (UnionType, typing.Union):
            options = [option for option in typing.get_args(kind) if option is not type(None)]
            having = (o for o in options if part in getattr(o, "__dataclass_fields__", ()))
            kind = next(having, options[0])
        if not dataclasses.is_dataclass(kind) or kind in (Controller, DelayedModel):
            return
        keys = [item.name for item in dataclasses.fields(kind)]
        if part not in keys:
            advice = suggestion(part, keys)
            raise ProblemError(f"the result has no '{part}'; {advice}", "require", path)
        kind = typing.get_type_hints(kind)[part]
    if dataclasses.is_dataclass(kind):
        keys = [f"{path}.{item.name}" for item in dataclasses.fields(kind)]
        raise ProblemError(f"this is not one figure; use {' or '.join(keys)}", "require", path)


def is_record(path: str, kind: Any) -> bool:
    """Whether `path` in a result of this type leads through a `Record`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        return RECORD in arguments[1:] or is_record(path, arguments[0])
    if origin in (UnionType, typing.Union):
        return any(is_record(path, option) for option in arguments)
    part, _, rest = path.partition(".")
    if part and origin in (tuple, dict):
        return any(is_record(rest, member) for member in arguments)
    if part and dataclasses.is_dataclass(kind):
        return is_record(rest, typing.get_type_hints(kind, include_extras=True).get(part))
    return False


def check_requirement(path: str, comparison: _Comparison, result: Mapping[str, Any]) -> Check:
    """Compare the value at `path` in a result document's `result`. An absent value fails."""
    bound = comparison.bound
    name = f"require {path} {comparison.relation} {_shown(bound)}"
    value = _value_at(path, result)
    if value is None:
        return Check(name, False, "this result has no such value")
    if isinstance(value, bool) and isinstance(bound, str) and bound not in ("true", "false"):
        raise ProblemError(f"this is true or false, and never '{bound}'", "require", path)
    if isinstance(value, bool | str):
        value = _INFINITIES.get(str(value), str(value).lower())
    if isinstance(value, str) != isinstance(bound, str):
        raise ProblemError(f"'{value}' cannot be compared with '{bound}'", "require", path)
    return Check(
        name, bool(_RELATIONS[comparison.relation](value, bound)), f"it is {_shown(value)}"
    )


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _value_at(path: str, node: Any) -> Any:
    for part in path.split("."):
        if node is None:
            return None
        members = {str(i): item for i, item in enumerate(node)} if isinstance(node, list) else node
        if not isinstance(members, dict) or part not in members:
            advice = suggestion(part, members if isinstance(members, dict) else ())
            raise ProblemError(f"the result has no '{part}'; {advice}", "require", path)
        node = members[part]
    if isinstance(node, dict | list):
        first = next(iter(node), "") if isinstance(node, dict) else 0
        raise ProblemError(f"this is not one figure; go on to {path}.{first}", "require", path)
    return node
