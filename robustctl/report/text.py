"""The text report: one layout, shown in colour on a terminal and plain anywhere else."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustctl.outcome import Check, Status
from robustctl.report.content import Section, Table
from robustctl.report.document import Document
from robustctl.report.formats import number

WIDTH = 100
_INDENT = "  "
STATUS_STYLES = {
    Status.OK: "bold green",
    Status.FAILED: "bold red",
    Status.ERROR: "bold red",
    Status.INCONCLUSIVE: "bold yellow",
}


@dataclass(frozen=True)
class Line:
    text: str = ""
    style: str = ""


def layout(document: Document, sections: Sequence[Section]) -> list[Line]:
    """The verdict and any warnings, then the method's sections, its details, and the checks."""
    title = (document.problem or {}).get("title")
    heading = f"robustctl {document.method}" + (f": {title}" if title else "")
    lines = [*wrapped("", heading, "bold"), Line()]
    lines += wrapped(
        f"{document.status.upper()}: ", document.message, STATUS_STYLES[document.status]
    )
    for warning in document.warnings:
        lines += wrapped("Warning: ", warning, "yellow")
    for section in ordered(document, sections):
        lines += [Line(), Line(section.title, "bold cyan"), *_body(section)]
    return lines + check_lines(document.checks)


def ordered(document: Document, sections: Sequence[Section]) -> list[Section]:
    if read := document.provenance.get("read"):
        sections = [Section("As read", notes=read, is_detail=True), *sections]
    return sorted(sections, key=lambda section: section.is_detail)


def check_lines(checks: Sequence[Check]) -> list[Line]:
    lines = [Line(), Line("Independent checks", "bold cyan")] if checks else []
    for check in checks:
        mark, style = ("pass", "dim") if check.passed else ("FAIL", "red")
        evidence = f" [{check.evidence}]" if check.evidence else ""
        lines += wrapped(f"{_INDENT}{mark}  ", f"{check.name}: {check.detail}{evidence}", style)
    return lines


def printable(text: str) -> str:
    """Text from files must not be able to send escape codes to a terminal."""
    return "".join(filter(str.isprintable, text))


def plain_text(lines: Sequence[Line]) -> str:
    return "".join(f"{line.text}\n" for line in lines)


def wrapped(label: str, text: str, style: str = "") -> list[Line]:
    paragraphs = map(printable, text.splitlines())
    width = max(WIDTH - len(label), WIDTH // 2)
    rows = [
        row
        for paragraph in paragraphs
        for row in textwrap.wrap(paragraph, width, break_long_words=False, break_on_hyphens=False)
    ]
    return [Line((" " * len(label) if i else label) + row, style) for i, row in enumerate(rows)]


def _body(section: Section) -> Iterator[Line]:
    yield from (Line(_INDENT + formula) for formula in section.formulas)
    width = max((len(label) for label, _ in section.figures), default=0)
    for label, value in section.figures:
        yield from wrapped(f"{_INDENT}{label:<{width}}  ", value)
    if section.table:
        yield from table_lines(section.table)
    for note in section.notes:
        yield from wrapped(_INDENT, note)


def cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | complex | np.inexact):
        return number(complex(value))
    return "-" if value is None else str(value)


def table_lines(table: Table) -> Iterator[Line]:
    columns = []
    for heading, values in table.columns.items():
        cells = [heading, *map(cell_text, values)]
        align = str.ljust if all(isinstance(value, str) for value in values) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    for index, row in enumerate(zip(*columns, strict=True)):
        yield Line(_INDENT + "  ".join(row).rstrip(), "" if index else "bold")
