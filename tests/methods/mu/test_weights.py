"""Weights for each channel, at the plant's input, with marginal poles, and improper."""

import numpy as np
import pytest

from tests.running import refusal, report, solve, solved
from tests.tampering import holds

S = 1j * np.geomspace(1e-6, 1e6, 20001)
LAG = {"plant": "1/(s+1)", "weights": {"S": "1/s"}}
SQUARE = [["1/(s+1)", "0.5/(s+2)"], ["-1/(s+3)", "2/(s+1)"]]


def norm(problem, *overrides):
    return solved("mu", problem, *overrides)["mu"]["upper"]


def response(K, x):
    A, B, C, D = (np.array(K[name], dtype=float) for name in "ABCD")
    return C @ np.linalg.solve(x[:, None, None] * np.eye(len(A)) - A, B + 0 * x[:, None, None]) + D


def test_a_flat_list_is_a_diagonal_and_a_row_is_warned_of():
    loop = {"plant": SQUARE, "controller": [[1, 0], [0, 1]]}
    diagonal = [["1/(s+1)", 0], [0, 3]]
    for flat in (["1/(s+1)", 3], [{"A": -1, "B": 1, "C": 1}, 3], {"tf": ["1/(s+1)", 3]}):
        assert norm(loop | {"weights": {"S": flat}}) == pytest.approx(
            norm(loop | {"weights": {"S": diagonal}})
        )
    flat, full = ({"uncertainty": [{"type": "input", "weight": W}]} for W in (flat, diagonal))
    assert norm(loop | flat) == pytest.approx(norm(loop | full))
    assert "is a row" in solve("mu", loop | {"weights": {"S": [[1, 3]]}})["warnings"][0]


@pytest.mark.parametrize("names", [["GS"], ["Si", "Ti"], ["S", "T", "KS", "GS", "Si", "Ti"]])
def test_the_performance_block_is_the_stated_one(names):
    G = np.stack([1 / (S + 1), 2 / (S + 3)], axis=1)[:, :, None]
    K, scale = np.array([[2.0, 0.5]]), 4 if "S" in names else 1
    So, Si = np.linalg.inv(np.eye(2) + G @ K), np.linalg.inv(1 + K @ G)
    y, u = np.dstack([So, scale * So @ G]), -np.dstack([K @ So, scale * Si @ K @ G])
    rows = {"S": y, "T": y - np.eye(2, 3), "KS": u, "GS": y / scale, "Ti": u / scale}
    rows["Si"] = u / scale + np.eye(1, 3, 2)
    weights = {name: 1 + k for k, name in enumerate(names)}
    M = np.hstack([W * rows[name] for name, W in weights.items()])[:, :, 2 * (scale == 1) :]
    weights |= {"input_scale": scale} if scale > 1 else {}
    problem = {"plant": [["1/(s+1)"], ["2/(s+3)"]], "controller": K.tolist(), "weights": weights}
    assert norm(problem) == pytest.approx(np.linalg.norm(M, 2, axis=(1, 2)).max(), rel=2e-3)


@pytest.mark.parametrize(
    ("plant", "controller", "weights", "value"),
    [
        ("1/(s+1)", "2*(s+1)/s", {"S": "1/s"}, 0.5),
        ("1/s", 4, {"S": "1/s"}, 0.25),
        ("1/s", "(2*s+1)/s", {"S": "1/s^2"}, 1),
        ("1/(s+1)", "(s+1)*(2*s+1)/(s^2+3)", {"S": "(s+2)^2/(s^2+3)"}, 2),
        ({"tf": "1/z", "dt": 0.1}, "0.5*z/(z-1)", {"S": "1/(z-1)"}, 2),
        ("1/(s+1)", "(s+1)/s", {"GS": "3/s"}, 3),
        ("1/(s*(s+2))", 1, {"T": "s^2/4"}, 0.25),
        ("1/(s*(s+2))", 1, {"Ti": "s"}, 0.5),
        (0, "3/(s+1)", {"KS": "s"}, 3),
    ],
)
def test_a_weight_with_a_pole_that_the_loop_cancels(plant, controller, weights, value):
    document = solve("mu", {"plant": plant, "controller": controller, "weights": weights})
    assert document["status"] == "ok", document["message"]
    mu = document["result"]["mu"]
    assert mu["lower"] <= value * (1 + 1e-9) <= mu["upper"] * (1 + 1e-9) <= 1.003 * value
    assert "H-infinity norm" in document["message"]


