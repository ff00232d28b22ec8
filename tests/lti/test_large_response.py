"""The quicker routes that only a large model takes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustctl.lti import closed_response as closing
from robustctl.lti.statespace import StateSpace

ORDER = 64
OMEGA = np.geomspace(0.01, 3, ORDER)


def modal(dt, stiffness=1.0):
    """A model in turned states, and its response from its poles and residues."""
    rng = np.random.default_rng(0)
    poles = -np.geomspace(0.1, 10 * stiffness, ORDER)
    poles, x = (np.exp(poles * dt), np.exp(1j * OMEGA * dt)) if dt else (poles, 1j * OMEGA)
    Q = np.linalg.qr(rng.normal(size=(ORDER, ORDER)))[0]
    B, C, D = (rng.normal(size=shape) for shape in ((ORDER, 3), (3, ORDER), (3, 3)))
    response = C / (x[:, None, None] - poles) @ B + D
    return StateSpace(Q * poles @ Q.T, Q @ B, C @ Q.T, D, dt), response


@pytest.mark.parametrize(("dt", "stiffness"), [(None, 1), (None, 1e3), (0.01, 1), (1.0, 1)])
def test_long_and_short_sweeps_match_partial_fractions(dt, stiffness):
    system, due = modal(dt, stiffness)
    assert_allclose(system.response(OMEGA), due, rtol=1e-8)
    assert_allclose(system.response(OMEGA[:3]), due[:3], rtol=1e-8)


@pytest.mark.parametrize("spacing", [0.0, 0.01, 30.0])
def test_a_long_cascade_keeps_its_relative_accuracy(spacing):
    rates = 1 + spacing * np.arange(ORDER)
    A, unit = rates[:, None] * (np.eye(ORDER, k=-1) - np.eye(ORDER)), np.eye(ORDER)
    system = StateSpace(A, unit[:, :1], unit[-1:], np.zeros((1, 1)))
    due = np.prod(rates / (1j * OMEGA[:, None] + rates), axis=1)
    assert_allclose(system.response(OMEGA)[:, 0, 0], due, rtol=1e-8)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("spoilt", [False, True])
def test_a_closed_response_does_not_rest_on_its_schur_form(dt, spoilt, monkeypatch):
    plant, P = modal(dt)
    gain = 0.01 + 0.01 * spoilt
    if spoilt:  # With this one every step is tiny, and so seems to have settled.
        form = 1e30 * np.eye(ORDER, dtype=complex), np.eye(ORDER, dtype=complex)
        monkeypatch.setattr(closing, "complex_schur", lambda A: form)
    else:
        monkeypatch.delattr(closing, "_solved")
    due = P[:, :2, :2] + P[:, :2, 2:] * gain / (1 - gain * P[:, 2:, 2:]) * P[:, 2:, :2]
    found = closing.closed_response(plant, StateSpace.static(gain, dt), OMEGA[::9])
    assert_allclose(found, due[::9], rtol=1e-9)
