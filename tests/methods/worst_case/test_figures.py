"""The proven figures, against closed forms on a dense grid, and the verdicts that they give."""

import math

import numpy as np
import pytest

from tests.running import refusal, solve, solved
from tests.tampering import edited, holds, unchecked_figures

s = 1j * np.geomspace(1e-3, 1e3, 6001)
GAIN = {"k": {"range": [0.8, 1.2]}}
LAG = {"parameters": GAIN, "plant": "k/(s+1)^3", "controller": 2}
MIXED = LAG | {"uncertainty": [{"type": "input", "weight": 0.2}], "weights": {"S": 0.4}}
SATELLITE = {
    "plant": {"A": "[0 10; -10 0]", "B": "[1 0; 0 1]", "C": "[1 10; -10 1]"},
    "controller": "[1 0; 0 1]",
}


def assert_brackets(figure, value):
    assert figure["lower"] * (1 - 2e-5) <= value <= figure["upper"] * (1 + 2e-5)
    assert figure["upper"] <= 1.002 * figure["lower"]


def worst_sensitivity(size):
    """Of MIXED, with its uncertainty times `size`."""
    L = 2 * np.linspace(1 - 0.2 * size, 1 + 0.2 * size, 9)[:, None] / (s + 1) ** 3
    return (1 / (np.abs(1 + L) - 0.2 * size * np.abs(L)).clip(1e-12)).max()


@pytest.fixture(scope="module")
def mixed():
    return solve("worst-case", MIXED)


def test_the_gains_of_a_loop_with_both_kinds_of_uncertainty(mixed):
    result, peak = mixed["result"], worst_sensitivity(1)
    assert mixed["status"] == "ok"
    assert_brackets(result["peaks"]["S"], peak)
    assert_brackets(result["peaks"]["KS"], 2 * peak)
    assert_brackets(result["gain"], 0.4 * peak)
    assert result["gain"]["parameters"] == {"k": 1.2}


def test_the_performance_margin_is_the_uncertainty_that_gives_a_gain_of_one(mixed):
    margin = mixed["result"]["performance_margin"]
    assert 0.4 * worst_sensitivity(margin["lower"]) <= 1
    assert 0.4 * worst_sensitivity(margin["upper"]) == pytest.approx(1, 1e-4)
    assert margin["upper"] <= 1.002 * margin["lower"]


def test_uncertainty_means_the_same_in_margin(mixed):
    box = solved("margin", {key: MIXED[key] for key in MIXED if key != "weights"})["box"]
    assert_brackets(mixed["result"]["box"], box["upper"])


def test_a_single_loop_has_one_disk_margin_with_one_certificate(mixed):
    disk = mixed["result"]["disk"]
    assert disk["inputs"]["certificate"]
    assert disk["outputs"] == disk["each_input"][0] == disk["inputs"] | {"certificate": None}


@pytest.mark.parametrize(
    ("path", "factor"),
    [
        (("peaks", "S", "upper"), 0.999),
        pytest.param(("gain", "lower"), 1.0001, marks=pytest.mark.slow),
        pytest.param(("performance_margin", "upper"), 0.9999, marks=pytest.mark.slow),
        (("disk", "outputs", "gain_margin_up"), 1.0001),
    ],
)
def test_a_bound_made_stronger_does_not_verify(mixed, path, factor):
    value = mixed["result"]
    for key in path:
        value = value[key]
    assert not holds(edited(mixed, path, factor * value))


@pytest.mark.slow
def test_every_figure_is_checked(mixed):
    alike = ("T", "KS", "GS", "each_input", "each_output")
    searched = ("step", "sensitivity", "worst_plants")
    assert not unchecked_figures(mixed, ("certificate", *alike, *searched))


@pytest.mark.slow
def test_dead_time_with_a_range():
    problem = {"parameters": {"L": {"range": [0.2, 0.4]}}, "plant": "exp(-L*s)/(s+1)"}
    result = solved("worst-case", problem | {"controller": "1.5 + 1/s"})
    G, K = np.exp(-np.linspace(0.2, 0.4, 9)[:, None] * s) / (s + 1), 1.5 + 1 / s
    S = 1 / (1 + G * K)
    for name, X in {"S": S, "T": 1 - S, "KS": K * S, "GS": G * S}.items():
        assert_brackets(result["peaks"][name], np.abs(X).max())
    assert_brackets(result["disk"]["inputs"], 1 / np.abs(S - 0.5).max())


def test_an_improper_controller():
    result = solved("worst-case", {"plant": "1/(s+1)^3", "controller": "2 + 1/s + s"})
    G = 1 / (s + 1) ** 3
    assert_brackets(result["peaks"]["GS"], np.abs(G / (1 + G * (2 + 1 / s + s))).max())
    assert result["peaks"]["KS"]["lower"] == "inf"
    assert result["box"] is None


