"""Tuned controllers against closed forms, and against other optimisers on loops built here."""

import control
import numpy as np
import pytest
from scipy.optimize import minimize

from robustctl.methods.tune.solve import solve as tune
from robustctl.outcome import Effort, Headway
from tests.running import invoke, problem_of, refusal, report, saved, solve, solved
from tests.tampering import holds, unchecked_figures

QUICK = {"restarts": 0, "figures": "demands"}
OMEGA = np.geomspace(1e-4, 1e4, 4000)
S = 1j * OMEGA


def system(result):
    K = result["controller"]
    return control.ss(K["A"], K["B"], K["C"], K["D"], K.get("dt") or 0)


def direct_search(cost, start):
    return minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-6})


def test_a_static_gain_has_its_closed_form():
    # z = (x, u) and x' = -x + w + u: the norm sqrt(1 + k^2) / (1 - k) is least at k = -1.
    P = {"A": [[-1]], "B": [[1, 1]], "C": [[1], [0], [1]], "D": [[0, 0], [0, 1], [0, 0]]}
    keys = {"generalized_plant": P | {"controls": 1, "measurements": 1}} | QUICK
    result = solved("tune", keys | {"structure": "static"})
    assert result["tuned"]["K"] == pytest.approx(-1, abs=0.02)
    assert result["gain"]["upper"] == pytest.approx(0.5**0.5, rel=1e-4)
    assert result["full_order"] == pytest.approx(0.5**0.5, rel=2e-3)
    bounded = solved("tune", keys | {"structure": {"type": "static", "bounds": [[-0.5, None]]}})
    assert (bounded["tuned"], bounded["binding"]) == ({"K": -0.5}, ["range of K"])


def test_an_unstable_plant_gets_the_pi_of_a_direct_search():
    keys = {"plant": "4/((s-1)*(0.02*s+1)^2)", "weights": {"S": "(s/1.5+10)/(s+1e-3)", "KS": 1}}
    keys |= {"tunable": {"Kp": {}, "Ti": {}}, "controller": "Kp*(1 + 1/(Ti*s))"}
    result = solved("tune", keys | QUICK)

    def cost(x):
        K = x[0] * (1 + 1 / (x[1] * S))
        closed = 1 / (1 + K * 4 / ((S - 1) * (0.02 * S + 1) ** 2))
        return (np.hypot(abs((S / 1.5 + 10) / (S + 1e-3)), abs(K)) * abs(closed)).max()

    best = direct_search(cost, [2, 1])
    assert result["gain"]["upper"] == pytest.approx(best.fun, rel=2e-4)
    assert [*result["tuned"].values()] == pytest.approx(best.x, rel=0.02)
    assert result["controller"]["A"] == [[0]]


@pytest.mark.slow
def test_ranges_and_a_complex_block_together_match_a_direct_search():
    keys = {"parameters": {"k": [0.8, 1.2]}, "plant": "k/(s+1)^2", "structure": "pi"}
    keys |= {"uncertainty": [{"type": "input", "weight": 0.2}], "weights": {"S": "(0.5*s+0.2)/s"}}
    result = solved("tune", keys | QUICK)

    def cost(x):
        L = np.linspace(0.8, 1.2, 5)[:, None] * (x[0] + x[1] / S) / (S + 1) ** 2
        return (abs(0.5 + 0.2 / S) / np.maximum(abs(1 + L) - 0.2 * abs(L), 1e-9)).max()

    assert result["gain"]["lower"] == pytest.approx(direct_search(cost, [1, 0.4]).fun, rel=2e-3)
    assert result["gain"]["upper"] >= cost([*result["tuned"].values()])


def test_limits_alone_give_the_most_integral_gain_with_the_true_dead_time():
    keys = {"plant": "exp(-s)/(5*s+1)", "structure": "pi", "limits": {"S": 1.4}}
    result, G = solved("tune", keys | QUICK), np.exp(-S) / (5 * S + 1)
    kp, ki = result["tuned"].values()
    assert 1.39 < (1 / abs(1 + G * (kp + ki / S))).max() <= 1.4
    assert result["binding"] == ["limits.S"]
    held = {"type": "ineq", "fun": lambda x: abs(1 + G * (x[0] + x[1] / S)).min() - 1 / 1.4}
    best = minimize(lambda x: -x[1], [1, 0.2], method="SLSQP", constraints=held)
    assert ki == pytest.approx(best.x[1], rel=0.02)


