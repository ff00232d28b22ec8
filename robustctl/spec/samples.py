"""Tables of frequency-response samples. Units are stated by the user or the file, never guessed."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from robustctl.errors import ProblemError, suggestion, under
from robustctl.spec.schema import Spec
from robustctl.spec.text import read_text
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.samples import FrequencySamples

_COMMENT_MARKS = ("#", "%", "!", "//")
# Instruments write 9.9e37 for a reading that is out of range.
_OVERLOAD = 1e37
# In the order of trial, so that "Real (V/V)" is a real part and "rad/s" is not a phase.
_HEADINGS = {
    "re": "re|real",
    "im": "im|imag|imaginary",
    "hz": "hz",
    "rad/s": "rad[/_ ]s(ec)?",
    "db": "db",
    "deg": "deg|degrees?|\N{DEGREE SIGN}",
    "rad": "rad|radians?",
    "gain": "v/v|linear|abs",
}
_COLUMNS = ("hz", "rad/s", "gain", "db", "deg", "rad", "re", "im", "skip")
_QUANTITIES = {
    "frequency": ("hz", "rad/s"),
    "magnitude or real part": ("gain", "db", "re"),
    "phase or imaginary part": ("deg", "rad", "im"),
}


class SamplesSpec(Spec):
    omega: list[float]
    re: list[float]
    im: list[float]

    def build(self) -> FrequencySamples:
        if not len(self.omega) == len(self.re) == len(self.im):
            raise ProblemError("omega, re and im must be of the same length")
        return FrequencySamples(np.array(self.omega), np.array(self.re) + 1j * np.array(self.im))


@dataclass(frozen=True)
class _Table:
    """`rows` of cells by their line number in the file, below the line `header`."""

    path: Path
    header: list[str]
    rows: dict[int, list[str]]

    @property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    def fault(self, index: int, cause: str) -> ProblemError:
        return ProblemError(f"{self.path}, row {list(self.rows)[index]}: {cause}")

    def column(self, place: int) -> RealArray:
        values = np.array([_number(cells[place]) for cells in self.rows.values()], dtype=float)
        for index in np.flatnonzero(~(np.abs(values) < _OVERLOAD)):
            cell = list(self.rows.values())[index][place]
            raise self.fault(int(index), f"'{cell[:40]}' in column {place + 1} is not a reading")
        return values


def inline_table(path: Path, node: dict[str, Any]) -> list[str]:
    """Put the table at `path` into `node` as `samples`, in rad/s, and return any warnings."""
    written = node.pop("columns", None)
    if "samples" in node:
        raise ProblemError("give a file or samples, not both", "samples")
    with under("file"):
        table = _read_table(path)
    stated = [_stated_unit(cell) for cell in table.header]
    stated = stated if len(stated) == table.width else ["skip"] * table.width
    with under("file" if written is None else "columns"):
        columns = stated if written is None else _written_columns(written, table)
        _require_one_response(columns, path, from_header=written is None)
    with under("file"):
        samples = _samples(table, columns)
    node["samples"] = {
        "omega": samples.omega.tolist(),
        "re": samples.values.real.tolist(),
        "im": samples.values.imag.tolist(),
    }
    return [
        f"Column {place} of {path} is read as {ours}, but its heading says {theirs}."
        for place, (ours, theirs) in enumerate(zip(columns, stated, strict=True), 1)
        if ours != theirs and "skip" not in (ours, theirs)
    ]


def _read_table(path: Path) -> _Table:
    """The data begin at the first line that starts with a number."""
    header: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        is_comment = line.startswith(_COMMENT_MARKS)
        cells = _cells(line.lstrip("#%!/ ") if is_comment else line.partition("#")[0])
        if cells and not is_comment and (rows or re.match(r"[-+]?\.?\d|nan$", cells[0].lower())):
            rows[number] = cells
        elif cells and not rows:
            header = cells
    if not rows:
        raise ProblemError(f"{path} holds no rows of numbers")
    table = _Table(path, header, rows)
    for index, cells in enumerate(rows.values()):
        if len(cells) != table.width:
            raise table.fault(index, f"it has {len(cells)} columns, the first row {table.width}")
    return table


def _cells(line: str) -> list[str]:
    for mark in ";\t,":
        if mark in line:
            return [cell.strip(' \t"') for cell in line.rstrip(f"{mark} ").split(mark)]
    # A unit in brackets belongs to the heading before it.
    return re.sub(r"\s+(?=[(\[])", "", line).split()


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _stated_unit(heading: str) -> str:
    for unit, words in _HEADINGS.items():
        if re.search(f"(?<![a-z])({words})(?![a-z/])", heading.lower()):
            return unit
    return "skip"


def _written_columns(written: Any, table: _Table) -> list[str]:
    if not isinstance(written, list) or len(written) != table.width:
        raise ProblemError(
            f"expected a list that names each of the {table.width} columns of {table.path}, "
            f"from: {', '.join(_COLUMNS)}"
        )
    columns = [str(name).lower() for name in written]
    for place, name in enumerate(columns):
        if name not in _COLUMNS:
            raise ProblemError(f"unknown column '{name}'; {suggestion(name, _COLUMNS)}", place)
    return columns


def _require_one_response(columns: list[str], path: Path, from_header: bool) -> None:
    counts = {name: sum(map(columns.count, units)) for name, units in _QUANTITIES.items()}
    faults = [f"{count or 'no'} columns of {name}" for name, count in counts.items() if count != 1]
    if faults:
        subject = f"the header of {path} states units for" if from_header else "this names"
        raise ProblemError(
            f"{subject} {' and '.join(faults)}, where one of each is needed; name each column, "
            f"as in `columns: [hz, db, deg]`, from: {', '.join(_COLUMNS)}"
        )
    if ("re" in columns) != ("im" in columns):
        raise ProblemError("the columns must give re with im, or a magnitude with a phase")


def _samples(table: _Table, columns: list[str]) -> FrequencySamples:
    data = {name: table.column(place) for place, name in enumerate(columns) if name != "skip"}
    omega = 2 * np.pi * data["hz"] if "hz" in data else data["rad/s"]
    for index in np.flatnonzero(omega < 0):
        raise table.fault(int(index), "the frequency is negative")
    for index in np.flatnonzero(data.get("gain", omega) < 0):
        raise table.fault(int(index), "the gain is negative; if it is in decibels, name it db")
    order = np.argsort(omega, kind="stable")
    for index in order[1:][np.diff(omega[order]) == 0]:
        raise table.fault(int(index), "its frequency is given twice; keep one of the rows")
    return FrequencySamples(omega[order], _response(data)[order])


def _response(data: dict[str, RealArray]) -> ComplexArray:
    if "re" in data:
        return data["re"] + 1j * data["im"]
    magnitude = data["gain"] if "gain" in data else 10 ** (data["db"] / 20)
    phase = data["rad"] if "rad" in data else np.radians(data["deg"])
    return np.asarray(magnitude * np.exp(1j * phase), dtype=complex)
