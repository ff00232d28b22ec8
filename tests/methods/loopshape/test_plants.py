"""Every kind of plant, each design tried on a loop that the oracle builds."""

import numpy as np
import pytest
import scipy

from tests.methods.loopshape.oracle import Loop, Ratio, X, exact
from tests.running import problem_of, refusal, solve, solved
from tests.tampering import edited, holds

PI = {"structure": "pi", "desired_loop": "0.4/s", "limits": {"S": 1.6}}
HELD = PI | {"desired_loop": {"tf": "0.4/s", "zoh": 0.1}}
ONE, LAG = X**0, X + 1


def echo(omega):
    return 1 + 0.5 * np.exp(-1.2j * omega)


def recycle(omega):
    return 1 / (1 - 0.6 * np.exp(-2j * omega) / (1j * omega + 1))


def assert_figures(result, plants):
    loops = [Loop(G, Ratio.controller(result["controller"])) for G in plants]
    assert all(loop.is_stable for loop in loops)
    assert result["peaks"]["S"] <= 1.6
    for name, stated in result["peaks"].items():
        assert max(loop.peaks()[name] for loop in loops) == pytest.approx(stated, rel=1e-3)
    margins = [loop.margins() for loop in loops]
    for name in ("gain", "phase", "crossover"):
        assert min(each[name] for each in margins) == pytest.approx(result["margins"][name], 1e-6)


@pytest.mark.parametrize(
    ("plant", "truth"),
    [
        ("(exp(-0.8*s) + 0.5*exp(-2*s))/(s+1)", Ratio(ONE, LAG, delay=0.8, factor=echo)),
        ("exp(-0.8*s)/(s+1-0.6*exp(-2*s))", Ratio(ONE, LAG, delay=0.8, factor=recycle)),
        (
            {"E": [[2, 0], [0, 0]], "A": [[-1, -1], [1, -1]], "B": [[2], [0]], "C": [[0, 1]]}
            | {"delay": 0.5},
            Ratio(ONE, LAG, delay=0.5),
        ),
        (
            {"connect": ["v = 1/s*e", "e = u - v", "y = exp(-0.5*s)/(s+1)*v"]}
            | {"inputs": ["u"], "outputs": ["y"]},
            Ratio(ONE, LAG**2, delay=0.5),
        ),
    ],
)
def test_dead_time_anywhere(plant, truth):
    assert_figures(solved("loopshape", PI | {"plant": plant}), [truth])


def test_a_fraction_of_a_sample():
    result = solved("loopshape", HELD | {"plant": {"tf": "1/(s+1)^2", "zoh": 0.1, "delay": 0.23}})
    assert_figures(result, [Ratio.held(ONE, LAG**2, 0.1, 0.23)])


@pytest.mark.slow
def test_the_search_moves_the_dead_time():
    # The resonance points at -1 where 6 L + atan(6) is a whole turn, well inside the range.
    keys = {
        "parameters": {"L": {"nominal": 0.4, "range": [0.4, 1.2]}},
        "plant": "36*exp(-L*s)/((s+1)*(s^2+0.1*s+36))",
        "structure": {"basis": ["1/s"]},
    }
    result = solved("loopshape", PI | keys)
    den = LAG * (X**2 + exact(0.1) * X + 36)
    K = Ratio.controller(result["controller"])
    peaks = [Loop(Ratio(36 * ONE, den, delay=L), K).peaks()["S"] for L in np.linspace(0.4, 1.2, 9)]
    assert 0.4 < result["witnesses"]["gain"]["parameters"]["L"] < 1.2
    assert max(peaks) <= result["peaks"]["S"] * (1 + 1e-4)
    assert result["peaks"]["S"] <= 1.6


RANGED = PI | {
    "parameters": {"L": {"nominal": 0.5, "range": [0.3, 0.7]}},
    "plant": "exp(-L*s)/(s+1)",
    "uncertainty": [{"type": "input", "weight": 0.1}],
}


@pytest.mark.slow
def test_the_bound_is_proven_over_the_dead_time_and_the_uncertainty():
    document = solve("loopshape", RANGED)
    assert "over all the ranges and the uncertainty" in document["message"]
    (kp, ki), proven = document["result"]["parameters"], document["result"]["proofs"][0]["S limit"]
    s = 1j * np.geomspace(0.01, 100, 4000)
    L = (kp + ki / s) * np.exp(-0.7 * s) / (s + 1)
    assert (abs(1 + L) - 0.1 * abs(L) >= 1 / proven["upper"]).all()
    assert not holds(edited(document, ("proofs", 0, "S limit", "upper"), proven["lower"]))


@pytest.mark.slow
def test_a_proof_that_does_not_close_leaves_the_sampled_claim(monkeypatch):
    monkeypatch.setattr("robustctl.methods.loopshape.ranges.PROOF_STEPS", 0)
    document = solve("loopshape", RANGED)
    assert (document["status"], "over all" in document["message"]) == ("ok", False)
    assert "rests on a search" in document["warnings"][0]


