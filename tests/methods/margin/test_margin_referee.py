"""Loops that are hard to get right, and edited documents that must not verify."""

import mpmath
import numpy as np
import pytest

from tests.running import solve, solved
from tests.tampering import edited, holds, unchecked_figures

RANGED = {"k": {"nominal": 1, "range": [0.5, 2.5]}, "a": {"nominal": 1, "range": [0.9, 1.2]}}
LOOP = {"parameters": RANGED, "plant": "k/(s^3 + 3*s^2 + 3*a*s + 1)", "controller": "(s + 0.1)/s"}
ISLAND = {
    "parameters": {"k": {"nominal": 0.1}},
    "polynomial": "s^3 + (1+k)*s^2 + (1+k)*s + 0.5+4*k",
}
REDESIGN = {
    "parameters": {"a": {"nominal": 1}},
    "plant": "1/(s - a)",
    "controller": 2,
    "robustify": {"order": 0, "max_gain": 5},
}


def test_every_figure_is_checked():
    parameters = {"k": {"nominal": 2, "range": [1.5, 3]}, "m": {"range": [0.9, 1.2]}}
    document = solve("margin", {"parameters": parameters, "plant": "k/(m*s - 1)", "controller": 1})
    # An infinite distance is a lower bound, and stays true when it is made finite.
    assert unchecked_figures(document, skip=("certificate", "box_certificate", "crossing")) == []


@pytest.mark.parametrize("power", ["k", "k^3"])
def test_a_reach_may_not_span_an_unstable_island(power):
    """Routh: unstable where (1 + k)^2 < 0.5 + 4 k, which is 1 -/+ sqrt(1/2)."""
    document = solve("margin", ISLAND | {"polynomial": ISLAND["polynomial"].replace("k", power)})
    reach = document["result"]["reach"]["k"]
    assert reach["high"] ** (1 if power == "k" else 3) == pytest.approx(1 - 0.5**0.5)
    document["result"]["reach"]["k"] |= {"high": "inf", "distance": 0.1 - reach["low"]}
    assert not holds(document)


@pytest.mark.parametrize("stored", [True, False])
def test_the_box_from_the_ellipsoid_may_not_be_raised(stored):
    document = solve("margin", LOOP)
    result = document["result"]
    if not stored:
        del result["ellipsoid"]
    assert holds(document)
    assert 1.02 * result["ellipsoid_box"] < result["box"]["lower"]
    assert not holds(edited(document, ["ellipsoid_box"], 1.02 * result["ellipsoid_box"]))


def test_the_stages_of_a_redesign_are_checked_without_the_solver(monkeypatch):
    document = solve("margin", REDESIGN)
    monkeypatch.setattr("robustctl.analysis.margin.margins.affine_margin", None)
    assert unchecked_figures(document, skip=("certificate", "proofs", "distances")) == []
    del document["result"]["robustify"]["before"]["proofs"]
    assert holds(document)
    assert not holds(edited(document, ["robustify", "before", "radius"], {"lower": 2, "upper": 2}))


@pytest.mark.parametrize(("speed", "dt"), [(1, 1e-5), (1e6, 1e-9)])
def test_fast_sampling_tends_to_the_continuous_loop(speed, dt):
    """k / (s + 1)^6 has the critical gain sec(30 deg)^6, and poles at -1 + (-k)^(1/6)."""
    plant = {"tf": f"k/(s/{speed} + 1)^6", "zoh": dt}
    result = solved(
        "margin", {"parameters": {"k": {"nominal": 1}}, "plant": plant, "controller": 1}
    )
    critical, near = np.cos(np.pi / 6) ** -6, dt * speed
    assert result["classical"]["gain_margin_up"] == pytest.approx(critical, rel=2 * near)
    assert result["radius"]["upper"] == pytest.approx(critical - 1, rel=2 * near)
    poles = np.log(np.array(result["poles"]["re"]) + 1j * np.array(result["poles"]["im"])) / near
    assert np.abs((poles + 1) ** 6 + 1).max() < 10 * near


