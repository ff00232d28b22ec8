"""`margin` on a table, against the exact margins of the model that the table came from."""

import math

import numpy as np
import pytest

from tests.running import PROBLEMS, csv_rows, refusal, saved, solve, solved
from tests.tampering import edited, holds, unchecked_figures


def table(G, low=0.01, high=100, points=300, share=0.0, **keys):
    omega = np.geomspace(low, high, points)
    values = G(1j * omega)
    samples = {"omega": omega.tolist(), "re": values.real.tolist(), "im": values.imag.tolist()}
    if share:
        samples["radius"] = (share * np.abs(values)).tolist()
    return {"samples": samples} | keys


def lags(s):
    return 2 / (s + 1) ** 3


def held(s):
    return 0.1 / (np.exp(0.1 * s) - 1)


@pytest.mark.parametrize(
    ("measured", "model", "controller"),
    [
        (table(lags), "2/(s+1)^3", "1 + 0.2/s"),
        (table(lags, delay=0.3), "2*exp(-0.3*s)/(s+1)^3", {"tf": 1, "delay": 0.1}),
        (table(lags), "2/(s+1)^3", "0.4*(s+1)/(s-0.1)"),
        (table(lambda s: 2 / (s - 1), unstable_poles=1, delay=0.2), "2*exp(-0.2*s)/(s-1)", 1),
        (table(held, high=10 * math.pi, dt=0.1, integrators=1), {"tf": "1/s", "zoh": 0.1}, "3/z"),
    ],
)
def test_the_margins_are_those_of_the_model(measured, model, controller):
    found, due = (
        solved("margin", {"plant": plant, "controller": controller})["classical"]
        for plant in (measured, model)
    )
    for name, value in due.items():
        if not name.startswith(("modulus_margin_", "disk_margin_", "gain_margin_down_")):
            assert found[name] == pytest.approx(value, rel=1e-3), name


def test_a_radius_gives_the_worst_margins_within_it():
    document = solve("margin", {"plant": table(lambda s: 1 / s, share=0.2, integrators=1)})
    margins = document["result"]["classical"]
    assert margins["phase_margin_deg"] == pytest.approx(90 - math.degrees(math.asin(0.2)), 1e-3)
    assert margins["modulus_margin"] == pytest.approx(math.sqrt(1 - 0.2**2), 1e-3)
    L = (1 + 0.2 * np.exp(1j * np.linspace(0, math.tau, 1000))) / 1j
    assert margins["delay_margin"] == pytest.approx((np.angle(-L) / np.abs(L)).min(), 1e-3)
    document = solve("margin", {"plant": table(lags, share=0.2), "controller": 3.6})
    assert (document["status"], document["result"]["nominal_stable"]) == ("failed", True)
    assert document["result"]["stable_gains"][0][1] < 4 / 3.6 / 1.2


def test_a_gain_margin_beyond_the_sweep_is_a_bound_and_passes_no_larger_demand():
    problem = {"plant": table(lags, high=1.2)}
    document = solve("margin", problem)
    assert document["result"]["classical"]["gain_margin_up"] == pytest.approx(1 / abs(lags(1.2j)))
    assert "gain_margin_up" in document["result"]["unseen"]
    assert not holds(edited(document, ["classical", "gain_margin_up"], "inf"))
    demand = {"require": {"classical.gain_margin_up": ">= 5"}}
    assert solve("margin", problem | demand)["status"] == "failed"


def test_a_controller_that_peaks_beyond_the_sweep_sets_the_bound():
    plant = table(lambda s: 1 / s, high=10, integrators=1)
    keys = {"plant": plant, "controller": "186*(s+5)/(s^2+13*s+930)"}
    s = 1j * np.linspace(10, 60, 5001)
    size = np.abs(186 * (s + 5) / s / (s**2 + 13 * s + 930)).max()
    assert solved("margin", keys)["classical"]["gain_margin_up"] == pytest.approx(1 / size, 1e-5)


