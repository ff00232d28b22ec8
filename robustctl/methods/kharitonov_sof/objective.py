"""The summed quadratic cost and its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustctl.methods.cost import QuadraticCost
from robustctl.systems.arrays import RealArray
from robustctl.systems.lyapunov import LyapunovSolver
from robustctl.systems.statespace import StateSpace

# Combinations of unit-variance outputs with less variance than this count as repeated sensors.
_REDUNDANT = 1e-13
# The worst of N costs is smoothed to this norm of them, which exceeds it by under log(N) / 1000.
_WORST_POWER = 1000.0


def variance_inverse(Y: RealArray) -> RealArray:
    """A generalised inverse of the output covariance, whatever the units of the outputs."""
    size = np.sqrt(np.where(np.diag(Y) > 0, np.diag(Y), 1))
    scale = np.outer(size, size)
    return np.linalg.pinv(Y / scale, _REDUNDANT, hermitian=True) / scale


@dataclass(frozen=True, eq=False)
class Point:
    """The cost at F, its gradient, and the summed output covariance Y = sum C X C'."""

    F: RealArray
    cost: float
    gradient: RealArray
    Y: RealArray


@dataclass(frozen=True, eq=False)
class Objective:
    """J(F) = sum tr P_i for u = F C_i x, and dJ/dF = 2 sum (R F C_i + B_i' P_i) X_i C_i', where

    A_i' P_i + P_i A_i + Q + (F C_i)' R F C_i = 0,    A_i X_i + X_i A_i' + I = 0,

    and A_i is the closed-loop matrix less `shift` times I. Feedthrough plays no part: the gain
    on the true output follows from F afterwards. In discrete time the equations are Stein's, the
    shift divides A_i by 1 + shift, and P_i A_i takes the place of P_i in the gradient.
    """

    plants: Sequence[StateSpace]
    weights: QuadraticCost
    shift: float = 0.0
    covariance: RealArray | None = None
    free: NDArray[np.bool_] | None = None
    worst: bool = False

    @property
    def initial(self) -> RealArray:
        return np.eye(len(self.weights.Q)) if self.covariance is None else self.covariance

    def state_gain(self, K: RealArray) -> RealArray:
        """The F for which u = F C x is u = K y."""
        return np.linalg.solve(np.eye(len(K)) - K @ self.plants[0].D, K).astype(float)

    def abscissa(self, F: RealArray) -> float:
        """How far the worst closed-loop pole is beyond the boundary, without the shift."""
        return max(LyapunovSolver(p.A + p.B @ F @ p.C, p.dt).abscissa for p in self.plants)

    def at(self, F: RealArray) -> Point | None:
        """None where a loop is unstable, or so nearly so that its cost is lost in rounding."""
        costs, gradients, Y, initial = [], [], [], self.initial
        for plant in self.plants:
            FC = F @ plant.C
            A = plant.A + plant.B @ FC
            if self.shift:
                A = A / (1 + self.shift) if plant.dt else A - self.shift * np.eye(len(A))
            solver = LyapunovSolver(A, plant.dt)
            if not solver.stable:
                return None
            RFC = self.weights.R @ FC
            P, X = solver.solve(self.weights.Q + FC.T @ RFC), solver.solve_dual(initial)
            if not (P.trace() >= 0 and X.diagonal().min() > 0):
                return None
            XC = X @ plant.C.T
            costs.append(float(np.vdot(P, initial)))
            gradients.append(
                2 * (RFC + plant.B.T @ (P @ A / (1 + self.shift) if plant.dt else P)) @ XC
            )
            Y.append(plant.C @ XC)
        point = self.combined(F, costs, gradients, Y)
        return point if np.isfinite(point.cost + point.gradient.sum() + point.Y.sum()) else None

    def combined(
        self, F: RealArray, costs: list[float], gradients: list[RealArray], Y: list[RealArray]
    ) -> Point:
        """One point from each plant's cost, gradient and output covariance."""
        cost, shares = sum(costs), [1.0] * len(costs)
        if self.worst and max(costs) > 0:
            cost = max(costs) * float(np.linalg.norm(np.divide(costs, max(costs)), _WORST_POWER))
            shares = [(each / cost) ** (_WORST_POWER - 1) for each in costs]
        gradient, total = (
            sum(map(np.multiply, shares, parts), 0 * parts[0]) for parts in (gradients, Y)
        )
        return Point(F, cost, gradient if self.free is None else gradient * self.free, total)

    def metric(self, point: Point) -> RealArray:
        """The inverse Hessian with P and X frozen; its step is the paper's fixed-point formula."""
        if self.free is None:
            return np.kron(np.linalg.inv(self.weights.R), variance_inverse(point.Y)) / 2
        mask = np.outer(self.free, self.free)
        return variance_inverse(np.kron(self.weights.R, point.Y).astype(float) * mask) * mask / 2
