"""The factors on the loop gain that are stable, and the figures of an unstable loop."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.running import report, solve
from tests.tampering import edited, holds, unchecked_figures

LAGS = "50/(5*s^3+10.25*s^2+6.25*s+1)"
TWO_WINDOWS = "(s^2+2*s+4)/(s*(s+4)*(s+6)*(s^2+1.4*s+1))"
UNSTABLE_LIMIT = math.hypot(1, brentq(lambda w: math.atan(w) - 0.2 * w, 1, 10))


def test_an_unstable_loop_has_its_crossovers_and_the_factor_that_would_stabilise_it():
    problem = {"plant": LAGS, "controller": 1}
    document = solve("margin", problem)
    result, margins = document["result"], document["result"]["classical"]
    assert document["status"] == "failed"
    assert "A factor below 0.23625 on the loop gain" in document["message"]
    assert result["stable_gains"] == [[0, pytest.approx(0.23625)]]
    w = brentq(lambda w: abs(np.polyval([5, 10.25, 6.25, 1], 1j * w)) - 50, 1, 5)
    angle = np.degrees(np.angle(-1 / np.polyval([5, 10.25, 6.25, 1], 1j * w)))
    assert angle < 0
    assert [margins["phase_margin_deg"], margins["phase_margin_frequency"]] == pytest.approx(
        [angle, w]
    )
    assert result["crossovers"]["phase"] == [
        pytest.approx({"frequency": math.sqrt(1.25), "gain_margin": 0.23625})
    ]
    assert "Hz" in report("margin", problem)
    figures = unchecked_figures(document)
    assert not [name for name in figures if name.startswith(("stable", "cross", "classical"))]
    assert not holds(edited(document, ["stable_gains"], []))


@pytest.mark.parametrize(
    ("plant", "controller", "due"),
    [
        ("0.5/(s-1)", 1, [2, math.inf]),
        ("1/s^2", 1, []),
        ("1/(s+1)^3", {"tf": -2, "feedback": "positive"}, [0, 4]),
        ({"tf": "1/s", "zoh": 0.1, "delay": 0.1}, 20, [0, 0.5]),
        ("exp(-s)/s", 2, [0, math.pi / 4]),
        ("exp(-0.2*s)/(s-1)", 0.5, [2, 2 * UNSTABLE_LIMIT]),
        ("exp(-s)*(s+1)/(s+2)", 2, [0, 0.5]),
        ([["1/(s+1)^3", 0], [0, "1/(s+1)^3"]], [[10, 0], [0, 10]], [0, 0.8]),
        ([["1/(s-1)", 1], [0, "exp(-s)/s"]], [[4, 0], [0, 2]], [0.25, math.pi / 4]),
    ],
)
def test_closed_forms(plant, controller, due):
    found = solve("margin", {"plant": plant, "controller": controller})["result"]["stable_gains"]
    assert [float(end) for interval in found for end in interval] == pytest.approx(due)


def test_every_interval_of_a_conditionally_stable_loop_is_given():
    document = solve("margin", {"plant": TWO_WINDOWS, "controller": 10})
    (_, first), (second, third) = document["result"]["stable_gains"]
    for k in (first, second, third):
        roots = np.roots(np.polyadd([1, 11.4, 39, 43.6, 24, 0], 10 * k * np.array([1, 2, 4])))
        assert roots.real.max() == pytest.approx(0, abs=1e-9)
    assert not holds(edited(document, ["stable_gains", 1, 1], 1.01 * third))
    assert not holds(edited(document, ["stable_gains", 1, 0], 0.99 * second))
