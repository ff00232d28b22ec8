"""Designs with no desired loop, judged by python-control and by closed forms."""

import control
import numpy as np
import pytest

from tests.running import PROBLEMS, problem_of, saved, solve, solved

PI = {"structure": {"type": "pi"}, "limits": {"S": 1.4}}
OMEGA = np.geomspace(1e-4, 1e4, 20000)
s = control.tf("s")


def law(result):
    K = result["controller"]
    return control.tf(K["num"], K["den"], K["dt"] or 0)


@pytest.mark.parametrize(("gain", "rate"), [(1, 1), (-2e4, 1e-3)])
def test_the_published_optimum_for_three_lags_in_any_units(gain, rate):
    # Astrom, Panagopoulos and Hagglund give kp = 0.633 and Ti = 1.95 for Ms = 1.4.
    result = solved("loopshape", PI | {"plant": f"{gain}/(s/{rate}+1)^3"})
    assert result["pid"]["Kp"] * gain == pytest.approx(0.633, abs=0.005)
    assert result["pid"]["Ti"] * rate == pytest.approx(1.95, abs=0.02)
    assert result["guarantee"] == "all-frequencies"


@pytest.mark.parametrize(
    ("text", "G", "structure"),
    [
        ("1/(s*(s+1)^2)", 1 / (s * (s + 1) ** 2), {"type": "pi"}),
        ("4/((s-1)*(0.02*s+1)^2)", 4 / ((s - 1) * (0.02 * s + 1) ** 2), {"type": "pi"}),
        (
            "1/(s+1)^3",
            1 / (s + 1) ** 3,
            {"type": "laguerre", "pole": 3, "order": 2, "fixed": "1/s"},
        ),
        (
            {"tf": "1/(s+1)^2", "zoh": 0.2},
            control.c2d(1 / (s + 1) ** 2, 0.2),
            {"type": "fir", "order": 1, "fixed": "z/(z-1)"},
        ),
    ],
)
def test_limits_hold_on_a_dense_grid(text, G, structure):
    result = solved(
        "loopshape", {"plant": text, "structure": structure, "limits": {"S": 1.6, "T": 1.5}}
    )
    T = control.feedback(law(result) * G)
    omega = OMEGA[np.pi / G.dt > OMEGA] if G.dt else OMEGA
    values = T(np.exp(1j * omega * G.dt) if G.dt else 1j * omega)
    assert (np.abs(T.poles()) < 1 if G.dt else T.poles().real < 0).all()
    assert 0.999 < max(np.abs(1 - values).max() / 1.6, np.abs(values).max() / 1.5) <= 1 + 1e-8


def test_margins_and_parameter_bounds():
    margins = {"gain": 4, "phase": 55, "crossover": 0.3}
    keys = {"plant": "1/(s+1)^3", "margins": margins}
    result = solved(
        "loopshape", keys | {"structure": {"type": "pi", "bounds": [[0, 0.9], [0, None]]}}
    )
    gain, phase, _, crossover = control.margin(law(result) / (s + 1) ** 3)
    assert gain >= 4
    assert 55 <= phase < 56
    assert crossover >= 0.3
    assert result["parameters"][0] <= 0.9
    assert result["margins"]["phase"] == pytest.approx(phase, abs=0.05)


@pytest.mark.parametrize(
    ("dt", "poles"), [(None, [-1, "-2+3j", "-2-3j"]), (0.5, [0.4, "0.2+0.5j", "0.2-0.5j"])]
)
def test_the_orthonormal_basis_is_orthonormal(dt, poles):
    plant = {"tf": "1/(s+1)", "zoh": dt}
    keys = PI | {"plant": plant, "structure": {"type": "orthonormal", "poles": poles}}
    omega = np.linspace(0, np.pi / dt, 2001) if dt else np.append(0, np.geomspace(1e-4, 1e6, 9000))
    phi = problem_of("loopshape", keys).basis.response(omega)[:, 1:]
    gram = np.trapezoid((phi[:, :, None] * phi[:, None].conj()).real, omega, axis=0)
    assert gram * (dt or 1) / np.pi == pytest.approx(np.eye(3), abs=1e-4)


def test_a_radius_holds_for_every_plant_within_it():
    result = solved("loopshape", PI | {"plant": {"tf": "1/(s+1)^3", "uncertainty": 0.2}})
    L = (law(result) / (s + 1) ** 3)(1j * OMEGA)
    assert result["guarantee"] == "all-frequencies"
    assert (1 / (np.abs(1 + L) - 0.2 * np.abs(L))).max() == pytest.approx(1.4, rel=1e-3)


def test_an_interval_plant_is_checked_by_margin():
    result = solved(
        "loopshape", PI | {"plant": {"num": [[0.8, 1.2]], "den": [1, 3, [2.5, 3.5], 1]}}
    )
    assert result["families"][0]["margin"]["box"]["lower"] > 1


@pytest.mark.slow
def test_a_table_gives_a_pid_and_its_plots(tmp_path):
    document = saved("loopshape", PROBLEMS / "loopshape" / "measured-pid.yaml", tmp_path)
    K = law(document["result"])
    G = 2 * control.tf(*control.pade(0.01, 6)) / ((0.5 * s + 1) * (0.05 * s + 1))
    assert document["status"] == "ok"
    assert control.feedback(K * G).poles().real.max() < 0
    assert np.abs(1 / (1 + (K * G)(1j * OMEGA))).max() < 1.45
    assert {"nyquist.png", "bode.svg", "sensitivities.png"} <= set(document["provenance"]["files"])


def test_impossible_demands_are_never_ok():
    clash = solve("loopshape", PI | {"plant": "1/(s+1)", "limits": {"S": 0.4, "T": 0.4}})
    assert (clash["status"], "S + T = 1" in clash["message"]) == ("failed", True)
    too_fast = solve("loopshape", PI | {"plant": "(1-s)/(s+1)^2", "margins": {"crossover": 5}})
    assert too_fast["status"] == "inconclusive"
    assert "only the linearisation" in too_fast["message"]


def test_the_advised_number_of_samples_does_and_auto_needs_fewer():
    path = PROBLEMS / "loopshape" / "pd-too-few-samples.yaml"
    needed = solve("loopshape", path)["result"]["samples_needed"]
    assert needed < 10000
    assert solved("loopshape", path, f"frequencies.points={needed}")["guarantee"] == "intergrid"
    assert solved("loopshape", path, "intergrid=auto")["envelope"]["beta"] > 1.1
