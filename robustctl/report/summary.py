"""The outcome of many problems: for a terminal, a spreadsheet, a pull request and a CI server."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

from robustctl.outcome import Status, most_serious
from robustctl.report.content import Table
from robustctl.report.document import Figures
from robustctl.report.folder import csv_rows
from robustctl.report.formats import at_least, at_most, number
from robustctl.report.text import STATUS_STYLES, Line, printable, table_lines, wrapped


@dataclass(frozen=True)
class Entry:
    problem: str
    title: str
    method: str
    status: Status
    message: str
    warnings: tuple[str, ...]
    headline: Figures
    seconds: float
    folder: str = ""  # of its files, within the output folder

    @property
    def figures(self) -> str:
        return ", ".join(
            f"{path} = {figure_text(path, value)}" for path, value in self.headline.items()
        )

    @property
    def remarks(self) -> list[str]:
        """What a reader must not miss: why it is not ok, and any warning."""
        reason = [] if self.status is Status.OK else self.message.splitlines()
        return reason + [f"Warning: {warning}" for warning in self.warnings]


UNFINISHED = Entry("robustctl run", "", "", Status.INCONCLUSIVE, "It did not finish.", (), {}, 0.0)


def figure_text(path: str, value: float) -> str:
    return {"lower": at_least, "upper": at_most}.get(path.rpartition(".")[2], number)(value)


def tally(counts: Mapping[Status, int]) -> str:
    return ", ".join(f"{counts[status]:,} {status}" for status in Status if counts.get(status))


def verdict_of(entries: Sequence[Entry]) -> tuple[Status, str]:
    counts = Counter(entry.status for entry in entries)
    return most_serious(counts), tally(counts)


def summary_lines(entries: Sequence[Entry]) -> list[Line]:
    columns = {
        name: [printable(getattr(entry, name)) for entry in entries]
        for name in ("problem", "method", "status", "figures")
    }
    heading, *rows = table_lines(Table("summary", columns))
    lines = [heading]
    for entry, row in zip(entries, rows, strict=True):
        lines.append(
            Line(row.text, "" if entry.status is Status.OK else STATUS_STYLES[entry.status])
        )
    for entry in entries:
        if entry.remarks:
            lines += [Line(), Line(printable(entry.problem), "bold")]
            lines += wrapped("  ", "\n".join(entry.remarks))
    status, counts = verdict_of(entries)
    return [*lines, Line(), Line(f"{status.upper()}: {counts}", STATUS_STYLES[status])]


def summary_csv(entries: Sequence[Entry]) -> bytes:
    paths = list(dict.fromkeys(path for entry in entries for path in entry.headline))
    rows = (
        [
            *(entry.problem, entry.title, entry.method, entry.status),
            *map(entry.headline.get, paths),
            *(entry.seconds, entry.message, " ".join(entry.warnings)),
        ]
        for entry in entries
    )
    heading = ["problem", "title", "method", "status", *paths, "seconds", "message", "warnings"]
    return csv_rows([heading, *rows])


def summary_markdown(entries: Sequence[Entry]) -> bytes:
    status, counts = verdict_of(entries)
    lines = [f"### robustctl: {status} ({counts})", ""]
    lines += ["| problem | title | method | status | figures | remarks |", "| --- " * 6 + "|"]
    for entry in entries:
        verdict = entry.status if entry.status is Status.OK else f"**{entry.status}**"
        texts = (entry.problem, entry.title, entry.method)
        remarks = "<br />".join(map(_literal, entry.remarks))
        cells = [*map(_literal, texts), verdict, _literal(entry.figures), remarks]
        lines.append(f"| {' | '.join(cells)} |")
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def _literal(text: str) -> str:
    """Text that Markdown shows as it is: no emphasis, tag, link, formula or mention comes of it."""
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", printable(" ".join(text.split())))
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Forges link these after unescaping; an invisible word joiner keeps them apart.
    return re.sub(r"[@#]|:(?=//)|\bwww(?=\.)", r"\g<0>&#8288;", text)


def summary_junit(entries: Sequence[Entry]) -> bytes:
    """`failed` is a failure. Bad input and no answer are errors, since neither may pass a gate."""
    counts = Counter(entry.status for entry in entries)
    totals = {
        "name": "robustctl",
        "tests": str(len(entries)),
        "failures": str(counts[Status.FAILED]),
        "errors": str(counts[Status.ERROR] + counts[Status.INCONCLUSIVE]),
        "time": f"{sum(entry.seconds for entry in entries):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, skipped="0")
    for entry in entries:
        names = {"name": _xml(entry.problem), "classname": _xml(entry.method or "robustctl")}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{entry.seconds:.3f}")
        if entry.status is not Status.OK:
            tag = "failure" if entry.status is Status.FAILED else "error"
            message = _xml(entry.message)
            ElementTree.SubElement(case, tag, type=entry.status, message=message).text = message
        output = filter(None, [entry.title, entry.message, entry.figures, *entry.warnings])
        ElementTree.SubElement(case, "system-out").text = _xml("\n".join(output))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _xml(text: str) -> str:
    """XML cannot hold most control characters, even escaped."""
    return "\n".join(map(printable, text.splitlines()))
