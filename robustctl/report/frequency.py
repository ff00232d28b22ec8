"""The unit in which reports and plots show frequencies: Hz if the problem wrote any in Hz."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from robustctl.algebra.arrays import RealArray

OmegaT = TypeVar("OmegaT", float, RealArray)
_IN_HERTZ = ContextVar("in_hertz", default=False)
_HERTZ = re.compile(r"\d \w?Hz = | as \S*hz\b", re.IGNORECASE)  # a value, or a column


@contextmanager
def unit_as_read(sentences: Iterable[str]) -> Iterator[None]:
    """`sentences` say how the problem's units and tables were read."""
    token = _IN_HERTZ.set(any(map(_HERTZ.search, sentences)))
    try:
        yield
    finally:
        _IN_HERTZ.reset(token)


def frequency_unit() -> str:
    return "Hz" if _IN_HERTZ.get() else "rad/s"


def frequency_label() -> str:
    return f"frequency ({frequency_unit()})"


def in_unit(omega: OmegaT) -> OmegaT:
    return omega / math.tau if _IN_HERTZ.get() else omega


def frequency_text(omega: float, digits: int = 4) -> str:
    if omega == math.inf:
        return "infinite frequency"
    value, prefix = in_unit(omega), ""
    for larger in "kMG" * _IN_HERTZ.get():
        if value >= 1000:
            value, prefix = value / 1000, larger
    return f"{value + 0.0:.{digits}g} {prefix}{frequency_unit()}"
