"""Designs over ranges and at fast sampling, tried on loops that the oracle builds."""

import numpy as np
import pytest

from tests.methods.loopshape.oracle import Loop, Ratio, X, exact
from tests.running import solve, solved
from tests.tampering import edited, holds

INTEGRAL = {"structure": {"basis": ["1/s"]}, "desired_loop": "0.4/s", "limits": {"S": 1.6}}


def resonant(w, damping):
    return exact(w) ** 2 * X**0, (X + 1) * (X**2 + exact(2 * damping * w) * X + exact(w) ** 2)


@pytest.mark.slow
def test_a_resonance_that_moves_behind_a_dead_time():
    keys = {
        "parameters": {"w": {"nominal": 3, "range": [3, 7]}},
        "plant": {"tf": "w^2/((s+1)*(s^2+0.03*w*s+w^2))", "delay": 1},
    }
    document = solve("loopshape", INTEGRAL | keys)
    result = document["result"]
    K = Ratio.controller(result["controller"])
    worst = result["witnesses"]["S"]["parameters"]["w"]
    loops = [Loop(Ratio(*resonant(w, 0.015), delay=1), K) for w in [worst, *np.linspace(3, 7, 9)]]
    assert (document["status"], result["guarantee"]) == ("ok", "all-frequencies")
    assert all(loop.is_stable for loop in loops)
    assert max(loop.peaks()["S"] for loop in loops) == pytest.approx(result["peaks"]["S"], 1e-4)
    assert result["peaks"]["S"] <= result["proofs"][0]["S limit"]["upper"] <= 1.6
    assert not holds(edited(document, ("interior",), []))


@pytest.mark.slow
def test_figures_are_worst_inside_two_ranges():
    # The gain is highest, at 2, where a = 0.3 and b = 0.6, and 8 / (s + 1)^3 is marginal.
    keys = {
        "parameters": {"a": {"range": [0, 1]}, "b": {"range": [0, 1]}},
        "plant": "(2 - (a-0.3)^2 - (b-0.6)^2)/(s+1)^3",
        "structure": {"basis": [1]},
        "desired_loop": "1/(s+1)^3",
    }
    result = solved("loopshape", keys)
    assert result["margins"]["gain"] == pytest.approx(4 / result["parameters"][0], rel=1e-6)
    assert result["witnesses"]["gain"]["parameters"] == pytest.approx({"a": 0.3, "b": 0.6}, 1e-2)


@pytest.mark.slow
def test_robust_performance_is_not_claimed_of_the_ranges():
    # With the gain fixed near 1, |S| peaks where the plant's gain does, at a = 1/2.
    keys = {
        "parameters": {"a": {"nominal": 0, "range": [0, 1]}},
        "plant": "(1 + 4*a*(1-a))/(s+1)^3",
        "frequencies": {"from": 0.1, "to": 10, "points": 20},
        "structure": {"basis": [1], "bounds": [[1, 1.001]]},
        "objective": "robust-performance",
        "weights": {"S": 0.5},
    }
    document = solve("loopshape", keys)
    worst = Loop(Ratio(2 * X**0, (X + 1) ** 3), Ratio(X**0, X**0)).peaks()["S"]
    assert document["result"]["objective"] == pytest.approx(worst / 2, rel=1e-3)
    assert (document["status"], "performance holds" in document["message"]) == ("ok", False)
    assert not holds(edited(document, ("families",), []))


def test_a_bound_holds_at_fast_sampling():
    order, dt = 8, 1e-4
    keys = {
        "plant": {"tf": f"1/(s+1)^{order}", "zoh": dt},
        "structure": {"type": "pid", "filter": 0.5},
        "desired_loop": {"tf": "0.2/s", "zoh": dt},
        "limits": {"S": 2},
    }
    result = solved("loopshape", keys)
    loop = Loop(Ratio.held(X**0, (X + 1) ** order, dt), Ratio.controller(result["controller"]))
    assert loop.is_stable
    assert loop.peaks() == pytest.approx(result["peaks"], rel=1e-4)
    assert loop.peaks()["S"] <= 2
    assert loop.margins() == pytest.approx(result["margins"])


def test_a_time_constant_may_start_at_zero():
    keys = {
        "parameters": {"t": {"nominal": 0.1, "range": [0, 0.2]}},
        "plant": {"tf": "1/((s+1)*(t*s+1))"},
    }
    document = solve("loopshape", INTEGRAL | keys)
    assert document["status"] == "ok"
    assert "rests on a search" in document["warnings"][0]
    # Routh's test of t s^3 + (1 + t) s^2 + s + k gives k < (1 + t) / t.
    result = document["result"]
    assert result["margins"]["gain"] * result["parameters"][0] == pytest.approx(6)


@pytest.mark.parametrize("square", [1, 0.01])
def test_the_default_grid_keeps_off_an_undamped_pole(square):
    resonator = f"s/(s^2+{square})"
    problem = {
        "plant": {"tf": "1/(s+1)"},
        "structure": {"basis": ["1", resonator]},
        "desired_loop": f"(2 + 0.5*{resonator})/(s+1)",
        "limits": {"S": 3},
    }
    assert solved("loopshape", problem)["parameters"] == pytest.approx([2, 0.5])
