"""HTML pages for a design review: one for a result, and an index for many.

Each stands alone, with no script and nothing to fetch. Plots are images in data addresses, so that
no text within one can be taken for the page's own.
"""

import base64
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import PurePath
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import yaml

from robustctl.outcome import Status
from robustctl.report.content import Section, Table
from robustctl.report.document import Document
from robustctl.report.folder import GENERATOR, PAGE
from robustctl.report.plots.figure import Images
from robustctl.report.summary import Entry, verdict_of
from robustctl.report.text import cell_text, ordered, printable
from robustctl.version import __version__

if TYPE_CHECKING:
    from jinja2 import Environment

_PARTS = {
    "Controller": "controller",
    "Scheduled controller": "controller",
    "Nominal loop": "controller",
    "Reduced model": "controller",
    "Guarantee": "guarantee",
    "Assumptions": "guarantee",
}
_LARGEST_SVG = 500_000  # bytes; a denser plot is shown as its PNG
_HALF_WIDTH = 8  # inches, up to which two plots stand side by side
_LONGEST_LIST = 40


def report_page(
    document: Document,
    sections: Sequence[Section],
    images: Images | None = None,
    is_fragment: bool = False,
) -> str:
    """A fragment is for a notebook's cell."""
    parts: dict[str, list[Section]] = {x: [] for x in (*_PARTS.values(), "figures", "details")}
    for section in ordered(document, sections):
        name = "details" if section.is_detail else _PARTS.get(section.title, "figures")
        parts[name].append(section)
    problem = document.problem and yaml.safe_dump(
        _abridged(document.problem), sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    return _render(
        "report.html",
        title=(document.problem or {}).get("title") or f"robustctl {document.method}",
        status=document.status,
        message=document.message,
        warnings=document.warnings,
        document=document,
        plots=_embedded(images or Images()),
        problem=problem,
        is_fragment=is_fragment,
        **parts,
    )


def run_index(entries: Sequence[Entry]) -> bytes:
    status, message = verdict_of(entries)
    rows = [(x, x.folder and _address(PurePath(x.folder, PAGE))) for x in entries]
    page = _render("run.html", title="robustctl run", status=status, message=message, rows=rows)
    return page.encode()


def sweep_index(
    title: str, status: Status, message: str, warnings: Iterable[str], images: Images, rows: Table
) -> bytes:
    shown = {"warnings": [*warnings], "plots": _embedded(images), "points": rows}
    title = title or "robustctl sweep"
    return _render("sweep.html", title=title, status=status, message=message, **shown).encode()


def _address(path: PurePath) -> str:
    """Quoting leaves no colon, so no name can pass for a scheme."""
    return quote(path.as_posix(), errors="surrogateescape")


def _embedded(images: Images) -> list[tuple[str, str, bool]]:
    """The title and the address of each plot, and whether it needs the page's whole width."""
    found = []
    for plot, title in images.drawn:
        kind, content = "svg+xml", images.files[f"{plot.name}.svg"]
        if len(content) > _LARGEST_SVG:
            kind, content = "png", images.files[f"{plot.name}.png"]
        address = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        found.append((title or plot.name, address, plot.size[0] > _HALF_WIDTH))
    return found


def _abridged(node: Any) -> Any:
    """A table's samples and a large model's matrices would fill many pages."""
    if isinstance(node, Mapping):
        return {str(key): _abridged(child) for key, child in node.items()}
    if isinstance(node, list | tuple):
        if len(node) > _LONGEST_LIST:
            return f"({len(node)} entries, in result.json)"
        return [*map(_abridged, node)]
    return node if node is None or type(node) in (bool, int, float) else str(node)


def _shown(value: Any) -> Any:
    """Control characters and lone surrogates have no place in a page."""
    if isinstance(value, str) and not hasattr(value, "__html__"):
        return "\n".join(map(printable, value.splitlines()))
    return value


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader("robustctl.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["cell"] = cell_text
    templates.globals |= {"zip": zip, "generator": GENERATOR, "version": __version__}
    return templates


def _render(name: str, **values: Any) -> str:
    usual = {"is_fragment": False, "warnings": ()}
    return _templates().get_template(name).render(usual | values)
