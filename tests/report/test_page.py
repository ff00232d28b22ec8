"""The HTML pages hold what the text report does, fetch nothing, and keep a user's text as text."""

import base64
import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

import robustctl
from robustctl.registry import Method
from robustctl.report.plots.figure import Plot
from tests.running import ROOT, invoke, report, saved

TITLE = "<script>document.title = 'ran'</script> & <b>\"$\\nosuch$\"</b> --> {{ 7 * 7 }}"
LOOP = {
    "method": "margin",
    "title": TITLE,
    "parameters": {"k": {"nominal": 4, "range": [3, 5]}},
    "plant": "1/(s^2 + 2*s + k)",
    "controller": "2 + 3/s",
}
ROOTS = {"method": "margin", "title": TITLE, "polynomial": [1, 1]}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.lasttag, []).append(data)

    def values(self, attribute):
        return [found[attribute] for _, found in self.elements if attribute in found]


def inert(path):
    page = Page(path.read_text(encoding="utf-8"))
    assert not {tag for tag, _ in page.elements} & {"script", "b", "link", "iframe", "svg"}
    assert all(address.startswith("data:image/") for address in page.values("src"))
    assert all((path.parent / unquote(address)).is_file() for address in page.values("href"))
    return page


def titled(figure):
    figure.suptitle("A plot")


def test_the_page_has_its_parts_in_order_and_a_bad_plot_loses_nothing(tmp_path, monkeypatch):
    def plots(*_):
        yield Plot("bad", lambda figure: 1 / 0)
        yield Plot("good", titled)
        raise ValueError("no more")

    monkeypatch.delenv("ROBUSTCTL_DEBUG")
    monkeypatch.setattr(Method, "plots", plots)
    keys = {"title": TITLE, "plant": {"A": [[1]], "B": [[1]]}, "cost": {"Q": 1, "R": 1}}
    document = saved("guaranteed-cost", keys, tmp_path)
    assert document["status"] == "ok"
    *_, first, second = document["warnings"]
    assert "No plot of bad" in first and "no more" in second
    assert {"good.png", "poles.csv", "report.html"} <= set(document["provenance"]["files"])
    page = inert(tmp_path / "report.html")
    assert page.texts["h1"] == [TITLE] and page.values("alt") == ["A plot"]
    assert page.texts["strong"][:2] == ["OK:", f" {document['message']}"]
    wanted = [
        "Controller",
        "Guaranteed cost",
        "Plots",
        "Guarantee",
        "Independent checks",
        "Problem",
    ]
    assert [title for title in page.texts["h2"] if title in wanted] == wanted
    assert {check["name"] for check in document["checks"]} <= set(page.texts["td"])


def test_a_notebook_shows_the_report():
    result = robustctl.solve(LOOP)
    page = Page(result._repr_html_())
    assert page.texts["h1"] == [TITLE] and "body" not in dict(page.elements)
    assert all(f"\n{title}\n" in result.report() for title in page.texts["h2"])
    assert "Guarantee" in page.texts["h2"]


def test_mu_above_one_without_a_limit_is_in_the_first_line():
    keys = {"plant": "1/(s+1)", "controller": 1, "weights": {"S": 3}}
    lines = report("mu", keys).splitlines()
    assert lines[2].startswith("OK:") and "above 1" in lines[2] and "no mu_max" in lines[2]


@pytest.mark.slow
def test_run_links_to_each_page_and_leaves_no_stale_index(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a #1 & 100%.yaml").write_text(json.dumps(ROOTS))
    (tmp_path / "in/index.html.yaml").write_text("method: margin")
    out = tmp_path / "out"
    invoke("run", tmp_path / "in", "--out", out, "--plot", "-j1")
    page = inert(out / "index.html")
    assert len(page.values("href")) == 2 and TITLE in page.texts["br"][0]
    invoke("run", tmp_path / "in", "--out", out, "-j1")
    assert not (out / "index.html").exists()
    (out / "index.html").write_text("mine")
    invoke("run", tmp_path / "in", "--out", out, "-j1")
    assert (out / "index.html").read_text() == "mine"


@pytest.mark.slow
def test_a_sweep_has_an_index_whatever_the_users_matplotlib_settings(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nsavefig.facecolor: ff00ff\n")
    (tmp_path / "p.yaml").write_text(json.dumps(ROOTS))
    command = [
        sys.executable,
        "-m",
        "robustctl",
        "sweep",
        "p.yaml",
        "-j1",
        "--vary=polynomial.1=1,-1",
    ]
    environment = os.environ | {"MPLBACKEND": "no such backend", "PYTHONPATH": str(ROOT)}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    run = subprocess.run([*command, "--figure=nominal_stable"], **options)
    assert (run.returncode, run.stderr) == (1, "")
    page = inert(tmp_path / "out/index.html")
    assert page.values("alt") == [TITLE] and {"ok", "failed"} <= set(page.texts["td"])
    svg = base64.b64decode(page.values("src")[0].partition(",")[2])
    assert b"ff00ff" not in svg
    assert not [x for x in ElementTree.fromstring(svg).iter() if x.tag.endswith("script")]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_and_prints_the_page(tmp_path):
    from matplotlib.image import imread

    saved("margin", LOOP, tmp_path / "out")
    alone = shutil.copy(tmp_path / "out/report.html", tmp_path / "alone.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1100,4000 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    files = {"user-data-dir": "profile", "screenshot": "page.png", "print-to-pdf": "page.pdf"}
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    run = subprocess.run([*command, alone.as_uri()], capture_output=True, check=True, timeout=300)
    page = Page(run.stdout.decode())
    assert page.texts["title"] == page.texts["h1"] == [TITLE]
    pixels = (255 * imread(tmp_path / "page.png")[..., :3]).round()
    # Only the plots have this blue, and only the verdict this tint.
    assert (pixels == (0x00, 0x72, 0xB2)).all(axis=2).sum() > 500
    assert (pixels[:300] == (0xE6, 0xF5, 0xEF)).all(axis=2).sum() > 10_000
    assert (tmp_path / "page.pdf").read_bytes().startswith(b"%PDF")
