import numpy as np
import pytest

from robustctl.linalg.semidefinite import maximise_under_lmis


def test_the_least_eigenvalue_of_several_matrices():
    X = np.random.default_rng(0).normal(size=(5, 3, 6)).view(complex)
    A, F = X + X.conj().swapaxes(1, 2), np.tile(-np.eye(3, dtype=complex), (5, 1, 1, 1))
    t = maximise_under_lmis(np.ones(1), np.zeros((1, 1)), A, F)
    assert t == pytest.approx(np.linalg.eigvalsh(A).min(), abs=1e-6)


def test_the_projection_on_a_disc():
    F = np.array([[[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]]])
    y = maximise_under_lmis(np.array([3.0, 4.0]), np.eye(2), np.eye(2, dtype=complex)[None], F)
    assert y == pytest.approx([0.6, 0.8], abs=1e-4)
