"""The radius in a covariance, and the shares of the box, against closed forms."""

import math

import numpy as np
import pytest
from scipy.stats import chi2

from robustctl.uncertain.polynomial import covariance
from tests.running import refusal, report, solve, solved
from tests.tampering import unchecked_figures

S = np.array([[0.04, -0.03], [-0.03, 0.09]])
PARAMETERS = {"a": {"nominal": 1}, "b": {"nominal": 2}}
# Each is stable just while a + b > 0.5.
LINEAR = {
    "loop": {"plant": "1/(s + a + b - 1)", "controller": 0.5},
    "polynomial": {"polynomial": "s + a + b - 0.5"},
    "controller": {"plant": "1/(s + a - 0.5)", "controller": "b"},
    "discrete": {"polynomial": "z - 1 + (a + b - 0.5)/10", "dt": 1},
    "lft": {"plant": {"E": [[2]], "A": [["1 - a - b"]], "B": [[1]], "C": [[1]]}, "controller": 0.5},
}


def problem(matrix=S, **keys):
    return {
        "parameters": PARAMETERS,
        "covariance": np.array(matrix).tolist(),
        **(keys or LINEAR["loop"]),
    }


def distance(result, matrix=S):
    change = np.array([result["witness"]["parameters"][x] for x in "ab"]) - [1, 2]
    return math.sqrt(change @ np.linalg.solve(matrix, change))


@pytest.mark.parametrize("kind", LINEAR)
def test_the_distance_to_a_plane(kind):
    result, due = solved("margin", problem(**LINEAR[kind])), 2.5 / math.sqrt(S.sum())
    assert due / 1.002 <= result["radius"]["lower"] <= due <= result["radius"]["upper"]
    assert distance(result) == pytest.approx(due, rel=1e-3)
    assert sum(result["witness"]["parameters"].values()) == pytest.approx(0.5, abs=1e-4)
    assert result["reach"]["a"]["distance"] == pytest.approx(2.5 / 0.2, rel=1e-4)


def test_a_product_against_a_scan_of_its_boundary():
    result = solved("margin", problem(plant="1/(s - a*b)", controller=3))
    a = np.linspace(0.5, 3, 100_001)
    changes = np.array([a - 1, 3 / a - 2])
    due = np.sqrt((changes * np.linalg.solve(S, changes)).sum(axis=0)).min()
    assert due / 1.002 <= result["radius"]["lower"] <= due
    assert result["covariance"]["confidence"] == pytest.approx(chi2.cdf(due**2, 2), abs=1e-3)


@pytest.mark.slow
def test_a_dead_time():
    """b exp(-a s) / s under a gain of 0.5 is stable while a b < pi."""
    result = solved("margin", problem(S / 4, plant="b*exp(-a*s)/s", controller=0.5, tolerance=0.05))
    a = np.linspace(0.5, 3, 100_001)
    changes = np.array([a - 1, np.pi / a - 2])
    due = np.sqrt((changes * np.linalg.solve(S / 4, changes)).sum(axis=0)).min()
    assert due / 1.06 <= result["radius"]["lower"] <= due <= result["radius"]["upper"]


def test_units_do_not_matter():
    units = np.array([1e-12, 1e9])
    keys = problem(S * np.outer(units, units), polynomial="s + a*1e12 + b*1e-9 - 0.5")
    keys["parameters"] = {"a": {"nominal": 1e-12}, "b": {"nominal": 2e9}}
    assert solved("margin", keys)["radius"]["lower"] == pytest.approx(2.5 / math.sqrt(S.sum()))


def test_a_parameter_outside_the_loop_is_projected_out():
    result = solved("margin", problem(polynomial="s + b - 1.4"))
    assert result["radius"]["lower"] == pytest.approx(2)
    assert result["covariance"]["confidence"] == pytest.approx(math.erf(2 / math.sqrt(2)))


def test_a_parameter_without_variance_is_held():
    document = solve("margin", problem([[0, 0], [0, 0.25]]))
    assert document["result"]["radius"]["lower"] == pytest.approx(5)
    assert "holds them nominal: a" in " ".join(document["warnings"])