def test_a_list_of_plants_keeps_its_margins():
    plants = ["1/(s-1)", "2/((s+0.5)*(0.1*s+1))"]
    keys = {"plants": plants, "structure": "pi", "weights": {"S": "(0.5*s+1)/s", "KS": 0.05}}
    document = solve("tune", keys | QUICK | {"margins": {"phase": 50}})
    result, s = document["result"], control.tf("s")
    assert document["status"] == "ok"
    for G in (1 / (s - 1), 2 / ((s + 0.5) * (0.1 * s + 1))):
        assert control.feedback(G * system(result)).poles().real.max() < 0
        assert control.margin(G * system(result))[1] >= 50
    assert result["gain"]["upper"] == max(each["gain"]["upper"] for each in result["plants"])
    result["tuned"]["ki"] *= 1.001
    assert not holds(document)


def test_classical_margins_are_held_as_stated():
    # Under the gain k the phase is -180 degrees at sqrt(3) rad/s, where |L| = k / 8.
    keys = {"plant": "1/(s+1)^3", "structure": "static"} | QUICK
    document = solve("tune", keys | {"margins": {"gain": 4, "crossover": 0.5}})
    result, k = document["result"], document["result"]["tuned"]["K"]
    assert (document["status"], result["binding"]) == ("ok", ["margins"])
    assert 1.995 < k <= 2
    assert result["classical"][0]["gain_margin_up"] == pytest.approx(8 / k)
    assert result["crossover"] == [pytest.approx((k ** (2 / 3) - 1) ** 0.5)]
    result["crossover"][0] *= 1.01
    assert not holds(document)
    missed = solve("tune", keys | {"margins": {"gain": 4, "crossover": 1}})
    assert (missed["status"], missed["result"]["missed"]) == ("inconclusive", ["margins"])


@pytest.mark.slow
def test_an_unstable_plant_with_dead_time_keeps_each_classical_margin():
    keys = {"plant": "exp(-0.1*s)/(s-1)", "structure": "pi"} | QUICK
    keys |= {"margins": {"gain": 3, "gain_down": 0.3, "phase": 35}}
    document = solve("tune", keys)
    L = control.tf(1, [1, -1]) * control.tf(*control.pade(0.1, 6)) * system(document["result"])
    gains, phases = control.stability_margins(L, returnall=True)[:2]
    assert document["status"] == "ok"
    assert gains[gains < 1].max() <= 0.3
    assert min(gains[gains > 1].min() / 3, abs(phases).min() / 35) == pytest.approx(1.001, abs=1e-3)
    assert unchecked_figures(document, ("certificate",)) == []


@pytest.mark.slow
def test_a_family_has_an_upward_gain_margin_that_no_disk_would_allow():
    # A disk with a gain of 10 has 1/10 too, which needs kp > 10 / 0.9.
    keys = {"parameters": {"k": [0.9, 1.1]}, "plant": "k/(s-1)", "structure": "pi"}
    keys |= {"margins": {"gain": 10, "phase": 40}, "limits": {"KS": 6}}
    result = solved("tune", keys | QUICK)
    for k in (0.9, 1.1):
        L = control.tf(k, [1, -1]) * system(result)
        assert control.feedback(10 * L).poles().real.max() < 0
        assert control.margin(L)[1] >= 40


@pytest.mark.slow
def test_a_region_is_reached_through_coinciding_poles():
    keys = {"plant": "1/(s*(s-1))", "structure": {"order": 1}, "region": {"decay": 1, "disc": 20}}
    result = solved("tune", keys | QUICK)
    poles = control.feedback(control.tf(1, [1, -1, 0]) * system(result)).poles()
    assert poles.real.max() < -1
    assert abs(poles).max() < 20


@pytest.mark.slow
def test_fast_sampling_tunes_as_continuous_time_does():
    keys = {"structure": {"type": "pid", "filter": 0.1}, "limits": {"S": 1.4, "KS": 20}} | QUICK
    slow = solved("tune", keys | {"plant": "1/(s+1)^3"})["tuned"]
    fast = solved("tune", keys | {"plant": {"tf": "1/(s+1)^3", "zoh": 1e-5}})["tuned"]
    assert fast == pytest.approx(slow, rel=0.01)


@pytest.mark.slow
def test_a_pattern_leaves_the_other_entries_zero():
    plant = [["1/(s+1)^2", "0.3/(s+2)"], ["0.2/(s+1)", "-2/(s+1)^2"]]
    keys = {"plant": plant, "structure": {"type": "pi", "pattern": "diagonal"}}
    result = solved("tune", keys | QUICK | {"weights": {"S": "(0.5*s+0.3)/s", "KS": 0.1}})
    assert [*result["tuned"]] == ["kp[1,1]", "kp[2,2]", "ki[1,1]", "ki[2,2]"]
    K, tuned = system(result)(1j), result["tuned"]
    assert (
        pytest.approx(np.diag([tuned[f"kp[{k},{k}]"] - 1j * tuned[f"ki[{k},{k}]"] for k in (1, 2)]))
        == K
    )


