"""Theorems 2, 3 and 8 and the corollaries, against closed forms and SciPy's Riccati solver."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, sqrtm

from tests.running import PROBLEMS, solve, solved
from tests.tampering import edited, holds, unchecked_figures

METHOD, FOLDER = "guaranteed-cost", PROBLEMS / "guaranteed-cost"


def document(A, B, D, **keys):
    rows = [
        [f"{a} + ({d})*q" for a, d in zip(*pair, strict=True)] for pair in zip(A, D, strict=True)
    ]
    plant = {"A": rows, "B": np.array(B).tolist()}
    problem = {"parameters": {"q": [-0.01, 0.01]}, "plant": plant, "bound": "chang-peng"}
    return solve(METHOD, problem | keys)


def existence(A, B, D, **keys):
    return document(A, B, D, **keys)["result"]["existence"]


@pytest.mark.parametrize(("number", "reason"), [(1, "minimum-phase"), (2, "matched")])
def test_the_first_examples_can_take_any_size(number, reason):
    found = solved(METHOD, FOLDER / f"example-{number}.yaml", "bound=matched")["existence"]
    assert (found["unlimited"], found["alpha_1_limit"]) == (reason, "inf")


def test_a_mode_out_of_reach_gives_the_true_limit():
    found = existence([[-1, 0], [0, 1]], [[0], [1]], [[1, 0], [0, 0]], delta=0.5)
    assert found["unlimited"] is None
    assert found["alpha_1"] == pytest.approx(0.75**0.5, rel=1e-3)
    assert found["alpha_1_limit"] == pytest.approx(0.75**0.5)
    assert 0 < found["alpha_2"] <= 1


@pytest.mark.parametrize("theorem", ["alpha_1", "alpha_2"])
def test_the_iteration_converges_within_the_stated_half_width(theorem):
    A, B, D = np.array([[0, 1.0], [-2, -1]]), np.array([[0], [1.0]]), np.outer([1, 0.5], [-2, 1])
    found, P = existence(A, B, D), np.zeros((2, 2))
    size, delta = 0.9 * found[theorem], found[f"{theorem}_delta"]
    for _ in range(60):
        Q = np.eye(2) + size**2 / delta * D.T @ P @ D
        last, P = P, solve_continuous_are(A + delta / 2 * np.eye(2), B, (Q + Q.T) / 2, 1)
    assert pytest.approx(last, rel=1e-3) == P


def test_an_unstable_zero_has_the_known_least_energy():
    # y = x2 - 2 x1 has a zero at 2. From x = (1, 0) it must bring x1' = 2 x1 + y to rest, for
    # which the least energy, with the zero shifted by delta / 2, is 2 (2 + delta / 2).
    found = existence([[0, 1], [-2, -1]], [[0], [1]], np.outer([1, 0], [-2, 1]), delta=0.5)
    assert found["alpha_1_limit"] == pytest.approx((0.5 / 4.5) ** 0.5)


@pytest.mark.parametrize(("inputs", "rank"), [(1, 2), (2, 3), (2, 2), (1, 1)])
def test_the_limit_is_that_of_ever_cheaper_inputs(inputs, rank):
    rng = np.random.default_rng(3)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, inputs))
    D = rng.normal(size=(4, rank)) @ rng.normal(size=(rank, 4)) / 100
    values, right = np.linalg.svd(D)[1:]
    weight = right.T * values @ right / 0.5
    P = solve_continuous_are(A + np.eye(4) / 4, B, (weight + weight.T) / 2, 1e-12 * np.eye(inputs))
    assert existence(A, B, D, delta=0.5)["cheap_P"] == pytest.approx(P, abs=1e-3 * P.max() + 1e-5)


@pytest.mark.parametrize("seed", range(1, 3))
@pytest.mark.parametrize(
    ("B", "W", "reason"),
    [
        ([[0], [0], [1]], [[2, 3, 1]], "minimum-phase"),  # (s + 1)(s + 2) / s^3
        ([[0], [0], [1]], [[1, 0, 0]], "minimum-phase"),  # zeros at infinity do not count
        ([[0, 0], [0, 1], [1, 0]], [[-1, 1, 0]], None),  # both inputs have a zero at 1
        ([[0, 1], [0, 0], [1, 0]], [[-1, 1, 0]], "minimum-phase"),  # only the first has
        ([[0], [0], [1]], [[1, 0, 0], [0, 1, 0]], None),  # no zeros, but too few inputs
    ],
)
def test_minimum_phase_is_found_for_any_shape_in_any_coordinates(B, W, reason, seed):
    T = np.random.default_rng(seed).normal(size=(3, 3))
    D = np.array([[1, 2], [2, -1], [3, 1]])[:, : len(W)] @ W / 1000
    A, D = (np.linalg.solve(T, M @ T) for M in (np.eye(3, k=1), D))
    found = document(A, np.linalg.solve(T, B), D)
    assert found["result"]["existence"]["unlimited"] == reason
    assert reason or not holds(edited(found, ("existence", "unlimited"), "minimum-phase"))


def test_a_term_that_enters_where_a_free_input_acts_is_unlimited():
    # y = x2 - x1 has a zero at 1, but q drives x3, which a free input can set at once.
    D = np.zeros((4, 4))
    D[2, :2] = -1, 1
    found = existence(np.eye(4, k=1), np.eye(4)[:, 3:], D)
    assert found["unlimited"] == "cheap-control"


def test_chang_and_pengs_iterates_keep_within_theorem_8():
    found = solve(METHOD, FOLDER / "low-gain.yaml")
    low = found["result"]["existence"]["low_gain"]
    A, B, D = np.diag([-1.0, -2]), np.eye(2)[:, :1], 0.1 * np.array([[0, 1], [1, 0]])
    lower, upper, delta = (
        solve_continuous_are(A, B, np.eye(2), 1),
        np.array(low["upper"]),
        low["delta"],
    )
    Q = np.eye(2) + D @ upper @ D / delta
    assert upper == pytest.approx(
        solve_continuous_are(A + delta / 2 * np.eye(2), B, Q, 1), abs=1e-9
    )
    assert low["holds"]
    assert low["needed"] == pytest.approx(0.1 * np.hypot(upper.max() / 0.25, 1))
    P = lower
    for _ in range(10):
        P = solve_continuous_are(A, B, np.eye(2) + sqrtm((P @ D + D @ P) @ (P @ D + D @ P)), 1)
        assert min(np.linalg.eigvalsh(M)[0] for M in (P - lower, upper - P)) > 0


@pytest.mark.slow
def test_every_figure_is_checked():
    assert not unchecked_figures(solve(METHOD, FOLDER / "low-gain.yaml"))


def test_theorem_8_needs_a_narrow_range_and_a_symmetric_slope():
    wide = solved(METHOD, FOLDER / "low-gain.yaml", "parameters.q.range=[-1, 1]")
    assert not wide["existence"]["low_gain"]["holds"]
    assert existence([[-1, 0], [0, -2]], [[1], [0]], [[0, 1], [0, 0]])["low_gain"] is None
