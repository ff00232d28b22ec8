"""Solve a bound's equation: a sequence of Riccati equations, finished by Newton's method."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.certificate import is_definite
from robustctl.methods.guaranteed_cost.equations import Equation, Term
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import RealArray
from robustctl.systems.lyapunov import LyapunovSolver
from robustctl.systems.riccati import solve_riccati_general

MAX_STEPS = 257
NEWTON_AFTER = (1, 4, 16, 64, 256)
NEWTON_STEPS = 15
CONVERGED = 1e-9  # a relative step; the error after Newton's step is about its square
DIVERGED = 1e24  # growth of tr P, which may start from no more than the margin on Q
KRYLOV_TOLERANCE = 1e-8
KRYLOV_STEPS = 60


def solve_equation(
    equation: Equation, effort: Effort, start: RealArray | None = None, steps: int = MAX_STEPS
) -> RealArray:
    """A solution P > 0, or a NumericalError that says how the search ended.

    From P_0 = 0, P_k+1 solves A'P + PA - PGP + Q + term(P_k) = 0. This converges only linearly,
    so Newton's method is tried from `start` and from some of the iterates.
    """
    A, G, Q, term = equation.A, equation.G, equation.Q, equation.term
    if term and start is not None and (P := _newton(equation, term, start)) is not None:
        return P
    first = P = solve_riccati_general(A, G, Q)
    if not is_definite(P):
        raise NumericalError("the Riccati equation's solution is not positive definite")
    if not term:
        return P
    for step in range(steps):
        if effort.spent():
            raise NumericalError("the time limit was reached")
        if step in NEWTON_AFTER and (solution := _newton(equation, term, P)) is not None:
            return solution
        previous = P
        try:
            P = solve_riccati_general(A, G, Q + term(P))
        except NumericalError:
            break
        if np.trace(P) > DIVERGED * np.trace(first):
            break
    if _relative(P - previous, P) <= CONVERGED and step == steps - 1:
        return P
    growth = np.trace(P) / np.trace(first)
    raise NumericalError(
        f"the iteration diverges: tr P grew {growth:.3g}-fold in {step + 1} steps without settling"
    )


def _newton(equation: Equation, term: Term, P: RealArray) -> RealArray | None:
    """None once an iterate is not positive and stabilising: it would wander from there."""
    for _ in range(NEWTON_STEPS):
        solver = LyapunovSolver(equation.A - equation.G @ P)
        if not solver.stable:
            return None
        step = _newton_step(solver, term, P, equation.residual(P))
        P = P + step
        if not is_definite(P):
            return None
        if _relative(step, P) <= CONVERGED:
            return P
    return None


def _newton_step(
    solver: LyapunovSolver, term: Term, P: RealArray, residual: RealArray
) -> RealArray:
    """X in F'X + XF + term'(P)[X] + residual = 0, by GMRES on one Schur form of the loop F."""
    slope, scale = term.linearised(P), _scale(P)

    def apply(vector: RealArray) -> RealArray:
        X = vector.reshape(P.shape) * scale
        return ((X - solver.solve(slope(X))) / scale).ravel()

    operator = LinearOperator((P.size, P.size), apply, dtype=float)
    target = (solver.solve(residual) / scale).ravel()
    vector, _ = gmres(operator, target, rtol=KRYLOV_TOLERANCE, restart=KRYLOV_STEPS, maxiter=1)
    X = vector.reshape(P.shape) * scale
    return (X + X.T) / 2


def _scale(P: RealArray) -> RealArray:
    """The size of each entry of P, whatever the units of the states."""
    roots = np.sqrt(np.diag(P))
    return np.outer(roots, roots)


def _relative(change: RealArray, P: RealArray) -> float:
    return float(np.abs(change / _scale(P)).max())
