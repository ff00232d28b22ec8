"""Many samples and many states take shorter ways, which must lead to the same answers."""

import numpy as np
import pytest
from scipy.optimize import brentq

from robustctl.lti.margins import curve_margins
from robustctl.methods.loopshape import schema, thinning
from tests.benchmarks.problems import PI, heat_rod
from tests.running import problem_of, solved


@pytest.mark.parametrize("spike", [1.0, 1.5])
def test_a_thinned_table_gives_the_optimum_of_the_whole(monkeypatch, spike):
    omega = np.geomspace(1e-2, 1e2, 4000)
    G = np.exp(-0.2j * omega) / (1j * omega + 1) ** 3
    monkeypatch.setattr(thinning, "KEPT", 100)
    with monkeypatch.context() as patch:
        patch.setattr(thinning, "MANY", 1000)
        left_out = np.setdiff1d(np.flatnonzero(omega > 0.7), thinning._kept(omega))
        G[left_out[3]] *= spike
        samples = {"omega": omega.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}
        thinned = solved("loopshape", keys := PI | {"plant": {"samples": samples}})
    kp, ki = thinned["parameters"]
    assert np.abs(1 / (1 + G * (kp + ki / (1j * omega)))).max() <= 1.4 * (1 + 1e-9)
    assert ki == pytest.approx(solved("loopshape", keys)["parameters"][1], rel=1e-4)


def test_the_deferred_grid_of_a_large_model_is_the_usual_one(monkeypatch):
    usual = problem_of("loopshape", heat_rod(24)).plants[0]
    monkeypatch.setattr(schema, "MANY_STATES", 10)
    deferred = problem_of("loopshape", heat_rod(24)).plants[0]
    assert callable(deferred.grid)
    assert np.array_equal(deferred.omega, usual.omega)


def test_only_the_turns_of_a_dead_time_that_matter_are_refined():
    """The phase of exp(-s) / (1 + s)^8 is -w - 8 atan(w)."""
    asked = []

    def curve(omega):
        asked.append(len(omega))
        return np.exp(-1j * omega) / (1 + 1j * omega) ** 8, np.zeros(len(omega))

    grid = np.linspace(0.01, 3000, 30_000)
    w = brentq(lambda w: w + 8 * np.arctan(w) - np.pi, 0, 1)
    assert curve_margins(curve, grid, np.inf)["gain"].value == pytest.approx((1 + w * w) ** 4)
    assert sum(count for count in asked if count < len(grid)) < 5000
