"""The ways in which work stops early: the input is wrong, or the arithmetic gave up."""

import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

Key = tuple[str | int, ...]
MOST_FAULTS = 50
_MOST_CHOICES = 40
_SYNONYMS = {
    "arctan": "atan",
    "center": "centre",
    "deadtime": "delay",
    "denominator": "den",
    "high": "upper",
    "inputdelay": "delay",
    "ln": "log",
    "loopshaping": "loopshape",
    "low": "lower",
    "numerator": "num",
    "params": "parameters",
    "sampletime": "dt",
    "ts": "dt",
    "uncertainties": "uncertainty",
}
# Each is a letter away from a key that takes only one of them.
_PLURALS = ("plants", "poles")


class ProblemError(ValueError):
    """The problem is wrong at `key`, a path into the problem file such as ("cost", "Q")."""

    def __init__(self, cause: str, *key: str | int) -> None:
        super().__init__(cause)
        self.cause = cause
        self.key: Key = key
        self.others: list[ProblemError] = []  # further faults of the same problem


class SizeError(ProblemError):
    """The problem is sound, but too large for one way of working on it."""


class InputError(Exception):
    """One or more faults in the input, each a line that names its place and its cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))


class NumericalError(ArithmeticError):
    """A computation gave no answer that can be trusted. This proves nothing about the problem."""


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Place any ProblemError raised inside beneath `key`."""
    try:
        yield
    except ProblemError as error:
        for fault in (error, *error.others):
            fault.key = (*key, *fault.key)
        raise


class Faults:
    """Collects the faults of independent steps, so that a user hears of them all at once."""

    def __init__(self) -> None:
        self.found: list[ProblemError] = []
        self._overlooked: list[Key] = []

    @contextmanager
    def gathered(self, *key: str | int) -> Iterator[None]:
        """Like `under`, but the work goes on after the block. Each key has one fault."""
        try:
            with under(*key):
                yield
        except ProblemError as error:
            for fault in (error, *error.others):
                is_new = all(fault.key != earlier.key for earlier in self.found)
                is_excused = any(fault.key[: len(path)] == path for path in self._overlooked)
                if is_new and not is_excused and len(self.found) < MOST_FAULTS:
                    self.found.append(ProblemError(fault.cause, *fault.key))

    def overlook(self, *keys: Key) -> None:
        """From now on, faults beneath these keys only follow from those already found."""
        self._overlooked += keys

    def together(self) -> ProblemError:
        first, *first.others = self.found
        return first

    def raise_any(self) -> None:
        if self.found:
            raise self.together()


def internal_fault(error: BaseException) -> str:
    """What to say of a bug, ours or a library's. With ROBUSTCTL_DEBUG set, it is raised again."""
    if os.environ.get("ROBUSTCTL_DEBUG") or isinstance(error, KeyboardInterrupt):
        raise error
    return f"{error!r}. Set ROBUSTCTL_DEBUG=1 for a traceback to put in a bug report."


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def keyword(word: str) -> str:
    """A choice among words as it is compared, whatever its letter case."""
    return word.strip().lower().replace("_", "-")


def suggestion(word: str, choices: Iterable[str], symbols: bool = False) -> str:
    """The end of a message about an unknown `word`: the choice that means the same, or else all.

    Looking alike is not enough, since whoever takes the advice would solve another problem:
    `mhz` is not `hz`, nor `GS` `S`, nor `k1` `k2`. Among `symbols`, which the user has named,
    not even `M` is `m`.
    """
    offered, parts = list(dict.fromkeys(choices)), _parts(word)
    joined = "".join(parts)
    spellings = [c for c in offered if joined and "".join(_parts(c)) == joined]
    synonyms = [c for c in offered if c == _SYNONYMS.get(joined)]
    slips = [c for c in offered if joined not in _PLURALS and _is_mistyped(parts, _parts(c))]
    if symbols:
        spellings, synonyms = spellings if len(word) > 1 else [], []
    if len(same := spellings or synonyms or slips) == 1:
        return f"did you mean '{same[0]}'?"
    listed = ", ".join(offered[:_MOST_CHOICES]) + (", ..." if offered[_MOST_CHOICES:] else "")
    return f"expected one of: {listed}" if offered else "none is defined"


def _parts(word: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+|[^\w\s-]", word.casefold())


def _is_mistyped(typed: list[str], meant: list[str]) -> bool:
    """Whether one slip of the finger, in a word long enough to show it, parts the two."""
    unlike = [(a, b) for a, b in zip(typed, meant, strict=False) if a != b]
    if len(typed) != len(meant) or len(unlike) != 1:
        return False
    ((a, b),) = unlike
    start = next(k for k in range(len(a) + 1) if a[k : k + 1] != b[k : k + 1])
    if not (start and a.isalpha() and b.isalpha()):
        return False
    extra, ending = a[start + 1 :] == b[start:], start == len(b)
    if extra and a[start] == a[start - 1]:
        return True
    missing = a[start:] == b[start + 1 :]
    swapped = (
        a[start : start + 2] == b[start : start + 2][::-1] and a[start + 2 :] == b[start + 2 :]
    )
    # Short words that differ in a letter are other words, as decay and delay are.
    wrong = a[start + 1 :] == b[start + 1 :] and len(b) > max(5, start + 1)
    return len(b) > 3 and (missing or swapped or wrong or (extra and (a[-1] == "s" or not ending)))


@contextmanager
def blaming_input(name: str) -> Iterator[None]:
    """Any fault becomes an InputError about `name`, so that it spoils only that one file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if os.environ.get("ROBUSTCTL_DEBUG") and not isinstance(error, NumericalError):
            raise
        cause = str(error) or type(error).__name__
        raise InputError(f"{name}: reading this broke down: {cause}") from None


class _InThisThread:
    """Takes the place of a warning filter's pattern, of which Python calls only `match`."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, message))


@contextmanager
def library_warnings(action: Literal["ignore", "error"], pattern: str = "") -> Iterator[None]:
    """Filter the warnings of this thread alone.

    `warnings.catch_warnings` would silence the caller's other threads meanwhile, and then undo any
    filter that they had set.
    """
    matcher = _InThisThread(pattern)
    entry = (action, matcher, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # Another thread may have copied the list.
        with suppress(ValueError):
            filters.remove(entry)
