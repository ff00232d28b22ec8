"""Classical margins against closed forms, python-control and the independent check."""

import math
from dataclasses import replace
from fractions import Fraction

import control
import numpy as np
import pytest

from robustctl.algebra.expression import Name
from robustctl.algebra.parser import parse
from robustctl.algebra.rational import rational
from robustctl.certify.margin.classical import check_classical
from robustctl.lti.classical import LoopGain, classical_margins
from robustctl.methods.margin.report import classical_section
from tests.running import solve, solved

INF = math.inf
FIELDS = {
    "up": ("gain_margin_up", "gain_margin_up_frequency"),
    "down": ("gain_margin_down", "gain_margin_down_frequency"),
    "phase": ("phase_margin_deg", "phase_margin_frequency"),
    "delay": ("delay_margin", "delay_margin_frequency"),
    "modulus": ("modulus_margin", "modulus_margin_frequency"),
    "disk": ("disk_margin", "disk_margin_frequency"),
}


def from_coefficients(num, den, dt=None):
    num = [0] * (len(den) - len(num)) + list(num)
    return LoopGain(*(tuple(map(Fraction, p[::-1])) for p in (num, den)), dt)


def written(text, dt=None):
    L, variable = rational(parse(text, {v: Name(v) for v in "sz"})), "z" if dt else "s"
    parts = (p.coefficients(variable) for p in (L.numerator, L.denominator))
    return from_coefficients(*([c.constant_term for c in p] for p in parts), dt)


def confirmed(loop):
    margins = classical_margins(loop)
    [check] = check_classical(loop, margins)
    assert check.passed, check.detail
    return margins


def pair(margins, name):
    return tuple(getattr(margins, field) for field in FIELDS[name])


@pytest.mark.parametrize(
    ("text", "dt", "expected"),
    [
        ("(s^2+0.5*s+0.05)/s^3", None, {"down": (0.1, 0.05**0.5), "up": (INF, None)}),
        ("2/(s*(s+1)*(s+2))", None, {"up": (3, 2**0.5), "down": (0, None)}),
        ("5/s", None, {"phase": (90, 5), "delay": (math.pi / 10, 5), "modulus": (1, INF)}),
        ("2/(s-1)", None, {"down": (0.5, 0), "phase": (60, 3**0.5), "disk": (2 / 3, 0)}),
        ("-0.25/(s+1)", None, {"up": (4, 0), "phase": (INF, None), "delay": (INF, None)}),
        ("1/(s+1)", None, {"phase": (180, 0), "delay": (INF, None)}),
        ("0.5*(1-s)/(s+2)", None, {"up": (2, INF), "modulus": (0.5, INF)}),
        ("2*(s+1)/(s+4)", None, {"delay": (0, INF), "up": (INF, None)}),
        ("1", None, {"disk": (INF, None), "delay": (0, INF), "modulus": (2, 0)}),
        ("0/(s+1)", None, {"up": (INF, None), "modulus": (1, 0), "disk": (2, 0)}),
        ("-3", None, {"down": (1 / 3, 0), "up": (INF, None)}),
        ("s/(s^2+2)", None, {"up": (INF, None), "down": (0, None), "delay": (math.pi / 4, 2)}),
        ("(s^2+2)/(s+1)^3", None, {"down": (0, None), "up": (INF, None)}),
        ("((s+1)^4-(s^2+2)^2)/(s^2+2)^2", None, {}),
        ("(s^2+s+4)/(s^2-s+4)*(s+1)/(s-1)*(3-s)/(3+s)*-1", None, {}),
        ("(s^2+s+1)/(s^3+s^2+s)", None, {"phase": (90, 1)}),
        ("1e-12/(s*(s^2+2e-12*s+1))", None, {"up": (2, 1)}),
        ("2e120/(s*(s+1e40)*(s+2e40))", None, {"up": (3, 2**0.5 * 1e40)}),
        ("1/(s*(1e-15*s+1)^2)", None, {"up": (2e15, 1e15), "phase": (90, 1)}),
        ("1/(s+1)^30", None, {"up": (math.cos(math.pi / 30) ** -30, math.tan(math.pi / 30))}),
        ("1/(z-1)", 0.1, {"up": (2, math.pi / 0.1), "phase": (60, math.pi / 0.3)}),
        ("1/(z-1)", 0.1, {"delay": (0.1, math.pi / 0.3), "modulus": (0.5, math.pi / 0.1)}),
        ("2/(z-2)", 1, {"down": (0.5, 0), "up": (1.5, math.pi)}),
        ("0.5/(z-1-1e-40)", 1, {"down": (0, None)}),
        ("2", 1, {"delay": (0, math.pi)}),
        ("0.5/z^20", 1, {"delay": (INF, None), "phase": (INF, None)}),
        ("2e-27/((z-1)*(z-1+1e-9)*(z-1+2e-9))", 1e-9, {"up": (3, 2**0.5)}),
    ],
)
def test_closed_forms(text, dt, expected):
    margins = confirmed(written(text, dt))
    for name, values in expected.items():
        for found, value in zip(pair(margins, name), values, strict=True):
            assert found == (value and pytest.approx(value, rel=1e-7, abs=0)), name


