"""The controllers of one order, as arrays of numbers for a redesign to move.

The characteristic polynomial of a loop is linear in a controller's `coefficients`: those of its
denominator, and of that times each of its entries and larger minors.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from robustctl.algebra.minors import VectorFraction, places
from robustctl.algebra.polynomial import ONE, ZERO, Polynomial
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.polynomial.controller import RationalController, realised_controller

# As many as the report prints, so that a continuous controller can be copied from it.
STORED_DIGITS = 6
_LINEAR_BELOW = 0.3
_INTEGRAL_SPEED = 0.05


class SinhCoordinates:
    """The `free` numbers as size * sinh(y): logarithmic, yet able to change sign."""

    def __init__(self, start: np.ndarray, free: np.ndarray, sizes: np.ndarray) -> None:
        self.start, self.free, self.sizes = start, free, _LINEAR_BELOW * sizes[free]
        self.origin = np.arcsinh(start[free] / self.sizes)

    def members(self, steps: np.ndarray) -> np.ndarray:
        members = np.tile(self.start, (len(steps), 1, 1))
        members[:, self.free] = self.sizes * np.sinh(self.origin + steps)
        return members


@dataclass(frozen=True)
class FreeCoefficients:
    """The controllers of one order, with one input or one output, as arrays of coefficients.

    A member is laid out as `RationalController.rows`, in v = u / `unit`, a typical size of the
    poles in u.
    """

    order: int
    integrators: int
    shape: tuple[int, int]
    dt: float | None
    unit: float

    @property
    def origin(self) -> int:
        return 1 if self.dt else 0

    @property
    def rows(self) -> int:
        return math.comb(sum(self.shape), self.shape[0])

    @property
    def names(self) -> list[str]:
        """One for each coefficient but the last, which is 1. No parameter can have such a name."""
        return [f"#{j}" for j in range(self.rows * (self.order + 1) - 1)]

    def powers(self, degree: int) -> np.ndarray:
        return np.array([Fraction(self.unit) ** k for k in range(degree + 1)], dtype=object)

    def in_v(self, law: RationalController) -> np.ndarray:
        """A controller's `coefficients`."""
        return np.asarray(law.rows / self.powers(law.order)[::-1], dtype=float)

    def member(self, law: RationalController) -> np.ndarray:
        return self.in_v(law)

    def law(self, member: np.ndarray) -> RationalController:
        values = member * self.powers(self.order)[::-1].astype(float)
        rows = [[Fraction(f"{value:.{STORED_DIGITS}g}") for value in row] for row in values]
        return RationalController(np.array(rows, dtype=object), self.shape, self.dt)

    def symbolic(self) -> VectorFraction:
        """With a variable for each coefficient in u."""
        u, n = Polynomial.variable("s") - Polynomial.constant(Fraction(self.origin)), self.order + 1
        x = [*map(Polynomial.variable, self.names), ONE]
        *numerators, denominator = (
            sum((x[row * n + k] * u**k for k in range(n)), ZERO) for row in range(self.rows)
        )
        shape = self.shape if min(self.shape) > 1 else None
        return VectorFraction(tuple(numerators), denominator, shape)

    def coefficients(self, members: np.ndarray) -> np.ndarray:
        """For a stack of members."""
        return members

    def coordinates(self, start: np.ndarray, typical_gain: float) -> SinhCoordinates:
        free = np.ones(start.shape, dtype=bool)
        free[-1, : self.integrators] = free[-1, -1] = False
        sizes = np.abs(start)
        largest = sizes.max(axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, np.where(largest > 0, largest, typical_gain))
        return SinhCoordinates(start, free, sizes)

    def padded(self, member: np.ndarray, speed: float) -> np.ndarray:
        """A member of a lower order at this one, by slow integral action and cancelling pairs."""
        while member.shape[1] <= self.order:
            integral = member[-1, : self.integrators].any()
            top, bottom = (speed * _INTEGRAL_SPEED, 0.0) if integral else (speed, speed)
            numerators = [np.convolve(row, [top, 1]) for row in member[:-1]]
            member = np.array([*numerators, np.convolve(member[-1], [bottom, 1])])
        return member


