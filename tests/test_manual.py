"""The manual's examples run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from robustctl.registry import METHODS
from tests.running import PROBLEMS, ROOT, csv_rows, report, solve

DOCS = ROOT / "docs"


def blocks(page, language):
    """Each fenced block, after the text before it."""
    text = page.read_text(encoding="utf-8")
    fences = re.finditer(rf"^```{language}\n(.*?)^```", text, re.S | re.M)
    return [(text[: fence.start()], fence[1]) for fence in fences]


def test_the_walkthrough(tmp_path):
    page = DOCS / "walkthrough.md"
    for before, problem in blocks(page, "yaml"):
        (tmp_path / re.findall(r"`(\w+\.yaml)`", before)[-1]).write_text(problem)
    script = "".join(commands for _, commands in blocks(page, "sh"))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, check=True)
    assert {row["status"] for row in csv_rows(tmp_path / "map/sweep.csv")} == {"ok", "failed"}
    for name in ("report.xml", "summary.md", "map/sweep.png", "speed.c"):
        assert (tmp_path / name).stat().st_size


def test_the_python_example(capsys):
    ((_, code),) = blocks(DOCS / "python.md", "python")
    exec(code, {})
    assert 0 < float(capsys.readouterr().out) < 90


def test_the_readme_shows_the_real_report():
    ((_, problem),), ((_, shown),) = (blocks(ROOT / "README.md", kind) for kind in ("yaml", "text"))
    pattern = ".*".join(map(re.escape, shown.split("...\n")))
    assert re.fullmatch(pattern, report("margin", problem), re.S)


EXAMPLES = [
    pytest.param(method, problem, id=f"{page.stem}-{index}")
    for method in METHODS
    for page in sorted({DOCS / f"{method}.md", *DOCS.glob(f"{method}-*.md")})
    for index, (_, problem) in enumerate(blocks(page, "yaml"))
]


@pytest.mark.parametrize(("method", "problem"), EXAMPLES)
def test_the_examples_on_each_methods_page(method, problem, monkeypatch):
    monkeypatch.chdir(PROBLEMS / method)
    document = solve(method, problem)
    assert document["status"] == "ok", document["message"]


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        for name, anchor in re.findall(
            r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
        ):
            text = (page.parent / name if name else page).read_text(encoding="utf-8")
            headings = [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", text, re.M)
            ]
            assert not anchor or anchor in headings, f"{page.name}: {name}#{anchor}"
