"""Gain schedules, against closed forms and loops that the oracle builds."""

import json

import numpy as np
import pytest

from tests.methods.loopshape.oracle import Loop, Ratio, X, exact
from tests.running import csv_rows, invoke, refusal, solve, solved
from tests.tampering import edited, holds, unchecked_figures

# With kp = v^2 and ki = v, every loop is 1/s.
EXACT = {
    "plants": [{"tf": f"1/({v}*({v}*s+1))", "at": v} for v in (1, 2, 3, 5)],
    "structure": "pi",
    "schedule": {"variable": "v", "degree": 2},
    "desired_loop": "1/s",
    "limits": {"S": 1.5},
}
RANGED = {
    "parameters": {"v": [1, 3]},
    "plant": "v/((s+v)*(s+1)^2)",
    "structure": "pi",
    "schedule": "v",
    "limits": {"S": 1.5},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("schedule")
    assert invoke("loopshape", "-", "--out", out, stdin=json.dumps(EXACT)).exit_code == 0
    return out


@pytest.fixture
def document(folder):
    return json.loads((folder / "result.json").read_text())


def test_an_exact_schedule_is_found(document, folder):
    result = document["result"]
    # v = 3 + 2 t.
    due = np.array([[9, 3], [12, 2], [4, 0]])
    assert np.array(result["schedule"]["coefficients"]) == pytest.approx(due, abs=1e-8)
    assert result["controller"] is result["parameters"] is None
    assert "nor between or beyond those points" in document["message"]
    v, kp, ki = np.array([[*map(float, r.values())] for r in csv_rows(folder / "schedule.csv")]).T
    assert (v[0], v[-1], kp, ki) == (1, 5, pytest.approx(v**2), pytest.approx(v))


def test_margin_takes_the_written_controller(folder):
    loop = {"plant": "1/(v*(v*s+1)*(s+1)^2)", "controller": str(folder / "result.json")}
    found = solve("margin", loop | {"constants": {"v": 4}})
    # The loop is 1/(s (s + 1)^2), which Routh's test lets double.
    assert found["result"]["classical"]["gain_margin_up"] == pytest.approx(2)
    assert "is scheduled on v" in found["warnings"][0]


def test_no_point_is_exported_for_the_whole(folder):
    run = invoke("export", folder, "--to", "c", "--dt", 0.1)
    assert (run.exit_code, "gain schedule" in run.output) == (2, True)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("coefficients", 2, 0), 4.1),
        (("points", 1, "parameters", 0), 4.1),
        (("controller", "D", 0, 0), "v^2 + (v - 1)*(v - 2)*(v - 3)*(v - 5)"),
        (("controller", "delay"), 1),
        (("range", 1), 6),
    ],
)
def test_an_edited_schedule_does_not_verify(document, path, value):
    assert not holds(edited(document, ("schedule", *path), value))


def test_a_conflict_at_one_point_is_proven():
    # At v = 1 the loop is (kp s + ki) / (s (s + 1)), whose |K S| tends to kp.
    keys = {"structure": {"type": "pi", "bounds": [[3, None], [None, None]]}, "limits": {"KS": 2}}
    document = solve("loopshape", EXACT | keys)
    assert (document["status"], holds(document)) == ("failed", True)


@pytest.mark.slow
def test_every_figure_of_a_schedule_is_checked(document):
    assert not [path for path in unchecked_figures(document) if path.startswith("schedule")]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"schedule": None}, "there is none"),
        ({"schedule": {"variable": "v", "degree": 4}}, "needs 5 values of v"),
        ({"plants": ["1/(s+1)"]}, "give the value of v"),
        ({"plants": [{"tf": "v/s", "at": 1}], "parameters": {"v": [1, 2]}}, "as a parameter"),
        ({"constants": {"v": 1}}, "already has a meaning"),
        ({"plants": [[["1/s", 0], [0, "1/s"]]]}, "schedule: this is for a plant with one input"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(keys, words):
    assert words in refusal("loopshape", EXACT | keys)


@pytest.mark.slow
def test_a_point_for_each_coefficient_gives_each_its_own_optimum():
    plants = [{"tf": f"{v}/(s+1)^3", "at": v} for v in (1, 3, 10)]
    keys = {"plants": plants, "desired_loop": None, "limits": {"S": 1.4}}
    document = solve("loopshape", EXACT | keys)
    # Astrom, Panagopoulos and Hagglund (1998) have ki = 0.325 for 1/(s + 1)^3.
    points = document["result"]["schedule"]["points"]
    assert [p["parameters"][1] * p["at"] for p in points] == pytest.approx([0.325] * 3, rel=2e-3)
    assert "changes sign" in document["warnings"][0]


@pytest.mark.slow
def test_the_frozen_loops_are_proven_over_the_range():
    result, fixed = solved("loopshape", RANGED), solved("loopshape", RANGED | {"schedule": None})
    assert result["guarantee"] == "all-frequencies"
    assert result["objective"] > 1.1 * fixed["objective"]
    for v in np.linspace(1, 3, 15):
        kp, ki = map(exact, np.array([1, v - 2]) @ result["schedule"]["coefficients"])
        G = Ratio(exact(v) * X**0, (X + exact(v)) * (X + 1) ** 2)
        loop = Loop(G, Ratio(kp * X + ki, X))
        assert loop.is_stable
        assert loop.peaks()["S"] <= result["proofs"][0]["S limit"]["upper"] <= 1.5


def test_mu_takes_a_schedule_whose_variable_is_repeated():
    """The integral gain vanishes at 1.5 times the range. The peak is swept here."""
    controller = {"A": [[0]], "B": [["0.36 - 0.48*(h-1)"]], "C": [[1]], "D": [["1.4 - 0.73*h"]]}
    problem = {"parameters": {"h": [0.5, 1.5]}, "plant": "h^2/((s+1)^2*(h*s+1))"}
    result = solve("mu", problem | {"controller": controller, "weights": {"S": 0.6}})["result"]
    h, s = np.linspace(0.45, 1.55, 221)[:, None], 1j * np.geomspace(0.1, 10, 1000)
    L = h**2 / ((s + 1) ** 2 * (h * s + 1)) * (1.4 - 0.73 * h + (0.36 - 0.48 * (h - 1)) / s)
    peak = np.abs(0.6 / (1 + L)).max()
    assert peak <= result["mu"]["upper"] <= 1.002 * peak
