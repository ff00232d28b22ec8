"""For what sizes of one parameter a design must exist: Theorems 2, 3 and 8, Corollaries 1 and 2.

They are numbered as in Lee, Koo and Edgar's paper, in which the slope of A is D = VW.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.riccati import solve_riccati_general
from robustctl.methods.guaranteed_cost.equations import RiccatiEquation, RiccatiFamily
from robustctl.methods.guaranteed_cost.iteration import solve_equation
from robustctl.methods.guaranteed_cost.problem import (
    GuaranteedCostProblem,
    is_definite,
    riccati_obstacle,
)
from robustctl.methods.guaranteed_cost.result import CHEAPNESS, Existence, LowGain
from robustctl.outcome import Effort

MOST_STATES = 30
NEGLIGIBLE = 1e-11  # a singular value, where the largest can be one
CLEAR_ZERO = 1e-8  # a zero's decay rate, relative to A
SMALLER_DELTAS = (1, 1 / 8, 1 / 64, 1 / 4096)  # a slow mode out of reach needs a small one
LOW_GAIN_TRIES, LOW_GAIN_STEPS, LOW_GAIN_ROOM = 12, 17, 1.01


def existence(problem: GuaranteedCostProblem, P: RealArray, effort: Effort) -> Existence | None:
    """A design's P gives the units of the states in which ranks are judged."""
    plant = problem.plant
    if riccati_obstacle(plant) or len(plant.coordinates) != 1 or len(plant.B) > MOST_STATES:
        return None
    family, units = RiccatiFamily.of(problem), np.sqrt(np.diag(P))[:, None]
    A, (V, W) = family.centre.A, _factors(family.D[0], units)
    zeros = ZeroDynamics.of(units * A / units.T, units * plant.B, W / units.T)
    usual = min(zeros.decay or np.inf, float(np.abs(np.linalg.eigvals(A)).max()) or 1.0)
    deltas = [problem.delta] if problem.delta else [usual * share for share in SMALLER_DELTAS]
    sizes = ((_alpha_1(family.centre, V, W, delta), delta) for delta in deltas)
    first, delta = next((each for each in sizes if each[0]), (0.0, deltas[0]))
    second, second_delta = _alpha_2(family.centre, V, W)
    limit = cheap = None
    with suppress(NumericalError):
        scaled, pushed = zeros.cheap_cost(delta), units * V
        is_free = _norm(scaled @ pushed) <= NEGLIGIBLE * _norm(scaled) * _norm(pushed)
        limit = np.inf if is_free else _norm(pushed.T @ scaled @ pushed) ** -0.5
        cheap = scaled * (units * units.T)
    reasons = {
        "matched": not family.unmatched(plant.B, problem.cost.R).radii.size,
        "minimum-phase": zeros.decay,
        "cheap-control": limit == np.inf,
    }
    unlimited = next((reason for reason, holds in reasons.items() if holds), None)
    low_gain = _low_gain(family, problem.delta, effort)
    return Existence(first, delta, second, unlimited, second_delta, limit, cheap, low_gain)


def _norm(M: RealArray) -> float:
    return float(np.linalg.svd(M, compute_uv=False).max(initial=0))


def _factors(D: RealArray, units: RealArray) -> tuple[RealArray, RealArray]:
    """V and W of full rank with D = VW, which share the singular values of D evenly."""
    left, values, right = np.linalg.svd(units * D / units.T)
    kept = values > 8 * len(D) * EPS * values[0]
    V, W = (left * values)[:, kept] / units, right[kept] * units.T
    of_V, of_W = np.linalg.qr(V)[1], np.linalg.qr(W.T)[1]
    U, values, _ = np.linalg.svd(of_V @ of_W.T)
    T = np.linalg.solve(of_V, U * np.sqrt(values))
    return V @ T, np.linalg.solve(T, W).astype(float)


def _alpha_1(centre: RiccatiEquation, V: RealArray, W: RealArray, delta: float) -> float:
    """(9), at the best epsilon that is tried."""
    A, best = centre.A + delta / 2 * np.eye(len(V)), 0.0
    for small in CHEAPNESS:
        with suppress(NumericalError, ZeroDivisionError):
            Q = small**2 * centre.Q + W.T @ W / delta
            P = solve_riccati_general(A, centre.G / small**2, Q)
            best = max(best, _norm(V.T @ P @ V) ** -0.5)
    return best


