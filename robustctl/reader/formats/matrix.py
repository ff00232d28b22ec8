"""One matrix from text: delimited rows, or Matrix Market."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import ProblemError
from robustctl.reader.formats.variables import require_modest

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_LABEL = re.compile(r"(?!(nan|inf|infinity|n/?a)$)[^\W\d].*", re.IGNORECASE)
# A spreadsheet's error, such as #N/A, is a cell and must not take its row away.
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])")
_ASCII = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None})
_Line = tuple[int, list[str]]


def parse_number(word: str) -> float | None:
    """A decimal number, with Fortran's exponent letter too; None for anything else."""
    return float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else None


def parse_rows(lines: list[_Line], width: int) -> RealArray:
    """Rows of `width` numbers each, from the cells of numbered lines."""
    require_modest((len(lines), width), "the matrix")
    matrix = np.empty((len(lines), width))
    for row, (line, cells) in zip(matrix, lines, strict=True):
        if len(cells) != width:
            raise ProblemError(f"line {line}: expected {width} entries, but found {len(cells)}")
        values = [parse_number(cell) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            found = f"'{cell[:40]}'" if cell else "an empty cell"
            raise ProblemError(f"line {line}: expected a real number, but found {found}")
        row[:] = values
    return matrix


def read_matrix(text: str, doubts: list[str], order: Sequence[str] = ()) -> tuple[RealArray, str]:
    """The matrix, and a remark on anything else that the file held.

    Rows and columns that are labelled with the names in `order` are put in that order.
    """
    lines = [line.strip(" ") for line in text.translate(_ASCII).split("\n")]
    kept = [(n, s) for n, s in enumerate(lines, 1) if s.strip("\t,; ") and not _COMMENT.match(s)]
    if not kept:
        raise ProblemError("it holds no numbers")
    if text.lstrip().lower().startswith("%%matrixmarket"):
        banner = text.lstrip().partition("\n")[0].lower().split()[1:]
        return _matrix_market(banner, [(n, line.split()) for n, line in kept]), ""
    if re.fullmatch(r'"?sep=."?', kept[0][1]) and len(kept) > 1:
        kept = kept[1:]
    marks = (mark for mark in ";\t," if any(mark in line.strip("\t;") for _, line in kept))
    delimiter = next(marks, " ")
    require_modest((len(kept), kept[-1][1].count(delimiter) * (delimiter != " ")), "the matrix")
    rows = [(n, _cells(n, line, delimiter)) for n, line in kept]
    width = max(k + 1 for _, cells in rows for k, cell in enumerate(cells) if cell or not k)
    is_padded = any(len(cells) > width for _, cells in rows)  # Spreadsheets add empty columns.
    whole = [(n, cells[:width]) for n, cells in rows]
    rows, remark = _without_labels(whole)
    labels = whole[0][1][-len(rows[0][1]) :] if remark else []
    side = [cells[0] for _, cells in whole[1:]] if "column" in remark else labels
    remark = "; ".join(filter(None, [remark, "empty columns at the end are left out" * is_padded]))
    head, below = rows[0][1], [cell for _, cells in rows[1:] for cell in cells]
    # pandas numbers the columns, and writes every float with a point or an exponent.
    is_counting = head == [str(k) for k in range(len(head))] and not remark
    if is_counting and below and not any(cell.lstrip("-").isdigit() for cell in below):
        doubts.append(
            f"has its line {rows[0][0]} read as a row, but that may only number the columns; "
            "if so, remove it, and if not, write its 0 as 0.0"
        )
    matrix = parse_rows(_with_points(rows, delimiter), len(rows[0][1]))
    if labels and matrix.shape == (len(order), len(order)):
        columns = _places(labels, order) or _places(side, order)
        if columns:
            matrix = matrix[np.ix_(_places(side, order) or columns, columns)]
            remark += ", and set the order"
    return matrix, remark


def _places(labels: list[str], names: Sequence[str]) -> list[int]:
    """Where each name is among the labels; empty if they are no guide to it."""
    for fold in (str, str.casefold):
        found, wanted = [*map(fold, labels)], [*map(fold, names)]
        if sorted(found) == sorted(set(wanted)):
            return [found.index(name) for name in wanted]
    if any(label in wanted and label != name for label, name in zip(found, wanted, strict=True)):
        raise ProblemError(
            f"it is labelled {', '.join(labels)}, but the parameters are {', '.join(names)}; "
            "give each label its parameter's name"
        )
    return []


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ProblemError(f"line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def _without_labels(rows: list[_Line]) -> tuple[list[_Line], str]:
    head, below = rows[0][1], rows[1:]
    counted = [str(k) for k in range(len(head) - 1)]
    if below and len(head) > 1 and head == ["", *counted]:  # As pandas writes a matrix.
        return [(n, cells[1:]) for n, cells in below], "the first row and column are labels"
    if not below or not all(_LABEL.fullmatch(cell) for cell in head if cell):
        if len(head) > 1 and head == [*counted, str(len(counted))] and len(below) == len(head):
            raise ProblemError(
                f"line {rows[0][0]} may only number the columns; if so, remove it, "
                "and if not, write its 0 as 0.0"
            )
        return rows, ""
    if not head[0] or all(len(cells) > 1 and _LABEL.fullmatch(cells[0]) for _, cells in below):
        return [(n, cells[1:]) for n, cells in below], "the first row and column are labels"
    return below, "the first row is labels"


def _with_points(rows: list[_Line], delimiter: str) -> list[_Line]:
    """Decimal commas become points, where the file leaves no doubt that they are such."""
    commas = [(n, cell) for n, cells in rows for cell in cells if "," in cell]
    points = [(n, cell) for n, cells in rows for cell in cells if "." in cell]
    doubtful = points if delimiter == ";" else commas
    if commas and points:
        line, cell = doubtful[0]
        raise ProblemError(f"line {line}: '{cell[:40]}' has another decimal mark than the rest")
    if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise ProblemError(
            f"line {line}: the mark in '{cell}' could be a decimal one or part the thousands; "
            "save the matrix with decimal points, and commas between entries"
        )
    if delimiter == "," and not points:
        for line, cell in ((n, c) for n, cs in rows for c in cs[1:] if re.match(r"0\d", c)):
            raise ProblemError(f"line {line}: the comma before {cell} could be a decimal comma")
    return [(n, [cell.replace(",", ".") for cell in cells]) for n, cells in rows]


def _matrix_market(banner: list[str], lines: list[_Line]) -> RealArray:
    pattern = r"matrix (coordinate|array) (?:real|double|integer) (general|(?:skew-)?symmetric)"
    if not (match := re.fullmatch(pattern, " ".join(banner))):
        raise ProblemError(f"expected a real Matrix Market matrix, not '{' '.join(banner)[:60]}'")
    is_sparse, symmetry = match[1] == "coordinate", match[2]
    sign = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    if not re.fullmatch(" ".join([r"[0-9]{1,12}"] * (2 + is_sparse)), " ".join(lines[0][1])):
        raise ProblemError(f"line {lines[0][0]}: expected the size of the matrix")
    rows, columns, *filled = map(int, lines[0][1])
    require_modest((max(rows, 1), max(columns, 1)), "the matrix")
    if sign and rows != columns:
        raise ProblemError(f"a {symmetry} matrix must be square")
    count = filled[0] if is_sparse else rows * (rows + sign) // 2 if sign else rows * columns
    if len(lines) - 1 != count:
        raise ProblemError(f"it has {len(lines) - 1} entries, but its header says {count}")
    table = parse_rows(lines[1:], 3 if is_sparse else 1)
    if is_sparse:
        places = table[:, :2]
        is_inside = (places >= 1) & (places <= [rows, columns]) & (places == np.round(places))
        for k in np.flatnonzero(~is_inside.all(axis=1)):
            raise ProblemError(f"line {lines[k + 1][0]}: this entry lies outside the matrix")
        i, j = places.T.astype(int) - 1
        if len(np.unique(np.sort(places) if sign else places, axis=0)) < count:
            raise ProblemError("an entry is given twice")
    else:  # By columns, and with a symmetry only below the diagonal.
        j, i = np.triu_indices(rows, sign < 0) if sign else np.divmod(np.arange(count), rows or 1)
    matrix = np.zeros((rows, columns))
    if sign:
        matrix[j, i] = sign * table[:, -1]
    matrix[i, j] = table[:, -1]
    return matrix
