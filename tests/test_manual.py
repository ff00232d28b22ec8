"""The manual's examples run."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.running import ROOT, csv_rows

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