class FreeRealisation(FreeCoefficients):
    """With several inputs and outputs, a member is [[A, B], [C, D]] in v.

    The integrators come first. Their columns of A are zero from the diagonal down, and are held.
    """

    def member(self, law: RationalController) -> np.ndarray:
        K = law.system()
        A, B = (K.A - self.origin * np.eye(K.order)) / self.unit, K.B / self.unit
        reached, seen = np.linalg.norm(B, axis=1), np.linalg.norm(K.C, axis=0)
        t = np.sqrt(np.divide(reached, seen, out=np.ones(K.order), where=reached * seen > 0))
        return np.block([[A * t / t[:, None], B / t[:, None]], [K.C * t, K.D]])

    def law(self, member: np.ndarray) -> RationalController:
        n = self.order
        values = np.vstack([member[:n] * self.unit, member[n:]])
        M = np.array([[float(f"{x:.{STORED_DIGITS}g}") for x in row] for row in values])
        A = M[:n, :n] + self.origin * np.eye(n)
        return realised_controller(StateSpace(A, M[:n, n:], M[n:, :n], M[n:, n:], self.dt))

    def coefficients(self, members: np.ndarray) -> np.ndarray:
        """Each is a minor of [[vI - A, B], [-C, D]], interpolated on the unit circle."""
        n = self.order
        pencil = members[:, None] * np.where(np.arange(members.shape[2]) < n, -1 + 0j, 1)
        pencil = np.repeat(pencil, n + 1, axis=1)
        points = np.exp(2j * np.pi * np.arange(n + 1) / (n + 1))
        pencil[..., :n, :n] += points[:, None, None] * np.eye(n)
        values = []
        for place in (*places(*self.shape), ((), ())):
            i, j = (np.array([*range(n), *(n + k for k in side)], dtype=int) for side in place)
            values.append(np.linalg.det(pencil[..., i[:, None], j]))
        rows = np.fft.fft(np.stack(values, axis=1)).real / (n + 1)
        rows[:, -1, : self.integrators], rows[:, -1, -1] = 0, 1
        return rows

    def coordinates(self, start: np.ndarray, typical_gain: float) -> SinhCoordinates:
        """An entry that is zero takes its size from those of its row and its column."""
        n, sizes = self.order, np.abs(start)
        free = np.ones(start.shape, dtype=bool)
        free[:n, : self.integrators] = False
        gain = max(sizes[n:, n:].max(), sizes[n:, :n].max(initial=0) ** 2) or typical_gain
        sides = []
        for M in (sizes, sizes.T):
            own = np.maximum(M[n:, n:].max(axis=1) / gain**0.5, M[n:, :n].max(axis=1, initial=0))
            speeds = np.maximum(M[:n, :n].max(axis=1, initial=0), _INTEGRAL_SPEED)
            sides.append(np.concatenate([speeds**0.5, np.where(own > 0, own, gain**0.5)]))
        return SinhCoordinates(start, free, np.maximum(sizes, _LINEAR_BELOW * np.outer(*sides)))

    def padded(self, member: np.ndarray, speed: float) -> np.ndarray:
        """Each new state reads one input. Only an integrator drives the outputs, and slowly."""
        outputs, inputs = self.shape
        while (n := len(member) - outputs) < self.order:
            held = next((k for k in range(n) if member[k:n, k].any()), n)
            k = held if held < self.integrators else n
            direct = member[n:, n + k % inputs]
            size = math.sqrt(np.abs(direct).max()) or 1.0
            member = np.insert(np.insert(member, k, 0, axis=0), k, 0, axis=1)
            member[k, n + 1 + k % inputs] = size
            if held < self.integrators:
                member[n + 1 :, k] = direct / size * speed * _INTEGRAL_SPEED
            else:
                member[k, k] = -speed
        return member


def structure_of(law: RationalController, integrators: int, unit: float) -> FreeCoefficients:
    """That of the controller's order and shape."""
    kind = FreeRealisation if min(law.shape) > 1 else FreeCoefficients
    return kind(law.order, integrators, law.shape, law.dt, unit)
