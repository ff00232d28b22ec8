"""Where a problem holds a model, and what a bare value there is short for."""

import re
from typing import Any

from robustctl.errors import Key

# Under these the user chooses the names, and `file` is one like any other.
NAMED_BY_USER = ("constants", "parameters", "require", "sweep")
MODELS = (
    *("plant", "plants", "generalized_plant", "controller", "uncertainty", "weight"),
    *("S", "T", "KS", "GS", "Si", "Ti", "desired_loop", "fixed", "basis", "model"),
)
# A text that ends in a point and one of these is the name of a file, but 2.m is twice a mass.
_TIMES_M = re.compile(r"(?<![\w.])\d+\.[mM]\Z")
_SUFFIXES = re.compile(
    r"mat|np[yz]|json|ya?ml|lin|mtx|[ct]sv|txt|dat|prn|asc|xls[xmb]?|ods|uff|unv|s\d+p|m|slx|mdl"
)


def place_of(key: Key) -> str:
    return next((part for part in reversed(key) if isinstance(part, str)), "")


def is_file_name(value: Any) -> bool:
    if not isinstance(value, str) or "." not in value or _TIMES_M.search(value):
        return False
    return bool(_SUFFIXES.fullmatch(value.rpartition(".")[2].lower()))


def holds_model(key: Key) -> bool:
    """Whether the value at `key` is one model, and not a list of models or an entry of one."""
    if not key or key[0] in NAMED_BY_USER:
        return False
    if place_of(key) in ("plants", "basis"):
        return isinstance(key[-1], int) and isinstance(key[-2], str)
    return key[-1] in MODELS and key != ("uncertainty",)
