import json
from copy import deepcopy

import control
import numpy as np
import pytest
from scipy.io import loadmat

import robustctl
from robustctl.lti.reduction import split_marginal
from robustctl.lti.statespace import StateSpace
from tests.reference_data import reference_path
from tests.running import PROBLEMS, csv_rows, invoke, problem_of, refusal, saved, solve, solved
from tests.soak import reduced_models
from tests.tampering import edited, holds, unchecked_figures

LAGS = "1/(s+1) + 1/(s+5) + 1/(s+30)"
DRIVE = PROBLEMS / "reduce" / "model-drive.yaml"
CHANNELS = [["exp(-s)/(s+1)^3", "exp(-2*s)/s"], ["exp(-1.5*s)/(s+3)", "exp(-2.5*s)/(s+4)^2"]]


def system(result):
    return control.ss(*(result["model"][key] for key in "ABCD"), result["model"]["dt"] or 0)


def contains(error, value):
    return error["lower"] <= value <= error["upper"] <= error["lower"] * (1 + 1e-4)


@pytest.mark.parametrize(
    ("reduction", "peer"), [("truncation", "truncate"), ("residualisation", "matchdc")]
)
@pytest.mark.parametrize("states", [12, 70])
def test_the_error_is_that_of_slycots_reduction(reduction, peer, states):
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states)) - 1.4 * np.sqrt(states) * np.eye(states)
    G = control.ss(A, rng.normal(size=(states, 2)), rng.normal(size=(2, states)), 0)
    model = {key: getattr(G, key).tolist() for key in "ABC"}
    result = solved("reduce", {"model": model, "order": 4, "reduction": reduction})
    assert contains(result["error"], control.linfnorm(G - control.balred(G, 4, peer))[0])
    assert result["hankel_singular_values"][:6] == pytest.approx(control.hsvd(G)[:6].real)


@pytest.mark.parametrize("kept", ["", " + 2/(s-3)", " + 1/s^2", " + 1/(s^2+4)"])
def test_a_sum_of_lags_attains_the_a_priori_bound(kept):
    """Both its Gramians are the Cauchy matrix 1 / (a_i + a_j), and the error peaks at zero."""
    rates = np.array([1, 5, 30])
    values = np.linalg.eigvalsh(1 / np.add.outer(rates, rates))[::-1]
    extra = 2 if "^" in kept else int(bool(kept))
    result = solved("reduce", {"model": LAGS + kept, "order": 1 + extra})
    assert result["kept_order"] == extra
    assert contains(result["error"], 2 * values[1:].sum())
    assert result["error_bound"] == pytest.approx(2 * values[1:].sum())
    assert result["least_error"] == pytest.approx(values[1], rel=1e-5)


def test_a_resonance_that_no_grid_meets_is_the_error():
    result = solved("reduce", {"model": "1/(s+1) + 1e-8/(s^2+2e-7*s+49)", "order": 1})
    assert contains(result["error"], 1e-8 / (2e-7 * 7))
    assert result["error"]["frequency"] == pytest.approx(7)


def test_the_referee_finds_a_peak_away_from_every_pole():
    """s / ((s + 1)(s + 100)) peaks at 10 rad/s, at 1 / 101."""
    problem = problem_of("reduce", {"model": "s/((s+1)*(s+100))", "order": 0})
    error = problem.error_of(problem.balanced.truncate(0))
    assert error.is_below(1.0000001 / 101)
    assert not error.is_below(0.9999999 / 101)


def test_fast_sampling_has_the_continuous_error():
    continuous = solved("reduce", {"model": f"{LAGS} + 1/s", "order": 2})
    model = {"tf": f"{LAGS} + 1/s", "zoh": 1e-6, "delay": 5e-4}
    result = solved("reduce", {"model": model, "order": 2})
    assert result["error"]["upper"] == pytest.approx(continuous["error"]["upper"], rel=1e-3)
    assert (result["model"]["dt"], result["model"]["delay"]) == (1e-6, 5e-4)


