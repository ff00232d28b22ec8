"""A result's scalar figures, each under the path that `require` knows it by."""

from collections.abc import Iterator, Mapping
from typing import Any

Figures = dict[str, Any]

_PROOFS = ("certificate", "cover", "controller")
# The designed numbers are the only lists that are spelt out, entry by entry.
_DESIGNS = ("gain", "parameters")
_MOST_ENTRIES = 64


def figures_of(result: Mapping[str, Any] | None) -> Figures:
    return dict(_leaves(result or {}, ""))


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict):
        if len(node) <= _MOST_ENTRIES:
            for key, child in node.items():
                if child is not None and not key.endswith(_PROOFS):
                    yield from _leaves(child, f"{path}.{key}" if path else key)
    elif isinstance(node, list):
        if path.partition(".")[0] in _DESIGNS:
            entries = [leaf for i, item in enumerate(node) for leaf in _leaves(item, f"{path}.{i}")]
            yield from entries if len(entries) <= _MOST_ENTRIES else ()
    else:
        yield path, float(node) if node in ("inf", "-inf") else node
