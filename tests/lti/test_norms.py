from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import slycot
from numpy.testing import assert_allclose

from robustctl.errors import ProblemError
from robustctl.linalg.lyapunov import solve_lyapunov
from robustctl.linalg.stability import is_stable
from robustctl.lti.interconnect import parallel
from robustctl.lti.norms import h2_norm, level_crossings, peak_gain
from robustctl.lti.reduction import balance
from robustctl.lti.statespace import StateSpace
from tests.lti import linear_examples as examples
from tests.reference_data import reference_path

WIDE = np.geomspace(1e-6, 1e12, 2000)


def gains(response):
    return np.linalg.norm(response, 2, axis=(1, 2))


def assert_crossings_found(system, omega, level):
    above = gains(system.response(omega)) > level
    changes = np.flatnonzero(above[1:] != above[:-1])
    found = level_crossings(system, level)
    assert changes.size
    assert all(((omega[k] <= found) & (found <= omega[k + 1])).any() for k in changes)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("seed", range(8))
def test_norms_agree_with_slicot_and_the_gramian(dt, seed):
    G = examples.random_stable(seed, dt)
    kind = "C" if dt is None else "D"
    peak = slycot.ab13dd(kind, "I", "S", "D", 6, 2, 3, G.A, np.eye(6), G.B, G.C, G.D)[0]
    assert peak_gain(G).value == pytest.approx(peak, rel=1e-8)
    energy = np.trace(G.B.T @ solve_lyapunov(G.A, G.C.T @ G.C, dt) @ G.B)
    assert h2_norm(replace(G, D=0 * G.D)) ** 2 == pytest.approx(energy)


def test_a_very_light_resonance():
    system = examples.all_pole([1, 2e-5 * 7, 49])
    peak = peak_gain(system)
    assert peak.value == pytest.approx(1 / (49 * 2e-5), rel=1e-8)
    assert_allclose(level_crossings(system, peak.value / 2**0.5), [7 - 7e-5, 7 + 7e-5], rtol=1e-9)


def test_unstable_marginal_and_static_models():
    assert peak_gain(examples.all_pole([1, -2])).value == pytest.approx(0.5)
    assert peak_gain(examples.all_pole([1, 0, 2])).value == np.inf
    assert peak_gain(StateSpace.static([[3, 4]])).value == pytest.approx(5)
    assert h2_norm(StateSpace.static([[3, 4]], 0.1)) == pytest.approx(5)
    assert balance(StateSpace.static(2.0)).residualise(0).D == 2


@pytest.mark.parametrize("dt", [None, 0.1])
def test_crossings_of_a_complex_model(dt):
    G = examples.random_stable(4, dt)
    G = replace(G, B=G.B @ np.array([[1, 2j], [0.5, 1 - 1j]]))
    omega = np.linspace(-30, 30, 3001)
    for level in np.quantile(gains(G.response(omega)), [0.2001, 0.9001]):
        assert_crossings_found(G, omega, level)


@pytest.mark.parametrize("decades", [9, 12, 13.5, 20])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_crossings_of_lags_that_lie_decades_apart(decades, imaginary):
    # Between unitary matrices the singular values are a / |s + a|, which is 0.6 at omega = 4 a / 3.
    a, rng = np.logspace(-decades / 2, decades / 2, 6), np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(2, 6, 6)) + imaginary * rng.normal(size=(2, 6, 6)))[0]
    found = level_crossings(StateSpace(np.diag(-a), a[:, None] * V, U, np.zeros((6, 6))), 0.6)
    assert_allclose(np.abs(found[:, None] / (4 * a / 3) - 1).min(axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("name", examples.CONTROLLERS)
def test_stiff_controllers(name):
    K = examples.controller(name)
    response = K.response(WIDE)
    peak = gains(response).max()
    assert peak * (1 - 1e-8) <= peak_gain(K).value <= peak * 1.01
    for share in (0.9, 0.1, 0.02):
        assert_crossings_found(K, WIDE, share * peak)
    balanced = balance(K)
    for order in range(K.order + 1):
        for reduced in (balanced.truncate(order), balanced.residualise(order)):
            error = gains(reduced.response(WIDE[::20]) - response[::20]).max()
            assert error <= balanced.error_bound(order) + 1e-8 * peak
            assert is_stable(reduced.A)


@pytest.mark.parametrize("name", ["building", "cdplayer"])
def test_published_hankel_values(name):
    data = scipy.io.loadmat(reference_path(f"reduction/{name}.mat"))
    A, B, C = (data[key].astype(float) for key in "ABC")
    values = balance(StateSpace(A, B, C, 0 * C @ B)).hankel_singular_values
    assert_allclose(values, data["hsv"].ravel(), rtol=1e-6, atol=1e-13 * values[0])


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_marginal_poles_are_kept_and_duplicate_states_dropped(dt, seed):
    stable = examples.random_stable(seed, dt, 4, 1, 1)
    marginal = examples.all_pole(np.poly([0, 0, 2] if dt is None else [1, 1, 2]), dt)
    G = parallel(marginal, parallel(stable, stable))
    Z = np.linalg.qr(np.random.default_rng(seed).normal(size=(11, 11)))[0]
    balanced = balance(replace(G, A=Z.T @ G.A @ Z, B=Z.T @ G.B, C=G.C @ Z))
    assert balanced.kept_order == 3
    omega = np.geomspace(0.1, 30, 50)
    for order in range(3, 12):
        for reduced in (balanced.truncate(order), balanced.residualise(order)):
            error = gains(reduced.response(omega) - G.response(omega)).max()
            assert error <= balanced.error_bound(order) + 1e-6
    assert balanced.error_bound(7) < 1e-9
    with pytest.raises(ProblemError, match="at least 3"):
        balanced.truncate(2)