def test_an_error_asks_for_the_lowest_order_and_gates_a_given_one():
    result = solved("reduce", {"model": LAGS, "error": 0.02})
    assert (result["order"], result["least_order"]) == (2, 2)
    document = solve("reduce", {"model": LAGS, "error": 0.02, "order": 1})
    assert document["status"] == "failed"
    assert "fewer than 2 states" in document["message"]
    assert holds(document)
    assert not holds(document | {"status": "ok"})
    assert solve("reduce", {"model": LAGS, "error": 1e-30})["status"] == "inconclusive"


def test_hidden_stable_modes_go_and_unstable_ones_stay():
    model = "(s+1)*(s-2)/((s+1)*(s-2)*(s+3))"
    result = solved("reduce", {"model": model, "error": 1e-9})
    assert sorted(system(result).poles().real) == pytest.approx([-3, 2])


def test_a_very_slow_unstable_pole_is_not_made_an_integrator():
    result = solved("reduce", {"model": f"{LAGS} + 1/(s-1e-11)", "order": 2})
    assert system(result).poles().real.max() == pytest.approx(1e-11, rel=1e-3, abs=0)


def test_a_descriptor_and_a_connection_reduce_as_their_transfer_function():
    due = solved("reduce", {"model": "1/(s+1) + 1/(s+5)", "order": 1})["error"]["upper"]
    A = [[-2, 0, 0], [0, -5, 0], [1, 1, -1]]
    descriptor = {"E": np.diag([2, 1, 0]).tolist(), "A": A, "B": [[2], [1], [0]], "C": [[0, 0, 1]]}
    parts = ["v = exp(-0.3*s)*u", "a = 1/(s+1)*v", "b = 1/(s+5)*v", "y = a + b"]
    for model, delay in ((descriptor, 0), ({"connect": parts, "inputs": "u", "outputs": "y"}, 0.3)):
        result = solved("reduce", {"model": model, "order": 1})
        assert (result["error"]["upper"], result["model"]["delay"]) == pytest.approx((due, delay))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model": LAGS}, "give the `order`"),
        ({"model": LAGS, "order": 4}, "only 3 state"),
        ({"model": "1/(s*(s+1))", "order": 0}, "at least 1"),
        ({"model": LAGS, "order": 1, "plant": 1}, "goes with a loop"),
        ({"plant": LAGS, "controller": 1, "error": 1}, "goes with a `model`"),
        ({"model": "k/(s+1)", "parameters": {"k": [1, 2]}, "order": 0}, "range of k"),
        ({"model": "1/(s+2+exp(-s))", "order": 0}, "lies in a loop"),
        ({"model": [["exp(-s)/(s+1)", 1], [1, 1]], "order": 0}, "differs between paths"),
    ],
)
def test_bad_input(keys, cause):
    assert cause in refusal("reduce", keys)


def test_every_figure_is_checked():
    document = solve("reduce", DRIVE)
    assert not unchecked_figures(document)
    error = document["result"]["error"]
    understated = edited(document, ("error", "lower"), 0.0)
    assert not holds(edited(understated, ("error", "upper"), 0.9999 * error["lower"]))
    drifting = deepcopy(document)
    drifting["result"]["model"]["B"][0][0] *= 1.001
    assert not holds(drifting)


@pytest.mark.slow
def test_other_problems_take_the_result_and_its_export(tmp_path):
    document = saved("reduce", {"model": CHANNELS, "order": 5}, tmp_path)
    assert not document["warnings"]
    assert {"hankel.png", "response.png"} <= set(document["provenance"]["files"])
    upper = document["result"]["error"]["upper"]
    peak = max(float(row["error"]) for row in csv_rows(tmp_path / "frequency.csv"))
    assert peak == pytest.approx(upper, rel=1e-3)
    assert invoke("verify", tmp_path).exit_code == 0
    assert invoke("export", tmp_path, "--to", "mat", "--out", tmp_path / "G.mat").exit_code == 0
    files = [{"file": str(tmp_path / name)} for name in ("result.json", "G.mat")]
    full, *copies = (
        problem_of("reduce", {"model": model, "order": 1}).written.response([0.3, 2.0])
        for model in (CHANNELS, document["result"]["model"], *files)
    )
    assert all(np.linalg.norm(full - each, 2, axis=(1, 2)).max() <= upper for each in copies)


