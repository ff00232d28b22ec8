"""The ways in which work stops early: the input is wrong, or the arithmetic gave up."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

Key = tuple[str | int, ...]


class ProblemError(ValueError):
    """The problem is wrong at `key`, a path into the problem file such as ("cost", "Q")."""

    def __init__(self, cause: str, *key: str | int) -> None:
        super().__init__(cause)
        self.cause = cause
        self.key: Key = key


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
        error.key = (*key, *error.key)
        raise


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, or else all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word.casefold(), by_folded, n=1):
        return f"did you mean '{by_folded[nearest[0]]}'?"
    return f"expected one of: {', '.join(by_folded.values())}" if by_folded else "none is defined"
