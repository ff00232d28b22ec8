"""The manual's examples run."""

import re
import shutil

import pytest

from robustctl.registry import METHODS
from tests.manual import DOCS, OPENINGS, STUDIES, assert_shown, blocks, run_commands, run_opening
from tests.running import PROBLEMS, ROOT, csv_rows, solve


def test_the_walkthrough(tmp_path):
    run_commands(DOCS / "walkthrough.md", tmp_path)
    assert {row["status"] for row in csv_rows(tmp_path / "map/sweep.csv")} == {"ok", "failed"}
    for name in ("report.xml", "summary.md", "map/sweep.png", "speed.c"):
        assert (tmp_path / name).stat().st_size


def test_the_python_example(capsys):
    ((_, code),) = blocks(DOCS / "python.md", "python")
    exec(code, {})
    assert 0 < float(capsys.readouterr().out) < 90


@pytest.mark.slow
@pytest.mark.parametrize("page", STUDIES, ids=lambda page: page.stem)
def test_each_study_prints_what_it_shows(page, tmp_path):
    if blocks(page, "c") and not shutil.which("cc"):
        pytest.skip("it needs a C compiler")
    pairs = run_commands(page, tmp_path)
    assert pairs
    for shown, printed in pairs:
        assert_shown(shown, printed)


@pytest.mark.parametrize("page", OPENINGS, ids=lambda page: page.stem)
def test_each_opening_problem_prints_what_its_page_shows(page):
    assert_shown(*run_opening(page)[0])


EXAMPLES = [
    pytest.param(method, problem, id=f"{page.stem}-{index}")
    for method in METHODS
    for page in sorted({DOCS / f"{method}.md", *DOCS.glob(f"{method}-*.md")})
    for index, (_, problem) in enumerate(blocks(page, "yaml"))
    if index or page not in OPENINGS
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


def test_the_pages_show_exactly_the_stored_pictures():
    shown = {
        page.parent / name
        for page in [ROOT / "README.md", *DOCS.glob("*.md")]
        for name in re.findall(r'<img src="(.*?)"', page.read_text(encoding="utf-8"))
    }
    assert shown == set(DOCS.rglob("*.png"))


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert not [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name}" not in readme]
