"""The bounds Phi(P) >= sum q_i (P D_i + D_i'P), |q_i| <= r_i, and their Riccati equations.

Equations and theorems are numbered as in Lee, Koo and Edgar's paper.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.riccati import solve_riccati_general
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem, riccati_obstacle
from robustctl.methods.guaranteed_cost.result import Existence

CHEAPNESS = (1.0, 1e-1, 1e-2, 1e-3)  # the paper's epsilon and mu
MOST_STATES = 30
CLEAR_ZERO = 1e-8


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


def existence(problem: GuaranteedCostProblem) -> Existence | None:
    """Half-widths of one parameter for which the iteration (8) must converge: Theorems 2 and 3."""
    plant = problem.plant
    if riccati_obstacle(plant) or len(plant.coordinates) != 1 or len(plant.B) > MOST_STATES:
        return None
    family = RiccatiFamily.of(problem)
    A, G, Q, identity = family.centre.A, family.centre.G, family.centre.Q, np.eye(len(plant.B))
    left, values, right = np.linalg.svd(family.D[0])
    rank = int(np.linalg.matrix_rank(family.D[0]))
    V, W = (left * np.sqrt(values))[:, :rank], (np.sqrt(values)[:, None] * right)[:rank]
    decay = _slowest_zero(A, plant.B, W)
    delta = problem.delta or min(decay or np.inf, float(np.abs(np.linalg.eigvals(A)).max()) or 1.0)
    first = second = 0.0
    for small in CHEAPNESS:
        with suppress(NumericalError):
            P = solve_riccati_general(
                A + delta / 2 * identity, G / small**2, small**2 * Q + W.T @ W / delta
            )
            first = max(first, float(np.linalg.norm(V.T @ P @ V, 2) ** -0.5))
        with suppress(NumericalError):
            P = solve_riccati_general(A, G / small**2, small**2 * Q + small * identity + W.T @ W)
            second = max(
                second,
                float(np.sqrt(small / np.linalg.norm(P, 2) / np.linalg.norm(V.T @ P @ V, 2))),
            )
    matched = not family.unmatched(plant.B, problem.cost.R).radii.size
    return Existence(
        first, delta, second, "matched" if matched else "minimum-phase" if decay else None
    )


def _slowest_zero(A: RealArray, B: RealArray, W: RealArray) -> float | None:
    """The least decay rate among the zeros of a square (A, B, W), if all of them decay."""
    if len(W) != B.shape[1]:
        return None
    pencil = np.block([[A, B], [W, np.zeros((len(W), len(W)))]])
    mass, size = np.diag([1.0] * len(A) + [0.0] * len(W)), np.abs(pencil).max()
    if np.linalg.matrix_rank(pencil - 1.37j * size * mass) < len(pencil):
        return None
    # Projecting out B and W removes infinite zeros that rounding would make huge, of either sign.
    left, right = np.linalg.svd(B)[0][:, len(W) :].T, np.linalg.svd(W)[2][len(W) :].T
    if not left.size:
        return np.inf
    top, bottom = scipy.linalg.eigvals(left @ A @ right, left @ right, homogeneous_eigvals=True)
    finite = np.abs(bottom) > 4 * len(A) * EPS
    decay = float(-(top[finite] / bottom[finite]).real.max(initial=-np.inf))
    return decay if decay > CLEAR_ZERO * size else None
