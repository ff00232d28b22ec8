"""The points of a sweep, from the problem's `sweep` block and the command line."""

import json
import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustctl.errors import InputError, ProblemError, suggestion, under
from robustctl.spec.axes import CASES, MAX_POINTS, Values, values_of
from robustctl.spec.cases import read_cases
from robustctl.spec.files import path_of
from robustctl.spec.schema import described
from robustctl.spec.scope import read_constants
from robustctl.spec.source import Setting, Source


@dataclass(frozen=True)
class Axis:
    """One key and its values, or with `is_table` several keys and a tuple for each case."""

    keys: tuple[str, ...]
    values: Values
    is_table: bool = False

    def at(self, index: int) -> list[Setting]:
        if not self.is_table:
            return [(self.keys[0], self.values[index])]
        case: Any = self.values[index]
        return [pair for pair in zip(self.keys, case, strict=True) if pair[1] is not None]


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes. The last axis varies fastest."""

    axes: tuple[Axis, ...]

    @property
    def keys(self) -> list[str]:
        return [key for axis in self.axes for key in axis.keys]

    @property
    def size(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def at(self, index: int) -> list[Setting]:
        settings: list[Setting] = []
        for axis in reversed(self.axes):
            index, place = divmod(index, len(axis.values))
            settings[:0] = axis.at(place)
        return settings

    def listed(self) -> Iterator[Setting]:
        """Each setting that was written out, as against those of a range."""
        for axis in self.axes:
            for index in range(len(axis.values) if isinstance(axis.values, list) else 0):
                yield from axis.at(index)


def read_grid(
    source: Source, known: Collection[str], varied: Sequence[str] = (), cases: Path | None = None
) -> Grid:
    """An option replaces the block's axis of the same key. `known` has the problem's keys."""
    with source.located():
        constants = read_constants(source.data.get("constants"))
        axes = {}
        for key, written in _block(source).items():
            with under("sweep", key):
                if key != CASES:
                    axes[key] = Axis((key,), values_of(written, constants))
                elif not cases:
                    axes[key] = Axis(*read_cases(path_of(str(written), source)), True)
    if cases:
        with _option("--cases"):
            axes[CASES] = Axis(*read_cases(cases), True)
    given: list[str] = []
    for option in varied:
        with _option(f"--vary {option}"):
            key, equals, text = (part.strip() for part in option.partition("="))
            if not (equals and key):
                raise ProblemError("expected KEY=1,2,3 or KEY=START:STOP:COUNT")
            if key in given:
                raise ProblemError(f"{key} is varied twice")
            given.append(key)
            axes[key] = Axis((key,), values_of(text, constants))
    grid = Grid(tuple(axes.values()))
    with _option(source.name):
        _require_sound(grid, source, known)
    return grid


@contextmanager
def _option(name: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise InputError(f"{name}: {error.cause}") from None


def _block(source: Source) -> dict[str, Any]:
    block = source.data.get("sweep") or {}
    if not isinstance(block, dict):
        raise ProblemError(f"expected a mapping of keys, but found {described(block)}", "sweep")
    return {key: written for key, written in block.items() if written is not None}


def _require_sound(grid: Grid, source: Source, known: Collection[str]) -> None:
    if not grid.axes:
        raise ProblemError("nothing varies; give --vary, --cases, or a `sweep` block")
    if grid.size > MAX_POINTS:
        raise ProblemError(f"{grid.size:,} points are above the limit of {MAX_POINTS:,}")
    for place, key in enumerate(grid.keys):
        for earlier in grid.keys[:place]:
            if f"{earlier}.".startswith(f"{key}."):
                raise ProblemError(f"varying {key} would undo the variation of {earlier}")
        _require_effect(key, grid, source, known)


def _require_effect(key: str, grid: Grid, source: Source, known: Collection[str]) -> None:
    """A misspelt key would give a table of errors or, worse, of rows that are all alike."""
    first, _, rest = key.partition(".")
    if first not in known or first == "sweep":
        for group, path in (("constants", "constants.{}"), ("parameters", "parameters.{}.nominal")):
            if isinstance(source.data.get(group), dict) and first in source.data[group]:
                raise ProblemError(f"cannot vary {key}; did you mean '{path.format(first)}'?")
        raise ProblemError(f"cannot vary {key}; {suggestion(first, set(known) - {'sweep'})}")
    if first in ("constants", "parameters") and rest:
        name = rest.partition(".")[0]
        problem = {part: node for part, node in source.data.items() if part != "sweep"}
        text = json.dumps([problem, [value for _, value in grid.listed()]])
        if '"file":' not in text and not re.search(rf"(?<![A-Za-z_]){re.escape(name)}\b", text):
            raise ProblemError(f"cannot vary {key}: the problem never mentions '{name}'")