@pytest.mark.parametrize(
    ("plant", "leaves"),
    [("exp(-s)/(t*s+1) + exp(-2*s)/(2*s+1)", False), ("exp(-s)/((2-t)*s+1)/(s+1)", True)],
)
def test_a_pole_that_meets_another_at_a_corner_has_not_left(plant, leaves):
    problem = problem_of("loopshape", PI | {"plant": plant, "parameters": {"t": [1, 2]}})
    assert problem.plants[0].loses_order == leaves


def test_a_neutral_loop_is_named():
    keys = {"plant": "exp(-0.001*s)*(s+2)/(s+1)", "desired_loop": "2*(s+2)/(s+1)"}
    keys |= {"structure": {"basis": [1]}, "frequencies": {"from": 0.01, "to": 10, "points": 50}}
    document = solve("loopshape", keys)
    assert (document["status"], "neutral" in document["message"]) == ("failed", True)
    assert holds(document)


@pytest.mark.parametrize(
    ("places", "radius"),
    [
        (["input", "input"], lambda G: 0.1 * G),
        (["additive"], lambda G: 0.05),
        (["input", "additive", "output"], lambda G: 1.05**2 * (G + 0.05) - G),
    ],
)
def test_uncertainty_means_what_it_does_in_mu(places, radius):
    listed = [{"type": place, "weight": 0.05} for place in places]
    result = solved("loopshape", PI | {"plant": "1/(s+1)^3", "uncertainty": listed})
    loop = Loop(Ratio(ONE, LAG**3), Ratio.controller(result["controller"]))
    G, K = loop.G(loop.omega), loop.K(loop.omega)
    worst = 1 / (abs(1 + G * K) - abs(K) * radius(abs(G))).min()
    assert result["peaks"]["S"] == pytest.approx(worst, rel=1e-5)
    assert worst <= 1.6


def test_a_weight_by_its_gains():
    weights = {"S": {"low": 100, "crossover": 0.2, "high": 0.5}}
    result = solved("loopshape", PI | {"plant": "1/(s+1)^3", "weights": weights})
    assert result["weighted_peaks"]["S"] <= 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"uncertainty": [{"type": "input", "weight": "1/s"}]}, "must be stable"),
        ({"uncertainty": [{"type": "input", "weight": [0.1, 0.2]}]}, "one weight"),
        ({"weights": {"S": "0.1 + 0.1*exp(-s)"}}, "dead time"),
        (HELD | {"plant": {"tf": "1/(s+1-0.5*exp(-s))", "zoh": 0.1}}, "dead time"),
    ],
)
def test_refusals(keys, cause):
    assert cause in refusal("loopshape", PI | {"plant": "1/(s+1)^3"} | keys)


@pytest.mark.parametrize("states", [70, pytest.param(200, marks=pytest.mark.slow)])
def test_matrices_whose_polynomials_overflow(states):
    rng, w = np.random.default_rng(states), np.geomspace(1e5, 1e7, states // 2)
    gains = np.append(1, rng.normal(size=len(w) - 1) / 20)
    A = scipy.linalg.block_diag(*([[0, x], [-x, -0.1 * x]] for x in w))
    B, C = np.kron(w, [0, 1])[:, None], np.kron(gains, [1, 0])[None]
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    plant = {"A": (Q.T @ A @ Q).tolist(), "B": (Q.T @ B).tolist(), "C": (C @ Q).tolist()}
    result = solved("loopshape", PI | {"plant": plant, "desired_loop": "2e4/s"})
    (kp, ki), s = result["parameters"], 1j * np.geomspace(1e2, 1e8, 40_000)
    G = (gains * w**2 / (s[:, None] ** 2 + 0.1 * w * s[:, None] + w**2)).sum(axis=1)
    closed = np.block([[A - kp * B @ C, ki * B], [-C, np.zeros((1, 1))]])
    assert np.linalg.eigvals(closed).real.max() < 0
    assert abs(1 / (1 + (kp + ki / s) * G)).max() == pytest.approx(result["peaks"]["S"], rel=1e-4)
    assert result["peaks"]["S"] <= 1.6


def test_an_improper_weight_holds_at_every_frequency():
    keys = PI | {"plant": "1/(s+1)^2", "desired_loop": "0.8/s/(s+1)", "weights": {"T": "1.3*s^2"}}
    result = solved("loopshape", keys)
    (kp, ki), s = result["parameters"], 1j * np.geomspace(1e-2, 1e6, 8000)
    L = (kp + ki / s) / (s + 1) ** 2
    assert result["guarantee"] == "all-frequencies"
    peak = abs(1.3 * s**2 * L / (1 + L)).max()
    assert 0.99 < peak <= 1
    assert result["model_peak"]["value"] == pytest.approx(peak, rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"weights": {"T": "s^3"}},
        {"weights": {"S": "s+1"}},
        {"weights": {"KS": "s"}},
        {"weights": {"GS": "s"}, "uncertainty": [{"type": "additive", "weight": 0.01}]},
    ],
)
def test_a_weight_that_rises_faster_than_its_function_falls_is_refused(keys):
    assert "rises faster" in str(refusal("loopshape", PI | {"plant": "1/(s+1)^2"} | keys))
