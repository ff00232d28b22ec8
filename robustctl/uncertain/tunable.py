"""The controller structures that a problem file states. Each is linear in its parameters.

A `Basis` is a single loop's, summed exactly from any functions, and a `MatrixBasis` has a matrix of
gains for each of them. A `FilteredGain` has any size, and keeps its filters' states, so that its
design is a static output feedback.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.algebra.integer_polynomials import to_fmpq_poly, to_fraction
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import Controller, block_diagonal
from robustctl.lti.nyquist import PoleCount, continuous_poles, count_roots
from robustctl.lti.realisation import Coefficients, over_common_denominator, realise
from robustctl.lti.statespace import StateSpace
from robustctl.lti.transfer import Transfer
from robustctl.uncertain.model import Model
from robustctl.uncertain.single_loop import count_poles, response

_POLE_RATIO = 10.0
_INTEGRATOR = 1e-6  # a pole this small beside the norm of A is taken to be at the origin
_MOST_INTEGRATORS = 6


@dataclass(frozen=True, eq=False)
class Basis:
    """K = sum of rho_i functions_i, with lower <= rho <= upper.

    `terms` names the parameters of a PID (kp, ki, kd), whose derivative has the time `filter`.
    """

    functions: tuple[Model, ...]
    lower: RealArray
    upper: RealArray
    dt: float | None = None
    terms: tuple[str, ...] = ()
    filter: float | None = None

    def __post_init__(self) -> None:
        for index, function in enumerate(self.functions):
            if count_poles(function).unstable:
                cause = "a basis function cannot have an unstable pole"
                raise ProblemError(cause, "structure", "basis", index)

    def __len__(self) -> int:
        return len(self.functions)

    @cached_property
    def _ratio(self) -> tuple[np.ndarray, Coefficients]:
        """A row of numerator coefficients for each function, over one denominator."""
        return over_common_denominator([function.transfer().ratio for function in self.functions])

    @cached_property
    def roots(self) -> ComplexArray:
        """The controller's poles, in s."""
        return continuous_poles(Transfer.of([Fraction(1)], self._ratio[1], self.dt))

    @cached_property
    def poles(self) -> PoleCount:
        return count_roots(self.roots)

    @property
    def steady(self) -> RealArray:
        """c with c . rho proportional to the controller's gain at the lowest frequencies."""
        rows = self._ratio[0]
        return np.array(rows.sum(axis=1) if self.dt else rows[:, -1], dtype=float)

    @property
    def low_frequency_gains(self) -> RealArray:
        """The same c, such that K tends to c . rho / s^n there, for n integrators."""
        den, count = np.array(self._ratio[1], dtype=object), self.poles.integrators
        for _ in range(count):  # Division by z - 1, or by s.
            den = (np.cumsum(den) if self.dt else den)[:-1]
        return self.steady / float(den.sum() if self.dt else den[-1]) / (self.dt or 1) ** count

    def response(self, omega: RealArray) -> ComplexArray:
        """A column for each function, so that K is this times the parameters."""
        return np.column_stack([response(function, omega) for function in self.functions])

    def controller(self, parameters: RealArray) -> Controller:
        """The sum, formed in exact arithmetic over the common denominator, and realised."""
        rows, den = self._ratio
        num = list(np.array([*map(Fraction, parameters)], dtype=object) @ rows)
        return Controller(realise([[(num, den)]], self.dt), "negative")


