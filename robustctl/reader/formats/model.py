"""A model found in a file, as the keys that a problem file would give it."""

import math
from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import ProblemError
from robustctl.lti.hold import MAX_DELAY_SAMPLES
from robustctl.reader.formats.dynamics import (
    Dynamics,
    Matrices,
    Response,
    Transfers,
    counted,
    items,
    paired_roots,
)
from robustctl.reader.formats.instances import parts_of
from robustctl.reader.formats.selection import DELAYS, Parts, Selection
from robustctl.reader.formats.timing import Beside, dead_times, sample_time, time_unit
from robustctl.reader.formats.variables import is_cell, is_empty, listing, numbers, vector
from robustctl.reader.models import FORM_KEYS, MAX_STATES

_PASSED_ON = ("zoh", "feedback", "controls", "measurements")
VECTORS = ("num", "den", "zeros", "poles")


def model_keys(
    selection: Selection, beside: Beside, channel: Any, doubts: list[str]
) -> tuple[dict[str, Any], str]:
    """The keys, and a sentence on what was read. Each of `doubts` completes "The file ..."."""
    label, instance = selection.label, selection.instance
    parts = parts_of(instance, label) if instance else selection.parts
    if "InternalDelay" in parts:  # Its matrices are not those of the model.
        dead_times(parts, beside, (1, 1), 0.0)
    with np.errstate(all="ignore"):
        dynamics = _dynamics(parts, beside, channel is not None)
        shape = dynamics.shape if dynamics else (1, 1)
        # With a dead time, even a gain has a sample time, which says what that is counted in.
        is_static = bool(dynamics and not dynamics.order)
        is_static = is_static and not dead_times(parts, beside, shape, 0.0).any()
        dt = sample_time(parts, beside, bool(instance), is_static, doubts)
        if not dt and str(parts.get("Variable", ("", "s"))[1])[:1] in ("z", "q") and not instance:
            raise ProblemError("its Variable makes the model discrete; write `dt` beside `file`")
        delays = dead_times(parts, beside, shape, dt)
        facts = []
        if dynamics is None:
            roles = [*FORM_KEYS, *(["E"] if _has_E(parts) else [])]
            keys = {role: _plain(role, *parts[role]) for role in roles if role in parts}
            facts = [counted(len(keys["A"]), "state")] if type(keys.get("A")) is list else []
        else:
            rows, columns, chosen = _channel(channel, dynamics, parts)
            delays = delays[np.ix_(rows, columns)]
            dynamics = dynamics.picked(rows, columns)
            if not dt or isinstance(dynamics, Response):
                dynamics = dynamics.in_seconds(time_unit(parts))
            dynamics, keys = _with_unequal_delays(dynamics, delays, dt, beside)
            facts = [dynamics.summary(), chosen]
    if dt or "dt" in parts:
        keys["dt"] = dt
    if delay := float(delays.min()):
        keys["delay"] = delay
    keys |= {role: _plain(role, *parts[role]) for role in _PASSED_ON if role in parts}
    keys |= {role: parts[role].value for role in ("dt", "delay") if _is_written(role, parts)}
    typed = beside.seconds("delay")
    shown = f"{typed:g}" if typed else beside.keys.get("delay")
    if typed is not None and not np.allclose(delays, delay, rtol=1e-9, atol=0):
        doubts.append(
            f"has unequal dead times; `delay: {shown}` replaces only the {delay:g} s that all "
            "channels share, and the rest is kept"
        )
    elif delay and typed is not None and not math.isclose(typed, delay):
        doubts.append(f"has a dead time of {delay:g} s, which `delay: {shown}` replaces")
    return keys, _sentence(selection, parts, facts, dt, delays)


def _is_written(role: str, parts: Parts) -> bool:
    """Whether this is an expression, which has to follow the constants through a sweep."""
    is_text = role in parts and parts[role].name == role and isinstance(parts[role].value, str)
    return is_text and "TimeUnit" not in parts


def _sentence(
    selection: Selection, parts: Parts, facts: list[str], dt: float, delays: RealArray
) -> str:
    names = ", ".join(
        name if name.lower() == role.lower() else f"{name} as {role}"
        for role, (name, _) in parts.items()
        if not role.endswith("Name")
    )
    what = f"{names} of {selection.label}" if selection.label else names
    if selection.instance:
        what = f"the {selection.instance.kind} object {selection.label}"
    facts = [*facts, f"sample time {dt:.9g} s" if dt else "no sample time"]
    if delays.any():
        span = " to ".join(dict.fromkeys(f"{x:.9g}" for x in (delays.min(), delays.max())))
        facts.append(f"dead time {span} s")
    if time_unit(parts) != 1:
        facts.append(f"converted from {parts['TimeUnit'].value}")
    return f"{what}; {', '.join(filter(None, facts))}."


