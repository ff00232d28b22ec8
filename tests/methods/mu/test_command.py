import numpy as np
import pytest

from tests.reference_data import reference_json
from tests.running import PROBLEMS, refusal, report, saved, solve, solved

PARAMETERS = {"a": {"range": [0.8, 1.4]}, "b": {"range": [1, 2]}, "c": {"nominal": 3}}


def test_the_published_distillation_figures(tmp_path):
    document = saved("mu", PROBLEMS / "mu" / "distillation.yaml", tmp_path, plot=False)
    result = document["result"]
    assert document["status"] == "failed"
    assert result["robust_performance"]["upper"] == pytest.approx(5.78, abs=0.01)
    assert result["robust_stability"]["upper"] == pytest.approx(0.526, abs=0.002)
    assert result["nominal_performance"]["upper"] == pytest.approx(0.5, abs=0.001)
    assert "mu.csv" in document["provenance"]["files"]


def test_slicots_mixed_example():
    data = reference_json("mu/slicot_ab13md.json")
    blocks = [{"type": "real"}] * 2 + [{"type": "full", "size": size} for size in (2, 1, 1)]
    result = solved("mu", {"matrix": data["M"], "blocks": blocks})
    assert [result["mu"]["lower"], result["mu"]["upper"]] == pytest.approx([41.74753408] * 2)
    M, Delta = (
        np.add(X["re"], np.multiply(1j, X["im"]))
        for X in (data["M"], result["witness"]["perturbation"])
    )
    assert np.linalg.svd(np.eye(6) - M @ Delta, compute_uv=False)[-1] < 1e-7


@pytest.mark.parametrize(
    "plant",
    [
        "b/(s^3 + c*s^2 + a*s)",
        "(b*s + 1)/(a*s^2 + s - 0.5)",
        {"num": [[0.5, 1]], "den": [1, [2, 3], 2, 0]},
        {"A": [[0, 1], ["a", "-a - b"]], "B": [[0], ["b + 1"]], "C": [[1, 0]]},
        {"tf": "0.2*b/(z^2 - a*z + 0.35)", "dt": 0.1},
    ],
)
@pytest.mark.slow
def test_real_parameters_agree_with_margin(plant):
    loop = {"parameters": PARAMETERS, "plant": plant, "controller": 1}
    box, result = solve("margin", loop)["result"]["box"], solved("mu", loop)
    assert 1 / result["mu"]["upper"] <= box["upper"]
    assert 1 / result["mu"]["lower"] == pytest.approx(box["upper"], rel=2e-3)
    fixed = {name: {"nominal": value} for name, value in result["witness"]["parameters"].items()}
    if "den" not in plant and result["witness"]["frequency"] != "inf":
        poles = solve("margin", loop | {"parameters": PARAMETERS | fixed})["result"]["poles"]
        poles = np.add(poles["re"], np.multiply(1j, poles["im"]))
        assert np.abs(np.abs(poles) - 1 if "dt" in plant else poles.real).min() < 1e-6


def test_a_generalised_plant_marks_its_performance_block():
    P = {
        "tf": [["0.5/(s+1)", 0, 0], [0, "2/(s+1)", 0], [0, 0, 0]],
        "controls": 1,
        "measurements": 1,
    }
    blocks = [{"type": "real"}, {"type": "full", "performance": True}]
    result = solved("mu", {"generalized_plant": P, "blocks": blocks, "controller": 0})
    figures = [result[key]["lower"] for key in ("robust_stability", "nominal_performance", "mu")]
    assert figures == pytest.approx([0.5, 2, 2])


def test_the_wrong_sign_gets_a_hint():
    loop = {"plant": "1/(s-1)", "weights": {"S": 0.5}, "controller": -3}
    assert "feedback: positive" in solve("mu", loop)["message"]
    assert "do not use it" in report("mu", loop)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"weights": {"S": "b"}}, "cannot have ranges"),
        ({"controller": [[1, 2]]}, "2 input(s) and 1 output(s), but the plant has 1"),
        ({"matrix": {"re": 1}}, "a matrix, or a loop"),
    ],
)
def test_refusals(keys, cause):
    assert cause in refusal(
        "mu", {"parameters": PARAMETERS, "plant": "a/(s+1)", "controller": 1} | keys
    )


def test_a_mu_below_rounding_is_not_stated_as_zero():
    mu = solved("mu", {"plant": 1, "controller": 1e20, "weights": {"S": 1}})["mu"]
    assert mu["lower"] <= 1e-20 <= mu["upper"] < 1e-14
