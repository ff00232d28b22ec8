import numpy as np
import pytest
from numpy.testing import assert_allclose

from robustctl.errors import ProblemError
from robustctl.lti.interconnect import block_diagonal, feedback, lower_lft, parallel, series
from robustctl.lti.statespace import StateSpace
from robustctl.lti.transfer import transfer_coefficients
from tests.lti import linear_examples as examples

OMEGA = np.array([0.0, 0.3, 2.0])


@pytest.mark.parametrize("name", examples.CONTROLLERS)
def test_stiff_controllers_match_fifty_digits(name):
    system = examples.controller(name)
    for omega in (0.0, 3.0, 1e9):
        exact = examples.exact_response(system, omega)
        assert np.linalg.norm(system.response(omega)[0] - exact) < 1e-8 * np.linalg.norm(exact)


def test_steep_roll_off_keeps_its_relative_accuracy():
    omega = np.geomspace(1e-3, 1e6, 40)
    response = examples.all_pole(np.poly([-1.0] * 8)).response(omega)
    assert_allclose(response[:, 0, 0], (1j * omega + 1) ** -8, rtol=1e-8)


@pytest.mark.parametrize(
    ("den", "dt", "omega"),
    [([1, 1, 0], None, 0), ([1, 0, 4], None, 2), ([1, 1], 0.1, np.pi / 0.1), ([1, -2, 1], 1, 0)],
)
def test_a_pole_on_the_boundary_gives_inf(den, dt, omega):
    response = examples.all_pole(den, dt).response([omega, 0.7])
    assert np.isinf(response[0]).all() and np.isfinite(response[1]).all()


def test_infinite_frequency_gives_the_feedthrough():
    system = examples.random_stable(0)
    assert (system.response(np.inf)[0] == system.D).all()


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("n", [0, 3])
def test_connections_match_the_algebra_of_responses(dt, n):
    plant = examples.random_stable(1, dt)
    other = examples.random_stable(2, dt, 3, 3, 2) if n else StateSpace.static(np.ones((2, 3)))
    G, K = plant.response(OMEGA), other.response(OMEGA)
    assert_allclose(series(plant, other).response(OMEGA), K @ G)
    assert_allclose(parallel(other, other).response(OMEGA), 2 * K)
    assert_allclose(block_diagonal(plant, other).response(OMEGA)[:, 3:, 2:], K)
    assert_allclose(feedback(plant, other).response(OMEGA), np.linalg.solve(np.eye(3) + G @ K, G))
    wide = examples.random_stable(3, dt, 4, 3, 5)
    P = wide.response(OMEGA)
    closed = P[:, :2, 1:] @ K @ np.linalg.solve(np.eye(3) - P[:, 2:, 1:] @ K, P[:, 2:, :1])
    assert_allclose(lower_lft(wide, other).response(OMEGA), P[:, :2, :1] + closed)


def test_bad_connections_are_refused():
    with pytest.raises(ProblemError, match="ill-posed"):
        feedback(StateSpace.static(49.0), StateSpace.static(-1 / 49))
    with pytest.raises(ProblemError, match=r"3 output.*2 input"):
        series(examples.random_stable(0), examples.random_stable(1))
    with pytest.raises(ProblemError, match="continuous time"):
        parallel(examples.random_stable(0), examples.random_stable(1, 0.1))


def test_transfer_coefficients_have_exact_zeros_and_cancel_nothing():
    T = np.array([[3.0, 7, 1], [2, 5, 1], [1, 3, 2]])
    inverse = np.round(np.linalg.inv(T))
    A = T @ examples.all_pole([1, 3, 0, 0]).A @ inverse
    system = StateSpace(A, T[:, 2:], inverse[1:2], np.zeros((1, 1)))
    num, den = transfer_coefficients(system)
    assert (num.tolist(), den.tolist()) == ([1, 0], [1, 3, 0, 0])


@pytest.mark.parametrize("seed", range(12))
def test_companion_forms_of_any_spread_and_gain(seed):
    rng = np.random.default_rng(seed)
    den, gain = np.poly(-(10 ** rng.uniform(-4, 6, 6))), 10 ** rng.uniform(-10, 20)
    system = series(examples.all_pole(den), StateSpace.static(gain))
    omega = np.geomspace(1e-6, 1e8, 60)
    assert_allclose(system.response(omega)[:, 0, 0], gain / np.polyval(den, 1j * omega), rtol=1e-8)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("back", [0.0, 0.5, 1.0])
def test_a_long_chain_keeps_its_relative_accuracy(back, dt):
    """The determinant of a tridiagonal matrix has a recurrence, and its corner minor is 1."""
    n, omega = 40, np.geomspace(1e-2, 15 if dt else 1e4, 50)
    A = np.eye(n, k=-1) + back * np.eye(n, k=1) - 3 * np.eye(n)
    G = StateSpace(A, np.eye(n, 1) * [1, 2], np.eye(1, n, n - 1), np.zeros((1, 2)), dt)
    x, before, determinant = np.exp(1j * omega * dt) if dt else 1j * omega, 0, 1
    for _ in range(n):
        before, determinant = determinant, (x + 3) * determinant - back * before
    assert_allclose(G.response(omega)[:, 0], np.outer(1 / determinant, [1, 2]), rtol=1e-9)


def test_a_pole_of_a_long_chain_spoils_no_other_frequency():
    n, omega = 40, np.array([50.0, 0.0, 100.0])
    A = np.eye(n, k=-1) - np.diag(np.arange(n) > 0)
    G = StateSpace(A, np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)))
    found, s = G.response(omega).ravel(), 1j * omega[::2]
    assert np.isinf(found[1])
    assert_allclose(found[::2], 1 / (s * (s + 1) ** (n - 1)), rtol=1e-9)
