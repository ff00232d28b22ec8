"""A problem as written: its data after `--set`, and where each key came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from robustctl.errors import Key, ProblemError, dotted
from robustctl.spec.loader import Node, YamlError, load
from robustctl.spec.text import read_text


class InputError(Exception):
    """One or more faults in the input, each a line that names its place and its cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))


@dataclass(frozen=True)
class Source:
    """`overrides` maps a key to the option that set it, `inlined` to the file it was read from."""

    name: str
    folder: Path
    tree: Node
    data: dict[str, Any]
    overrides: dict[Key, str] = field(default_factory=dict)
    inlined: dict[Key, str] = field(default_factory=dict)

    def locate(self, error: ProblemError) -> str:
        """`file:line: key: cause`, with the option in place of the line for a value from --set."""
        key = error.key
        nodes = self.tree.along(key)
        place = f"{self.name}:{nodes[-1].line}"
        for path, option in self.overrides.items():
            introduces_key = len(nodes) <= len(key) and path[: len(key)] == key
            if key[: len(path)] == path or introduces_key:
                place = f"{self.name}: --set {option}"
        if not key:
            return f"{place}: {error.cause}"
        origin = "".join(
            f" (in {file})" for path, file in self.inlined.items() if key[: len(path)] == path
        )
        return f"{place}: {dotted(key)}{origin}: {error.cause}"


def read_source(path: Path, overrides: Sequence[str] = ()) -> Source:
    try:
        text = read_text(path)
    except ProblemError as error:
        raise InputError(error.cause) from None
    return parse_source(text, str(path), path.parent, overrides)


def parse_source(text: str, name: str, folder: Path, overrides: Sequence[str] = ()) -> Source:
    try:
        tree = load(text)
    except YamlError as error:
        raise InputError(f"{name}:{error.line}: {error.cause}") from None
    if not isinstance(tree.content, dict):
        found = "is empty" if tree.content is None else "is not made of `key: value` lines"
        raise InputError(f"{name}:{tree.line}: the problem {found}")
    source = Source(name, folder, tree, tree.plain())
    for option in overrides:
        try:
            key = _override(source.data, option)
        except ProblemError as error:
            raise InputError(f"{name}: --set {option}: {error.cause}") from None
        source.overrides.pop(key, None)
        source.overrides[key] = option
    return source


def _override(data: dict[str, Any], option: str) -> Key:
    """Apply KEY.PATH=VALUE to `data`, and return the path."""
    path, equals, text = option.partition("=")
    # The keys of `require` are dotted paths themselves.
    parts = path.strip().split(".", 1 if path.startswith("require.") else -1)
    if not equals or not all(parts):
        raise ProblemError("expected KEY.PATH=VALUE")
    key: Key = ()
    node: Any = data
    for part in parts:
        if key:
            if isinstance(node, dict) and node.get(key[-1]) is None:
                node[key[-1]] = {}
            node = node[key[-1]]
        key += (_member(node, part, key),)
    node[key[-1]] = load(text).plain()
    return key


def _member(node: Any, part: str, key: Key) -> str | int:
    if isinstance(node, dict):
        return part
    if not isinstance(node, list):
        raise ProblemError(f"{dotted(key)} is a single value and has no keys; set the whole of it")
    if not part.isdecimal() or int(part) >= len(node):
        raise ProblemError(f"{dotted(key)} is a list of {len(node)}, numbered from 0")
    return int(part)
