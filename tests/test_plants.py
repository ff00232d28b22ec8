"""The manual's table of which method takes which plant is true."""

import re

import pytest
import yaml

from tests.running import ROOT, invoke, solve

LOOP = {"weights": {"S": 0.5, "KS": 0.1}}
KEYS = {
    "margin": {"controller": 0.5},
    "mu": LOOP | {"controller": 0.5},
    "worst-case": {"controller": 0.5},
    "tune": LOOP | {"structure": "static", "restarts": 0},
    "reduce": LOOP | {"controller": 0.5, "strategy": "search"},
    "musyn": LOOP | {"mu_max": 1},
    "loopshape": {"structure": "pi", "objective": "integral-gain", "limits": {"S": 1.4, "KS": 3}},
    "kharitonov-sof": {"cost": {"Q": 1, "R": 1}},
    "guaranteed-cost": {"cost": {"Q": 1, "R": 1}},
}


def cells():
    lines = (ROOT / "docs/plants.md").read_text(encoding="utf-8").splitlines()
    heading, _, *rows = (re.split(r" ?\| ?", line)[1:-1] for line in lines if line.startswith("|"))
    for kind, example, *answers in rows:
        keys = yaml.safe_load("{" + example.strip("`") + "}")
        if isinstance(keys.get("plant"), dict) and "file" in keys["plant"]:
            keys["plant"]["file"] = str(ROOT / keys["plant"]["file"])
        elif "plant" in keys:
            keys["parameters"] = {"p": [0.9, 1.1]}
        for method, answer in zip(heading[2:], answers, strict=True):
            method = method.strip("`")
            problem = {"method": method} | KEYS[method] | keys
            if isinstance(keys.get("plant"), list) and "controller" in problem:
                problem["controller"] = [[0.5, 0], [0, 0.5]]
            yield pytest.param(problem, answer == "yes", id=f"{method}: {kind}")


@pytest.mark.parametrize(("problem", "is_taken"), [*cells()])
def test_a_plant_is_refused_just_where_the_table_says(problem, is_taken):
    run = invoke("validate", "-", stdin=yaml.safe_dump(problem))
    assert run.exit_code == (0 if is_taken else 2), run.output


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "is_taken"), [*cells()])
def test_a_plant_that_is_taken_is_solved(problem, is_taken):
    document = solve(problem["method"], problem)
    assert document["status"] == ("ok" if is_taken else "error"), document["message"]
