"""Which of a file's responses go where in a table with several inputs and outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from robustctl.errors import ProblemError


@dataclass(frozen=True)
class MatrixEntry:
    """One response: a `channel` of the file, or of these `arrays` of it."""

    arrays: Mapping[str, Any] | None
    channel: Any = None
    name: str = ""


def entries_of(
    path: Path, arrays: Mapping[str, Any] | None, channel: Any
) -> list[list[MatrixEntry | None]]:
    """A row for each output. None is a response that is zero."""
    if isinstance(channel, list):
        is_matrix = all(isinstance(row, list) and len(row) == len(channel[0]) for row in channel)
        if not (is_matrix and any(map(any, channel))):
            cause = "expected one channel, or a row of them for each output, as in [[1, 2], [3, 4]]"
            raise ProblemError(cause, "channel")
        return [[None if x == 0 else MatrixEntry(arrays, x) for x in row] for row in channel]
    stacks = _stacks(path, arrays or {}) if channel is None or isinstance(channel, dict) else {}
    if not (arrays and stacks):
        return [[MatrixEntry(arrays, channel)]]
    counts = dict(zip(("output", "input"), next(iter(stacks.values())).shape, strict=False))
    kept = {side: [*range(1, count + 1)] for side, count in counts.items()}
    for side, wanted in (channel or {}).items():
        wanted = wanted if isinstance(wanted, list) and wanted else [wanted]
        if not all(type(each) is int and each in kept.get(side, ()) for each in wanted):
            raise ProblemError(
                f"{path} has {counts['input']} input(s) and {counts['output']} output(s); count "
                "them from 1, as in `channel: {input: 1, output: [1, 2]}`",
                "channel",
            )
        kept[side] = wanted

    def entry(i: int, j: int) -> MatrixEntry:
        picked = {name: stack[i - 1, j - 1] for name, stack in stacks.items()}
        return MatrixEntry({**arrays, **picked}, name=f"input {j} to output {i}")

    return [[entry(i, j) for j in kept["input"]] for i in kept["output"]]


def _stacks(path: Path, arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Arrays of outputs by inputs by frequencies, if the frequencies are the only other column."""
    numeric = {
        n: v for n, v in arrays.items() if isinstance(v, np.ndarray) and v.dtype.kind in "iufc"
    }
    stacks = {n: v for n, v in numeric.items() if v.ndim == 3 and v.size > max(v.shape)}
    others = [value for name, value in numeric.items() if name not in stacks]
    length = max((value.size for value in others), default=0)
    columns = [value for value in others if value.size == length]
    if len(columns) != 1 or np.iscomplexobj(columns[0]) or length not in columns[0].shape:
        return {}
    found = {}
    for name, value in stacks.items():
        if value.shape[0] == value.shape[2] == length:
            raise ProblemError(f"in {path}, either end of {name} could be its frequencies", "file")
        if length in value.shape[::2]:
            found[name] = value if value.shape[2] == length else np.moveaxis(value, 0, 2)
    if len({value.shape for value in found.values()}) > 1:
        cause = f"in {path}, {', '.join(found)} differ in size; list the others under `ignore`"
        raise ProblemError(cause, "file")
    return found
