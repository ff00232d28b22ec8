"""A controller of fixed order as a vector of free numbers, in coordinates that suit an optimiser.

`FreeMatrices` has any size, and a derivative of its response for descent. A `Structure` is any
K(theta), with the derivatives of its matrices. The structures that a problem file states are in
`uncertain.tunable`, since a check must be able to read them.
"""

import cmath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.algebra.expression import Call, Chain, Expression, Name, Power, interpret, names
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import parallel
from robustctl.lti.reduction import split_marginal
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.lft import pulled_out
from robustctl.uncertain.model import Interval, Model, Parameter, nominal_values
from robustctl.uncertain.substitution import rewritten

MODAL_CONDITION = 1e5
_MOST_INVERTED = 16  # states
_COMPLEX_STEP = 1e-30
_SPREAD = 2.0**-10  # an LFT holds beyond the ranges that it is built for, so these are narrow

Matrices = Callable[[RealArray], tuple[RealArray, RealArray]]


@dataclass(frozen=True, eq=False)
class FreeMatrices:
    """[[A, B], [C, D]] with the entries that may move. The first `held` poles may not."""

    matrix: RealArray
    free: NDArray[np.bool_]
    order: int
    held: int
    dt: float | None

    @classmethod
    def of(cls, K: StateSpace) -> "FreeMatrices":
        """Marginal poles are held. The rest is modal, with neighbouring poles free to pair up."""
        marginal, rest = split_marginal(K)
        modal = modal_form(rest)
        K, n, held = parallel(marginal, modal or rest), K.order, marginal.order
        matrix = np.block([[K.A, K.B], [K.C, K.D]])
        free = np.ones(matrix.shape, dtype=bool)
        if modal:
            free[:n, :n] = np.abs(np.subtract.outer(range(n), range(n))) <= 1
        free[:held, :n] = free[:n, :held] = False
        return cls(matrix, free, n, held, K.dt)

    @property
    def system(self) -> StateSpace:
        M, n = self.matrix, self.order
        return StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], self.dt)

    def moved(self, step: RealArray) -> "FreeMatrices":
        matrix = self.matrix.copy()
        matrix[self.free] += step
        return FreeMatrices(matrix, self.free, self.order, self.held, self.dt)

    def at(self, points: ComplexArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """K at each point, and the L and R for which a change dM in the matrix adds L dM R."""
        K, count = self.system, len(points)
        outputs, states = _resolvent_sides(K, points)
        L = np.concatenate([outputs, np.tile(np.eye(K.outputs), (count, 1, 1))], axis=2)
        R = np.concatenate([states, np.tile(np.eye(K.inputs), (count, 1, 1))], axis=1)
        return K.C @ states + K.D, L, R


def _resolvent_sides(K: StateSpace, points: ComplexArray) -> tuple[np.ndarray, np.ndarray]:
    """C (xI - A)^-1 and (xI - A)^-1 B, by modes where an inverse at each point would be slow."""
    if K.order > _MOST_INVERTED:
        centre = float(K.dt is not None)
        values, V = np.linalg.eig(K.A - centre * np.eye(K.order))
        if np.linalg.cond(V) < MODAL_CONDITION:
            W, gaps = np.linalg.inv(V), points[:, None] - centre - values
            return (K.C @ V / gaps[:, None]) @ W, V @ (W @ K.B / gaps[:, :, None])
    inverse = np.linalg.inv(points[:, None, None] * np.eye(K.order) - K.A)
    return K.C @ inverse, inverse @ K.B


def modal_form(K: StateSpace) -> StateSpace | None:
    """K in real blocks of size 1 and 2, slowest first; None if its modes are nearly dependent."""
    if not K.order:
        return K
    centre = np.eye(K.order) * (K.dt is not None)
    values, V = np.linalg.eig(K.A - centre)
    columns = []
    for k in np.argsort(np.abs(values)):
        if values[k].imag > 0:
            # This phase makes the real and imaginary parts orthogonal.
            vector = V[:, k] * np.exp(-0.5j * np.angle(V[:, k] @ V[:, k]))
            columns += [vector.real, vector.imag]
        elif values[k].imag == 0:
            columns.append(V[:, k].real)
    T = np.column_stack(columns)
    if not np.linalg.cond(T) < MODAL_CONDITION:
        return None
    A = np.linalg.solve(T, (K.A - centre) @ T) + centre
    return StateSpace(np.triu(np.tril(A, 1), -1), np.linalg.solve(T, K.B), K.C @ T, K.D, K.dt)


@dataclass(frozen=True, eq=False)
class Structure:
    """u = K(theta) y, with lower <= theta <= upper. `start` is NaN where none is given.

    `matrices` gives [[A, B], [C, D]], and the stack of its derivatives. `typical` is a theta at
    which nothing is singular.
    """

    matrices: Matrices
    order: int
    dt: float | None
    lower: RealArray
    upper: RealArray
    start: RealArray
    typical: RealArray
    is_affine: bool = False

    @classmethod
    def affine(
        cls, system: Callable[[RealArray], StateSpace], lower: RealArray, upper: RealArray
    ) -> "Structure":
        """For a system whose matrices are affine in theta."""
        count = len(lower)
        K = system(np.zeros(count))
        constant = K.matrix
        slopes = np.array([system(unit).matrix - constant for unit in np.eye(count)])
        rows = slopes.reshape(count, -1)

        def matrices(theta: RealArray) -> tuple[RealArray, RealArray]:
            return constant + (theta @ rows).reshape(constant.shape), slopes

        start, typical = np.full(count, np.nan), np.linspace(0.6, 0.9, count)
        return cls(matrices, K.order, K.dt, lower, upper, start, typical, is_affine=True)

    @classmethod
    def written(
        cls,
        model: Model,
        tunables: Sequence[str],
        sign: float,
        lower: RealArray,
        upper: RealArray,
        start: RealArray,
    ) -> "Structure":
        """`sign` times a model in these parameters, from its LFT, which has the fewest states."""
        nominal = nominal_values(model.parameters)
        is_held = model.zoh and not model.delay
        lft = _TunableLft(replace(model, dt=None, zoh=False) if is_held else model, tunables)
        n = lft.order

        def matrices(theta: RealArray) -> tuple[RealArray, RealArray]:
            M, slopes = lft.matrices(theta)
            if is_held and n and model.dt:
                moved = M[:n] + 1j * _COMPLEX_STEP * slopes[:, :n]
                square = np.pad(moved, ((0, 0), (0, M.shape[1] - n), (0, 0)))
                held = scipy.linalg.expm(square * model.dt)[:, :n]
                M[:n], slopes[:, :n] = held[0].real, held.imag / _COMPLEX_STEP
            M[n:] *= sign
            slopes[:, n:] *= sign
            return M, slopes

        typical = np.array([nominal[name] for name in tunables])
        return cls(matrices, n, model.dt, lower, upper, start, typical)

    def system(self, theta: RealArray) -> StateSpace:
        return StateSpace.from_matrix(self.matrices(theta)[0], self.order, self.dt)

    def at(self, theta: RealArray, point: complex) -> tuple[ComplexArray, ComplexArray]:
        """K at a point of the s- or z-plane, and the stack of its derivatives."""
        (M, slopes), n = self.matrices(theta), self.order
        inverse = np.linalg.inv(point * np.eye(n) - M[:n, :n])
        left = np.hstack([M[n:, :n] @ inverse, np.eye(len(M) - n)])
        right = np.vstack([inverse @ M[:n, n:], np.eye(M.shape[1] - n)])
        return M[n:] @ right, left @ slopes @ right


class _TunableLft:
    """A function of tunables, such as cos(w dt), is a block of its own."""

    def __init__(self, model: Model, tunables: Sequence[str]) -> None:
        self.tunables, self.values = tunables, nominal_values(model.parameters)
        calls: dict[Expression, str] = {}

        def rational(node: Expression) -> Expression:
            match node:
                case Call() if names(node) & {*tunables}:
                    return Name(calls.setdefault(node, f"function {len(calls)}"))
                case Chain(first, rest):
                    return Chain(rational(first), tuple((op, rational(x)) for op, x in rest))
                case Power(base, exponent):
                    return Power(rational(base), exponent)
            return node

        rewritten(model, rational, ())
        meanings = {x: Name(x) for x in self.values} | {x: node for node, x in calls.items()}
        parameters = []
        for name, node in meanings.items():
            value = _complex_value(node, self.values).real
            half = _SPREAD * (abs(value) or 1.0) * bool(names(node) & {*tunables})
            parameters.append(Parameter(name, value, Interval(value - half, value + half)))
        lft = pulled_out(rewritten(model, rational, parameters))
        self.order, self.blocks = lft.system.order, lft.parameters
        self.meanings = [meanings[block.name] for block in self.blocks]
        self.sizes = [each.block.size for each in self.blocks]
        N, own = lft.system.matrix, self.order + np.arange(lft.channels)
        rows, columns = (np.setdiff1d(range(size), own) for size in N.shape)
        self.parts = [N[np.ix_(r, c)] for r in (own, rows) for c in (own, columns)]

    def matrices(self, theta: RealArray) -> tuple[RealArray, RealArray]:
        values = self.values | dict(zip(self.tunables, theta.tolist(), strict=True))
        deltas, chain = np.empty(len(self.blocks)), np.zeros((len(theta), len(self.blocks)))
        for k, (block, node) in enumerate(zip(self.blocks, self.meanings, strict=True)):
            value, half = _complex_value(node, values), block.range.half_width
            if value.imag:
                raise ProblemError("a function of the tunables is not real")
            deltas[k] = (value.real - block.range.centre) / half
            for name in names(node) & {*self.tunables}:
                moved = _complex_value(node, values | {name: values[name] + 1j * _COMPLEX_STEP})
                chain[self.tunables.index(name), k] = moved.imag / _COMPLEX_STEP / half
        delta, (N11, N12, N21, N22) = np.repeat(deltas, self.sizes), self.parts
        inverse = np.linalg.inv(np.eye(len(delta)) - N11 * delta)
        right = inverse @ N12
        left = N21 + (N21 * delta) @ inverse @ N11
        slopes = (left * np.repeat(chain, self.sizes, axis=1)[:, None, :]) @ right
        return N22 + (N21 * delta) @ right, slopes


def _complex_value(node: Expression, values: Mapping[str, complex]) -> complex:
    return complex(interpret(node, values, float, lambda name, x: getattr(cmath, name)(x)))
