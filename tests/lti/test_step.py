"""Step responses and all-pass interpolants, against closed forms."""

import math

import numpy as np
import pytest

from robustctl.errors import NumericalError
from robustctl.lti.all_pass import all_pass
from robustctl.lti.delay import DelaySystem
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import step_response, with_pade
from tests.lti.test_delay import chain, gain, lags, tf, unity


def curve(system):
    found = step_response(system)
    return found.times[1:], found.values[1:, 0, 0]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_a_delayed_integrator_follows_its_series(scale):
    t, y = curve(unity(chain(tf([1 / scale], [1, 0]), lags(scale))))
    early = t / scale < 25
    x = t[early] / scale
    due = sum(-((-(x - k).clip(0)) ** k) / float(math.factorial(k)) for k in range(1, 26))
    assert y[early] == pytest.approx(due, abs=1e-3) and y[-1] == pytest.approx(1)


def test_a_very_short_dead_time_has_a_long_tail():
    t, y = curve(unity(chain(tf([1], [1, 0]), lags(1e-7))))
    assert y == pytest.approx(1 - np.exp(-t), abs=1e-5)


def test_a_neutral_loop_jumps_at_each_dead_time():
    found = step_response(unity(chain(gain(0.6), lags(0.7))))
    k = np.arange(12)
    for share in (0.001, 0.999):
        due = 0.375 * (1 - (-0.6) ** k)
        assert found.at(0.7 * (k + share)).ravel() == pytest.approx(due, abs=1e-9)


def test_a_spike_keeps_its_area_through_a_dead_time():
    t, y = curve(chain(tf([1, 0], [1e-5, 1]), lags(1.0), tf([1], [1, 1])))
    assert y[t > 1.001] == pytest.approx(np.exp(1 - t[t > 1.001]), abs=1e-3)
    assert not y[t < 1].any()


def test_a_stiff_system_keeps_its_slow_mode():
    t, y = curve(chain(tf([1], [1e-9, 1]), tf([1], [1e3, 1])))
    assert y == pytest.approx(1 - np.exp(-t / 1e3), abs=1e-7) and len(t) < 10_000


@pytest.mark.parametrize("pole", [0.0, -0.9, 1 - 1e-6])
def test_a_sampled_lag_is_exact_at_its_samples(pole):
    t, y = curve(DelaySystem(StateSpace.from_matrix(np.array([[pole, 1], [1 - pole, 0]]), 1, 0.5)))
    assert y == pytest.approx(1 - pole ** np.round(2 * t), abs=1e-8)


def test_an_unstable_system_has_no_step_response():
    with pytest.raises(NumericalError, match="does not settle"):
        step_response(tf([1], [1, -1]))


def test_pade_factors_have_the_phase_of_the_dead_time():
    assert with_pade(lags(2.0)).response(1.3).item() == pytest.approx(np.exp(-2.6j), abs=1e-9)


@pytest.mark.parametrize("dt", [None, 0.3])
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 2), (2, 3), (3, 3)])
def test_an_all_pass_has_the_value_and_the_size(shape, dt):
    rng = np.random.default_rng(sum(shape))
    full = rng.normal(size=(*shape, 2)) @ [1, 1j]
    for Delta in (full, np.outer(full[:, 0], full[0]), full.real + 0j, -1j * np.eye(*shape)):
        system = all_pass(Delta, 2.0, dt)
        np.testing.assert_allclose(system.response(2.0)[0], Delta, atol=1e-9)
        gains = np.linalg.norm(system.response([0, 0.1, 7, 10]), 2, axis=(1, 2))
        assert gains == pytest.approx(np.linalg.norm(Delta, 2))
        found = np.linalg.eigvals(system.A)
        assert (abs(found) < 1 if dt else found.real < 0).all()
