import json

import control
import numpy as np
import pytest

from robustctl.design.dk_iteration import dk_iteration
from robustctl.lti.statespace import fastest_pole
from robustctl.outcome import Effort
from tests.running import PROBLEMS, invoke, problem_of, refusal, saved, solve, solved

ON_S = {"S": "(s+1.25)/(1.25s+0.0125)"}
STARTER = invoke("init", "musyn").stdout
S = 1j * np.geomspace(1e-5, 1e7, 40_000)


def sensitivity(result, num, den):
    """From the stored coefficients alone, once the roots show the loop stable."""
    K = result["controller"]
    open_loop = np.convolve(K["den"], den)
    closed = np.polyadd(open_loop, np.convolve(K["num"], num))
    assert (K["feedback"], np.roots(closed).real.max() < 0) == ("negative", True)
    return np.polyval(open_loop, S) / np.polyval(closed, S)


def test_d_k_iteration_beats_the_published_mu_on_himat_with_usable_poles():
    start = dk_iteration(
        problem_of("musyn", PROBLEMS / "musyn" / "himat.yaml").loop, None, Effort()
    )
    assert start.best.peak < 1.011 < start.steps[0][1].mu
    assert fastest_pole(start.best.K) < 1e6
    assert not start.defects


@pytest.mark.slow
def test_robust_performance_by_its_closed_form_and_the_result_feeds_the_others(tmp_path):
    document = saved("musyn", STARTER, tmp_path)
    result, found = document["result"], sensitivity(document["result"], [1], [1, -1])
    mu = abs((0.4 * S + 0.5) / (S + 0.001) * found) + abs(
        (0.05 * S + 0.1) / (0.025 * S + 1) * (1 - found)
    )
    assert result["mu"]["lower"] * 0.999 <= mu.max() <= result["mu"]["upper"] <= 1
    assert result["order"] == 1
    assert {"orders.csv", "frequency.csv", "orders.png", "mu.png"} <= set(
        document["provenance"]["files"]
    )
    for method in ("mu", "reduce"):
        keys = document["problem"] | {
            "method": method,
            "controller": {"file": str(tmp_path / "result.json")},
        }
        assert solved(method, keys)["mu"]["upper"] == pytest.approx(result["mu"]["upper"], 2e-3)
    assert invoke("export", tmp_path, "--to", "c", "--dt", 0.001).exit_code == 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_without_uncertainty_it_is_mixed_sensitivity_design():
    s = control.tf("s")
    weights = (0.5 * s + 0.3) / (s + 0.003), 0.1 + 0 * s, (s + 0.1) / (0.01 * s + 2)
    gamma = control.mixsyn((1 - s) / (s + 1) / (s + 2), *weights)[2][0]
    result = solved("musyn", PROBLEMS / "musyn" / "mixed-sensitivity.yaml")
    assert result["iterations"][0]["gamma"] == pytest.approx(gamma, 5e-4)
    assert gamma <= result["mu"]["upper"] <= 1.005 * gamma
    assert {0, 1, 2} <= {trial["order"] for trial in result["trials"]}


@pytest.mark.parametrize(
    ("den", "notes"),
    [([1, 0.75], ["Control effort"]), ([1, 0, 0], ["Control effort", "integrator"])],
)
@pytest.mark.slow
def test_broken_assumptions_are_named_and_restored(den, notes):
    """S is 1 at infinity, so 0.8 is the infimum, and only unlimited gain reaches it."""
    document = solve("musyn", {"plant": {"num": [1], "den": den}, "weights": ON_S, "order": 1})
    result = document["result"]
    assert document["status"] == "ok"
    assert all(note in warning for note, warning in zip(notes, document["warnings"], strict=True))
    peak = abs((S + 1.25) / (1.25 * S + 0.0125) * sensitivity(result, [1], den)).max()
    assert result["floor"] == pytest.approx(0.8)
    assert 0.8 - 1e-6 <= peak <= result["mu"]["upper"] < 1.05 * 0.8
    closed = np.polyadd(np.convolve(result["controller"]["den"], den), result["controller"]["num"])
    assert np.roots(closed).real.max() < -1e-3
    assert abs(np.roots(result["controller"]["den"])).max(initial=0) < 1e5


