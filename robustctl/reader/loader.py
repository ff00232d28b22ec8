"""A private YAML loader that remembers lines.

It follows YAML 1.2 where PyYAML follows 1.1: `1e-3` and `-.5` are numbers, `010` is ten, and
`on` and `no` are words. Keys are always text, and a repeated key is an error.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import yaml

from robustctl.errors import Key, ProblemError
from robustctl.reader.units import UNITS

MAX_NESTING = 50
MAX_ALIASED_VALUES = 2_000_000

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False} | {
    word: float(word.replace(".", "")) for word in (".inf", "+.inf", "-.inf", ".nan")
}
# What comes along when a problem is copied from a web page or a chat.
_PASTED = dict.fromkeys([0xA0, 0x2007, 0x2009, 0x202F], " ") | dict.fromkeys([0x200B, 0xFEFF], "")
_PASTED[0xE003] = "\ufffd"  # It would pass for _JOINT.
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
_WHOLE_PART = re.compile(r"[-+\u2212]?[0-9]+")
_UNIT = "|".join(map(re.escape, UNITS))
_DECIMALS = re.compile(rf"[0-9]+([eE][-+]?[0-9]+)?( ({_UNIT})|(?![sh]$)({_UNIT}))?")
# Within braces YAML would end `diag([1, 2])` at its bracket, so those marks are hidden from it.
_CALL = re.compile(r"(?<!\w)(?:diag|eye|zeros|ones|tf|zpk|ss|pid|pidstd) *\(")
_CALL_PARTS = re.compile(rf"{_CALL.pattern}|[()\"\n]|: | #")
_HIDDEN = "\ue000\ue001\ue002"
# So are the commas of a long row of numbers, which then costs one event and not one for each.
_LONG_ROW = re.compile(r"\[[-+.0-9eE]++(?:, [-+.0-9eE]++){31,}+\]")
_JOINT = "\ue003"
_JOINED = re.compile(rf"[-+.0-9eE]++{_JOINT}.*")
_HIDE = str.maketrans("[],", _HIDDEN)
_REVEAL = str.maketrans(dict(zip(_HIDDEN + _JOINT, [*"[],", ", "], strict=True)))
_QUOTED_PATH = re.compile(r'"([^"\\]*+\\[^"]*+)"')
# What \t, \n, \b, \0, \_ and the like become, and no file's name holds.
_ESCAPED = re.compile(r"[\x00-\x1f\x85\xa0\u2028\u2029]")
_SUFFIX = re.compile(r"\.[A-Za-z]\w{0,4}\Z")
# libyaml is many times faster on large matrices, but some builds of PyYAML lack it.
_EVENT_SOURCE = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class YamlError(ProblemError):
    """The text is not a YAML document that we accept."""

    def __init__(self, cause: str, line: int) -> None:
        super().__init__(cause)
        self.line = line


@dataclass(frozen=True)
class Node:
    """A scalar, a list of nodes or a mapping to nodes, with its line and its count of values.

    A long row of numbers on one line is a tuple of them.
    """

    content: Any
    line: int
    size: int = 1

    def plain(self) -> Any:
        """Fresh lists and dicts, so that changing one use of an anchor leaves the others alone."""
        if isinstance(self.content, dict):
            return {key: node.plain() for key, node in self.content.items()}
        if isinstance(self.content, list):
            return [node.plain() for node in self.content]
        return [*self.content] if isinstance(self.content, tuple) else self.content

    def along(self, key: Key) -> list["Node"]:
        """This node and its descendants on the path `key`, as far as that exists."""
        nodes = [self]
        for part in key:
            content = nodes[-1].content
            if not isinstance(content, dict | list):
                break
            if part not in (content if isinstance(content, dict) else range(len(content))):
                break
            nodes.append(content[part])  # type: ignore[index]
        return nodes


def load(text: str) -> Node:
    text = text if text.isascii() else text.translate(_PASTED)
    text = _FENCE.sub("", text) if "```" in text else text
    hidden = _LONG_ROW.sub(lambda row: row[0].replace(", ", _JOINT), _calls_hidden(text))
    try:
        tree = _Builder(yaml.parse(hidden, Loader=_EVENT_SOURCE)).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = min(mark.line + 1, len(text.splitlines())) if mark else 1
        raise YamlError(_explained(error, text.splitlines()[line - 1]), line) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise YamlError("this is not YAML text: it holds a control character", line) from None
    if "\\" in text:
        _refuse_escaped_paths(tree, text.splitlines(), "")
    return tree


def _calls_hidden(text: str) -> str:
    """`text`, with the commas and square brackets of each call that closes on its line replaced."""
    if "(" not in text or not _CALL.search(text):
        return text
    pieces: list[str] = []
    done = start = depth = 0
    for mark in _CALL_PARTS.finditer(text):
        if mark[0].endswith("(") and (depth or mark[0] != "("):
            start, depth = start if depth else mark.end(), depth + 1
        elif mark[0] == ")" and depth == 1:
            pieces += text[done:start], text[start : mark.start()].translate(_HIDE)
            done, depth = mark.start(), 0
        else:
            depth = depth - 1 if depth and mark[0] == ")" else 0
    return "".join([*pieces, text[done:]])


def _refuse_escaped_paths(node: Node, lines: list[str], key: str) -> None:
    """A Windows path in double quotes may be valid YAML, and yet name another file."""
    content = node.content
    if isinstance(content, dict):
        for name, child in content.items():
            _refuse_escaped_paths(child, lines, name)
    elif isinstance(content, list):
        for child in content:
            _refuse_escaped_paths(child, lines, key)
    elif isinstance(content, str) and key != "title" and _ESCAPED.search(content):
        is_path = key == "file" or _SUFFIX.search(content)
        if is_path and (advice := _path_advice("".join(lines[node.line - 1 : node.line + 1]))):
            raise YamlError(advice, node.line)


def _path_advice(line: str) -> str | None:
    if not (quoted := _QUOTED_PATH.search(line)):
        return None
    path = re.sub(r"(?<=.)\\\\", r"\\", quoted[1]).replace("'", "''")
    return (
        "within double quotes a backslash begins an escape, such as \\t for a tab; "
        f"write a path in single quotes, '{path}', or with forward slashes"
    )


def _explained(error: yaml.MarkedYAMLError, line: str) -> str:
    cause = f"invalid YAML: {error.problem}"
    if error.context and error.context_mark:
        cause += f", {error.context} from line {error.context_mark.line + 1}"
    if "quoted scalar" in (error.context or "") and (advice := _path_advice(line)):
        return f"invalid YAML: {advice}"
    if line.lstrip(" ").startswith("\t"):
        return f"{cause}; indent with spaces, not tabs"
    if re.search(r"\]\.?'", line):
        return f"{cause}; put a transposed matrix in double quotes"
    if re.search(r"[:\[,]\s*%", line):
        return f"{cause}; a comment begins with #, not %"
    if re.search(r":\s+>=?\s*[-+.\d]", line):
        return f'{cause}; put a comparison in quotes, as in ">= 0.02"'
    return cause


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


def _scalar(event: yaml.ScalarEvent) -> Any:
    text = event.value if event.value.isascii() else event.value.translate(_REVEAL)
    return text if event.style else _plain_value(text)


def _long_row(text: str) -> tuple[Any, ...]:
    words = text.split(_JOINT)
    if text.count(".") == len(words):
        with suppress(ValueError):  # Unless this is raised, each word has one point.
            return tuple(map(float, words))
    values = {word: _plain_value(word) for word in set(words)}
    return tuple(map(values.get, words))


def _plain_value(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)


def _without_decimal_commas(items: Iterator[Any]) -> Iterator[Any]:
    """Refuse [1, 0,5]: where other commas have a space, one without may mark decimals."""
    before, suspect, spaced = None, None, False
    for item in items:
        if before and item.start_mark.line == before.end_mark.line:
            if item.start_mark.column > before.end_mark.column + 1:
                spaced = spaced or isinstance(before, yaml.ScalarEvent)
            elif _reads_as(before, _WHOLE_PART) and _reads_as(item, _DECIMALS):
                suspect = suspect or (f"{before.value},{item.value}", _line(item))
                spaced = spaced or re.match("0[0-9]", item.value) is not None
            if suspect and spaced:
                raise YamlError(
                    f"'{suspect[0]}' could be one number with a decimal comma, or two numbers; "
                    "write decimals with a point, and a space after each comma between entries",
                    suspect[1],
                )
        before = item
        yield item


def _reads_as(event: yaml.Event, pattern: re.Pattern[str]) -> bool:
    is_plain = isinstance(event, yaml.ScalarEvent) and not event.style
    return is_plain and pattern.fullmatch(getattr(event, "value", "")) is not None


class _Builder:
    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self.events = events
        self.anchors: dict[str | None, Node] = {}
        self.aliased = 0

    def document(self) -> Node:
        documents = [
            self.node(next(self.events), 0)
            for event in self.events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in documents if document.content is not None]
        if len(documents) > 1:
            raise YamlError("a second document starts here; give each a file", documents[1].line)
        return documents[0] if documents else Node(None, 1)

    def node(self, event: Any, depth: int) -> Node:
        line = _line(event)
        if depth > MAX_NESTING:
            raise YamlError(f"the nesting is deeper than the limit of {MAX_NESTING}", line)
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event)
        if event.tag:
            raise YamlError(f"YAML tags such as {event.tag} are not accepted", line)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(_scalar(event), line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = self.sequence(event, depth)
        else:
            entries = self.mapping(depth)
            node = Node(entries, line, 1 + sum(entry.size for entry in entries.values()))
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def sequence(self, start: yaml.SequenceStartEvent, depth: int) -> Node:
        events = _without_decimal_commas(self.members()) if start.flow_style else self.members()
        items = []
        for event in events:
            # Within brackets a bare scalar has no bracket, so a joint in it is of this very row.
            if start.flow_style and _reads_as(event, _JOINED):
                row = _long_row(getattr(event, "value", ""))
                next(self.events)  # The closing bracket.
                return Node(row, _line(start), 1 + len(row))
            items.append(self.node(event, depth + 1))
        return Node(items, _line(start), 1 + sum(item.size for item in items))

    def members(self) -> Iterator[yaml.Event]:
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def alias(self, event: yaml.AliasEvent) -> Node:
        if event.anchor not in self.anchors:
            raise YamlError(f"no anchor &{event.anchor} is defined above", _line(event))
        self.aliased += self.anchors[event.anchor].size
        if self.aliased > MAX_ALIASED_VALUES:
            raise YamlError(
                f"aliases expand to over the limit of {MAX_ALIASED_VALUES} values", _line(event)
            )
        return self.anchors[event.anchor]

    def mapping(self, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        for key in self.members():
            line = _line(key)
            if not isinstance(key, yaml.ScalarEvent):
                raise YamlError("a key must be a plain word", line)
            key.value = key.value.translate(_REVEAL)
            if key.value in entries:
                first = entries[key.value].line
                raise YamlError(f"the key '{key.value}' is already given on line {first}", line)
            value = self.node(next(self.events), depth + 1)
            if value.content is None and _DECIMALS.fullmatch(key.value):
                raise YamlError(f"',{key.value}' looks like a decimal comma; use a point", line)
            entries[key.value] = Node(value.content, line, value.size)
        if merge := entries.pop("<<", None):
            for source in merge.content if isinstance(merge.content, list) else [merge]:
                if not isinstance(source.content, dict):
                    raise YamlError("only mappings can be merged with <<", merge.line)
                entries = source.content | entries
        return entries