def _dynamics(parts: Parts, beside: Beside, is_picked: bool) -> Dynamics | None:
    """The numbers, or None where the file's keys can go into the problem as they are."""
    if "response" in parts:
        return Response.of(parts)
    parts |= _without_intervals(parts)
    roles = {role for role in (*FORM_KEYS, "E") if role in parts}
    overridden = [key for key in (*FORM_KEYS, "E") if key in beside.keys]
    is_text = any(_is_text(role, parts[role].value) for role in roles)
    forms = [roles & form for form in ({*"ABCDE"}, {"num", "den"}, {"zeros", "poles", "gain"})]
    is_one_form = roles in forms
    if is_one_form and not is_text and not overridden:
        return (Matrices.of, Transfers.of_ratios, Transfers.of_factors)[forms.index(roles)](parts)
    has_variable = "Variable" in parts and not is_empty(parts["Variable"].value)
    needs = [parts["Variable"].name] if has_variable else []
    needs += [parts["TimeUnit"].name] if time_unit(parts) != 1 else []
    needs += ["`channel`"] * is_picked
    needs += [parts[r].name for r in DELAYS if r in parts and np.size(parts[r].value) > 1]
    needs += [parts["num"].name] if "num" in parts and _has_channels(parts["num"].value) else []
    if needs:
        cause = (
            f"{overridden[0]} is written beside `file`"
            if overridden
            else "it holds expressions or intervals"
            if is_text
            else f"it holds several forms: {listing(parts[role].name for role in sorted(roles))}"
            "; list the others under `ignore`"
        )
        raise ProblemError(f"{needs[0]} needs the whole model in one form, in numbers, but {cause}")
    return None


def _has_E(parts: Parts) -> bool:
    return "E" in parts and not is_empty(parts["E"].value)


def _has_channels(num: Any) -> bool:
    shape: tuple[int, ...] = getattr(num, "shape", ())
    return num.size > 1 if is_cell(num) else len(shape) > 1 and min(shape) > 1


def _without_intervals(parts: Parts) -> Parts:
    """In JSON and YAML, [[1, 2]] is one interval, but other programs write a row like that."""
    lists = {r: parts[r] for r in ("num", "den") if r in parts and type(parts[r].value) is list}
    if not all(type(row) is list for _, value in lists.values() for row in value):
        return {}
    lengths = {len(row) for _, value in lists.values() for row in value}
    is_deep = any(type(x) is list for _, value in lists.values() for row in value for x in row)
    if lengths == {2} and not is_deep:
        if "den" in lists and len(lists["den"].value) == 1:
            raise ProblemError(
                f"den is {lists['den'].value}, which could be a row of coefficients or one "
                "interval; write the coefficients of num and den as flat lists"
            )
        return {}
    return {role: part._replace(value=_array(*part)) for role, part in lists.items()}


def _array(name: str, value: list[Any]) -> np.ndarray:
    if not all(type(entry) is list for row in value for entry in row):
        return numbers(value, name)
    if len({len(row) for row in value}) != 1:
        raise ProblemError(f"{name} has rows of unequal length")
    cell = np.empty((len(value), len(value[0])), dtype=object)
    for i, j in np.ndindex(cell.shape):
        cell[i, j] = value[i][j]
    return cell


def _is_text(role: str, value: Any) -> bool:
    """Whether it needs the parser: it has expressions, intervals, or a fault to be located."""
    if type(value) is not list:
        return isinstance(value, str | dict | bool)
    if role in VECTORS:
        return not all(type(x) in (int, float) for x in value)
    is_even = all(type(row) is list and len(row) == len(value[0]) for row in value)
    return not is_even or not all(type(x) in (int, float) for row in value for x in row)


def _plain(role: str, name: str, value: Any) -> Any:
    """Arrays as a problem file would give them; MAT makes everything a matrix."""
    if is_cell(value) and value.size == 1:
        value = value.item()
    if not hasattr(value, "shape"):
        return value
    if role in ("zeros", "poles"):
        return items(paired_roots(value, name))
    if role in VECTORS:
        return vector(value, name).tolist()
    if role == "A" and max(value.shape, default=1) > MAX_STATES:
        raise ProblemError(f"{name} is above the limit of {MAX_STATES} states")
    array = numbers(value, name)
    return array.item() if array.size == 1 else array.tolist()


