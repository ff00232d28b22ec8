"""Guaranteed-cost designs against the paper, closed forms and sampled plants."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from robustctl.methods.guaranteed_cost.check import check
from robustctl.methods.guaranteed_cost.solve import solve as design
from robustctl.outcome import Effort, Status
from tests.running import PROBLEMS, problem_of, refusal, report, solve, solved

METHOD = "guaranteed-cost"
BOUNDS = ["chang-peng", "petersen-hollot", "kosmidou-bertrand"]
UNREACHABLE = PROBLEMS / METHOD / "unreachable-mode.yaml"


def example(number):
    return PROBLEMS / METHOD / f"example-{number}.yaml"


@pytest.mark.parametrize(
    ("number", "overrides", "entries"),
    [
        (3, ["bound=chang-peng"], [5.1535, 0.42957, 4.2044]),
        (3, ["bound=petersen-hollot", "delta=0.2"], [5.2480, 0.42705, 4.2300]),
        (3, ["bound=kosmidou-bertrand", "delta=0.6"], [12.219, 2.0547, 5.0762]),
        (4, [], [19.725, 6.36, 3.1014]),
    ],
)
def test_published_solutions(number, overrides, entries):
    result = solved(METHOD, example(number), *overrides)
    assert np.array(result["P"])[np.triu_indices(2)] == pytest.approx(entries, rel=5e-5)
    assert result["gain"][0] == pytest.approx(entries[1:], rel=5e-5)


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("size", [1, 100])
def test_first_two_examples_take_any_range(number, size):
    assert solved(METHOD, example(number), f"parameters.q.range=[-{size}, {size}]")["cost"] > 0


def test_best_is_the_least_of_the_tuned_bounds():
    result = solved(METHOD, example(3))
    costs = [attempt["cost"] for attempt in result["attempts"]]
    assert result["cost"] == min(costs)
    assert np.all(np.array(costs[:3]) <= [9.3580, 9.4780, 17.2951])


@pytest.mark.parametrize("bound", BOUNDS)
def test_tuned_scalar_bounds_equal_the_regulator_of_the_worst_plant(bound):
    ranges = {"a": {"range": [1, 3], "nominal": 1}, "b": {"range": [0, 1000]}}
    problem = {"parameters": ranges, "plant": {"A": "a - b/1000", "B": 1}, "bound": bound}
    assert solved(METHOD, problem)["cost"] == pytest.approx(3 + np.sqrt(10), rel=1e-5)


def test_without_uncertainty_it_is_the_regulator():
    A, B = np.array([[0, 1.0], [2, -1]]), np.array([[0], [1.0]])
    result = solved(METHOD, {"plant": {"A": A.tolist(), "B": B.tolist()}})
    assert result["P"] == pytest.approx(solve_continuous_are(A, B, np.eye(2), 1), rel=1e-7)


@pytest.mark.parametrize("A", [[[0, 1], [-1, 0]], [[0, 1], [1, 0]], [[0, 1], [0, 0]]])
def test_modes_that_the_cost_does_not_see_are_stabilised(A):
    gain = solved(METHOD, {"plant": {"A": A, "B": [[0], [1]]}, "cost": {"Q": 0}})["gain"]
    assert np.linalg.eigvals(A - np.array([[0], [1]]) @ gain).real.max() < 0


@pytest.mark.parametrize("seed", range(4))
def test_badly_scaled_designs_hold_at_sampled_parameters(seed):
    rng = np.random.default_rng(seed)
    A, B, D = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3, 3)) / 20
    units, Q = 10 ** rng.uniform(-3, 3, 3), np.diag([1.0, 0, 0])
    F, E = A * units / units[:, None], D * units / units[:, None]
    rows = [
        [f"{F[i, j]} + ({E[0, i, j]})*a + ({E[1, i, j]})*b" for j in range(3)] for i in range(3)
    ]
    problem = {
        "parameters": {"a": {"range": [-1, 1]}, "b": {"range": [0, 2]}},
        "plant": {"A": rows, "B": (B / units[:, None]).tolist()},
        "cost": {"Q": (Q * units**2).tolist()},
    }
    result = solved(METHOD, problem)
    P, K = result["P"] / np.outer(units, units), result["gain"] / units
    for a, b in rng.uniform([-1, 0], [1, 2], (30, 2)):
        loop = A + a * D[0] + b * D[1] - B @ K
        assert np.linalg.eigvals(loop).real.max() < 0
        assert np.linalg.eigvalsh(P - solve_continuous_lyapunov(loop.T, -Q - K.T @ K))[0] > 0


@pytest.mark.slow
def test_failure_is_claimed_only_with_a_witness():
    assert solve(METHOD, UNREACHABLE)["result"]["witness"]["parameters"] == {"q": 2}
    assert (
        solve(METHOD, UNREACHABLE, "parameters.q.range=[-1, 1]", f"bound={BOUNDS[1]}")["status"]
        == "failed"
    )
    narrow = ("parameters.q.range=[-0.9, 0.9]", "bound=kosmidou-bertrand")
    assert solved(METHOD, UNREACHABLE, *narrow)["delta"] == pytest.approx(0.9, rel=0.02)
    assert solve(METHOD, UNREACHABLE, *narrow, "delta=3")["status"] == "failed"
    diverging = solve(METHOD, UNREACHABLE, *narrow, "delta=0.05")
    assert diverging["status"] == "inconclusive"
    assert "diverges" in diverging["message"]


@pytest.mark.parametrize("bound", BOUNDS)
def test_ranges_just_inside_the_limit_are_solved(bound):
    result = solved(METHOD, UNREACHABLE, "parameters.q.range=[-0.999, 0.999]", f"bound={bound}")
    assert result["P"][0][0] == pytest.approx(1 / (2 * 0.001), rel=1e-2)


def scalar_problem(B):
    keys = {"parameters": {"q": {"range": [-1, 1]}}, "plant": {"A": [["q"]], "B": [[B]]}}
    return problem_of(METHOD, keys)


def confirmed(problem, result, status):
    return all(item.passed for item in check(problem, result, status))


def test_check_catches_a_changed_design():
    problem = scalar_problem(1.0)
    result = design(problem, Effort()).result
    assert confirmed(problem, result, Status.OK)
    assert not confirmed(problem, result, Status.FAILED)
    for change in (
        {"P": result.P * (1 - 1e-8), "cost": result.cost * (1 - 1e-8)},
        {"gain": result.gain * 1.01},
        {"cost": result.cost * 0.999},
        {"controller": replace(result.controller, feedback="positive")},
    ):
        assert not confirmed(problem, replace(result, **change), Status.OK)


def test_check_catches_a_changed_witness():
    problem = scalar_problem(0.0)
    result = design(problem, Effort()).result
    assert confirmed(problem, result, Status.FAILED)
    assert not confirmed(problem, result, Status.OK)
    for change in ({"parameters": {"q": -1}}, {"parameters": {"q": 2}, "mode": 2}, {"shift": 1}):
        changed = replace(result, witness=replace(result.witness, **change))
        assert not confirmed(problem, changed, Status.FAILED)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("plant.zoh=0.1", "a hold can undo"),
        ("plant.delay=1", "dead time"),
        ("plant.A=[[0, 1], [sin(q), 0]]", "rational"),
        ("plant=1/(s+q)", "give A and B"),
        ("parameters.q={nominal: 1}", "give a range"),
        ("degree=4", "needs a plant with dynamics"),
    ],
)
def test_refusals(override, words):
    assert words in refusal(METHOD, example(3), override)


@pytest.mark.slow
def test_reports():
    assert "u = -K x" in report(METHOD, example(3))
    assert "no controller" in report(METHOD, UNREACHABLE)
