"""The referee's verdict on the existence theorems, from the plant as written.

A Riccati solver only supplies gains. Their costs come from the referee's Lyapunov equations, and
the cost of any stabilising gain bounds the iteration (8) as the least cost does.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.certify.lq import ball_matrix, cost_matrix, floats, working_precision
from robustctl.certify.roots import root_stability
from robustctl.errors import NumericalError
from robustctl.linalg.riccati import solve_riccati_general
from robustctl.methods.guaranteed_cost.problem import Bound, is_definite
from robustctl.methods.guaranteed_cost.referee import bound_residual
from robustctl.methods.guaranteed_cost.result import CHEAPNESS, Existence, GuaranteedCostResult
from robustctl.methods.guaranteed_cost.written import AffinePlant, WrittenBox
from robustctl.outcome import close

SAME = 1e-5
ZERO = 1e-9  # relative, in the units of the states in which the design's P has a unit diagonal
ADDED_ZERO = 0.1  # its decay rate, relative to A


def doubted_parts(box: WrittenBox, result: GuaranteedCostResult, stated: Existence) -> set[str]:
    """Those of "alpha", "alpha_1_limit", "unlimited" and "low_gain" that it cannot confirm."""
    try:
        plant = box.affine(result.coordinates)
    except NumericalError:
        return {"alpha"}
    if len(plant.terms) != 1 or not 0 < stated.alpha_1_delta < np.inf:
        return {"alpha"}
    claims = _Claims(plant, np.asarray(result.P), result.bound, stated)
    parts = {
        "alpha": lambda: claims.alpha_1() and claims.alpha_2(),
        "alpha_1_limit": claims.limit,
        "unlimited": claims.unlimited,
        "low_gain": claims.low_gain,
    }
    return {name for name, test in parts.items() if not _passes(test)}


def _passes(test: Callable[..., bool], *arguments: float) -> bool:
    with suppress(NumericalError, ValueError, ZeroDivisionError), np.errstate(all="ignore"):
        return bool(test(*arguments))
    return False


def _largest(M: RealArray) -> float:
    return float(np.linalg.norm(M, 2))


@dataclass(frozen=True, eq=False)
class _Claims:
    plant: AffinePlant
    P: RealArray
    bound: Bound | None
    stated: Existence

    @cached_property
    def units(self) -> RealArray:
        return np.sqrt(np.diag(self.P))[:, None]

    @cached_property
    def scaled(self) -> tuple[RealArray, RealArray, RealArray]:
        """A, an orthonormal basis of the range of B, and D, in `units`."""
        ((_, D),), t = self.plant.terms.values(), self.units
        B = t * self.plant.B
        basis = scipy.linalg.orth(B / np.maximum(np.abs(B).max(axis=0), np.finfo(float).tiny))
        return t * self.plant.A / t.T, basis, t * D / t.T

    @cached_property
    def factors(self) -> tuple[RealArray, RealArray]:
        """V and W, in the written units, with D = VW and V'V = WW'."""
        D, t = self.scaled[2], self.units
        rows = scipy.linalg.orth(D.T, 8 * len(D) * EPS).T
        V, W = D @ rows.T / t, rows * t.T
        left, right = np.linalg.qr(V)[1], np.linalg.qr(W.T)[1]
        _, values, Z = np.linalg.svd(left @ right.T)
        change = np.sqrt(values)[:, None] * Z @ np.linalg.inv(right.T)
        return V @ np.linalg.inv(change), change @ W

    def cost(self, shift: float, Q: RealArray, price: float) -> RealArray:
        """That of a gain near the best for A + shift I and the weights Q and price R."""
        plant, A = self.plant, self.plant.A + shift * np.eye(len(Q))
        guess = solve_riccati_general(A, plant.G / price, Q)
        gain = np.linalg.solve(price * plant.R, plant.B.T @ guess)
        with working_precision(len(A)):
            B, K, R = map(ball_matrix, (plant.B, gain, price * plant.R))
            F, W = ball_matrix(A) - B * K, ball_matrix(Q) + K.transpose() * R * K
            if not root_stability(F.charpoly):
                raise NumericalError("the gain does not stabilise")
            return floats(cost_matrix(F, (W + W.transpose()) / 2, False).P)

    def alpha_1(self) -> bool:
        (V, W), alpha, delta = self.factors, self.stated.alpha_1, self.stated.alpha_1_delta

        def gives(epsilon: float) -> bool:
            P = self.cost(delta / 2, epsilon**2 * self.plant.Q + W.T @ W / delta, epsilon**2)
            return close(alpha, _largest(V.T @ P @ V) ** -0.5, SAME)

        return alpha == 0 or any(_passes(gives, epsilon) for epsilon in reversed(CHEAPNESS))

    def alpha_2(self) -> bool:
        (V, W), alpha, delta = self.factors, self.stated.alpha_2, self.stated.alpha_2_delta

        def gives(mu: float) -> bool:
            P = self.cost(0.0, mu**2 * self.plant.Q + mu * np.eye(len(V)) + W.T @ W, mu**2)
            due = mu / _largest(P)
            same_delta = delta is None or close(delta, due, SAME)
            return same_delta and close(alpha, (due / _largest(V.T @ P @ V)) ** 0.5, SAME)

        return (alpha, delta) == (0, None) or any(_passes(gives, mu) for mu in reversed(CHEAPNESS))

    def limit(self) -> bool:
        """If PB = 0 and A'P + PA + W'W / delta = C'C, the cost is x0'P x0 and the energy of Cx.

        A free input takes that energy to zero if (A, B, C) is of minimum phase, and P is the limit.
        """
        stated, t, (A, B, _) = self.stated, self.units, self.scaled
        if stated.cheap_P is None or stated.cheap_P.shape != A.shape:
            return stated.cheap_P is None and stated.alpha_1_limit is None
        P, delta = stated.cheap_P / (t * t.T), stated.alpha_1_delta
        V, W = t * self.factors[0], self.factors[1] / t.T
        A, size = A + delta / 2 * np.eye(len(A)), _largest(P)
        values, vectors = np.linalg.eigh(A.T @ P + P @ A + W.T @ W / delta)
        small = ZERO * (_largest(A) * size + _largest(W) ** 2 / delta)
        if stated.alpha_1_limit == np.inf:
            same = _largest(P @ V) <= ZERO * size * _largest(V)
        else:
            same = close(stated.alpha_1_limit, _largest(V.T @ P @ V) ** -0.5, SAME)
        return (
            same
            and np.abs(np.hstack([P - P.T, P @ B])).max() <= ZERO * size
            and values[0] >= -small
            and _is_minimum_phase(A, B, vectors[:, values > small].T)
        )

    def unlimited(self) -> bool:
        (A, B, D), reason = self.scaled, self.stated.unlimited
        if reason == "matched":
            return _largest(D - B @ B.T @ D) <= ZERO * _largest(D)
        if reason == "minimum-phase":
            return _is_minimum_phase(A, B, self.factors[1] / self.units.T)
        if reason == "cheap-control":
            return self.stated.alpha_1_limit == np.inf and self.limit()
        return reason is None

    def low_gain(self) -> bool:
        plant, stated = self.plant, self.stated.low_gain
        if stated is None:
            return True
        ((name, (radius, D)),) = plant.terms.items()
        lower, upper = self.cost(0.0, plant.Q, 1.0), stated.upper
        if not (upper.shape == stated.lower.shape == D.shape and stated.delta > 0):
            return False
        residual = bound_residual(plant, Bound.KOSMIDOU_BERTRAND, {name: stated.delta}, upper)
        ratio = _largest(upper) / np.linalg.eigvalsh(lower)[0]
        needed = radius * _largest(D) * float(np.sqrt(1 + ratio**2))
        between = stated.holds and self.bound == Bound.CHANG_PENG
        order = [lower, self.P, upper] if between else [lower, upper]
        return (
            _largest(D - D.T) <= ZERO * _largest(D)
            and np.abs(residual).max() <= SAME / 100
            and np.abs((stated.lower - lower) / (self.units * self.units.T)).max() <= SAME
            and close(stated.needed, needed, SAME)
            and stated.holds == (stated.needed <= stated.delta)
            and all(is_definite((1 + SAME) * b - a) for a, b in pairwise(order))
        )


def _is_minimum_phase(A: RealArray, B: RealArray, C: RealArray) -> bool:
    """Whether Cx can follow any signal, with zeros that decay. B has orthonormal columns.

    Outputs without feedthrough are multiplied by s + a, which adds only zeros at -a, until D has
    full row rank (Silverman, 1969). The zeros are the modes that inputs which keep y = 0 miss.
    """
    A, D = A / (_largest(A) or 1.0), np.zeros((len(C), B.shape[1]))
    for _ in range(len(A) + 1):
        U, values, inputs = np.linalg.svd(D)
        if (rank := int((values > ZERO).sum())) == len(C):
            break
        C, D = U.T @ C, U.T @ D
        rows = scipy.linalg.orth(C[rank:].T, ZERO).T
        if rank + len(rows) < len(C):
            return False
        C[rank:], D[rank:] = rows @ A + ADDED_ZERO * rows, rows @ B
    else:
        return False
    F, spare = A - B @ np.linalg.pinv(D) @ C, B @ inputs[rank:].T
    if spare.size:
        F = F - spare @ spare.T @ solve_riccati_general(F, spare @ spare.T, np.eye(len(F)))
    return bool(np.linalg.eigvals(F).real.max() < -ZERO / 1000)
