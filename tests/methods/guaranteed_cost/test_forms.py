"""A descriptor model, and the forms that the bounds cannot cover."""

from itertools import product

import numpy as np
import pytest

from tests.running import refusal, solved

METHOD = "guaranteed-cost"
RANGES = {"parameters": {"k": {"range": [0.5, 2]}}}
PLANT = {"A": [[0, 1], ["-k", 0]], "B": [[0], [1]]}


@pytest.mark.parametrize("bound", ["best", "lmi"])
def test_the_inequality_holds_for_the_descriptor_and_its_cone(bound):
    E, D = np.array([[1, 0.2], [0.1, 0.25]]), np.array([[0, 0], [0, 0.3]])
    plant = PLANT | {"E": E.tolist(), "cone": [D.tolist()]}
    result = solved(METHOD, RANGES | {"plant": plant, "bound": bound})
    K, P = np.array(result["gain"]), np.array(result["P"])
    worst = []
    for k, theta in product((0.5, 2), (-1, 1)):
        F = np.linalg.solve(E, np.array([[0, 1], [-k, 0]]) + theta * D - [[0], [1]] @ K)
        worst.append(np.linalg.eigvalsh(F.T @ P + P @ F + np.eye(2) + K.T @ K).max())
    assert -0.1 < max(worst) < 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"E": [[1, 0], [0, "exp(k)"]]}, "exp() of k"),
        ({"E": [[1, 0], [0, 0]], "A": [[0, 1], ["-k", 1]]}, "E is singular"),
        ({"E": [[1, "k"], [1, "k"]]}, "E is singular"),
        ({"B": [[0], ["sqrt(k)"]]}, "sqrt() of k"),
        ({"delay": "0.1*k"}, "past inputs"),
        ({"zoh": 0.1, "delay": 0.05}, "past inputs"),
    ],
)
def test_a_refusal_gives_the_reason_and_a_method_that_takes_the_plant(change, words):
    message = refusal(METHOD, RANGES | {"plant": PLANT | change})
    assert words in message
    assert "kharitonov-sof" in message
