"""The guarantee between the samples, against the true plant on a dense grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from robustctl.lti.frequencies import FrequencySamples
from robustctl.lti.nyquist import MeasuredPlant
from robustctl.methods.loopshape.check_between import allowance
from robustctl.methods.loopshape.damping import chord_error, contradiction
from robustctl.methods.loopshape.envelope import interpolation_error
from robustctl.methods.loopshape.problem import Case, Damping, Envelope
from robustctl.methods.loopshape.sampling import Sampled
from tests.methods.loopshape.modal import Modal, draw_modal
from tests.methods.loopshape.oracle import Loop, Ratio, polynomial
from tests.running import PROBLEMS, csv_rows, invoke, refusal, solve, solved
from tests.tampering import edited, holds

GRID = np.geomspace(0.01, 100, 161)
# The mode is midway between two samples, at which it shows a sixth of its peak.
HIDDEN = Modal(GRID, 0.005, ((0.04, np.sqrt(GRID[110] * GRID[111]), 0.005),))
MATCH = {"structure": "pi", "desired_loop": "1.5/(s*(s/4+1))", "limits": {"S": 1.6}}
SEPARATE = {"damping": 0.005, "separate_modes": True}
GAIN = {"structure": "pi", "limits": {"S": 1.6}}
LAGS = {
    "plant": "1/(s+1)^3",
    "frequencies": {"from": 0.01, "to": 20, "points": 300},
    "structure": "pi",
    "desired_loop": "0.4/(s*(s+1))",
    "intergrid": {"M": 1, "beta": 1.5},
}


def sampled(omega, G):
    case = Case(MeasuredPlant(FrequencySamples(omega, G)), omega)
    return Sampled(case, omega, omega > 0, G, 0 * omega, None, None, None, None)


@cache
def hidden_design():
    return solve("loopshape", GAIN | {"plant": HIDDEN.table(), "intergrid": SEPARATE})


def test_modal_plants_keep_within_the_bound_and_it_is_not_idle():
    rng, along, used = np.random.default_rng(0), np.linspace(0, 1, 33)[1:-1, None], []
    for _ in range(60):
        plant = draw_modal(rng)
        omega, G = plant.omega, plant(plant.omega)
        k = np.arange(len(omega) - 1)
        prior = Damping(plant.damping, separate_modes=True)
        bound = chord_error(sampled(omega, G), prior, k, omega[:-1], omega[1:], 1.0)
        true = plant(omega[:-1] + along * np.diff(omega)) - G[:-1] - along * np.diff(G)
        used.append((abs(true) / bound).max())
        assert contradiction([sampled(omega, G)], Damping(plant.damping)) is None
    assert max(used) <= 1
    assert np.median(used) > 0.15


def test_two_close_modes_cannot_hide_each_other():
    rng, omega, used = np.random.default_rng(0), np.geomspace(3, 6, 31), []
    k, along = np.arange(30), np.linspace(0, 1, 65)[1:-1, None]
    for _ in range(200):
        first, r = rng.uniform(3.3, 5.4), 10 ** rng.uniform(-2, 0)
        second = first * (1 + rng.uniform(0, 0.006))
        plant = Modal(omega, 0.002, ((r, first, 0.002), (-r, second, 0.002)))
        G, priors = plant(omega), (Damping(0.002), Damping(0.002, separate_modes=True))
        true = abs(plant(omega[:-1] + along * np.diff(omega)) - G[:-1] - along * np.diff(G))
        bounds = [chord_error(sampled(omega, G), p, k, omega[:-1], omega[1:], 1.0) for p in priors]
        used.append([(true / bound).max() for bound in bounds])
    both, one = np.max(used, axis=0)
    assert 0.05 < both <= 1 < one


@pytest.mark.parametrize("spacing", ["linear", "log"])
def test_the_check_holds_the_samples_to_the_envelope_itself(spacing, monkeypatch):
    monkeypatch.setattr("robustctl.methods.loopshape.constraints.envelope_rows", lambda *_: {})
    grid = {"from": 0.05, "to": 10, "points": 200, "spacing": spacing}
    problem = LAGS | {"frequencies": grid, "limits": {"S": 2}, "intergrid": {"M": 0.01, "beta": 2}}
    assert solve("loopshape", problem)["status"] == "inconclusive"


@pytest.mark.slow
def test_a_resonance_between_samples_breaks_only_the_design_without_the_prior():
    bare = solved("loopshape", GAIN | {"plant": HIDDEN.table()})
    assert HIDDEN.loop(bare)[0]["S"] > 1.7
    document = hidden_design()
    assert (document["status"], document["result"]["guarantee"]) == ("ok", "intergrid")
    peaks, is_stable = HIDDEN.loop(document["result"])
    assert is_stable and peaks["S"] <= 1.6


@pytest.mark.slow
def test_measuring_where_advised_improves_the_design():
    result = hidden_design()["result"]
    mode = HIDDEN.modes[0][1]
    assert any(each["low"] < mode < each["high"] for each in result["measure_next"])
    omega = np.unique(np.concatenate([GRID, *(e["frequencies"] for e in result["measure_next"])]))
    finer = solved("loopshape", GAIN | {"plant": HIDDEN.table(omega), "intergrid": SEPARATE})
    assert finer["objective"] > 1.5 * result["objective"]
    assert HIDDEN.loop(finer)[0]["S"] <= 1.6


def test_the_check_derives_the_bound_itself():
    problem = LAGS | {"limits": {"S": 1.4}, "intergrid": {"damping": 0.005}}
    document = solve("loopshape", problem)
    assert holds(document)
    assert not holds(edited(document, ("damping",), None))
    bolder = edited(document, ("damping", "ratio"), 0.003)
    bolder["problem"]["intergrid"]["damping"] = 0.003
    assert not holds(bolder)


@pytest.mark.parametrize("points", [161, 4000])
def test_samples_that_contradict_the_prior(points):
    plant = replace(HIDDEN, omega=np.geomspace(0.01, 100, points))
    document = solve("loopshape", MATCH | {"plant": plant.table(), "intergrid": {"damping": "5%"}})
    assert document["status"] == "inconclusive"
    assert "a mode near 5.7" in document["message"]


@pytest.mark.slow
def test_a_lowest_mode_makes_an_even_sweep_usable_and_is_held_to_the_data():
    plant = replace(HIDDEN, omega=np.linspace(0, 30, 601), modes=((0.04, 5.72, 0.02),))
    problem = MATCH | {"plant": plant.table(), "intergrid": {"damping": 0.02}}
    assert "lowest_mode" in solve("loopshape", problem)["warnings"][1]
    result = solved("loopshape", problem, "intergrid.lowest_mode=4")
    assert result["parameters"] == pytest.approx([1.5, 1.5], rel=0.2)
    assert plant.loop(result)[0]["S"] <= 1.6
    sharp = [sampled(GRID, replace(HIDDEN, modes=((1, 5.72, 0.02),))(GRID))]
    assert contradiction(sharp, Damping(0.02, 5)) is None
    assert "lowest_mode = 10" in contradiction(sharp, Damping(0.02, 10))


def test_two_close_modes_are_not_taken_for_one_with_less_damping():
    rng = np.random.default_rng(0)
    for _ in range(50):
        first = rng.uniform(1, 10)
        modes = (0.2, first, 0.01), (-0.2, first * rng.uniform(1.002, 1.05), 0.01)
        assert contradiction([sampled(GRID, Modal(GRID, 0.01, modes)(GRID))], Damping(0.01)) is None
    assert contradiction([sampled(GRID[:5], HIDDEN(GRID[:5]))], Damping(0.01)) is None


def test_noise_is_no_contradiction():
    rng, omega = np.random.default_rng(0), np.geomspace(0.01, 100, 3000)
    G = HIDDEN(omega) * (1 + 0.02 * rng.normal(size=(3000, 2)) @ [1, 1j])
    assert contradiction([sampled(omega, G)], Damping(0.005)) is None


def test_a_model_that_contradicts_the_prior():
    problem = LAGS | {"plant": "1/(s^2+0.02*s+1)", "limits": {"S": 2}}
    message = solve("loopshape", problem | {"intergrid": {"damping": 0.02}})["message"]
    assert "near 1 rad/s with a damping of about 0.01" in message


@pytest.mark.parametrize("dt", [None, 0.3])
def test_delta_is_that_of_the_envelope_itself(dt):
    step = dt or 1e-3
    times = step * np.arange(1, 100_000)
    due = step * np.sum(times**2 * 2 * np.exp(-np.log(3) * times)) * 0.1**2 / 8
    assert interpolation_error(Envelope(2, 3), np.array([0.1]), dt) == pytest.approx(due)
    assert allowance(Envelope(2, 3), np.array([1, 1.1]), dt) == pytest.approx(due)


@pytest.mark.parametrize(
    ("limits", "dt", "prior"),
    [
        ({"T": 1.15}, None, {"M": 1, "beta": 1.5}),
        pytest.param({"KS": 1.2}, 0.1, "auto", marks=pytest.mark.slow),
        pytest.param({"GS": 0.8}, 0.1, {"M": 1, "beta": 1.5}, marks=pytest.mark.slow),
        pytest.param({"T": 1.15}, 0.1, {"damping": 0.1}, marks=pytest.mark.slow),
        pytest.param({"KS": 1.2}, None, {"damping": 0.1}, marks=pytest.mark.slow),
        pytest.param({"GS": 0.8}, None, {"damping": 0.1}, marks=pytest.mark.slow),
    ],
)
def test_each_function_is_held_to_its_limit_within_a_radius(limits, dt, prior):
    hold = {"zoh": dt} if dt else {}
    models = {
        "plant": {"tf": "1/(s+1)^3", "uncertainty": 0.05} | hold,
        "desired_loop": {"tf": "0.6/(s*(s+1))"} | hold,
    }
    result = solved("loopshape", LAGS | models | {"limits": limits, "intergrid": prior})
    G = (Ratio.held if dt else Ratio.of)(polynomial([1]), polynomial([1, 3, 3, 1]), dt)
    loop, [(name, limit)] = Loop(G, Ratio.controller(result["controller"]), 0.05), limits.items()
    assert result["guarantee"] == "intergrid" and loop.is_stable
    assert 0.85 * limit < loop.sizes(np.geomspace(0.01, 20, 20_000))[name].max() <= limit


@pytest.mark.parametrize("prior", [{"damping": 0.05}, {"M": 8, "beta": 5}])
def test_a_table_with_errors_within_its_radius(prior):
    plant = Modal(np.geomspace(0.01, 30, 300), 0.05, ())
    error = 0.02 * np.exp(2j * np.pi * np.random.default_rng(0).random(300))
    problem = MATCH | {"plant": plant.table(error=error), "limits": {"S": 1.25, "T": 1.1}}
    peaks, is_stable = plant.loop(solved("loopshape", problem | {"intergrid": prior}))
    assert is_stable and 1.1 < peaks["S"] <= 1.25 and peaks["T"] <= 1.1


def test_an_envelope_says_nothing_of_a_measured_plant():
    problem = GAIN | {"plant": HIDDEN.table(), "limits": {"GS": 1}, "intergrid": "auto"}
    assert "least damping" in refusal("loopshape", problem)


@pytest.mark.slow
def test_the_frequencies_to_measure_are_reported_and_written(tmp_path):
    run = invoke("loopshape", PROBLEMS / "loopshape" / "flexible-sweep.yaml", "--out", tmp_path)
    assert "too coarse" in run.stdout
    hz = [float(row["frequency_hz"]) for row in csv_rows(next(tmp_path.rglob("measure_next.csv")))]
    assert min(abs(np.array(hz) - 131)) < 3
    assert len(csv_rows(next(tmp_path.rglob("intervals.csv")))) == 216
