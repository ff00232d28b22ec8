"""The output folder: files appear whole or not at all, and no stale file looks current."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from robustctl.report.content import Table

RESULT = "result.json"
REPORT = "report.txt"
PREVIOUS = "previous"


def prepare(folder: Path) -> None:
    """Create the folder and prove it writable, before any time is spent on solving."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def set_aside(folder: Path) -> None:
    """Move the last run's files into `previous`, unless that run had no result worth keeping."""
    earlier = _document_in(folder)
    if not earlier.get("result"):
        return
    archive = folder / PREVIOUS
    archive.mkdir(exist_ok=True)
    for name in _files_of(_document_in(archive)):
        (archive / name).unlink(missing_ok=True)
    for name in _files_of(earlier):
        if (folder / name).is_file():
            (folder / name).replace(archive / name)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """The result document goes last, so its presence vouches for the files that it lists."""
    set_aside(folder)
    for name in sorted(files, key=lambda name: name == RESULT):
        write_atomically(folder / name, files[name])


def _document_in(folder: Path) -> dict[str, Any]:
    try:
        document = json.loads((folder / RESULT).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def _files_of(document: Mapping[str, Any]) -> list[str]:
    provenance = document.get("provenance")
    listed = provenance.get("files", []) if isinstance(provenance, dict) else []
    return [name for name in listed if isinstance(name, str) and Path(name).name == name]


def csv_bytes(table: Table) -> bytes:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, table.columns))
    writer.writerows(map(_inert, row) for row in zip(*table.columns.values(), strict=True))
    return stream.getvalue().encode(errors="replace")


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