@pytest.mark.slow
def test_an_improper_weight_of_uncertainty():
    uncertainty = [{"type": "input", "weight": "0.1*s + 0.2"}]
    problem = {"plant": "1/(s+1)^2", "controller": "1.5 + 1/s", "uncertainty": uncertainty}
    L = (1.5 + 1 / s) / (s + 1) ** 2
    nearest = (np.abs(1 + L) - np.abs((0.1 * s + 0.2) * L)).min()
    assert_brackets(solved("worst-case", problem)["peaks"]["S"], 1 / nearest)


@pytest.mark.parametrize(("top", "factor"), [(5, 0.5), (4, 1.0)])
def test_a_loop_that_is_not_robustly_stable_fails_with_its_witness(top, factor):
    document = solve("worst-case", LAG | {"parameters": {"k": {"range": [top / 5, top]}}})
    box = document["result"]["box"]
    assert (document["status"], document["result"]["peaks"]) == ("failed", None)
    assert box["upper"] == pytest.approx(factor, 1e-6)
    assert box["parameters"]["k"] == pytest.approx(4, 1e-6)
    assert box["frequency"] == pytest.approx(math.sqrt(3))


@pytest.mark.parametrize(("factor", "status"), [(1.0002, "ok"), (0.9998, "failed")])
def test_a_limit_inside_the_usual_bracket_is_decided(factor, status):
    peak = np.abs(1 / (1 + 2.4 / (s + 1) ** 3)).max()
    assert solve("worst-case", LAG | {"limits": {"S": factor * peak}})["status"] == status


def test_a_limit_that_is_just_attained_is_undecided():
    problem = {"plant": "1/(s+1)", "controller": "0.1/s", "limits": {"T": 1}}
    assert solve("worst-case", problem)["status"] == "inconclusive"


def test_a_limit_that_varies_with_the_frequency():
    problem = {"plant": "1/(s+1)^2", "controller": "1.5 + 1/s", "limits": {"S": "s/(s+0.5)"}}
    document = solve("worst-case", problem)
    ratio = (s + 0.5) / s / (1 + (1.5 + 1 / s) / (s + 1) ** 2)
    assert document["status"] == "failed"
    assert_brackets(document["result"]["limit_ratios"]["S"], np.abs(ratio).max())


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"S": 0}, "zero cannot be met"),
        ({"gain": 2}, "needs `weights`"),
        ({"T": "(s-1)/(s+1)"}, "unstable zero"),
        ({"S": [[1, 0], [0, 1]]}, "one for all channels"),
    ],
)
def test_bad_limits(limits, words):
    assert words in refusal("worst-case", LAG | {"limits": limits})


def test_no_time_leaves_a_limit_undecided():
    document = solve("worst-case", LAG | {"limits": {"S": 9}, "time_limit": 1e-9})
    assert document["status"] == "inconclusive"
    assert any("time limit" in each for each in document["warnings"])


def test_margin_finds_the_spinning_satellite_fragile():
    document = solve("margin", SATELLITE)
    disk = document["result"]["disk"]
    assert_brackets(disk["outputs"], 0.0997512)
    assert_brackets(disk["each_input"][1], 2)
    assert "fragile" in document["message"]
    assert holds(document)
    assert not holds(edited(document, ("disk", "inputs", "lower"), 0.2))


@pytest.mark.slow
def test_the_disk_margins_of_a_plant_that_is_not_square():
    problem = {"plant": [["exp(-0.2*s)/(s+1)"], ["2/(s+2)^2"]], "controller": [[2, 1]]}
    disk = solved("margin", problem)["disk"]
    first, second = 2 * np.exp(-0.2 * s) / (s + 1), 2 / (s + 2) ** 2
    for margin, L in (
        (disk["inputs"], first + second),
        (disk["each_output"][0], first / (1 + second)),
        (disk["each_output"][1], second / (1 + first)),
    ):
        assert_brackets(margin, 1 / np.abs(1 / (1 + L) - 0.5).max())


def test_a_peak_without_a_limit_is_left_open_once_its_work_is_spent(monkeypatch):
    """GS = s / (J s^2 + 1.5 s + 20) peaks at 1 / 1.5 for every J."""
    monkeypatch.setattr("robustctl.analysis.worst_case.bounds.PATIENCE", 3)
    keys = {"parameters": {"J": [0.02, 0.05]}, "plant": "1/(J*s)", "controller": "1.5 + 20/s"}
    document = solve("worst-case", keys | {"limits": {"T": 2}})
    GS, T = (document["result"]["peaks"][name] for name in ("GS", "T"))
    assert document["status"] == "ok" and T["upper"] <= 1.002 * T["lower"]
    assert GS["lower"] == pytest.approx(1 / 1.5) and GS["upper"] > 1.002 * GS["lower"]
    assert any("peaks.GS" in each for each in document["warnings"])
