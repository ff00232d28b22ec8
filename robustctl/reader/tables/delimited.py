"""Text tables: a preamble, headings, rows of numbers with any usual separator, and a footer."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from robustctl.errors import ProblemError
from robustctl.reader.tables.cells import GROUPED, IMAGINARY, UNIT, is_number, numbers_of
from robustctl.reader.tables.grid import Grid
from robustctl.reader.tables.headings import stated_unit

_COMMENT = re.compile(r"(#|%|!|//|\*|;(?![;\d]))+\s*")
# These are spoilt readings, although they begin as a comment does.
_SPREADSHEET_ERROR = re.compile(r"#(N/A\b|NAME\?|(DIV/0|VALUE|REF|NUM|NULL|FORMULA)!)")
_SEPARATORS = (";", "\t", "|", " ", ",")
# Spaces within a cell: before a unit in brackets, before a number's unit, in a complex number.
_INNER_SPACE = re.compile(
    rf"(?<=\w)\s+(?=[(\[](?![-+]?[\d.]+[-+e]))|(?<=\d) +(?={UNIT}(?!\S))"
    rf"|(?<=\d) +(?=[-+] +{IMAGINARY})|(?<=[-+]) +(?={IMAGINARY})"
)
_LONGEST_UNIT = len("(rad/s)")
_MISPRINT = re.compile(r"[-+(]?\d[\d.,' ]*[-)]?")
_NOT_PLAIN = re.compile(r"[^-+\d.,eE\s]")
# SPICE writes a complex value as one cell, (a,b) or a,b, and its frequencies in hertz.
_SPICE_HEADING = "Freq.\t"
_SPICE_STEP = re.compile(r"Step Information:\s*(.*?)\s*(?:\((?:Run|Step): *(\d+)/\d+\))?\s*")


def read_delimited(path: Path, text: str) -> list[Grid]:
    """One grid, or one for each run of a stepped simulation."""
    lines = _normalised(text).split("\n")
    searched = lines if "\t" in text else ()
    start = next((k for k, line in enumerate(searched) if line.startswith(_SPICE_HEADING)), None)
    if start is None:
        return [_grid(path, lines)]
    steps = {k: step for k, line in enumerate(lines) if (step := _SPICE_STEP.fullmatch(line))}
    if not steps:
        return [_grid(path, [*lines[:start], *_without_pairs(lines[start], lines[start + 1 :])])]
    grids = []
    for count, (first, end) in enumerate(pairwise([*steps, len(lines)]), 1):
        grid = _grid(path, _without_pairs(lines[start], lines[first + 1 : end]), first)
        grids.append(replace(grid, name=f"{steps[first][1]}, run {steps[first][2] or count}"))
    return grids


def read_rows(path: Path, rows: list[list[str]]) -> Grid | None:
    """The table among a sheet's cells, wherever it stands, or None if there is none."""
    rows = [[" ".join(_normalised(cell).split()) if cell else "" for cell in row] for row in rows]
    places: set[int] = set()
    for row in rows:
        others = [k for k, cell in enumerate(row) if cell and k not in places]
        if others and sum(map(is_number, row)) > 1:
            # A column of misprinted numbers is kept, to be complained of if it is used.
            places.update(k for k in others if is_number(row[k]) or _MISPRINT.fullmatch(row[k]))
    if not places:
        return None
    kept = sorted(places)
    return _grid(path, ["\t".join(row[place] for place in kept) for row in rows], is_sheet=True)


def _normalised(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("\N{MASCULINE ORDINAL INDICATOR}", "°"))
    return _SPREADSHEET_ERROR.sub("nan", text.replace("\u2212", "-").replace("\u2013", "-"))


def _without_pairs(heading: str, lines: list[str]) -> list[str]:
    polar = any("(" in line for line in lines[:2])
    parts = ("", "") if polar else (" (re)", " (im)")
    names = [name + part for name in heading.split("\t")[1:] for part in parts]
    rows = [re.sub("[()]", "", line).replace(",", "\t") for line in lines]
    return ["\t".join(["Hz", *names]), *rows]


