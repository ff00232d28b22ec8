"""State-space models, continuous and discrete."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from robustctl.errors import ProblemError
from robustctl.systems.arrays import ComplexArray, RealArray

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u, y = C x + D u, where x' is dx/dt, or the next state if `dt` is set."""

    A: RealArray
    B: RealArray
    C: RealArray
    D: RealArray
    dt: float | None = None

    def __post_init__(self) -> None:
        require_conforming(self.A.shape, self.B.shape, self.C.shape, self.D.shape)

    @classmethod
    def static(cls, gain: ArrayLike, dt: float | None = None) -> "StateSpace":
        D = np.atleast_2d(np.asarray(gain, dtype=float))
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D, dt)

    @property
    def order(self) -> int:
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        return self.D.shape[1]

    @property
    def outputs(self) -> int:
        return self.D.shape[0]

    def __neg__(self) -> "StateSpace":
        return replace(self, C=-self.C, D=-self.D)

    def response(self, omega: ArrayLike) -> ComplexArray:
        """C (sI - A)^-1 B + D at frequencies in rad/s, shaped (frequencies, outputs, inputs)."""
        points = boundary_points(omega, self.dt)
        resolvent = points[:, None, None] * np.eye(self.order) - self.A
        return self.C @ np.linalg.solve(resolvent, self.B[None].astype(complex)) + self.D

    def sampled(self, dt: float) -> "StateSpace":
        """The exact discrete model behind a zero-order hold."""
        from scipy.linalg import expm

        n = self.order
        held = expm(dt * np.block([[self.A, self.B], [np.zeros((self.inputs, n + self.inputs))]]))
        return StateSpace(held[:n, :n], held[:n, n:], self.C, self.D, dt)


def boundary_points(omega: ArrayLike, dt: float | None) -> ComplexArray:
    """s = j omega, or z = exp(j omega dt) in discrete time."""
    frequencies = np.atleast_1d(np.asarray(omega, dtype=float))
    return 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)


def require_conforming(A: Shape, B: Shape, C: Shape, D: Shape) -> None:
    """Refuse matrix shapes that do not make one model."""
    if A[0] != A[1]:
        raise ProblemError(f"A must be square, but is {A[0]} x {A[1]}", "A")
    if B[0] != A[0]:
        raise ProblemError(f"B has {B[0]} rows, but A has {A[0]}", "B")
    if C[1] != A[0]:
        raise ProblemError(f"C has {C[1]} columns, but A has {A[0]}", "C")
    if (C[0], B[1]) != D:
        raise ProblemError(f"D is {D[0]} x {D[1]}, but C and B make it {C[0]} x {B[1]}", "D")
