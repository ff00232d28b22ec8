"""Every figure of a stored result is confirmed, and none survives a change."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest

from robustctl.methods.guaranteed_cost.check import check
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.methods.guaranteed_cost.result import ContinuationStep, LevelSet
from robustctl.methods.guaranteed_cost.solve import solve
from robustctl.outcome import Effort, Status
from tests.running import problem_of

RANGES = {"parameters": {"q": {"range": [-0.5, 0.5]}}}
LINEAR = RANGES | {
    "plant": {"A": [["q - 1", 0], [1, 1]], "B": [[0], [1]]},
    "bound": "kosmidou-bertrand",
}
PROBLEMS = {
    "linear": LINEAR,
    "widened": LINEAR | {"delta": 0.5, "maximize": "uncertainty"},
    "nonlinear": RANGES
    | {"plant": {"states": ["x"], "inputs": ["u"], "dynamics": ["q*x + x^2 + u"]}, "delta": 0.5},
}


@cache
def stored(kind):
    problem = problem_of("guaranteed-cost", PROBLEMS[kind])
    return problem, deepcopy(solve(problem, Effort()).result)


def passes(kind, **changes):
    problem, result = stored(kind)
    return all(each.passed for each in check(problem, replace(result, **changes), Status.OK))


@pytest.mark.parametrize("factor", [0.999, 1.001])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("linear", name) for name in ("cost", "worst_cost", "nominal_cost", "delta")),
        *(("widened", name) for name in ("worst_cost", "max_uncertainty")),
        *(("nonlinear", name) for name in ("cost", "P", "gain", "delta")),
    ],
)
def test_a_changed_number_is_caught(kind, name, factor):
    assert not passes(kind, **{name: getattr(stored(kind)[1], name) * factor})


@pytest.mark.parametrize("kind", PROBLEMS)
def test_last_digits_do_not_matter(kind):
    problem, result = stored(kind)
    assert not all(each.passed for each in check(problem, result, Status.FAILED))
    names = {"cost", "worst_cost", "nominal_cost"} & result.given()
    assert passes(kind, **{name: getattr(result, name) * (1 + 1e-14) for name in names})


def test_changed_records_of_a_linear_design_are_caught():
    result = stored("linear")[1]
    sizes, (attempt,) = result.existence, result.attempts
    for change in (
        {"max_uncertainty": 10.0},
        {"bound": Bound.LMI},
        {"delta": 2 * result.delta, "deltas": {"q": 2 * result.delta}},
        {"attempts": (replace(attempt, gain_norm=attempt.gain_norm / 2),)},
        {"existence": replace(sizes, alpha_1=2 * sizes.alpha_1)},
        {"existence": replace(sizes, alpha_2=2 * sizes.alpha_2)},
        {"existence": replace(sizes, unlimited="matched")},
        {"attraction": LevelSet(1.0, True)},
    ):
        assert not passes("linear", **change), change
    assert not passes("widened", path=(*stored("widened")[1].path, ContinuationStep(9.0, 1.0, 1.0)))


def test_a_changed_series_or_region_is_caught():
    result = stored("nonlinear")[1]
    phi = result.value_function
    for change in (
        {"value_function": phi | {"x^2": 1.001 * phi["x^2"]}},
        {"value_function": phi | {"y^2": 1.0}},
        {"control_law": {"v": result.control_law["u"]}},
        {"half_gain": LevelSet(2 * result.half_gain.level, True)},
        {"half_gain": LevelSet(float("nan"), True)},
        {"cost_region": LevelSet(2 * result.attraction.level, True)},
        {"cost_factor": 1.01},
        {"worst_cost": 0.1},
        {"bound": Bound.LMI},
    ):
        assert not passes("nonlinear", **change), change
