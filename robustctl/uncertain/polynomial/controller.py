"""A controller as exact coefficients and as a realisation."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS
from robustctl.algebra.integer_polynomials import composed, to_fraction
from robustctl.errors import ProblemError
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm
from robustctl.uncertain.polynomial.characteristic import vector_fraction
from robustctl.uncertain.polynomial.hold import discretised


@dataclass(frozen=True, eq=False)
class RationalController:
    """K = numerators / denominator, in u = s or u = z - 1, so that an integrator is 1 / u.

    `rows` are Fractions, lowest power first: each numerator, and last the monic denominator.
    `shape` is (outputs, inputs). With several of both, the numerators are those of the entries and
    then of the larger minors, and the controller keeps the `realisation` that it came with.
    """

    rows: np.ndarray
    shape: tuple[int, int]
    dt: float | None
    realisation: StateSpace | None = None

    @property
    def order(self) -> int:
        return int(self.rows.shape[1]) - 1

    @property
    def is_proper(self) -> bool:
        return bool(self.rows[-1, -1])

    @property
    def integrators(self) -> int:
        return int(np.flatnonzero(self.rows[-1])[0])

    def system(self) -> StateSpace:
        """The companion form in u, whose integrators stay exact when the entries are rounded."""
        if self.realisation:
            return _integrators_first(self.realisation, self.integrators)
        n, den, D = self.order, self.rows[-1], self.rows[:-1, -1:]
        A = np.eye(n, k=1, dtype=object)
        A[n - 1 :] = -den[:-1]
        A = (A + np.eye(n, dtype=object) * bool(self.dt)).astype(float)
        B = np.eye(n, 1, k=1 - n)
        C, D = (self.rows[:-1, :-1] - D * den[:-1]).astype(float), D.astype(float)
        if self.shape[1] == 1:
            return StateSpace(A, B, C, D, self.dt)
        return StateSpace(A.T, C.T, B.T, D.T, self.dt)

    def gain(self) -> float:
        """The peak gain over frequency, without the integral terms."""
        # Every margin run loads this module, and only a redesign should wait for SciPy.
        from robustctl.lti.norms import peak_gain

        outputs, inputs = self.shape
        rows = without_integrals(self.rows[[*range(outputs * inputs), -1]], self.integrators)
        if self.dt:
            # z - 1 = 2 w / (1 - w) keeps the gain, and the digits of poles near z = 1.
            rows = composed(rows, (0, 2), (1, -1))
            if not rows[-1, -1]:
                return math.inf
        rows = rows / rows[-1, -1]
        if min(self.shape) == 1:
            return peak_gain(RationalController(rows, self.shape, None).system()).value
        columns = [
            RationalController(rows[[*range(j, len(rows) - 1, inputs), -1]], (outputs, 1), None)
            for j in range(inputs)
        ]
        parts = [column.system() for column in columns]
        A, B = (scipy.linalg.block_diag(*(getattr(K, x) for K in parts)) for x in "AB")
        C, D = (np.hstack([getattr(K, x) for K in parts]) for x in "CD")
        return peak_gain(StateSpace(A, B, C, D)).value


def _integrators_first(K: StateSpace, count: int) -> StateSpace:
    """In states where the first `count` columns of A, less I if discrete, are strictly upper."""
    n, origin = K.order, np.eye(K.order) * bool(K.dt)
    A, Q = K.A - origin, np.eye(n)
    if not np.tril(A[:, :count]).any():
        return K
    for k in range(count):
        rest = Q[:, k:]
        Q[:, k:] = rest @ np.linalg.svd(rest.T @ A @ rest)[2][::-1].T
    T = Q.T @ A @ Q
    T[:, :count] = np.triu(T[:, :count], 1)
    T[np.abs(T) < n * EPS * np.abs(T).max()] = 0
    return StateSpace(T + origin, Q.T @ K.B, K.C @ Q, K.D, K.dt)


def realised_controller(K: StateSpace) -> RationalController:
    model = Model(StateForm(*map(ExpressionMatrix, (K.A, K.B, K.C, K.D))), dt=K.dt)
    return rational_controller(model, K.dt)


def rational_controller(model: Model, dt: float | None) -> RationalController:
    """The exact coefficients of a model that has no parameters. Nothing is cancelled."""
    fraction = vector_fraction(discretised(model))
    polynomials = [p.univariate() for p in (*fraction.numerators, fraction.denominator)]
    lead, powers = polynomials[-1].leading_coefficient(), range(max(map(len, polynomials)))
    rows = np.array([[to_fraction(p[k] / lead) for k in powers] for p in polynomials], dtype=object)
    law = RationalController(shifted(rows, int(bool(dt))), (model.outputs, model.inputs), dt)
    if min(law.shape) == 1 or not law.is_proper:
        return law
    K = model.state_space(keep_states=True)
    if K.order != law.order:
        raise ProblemError("the given controller has a mode that cancels; give its A, B, C and D")
    return replace(law, realisation=replace(K, dt=dt))


def shifted(rows: np.ndarray, origin: int) -> np.ndarray:
    """The coefficients of p(origin + u), along the last axis."""
    return composed(rows, (origin, 1), (1, 0)) if origin else rows


def without_integrals(rows: np.ndarray, count: int) -> np.ndarray:
    """Drop the terms in 1 / u^k from the partial fractions of `rows`, which may be stacked."""
    top, bottom = rows[..., :-1, :], rows[..., -1:, count:]
    for _ in range(count):
        top = top.copy()
        top[..., : bottom.shape[-1]] -= top[..., :1] / bottom[..., :1] * bottom
        top = top[..., 1:]
    return np.concatenate([top, bottom], axis=-2)