def _alpha_2(centre: RiccatiEquation, V: RealArray, W: RealArray) -> tuple[float, float | None]:
    """(12) and its delta, at the best mu that is tried."""
    found = []
    for small in CHEAPNESS:
        with suppress(NumericalError):
            Q = small**2 * centre.Q + small * np.eye(len(V)) + W.T @ W
            P = solve_riccati_general(centre.A, centre.G / small**2, Q)
            delta = small / _norm(P)
            found.append(((delta / _norm(V.T @ P @ V)) ** 0.5, delta))
    return max(found) if found else (0.0, None)


@dataclass(frozen=True, eq=False)
class ZeroDynamics:
    """What is left of x' = Ax + Bu, y = Wx when the input costs nothing, for any numbers of each.

    The strongly reachable subspace can then be crossed at once and for free (Hautus and Silverman,
    1983). On the quotient by it, z = T'x, the cost of y is that of a regular problem, `rest`.
    Where y can be made to follow any signal, that has Q = 0, and its poles are the system's zeros.
    """

    T: RealArray
    rest: RiccatiEquation
    decay: float | None
    """The least decay rate of the zeros, if y can follow any signal and all of them decay."""

    @classmethod
    def of(cls, A: RealArray, B: RealArray, W: RealArray) -> "ZeroDynamics":
        size, outputs = _norm(A) or 1.0, np.linalg.qr(W.T)[0].T
        lengths = np.linalg.norm(B, axis=0)
        S, T = _split(B[:, lengths > 0] / lengths[lengths > 0])
        for _ in range(len(A) + 1):
            seen, unseen = (S @ part for part in _split((outputs @ S).T))
            new, remaining = (T @ part for part in _split(T.T @ A @ unseen / size))
            if not new.size:
                break
            S, T = np.hstack([S, new]), remaining
        inverse, drive = np.linalg.pinv(W @ seen), T.T @ A @ seen
        follows = seen.shape[1] == len(W)
        missed = (W - W @ seen @ inverse @ W) @ T * (not follows)
        F, root = T.T @ A @ T - drive @ inverse @ W @ T, drive @ inverse
        decay = float(-np.linalg.eigvals(F).real.max(initial=-np.inf))
        rest = RiccatiEquation(F, root @ root.T, missed.T @ missed)
        return cls(T, rest, decay if follows and decay > CLEAR_ZERO * size else None)

    def cheap_cost(self, delta: float) -> RealArray:
        """The limit of the solution of (10) as epsilon goes to zero."""
        P = self.rest.Q
        if P.size:
            P = solve_riccati_general(self.rest.A + delta / 2 * np.eye(len(P)), self.rest.G, P)
        P = self.T @ P @ self.T.T / delta
        return (P + P.T) / 2


def _split(M: RealArray) -> tuple[RealArray, RealArray]:
    """Orthonormal bases of the range of M and of its complement."""
    U, values, _ = np.linalg.svd(M)
    rank = int((values > NEGLIGIBLE).sum())
    return U[:, :rank], U[:, rank:]


def _low_gain(family: RiccatiFamily, given: float | None, effort: Effort) -> LowGain | None:
    """Theorem 8 at the `given` delta, or else at the one found that comes nearest to (28).

    The left side of (28) grows with delta, so each value of it is the next delta to try.
    """
    (D,), centre, best = family.D, family.centre, None
    if _norm(D - D.T) > 8 * EPS * _norm(D):
        return None
    with suppress(NumericalError):
        lower = solve_riccati_general(centre.A, centre.G, centre.Q)
        if not is_definite(lower):
            return None
        size, least = float(family.radii[0]) * _norm(D), float(np.linalg.norm(lower, -2))
        needed = size * float(np.hypot(_norm(lower) / least, 1))
        for _ in range(1 if given else LOW_GAIN_TRIES):
            delta = given or LOW_GAIN_ROOM * needed
            upper = solve_equation(family.equation(np.array([delta])), effort, LOW_GAIN_STEPS)
            needed = size * float(np.hypot(_norm(upper) / least, 1))
            if best and needed / delta >= best.needed / best.delta:
                break
            best = LowGain(delta, needed, needed <= delta, lower, upper)
            if best.holds:
                break
    return best


def without(found: Existence, doubts: set[str]) -> Existence | None:
    """These figures only inform, so one that the referee doubts must not cost the design."""
    if "alpha" in doubts:
        return None
    if "alpha_1_limit" in doubts:
        found = replace(found, alpha_1_limit=None, cheap_P=None)
    if "unlimited" in doubts:
        found = replace(found, unlimited=None)
    return replace(found, low_gain=None) if "low_gain" in doubts else found
