"""The general optimisers, on costs whose minima are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest

from robustctl.design.optimisers import cma_es, multistart, quasi_newton, rough_minimum
from robustctl.outcome import Effort


class TwoWells:
    """1 + (x^2 - 1)^2 + (x - 1)^2 / 10 + y + 1 / y for y > 0, which is least at (1, 1)."""

    def __init__(self, has_hessian=False):
        self.has_hessian = has_hessian

    def at(self, point):
        x, y = point
        if y <= 0:
            return None
        gradient = np.array([4 * x * (x**2 - 1) + (x - 1) / 5, 1 - y**-2])
        cost = 1 + (x**2 - 1) ** 2 + (x - 1) ** 2 / 10 + y + 1 / y
        return SimpleNamespace(x=point, cost=cost, gradient=gradient)

    def metric_root(self, point):
        return np.eye(2)

    def hessian(self, point):
        x, y = point.x
        return np.diag([12 * x**2 - 3.8, 2 / y**3]) if self.has_hessian else None


@pytest.mark.parametrize("has_hessian", [False, True])
def test_quasi_newton_finds_a_minimum_beside_a_barrier(has_hessian):
    objective = TwoWells(has_hessian)
    found = quasi_newton(objective, objective.at(np.array([0.2, 50])), 1e-8, 200, Effort())
    wells = ([1, 1], [-(1 + 0.8**0.5) / 2, 1])
    assert any(found.x == pytest.approx(well, abs=1e-6) for well in wells)


def cheapest(starts, enough, **options):
    ends = (rough_minimum(TwoWells(), start, Effort()) for start in starts)
    return multistart(TwoWells(), ends, enough, Effort(), **options)


def test_multistart_draws_spare_starts_only_until_one_has_a_cost():
    starts = np.array([[0, -1.0], [-2, 3], [2, 3]])
    assert cheapest(starts[:1], 1) is None
    assert cheapest(starts, 1).x[0] < 0
    assert cheapest(starts, 3).x == pytest.approx([1, 1], abs=1e-6)


def test_multistart_stops_early_only_while_every_start_agrees():
    def end(*starts):
        return cheapest(np.array([*starts, [2, 3.0]]), 4, agreeing=2).x[0]

    assert end([-2, 3], [-1.5, 2]) < 0
    assert end([-2, 3], [0, -1], [-1.5, 2]) == pytest.approx(1, abs=1e-6)


def test_cma_es_ranks_a_constraint_before_the_cost():
    def costs(points):
        return np.column_stack([np.maximum(points[:, 0] - 1, 0), np.abs(points - 2).sum(axis=1)])

    found = cma_es(costs, 2, 0.5, np.random.default_rng(0), Effort())
    assert found == pytest.approx([1, 2], abs=1e-3)
