"""The recipes for continuous integration gate as they say."""

import json
import shlex
from os.path import expandvars
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

from tests.running import ROOT, invoke
from tests.test_manual import DOCS, blocks

GITHUB, GITLAB, PRE_COMMIT = (yaml.safe_load(text) for _, text in blocks(DOCS / "ci.md", "yaml"))
HOOKS = PRE_COMMIT["repos"][0]["hooks"]


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("problems").mkdir()
    (path := Path("problems/loop.yaml")).write_text("method: margin\npolynomial: [1, [1, 2]]")
    return path


def command(line, *more):
    program, *arguments = shlex.split(expandvars(line))
    assert program == "robustctl"
    return invoke(*arguments, *more)


@pytest.mark.parametrize(
    ("demand", "code", "plot"),
    [pytest.param(">= 2", 0, "--plot", marks=pytest.mark.slow), (">= 4", 1, "")],
)
def test_the_gates(problem, monkeypatch, demand, code, plot):
    problem.write_text(f"{problem.read_text()}\nrequire: {{box.lower: '{demand}'}}")
    monkeypatch.setenv("GITHUB_STEP_SUMMARY", "step summary")
    *_, gate, upload = GITHUB["jobs"]["check"]["steps"]
    assert command(gate["run"].replace("--plot", plot)).exit_code == code
    assert "loop.yaml" in Path("step summary").read_text()
    assert Path(upload["with"]["path"], "loop/result.json").exists()

    job = GITLAB["control"]
    assert command(job["script"][-1].replace("--plot", plot)).exit_code == code
    report = ElementTree.parse(job["artifacts"]["reports"]["junit"])
    assert (len(report.findall(".//testcase")), len(report.findall(".//failure"))) == (1, code)


def test_the_hooks(problem):
    validate, verify = HOOKS
    results = [Path(name, "result.json") for name in "ab"]
    for result in results:
        invoke("margin", problem, "--out", result.parent)
    assert command(validate["entry"], *validate["args"]).exit_code == 0
    assert command(verify["entry"], *results).exit_code == 0

    document = json.loads(results[0].read_text())
    document["result"]["box"] |= {"lower": 30, "upper": 30}
    results[0].write_text(json.dumps(document))
    run = command(verify["entry"], *results)
    assert run.exit_code == 1
    assert "BROKEN: a/result.json" in run.stdout
    run = command(verify["entry"], problem, *results)
    assert run.exit_code == 2
    assert "VERIFIED: b/result.json" in run.stdout

    problem.write_text("method: margin\npolynomal: [1, 2]")
    assert command(validate["entry"], *validate["args"]).exit_code == 2


def test_the_repository_offers_the_same_hooks():
    offered = yaml.safe_load((ROOT / ".pre-commit-hooks.yaml").read_text())
    assert offered == [hook | {"language": "python"} for hook in HOOKS]
