"""The bounds Phi(P) >= sum q_i (P D_i + D_i'P), |q_i| <= r_i, and their Riccati equations.

Equations and theorems are numbered as in Lee, Koo and Edgar's paper.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem


@dataclass(frozen=True, eq=False)
class Congruence:
    """sum E_i'P E_i, for the stack E."""

    E: RealArray

    def __call__(self, P: RealArray) -> RealArray:
        return (_transposed(self.E) @ P @ self.E).sum(axis=0)

    def linearised(self, P: RealArray) -> "Congruence":
        return self


@dataclass(frozen=True, eq=False)
class Absolute:
    """sum |P E_i + E_i'P|, where |M| has the eigenvectors of M and the moduli of its values."""

    E: RealArray

    def __call__(self, P: RealArray) -> RealArray:
        values, U = np.linalg.eigh(_doubled(P @ self.E))
        return (U * np.abs(values)[:, None, :] @ _transposed(U)).sum(axis=0)

    def linearised(self, P: RealArray) -> "_AbsoluteSlope":
        values, U = np.linalg.eigh(_doubled(P @ self.E))
        sizes = _doubled(np.abs(values)[:, :, None])
        return _AbsoluteSlope(self.E, U, _doubled(values[:, :, None]) / np.where(sizes, sizes, 1))


@dataclass(frozen=True, eq=False)
class _AbsoluteSlope:
    """The derivative of Absolute: divided differences of |.| in the eigenvectors U."""

    E: RealArray
    U: RealArray
    differences: RealArray

    def __call__(self, X: RealArray) -> RealArray:
        rotated = _transposed(self.U) @ _doubled(X @ self.E) @ self.U
        return (self.U @ (self.differences * rotated) @ _transposed(self.U)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class RiccatiEquation:
    """A'P + PA - PGP + Q + term(P) = 0."""

    A: RealArray
    G: RealArray
    Q: RealArray
    term: Congruence | Absolute | None = None

    def residual(self, P: RealArray) -> RealArray:
        standard = _doubled(P @ self.A) - P @ self.G @ P + self.Q
        return standard + self.term(P) if self.term else standard


@dataclass(frozen=True, eq=False)
class RiccatiFamily:
    """The equation at the centre of the box, with the slopes D_i and half-widths r_i around it."""

    centre: RiccatiEquation
    D: RealArray
    radii: RealArray
    bound: Bound = Bound.KOSMIDOU_BERTRAND

    @classmethod
    def of(cls, problem: GuaranteedCostProblem) -> "RiccatiFamily":
        plant, cost = problem.plant, problem.cost
        A, G = plant.A - plant.B @ cost.offset, plant.B @ np.linalg.solve(cost.R, plant.B.T)
        D = np.array([plant.slopes[name][0] for name in plant.coordinates]).reshape(-1, *A.shape)
        radii = np.array([q.half_width for q in plant.coordinates.values()])
        return cls(RiccatiEquation(A, G, cost.reduced), D, radii)

    def for_bound(self, problem: GuaranteedCostProblem, bound: Bound) -> "RiccatiFamily":
        """The matched bound treats what is not matched as Kosmidou and Bertrand do."""
        if bound is Bound.MATCHED:
            return self.unmatched(problem.plant.B, problem.cost.R)
        return replace(self, bound=bound)

    @property
    def delta_count(self) -> int:
        return 0 if self.bound is Bound.CHANG_PENG else len(self.radii)

    def with_margin(self, diagonal: RealArray) -> "RiccatiFamily":
        return replace(self, centre=replace(self.centre, Q=self.centre.Q + np.diag(diagonal)))

    def scaled(self, factor: float) -> "RiccatiFamily":
        return replace(self, radii=factor * self.radii)

    def unmatched(self, B: RealArray, R: RealArray) -> "RiccatiFamily":
        """Split each D into B W and a rest; half the control effort then pays for the B W."""
        W = np.linalg.pinv(B) @ self.D
        rest = self.D - B @ W
        left, whole = (np.abs(M).max(axis=(1, 2), initial=0) for M in (rest, self.D))
        kept = left > 100 * EPS * whole
        price = 2 * len(W) * np.tensordot(self.radii**2, _transposed(W) @ R @ W, 1)
        centre = RiccatiEquation(self.centre.A, self.centre.G / 2, self.centre.Q + price)
        return RiccatiFamily(centre, rest[kept], self.radii[kept]) if len(W) else self

    def equation(self, deltas: RealArray) -> RiccatiEquation:
        """The equation whose Phi is the sum over the parameters of

        r |PD + D'P|                                Chang and Peng (1972)
        delta P V V'P + (r^2 / delta) W'W, D = VW   Petersen and Hollot (1986)
        delta P + (r^2 / delta) D'PD                Kosmidou and Bertrand (1987)
        """
        A, G, Q = self.centre.A, self.centre.G, self.centre.Q
        if not self.radii.size:
            return self.centre
        if self.bound is Bound.CHANG_PENG:
            return RiccatiEquation(A, G, Q, Absolute(self.radii[:, None, None] * self.D))
        weights = self.radii**2 / deltas
        if self.bound is Bound.PETERSEN_HOLLOT:
            VV, WW = self._split()
            return RiccatiEquation(
                A, G - np.tensordot(deltas, VV, 1), Q + np.tensordot(weights, WW, 1)
            )
        term = Congruence(np.sqrt(weights)[:, None, None] * self.D)
        return RiccatiEquation(A + deltas.sum() / 2 * np.eye(len(A)), G, Q, term)

    def natural_deltas(self, P: RealArray) -> RealArray:
        """The deltas that minimise tr Phi(P) for a fixed P > 0."""
        if self.bound is Bound.PETERSEN_HOLLOT:
            VV, WW = self._split()
            return self.radii * np.sqrt(_traces(WW) / _traces(P @ VV @ P))
        return self.radii * np.sqrt(_traces(_transposed(self.D) @ P @ self.D) / np.trace(P))

    def _split(self) -> tuple[RealArray, RealArray]:
        """V V' and W'W for D = VW, the singular values shared evenly."""
        left, values, right = np.linalg.svd(self.D)
        values = np.where(values > EPS * values[:, :1], values, 0)[:, None, :]
        return left * values @ _transposed(left), _transposed(right) * values @ right


def _transposed(M: RealArray) -> RealArray:
    return np.swapaxes(M, -1, -2)


def _doubled(M: RealArray) -> RealArray:
    return M + _transposed(M)


def _traces(stack: RealArray) -> RealArray:
    return np.trace(stack, axis1=1, axis2=2)