def test_ranges_still_decide_the_status():
    keys = problem() | {"parameters": {"a": [-2, 4], "b": {"nominal": 2}}}
    document = solve("margin", keys)
    assert document["status"] == "failed"
    assert document["result"]["box"]["upper"] == pytest.approx(2.5 / 3)


def test_an_unstable_loop_has_no_radius():
    assert solve("margin", problem(polynomial="s - a - b"))["status"] == "failed"


def test_a_file_and_the_order_of_its_rows(tmp_path):
    np.savetxt(tmp_path / "cov.csv", S, delimiter=",")
    text = report("margin", problem() | {"covariance": str(tmp_path / "cov.csv")})
    assert "in order: a, b" in text
    assert "9.44911 standard deviations" in text


def test_a_redesign_raises_this_radius():
    keys = problem() | {"robustify": {"order": 0, "max_gain": 2}}
    assert solved("margin", keys)["radius"]["lower"] == pytest.approx(4 / S.sum() ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (problem([[1]]), "a row for each of a, b in that order"),
        (problem([[1, 0.5], [0.4, 1]]), "not symmetric"),
        (problem([[1, 2], [2, 4]]), "singular"),
        (problem([[1, 3], [3, 4]]), "not positive definite"),
        (problem([[-1, 0], [0, 4]]), "variance of a is negative"),
        (problem([[0, 1], [1, 4]]), "must be zero"),
        (problem([[0, 0], [0, 0]]), "no parameter of the loop has a variance"),
        (problem() | {"norm": "inf"}, "2-norm"),
        (problem() | {"perturb": "coefficients"}, "declared parameters"),
        (
            problem() | {"parameters": {"a": [0, 2], "b": {"nominal": 2, "weight": 3}}},
            "`weight` of b",
        ),
        (problem(polynomial=[1, [1, 2], "a + b"]), "no row for the interval"),
    ],
)
def test_refusals(keys, words):
    assert words in refusal("margin", keys)


def test_every_figure_is_checked():
    assert unchecked_figures(solve("margin", problem())) == []


def test_a_wrong_factor_is_caught(monkeypatch):
    right = covariance.Covariance.factor.func
    shrunk = property(lambda self: [[c / 2 for c in row] for row in right(self)])
    monkeypatch.setattr(covariance.Covariance, "factor", shrunk)
    assert solve("margin", problem())["status"] == "inconclusive"


def test_a_wrong_substitution_is_caught(monkeypatch):
    right = covariance.in_terms_of

    def swapped(model, values, axes):
        return right(model, values and {"a": values["b"], "b": values["a"]}, axes)

    monkeypatch.setattr(covariance, "in_terms_of", swapped)
    assert solve("margin", problem(polynomial="s + 2*a + b"))["status"] == "inconclusive"


@pytest.mark.parametrize(
    "plant",
    [
        "k/(s*(s + a)*(s + 10))",
        {"connect": ["y = k/(s*(s + a)*(s + 10))*u"], "inputs": "u", "outputs": "y"},
    ],
)
def test_a_share_is_the_elasticity_of_the_box(plant):
    """Stable while k < a (a + 10), so at the witness the parts are 4 and 0.5 (2 a + 10)."""
    keys = {"parameters": {"k": [16, 24], "a": [2.5, 3.5]}, "plant": plant, "controller": 10}
    result = solved("margin", keys)
    a = result["box_witness"]["parameters"]["a"]
    assert result["box_shares"]["k"] == pytest.approx(4 / (9 + a), abs=1e-3)
    assert sum(result["box_shares"].values()) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "text",
    ["b,a\n0.09,-0.03\n-0.03,0.04", ",B,A\nA,-0.03,0.04\nB,0.09,-0.03", "x,y\n.04,-.03\n-.03,.09"],
)
def test_the_labels_of_a_file_set_the_order(text, tmp_path):
    (path := tmp_path / "covariance.csv").write_text(text)
    keys = problem() | {"covariance": str(path)}
    assert solve("margin", keys)["problem"]["covariance"] == S.tolist()
    path.write_text("b,gain\n0.09,-0.03\n-0.03,0.04")
    assert "labelled b, gain" in refusal("margin", keys)