@dataclass(frozen=True, eq=False)
class MatrixBasis:
    """K = sum of R_i times the functions of `basis`, each R_i being zero outside `pattern`.

    `pattern` has a row for each control and a column for each measurement. The parameters are the
    free entries of R_1 row by row, then those of R_2, and so on; they lie in [lower, upper].
    """

    basis: Basis
    pattern: NDArray[np.bool_]
    lower: RealArray
    upper: RealArray

    def __len__(self) -> int:
        return len(self.basis) * int(self.pattern.sum())

    @property
    def terms(self) -> list[str]:
        return [*self.basis.terms] or [f"R{k + 1}" for k in range(len(self.basis))]

    @property
    def rank(self) -> int:
        """The largest that the pattern allows."""
        return sum(map(len, self.filtered))

    @property
    def roots(self) -> ComplexArray:
        """The controller's poles in s, each as often as it has that mode."""
        return np.tile(self.basis.roots, self.rank)

    @property
    def names(self) -> list[str]:
        """Such as ki[2,1], from the first measurement to the second control."""
        return [f"{x}[{i},{j}]" for x in self.terms for i, j in np.argwhere(self.pattern) + 1]

    def gains(self, parameters: RealArray) -> RealArray:
        """The R_i, shaped (functions, controls, measurements)."""
        gains = np.zeros((len(self.basis), *self.pattern.shape))
        gains[:, self.pattern] = np.reshape(parameters, (len(gains), -1))
        return gains

    def response(self, omega: RealArray) -> ComplexArray:
        """Shaped (frequencies, controls, measurements, parameters): K is this @ the parameters."""
        units = np.array([*map(self.gains, np.eye(len(self)))])
        return np.einsum("wk,nkij->wijn", self.basis.response(omega), units, optimize=True)

    @cached_property
    def filtered(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The fewest controls and measurements whose rows and columns hold every free entry.

        Each gets one copy of the functions' states. With more, an integrator would be hidden, and
        no loop stable. Their number is the largest rank that the pattern allows (Koenig, 1931).
        """
        used = self.pattern.any(axis=1)
        if np.linalg.matrix_rank(self.pattern) == used.sum():
            return np.flatnonzero(used), np.zeros(0, np.intp)
        graph = scipy.sparse.csr_matrix(self.pattern)
        partners = scipy.sparse.csgraph.maximum_bipartite_matching(graph, perm_type="column")
        reached = partners < 0
        for _ in range(len(partners) + 1):
            columns = np.flatnonzero(self.pattern[reached].any(axis=0))
            reached |= np.isin(partners, columns)
        return np.flatnonzero(~reached), columns

    @cached_property
    def _filters(self) -> StateSpace:
        """From one signal to each function of it."""
        ratios = []
        for function in self.basis.functions:
            num, den = (to_fmpq_poly(side[::-1]) for side in function.transfer().ratio)
            sides = [(side // den.gcd(num)).coeffs()[::-1] for side in (num, den)]
            ratios.append([([*map(to_fraction, sides[0])], [*map(to_fraction, sides[1])])])
        return realise(ratios, self.basis.dt)

    def controller(self, parameters: RealArray) -> Controller:
        """Its A does not depend on the parameters, and its B, C and D are affine in them."""
        F, gains, (rows, columns) = self._filters, self.gains(parameters), self.filtered
        controls, measurements = map(np.eye, self.pattern.shape)
        rest = gains.copy()
        rest[:, rows] = 0
        dual = StateSpace(F.A.T, F.C.T, F.B.T, F.D.T, F.dt)
        copies = block_diagonal(*[dual] * len(rows), *[F] * len(columns))
        into = np.vstack([*(gains[:, i] for i in rows), measurements[columns]])
        out = np.hstack([controls[:, rows], *(rest[:, :, j].T for j in columns)])
        K = StateSpace(copies.A, copies.B @ into, out @ copies.C, out @ copies.D @ into, F.dt)
        return Controller(K, "negative")


class GainStructure(StrEnum):
    STATIC = "static"
    PI = "pi"
    FIRST_ORDER = "first-order"
    PID = "pid"

    @property
    def terms(self) -> tuple[str, ...]:
        """What each block of the gain multiplies; a is the fixed pole."""
        return {
            "static": ("y",),
            "pi": ("y", "y/s"),
            "first-order": ("y", "y/(s + a)"),
            "pid": ("y", "y/s", "a s y/(s + a)"),
        }[self]


def default_pole(plants: Sequence[StateSpace], decay: float) -> float:
    """Ten times the fastest rate of the plants, or `decay`, so that the filter adds little lag.

    At 1/dt the Euler step puts it at z = 0; a faster one would ring, and then be unstable.
    """
    rate = max(decay, *map(_fastest_rate, plants)) or 1.0
    pole, dt = float(f"{_POLE_RATIO * rate:.2g}"), plants[0].dt
    return min(pole, 1 / dt) if dt else pole


def _fastest_rate(G: StateSpace) -> float:
    """Of the poles. An integrator has none, and goes by where each C A^k B / s^(k+1) is 1."""
    A, B = ((G.A - np.eye(G.order)) / G.dt, G.B / G.dt) if G.dt else (G.A, G.B)
    rates = list(np.abs(np.linalg.eigvals(A)))
    if rates and min(rates) <= _INTEGRATOR * np.abs(A).max():
        for k in range(min(G.order, _MOST_INTEGRATORS)):
            rates.append(np.abs(G.C @ B).max() ** (1 / (k + 1)))
            B = A @ B
    return float(max(rates, default=0.0))


@dataclass(frozen=True)
class FilteredGain:
    """u = K (the `structure`'s terms). In discrete time the filters take forward Euler steps."""

    structure: GainStructure
    pole: float
    outputs: int
    dt: float | None

    @cached_property
    def filters(self) -> StateSpace:
        """From y to the terms."""
        a, count = self.pole, len(self.structure.terms) - 1
        speeds = {"first-order": [a], "pid": [0.0, a]}.get(self.structure, [0.0] * count)
        A, B, C, D = (
            -np.diag(speeds),
            np.ones((count, 1)),
            np.eye(count + 1, count, k=-1),
            np.eye(count + 1, 1),
        )
        if self.structure is GainStructure.PID:
            C[2, 1], D[2] = -(a**2), a
        if self.dt:
            A, B = np.eye(count) + self.dt * A, self.dt * B
        each = [np.kron(M, np.eye(self.outputs)).astype(float) for M in (A + 0.0, B, C, D)]
        return StateSpace(each[0], each[1], each[2], each[3], self.dt)

    def augmented(self, G: StateSpace) -> StateSpace:
        """The plant on which the gain is static. The filters' states come first."""
        F = self.filters
        A = np.block([[F.A, F.B @ G.C], [np.zeros((G.order, F.order)), G.A]])
        return StateSpace(
            A, np.vstack([F.B @ G.D, G.B]), np.hstack([F.C, F.D @ G.C]), F.D @ G.D, G.dt
        )

    def controller(self, gain: RealArray) -> Controller:
        F = self.filters
        return Controller(StateSpace(F.A, F.B, gain @ F.C, gain @ F.D, self.dt), "positive")
