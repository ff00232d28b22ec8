"""The LMI, matched terms, cones and continuation."""

import numpy as np
import pytest

from tests.running import PROBLEMS, refusal, saved, solve, solved

METHOD, FOLDER = "guaranteed-cost", PROBLEMS / "guaranteed-cost"
Q = {"parameters": {"q": {"range": [-0.5, 0.5]}}}
UNREACHABLE = Q | {"plant": {"A": [["-1 + q", 0], [0, 1]], "B": [[0], [1]]}}


def test_the_lmi_is_the_least_common_p():
    result = solved(METHOD, FOLDER / "example-3.yaml", "bound=lmi")
    assert result["cost"] == pytest.approx(9.3391, abs=2e-4)
    assert result["nominal_cost"] < result["worst_cost"] <= result["cost"]


def test_an_uncertain_input_costs_what_the_weakest_does():
    keys = Q | {"plant": {"A": 1, "B": "1 + q"}}
    assert solved(METHOD, keys)["cost"] == pytest.approx((1 + 1.25**0.5) / 0.25, rel=1e-4)
    assert "lmi can" in refusal(METHOD, keys, "bound=chang-peng")


def test_the_discrete_bound_holds_as_the_parameter_jumps():
    result = solved(
        METHOD, Q | {"plant": {"A": [[1, 0.1], ["0.2*q", 1]], "B": [[0], ["1 + q"]], "dt": 0.1}}
    )
    K, x, cost = np.array(result["gain"]), np.array([1.0, -2.0]), 0.0
    bound = x @ result["P"] @ x
    for q in np.random.default_rng(0).choice([-0.5, 0.5], 500):
        cost += x @ x + (K @ x).item() ** 2
        x = np.array([[1, 0.1], [0.2 * q, 1]]) @ x - np.array([0, 1 + q]) * (K @ x)
    assert 0.3 * bound < cost <= bound


def test_a_matched_term_has_its_closed_form_and_a_cone_acts_like_a_parameter():
    # 2P - P^2 / 2 + 1 + 2 (0.5)^2 = 0
    for keys in (Q | {"plant": {"A": "1 + q", "B": 1}}, {"plant": {"A": 1, "B": 1, "cone": [0.5]}}):
        assert solved(METHOD, keys, "bound=matched")["cost"] == pytest.approx(2 + 7**0.5)


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        (["bound=kosmidou-bertrand", "delta=0.5"], 3**0.5),
        (["bound=kosmidou-bertrand"], 2),
        (["bound=chang-peng"], 2),
    ],
)
def test_continuation_nears_the_known_limit(changes, limit):
    factor = solved(METHOD, UNREACHABLE, "maximize=uncertainty", *changes)["max_uncertainty"]
    assert 0.99 * limit < factor < limit


@pytest.mark.slow
def test_the_path_is_saved_and_a_failure_says_how_much_can_be_had(tmp_path):
    document = saved(METHOD, UNREACHABLE, tmp_path, "maximize=uncertainty", "bound=chang-peng")
    assert {"path.csv", "path.png"} <= set(document["provenance"]["files"])
    failure = solve(METHOD, UNREACHABLE, "parameters.q.range=[-2, 2]", "bound=chang-peng")
    assert (failure["status"], "design for 0.49" in failure["message"]) == ("failed", True)


def test_the_lmi_stops_at_the_time_limit():
    document = solve(METHOD, FOLDER / "example-3.yaml", "bound=lmi", "time_limit=1e-9")
    assert (document["status"], "time_limit" in document["message"]) == ("inconclusive", True)
