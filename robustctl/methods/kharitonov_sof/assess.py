"""What a given gain achieves, from verified Lyapunov solutions and with no optimiser."""

from dataclasses import dataclass

import numpy as np

from robustctl.methods.kharitonov_sof.objective import variance_inverse
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.result import ClosedLoop
from robustctl.systems.arrays import RealArray
from robustctl.systems.lyapunov import solve_lyapunov
from robustctl.systems.stability import poles


@dataclass(frozen=True)
class Assessment:
    loops: tuple[ClosedLoop, ...]
    residual: float

    @property
    def cost(self) -> float:
        return sum(loop.cost for loop in self.loops)

    @property
    def abscissa(self) -> float:
        return max(float(loop.poles.real.max()) for loop in self.loops)


def assess(problem: SofProblem, K: RealArray) -> Assessment:
    """The cost and poles of each loop under u = K y, and the residual sqrt(tr(G'R^-1 G Y^-1) / J).

    G = sum (R F C + B'P) X C' vanishes at an optimum; F = (I - K D)^-1 K and Y = sum C X C'.
    The residual does not depend on the units of u and y. NumericalError unless every loop is
    stable.
    """
    Q, R = problem.cost.Q, problem.cost.R
    loops, G, Y = [], np.zeros(K.shape), np.zeros((K.shape[1], K.shape[1]))
    for name, plant in problem.design_plants().items():
        feedback = np.linalg.solve(np.eye(len(K)) - K @ plant.D, K) @ plant.C
        A = plant.A + plant.B @ feedback
        P = solve_lyapunov(A, Q + feedback.T @ R @ feedback)
        X = solve_lyapunov(A.T, np.eye(len(A)))
        G += (R @ feedback + plant.B.T @ P) @ X @ plant.C.T
        Y += plant.C @ X @ plant.C.T
        loops.append(ClosedLoop(name, float(P.trace()), np.sort(poles(A))[::-1]))
    saving = abs(np.vdot(np.linalg.solve(R, G), G @ variance_inverse(Y)))
    cost = sum(loop.cost for loop in loops)
    return Assessment(tuple(loops), float(np.sqrt(saving / cost)) if cost else 0.0)
