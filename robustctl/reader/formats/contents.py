"""What a problem asks of a file: a model, one matrix, or the arrays of a table."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from robustctl.errors import ProblemError
from robustctl.reader.formats import selection
from robustctl.reader.formats.dynamics import items, paired_roots
from robustctl.reader.formats.matrix import read_matrix
from robustctl.reader.formats.model import VECTORS, model_keys
from robustctl.reader.formats.reading import naming, read_variables
from robustctl.reader.formats.timing import Beside, sample_time
from robustctl.reader.formats.variables import (
    Variables,
    is_cell,
    is_empty,
    is_numeric,
    listing,
    numbers,
    size_of,
    vector,
)
from robustctl.reader.models import FORM_KEYS
from robustctl.reader.text import decode, read_bytes
from robustctl.reader.workbook import is_workbook, read_sheets

_FREQUENCY = re.compile(r"freq|hz|omega|rad|^[fw]\d*$|^[fw]_", re.IGNORECASE)
# Vectors as long as this are more likely to be samples than coefficients.
_MANY = 30
_PERIODS = ("dt", "Ts", "fs")
_SQUARE = ("A", "E", "Q", "R", "covariance")
_SURELY_MODEL = set(FORM_KEYS) - {"gain"}


@dataclass(frozen=True)
class Options:
    """The keys beside `file` that say which of its variables are meant."""

    variable: str | None
    names: Mapping[str, str]
    ignore: Sequence[str]

    @classmethod
    def taken_from(cls, node: dict[str, Any]) -> "Options":
        variable, names, ignore = (node.pop(key, None) for key in ("variable", "names", "ignore"))
        names, ignore = names or {}, [ignore] if isinstance(ignore, str) else ignore or []
        if not isinstance(variable, str | None):
            raise ProblemError("`variable` is the name of one variable, such as `sys` or `data.G`")
        if not isinstance(names, dict) or not all(isinstance(x, str) for x in names.values()):
            raise ProblemError("`names` gives a variable for each part, as in `{A: KA, B: KB}`")
        if not isinstance(ignore, list) or not all(isinstance(x, str) for x in ignore):
            raise ProblemError("`ignore` is a list of variables, as in `[Ts]`")
        return cls(variable, names, ignore)


def model_in(
    path: Path,
    stored: Any,
    options: Options,
    channel: Any,
    beside: Beside,
    place_keys: Sequence[str],
    doubts: list[str],
) -> tuple[dict[str, Any], str]:
    """The keys of the model in `stored`, and a sentence on what was read."""
    if stored is None or path.suffix.lower() == ".npy":
        raise ProblemError(
            f"a model is needed here, not a table of frequency samples or one matrix; a matrix "
            f"goes under its own key, as in `D: {{file: {path.name}}}` for a static gain"
        )
    with naming(path):
        variables = stored if isinstance(stored, dict) else {}
        chosen = selection.select(
            variables, options.variable, options.names, options.ignore, [*beside.keys], place_keys
        )
        if isinstance(warnings := variables.get("warnings"), str):  # As `export` writes them.
            doubts.append(f"carries a warning: {warnings.rstrip('.')}")
        if chosen.unused:
            doubts.append(f"has variables that are not used: {listing(chosen.unused)}")
        return model_keys(chosen, beside, channel, doubts)


def is_table(path: Path, stored: Any, options: Options, node: Mapping[str, Any]) -> bool:
    """Whether the file is for the reader of tables, whose errors speak of columns."""
    if stored is None:
        return path.suffix.lower() not in (".mtx", ".mat") or "columns" in node
    if not isinstance(stored, dict) or options.names:
        return False
    with naming(path):
        _, scope = _table_scope(stored, options.variable)
    if isinstance(scope, dict) and "columns" in node and not scope.keys() & _SURELY_MODEL:
        return any(map(is_numeric, scope.values()))
    if not isinstance(scope, dict) or selection.models_in(scope if options.variable else stored):
        return False
    shapes = {str(name): v.shape for name, v in scope.items() if is_numeric(v) and v.size > 1}
    arrays = [value for value in scope.values() if hasattr(value, "shape")]
    long = [name for name, shape in shapes.items() if max(shape) >= _MANY]
    has_square = any(len(v.shape) == 2 and v.shape[0] == v.shape[1] > 1 for v in arrays)
    is_likely = any(map(_FREQUENCY.search, shapes)) or bool(long)
    is_likely &= not (has_square or selection.families(scope) or path.suffix.lower() == ".npy")
    return is_likely


def _table_scope(stored: Variables, variable: str | None) -> tuple[str, Any]:
    if variable:
        return variable, selection.variable_named(stored, variable)
    structs = [(name, value) for name, value in stored.items() if isinstance(value, dict)]
    return structs[0] if len(structs) == len(stored) == 1 else ("", stored)


def table_arrays(
    path: Path, stored: Any, options: Options, typed: Collection[str], doubts: list[str]
) -> Variables | None:
    """The arrays of a table that `is_table` found, or None if it is in a file of its own kind."""
    if stored is None:
        if options.variable or options.names or options.ignore:
            raise ProblemError(f"{path} has no variables for `variable`, `names` or `ignore`")
        return None
    label, scope = _table_scope(stored, options.variable)
    visible = (selection.around(stored, label) if label else {}) | scope
    scope = {name: value for name, value in scope.items() if name not in options.ignore}
    if unused := [name for name in selection.qualifiers(visible) if name not in options.ignore]:
        doubts.append(f"is read as a table, so these variables are not used: {listing(unused)}")
    with naming(path):  # The rate at which a response was measured does not change it.
        _refuse_dropped({name: visible[name] for name in unused}, [*typed, "dt"])
    return scope


def matrix_in(
    path: Path,
    options: Options,
    sheet: Any,
    role: str,
    beside: Beside,
    is_controller: bool,
    doubts: list[str],
) -> tuple[list[Any], str]:
    """The matrix or vector for the key `role`, and a sentence on what was read."""
    stored = read_variables(path, doubts)
    text = _rows_as_text(path, sheet) if stored is None or sheet is not None else ""
    with naming(path):
        if options.names or (stored is None and options.variable):
            raise ProblemError(f"one matrix needs no `{'names' if options.names else 'variable'}`")
        if stored is None:
            # A row too many shows in the shape of a square matrix, and of a column of B.
            name, noticed = "the matrix", list[str]()
            order = beside.parameters if role == "covariance" else ()
            value, remark = read_matrix(text, noticed, order)
            if role not in _SQUARE and (value.shape[1] > 1 or role in ("zeros", "poles")):
                doubts += noticed
        else:
            stored = stored if isinstance(stored, dict) else {"the matrix": stored}
            name, remark = options.variable or _the_matrix(stored, role), ""
            value = selection.variable_named(stored, name)
            others = selection.around(stored, name)
            others = {n: v for n, v in others.items() if n not in options.ignore}
            _require_qualifiers(others, role, beside, is_controller, doubts)
        if role in VECTORS:
            is_roots = role in ("zeros", "poles")
            entries = items(paired_roots(value, name) if is_roots else vector(value, name))
            return entries, f"{name} as {role}, {len(entries)} entries."
        matrix = numbers(value, name)
        if matrix.ndim == 1 and matrix.size > 1 and role not in ("B", "C"):
            raise ProblemError(f"{name} could be a row or a column; save it with two dimensions")
        matrix = matrix[:, None] if matrix.ndim == 1 and role == "B" else np.atleast_2d(matrix)
        if matrix.ndim > 2:
            raise ProblemError(f"{name} is {size_of(matrix.shape)}, which is no matrix")
    remark = f"; {remark}" if remark else ""
    return matrix.tolist(), f"{name} as {role}, {size_of(matrix.shape)}{remark}."


def _rows_as_text(path: Path, sheet: Any) -> str:
    """The file's text, or a workbook's sheet as CSV with a line for each row."""
    content = read_bytes(path)
    if not is_workbook(content):
        if sheet is not None:
            raise ProblemError(f"{path} is no workbook, and so has no sheets")
        return decode(content)
    sheets = read_sheets(path, content, sheet)
    if len(sheets) != 1:
        raise ProblemError(f"{path}: choose a `sheet` from: {listing(s.name for s in sheets)}")
    rows = sheets[0].rows
    first = min((k for row in rows for k, cell in enumerate(row) if cell), default=0)
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows(row[first:] if any(row) else [] for row in rows)
    return stream.getvalue()


def _the_matrix(stored: Variables, role: str) -> str:
    if role in stored or len(stored) == 1:
        return role if role in stored else next(iter(stored))
    raise ProblemError(f"choose a `variable` for {role} from: {listing(stored)}")


def _require_qualifiers(
    variables: Variables, role: str, beside: Beside, is_controller: bool, doubts: list[str]
) -> None:
    """Set what a file says of its model against the keys typed beside one matrix of it."""
    if role not in ("A", "den", "poles") and (role != "D" or "A" in beside.keys):
        return
    if role == "D":  # A static gain is the same at any sample time.
        variables = {n: v for n, v in variables.items() if selection.role_of(n) not in _PERIODS}
    _refuse_dropped(variables, beside.keys, role, is_controller)
    for name, value in variables.items():
        its = selection.role_of(name)
        if its in _PERIODS and "dt" in beside.keys and not is_empty(value):
            part = {"Ts" if its == "dt" != name else str(its): selection.Part(name, value)}
            sample_time(part, beside, False, False, doubts)
        if its in selection.DELAYS and not _is_neutral("delay", value):
            doubts.append(f"has the dead time {name}, which `delay` replaces")


def _refuse_dropped(
    beside: Variables, typed: Collection[str], taken: str = "", is_controller: bool = False
) -> None:
    """Where only arrays are taken from a file, what qualifies them must be typed or ignored."""
    keys = dict.fromkeys(_PERIODS, "dt") | dict.fromkeys(selection.DELAYS, "delay")
    keys |= {"zoh": "zoh", "TimeUnit": "", "InternalDelay": ""}
    keys |= {"A": {"E": "E"}, "den": {"Variable": ""}, "poles": {"gain": "gain"}}.get(taken, {})
    keys |= {"feedback": "feedback"} if is_controller else {}
    for name, value in beside.items():
        key = keys.get(selection.role_of(name) or "")
        if key is not None and key not in typed and not _is_neutral(key, value):
            # The file may give a rate in hertz, or count a dead time in samples.
            what = {"dt": "the sample time in seconds", "delay": "the dead time in seconds"}
            remedy = f"write {what.get(key, 'it')} as `{key}`"
            raise ProblemError(
                f"{name} would be left out; {remedy if key else 'read the whole model with `file`'}"
                f", or if it is not the model's, add `ignore: [{name}]`"
            )


def _is_neutral(key: str, value: Any) -> bool:
    if isinstance(value, str):
        return value in ("seconds", "s", "p", "z", "q")
    is_number = isinstance(value, int | float | np.ndarray) and not is_cell(value)
    return is_empty(value) or (key in ("dt", "delay") and is_number and not np.any(value))
