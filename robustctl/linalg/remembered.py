"""Factorisations of a large matrix, kept for the next caller that brings the very same numbers.

One analysis closes the same loop many times over, each time into new arrays. Only pure functions
are remembered, so a caller gets just what it would have computed.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import fields, is_dataclass
from functools import wraps
from threading import Lock
from typing import Any, TypeVar

import numpy as np

LEAST_ORDER = 48  # a smaller matrix is factorised about as quickly as it is looked up
MOST_BYTES = 2**26

ResultT = TypeVar("ResultT")

_results: OrderedDict[tuple[object, ...], tuple[Any, int]] = OrderedDict()
_lock = Lock()


def remembered(function: Callable[..., ResultT]) -> Callable[..., ResultT]:
    """For a function whose first argument is a matrix, or has one as `A`."""

    @wraps(function)
    def recall(*arguments: Any) -> ResultT:
        if len(getattr(arguments[0], "A", arguments[0])) < LEAST_ORDER:
            return function(*arguments)
        key = (function, *map(_fingerprint, _leaves(arguments)))
        with _lock:
            entry = _results.pop(key, None)
        if entry is None:
            result = function(*arguments)
            size = sum(np.asarray(leaf).nbytes for leaf in _leaves(result))
            if size > MOST_BYTES:
                return result
            entry = deepcopy(result), size
        else:
            result = deepcopy(entry[0])
        with _lock:
            _results[key] = entry
            while sum(size for _, size in _results.values()) > MOST_BYTES:
                _results.popitem(last=False)
        return result

    return recall


def _leaves(value: Any) -> Iterator[Any]:
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, tuple | list):
        for part in value:
            yield from _leaves(part)
    else:
        yield value


def _fingerprint(leaf: Any) -> object:
    if not isinstance(leaf, np.ndarray):
        return leaf
    return leaf.shape, leaf.dtype.str, hashlib.sha256(leaf.tobytes()).digest()