def test_exported_code_has_the_dead_time(tmp_path):
    result = robustctl.solve(method="reduce", model=f"({LAGS})*exp(-0.3*s)", order=2)
    result.save(tmp_path)
    assert "--dt" in invoke("export", tmp_path, "--to", "python").stderr
    assert "whole number" in invoke("export", tmp_path, "--to", "c", "--dt", 0.2).stderr
    with pytest.raises(ValueError, match="dead time"):
        result.to_control()
    code = {}
    exec(invoke("export", tmp_path, "--to", "python", "--dt", 0.1, "--rule", "zoh").stdout, code)
    step = code["Controller"]().step
    due = control.step_response(system(result.document["result"]), 0.1 * np.arange(7)).outputs
    assert [step([1.0])[0] for _ in range(10)] == pytest.approx([0, 0, 0, *due])


@pytest.mark.slow
def test_a_sweep_and_a_summary_show_the_error(tmp_path):
    path = tmp_path / "problem.yaml"
    problem = {"method": "reduce", "model": LAGS, "order": 1, "sweep": {"order": [1, 2]}}
    path.write_text(json.dumps(problem))
    assert "error.upper = 0.1" in invoke("run", path, "--jobs", 1).stdout
    assert invoke("sweep", path, "--jobs", 1, "--out", tmp_path / "out").exit_code == 0
    rows = csv_rows(tmp_path / "out" / "sweep.csv")
    assert float(rows[0]["error.upper"]) > float(rows[1]["error.upper"])


def test_random_models():
    for seed in range(4):
        assert reduced_models.trial(np.random.default_rng(seed))["status"] in ("ok", "failed")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["building", "cdplayer"])
def test_the_published_hankel_values(name):
    path = reference_path(f"reduction/{name}.mat")
    result, data = solved("reduce", {"model": {"file": str(path)}, "order": 20}), loadmat(path)
    assert result["hankel_singular_values"][:40] == pytest.approx(data["hsv"].ravel()[:40])


def test_a_rigid_body_in_badly_scaled_states_stays_a_double_integrator():
    G = StateSpace(
        np.array([[0, 1e-14], [0, 0]]),
        np.array([[0], [1e7]]),
        np.array([[1e7, 0]]),
        np.zeros((1, 1)),
    )
    assert split_marginal(G)[0].response(2.0).item() == pytest.approx(-1 / 4)


@pytest.mark.slow
def test_a_free_chain_of_masses_keeps_its_rigid_body():
    n = 100
    K = 1e4 * (np.diag([1, *[2] * (n - 2), 1]) - np.eye(n, k=1) - np.eye(n, k=-1))
    A, unit = np.block([[0 * K, np.eye(n)], [-K, -1e-3 * K]]), np.eye(2 * n)
    model = {"A": A.tolist(), "B": unit[:, [n]].tolist(), "C": unit[[n - 1]].tolist()}
    result = solved("reduce", {"model": model, "order": 12})
    assert system(result)(0.01j) == pytest.approx(-1 / (n * 0.01**2), rel=1e-3)


@pytest.mark.parametrize(
    ("integrators", "rates"), [(2, (0.01, 10, 1000)), (2, (0.001, 10, 100)), (3, (0.1, 10, 100))]
)
def test_a_repeated_integrator_beside_a_slow_pole_keeps_its_response(integrators, rates):
    model = f"1/s^{integrators}" + "".join(f"/(s+{rate})" for rate in rates)
    result = solved("reduce", {"model": model, "order": integrators + 2})
    for s in (0.1j, 1j, 10j):
        written = 1 / s**integrators / np.prod(np.add(s, rates))
        assert abs(system(result)(s) - written) <= result["error"]["upper"] + 1e-12


def test_an_all_pass_model_is_cut_between_equal_hankel_values():
    assert contains(solved("reduce", {"model": "(s-1)^3/(s+1)^3", "order": 2})["error"], 2)
