"""Margins against closed forms, and against `margin`."""

import numpy as np
import pytest

from tests.running import report, solve, solved


def unit_loop(plant, loop=None, **keys):
    """A problem whose best controller is the gain 1."""
    return {"plant": plant, "desired_loop": loop or plant, "structure": {"basis": [1]}} | keys


def table(G, omega, **facts):
    values = G(1j * omega)
    samples = {"omega": omega.tolist(), "re": values.real.tolist(), "im": values.imag.tolist()}
    return {"samples": samples, **facts}


def test_a_crossover_on_a_sample_keeps_its_phase_margin():
    keys = {"plant": "1/(s*(s+7))", "structure": {"type": "pd"}, "desired_loop": "10/(s*(s/7+1))"}
    document = solve("loopshape", keys | {"require": {"margins.phase": ">= 60"}})
    crossover = np.sqrt((np.sqrt(49**2 + 4 * 70**2) - 49) / 2)
    margins = document["result"]["margins"]
    assert document["status"] == "failed"
    assert margins["crossover"] == pytest.approx(crossover)
    assert margins["phase"] == pytest.approx(np.degrees(np.arctan(7 / crossover)))


@pytest.mark.parametrize("timing", [{}, {"zoh": 1e-4}])
def test_a_conditionally_stable_loop_has_the_figures_of_margin(timing):
    # By Routh, k (s + 1)^2 / s^3 needs k > 1/2.
    loop = "2*(s+1)^2/(s^3*(0.01*s+1))"
    plant = {"tf": loop} | timing
    document = solve("loopshape", unit_loop(plant, plant))
    result = document["result"]
    keys = {"plant": plant, "controller": result["parameters"][0]}
    classical = solve("margin", keys)["result"]["classical"]
    names = {"gain": "gain_margin_up", "gain_down": "gain_margin_down", "phase": "phase_margin_deg"}
    assert {name: result["margins"][name] for name in names} == {
        name: classical[other] for name, other in names.items()
    }
    assert result["margins"]["gain_down"] == pytest.approx(0.25, rel=0.03)
    assert "conditionally stable" in " ".join(document["warnings"])


def test_a_demand_on_the_downward_gain_margin():
    # k / (s - 1) is stable for k > 1.
    keys = unit_loop("1/(s-1)", "2/(s-1)", margins={"gain_down": 0.25})
    result = solved("loopshape", keys)
    assert 4 <= result["parameters"][0] < 4.1
    assert result["margins"]["gain_down"] == pytest.approx(1 / result["parameters"][0])


def test_dead_time_and_a_table_share_the_definitions():
    plant = {"tf": "1/s", "delay": 1}
    due = {"gain": np.pi / 2, "gain_down": 0, "phase": 90 - np.degrees(1), "crossover": 1}
    assert solved("loopshape", unit_loop(plant))["margins"] == pytest.approx(due)
    measured = table(lambda s: np.exp(-s) / s, np.geomspace(0.01, 10, 900), integrators=1)
    assert solved("loopshape", unit_loop(measured, plant))["margins"] == pytest.approx(due, 1e-3)


def test_margins_that_are_set_below_a_table():
    unstable = table(lambda s: 4 / (s - 1), np.geomspace(0.05, 100, 99), unstable_poles=1)
    margins = solved("loopshape", unit_loop(unstable, "4/(s-1)"))["margins"]
    assert margins["gain_down"] == pytest.approx(0.25, rel=0.01)
    slow = table(lambda s: 0.01 / s, np.geomspace(1, 100, 99), integrators=1)
    margins = solved("loopshape", unit_loop(slow, "0.01/s"))["margins"]
    assert (margins["phase"], margins["crossover"]) == pytest.approx((90, 0.01), rel=1e-3)


@pytest.mark.parametrize("measured", [False, True])
def test_margins_are_the_worst_within_a_radius(measured):
    # The discs of radius 0.3 |L| about 1 / s fill a cone of half-angle asin 0.3.
    plant = {"tf": "1/s", "uncertainty": 0.3}
    if measured:
        omega = np.geomspace(0.01, 100, 2000)
        plant = table(lambda s: 1 / s, omega, integrators=1)
        plant["samples"]["radius"] = (0.3 / omega).tolist()
    margins = solved("loopshape", unit_loop(plant, "1/s"))["margins"]
    assert margins["phase"] == pytest.approx(np.degrees(np.arccos(0.3)), rel=1e-4)
    assert margins["crossover"] == pytest.approx(0.7, rel=1e-4)


def test_demanded_margins_hold_within_a_radius():
    plant, wanted = {"tf": "1/(s+1)^3", "uncertainty": 0.2}, {"gain": 3}
    result = solved("loopshape", unit_loop(plant, "2.2/(s+1)^3", margins=wanted))
    L = result["parameters"][0] / (1j * np.linspace(0.5, 5, 100000) + 1) ** 3
    near = L[np.abs(L.imag) < 0.2 * np.abs(L)]
    reach = (np.sqrt(0.04 * np.abs(near) ** 2 - near.imag**2) - near.real).max()
    assert result["margins"]["gain"] == pytest.approx(1 / reach)
    assert result["margins"]["gain"] >= 3


@pytest.mark.parametrize(("gain", "warned"), [(0.5, False), (2, True)])
def test_a_loop_gain_of_one_at_infinity_is_warned_of(gain, warned):
    text = " ".join(report("loopshape", unit_loop(f"{gain}*(s+2)/(s+1)")).split())
    assert ("gain at infinite frequency" in text) == warned


def test_a_table_that_ends_before_the_phase_crossover():
    """1/(s + 1)^3 is -1/8 at 1.73 rad/s, so the gain 4 has a margin of 2."""
    plant = table(lambda s: (s + 1) ** -3.0, np.geomspace(0.01, 1.6, 200))
    problem = unit_loop(plant, "4/(s+1)^3", limits={"S": 10})
    assert any("may be as low as 1.679" in text for text in solve("loopshape", problem)["warnings"])
    document = solve("loopshape", problem | {"require": {"margins.gain": ">= 3"}})
    assert document["status"] == "failed"
    assert document["result"]["margins"]["gain"] == pytest.approx(abs(1 + 1.6j) ** 3 / 4)
    gain = solved("loopshape", problem | {"margins": {"gain": 3}})["parameters"][0]
    assert 3 <= 8 / gain < 3.6


def test_the_ripple_of_a_dead_time_peaks_at_its_limit_under_feedthrough():
    plant = {"tf": "(s+40)/(s+1) * (s+50)/(s+300)", "delay": 0.2}
    result = solved(
        "loopshape", {"plant": plant, "structure": {"type": "pi"}, "limits": {"S": 1.5}}
    )
    s = 1j * np.r_[np.linspace(0.01, 100, 10**5), np.linspace(1e8, 1e8 + 40, 10**5)]
    K = result["parameters"][0] + result["parameters"][1] / s
    G = (s + 40) / (s + 1) * (s + 50) / (s + 300) * np.exp(-0.2 * s)
    assert result["peaks"]["KS"] == pytest.approx(abs(K / (1 + G * K)).max(), 1e-6)


def test_the_derivative_term_is_printed_with_its_zero_at_the_origin():
    structure = {"type": "pid", "filter": 1.5915494309189535e-06}
    problem = {"plant": "1/(1e-4*s+1)^3", "structure": structure, "limits": {"S": 1.6}}
    assert "times 628318.53 s / (s + 628318.53)" in report("loopshape", problem)