def test_two_integrators_leave_the_downward_margin_unseen():
    result = solved("margin", {"plant": table(lambda s: (s + 1) / s**2, 0.1, integrators=2)})
    assert result["classical"]["gain_margin_down"] == pytest.approx(0.01 / abs(1 + 0.1j))
    assert "gain_margin_down" in result["unseen"]


@pytest.mark.parametrize(
    ("plant", "advice"),
    [
        (table(lags, high=0.5), "higher frequency"),
        (table(lambda s: 1 / s, low=2, integrators=1), "lower frequency"),
        (table(lambda s: 1 / s), "`integrators: 1`"),
        (table(lambda s: 1 / (s + 0.5) / (s**2 / 100 + 2e-4 * s + 1), points=40), "more finely"),
    ],
)
def test_a_sweep_that_does_not_decide_is_inconclusive(plant, advice):
    document = solve("margin", {"plant": plant})
    assert (document["status"], document["result"]["classical"]) == ("inconclusive", None)
    assert advice in document["message"]


def test_a_known_delay_cannot_hide_in_whole_turns_between_samples():
    omega = np.arange(400) * 0.5
    G = 3 / (0.1j * omega + 1) ** 2
    samples = {"omega": omega.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}
    assert solve("margin", {"plant": {"samples": samples, "delay": 4 * math.pi}})["status"] != "ok"


def test_the_sign_is_never_guessed():
    problem = {"plant": table(lambda s: -lags(s))}
    assert "`controller: -1`" in refusal("margin", problem)
    assert solved("margin", problem | {"controller": -1})["stable_gains"] == [
        [0, pytest.approx(4, 1e-3)]
    ]
    document = solve("margin", problem | {"controller": 1})
    assert document["status"] == "failed"
    assert "wrong sign" in document["warnings"][0]


@pytest.mark.parametrize(
    "keys",
    [
        {"region": {"decay": 1}},
        {"uncertainty": [{"type": "input", "weight": 0.1}]},
        {"controller": "1/(s^2+1)"},
        {"controller": "k", "parameters": {"k": [1, 2]}},
    ],
)
def test_what_a_table_cannot_answer_is_refused(keys):
    assert next(iter(keys)) in refusal("margin", {"plant": table(lags, points=20)} | keys)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1, 8])
def test_every_figure_is_checked(gain):
    document = solve("margin", {"plant": table(lags, points=100), "controller": gain})
    assert unchecked_figures(document) == []


def test_an_unstable_loop_has_a_negative_phase_margin():
    document = solve("margin", {"plant": table(lags), "controller": 8})
    angle = 180 - 3 * math.degrees(math.acos(16 ** (-1 / 3)))
    assert document["status"] == "failed"
    assert document["result"]["classical"]["phase_margin_deg"] == pytest.approx(angle, 1e-3)
    assert document["result"]["stable_gains"] == [[0, pytest.approx(0.5, 1e-3)]]


@pytest.mark.slow
def test_the_files_give_hertz_too(tmp_path):
    document = saved("margin", PROBLEMS / "margin/measured-loop.yaml", tmp_path)
    assert {"bode.png", "nyquist.png", "loop.csv"} <= set(document["provenance"]["files"])
    row = csv_rows(tmp_path / "margins.csv")[0]
    assert float(row["frequency"]) == pytest.approx(math.tau * float(row["hz"]))


@pytest.mark.parametrize("points", [204, 240, 300])
def test_a_resonance_between_two_samples_does_not_raise_the_gain_margin(points):
    """L = -1/2 at 1 rad/s, midway between samples whose phases differ by less than 45 degrees."""
    measured = table(lambda s: 0.06 / (s * (s**2 + 0.12 * s + 1)), points=points, integrators=1)
    assert 1.8 < solved("margin", {"plant": measured})["classical"]["gain_margin_up"] <= 2