@pytest.mark.parametrize(
    ("text", "dt"),
    [
        ("50/(5*s^3+10.25*s^2+6.25*s+1)", None),
        ("6/(s*(s+1)*(s+2))", None),
        ("(s-1)/((s-1)*(s+1))", None),
        ("-s/(s+1)", None),
        ("2/(z-1)", 1),
    ],
)
def test_an_unstable_or_marginal_loop_has_no_margins(text, dt):
    assert confirmed(written(text, dt)) is None


def test_a_crossover_that_needs_lead_sets_the_phase_margin_but_not_the_delay():
    margins = confirmed(written("3*s^2/((s+1)^2*(0.001*s+1))*100"))
    low, high = margins.phase_margin_frequency, margins.delay_margin_frequency
    assert low == pytest.approx(299**-0.5, rel=1e-6)
    assert margins.phase_margin_deg == pytest.approx(
        math.degrees(2 * math.atan(low) + math.atan(low / 1000))
    )
    assert margins.delay_margin == pytest.approx(math.acos(-1 / 300) / high, rel=1e-4)


def random_loop(rng, dt):
    """The closed-loop poles are placed, so the open loop is often unstable."""
    closed = np.ones(1)
    for _ in range(rng.integers(1, 4)):
        pole = 10 ** rng.uniform(-0.7, 0.7) * np.exp(1j * rng.uniform(1.65, 3.1))
        pole = np.exp(pole * dt) if dt else pole
        closed = np.convolve(closed, [1, -2 * pole.real, abs(pole) ** 2])
    num = closed[1:] * rng.normal(size=len(closed) - 1) * 10 ** rng.uniform(-1.5, 0.3)
    return num, np.polysub(closed, num)


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("seed", range(12))
def test_random_loops_against_python_control_and_a_sweep(seed, dt):
    num, den = random_loop(np.random.default_rng(seed), dt)
    m = confirmed(from_coefficients(num, den, dt))
    w = np.linspace(0, math.pi / dt, 40_000) if dt else np.r_[0, np.logspace(-3, 5, 40_000)]
    L = control.tf(num, den, dt or 0)(np.exp(1j * w * dt) if dt else 1j * w)
    assert m.modulus_margin == pytest.approx(abs(1 + L).min(), rel=1e-3)
    assert m.disk_margin == pytest.approx(abs(2 * (1 + L) / (1 - L)).min(), rel=1e-3)

    def stable(k):
        poles = np.roots(np.polyadd(den, k * num))
        return (abs(poles) < 1).all() if dt else (poles.real < 0).all()

    inside = max(m.gain_margin_down, 1e-3) * 1.00001, min(m.gain_margin_up, 1e3) / 1.00001
    assert all(stable(k) for k in np.geomspace(*inside, 15))
    assert m.gain_margin_up == INF or not stable(m.gain_margin_up * 1.00001)
    assert m.gain_margin_down == 0 or not stable(m.gain_margin_down / 1.00001)
    if not dt:
        _, phases, _, _, crossovers, _ = control.stability_margins(control.tf(num, den), True)
        delays = np.radians(phases % 360) / crossovers
        assert m.phase_margin_deg == pytest.approx(min(abs(phases), default=INF))
        assert m.delay_margin == pytest.approx(min(delays, default=INF))