def _grid(path: Path, lines: list[str], offset: int = 0, is_sheet: bool = False) -> Grid:
    """`offset` lines of the file come before these."""
    first, separator = _first_row(path, lines, ("\t",) if is_sheet else _SEPARATORS)
    columns = None if is_sheet else _plain_columns(lines[first:], separator)
    if columns:
        rows = [*range(offset + first + 1, offset + first + 1 + len(columns[0]))]
    else:
        columns, rows = _columns(path, lines[first:], offset + first + 1, separator, is_sheet)
    width = len(columns)
    # Columns at the end that are left empty may still have headings.
    widths = {width, width if separator == " " else lines[first].count(separator) + 1}
    widths |= set(range(2, width) if is_sheet else ())
    grid = _from_cells(path, _headings(lines[:first], separator, columns, widths), columns, rows)
    return replace(grid, warnings=_doubts_on_marks(grid, columns, separator, is_sheet))


def _plain_columns(lines: list[str], separator: str) -> list[list[str]] | None:
    """The cells by column, all at once, if the lines are equal rows of nothing but numbers."""
    text = "\n".join(lines).rstrip("\n") + "\n"
    width = len(lines[0].replace(separator, " ").split())
    marks = "." if separator == "," else ".,"
    number = rf"[-+]?+[0-9]++(?:[{marks}][0-9]++)?+(?:[eE][-+]?+[0-9]++)?+"
    between = " ++" if separator == " " else rf" *+{re.escape(separator)} *+"
    row = rf" *+{number}(?:{between}{number}){{{max(width - 1, 1)}}}+ *+\r?\n"
    if not re.fullmatch(f"(?:{row})++", text):
        return None
    cells = text.replace(separator, " ").split()
    return [cells[place::width] for place in range(width)]


def _columns(
    path: Path, lines: list[str], start: int, separator: str, is_sheet: bool
) -> tuple[list[list[str]], list[int]]:
    """The cells by column, without comments or a footer, and the rows' numbers from `start`."""
    rows = {
        number: _cells(line.partition("#")[0], separator)
        for number, line in enumerate(lines, start)
        if line.strip(f' \t"{separator}') and not _COMMENT.match(line.lstrip())
    }
    while len(rows) > 1 and not any(map(is_number, rows[last := next(reversed(rows))][:2])):
        del rows[last]
    width = max(map(len, rows.values())) if is_sheet else len(next(iter(rows.values())))
    for number, cells in rows.items():
        if len(cells) != width and not is_sheet:
            cause = f"it has {len(cells)} columns, the first row {width}"
            raise ProblemError(f"{path}, row {number}: {cause}")
        cells += [""] * (width - len(cells))
    return [[cells[place] for cells in rows.values()] for place in range(width)], [*rows]


def _from_cells(path: Path, titles: list[str], columns: list[list[str]], rows: list[int]) -> Grid:
    """A column of complex numbers becomes two. A unit in the cells joins the heading."""
    headings: list[str] = []
    values, units, faults = [], {}, {}
    for title, cells in zip(titles, columns, strict=True):
        numbers, place = numbers_of(cells, stated_unit(title)), len(headings)
        # NumPy writes the frequencies too as complex numbers.
        if np.iscomplexobj(numbers.values) and (place or numbers.values.imag.any()):
            headings += [f"{title} (re)".strip(), f"{title} (im)".strip()]
            values += [numbers.values.real, numbers.values.imag]
            continue
        headings.append(f"{title} {numbers.spelling}".strip())
        values.append(numbers.values.real)
        if numbers.unit:
            units[place] = numbers.unit
        if numbers.fault:
            faults[place] = numbers.fault
    return Grid(path, headings, np.column_stack(values), rows, units=units, faults=faults)


