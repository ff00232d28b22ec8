"""Bounds and margins that are proven over a whole family, against closed forms."""

import numpy as np
import pytest

from tests.methods.loopshape.oracle import Loop, Ratio, X, exact
from tests.running import solve, solved
from tests.tampering import edited, holds

# The gain is highest, at 2, where a = 0.37, which is neither a corner nor the nominal value.
HUMP = {
    "parameters": {"a": {"nominal": 0, "range": [0, 1]}},
    "plant": "(2 - 4*(a-0.37)^2)/(s+1)^3",
    "structure": {"basis": [1]},
    "desired_loop": "3.9/(s+1)^3",
}


@pytest.fixture
def unsearched(monkeypatch):
    monkeypatch.setattr("robustctl.methods.loopshape.ranges.plant_ranges", lambda problem: [])
    monkeypatch.setattr("robustctl.methods.loopshape.check.SEEDED_POINTS", 0)


def test_the_witness_of_a_bound_joins_the_design(unsearched):
    document = solve("loopshape", HUMP | {"limits": {"S": 2}, "desired_loop": "2/(s+1)^3"})
    result = document["result"]
    worst = Loop(Ratio(2 * X**0, (X + 1) ** 3), Ratio.controller(result["controller"])).peaks()
    assert (document["status"], result["guarantee"]) == ("ok", "all-frequencies")
    assert result["interior"][0]["parameters"]["a"] == pytest.approx(0.37, abs=0.01)
    assert worst["S"] <= result["proofs"][0]["S limit"]["upper"] <= 2
    assert not holds(edited(document, ("proofs",), []))
    assert not holds(edited(document, ("proofs", 0, "S limit", "upper"), worst["S"] / 1.0001))


def test_a_witness_that_is_left_over_refutes_the_design(monkeypatch):
    """The plant is a corner, and only its frequency is new."""
    monkeypatch.setattr("robustctl.methods.loopshape.design.REFINEMENTS", 0)
    monkeypatch.setattr("robustctl.methods.loopshape.design.NEIGHBOURS", np.zeros(0))
    plant = {"tf": "1/(s+1)^3", "uncertainty": 0.1}
    keys = {"limits": {"S": 1.5}, "frequencies": {"from": 0.01, "to": 100, "points": 9}}
    document = solve("loopshape", {"plant": plant, "structure": {"basis": [1]}} | keys)
    assert document["status"] == "inconclusive"
    assert "misses the S limit" in document["message"]


def test_the_integral_gain_is_that_of_the_weakest_nominal_plant():
    problem = {"plants": ["-3/(s+1)^3", "-2/(s+1)^3"], "structure": "pi", "limits": {"S": 1.5}}
    document = solve("loopshape", problem)
    pid = document["result"]["pid"]
    assert document["result"]["integral_gain"] == pytest.approx(-2 * pid["Kp"] / pid["Ti"])
    assert not holds(edited(document, ("integral_gain",), 1.0))


@pytest.mark.slow
def test_the_witness_of_a_gain_margin_joins_the_design(unsearched):
    result = solved("loopshape", HUMP | {"margins": {"gain": 2}})
    # 8 / (s + 1)^3 is marginal.
    assert 1.9 < result["parameters"][0] <= 2
    assert result["proofs"][0]["gain margins"]["lower"] >= 1


@pytest.mark.parametrize(
    "keys",
    [
        {"plant": {"tf": "1/(s+1)^3", "uncertainty": 0.2}},
        {"plant": "1/(s+1)^3", "uncertainty": [{"type": "output", "weight": 0.2}]},
    ],
)
def test_a_weight_is_proven_within_the_uncertainty(keys):
    demands = {"structure": "pi", "desired_loop": "0.6/(s*(s+1))", "weights": {"S": "0.5+0.1/s"}}
    result = solved("loopshape", keys | demands)
    kp, ki = map(exact, result["parameters"])
    loop = Loop(Ratio(X**0, (X + 1) ** 3), Ratio(kp * X + ki, X), 0.2)
    worst = (loop.sizes(loop.omega)["S"] * np.abs(0.5 + 0.1 / (1j * loop.omega))).max()
    assert result["guarantee"] == "all-frequencies"
    assert 0.9 < worst <= result["proofs"][0]["S"]["upper"] <= 1


def test_a_bound_that_leaves_no_room_is_still_met():
    # |T| is 1 at frequency 0 whatever the gain.
    keys = {"plant": "1/(s+1)", "uncertainty": [{"type": "input", "weight": 1e-5}]}
    demands = {"structure": {"basis": ["1/s"]}, "desired_loop": "0.3/(s*(s+1))"}
    result = solved("loopshape", keys | demands | {"limits": {"T": 1.0005}})
    assert result["parameters"] == pytest.approx([0.3])
