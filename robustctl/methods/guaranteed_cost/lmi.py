"""The least tr P for which one P and one gain serve every vertex, by semidefinite programming.

The unknowns are X = P^-1 and Y = K X, in states in which the nominal regulator's P is I.
In discrete time the inequality is written in D = A - BK - I, as D'P + PD + D'PD + Q + K'RK < 0,
so that it keeps its scale however fast the sampling is. A cross term is first moved into A.
Of many vertices few bind, so the programme starts with some and adds those that it violates.
"""

import time

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import NumericalError, library_warnings
from robustctl.linalg.riccati import solve_riccati
from robustctl.methods.guaranteed_cost.iteration import reason_for_none
from robustctl.methods.guaranteed_cost.problem import (
    GuaranteedCostProblem,
    is_definite,
    violated_vertices,
)
from robustctl.outcome import Effort

# Each asks P to fall by this much more, relatively, so that the solver's error leaves it a proof.
DECAY_MARGINS = (1e-6, 1e-4, 1e-2)
LARGEST = 8000  # corners times the square of an inequality's size, for `best` to try it
EXTRA_WEIGHT = 1e-6
FAR_SPREAD = 30  # from which a failure may be due to the units
AT_ONCE = 16  # vertices: the most to start with, and to add in a round
MAX_ROUNDS = 12  # after which all are taken


def is_affordable(problem: GuaranteedCostProblem) -> bool:
    n, m = problem.plant.B.shape
    return 2 ** len(problem.plant.active) * (2 * n + m) ** 2 <= LARGEST


def lmi_design(problem: GuaranteedCostProblem, effort: Effort) -> tuple[RealArray, RealArray]:
    """P and K, which the matrix inequality has confirmed outside the solver."""
    T, rate, spread = _units(problem, 1.0)
    try:
        return _design(problem, T, rate, effort)
    except NumericalError:
        if spread < FAR_SPREAD or effort.spent():
            raise
    # The ranges call for far more damping than the cost does, so P is far above the regulator's.
    T, rate, _ = _units(problem, spread**2)
    return _design(problem, T, rate, effort)


def _units(problem: GuaranteedCostProblem, weight: float) -> tuple[RealArray, float, float]:
    """Of the nominal regulator for `weight` times Q: a root of its P, and its loop's speed.

    Last is how far the vertices move the rate of x'Px, over that loop's least decay rate.
    """
    plant, cost = problem.plant, problem.cost
    (A, B), n = plant.at(plant.centre), len(plant.B)
    Q = cost.reduced + EXTRA_WEIGHT * (np.abs(cost.Q).max() or 1.0) * np.eye(n)
    free = A - B @ cost.offset
    P0 = solve_riccati(free, B, weight * Q, cost.R, plant.dt)
    T = np.linalg.cholesky(P0).T.astype(float)
    BP = B.T @ P0
    R, pull = (cost.R + BP @ B, BP @ free) if plant.dt else (cost.R, BP)
    K, inverse = np.linalg.solve(R, pull) + cost.offset, np.linalg.inv(T)
    poles = np.linalg.eigvals(_change(A, plant.dt) - B @ K)
    moved = (T @ (F - A - (G - B) @ K) @ inverse for F, G in plant.vertices())
    decay = np.abs(poles.real + np.abs(poles) ** 2 / 2 * bool(plant.dt)).min()
    spread = max(np.abs(M + M.T).max() for M in moved) / max(decay, EPS * np.abs(poles).max())
    return T, float(np.sqrt(np.abs(poles).min() * np.abs(poles).max())), float(spread)


def _design(
    problem: GuaranteedCostProblem, T: RealArray, rate: float, effort: Effort
) -> tuple[RealArray, RealArray]:
    plant, cost = problem.plant, problem.cost
    every = range(plant.vertex_count)
    chosen = {*np.random.default_rng(0).permutation(len(every))[:AT_ONCE].tolist()}
    for margin in DECAY_MARGINS:
        for rounds in range(MAX_ROUNDS + 1):
            X, Y = _solved(problem, sorted(chosen), T, rate, margin, effort)
            P, K = T.T @ np.linalg.solve(X, T), Y @ np.linalg.solve(X, T) + cost.offset
            P = (P + P.T) / 2
            if not is_definite(P):
                break
            if not (violated := {*violated_vertices(problem, P, K)}):
                return P, K
            if not (new := sorted(violated - chosen)):
                break
            chosen |= {*(_worst(problem, new, P, K) if rounds < MAX_ROUNDS - 1 else every)}
    raise NumericalError("the solver's answer is too inaccurate to prove")


def _worst(
    problem: GuaranteedCostProblem, among: list[int], P: RealArray, K: RealArray
) -> list[int]:
    """The vertices at which x'Px can exceed its allowed rate by the most."""
    L, W, excess = np.linalg.inv(np.linalg.cholesky(P)), problem.cost.under(K), []
    for A, B in problem.plant.vertices(among):
        F = A - B @ K
        change = F.T @ P @ F - P if problem.plant.dt else F.T @ P + P @ F
        excess.append(np.linalg.eigvalsh(L @ (change + W) @ L.T)[-1])
    return [among[k] for k in np.argsort(excess)[-AT_ONCE:]]


def _change(A: RealArray, dt: float | None) -> RealArray:
    return A - np.eye(len(A)) if dt else A


def _solved(
    problem: GuaranteedCostProblem,
    chosen: list[int],
    T: RealArray,
    rate: float,
    margin: float,
    effort: Effort,
) -> tuple[RealArray, RealArray]:
    import cvxpy as cp

    plant, (n, m), inverse = problem.plant, problem.plant.B.shape, np.linalg.inv(T)
    values, vectors = np.linalg.eigh(inverse.T @ problem.cost.reduced @ inverse / rate)
    unit = np.linalg.inv(np.linalg.cholesky(problem.cost.R / rate).T)
    X, Z = (cp.Variable((n, n), symmetric=True) for _ in range(2))
    Y = cp.Variable((m, n))
    W = cp.vstack([(vectors * np.sqrt(np.maximum(values, 0))).T @ X, Y])
    constraints = [cp.bmat([[Z, np.eye(n)], [np.eye(n), X]]) >> 0]
    for A, B in plant.vertices(chosen):
        if effort.spent():
            raise NumericalError(effort.cut_short())
        change = _change(A, plant.dt) - B @ problem.cost.offset
        F = (T @ change @ inverse / rate) @ X - (T @ B @ unit / rate) @ Y
        fall = -F - F.T - margin * X
        if plant.dt:
            gap, step = np.zeros((n, n + m)), np.sqrt(rate) * F
            M = cp.bmat([[fall, step.T, W.T], [step, X, gap], [W, gap.T, np.eye(n + m)]])
        else:
            M = cp.bmat([[fall, W.T], [W, np.eye(n + m)]])
        constraints.append((M + M.T) / 2 >> 0)
    programme = cp.Problem(cp.Minimize(cp.trace(T @ T.T / np.sum(T**2) @ Z)), constraints)
    left = (effort.time_limit or np.inf) - (time.monotonic() - effort.started)
    try:
        with library_warnings("ignore"):
            programme.solve(solver=cp.CLARABEL, time_limit=max(left, 0.0))
    except cp.SolverError:
        raise NumericalError(reason_for_none(effort, "the solver gave up")) from None
    if X.value is None:
        raise NumericalError("the solver found no common P")
    return X.value, unit @ Y.value
