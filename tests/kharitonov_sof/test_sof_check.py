"""The check accepts true results and nothing else."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from robustctl.methods.cost import QuadraticCost
from robustctl.methods.kharitonov_sof.check import check
from robustctl.methods.kharitonov_sof.interval import IntervalPlant
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.proof import family_is_stable
from robustctl.methods.kharitonov_sof.result import Guarantee
from robustctl.methods.kharitonov_sof.solve import solve
from robustctl.methods.kharitonov_sof.structure import Structure
from robustctl.methods.outcome import Effort, Status
from robustctl.systems.real_roots import integers
from robustctl.systems.routh import is_hurwitz

# s^3 + [2, 3] s^2 + [2, 4] s + [-1, 1] - K is stable throughout just for -3 < K < -1.
BETA = tuple((Fraction(low), Fraction(high)) for low, high in [(-1, 1), (2, 4), (2, 3)])
PLANT = IntervalPlant(BETA, np.ones((1, 1)), np.eye(1, 4), np.zeros((1, 1)))
PROBLEM = SofProblem(PLANT, QuadraticCost(np.eye(3), np.eye(1)))


@pytest.fixture(scope="module")
def result():
    return solve(PROBLEM, Effort()).result


def confirmed(result, status=Status.OK, problem=PROBLEM):
    return all(item.passed for item in check(problem, result, status))


def with_gain(value):
    gain = np.array([[value]])
    return {"gain": gain, "controller": PROBLEM.law.controller(gain)}


@pytest.mark.parametrize("K", [-3.0, -3 + 1e-15, -1 - 1e-15, -1.0, 0.0])
def test_the_proof_is_exact_at_the_boundary(K):
    assert family_is_stable(PLANT, Structure.STATIC, np.array([[K]])) == (-3 < K < -1)


def test_the_proof_allows_for_feedthrough():
    # K / (1 - K) now takes the place of K.
    plant = replace(PLANT, D=np.ones((1, 1)))
    for K in (-2, 0.5, 1.4, 1.5, 1.6, 100):
        assert family_is_stable(plant, Structure.STATIC, np.array([[K]])) == (K > 1.5)


def test_routh_agrees_with_the_roots():
    random = np.random.default_rng(0)
    for _ in range(200):
        roots = random.normal(-1, 1, 3) + 1j * random.normal(size=3)
        polynomial = random.normal() * np.poly([*roots, *roots.conj(), -1]).real
        whole = integers(np.array([*map(Fraction, polynomial[::-1])]))
        assert is_hurwitz(whole) == (roots.real.max() < 0)


@pytest.mark.parametrize(
    "change",
    [
        with_gain(-2.5),
        with_gain(-3.0),
        {"gain": np.zeros((2, 2))},
        {"controller": with_gain(-2.0)["controller"]},
        {"controller": None},
        {"cost": 1.0},
        {"abscissa": -5.0},
        {"optimality_residual": 5e-5},
        {"stationary": False},
        {"guarantee": Guarantee.NONE},
        {"guarantee": Guarantee.MODELS},
        {"plants": ()},
    ],
)
def test_a_changed_result_is_caught(result, change):
    assert not confirmed(replace(result, **change))


def test_a_result_holds_only_for_its_own_status_and_problem(result):
    assert confirmed(result)
    assert not confirmed(result, Status.FAILED)
    assert not confirmed(result, problem=replace(PROBLEM, expansion=2))


def test_a_cancelled_search_is_inconclusive():
    outcome = solve(PROBLEM, Effort(cancelled=lambda: True))
    assert outcome.status is Status.INCONCLUSIVE
    assert confirmed(outcome.result, outcome.status)
