"""Model reduction by square-root balancing: plain, frequency-weighted, or of coprime factors.

The unstable and marginal part of a model is split off and kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.compensated import product
from robustctl.linalg.conditioning import Dynamics, joined, split, time_scales
from robustctl.linalg.lyapunov import gramian_factor
from robustctl.linalg.riccati import solve_riccati
from robustctl.linalg.stability import DATA_ROUNDING, boundary_excess, is_stable
from robustctl.lti.interconnect import parallel
from robustctl.lti.statespace import StateSpace

MARGINAL = 1e-10  # poles this near the boundary, relative to their block of A, are kept
CLUSTER = 1e-4  # rounding scatters a triple pole by eps^(1/3)
NEIGHBOUR = 4.0  # the width of a scattered pole, over its distance from the boundary
CENTRED = 0.01
DOUBLE_POLE_SCATTER = 1e-7  # rounding scatters a double pole by sqrt(eps)


@dataclass(frozen=True, eq=False)
class Balanced:
    """A model as `kept` + `stable`, the second balanced and minimal.

    There is a Hankel singular value for each stable state of the original, largest first. An
    `order` counts the kept states too; one above the minimal order gives the minimal model.
    """

    kept: StateSpace
    stable: StateSpace
    hankel_singular_values: RealArray

    @property
    def kept_order(self) -> int:
        return self.kept.order

    @property
    def minimal_order(self) -> int:
        """The kept states and the stable ones that rise above rounding."""
        return self.kept.order + self.stable.order

    def truncate(self, order: int) -> StateSpace:
        """Drop the weakest states, which preserves D."""
        part = self.stable.dynamics.part(slice(0, self._stable_states(order)))
        return parallel(self.kept, self.stable.with_dynamics(part))

    def residualise(self, order: int) -> StateSpace:
        """Hold the weakest states at equilibrium, which preserves the steady-state gain."""
        r, full = self._stable_states(order), self.stable
        weak = full.A[r:, r:] - (0 if full.dt is None else np.eye(len(full.A[r:])))
        try:
            held = np.linalg.solve(weak, np.hstack([full.A[r:, :r], full.B[r:]]))
        except np.linalg.LinAlgError as error:
            raise NumericalError(f"the states beyond order {order} have no equilibrium") from error
        M = np.block([[full.A[:r, :r], full.B[:r]], [full.C[:, :r], full.D]])
        M = M - np.vstack([full.A[:r, r:], full.C[:, r:]]) @ held
        return parallel(self.kept, StateSpace.from_matrix(M, r, full.dt))

    def error_bound(self, order: int) -> float:
        """Twice the sum of the dropped Hankel values, which bounds either reduction's peak error.

        This holds for the model's own Gramians, not for weighted ones (Glover, 1984).
        """
        return float(2 * self.hankel_singular_values[self._stable_states(order) :].sum())

    def _stable_states(self, order: int) -> int:
        if order < self.kept_order:
            raise ProblemError(
                f"the order must be at least {self.kept_order}, the number of unstable or "
                "marginal poles, which are always kept",
                "order",
            )
        return min(order - self.kept_order, self.stable.order)


def balance(system: StateSpace) -> Balanced:
    """Balance the stable part of a model by its own Gramians (Moore, 1981)."""
    kept, stable = split_unstable(system)
    controllability = gramian_factor(stable.A, stable.B, stable.dt)
    observability = gramian_factor(stable.A.T, stable.C.T, stable.dt)
    return balance_with(kept, stable, controllability, observability)


def balance_with(kept: StateSpace, stable: StateSpace, S: RealArray, R: RealArray) -> Balanced:
    """Balance `stable` by any Gramians S S' (controllability) and R R' (observability).

    With R'S = U diag(h) V', the balanced states are diag(h)^-1/2 U'R' x.
    """
    U, values, Vt = np.linalg.svd(product(R.T, S), full_matrices=False)
    rank = np.count_nonzero(values > stable.order * EPS * values.max(initial=0.0))
    root = np.sqrt(values[:rank])
    left, right = (R @ U[:, :rank] / root).T, S @ Vt[:rank].T / root
    # Rounding leaves left @ right short of I for the weak states; the projection must be exact.
    overlap = product(left, right)
    A = np.linalg.solve(overlap, product(left, product(stable.A, right)))
    B = np.linalg.solve(overlap, product(left, stable.B))
    balanced = StateSpace(A, B, product(stable.C, right), stable.D, stable.dt)
    return Balanced(kept, balanced, values)


def split_unstable(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """The unstable and marginal part, and the stable part with D, conditioned; they sum to G."""
    dt = system.dt
    blocks = time_scales(system.dynamics, dt)
    if is_stable(system.A, dt):
        kept, stable = system.dynamics.part(slice(0, 0)), joined(blocks)
    else:
        scale = float(np.linalg.norm(blocks[0].A, 1))
        parts = [_split_block(block, dt, scale) for block in blocks]
        kept, stable = (joined(list(side)) for side in zip(*parts, strict=True))
    without_D = replace(system, D=np.zeros_like(system.D))
    return without_D.with_dynamics(kept), system.with_dynamics(stable)


def split_marginal(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """The part with its poles on the boundary, such as integrators, and the rest with D."""
    kept, stable = split_unstable(system)
    scale = max(float(np.linalg.norm(kept.A, 1)) if kept.order else 0.0, EPS)
    # Beside a truly unstable pole, one that only rounding has moved off the boundary is slow.
    slowest = np.abs(np.linalg.eigvals(stable.A)).min(initial=1.0)
    reach = DOUBLE_POLE_SCATTER * (1.0 if system.dt else max(scale, slowest))
    marginal, unstable = split(
        kept.dynamics, lambda pole: bool(boundary_excess(np.array(pole), system.dt) <= reach)
    )
    rest = joined([unstable, stable.dynamics])
    exact = np.zeros_like(marginal.A) if system.dt is None else np.eye(len(marginal.A))
    offset, rounding = marginal.A - exact, MARGINAL * reach / DOUBLE_POLE_SCATTER
    # In badly scaled states the coupling of a double integrator is tiny too, but C and B show it.
    coupled, direct = (np.abs(marginal.C @ M).max() for M in (offset @ marginal.B, marginal.B))
    if np.abs(offset).max(initial=0.0) <= rounding and coupled <= rounding * direct:
        marginal = replace(marginal, A=exact)
    return kept.with_dynamics(marginal), stable.with_dynamics(rest)


def _split_block(block: Dynamics, dt: float | None, scale: float) -> tuple[Dynamics, Dynamics]:
    """Split one time scale of a model whose fastest has size `scale`."""
    values = np.linalg.eigvals(block.A)
    excess = boundary_excess(values, dt)
    keep = excess >= -np.maximum(MARGINAL * np.linalg.norm(block.A, 1), DATA_ROUNDING * scale)
    # Rounding scatters a repeated marginal pole about a centre on the boundary: keep it whole.
    for k in np.flatnonzero(keep & (np.abs(excess) <= CLUSTER * scale)):
        group = np.abs(values - values[k]) <= NEIGHBOUR * abs(excess[k])
        if abs(excess[group].mean()) <= CENTRED * abs(excess[k]):
            keep |= group
    return split(block, lambda pole: bool(keep[np.argmin(np.abs(values - pole))]))


def weighted_balance(
    K: StateSpace, omega: RealArray, after: ComplexArray, before: ComplexArray
) -> Balanced:
    """Enns' (1984) balancing for a small `after` (K - K_r) `before`, the weights given at `omega`.

    The Gramians are integrals over frequency, taken by the trapezoid rule in log omega. So a
    weight need not be rational, and D scales serve without being fitted.
    """
    kept, stable = split_unstable(K)
    logs = np.log(omega)
    widths = np.gradient(np.concatenate([logs[:1], logs, logs[-1:]]))[1:-1]
    root = np.sqrt(omega * widths * (K.dt or 1.0) / np.pi)[:, None, None]
    S = _weighted_gramian_factor(stable.A, stable.B, K.dt, omega, root * before)
    R = _weighted_gramian_factor(stable.A.T, stable.C.T, K.dt, omega, root * after.swapaxes(1, 2))
    return balance_with(kept, stable, S, R)


def _weighted_gramian_factor(
    A: RealArray, B: RealArray, dt: float | None, omega: RealArray, weight: ComplexArray
) -> RealArray:
    if not len(A):
        return A
    states = StateSpace(A, B, np.eye(len(A)), np.zeros(B.shape), dt).response(omega) @ weight
    rows = states.swapaxes(1, 2).reshape(-1, len(A))
    return np.transpose(np.linalg.qr(np.vstack([rows.real, rows.imag, np.zeros(A.shape)]), "r"))


def coprime_factors(K: StateSpace) -> StateSpace:
    """Stable [N; M] with K = N M^-1, normalised so that N*N + M*M = I."""
    A, B, C, D = K.A, K.B, K.C, K.D
    R = np.eye(K.inputs) + D.T @ D
    direct = np.linalg.solve(R, D.T @ C)
    Q = C.T @ np.linalg.solve(np.eye(K.outputs) + D @ D.T, C)
    P = solve_riccati(A - B @ direct, B, (Q + Q.T) / 2, R, K.dt)
    if K.dt is None:
        F = -direct - np.linalg.solve(R, B.T @ P)
    else:
        R = R + B.T @ P @ B
        F = -np.linalg.solve(R, B.T @ P @ A + D.T @ C)
    W = np.linalg.inv(np.linalg.cholesky(R)).T
    return StateSpace(A + B @ F, B @ W, np.vstack([C + D @ F, F]), np.vstack([D @ W, W]), K.dt)


def from_factors(factors: StateSpace) -> StateSpace:
    """N M^-1 for [N; M]."""
    rows = factors.outputs - factors.inputs
    inverse = np.linalg.inv(factors.D[rows:])
    B, D, F = factors.B @ inverse, factors.D[:rows] @ inverse, factors.C[rows:]
    return StateSpace(factors.A - B @ F, B, factors.C[:rows] - D @ F, D, factors.dt)
