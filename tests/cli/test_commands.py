import json
import os
import sys
import textwrap

import pytest

from robustctl.registry import METHODS
from robustctl.report import folder
from tests.running import PROBLEMS, invoke, refusal, solve, solved

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"
COMMAND = [sys.executable, "-m", "robustctl", "margin", str(SATELLITE)]


@pytest.mark.parametrize("method", METHODS)
def test_the_starter_is_in_the_help_and_solves_and_reruns_from_its_document(method):
    starter = invoke("init", method).stdout
    assert starter.startswith("# ")
    assert textwrap.indent(starter, "  ") in invoke(method, "--help").stdout
    document = solve(method, starter)
    assert document["status"] == "ok"
    assert list(document) == [
        *("format", "method", "status", "message", "result"),
        *("checks", "warnings", "problem", "provenance"),
    ]
    assert solved(method, document["problem"]) == document["result"]


LONG_RUNS = {
    "guaranteed-cost": ("cart-pole", "example-3-nonlinear", "quadrotor", "unreachable-mode"),
    "loopshape": ("pd-intergrid", "uncertain-dead-time", "wood-berry"),
    "margin": ("dead-time", "fit-the-ranges"),
    "mu": ("dead-time", "distillation", "satellite"),
    "musyn": ("double-integrator", "himat", "mixed-sensitivity", "operating-points"),
    "reduce": ("himat",),
    "tune": ("dead-time", "notch"),
    "worst-case": ("dead-time", "servo"),
}


def shipped(path):
    method = path.parent.name
    slow = path.stem in LONG_RUNS.get(method, ())
    return pytest.param(path, id=f"{method}/{path.stem}", marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("path", [shipped(path) for path in sorted(PROBLEMS.glob("*/*.yaml"))])
def test_every_shipped_problem_runs(path, tmp_path):
    expected = "failed" if "# Expected status: failed" in path.read_text() else "ok"
    run = invoke(path.parent.name, path, "--out", tmp_path)
    document = json.loads((tmp_path / "result.json").read_text())
    assert document["status"] == expected
    assert run.stdout == (tmp_path / "report.txt").read_text()
    assert sorted(document["provenance"]["files"]) == sorted(os.listdir(tmp_path))
    verified = invoke("verify", tmp_path)
    assert verified.exit_code == 0, verified.output


def test_a_design_is_a_controller_in_another_problem(tmp_path):
    plant = {"num": [1], "den": [1, [2.5, 3.5], [2.5, 3.5], [0.5, 1.5]]}
    design = json.dumps({"plant": plant, "structure": "pi", "cost": {"Q": 1, "R": 1}})
    invoke("kharitonov-sof", "-", "--out", tmp_path, stdin=design)
    stored = tmp_path / "result.json"
    inline = json.loads(stored.read_text())["result"]["controller"]
    for controller in ({"file": str(stored)}, inline):
        assert solved("margin", {"plant": plant, "controller": controller})["box"]["lower"] > 1


def test_errors_go_to_stderr_and_quiet_prints_nothing():
    run = invoke("margin", "absent.yaml")
    assert (run.exit_code, run.stdout) == (2, "")
    assert run.stderr.startswith("error: cannot read absent.yaml")
    assert "is empty" in refusal("margin", "# nothing")
    assert invoke("margin", SATELLITE, "--quiet").output == ""


def test_an_unwritable_folder_is_noticed_before_reading(tmp_path):
    (tmp_path / "file").touch()
    run = invoke("margin", "absent.yaml", "--json", "--out", tmp_path / "file" / "out")
    assert run.exit_code == 2
    assert "cannot write" in json.loads(run.stdout)["message"]


def test_a_bad_run_neither_loses_the_last_result_nor_leaves_it_looking_current(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    invoke("margin", SATELLITE, "--out", tmp_path)
    good = (tmp_path / "result.json").read_text()
    for _ in range(2):
        invoke("margin", SATELLITE, "--out", tmp_path, "--set", "typo=1")
    assert sorted(os.listdir(tmp_path)) == ["notes.csv", "previous", "report.txt", "result.json"]
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "error"
    assert (tmp_path / "previous" / "result.json").read_text() == good


def test_a_write_that_fails_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        folder.write_atomically(tmp_path / "a", b"new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