def _channel(channel: Any, dynamics: Dynamics, parts: Parts) -> tuple[list[int], list[int], str]:
    """The outputs and inputs to keep, counted from 0, and the same in words."""
    counts = dict(zip(("output", "input"), dynamics.shape, strict=True))
    size = f"{counted(counts['input'], 'input')} and {counted(counts['output'], 'output')}"
    advice = f"it has {size}; write `channel: {{input: 1, output: 1}}` or the like"
    if channel is not None and not isinstance(channel, dict):
        if min(counts.values()) > 1:
            raise ProblemError(advice)
        channel = {"input" if counts["input"] > 1 else "output": channel}
    if (channel or {}).keys() - counts.keys():
        raise ProblemError(advice)
    places = {side: [*range(count)] for side, count in counts.items()}
    for side, wanted in (channel or {}).items():
        stored: Any = parts.get(f"{side.title()}Name", ("", []))[1]
        names = [x if isinstance(x, str) else "" for x in np.ravel(np.array(stored, dtype=object))]
        names = names if len(names) == counts[side] else [""] * counts[side]
        places[side] = [
            _place(x, names, side)
            for x in (wanted if type(wanted) is list and wanted else [wanted])
        ]
    if channel:
        kept = (f"{side} {listing(k + 1 for k in places[side])}" for side in ("input", "output"))
        size = f"{' to '.join(kept)} of {size}"
    return places["output"], places["input"], size


def _place(wanted: Any, names: list[str], side: str) -> int:
    if type(wanted) is int and 1 <= wanted <= len(names):
        return wanted - 1
    if isinstance(wanted, str) and wanted:
        whole = [k for k, name in enumerate(names) if name == wanted]
        within = [k for k, name in enumerate(names) if wanted.casefold() in name.casefold()]
        if len(found := whole or within) == 1:
            return found[0]
    named = listing(f"{k} '{name}'" for k, name in enumerate(names, 1) if name)
    raise ProblemError(
        f"'{wanted}' is not one {side}; count from 1 to {len(names)}"
        + (f", or give a name: {named}" if named else "")
    )


def _with_unequal_delays(
    dynamics: Dynamics, delays: RealArray, dt: float, beside: Beside
) -> tuple[Dynamics, dict[str, Any]]:
    """`delay` carries the least dead time. The rest becomes exp(-L*s), or poles at z = 0."""
    excess, slack = delays - delays.min(), 4 * np.finfo(float).eps * delays.max()
    if excess.max() <= slack:
        return dynamics, dynamics.keys("z" if dt else "s")
    if isinstance(dynamics, Response):
        return dynamics, dynamics.behind(excess).keys("s")
    if dt and np.allclose(lags := np.round(excess / dt), excess / dt, rtol=1e-9, atol=0):
        if lags.max() > MAX_DELAY_SAMPLES:
            raise ProblemError(f"a dead time is above the limit of {MAX_DELAY_SAMPLES} samples")
        if delayed := dynamics.delayed(lags.astype(int)):
            return delayed, delayed.keys("z")
    if not dt and isinstance(dynamics, Transfers):
        rows = zip(dynamics.keys("s")["tf"], excess, strict=True)
        tf = [[*map(_behind, row, lags)] for row, lags in rows]
        return dynamics, {"tf": tf}
    at_inputs = excess.min(axis=0)
    at_outputs = (excess - at_inputs).min(axis=1)
    if not dt and np.abs(excess - at_inputs - at_outputs[:, None]).max() <= slack:
        return dynamics, _between_delays(dynamics.keys("s"), at_inputs, at_outputs, beside)
    raise ProblemError(
        f"its channels have dead times from {delays.min():g} to {delays.max():g} s, which are not "
        "those of its inputs plus those of its outputs"
        + (", in whole samples" if dt else "")
        + "; save it as a transfer matrix, or pick channels with `channel: {input: 1, output: 1}`"
    )


def _behind(text: str, delay: float) -> str:
    return f"{text}*exp(-{delay:.15g}*s)" if delay else text


def _between_delays(
    matrices: dict[str, Any], at_inputs: RealArray, at_outputs: RealArray, beside: Beside
) -> dict[str, Any]:
    """A connection. Where it is itself a part, its ends have the names typed beside `file`."""
    ends = {}
    for side, count in ("inputs", len(at_inputs)), ("outputs", len(at_outputs)):
        ends[side] = beside.keys.get(side) or [f"{side[:-1]}_{k + 1}" for k in range(count)]
        if not isinstance(ends[side], list) or len(ends[side]) != count:
            raise ProblemError(f"its dead times are unequal; name each of its {count} {side}")
    u, y = [f"{n}_delayed" for n in ends["inputs"]], [f"{n}_undelayed" for n in ends["outputs"]]
    wires = zip(
        [*u, *ends["outputs"]], [*ends["inputs"], *y], [*at_inputs, *at_outputs], strict=True
    )
    equations = [f"{after} = {_behind(before, delay)}" for after, before, delay in wires]
    return {"connect": [matrices | {"inputs": u, "outputs": y}, *equations], **ends}