@pytest.mark.parametrize("method", ["mu", "reduce"])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"controller": "1/(s+1e-13)"}, "exact integrator"),
        ({"controller": "1/s", "weights": {"S": "1/s^2"}}, "exact integrator"),
        ({"controller": "1/s", "weights": {"S": "1/(s^2+4)"}}, "undamped pole at 2 rad/s"),
        ({"controller": 1, "weights": {"KS": "s"}}, "roll off"),
    ],
)
def test_an_infinite_norm_is_named(method, change, words):
    document = solve(method, LAG | change)
    assert (document["status"], words in document["message"]) == ("failed", True)
    assert holds(document)


def test_a_controller_that_leaks_does_not_verify():
    document = solve("mu", LAG | {"controller": "1/s"})
    document["problem"]["controller"] = "1/(s+1e-15)"
    assert not holds(document)


def test_robust_performance_with_an_integrator():
    problem = LAG | {"controller": "2*(s+1)/s", "uncertainty": [{"type": "input", "weight": 0.2}]}
    assert norm(problem) == pytest.approx(0.7, rel=2e-3)
    ranged = {"parameters": {"k": [0.8, 1.2]}, "plant": "k/(s+1)", "uncertainty": None}
    assert norm(problem | ranged) == pytest.approx(0.7, rel=2e-3)


@pytest.mark.parametrize(
    ("plant", "G", "weights", "W", "order"),
    [
        ("1/(s+1)", 1 / (S + 1), {"S": "(0.5*s+1)/s"}, (0.5 * S + 1) / S, 1),
        ("1/s", 1 / S, {"S": "(0.5*s+1)/s"}, (0.5 * S + 1) / S, 0),
        ("1/(s+1)", 1 / (S + 1), {"S": "0.5*(s+1)^2/s^2"}, 0.5 * (S + 1) ** 2 / S**2, 2),
        ("1/(s+1)", 1 / (S + 1), {"S": "0.5+s/(s^2+2)"}, 0.5 + S / (S**2 + 2), 2),
    ],
    ids=["integrator", "in the plant", "double", "resonant"],
)
@pytest.mark.slow
def test_a_design_meets_the_weight_as_written(plant, G, weights, W, order):
    result = solved("musyn", {"plant": plant, "weights": weights | {"KS": 0.2}, "order": order})
    K = response(result["controller"], S)[:, 0, 0] if order else result["controller"]["D"][0][0]
    peak = (np.hypot(np.abs(W), 0.2 * np.abs(K)) / np.abs(1 + G * K)).max()
    assert result["mu"]["upper"] == pytest.approx(peak, rel=3e-3)
    assert peak < 1


@pytest.mark.parametrize(
    ("plant", "weights", "order"),
    [
        ("1/(s-1)", {"S": "(0.3*s+1)/s", "GS": 0.5, "KS": 0.02}, 1),
        (SQUARE, {"S": ["(0.5*s+1)/s", "(0.5*s+1)/(s+0.1)"], "KS": 0.2}, 2),
        ({"tf": "1/(s+1)^2", "zoh": 0.05}, {"S": {"tf": "0.5+0.5/s", "zoh": 0.05}, "KS": 0.1}, 1),
        ("1/(s+1)", {"S": "(0.5*s+1)/s", "KS": "0.01*s+0.1"}, 2),
    ],
    ids=["both sides", "one channel", "sampled", "roll-off"],
)
def test_a_design_has_the_poles_that_the_weights_need(plant, weights, order):
    result = solved("musyn", {"plant": plant, "weights": weights, "mu_max": 0.9})
    poles = np.linalg.eigvals(result["controller"]["A"])
    assert np.count_nonzero(poles == bool(result["controller"]["dt"])) == 1
    assert result["order"] <= order


def test_reduction_keeps_the_integrator_exactly():
    controller = "(2*s+2)/s * (s+9)/(s+10) * 200/(s+200)"
    result = solved("reduce", LAG | {"controller": controller, "strategy": "search"})
    assert result["controller"]["A"] == [[0]]


def test_designs_that_cannot_exist_are_refused():
    assert "has a zero there" in refusal("musyn", LAG, "plant=s/(s+1)")
    assert "needs 1 state" in refusal("musyn", LAG, "order=0")


def test_a_generalised_plant_needs_no_blocks():
    P = {"tf": [["3/(s+1)", 0], ["4/(s+1)", 0], [0, 0]], "controls": 1, "measurements": 1}
    problem = {"generalized_plant": P, "controller": 0}
    assert solved("mu", problem)["nominal_performance"]["upper"] == pytest.approx(5, rel=2e-3)
    text = report("mu", problem)
    assert "H-infinity norm is at most 5" in " ".join(text.split())
    assert "mu is" not in text
