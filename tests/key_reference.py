"""`python -m tests.key_reference` writes docs/keys.md from the text that the JSON Schema has."""

from pathlib import Path

from robustctl.reader.json_schema import key_texts
from robustctl.registry import METHODS

PAGE = Path(__file__).resolve().parents[1] / "docs/keys.md"
PACKAGES = ["robustctl.reader", *(f"robustctl.methods.{m.module}" for m in METHODS.values())]
_OPENING = """\
<!-- Written by `python -m tests.key_reference` from the keys.toml files of the package. -->
# Every key

This page lists every key of a [problem file](problem-files.md).
Each method's page gives the conditions and the examples.

An editor can show the same text as you type, complete the keys and mark a wrong one.
Run `robustctl schema > robustctl.schema.json`, and begin each problem with the line
`# yaml-language-server: $schema=robustctl.schema.json`.
The schema knows the forms of the keys but not their values, so `robustctl validate` finds more.
"""


def page():
    lines = [_OPENING]
    for texts in (texts for package in PACKAGES for texts in key_texts(package).values()):
        rows = [f"| `{key}` | {text} |" for key, text in texts.items() if key != "heading"]
        lines += [f"## {texts['heading']}", "", "| key | meaning |", "| --- | --- |", *rows, ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
