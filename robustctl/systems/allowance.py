"""A cap on exact arithmetic, whose cost a short expression can make astronomical.

Work is counted and not timed, so a problem is refused on every machine or on none.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction

from robustctl.errors import ProblemError

MAX_OPERATIONS = 2_000_000
MAX_BITS = 400_000
# Small steps cost no more than reading the text that asks for them.
_FREE = 32
_BITS_PER_OPERATION = 3000
_left: ContextVar[list[float] | None] = ContextVar("allowance", default=None)


@contextmanager
def limited() -> Iterator[None]:
    """One allowance for the block, which any block nested in it shares."""
    token = _left.set(_left.get() or [MAX_OPERATIONS])
    try:
        yield
    finally:
        _left.reset(token)


def spend(operations: int, bits: int = 0) -> None:
    """Count this many operations on numbers of this size, if inside `limited`."""
    cost = operations * (1 + (bits / _BITS_PER_OPERATION) ** 2)
    if cost > _FREE and (left := _left.get()):
        left[0] -= cost
        if left[0] < 0:
            raise ProblemError(
                f"multiplying this out takes more than the limit of {MAX_OPERATIONS:,} operations; "
                "lower its degree or its products of parameters, or write it as matrices"
            )


def bits_of(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def bounded(value: Fraction) -> Fraction:
    if bits_of(value) > MAX_BITS:
        raise ProblemError(f"a number here is longer than the limit of {MAX_BITS:,} bits")
    return value