def _doubts_on_marks(
    grid: Grid, columns: list[list[str]], separator: str, is_sheet: bool
) -> list[str]:
    """Points and commas are read as decimal marks. Refuse what shows them to mark thousands."""

    def first(mark: str, unlike: str = "(?!)") -> tuple[int, str] | None:
        for cells in columns:
            for index, cell in enumerate(cells if mark in "".join(cells) else ()):
                if mark in cell and is_number(cell) and not re.fullmatch(unlike, cell):
                    return index, cell
        return None

    comma, point = first(","), first(".")
    if comma and point:
        raise grid.fault(comma[0], "numbers have both commas and points; use one decimal mark")
    marked, mark = comma or point, "," if comma else "."
    if not marked or (is_sheet and point) or first(mark, rf"{GROUPED}\s*{UNIT}?"):
        return []
    doubt = f"the mark in '{marked[1]}' could be for decimals or for thousands"
    for cells in columns:
        whole = numbers_of([cell.replace(mark, "") for cell in cells], "").values
        # A sweep that passes from 900 to 1.000 does not fall back to 1.
        has_hundreds = any(re.match(r"[1-9]\d\d(?![\d.,])", cell) for cell in cells)
        if has_hundreds and _is_monotone(whole) and not _is_monotone(numbers_of(cells, "").values):
            raise grid.fault(marked[0], f"{doubt}; save the numbers without marks for thousands")
    return [f"In {grid.path}, {doubt}; it is read as decimal."] if comma or separator == ";" else []


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values.real)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _first_row(path: Path, lines: list[str], separators: Sequence[str]) -> tuple[int, str]:
    """The first line that is mostly numbers, and the separator that makes it so."""
    for index, line in enumerate(lines):
        for separator in separators if not _COMMENT.match(line.lstrip()) else ():
            cells = _cells(line.partition("#")[0], separator)
            count = sum(map(is_number, cells))
            if (
                count >= 2
                and 2 * count > len(cells)
                and is_number(cells[0])
                and not any(c.endswith(",") for c in cells)
            ):
                return _with_damaged_rows(lines, index, separator), separator
    raise ProblemError(f"{path} holds no rows of numbers")


def _with_damaged_rows(lines: list[str], first: int, separator: str) -> int:
    """Rows just above, with some numbers in them, are data to complain of and not a preamble."""
    width = len(_cells(lines[first], separator))
    for index in reversed(range(first)):
        cells = _cells(lines[index], separator)
        # Two cells are more likely a setting, such as "Points,401", unless one is complex.
        numbers = [cell for cell in cells if width > 2 or re.search(IMAGINARY, cell)]
        is_row = len(cells) == width and any(map(is_number, numbers))
        if not is_row or _COMMENT.match(lines[index].lstrip()):
            return index + 1
    return 0


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        if not _NOT_PLAIN.search(line):
            return line.split()
        return [cell.strip('"') for cell in _INNER_SPACE.sub("", line).split()]
    line = line.rstrip(f"{separator} \t")
    try:
        quoted = '"' in line and next(
            csv.reader([line], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        quoted = False
    return [cell.strip() for cell in quoted or line.split(separator)]


def _headings(
    above: list[str], separator: str, columns: list[list[str]], widths: set[int]
) -> list[str]:
    """Up to two lines of the table's width above it."""
    width = len(columns)
    is_counted = columns[0][:3] in (["0", "1", "2"], ["1", "2", "3"])
    parts = [[""] * width]
    for whole in [line.strip(" ") for line in above if re.search(r"\w", line)][:-3:-1]:
        lines = [whole[found.end() :] if (found := _COMMENT.match(whole)) else whole]
        # A lone # may head the column that counts the rows.
        if re.match(r"# ?[;|,]", whole) or (is_counted and re.match(r"#\s", whole)):
            lines.append(whole)
        splits = (_cells(line, mark) for mark in (separator, *_SEPARATORS) for line in lines)
        cells = next((cells[:width] for cells in splits if len(cells) in widths), None)
        if cells is None and len(parts) == 1 and whole.count(separator) + 1 in widths:
            units = _cells(whole, separator)[:width]  # The last columns may have none.
            is_units = all(len(unit) <= _LONGEST_UNIT for unit in units)
            cells = units if is_units and stated_unit(units[0]) != "skip" else None
        # A second line is a heading only if the first gives nothing but units.
        if cells is None or (len(parts) > 1 and max(map(len, parts[0])) > _LONGEST_UNIT):
            break
        parts.insert(0, cells + [""] * (width - len(cells)))
    return [" ".join(words).strip() for words in zip(*parts, strict=True)]
