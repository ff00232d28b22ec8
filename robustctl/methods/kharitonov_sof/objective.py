"""The summed quadratic cost and its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustctl.methods.cost import QuadraticCost
from robustctl.systems.arrays import RealArray
from robustctl.systems.lyapunov import LyapunovSolver
from robustctl.systems.statespace import StateSpace

# Combinations of unit-variance outputs with less variance than this count as repeated sensors.
_REDUNDANT = 1e-13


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
    on the true output follows from F afterwards.
    """

    plants: Sequence[StateSpace]
    weights: QuadraticCost
    shift: float = 0.0

    def abscissa(self, F: RealArray) -> float:
        """The largest real part of any closed-loop pole, without the shift."""
        return max(LyapunovSolver(p.A + p.B @ F @ p.C).abscissa for p in self.plants)

    def at(self, F: RealArray) -> Point | None:
        """None where a loop is unstable, or so nearly so that its cost is lost in rounding."""
        cost, gradient, Y = 0.0, np.zeros(F.shape), np.zeros((F.shape[1], F.shape[1]))
        for plant in self.plants:
            FC, identity = F @ plant.C, np.eye(plant.order)
            solver = LyapunovSolver(plant.A + plant.B @ FC - self.shift * identity)
            if not solver.stable:
                return None
            RFC = self.weights.R @ FC
            P, X = solver.solve(self.weights.Q + FC.T @ RFC), solver.solve_dual(identity)
            if not (P.trace() >= 0 and X.diagonal().min() > 0):
                return None
            XC = X @ plant.C.T
            cost += float(P.trace())
            gradient += 2 * (RFC + plant.B.T @ P) @ XC
            Y += plant.C @ XC
        finite = np.isfinite(cost + gradient.sum() + Y.sum())
        return Point(F, cost, gradient, Y) if finite else None

    def metric(self, point: Point) -> RealArray:
        """The inverse Hessian with P and X frozen; its step is the paper's fixed-point formula."""
        return np.kron(np.linalg.inv(self.weights.R), variance_inverse(point.Y)) / 2
