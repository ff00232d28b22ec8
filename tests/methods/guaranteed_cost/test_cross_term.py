"""The cost 2 x'N u, against SciPy's Riccati solvers and a closed form."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

from tests.running import refusal, solved

METHOD = "guaranteed-cost"
A, B = np.array([[0.5, 1], [2, -1]]), np.array([[0.3, 0], [1, 2]])
Q, R, N = np.diag([2.0, 1]), np.array([[1, 0.2], [0.2, 3]]), np.array([[0.5, -1], [0.1, 0.7]])
PLANT = {"A": A.tolist(), "B": B.tolist()}
COST = {"Q": Q.tolist(), "R": R.tolist(), "N": N.tolist()}


@pytest.mark.parametrize(("dt", "bound"), [(None, "chang-peng"), (None, "lmi"), (0.1, "lmi")])
def test_without_uncertainty_it_is_the_regulator(dt, bound):
    plant = PLANT | ({"dt": dt} if dt else {})
    result = solved(METHOD, {"plant": plant, "cost": COST, "bound": bound})
    P = (solve_discrete_are if dt else solve_continuous_are)(A, B, Q, R, s=N)
    assert result["P"] == pytest.approx(P, rel=1e-3, abs=1e-4)
    assert result["nominal_cost"] == pytest.approx(np.trace(P))


def test_every_bound_has_its_closed_form():
    # 2 a P - (P + n)^2 + 1 = 0 at a = 3; matched has 4 P - (P + n)^2 + P^2 / 2 + 3 = 0.
    problem = {"parameters": {"a": [1, 3]}, "plant": {"A": "a", "B": 1}, "cost": {"N": 0.5}}
    costs = [attempt["cost"] for attempt in solved(METHOD, problem)["attempts"]]
    tight = 2.5 + 7**0.5
    assert costs == pytest.approx([tight, tight, tight, 3 + 14.5**0.5, tight], rel=1e-5)


def test_an_output_that_the_input_can_cancel_costs_nothing():
    # The cost is (0.1 x1 + 0.3 x2 + 0.7 u)^2, and the zeros of that output decay.
    cost = {"Q": [[0.01, 0.03], [0.03, 0.09]], "N": [[0.07], [0.21]], "R": 0.49}
    result = solved(METHOD, {"plant": {"A": [[-1, 0], [1, -2]], "B": [[1], [0]]}, "cost": cost})
    assert result["cost"] < 1e-8
    assert result["gain"][0] == pytest.approx([1 / 7, 3 / 7], rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (COST | {"N": (3 * N).tolist()}, "cost.N: the cost can be negative"),
        ({"Q": [[1, 0], [0, 0]], "N": [[0, 0], [1e-9, 0]]}, "the cost can be negative"),
        ({"N": 0.1}, "expected a 2 x 2 matrix"),
    ],
)
def test_refusals(cost, words):
    assert words in refusal(METHOD, {"plant": PLANT, "cost": cost})
