"""Stabilising solutions of algebraic Riccati equations: a Schur method, then Newton's method.

Every solution has had its residual and its closed loop checked. NumericalError means that none
was found, which does not prove that none exists.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, schur, solve_discrete_are

from robustctl.errors import NumericalError
from robustctl.systems.arrays import RealArray
from robustctl.systems.compensated import product
from robustctl.systems.conditioning import require_finite, state_scales
from robustctl.systems.lyapunov import (
    CONVERGED,
    FORWARD_TOLERANCE,
    LyapunovSolver,
    lyapunov_residual,
    require_small_residual,
)
from robustctl.systems.stability import is_stable

NEWTON_STEPS = 60
STEADY_MARGIN = 0.05  # the largest relative change of the stability margin in the last step
NO_SOLUTION = "no stabilising solution of the Riccati equation was found"

# From P to the closed-loop matrix and the equation's quadratic term.
Feedback = Callable[[RealArray], tuple[RealArray, RealArray]]


def solve_riccati(
    A: RealArray, B: RealArray, Q: RealArray, R: RealArray, dt: float | None = None
) -> RealArray:
    """The P for which A - BK is stable, with Q and R symmetric and R invertible, in

    A'P + PA - PBK + Q = 0,        K = R^-1 B'P, or if `dt` is set
    A'PA - P - A'PBK + Q = 0,      K = (R + B'PB)^-1 B'PA.
    """
    require_finite(A, B, Q, R)

    def close(P: RealArray) -> tuple[RealArray, RealArray]:
        BP = product(B.T, P)
        cross, weight = (BP, R) if dt is None else (BP @ A, R + BP @ B)
        K = np.linalg.solve(weight, cross)
        return A - B @ K, cross.T @ K

    def start() -> RealArray:
        if dt is None:
            return _schur_solution(A, B @ np.linalg.solve(R, B.T), Q)
        return solve_discrete_are(A, B, _symmetric(Q), _symmetric(R))

    return _solve(A, Q, dt, start, close)


def solve_riccati_general(A: RealArray, G: RealArray, Q: RealArray) -> RealArray:
    """The P in A'P + PA - PGP + Q = 0 for which A - GP is stable.

    G and Q are symmetric, and may be indefinite; so then may P.
    """
    require_finite(A, G, Q)

    def close(P: RealArray) -> tuple[RealArray, RealArray]:
        GP = product(G, P)
        return A - GP, product(P, GP)

    return _solve(A, Q, None, lambda: _schur_solution(A, G, Q), close)


def _solve(
    A: RealArray, Q: RealArray, dt: float | None, start: Callable[[], RealArray], close: Feedback
) -> RealArray:
    if not Q.any() and is_stable(A, dt):
        return np.zeros(A.shape)
    try:
        with np.errstate(all="ignore"):
            P = _refined(A, _symmetric(Q), dt, start(), close)
            closed, quadratic = close(P)
    except (LinAlgError, ValueError) as error:
        raise NumericalError(NO_SOLUTION) from error
    require_small_residual(
        "Riccati", A, P, _symmetric(Q - quadratic), dt, np.abs(Q) + np.abs(quadratic)
    )
    if not is_stable(closed, dt):
        raise NumericalError(NO_SOLUTION)
    return P


def _schur_solution(A: RealArray, G: RealArray, Q: RealArray) -> RealArray:
    """P from the stable invariant subspace of the Hamiltonian matrix, scaled symplectically."""
    n = len(A)
    H = np.block([[A, -G], [-Q, -A.T]])
    # The diagonal is unaffected by scaling, and when large it would hide an uneven G and Q.
    scales = state_scales(H - np.diag(np.diag(H)))
    d = np.exp2(np.round(np.log2(scales[:n] / scales[n:]) / 2))
    both = np.concatenate([d, 1 / d])
    _, Z, count = schur(H * both / both[:, None], sort="lhp")
    if count != n:
        raise NumericalError(f"{NO_SOLUTION}: its Hamiltonian has poles on the imaginary axis")
    return _symmetric(np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T) / np.outer(d, d))


def _refined(
    A: RealArray, Q: RealArray, dt: float | None, P: RealArray, close: Feedback
) -> RealArray:
    """Newton's method, until P and the closed loop's margin both stand still.

    Where the true solution leaves a pole on the boundary the margin halves at each step, however
    small the residual has become; so a steady margin is what shows that P stabilises.
    """
    last_size, last_abscissa = np.inf, np.inf
    for _ in range(NEWTON_STEPS):
        closed, quadratic = close(P)
        solver = LyapunovSolver(closed, dt)
        if not solver.stable:
            break
        step = solver.solve(lyapunov_residual(A, P, Q - quadratic, dt))
        P = P + step
        size, scale = float(np.linalg.norm(step)), np.linalg.norm(P)
        stalled = last_size <= size <= FORWARD_TOLERANCE * scale
        steady = abs(solver.abscissa - last_abscissa) <= -STEADY_MARGIN * solver.abscissa
        if steady and (stalled or size <= CONVERGED * scale):
            return P
        last_size, last_abscissa = size, solver.abscissa
    raise NumericalError(NO_SOLUTION)


def _symmetric(M: RealArray) -> RealArray:
    return (M + M.T) / 2