@pytest.mark.parametrize("name", FIELDS)
def test_the_check_catches_a_changed_margin(name):
    loop = written("(s^2+0.5*s+0.05)/(s^3*(0.1*s+1)^2)")
    margins, (value, frequency) = confirmed(loop), FIELDS[name]
    changes = [{key: getattr(margins, key) * k} for key in FIELDS[name] for k in (0.99, 1.01)]
    for change in [*changes, {value: 0.0 if name == "down" else INF, frequency: None}]:
        assert not check_classical(loop, replace(margins, **change))[0].passed, change
    assert not check_classical(loop, None)[0].passed


def test_the_check_catches_a_true_crossing_that_is_not_the_nearest():
    loop = written("1/(s+1)^8")
    further = {
        "gain_margin_up": math.cos(3 * math.pi / 8) ** -8,
        "gain_margin_up_frequency": math.tan(3 * math.pi / 8),
    }
    assert not check_classical(loop, replace(confirmed(loop), **further))[0].passed


def test_the_section_gives_units_and_names_the_ends_of_the_axis():
    figures = dict(classical_section(confirmed(written("1/(z-1)", 0.1)), 0.1).figures)
    assert figures["gain margin up"] == "x 2 (+6.021 dB) at 31.4159 rad/s (Nyquist)"
    assert figures["gain margin down"] == "unlimited"
    assert figures["delay margin"] == "0.1 s (1 samples) at 10.472 rad/s"


def test_the_command_reports_a_downward_margin_and_an_unstable_loop():
    problem = {"plant": {"tf": "(s^2+0.5*s+0.05)/s^3"}, "controller": {"tf": "1"}}
    margins = solved("margin", problem)["classical"]
    assert margins["gain_margin_down"] == pytest.approx(0.1)
    assert (margins["gain_margin_up"], margins["gain_margin_up_frequency"]) == ("inf", None)
    document = solve("margin", {**problem, "plant": {"tf": "50/(5*s^3+10.25*s^2+6.25*s+1)"}})
    assert (document["status"], document["result"]["classical"]["modulus_margin"]) == ("failed", 0)


def test_a_held_integrator_with_a_sample_of_delay_in_positive_feedback():
    """L = 0.1 / (z (z - 1)), whose poles reach the circle at a gain of 10 and an angle of pi/3."""
    problem = {
        "plant": {"tf": "1/s", "zoh": 0.1, "delay": 0.1},
        "controller": {"tf": "-1", "dt": 0.1, "feedback": "positive"},
    }
    margins = solved("margin", problem)["classical"]
    assert margins["gain_margin_up"] == pytest.approx(10)
    assert margins["gain_margin_up_frequency"] == pytest.approx(math.pi / 0.3)
    assert margins["gain_margin_down"] == 0


def test_a_critical_gain_beyond_the_floats_does_not_hide_the_least():
    # The first phase crossover is between the lags at 1e-50 and 1e-10, at their geometric mean.
    lags = "*".join(f"(1e{k}*s + 1)" for k in (90, 50, 10, -30, -70, -110, -150))
    found = classical_margins(written(f"0.5/({lags})"))
    assert found.gain_margin_up == pytest.approx(2e80, rel=1e-9)
    assert found.gain_margin_up_frequency == pytest.approx(1e-30, rel=1e-9, abs=0)
