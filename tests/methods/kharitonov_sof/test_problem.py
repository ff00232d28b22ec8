"""Numerator uncertainty, exact gain sets, lists of plants and the design options."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

from tests.running import PROBLEMS, saved, solve, solved

METHOD = "kharitonov-sof"
WING = PROBLEMS / METHOD / "oblique-wing.yaml"
A, B = np.array([[0, 1], [2, -1.0]]), np.array([[0], [1.0]])


@pytest.mark.parametrize(
    "keys",
    [[], ["structure=pi"], ["structure=first-order", "pole=1"], ["structure=pid", "pole=20"]],
)
@pytest.mark.slow
def test_every_corner_of_the_full_wing_is_stable(keys):
    result = solved(METHOD, WING, "plant.num=[[54, 74], [90, 166]]", *keys)
    K = result["controller"]
    assert (result["guarantee"], len(result["plants"])) == ("family", 16)
    for q in product((54, 74), (90, 166), (2.8, 4.6), (50.4, 80.8), (30.1, 33.9), (-0.1, 0.1)):
        closed = np.polysub(np.convolve(K["den"], [1, *q[2:]]), np.convolve(K["num"], q[:2]))
        assert np.roots(closed).real.max() < 0


def test_gain_sets_in_closed_form():
    assert solved(METHOD, {"plant": "1/(s+1)^3"})["stabilizing_gains"] == [pytest.approx([-8, 1])]
    # s^3 + (1 + g) s^2 + (1 + g) s + 6 g needs g^2 - 4 g + 1 > 0, for g = -K > 0.
    (first, second) = solved(METHOD, {"plant": "(s^2+s+6)/(s^3+s^2+s)"})["stabilizing_gains"]
    assert first[0] == "-inf"
    assert [first[1], *second] == pytest.approx([-2 - 3**0.5, -2 + 3**0.5, 0])


def test_an_empty_set_and_a_hidden_mode_are_proofs():
    assert solve(METHOD, WING, "expansion=2.6")["status"] == "failed"
    hidden = solve(METHOD, {"plant": {"A": [[1, 0], [0, -1]], "B": [[0], [1]]}})
    assert hidden["status"] == "failed"
    assert "mode at 1 of 'plant' is uncontrollable" in hidden["message"]


def test_the_largest_expansion():
    # s^2 + c s - K is stable for some K just while c stays positive.
    result = solved(METHOD, {"plant": {"num": [1], "den": [1, [1, 2], 0]}, "maximize": "expansion"})
    assert 2.99 < result["max_expansion"] < 3


def test_a_witness_inside_the_ranges_is_added():
    # The corners are stable with no feedback, and the middle is not.
    keys = {"parameters": {"a": {"range": [-2, 2]}}, "plant": "1/(s + a^2 - 1)", "cost": {"R": 100}}
    result = solved(METHOD, keys)
    assert result["added"]
    assert result["gain"][0][0] < -1


@pytest.mark.parametrize("dt", [None, 0.1])
def test_full_state_feedback_reaches_the_regulator(dt):
    keys = {"plant": {"A": A.tolist(), "B": B.tolist(), "dt": dt}, "covariance": [[2, 0], [0, 1]]}
    P = (solve_discrete_are if dt else solve_continuous_are)(A, B, np.eye(2), np.eye(1))
    result = solved(METHOD, keys)
    assert [result["cost"], result["regulator_cost"]] == pytest.approx([2 * P[0, 0] + P[1, 1]] * 2)


def test_pattern_decay_and_start():
    plant = {"A": [[1, 0.5], [0.5, 0]], "B": [[1, 0], [0, 1]]}
    result = solved(
        METHOD,
        {"plant": plant, "pattern": [[1, 0], [0, 1]], "decay": 3, "start": [[-9, 0], [0, -9]]},
    )
    K = np.array(result["gain"])
    assert (K[0, 1], K[1, 0], result["stationary"]) == (0, 0, True)
    assert np.linalg.eigvals(plant["A"] + K).real.max() == pytest.approx(result["abscissa"])
    assert result["abscissa"] < -3


def test_the_worst_cost_is_the_hardest_plants_optimum():
    result = solved(METHOD, {"plants": ["1/(s-1)", "1/(s+1)"], "combine": "worst"})
    assert (result["cost"], result["guarantee"]) == (pytest.approx(1 + 2**0.5), "models")


@pytest.mark.parametrize(
    "plant", [{"tf": "b/(z - 1.1)", "dt": 0.1}, {"tf": "10*b/(s - 1)", "zoh": 0.1}]
)
def test_a_discrete_family_is_judged_by_the_unit_circle(plant):
    result = solved(METHOD, {"parameters": {"b": {"range": [1, 1.2]}}, "plant": plant})
    assert result["guarantee"] == "family"
    assert result["family"]["margin"]["box"]["lower"] > 1


def test_a_discrete_pole_below_minus_one_is_not_taken_for_stable():
    # The corners have their pole at z = -0.5 and the middle at -1.2: all in the left half-plane.
    plant = {"A": "-1.2 + 0.7*a^2", "B": 1, "dt": 1}
    keys = {"parameters": {"a": {"range": [-1, 1]}}, "plant": plant, "cost": {"R": 100}}
    assert solved(METHOD, keys)["gain"][0][0] > 0.2


def test_an_undamped_hidden_mode_leaves_no_stabilising_gain():
    A = [[0, 0.123456789, 0], [-0.987654321, 0, 0], [0, 0, -0.333333333]]
    document = solve(METHOD, {"plant": {"A": A, "B": [[0], [0], [1]], "C": [[1, 1, 1]]}})
    assert (document["status"], document["result"]["stabilizing_gains"]) == ("failed", [])


def test_a_missed_decay_rate_is_not_called_instability():
    document = solve(METHOD, {"plant": "1/(s^2 + 2*s + 1)", "decay": 1.5})
    assert document["status"] == "failed"
    assert "with a decay rate of 1.5" in document["message"]


@pytest.mark.slow
def test_plots(tmp_path):
    files = saved(METHOD, WING, tmp_path, "structure=pi")["provenance"]["files"]
    assert {"cost.png", "poles.png", "region.png", "rectangles.png"} <= set(files)