def test_a_noiseless_measurement_and_the_least_peak_of_t_round_an_unstable_pole():
    """T(p) = 1 at the unstable pole, so the peak of W T is at least W(p)."""
    keys = {"plant": "1/(s-1)", "uncertainty": [{"type": "input", "weight": "(s+0.2)/(0.1s+5)"}]}
    document = solve("musyn", keys)
    assert "free of noise" in document["warnings"][0]
    assert 1 <= document["result"]["mu"]["upper"] / (1.2 / 5.1) < 1.01


def test_a_discrete_loop():
    plant = {"num": [0.1], "den": [1, -1.05], "dt": 0.1}
    result = solved("musyn", {"plant": plant, "weights": {"T": 1}, "order": 0})
    # T = k/(z - a + k) has its least peak, a, when the pole is mirrored to 1/a.
    assert result["iterations"][0]["gamma"] == pytest.approx(1.05, 1e-2)
    assert result["controller"]["dt"] == 0.1
    assert 1.05 <= result["mu"]["upper"] <= 1.052


@pytest.mark.slow
def test_only_a_proof_or_a_missed_requirement_is_a_failure():
    assert (
        "No controller can meet"
        in solve("musyn", STARTER, "mu_max=0.3", "time_limit=1e-9")["message"]
    )
    assert (
        solve("musyn", {"plant": 2, "weights": {"S": 1, "KS": 1}, "mu_max": 0.4, "order": 0})[
            "status"
        ]
        == "failed"
    )
    assert solve("musyn", STARTER, "mu_max=0.41", "time_limit=0.3")["status"] == "inconclusive"
    static = solve("musyn", {"plant": "1/s^2", "weights": ON_S, "order": 0})
    assert (static["status"], static["result"]["controller"]) == ("inconclusive", None)


def test_a_fixed_mode_fails_at_once_and_verifies(tmp_path):
    document = solve("musyn", {"plant": "(s-2)/((s-2)*(s+1))", "weights": ON_S})
    assert document["status"] == "failed"
    assert document["result"]["fixed_mode"]["re"] == pytest.approx(2)
    for pole, code in ((2, 0), (3, 1)):
        document["result"]["fixed_mode"]["re"] = pole
        (tmp_path / "result.json").write_text(json.dumps(document))
        assert invoke("verify", tmp_path).exit_code == code


def test_out_of_time_there_is_still_a_proven_controller():
    document = solve("musyn", STARTER, "mu_max=", "time_limit=1e-9")
    assert (document["status"], len(document["result"]["iterations"])) == ("ok", 1)
    assert "stopped early" in document["warnings"][0]


def test_refusals():
    assert "1/(s + 1e-4)" in refusal("musyn", {"plant": "1/(s+1)", "weights": {"T": "1/s"}})
    assert "z = -1" in refusal("musyn", {"plant": {"tf": "1/(z+1)", "dt": 1}, "weights": {"S": 1}})


@pytest.mark.slow
@pytest.mark.parametrize("demand", [{"order": 2}, {"mu_max": 0.7}])
def test_low_orders_keep_their_slow_pole_where_no_reduction_stabilises(demand):
    problem = {
        "plant": "1/(s+1)^5",
        "uncertainty": [{"type": "input", "weight": "(0.05*s+0.1)/(0.025*s+1)"}],
        "weights": {"S": "(0.5*s+0.1)/(s+0.001)"},
    }
    result = solved("musyn", problem | demand)
    assert result["order"] == 2
    with_pi = 1 / (1 + (0.7 + 0.15 / S) / (S + 1) ** 5)
    mu = abs((0.5 * S + 0.1) / (S + 0.001) * with_pi) + abs(
        (0.05 * S + 0.1) / (0.025 * S + 1) * (1 - with_pi)
    )
    first_order = min(float(t["mu"] or "inf") for t in result["trials"] if t["order"] == 1)
    assert result["mu"]["upper"] < first_order < mu.max()