def test_poles_near_one_keep_their_digits_beside_dead_time():
    plant = {"poles": [0.9999] * 5, "gain": 1e-20, "dt": 1e-3, "delay": 8e-3}
    poles = solved("margin", {"plant": plant, "controller": 1})["poles"]
    with mpmath.workdps(60):
        for pole in map(mpmath.mpc, poles["re"], poles["im"]):
            assert abs(pole**8 * (pole - mpmath.mpf("0.9999")) ** 5 * 10**20 + 1) < 1e-9


@pytest.mark.parametrize(("gain", "status"), [(4.45, "failed"), (1, "ok")])
def test_freed_coefficients_are_not_rounded_into_another_loop(gain, status):
    plant = {"poles": [0.9995, 0.9995, 0.999, 0.997, 0.995, 0.995], "gain": 1.875e-17, "dt": 1e-3}
    problem = {"plant": plant, "controller": gain}
    freed, plain = solve("margin", problem | {"perturb": "coefficients"}), solve("margin", problem)
    assert (freed["status"], plain["status"]) == (status, status)
    assert freed["result"]["poles"] == plain["result"]["poles"]


@pytest.mark.parametrize("clock", [{}, {"zoh": 1e-3}])
@pytest.mark.parametrize(
    ("plant", "K", "count", "status"),
    [
        ([["(s + 2)/(s^2 + s - 2)"], ["(s - 1)/(s^2 + s - 2)"]], [[3, 1]], 2, "ok"),
        ([["1/(s - 1)", "1/(s - 1)"], [0, "1/(s + 1)"]], [[3, 0], [0, 1]], 2, "ok"),
        ([["(s - 1)/(s^2 - 1)", 0], [0, "1/s"]], [[1, 0], [0, 1]], 3, "failed"),
        ([["1/s", 1], ["2/s", "1/(s + 1)"]], [[1, 0], [0, 0.1]], 2, "ok"),
    ],
)
@pytest.mark.slow
def test_the_referee_counts_modes_as_the_manual_says(plant, K, count, status, clock):
    document = solve("margin", {"plant": {"tf": plant} | clock, "controller": {"tf": K}})
    assert document["status"] == status, document["message"]
    assert len(document["result"]["poles"]["re"]) == count


def test_a_conditionally_stable_loop_is_called_so():
    """s^3 + k (s + 1)^2 is stable for k > 1/2."""
    problem = {"plant": "(s + 1)^2/s^3", "controller": 2}
    assert "stable: it is unstable if its gain falls to 0.25" in str(
        solve("margin", problem)["warnings"]
    )
    assert "conditionally" not in str(solve("margin", LOOP)["warnings"])


def test_a_freed_polynomial_may_start_without_its_leading_term():
    problem = {"parameters": {"k": {"nominal": 0}}, "polynomial": "k*s^2 + s + 1"}
    assert solve("margin", problem | {"perturb": "coefficients"})["status"] == "failed"


@pytest.mark.parametrize(("square", "least"), [(1, 0), (-1, 0.2)])
def test_a_held_plant_with_a_zero_at_the_nyquist_frequency(square, least):
    """K(1) = 5, so the inverted pendulum needs a fifth of its gain."""
    plant = {"tf": f"1/(s^2 + {square})", "zoh": 0.01}
    result = solved("margin", {"plant": plant, "controller": "100 (z - 0.99) / (z - 0.8)"})
    assert result["classical"]["gain_margin_down"] == pytest.approx(least)


def test_a_range_that_ends_at_a_loss_of_degree_is_not_called_unstable():
    lag = {"t": {"nominal": 0.1, "range": [0, 0.2]}}
    document = solve("margin", {"parameters": lag, "plant": "1/((s+1)*(t*s+1))", "controller": 1})
    assert document["status"] == "failed"
    assert "loses a pole to infinity" in document["message"]