def test_a_missed_limit_is_named_with_how_near_it_came():
    # A pole at 1 and a zero at 2 keep the peak of S at (2 + 1) / (2 - 1) or above.
    keys = {"plant": "(2-s)/((s-1)*(s+3))", "structure": {"order": 1}, "limits": {"S": 1.5}}
    document = solve("tune", keys | QUICK)
    assert (document["status"], document["result"]["missed"]) == ("inconclusive", ["limits.S"])
    assert 3 <= document["result"]["peaks"]["S"]["lower"] < 3.1
    assert "the peak of S reaches 3" in document["message"]
    document["status"] = "ok"
    assert not holds(document)


def test_only_a_fixed_mode_fails():
    plant = {"A": [[1, 0], [0, -1]], "B": [[0], [1]], "C": [[1, 1]]}
    assert solve("tune", {"plant": plant, "structure": "pi"})["status"] == "failed"
    document = solve("tune", {"plant": "1/(s-1)^2", "structure": "static"} | QUICK)
    assert (document["status"], document["result"]["controller"]) == ("inconclusive", None)


NAMED = {"tunable": {"k": {}}, "controller": "k"}
CROSSOVER = {"margins": {"crossover": 1}}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "give one, such as pid"),
        (NAMED | {"structure": "pi"}, "not both"),
        ({"controller": 2}, "free numbers"),
        (NAMED | {"tunable": {"k": {}, "q": {}}}, "tunable.q: the controller does not use"),
        (NAMED | {"tunable": {"k": {"start": 3, "range": [0, 1]}}}, "outside the range"),
        (NAMED | {"controller": "k*s"}, "improper"),
        (NAMED | {"controller": "k*exp(-s)"}, "no dead time"),
        (NAMED | {"controller": [["k", "k"]]}, "2 input(s)"),
        (NAMED | {"controller": "k*p", "parameters": {"p": [1, 2]}}, "p is uncertain"),
        (NAMED | {"parameters": {"k": [1, 2]}}, "already has a meaning"),
        ({"structure": {"type": "static", "order": 2}}, "does not apply"),
        ({"structure": {"type": "pi", "dt": 0.1}}, "zoh: 0.1"),
        (NAMED | CROSSOVER | {"uncertainty": [{"type": "input", "weight": 0.1}]}, "A limit on S"),
        (NAMED | CROSSOVER | {"plant": {"tf": "1/(s+1)", "zoh": 4}}, "Nyquist"),
    ],
)
def test_bad_input_is_refused(keys, cause):
    message = refusal("tune", {"plant": "1/(s+1)"} | keys)
    assert cause in message
    assert "\n" not in message


@pytest.mark.slow
def test_no_figure_can_be_edited():
    keys = {"parameters": {"k": [3, 5]}, "plant": "1/(s^2+2*s+k)", "structure": "pi"}
    keys |= {"weights": {"S": "(0.5*s+0.2)/s"}, "region": {"decay": 0.2}} | QUICK
    assert unchecked_figures(solve("tune", keys), ("certificate", "margin")) == []


@pytest.mark.slow
def test_the_report_the_plots_and_the_export(tmp_path):
    keys = {"plant": "1/(s+1)^3", "structure": "pi", "limits": {"S": 1.4, "T": 3}}
    text = report("tune", keys)
    assert "binds" in text
    assert "has room" in text
    assert any(
        name.endswith(".png") for name in saved("tune", keys, tmp_path)["provenance"]["files"]
    )
    assert invoke("verify", tmp_path / "result.json").exit_code == 0
    assert invoke("export", tmp_path / "result.json", "--to", "c", "--dt", 0.01).exit_code == 0


@pytest.mark.slow
def test_a_free_state_space_nears_the_optimum_of_python_control():
    s = control.tf("s")
    G, W = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2), (s / 1.5 + 10) / (s + 1e-3)
    gamma = control.mixsyn(G, W, control.tf(1, 1))[2][0]
    keys = {"plant": "200/((10*s+1)*(0.05*s+1)^2)", "structure": {"order": 4}}
    result = solved("tune", keys | QUICK | {"weights": {"S": "(s/1.5+10)/(s+1e-3)", "KS": 1}})
    assert result["gain"]["upper"] == pytest.approx(gamma, rel=3e-3)
    assert result["full_order"] == pytest.approx(gamma, rel=3e-3)


@pytest.mark.parametrize("is_pressed, cause", [(True, "Ctrl-C"), (False, "the time limit")])
def test_a_search_cut_short_names_the_cause(is_pressed, cause):
    keys = {"plant": "1/(s+1)", "structure": "pi", "weights": {"S": "1/(s+0.1)", "KS": 1}}
    effort = Effort(cancelled=lambda: True, headway=Headway(is_stopping=lambda: is_pressed))
    outcome = tune(problem_of("tune", keys | QUICK), effort)
    said = " ".join((outcome.message, *outcome.warnings))
    assert f"{cause} cut the search short" in said
    assert ("time limit" in said) != is_pressed
