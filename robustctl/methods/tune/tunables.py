"""The three ways of stating a controller's free numbers: a basis, a state space, or a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.written import Written
from robustctl.lti.interconnect import block_diagonal, series
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.model import Model
from robustctl.uncertain.tunable import MatrixBasis


@dataclass(frozen=True, eq=False)
class Tunables:
    names: tuple[str, ...]
    lower: RealArray
    upper: RealArray

    def system(self, theta: RealArray) -> StateSpace:
        """K, in the sign that the problem has it."""
        raise NotImplementedError

    def written_response(self, theta: RealArray, omega: list[float]) -> ComplexArray:
        """The referee's K, from the structure as it is stated."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class BasisGains(Tunables):
    basis: MatrixBasis

    def system(self, theta: RealArray) -> StateSpace:
        return self.basis.controller(theta).system

    def written_response(self, theta: RealArray, omega: list[float]) -> ComplexArray:
        functions, pattern = self.basis.basis.functions, self.basis.pattern
        K = np.zeros((len(omega), *pattern.shape), dtype=complex)
        for function, gains in zip(functions, theta.reshape(len(functions), -1), strict=True):
            K[:, pattern] += _response(Written(function), omega)[:, 0] * gains
        return K


@dataclass(frozen=True, eq=False)
class MatrixEntries(Tunables):
    """The `free` entries of [[A, B], [C, D]], row by row, in series with any scalar `fixed`."""

    free: NDArray[np.bool_]
    order: int
    dt: float | None
    fixed: Model | None = None

    def system(self, theta: RealArray) -> StateSpace:
        K = self._free_part(theta)
        if self._factor is None:
            return K
        # On the larger side, a factor's integrators would be hidden.
        factor = block_diagonal(*[self._factor] * min(K.inputs, K.outputs))
        return series(factor, K) if K.inputs <= K.outputs else series(K, factor)

    def written_response(self, theta: RealArray, omega: list[float]) -> ComplexArray:
        K = _response(Written(self._free_part(theta)), omega)
        return K * _response(Written(self.fixed), omega) if self.fixed else K

    @cached_property
    def _factor(self) -> StateSpace | None:
        return self.fixed.state_space() if self.fixed else None

    def _free_part(self, theta: RealArray) -> StateSpace:
        M = np.zeros(self.free.shape)
        M[self.free] = theta
        return StateSpace.from_matrix(M, self.order, self.dt)


@dataclass(frozen=True, eq=False)
class ModelParameters(Tunables):
    """`start` is NaN where none is given."""

    model: Model
    start: RealArray

    def system(self, theta: RealArray) -> StateSpace:
        return self.model.state_space(self._values(theta))

    def written_response(self, theta: RealArray, omega: list[float]) -> ComplexArray:
        return _response(Written(self.model, self._values(theta)), omega)

    def _values(self, theta: RealArray) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))


def free_state_space(pattern: NDArray[np.bool_], order: int) -> tuple[NDArray[np.bool_], list[str]]:
    """The free entries of [[A, B], [C, D]], and their names.

    A is tridiagonal, to which almost any matrix is similar. Unless the pattern is full, each of its
    entries has `order` states of its own.
    """
    m, p = pattern.shape
    parts = [(slice(None), slice(None))] if pattern.all() else [*map(tuple, np.argwhere(pattern))]
    n = order * len(parts)
    free = np.zeros((n + m, n + p), dtype=bool)
    free[n:, n:] = pattern
    for k, (row, column) in enumerate(parts):
        own = slice(k * order, (k + 1) * order)
        free[own, own] = np.abs(np.subtract.outer(range(order), range(order))) <= 1
        free[own, n:][:, column] = free[n:, own][row] = True
    names = []
    for i, j in np.argwhere(free).tolist():
        letter = "ABCD"[2 * (i >= n) + (j >= n)] if n else "K"
        names.append(f"{letter}[{i + 1 - n * (i >= n)},{j + 1 - n * (j >= n)}]")
    return free, ["K"] if free.size == 1 else names


def _response(model: Written, omega: list[float]) -> ComplexArray:
    return np.array([model.response(each) for each in omega])
