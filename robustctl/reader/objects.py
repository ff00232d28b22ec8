"""Python objects, among them python-control and SciPy systems, as a problem file's data.

Neither library is imported here: whoever holds one of its systems has imported it already.
"""

import os
import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.reader.formats.dynamics import Response, listed, polynomial_text
from robustctl.reader.loader import MAX_NESTING

SYSTEM = "system"


def as_data(value: Any, depth: int = 0) -> Any:
    """A mapping with the key `system` has that system's keys beside its own."""
    if depth > MAX_NESTING:
        raise ProblemError(f"the nesting is deeper than the limit of {MAX_NESTING}")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        data = {str(key): _member(item, str(key), depth) for key, item in value.items()}
        if isinstance(value.get(SYSTEM), np.ndarray):
            return {"tf": data.pop(SYSTEM)} | data
        return data.pop(SYSTEM) | data if hasattr(value.get(SYSTEM), "dt") else data
    if isinstance(value, list | tuple | range):
        return [_member(item, index, depth) for index, item in enumerate(value)]
    if isinstance(value, complex):
        return listed(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Real):
        return float(value)
    return as_data(_system_keys(value), depth)


def _member(item: Any, key: str | int, depth: int) -> Any:
    with under(key):
        return as_data(item, depth + 1)


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _system_keys(system: Any) -> dict[str, Any]:
    keys: dict[str, Any]
    if _is(system, "control", "StateSpace") or _is(system, "scipy.signal", "StateSpace"):
        keys = {name: getattr(system, name) for name in "ABCD"}
    elif _is(system, "scipy.signal", "ZerosPolesGain"):
        keys = {"zeros": system.zeros, "poles": system.poles, "gain": system.gain}
    elif _is(system, "scipy.signal", "TransferFunction"):
        keys = _transfer([[num] for num in np.atleast_2d(system.num)], None, system)
    elif _is(system, "control", "TransferFunction"):
        keys = _transfer(system.num, system.den, system)
    elif _is(system, "control", "FrequencyResponseData"):
        response = np.reshape(system.eval(system.omega), (system.noutputs, system.ninputs, -1))
        keys = Response(system.omega, response).keys("s")
    else:
        raise ProblemError(
            f"a {type(system).__name__} has no place in a problem; expected numbers, text, lists, "
            "mappings, or a linear system of python-control or SciPy"
        )
    if system.dt is True:
        raise ProblemError("this discrete system has no sample time; give it one")
    return keys | {"dt": system.dt} if system.dt else keys


def _transfer(nums: Any, dens: Any, system: Any) -> dict[str, Any]:
    """Without `dens`, the entries share the system's one denominator."""
    pairs = [
        [(num, system.den if dens is None else dens[i][j]) for j, num in enumerate(row)]
        for i, row in enumerate(nums)
    ]
    if len(pairs) == len(pairs[0]) == 1:
        return dict(zip(("num", "den"), pairs[0][0], strict=True))
    variable = "z" if system.dt else "s"
    texts = [[[polynomial_text(p, variable) for p in pair] for pair in row] for row in pairs]
    return {"tf": [[f"({num})/({den})" for num, den in row] for row in texts]}
