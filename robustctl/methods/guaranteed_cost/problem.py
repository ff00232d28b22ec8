"""A guaranteed-cost problem, and the inequality that certifies a design for it.

    (A(q) - BK)'P + P(A(q) - BK) + Q + K'RK - NK - K'N' < 0,    P > 0

after Chang and Peng (1972). In discrete time the first two terms are (A - BK)'P(A - BK) - P. It is
convex in A and B, so a polytope's vertices decide it. It is strict, so that it proves stability
even where the cost does not see every mode. Its rounding errors are counted against it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import ProblemError
from robustctl.lti.norms import QuadraticCost, require_weight
from robustctl.uncertain.polytope import Polytope


class Bound(StrEnum):
    CHANG_PENG = "chang-peng"
    PETERSEN_HOLLOT = "petersen-hollot"
    KOSMIDOU_BERTRAND = "kosmidou-bertrand"
    MATCHED = "matched"
    LMI = "lmi"
    GENERAL = "general"


@dataclass(frozen=True, eq=False)
class Cost(QuadraticCost):
    """x'Qx + 2 x'Nu + u'Ru, which is x' `reduced` x + v'Rv for the input v = u + `offset` x."""

    N: RealArray

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.N.any():
            return
        cause = "the cost can be negative: [[Q, N], [N', R]] must be positive semidefinite"
        try:
            require_weight(np.block([[self.Q, self.N], [self.N.T, self.R]]), "N", definite=False)
        except ProblemError:
            raise ProblemError(cause, "N") from None
        if self.N[np.diag(self.Q) == 0].any():
            raise ProblemError(cause, "N")

    @cached_property
    def offset(self) -> RealArray:
        return np.linalg.solve(self.R, self.N.T).astype(float)

    @cached_property
    def reduced(self) -> RealArray:
        """Q - N R^-1 N'. It is singular for the square of an output, so rounding is cleared."""
        if not self.N.any():
            return self.Q
        roots = np.sqrt(np.where(np.diag(self.Q) > 0, np.diag(self.Q), 1))
        values, U = np.linalg.eigh((self.Q - self.N @ self.offset) / np.outer(roots, roots))
        factor = roots[:, None] * U * np.sqrt(np.where(values > 100 * len(U) * EPS, values, 0))
        return np.asarray(factor @ factor.T)

    def under(self, K: RealArray) -> RealArray:
        """The weight of the state when u = -K x."""
        return self.reduced + (K - self.offset).T @ self.R @ (K - self.offset)


@dataclass(frozen=True, eq=False)
class GuaranteedCostProblem:
    """The least cost among `bounds` is wanted. `remarks` name input that has no effect."""

    plant: Polytope
    cost: Cost
    bounds: tuple[Bound, ...] = tuple(bound for bound in Bound if bound is not Bound.GENERAL)
    delta: float | None = None
    remarks: tuple[str, ...] = ()
    maximize: bool = False

    def scaled(self, factor: float) -> "GuaranteedCostProblem":
        """With each range widened by `factor` about its centre; a ProblemError at a pole."""
        return replace(self, plant=replace(self.plant, factor=self.plant.factor * factor))

    @property
    def forced_shift(self) -> float:
        """The decay rate that the choice of bound and delta demands of the plant at the centre."""
        if self.bounds != (Bound.KOSMIDOU_BERTRAND,) or not (self.delta and self.plant.is_exact):
            return 0.0
        return len(self.plant.active) * self.delta / 2


def riccati_obstacle(plant: Polytope) -> str | None:
    """What keeps the Riccati bounds from this plant, if anything."""
    if plant.has_uncertain_input:
        return "parameters in B"
    return "discrete time" if plant.dt else None


def is_definite(M: RealArray) -> bool:
    """Whether the symmetric M is positive definite by more than the error of its eigenvalues."""
    if not (np.isfinite(M).all() and (np.diag(M) > 0).all()):
        return False
    roots = np.sqrt(np.diag(M))
    values = np.linalg.eigvalsh(M / roots / roots[:, None])
    return bool(values[0] > 4 * len(M) * EPS * values[-1])


def rounding_allowance(problem: GuaranteedCostProblem, P: RealArray, K: RealArray) -> RealArray:
    """A diagonal that dominates any rounding error in the left side."""
    plant, cost, size = problem.plant, problem.cost, np.abs(K)
    half = np.abs(P) @ plant.magnitudes(K)
    half = plant.magnitudes(K).T @ half + np.abs(P) if plant.dt else half
    half = half + np.abs(cost.N) @ size
    terms = half + half.T + np.abs(cost.Q) + size.T @ np.abs(cost.R) @ size
    return dominating_diagonal(terms, len(P) + 2 * len(K) + len(plant.ranges) + 8)


def dominating_diagonal(terms: RealArray, operations: int) -> RealArray:
    """It exceeds any symmetric error of that many roundings of `terms`, by Gershgorin's theorem."""
    weights = np.sqrt(np.where(np.diag(terms) > 0, np.diag(terms), 1))
    return operations * EPS * weights * (terms @ (1 / weights))


def violated_vertices(problem: GuaranteedCostProblem, P: RealArray, K: RealArray) -> Iterator[int]:
    """Those at which the inequality is not proven."""
    plant, cost = problem.plant, problem.cost
    fixed = cost.Q + K.T @ cost.R @ K - 2 * cost.N @ K + np.diag(rounding_allowance(problem, P, K))
    for index, (A, B) in enumerate(plant.vertices()):
        F = A - B @ K
        half = (F.T @ P @ F - P) / 2 if plant.dt else P @ F
        if not is_definite(-(half + half.T + (fixed + fixed.T) / 2)):
            yield index


def is_proven(problem: GuaranteedCostProblem, P: RealArray, K: RealArray) -> bool:
    return next(violated_vertices(problem, P, K), None) is None
