"""The polynomial of a loop with E or a connection, against eigenvalues of matrices built here."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import eigvals

from tests.running import problem_of


@pytest.mark.parametrize("seed", range(4))
def test_a_descriptor_behind_a_filter(seed):
    rng = np.random.default_rng(seed)
    E, A, B, C, K = (rng.normal(size=x).round(2) for x in ((3, 3), (3, 3), (3, 2), (2, 3), (2, 2)))
    E[2] *= seed % 2
    body = {"E": E.tolist(), "A": A.tolist(), "B": B.tolist(), "C": C.tolist()}
    body["E"][0][0], body["A"][1][2] = "m", "1/m"
    parts = [body | {"inputs": ["f", "w"], "outputs": ["y", "v"]}, "f = 2/(s + m)*u"]
    keys = {
        "parameters": {"m": {"nominal": 1}},
        "plant": {"connect": parts, "inputs": ["u", "w"], "outputs": ["y", "v"]},
        "controller": {"tf": K.tolist()},
        "robustify": {"order": 0},
    }
    roots = np.roots(
        problem_of("margin", keys).declared.at({"m": Fraction(5, 4)})[::-1].astype(float)
    )
    E[0, 0], A[1, 2] = 1.25, 0.8
    closed = np.block([[A - B[:, 1:] @ K[1:] @ C, B[:, :1]], [-2 * K[:1] @ C, -1.25 * np.eye(1)]])
    due = eigvals(closed, np.block([[E, np.zeros((3, 1))], [np.zeros((1, 3)), np.eye(1)]]))
    assert np.poly(roots) == pytest.approx(np.poly(due[np.abs(due) < 1e8]))
