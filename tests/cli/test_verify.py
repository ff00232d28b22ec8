import json
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest

from robustctl.registry import METHODS, Method
from tests.running import PROBLEMS, ROOT, invoke, solve

RELEASED = sorted((ROOT / "tests" / "released").glob("*/*.json"))
NONLINEAR = PROBLEMS / "guaranteed-cost" / "example-3-nonlinear.yaml"
SATELLITE = PROBLEMS / "margin" / "satellite.yaml"


@cache
def stored(method, path=None):
    return json.dumps(solve(method, path or invoke("init", method).stdout))


def verify(document, folder):
    (folder / "result.json").write_text(json.dumps(document))
    return invoke("verify", folder / "result.json")


def altered(text, path, change):
    document = json.loads(text)
    *parents, last = (int(part) if part.isdigit() else part for part in path.split("."))
    node = reduce(lambda node, part: node[part], parents, document)
    node[last] = (
        change(node[last]) if callable(change) else (change * np.array(node[last])).tolist()
    )
    return document


@pytest.mark.parametrize("method", METHODS)
def test_a_result_holds_without_its_solver(method, tmp_path, monkeypatch):
    document, stages = json.loads(stored(method)), METHODS[method].load()

    def solver(problem, effort):
        raise AssertionError("the solver ran")

    solver.__annotations__["return"] = stages.solve.__annotations__["return"]
    monkeypatch.setattr(Method, "load", lambda self: replace(stages, solve=solver))
    run = verify(document, tmp_path)
    assert (run.exit_code, run.stdout[:9]) == (0, "VERIFIED:")


CHANGES = [
    ("margin", "result.radius.lower", 1.05),
    ("margin", "result.radius.upper", 0.95),
    ("margin", "result.box.lower", 1.05),
    ("margin", "result.witness.parameters.c", 1.05),
    ("margin", "result.classical.phase_margin_deg", 1.05),
    ("margin", "result.certificate.0.depths", lambda depths: depths[1:]),
    ("margin", "problem.controller", lambda text: "2 + 9/s"),
    ("kharitonov-sof", "result.gain", 1.05),
    ("kharitonov-sof", "result.controller.D", 1.05),
    ("kharitonov-sof", "result.controller.num", 1.05),
    ("kharitonov-sof", "result.controller.feedback", lambda sign: "negative"),
    ("kharitonov-sof", "result.cost", 0.95),
    ("kharitonov-sof", "result.plants.0.poles.re", 1.05),
    ("loopshape", "result.parameters", 1.05),
    ("loopshape", "result.controller.C", 1.05),
    ("loopshape", "result.peaks.S", 0.95),
    ("loopshape", "result.loop_error", 0.95),
    ("loopshape", "result.guarantee", lambda scope: "intergrid"),
    ("guaranteed-cost", "result.gain", 1.05),
    ("guaranteed-cost", "result.P", 0.95),
    ("guaranteed-cost", "result.cost", 0.95),
    ("guaranteed-cost", "problem.parameters.k.range", 3),
    ("reduce", "result.controller.B", 1.05),
    ("reduce", "result.mu.upper", 0.95),
    ("reduce", "result.order", lambda order: order - 1),
    ("reduce", "result.mu.certificate.intervals", lambda parts: parts[1:]),
    ("reduce", "result.mu.certificate.intervals.0.left_real", 3),
    ("musyn", "result.controller.D", 1.05),
    ("musyn", "result.mu.upper", 0.95),
    ("musyn", "result.floor", 1.05),
    ("musyn", "result.mu.certificate.intervals", lambda parts: parts[:-1]),
    ("mu", "result.mu.upper", 0.95),
    ("mu", "result.mu.lower", 1.05),
    ("mu", "result.mu.certificate.level", 0.95),
    ("mu", "result.robust_stability.upper", 0.95),
    ("mu", "result.witness.parameters.J", 1.05),
    ("mu", "status", lambda status: "failed"),
]


@pytest.mark.parametrize(
    ("method", "path", "change"), CHANGES, ids=lambda v: v if isinstance(v, str) else ""
)
def test_a_changed_gain_bound_or_certificate_is_caught(method, path, change, tmp_path):
    run = verify(altered(stored(method), path, change), tmp_path)
    assert (run.exit_code, run.stdout[:7]) == (1, "BROKEN:")
    assert "FAIL  " in run.stdout


@pytest.mark.parametrize("path", ["attraction.level", "control_law.u.x2", "value_function.x1^2"])
def test_a_changed_nonlinear_design_is_caught(path, tmp_path):
    document = altered(stored("guaranteed-cost", NONLINEAR), f"result.{path}", 1.5)
    assert verify(document, tmp_path).exit_code == 1


def test_the_coefficients_of_every_controller_in_a_result_are_checked(tmp_path):
    keys = {"plant": "1/(s-a)", "parameters": {"a": {"range": [0, 1]}}, "controller": 2}
    text = json.dumps(solve("margin", keys | {"robustify": {"order": 0}}))
    assert verify(json.loads(text), tmp_path).exit_code == 0
    run = verify(altered(text, "result.robustify.before.controller.num", 1.05), tmp_path)
    assert (run.exit_code, "FAIL  num and den" in run.stdout) == (1, True)


def test_a_missed_requirement_is_verified_as_failed_and_never_as_ok(tmp_path):
    document = solve("margin", SATELLITE, "require.radius.lower='> 1'")
    assert "failed, holds" in verify(document, tmp_path).stdout
    assert verify(document | {"status": "ok"}, tmp_path).exit_code == 1
    del document["problem"]["require"]
    assert verify(document, tmp_path).exit_code == 1


def test_a_run_that_claims_nothing_is_not_verified(tmp_path):
    assert verify(solve("margin", "plant: 1"), tmp_path).exit_code == 3
    assert verify(json.loads(stored("margin")) | {"result": None}, tmp_path).exit_code == 1


@pytest.mark.parametrize(
    ("path", "value", "says"),
    [
        ("format", 2, "reads format 1, not 2"),
        ("method", "x", "no method 'x'"),
        ("result.radius", {"lower": 1}, "result.radius.upper: this key is missing"),
        ("result.radius.lower", "wide", "result.radius.lower: expected numbers"),
        ("problem.parameters.c", {"range": ["\ud800", 1]}, "broke down"),
        ("problem.plant", {"file": "plant.mat"}, "names no file"),
    ],
)
def test_a_malformed_document_is_an_error(path, value, says, tmp_path, monkeypatch):
    monkeypatch.delenv("ROBUSTCTL_DEBUG", raising=False)
    run = verify(altered(stored("margin"), path, lambda old: value), tmp_path)
    assert run.exit_code == 2
    assert says in run.stderr


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_documents_of_released_versions_still_open_and_hold(path):
    run = invoke("verify", path)
    assert run.exit_code == 0, run.output
    document = json.loads(path.read_text())
    assert invoke("validate", "-", stdin=json.dumps(document["problem"])).exit_code == 0
