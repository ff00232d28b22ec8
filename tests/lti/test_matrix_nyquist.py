"""The generalised Nyquist count against closed-loop eigenvalues."""

import numpy as np
import pytest

from robustctl.lti.matrix_nyquist import MeasuredMatrix, generalised_count
from robustctl.lti.statespace import StateSpace
from tests.methods.loopshape.multivariable.matrix_oracle import Lags, is_stable, state_response

OMEGA = np.geomspace(0.01, 100, 150)


@pytest.mark.parametrize("count", [24, pytest.param(400, marks=pytest.mark.slow)])
def test_a_count_that_decides_is_right(count):
    verdicts = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        p, m = shape = [(2, 2), (2, 3), (3, 2), (3, 3)][seed % 4]
        a, rank = rng.uniform(0.3, 3, shape), min(shape)
        a[0, 0] = [1, 0, -0.3][seed % 3]
        plant = Lags.of(np.eye(p, m) + 0.4 * rng.normal(size=shape), a, rng.uniform(1, 4, shape))
        kp = 10 ** rng.uniform(-0.5, 1.3) * (np.eye(m, p) + 0.3 * rng.normal(size=(m, p)))
        sides = (np.eye(p), 0.3 * kp) if p <= m else (0.3 * kp, np.eye(m))
        K = [np.zeros((rank, rank)), *sides, kp]
        table = MeasuredMatrix(OMEGA, plant.response(OMEGA), None, a[0, 0] < 0, a[0, 0] == 0)
        verdicts.append(generalised_count(table, StateSpace(*K), np.zeros(rank, complex)).stable)
        assert verdicts[-1] in (None, is_stable(plant, K)), seed
    assert min(verdicts.count(True), verdicts.count(False)) >= count / 8
    assert verdicts.count(None) <= count / 3


def test_rigid_bodies_need_their_integrators_stated():
    G = np.array([[1, 0.3], [-0.2, 1]]) / -(OMEGA[:, None, None] ** 2) + 0j
    lead = StateSpace(-10 * np.eye(2), np.eye(2), -90 * np.eye(2), 10 * np.eye(2))
    found = [
        generalised_count(MeasuredMatrix(OMEGA, G, None, 0, n), lead, np.full(2, -10 + 0j))
        for n in (4, 2, 0)
    ]
    assert [each.stable for each in found] == [True, None, None]


def test_a_mode_between_two_samples_is_a_doubt():
    w = np.sqrt(OMEGA[110] * OMEGA[111])
    A = np.array([[-1, 0, 0], [0, 0, 1], [0, -(w**2), -2e-4 * w]])
    B, C = np.array([[1, 0], [0, 0], [0, 1.0]]), np.array([[1, 0, 0], [0, w**2, 0]])
    table = MeasuredMatrix(OMEGA, state_response(A, B, C, 0, OMEGA))
    K = StateSpace(np.zeros((2, 2)), np.eye(2), 0.05 * np.eye(2), np.zeros((2, 2)))
    assert np.linalg.eigvals(np.block([[A, -B @ K.C], [C, K.A]])).real.max() > 0
    assert "too sparse" in generalised_count(table, K, np.zeros(2, complex)).doubt
