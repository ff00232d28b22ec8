"""What a method's report is made of, before it is laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

ColumnValues = Sequence[Any] | NDArray[Any]


@dataclass(frozen=True)
class Table:
    """Columns of equal length under their headings. As CSV it is saved as `name`.csv."""

    name: str
    columns: Mapping[str, ColumnValues]


@dataclass(frozen=True)
class Section:
    """Shown in this order: `formulas` as they are, labelled `figures`, a table, wrapped `notes`.

    A detail, such as the course of a search, comes after all that an engineer decides on.
    """

    title: str
    formulas: Sequence[str] = ()
    figures: Sequence[tuple[str, str]] = ()
    table: Table | None = None
    notes: Sequence[str] = ()
    is_detail: bool = False
