"""The two actual costs that the guaranteed one is set beside."""

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.problem import GuaranteedCostProblem
from robustctl.systems.arrays import RealArray
from robustctl.systems.lyapunov import LyapunovSolver, solve_lyapunov
from robustctl.systems.riccati import solve_riccati


def nominal_cost(problem: GuaranteedCostProblem) -> float | None:
    """tr P of the LQ regulator at the centre of the ranges, if it has one."""
    plant, cost = problem.plant, problem.cost
    try:
        P = solve_riccati(plant.A.at(plant.centre), plant.B, cost.Q, cost.R, plant.dt)
    except NumericalError:
        return None
    return float(np.trace(P))


def worst_cost(problem: GuaranteedCostProblem, K: RealArray) -> float | None:
    """The largest cost of u = -K x at the centre and the corners, if it can be had accurately."""
    plant, weight = problem.plant, problem.cost.Q + K.T @ problem.cost.R @ K
    loops = (plant.closed(q, K) for q in (plant.centre, *plant.corners()))
    try:
        worst = max(loops, key=lambda F: np.trace(LyapunovSolver(F, plant.dt).solve(weight)))
        return float(np.trace(solve_lyapunov(worst, weight, plant.dt)))
    except NumericalError:
        return None
