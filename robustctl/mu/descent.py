"""Lower a soft maximum of mu over a grid, by Levenberg-Marquardt steps in the controller.

    F = (1/p) log sum over frequencies and i of exp(p lambda_i),    lambda = eig(form(N)) / level^2

The scales at each frequency are unknowns too. They are eliminated one frequency at a time, so
that a step costs little more than it would with the scales held.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustctl.errors import NumericalError, ProblemError
from robustctl.mu.form import Form
from robustctl.mu.sampling import ESTIMATE_TOLERANCE, SampledLoop
from robustctl.mu.scales import (
    Scales,
    adjoint,
    g_basis,
    moved_scales,
    repeated_slices,
    scale_directions,
)
from robustctl.mu.upper import upper_bound
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.interconnect import lower_lft
from robustctl.systems.stability import boundary_excess
from robustctl.systems.statespace import boundary_points

FIRST_DAMPING = 1e-2
DAMPING_RANGE = (1e-12, 1e6)
SCALE_DAMPING = 1e-3
LONGEST_SCALE_STEP = 1.0
POLE_PENALTY = 10.0
POLE_HEADROOM = 0.9  # the penalty begins at this share of the limit, to balance before it
RUNAWAY = 1e4  # where gain is free, how far a closed-loop pole may go beyond the plant's fastest
WINDOW = 6  # steps over which progress is judged


@dataclass(frozen=True, eq=False)
class Point:
    """A controller with its scales. N is scaled by them and by the level; dN = L dM R."""

    form: Form
    scales: Scales
    N: ComplexArray
    L: ComplexArray
    R: ComplexArray
    local: RealArray
    value: float


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The gradient and Hessian of F, and the scales' best reply `offset + reply step`."""

    gradient: RealArray
    hessian: RealArray
    offset: RealArray
    reply: RealArray


class Descent:
    def __init__(self, sampled: SampledLoop, start: Form, p: float, max_pole: float) -> None:
        self.sampled, self.p, self.pole_limit = sampled, p, POLE_HEADROOM * max_pole
        structure = sampled.loop.structure
        self.directions, self.G_directions = scale_directions(structure), g_basis(structure)
        self.repeated = repeated_slices(structure)
        plant = np.abs(np.linalg.eigvals(sampled.loop.plant.A)).max(initial=0.0) or np.inf
        self.speed_limit = max(RUNAWAY * plant, 1.01 * np.abs(self._poles(start)).max(initial=0.0))
        self.points = boundary_points(sampled.omega, start.dt)
        M = sampled.closed(start.at(self.points)[0]).M
        bound = upper_bound(M, structure, tolerance=ESTIMATE_TOLERANCE)
        self.level = float(bound.values.max()) or 1.0
        if structure.is_mixed:
            bound = upper_bound(M, structure, tolerance=ESTIMATE_TOLERANCE, enough=self.level / 2)
        left, right, G = bound.scales.left, bound.scales.right, bound.scales.G
        self.point = self._at(start, [Scales(left, right, None if G is None else G / self.level)])

    def run(self, steps: int, least_gain: float, stop: Callable[[], bool]) -> Form:
        """Step until WINDOW steps lower F by less than `least_gain`."""
        damping, history = FIRST_DAMPING, [self.point.value]
        model = self.model(self.point)
        units = np.diag(model.hessian)
        for _ in range(steps):
            units = np.maximum(0.7 * units, np.diag(model.hessian)) + np.finfo(float).tiny
            root = np.sqrt(units)
            damped = model.hessian / np.outer(root, root) + damping * np.eye(len(root))
            step = -np.linalg.solve(damped, model.gradient / root) / root
            trial = self._trial(step, model)
            if trial is None or not trial.value < self.point.value:
                damping *= 5
            else:
                promised = float(-(model.gradient + model.hessian @ step / 2) @ step)
                share = (self.point.value - trial.value) / promised if promised > 0 else 1.0
                damping = max(
                    damping * max(0.25, 1 - (2 * min(share, 1) - 1) ** 3), DAMPING_RANGE[0]
                )
                self.point, model = trial, self.model(trial)
                history.append(trial.value)
            stalled = len(history) > WINDOW and history[-1 - WINDOW] - history[-1] < least_gain
            if stalled or damping > DAMPING_RANGE[1] or stop():
                break
        return self.point.form

    def _trial(self, step: RealArray, model: LocalModel) -> Point | None:
        form, scales = self.point.form.moved(step), self.point.scales
        change = model.offset + model.reply @ step
        on_D, on_G = np.split(change, [len(self.directions.left)], axis=1)
        shortening = np.maximum(1, np.linalg.norm(on_D, axis=1, keepdims=True) / LONGEST_SCALE_STEP)
        try:
            found = self._poles(form)
            if not (
                (boundary_excess(found, form.dt) < 0) & (np.abs(found) <= self.speed_limit)
            ).all():
                return None
            moved = moved_scales(scales, on_D / shortening, self.directions, self.repeated)
            if scales.G is not None:
                G = scales.G + np.tensordot(on_G / shortening, self.G_directions, 1)
                moved = Scales(moved.left, moved.right, G)
            return self._at(form, [moved, scales])
        except (np.linalg.LinAlgError, NumericalError, ProblemError):
            return None

    def _poles(self, form: Form) -> np.ndarray:
        return np.linalg.eigvals(lower_lft(self.sampled.loop.plant, form.system).A)

    def _at(self, form: Form, choices: list[Scales]) -> Point:
        """The point with the better of the `choices` of scales at each frequency."""
        K, L, R = form.at(self.points)
        closed = self.sampled.closed(K)
        M = closed.M / self.level
        values = np.array([self._soft(np.linalg.eigvalsh(s.form(s.apply(M))))[0] for s in choices])
        scales, worse = choices[0].copy(), np.flatnonzero(values[0] > values[-1])
        scales[worse] = choices[-1][worse]
        inverse, local = np.linalg.inv(scales.right), values.min(axis=0)
        value = float(self._soft(local)[0]) + float(np.sum(self._pole_residuals(form)[0] ** 2))
        L, R = scales.left @ closed.after @ L / self.level, R @ closed.before @ inverse
        return Point(form, scales, scales.left @ M @ inverse, L, R, local, value)

    def _soft(self, values: np.ndarray) -> tuple[RealArray, RealArray]:
        """The soft maximum along the last axis, and its gradient."""
        top = values.max(axis=-1, keepdims=True)
        terms = np.exp(self.p * (values - top))
        total = terms.sum(axis=-1, keepdims=True)
        return (top + np.log(total) / self.p)[..., 0], terms / total

    def model(self, point: Point) -> LocalModel:
        gradient, rows = self._sensitivities(point)
        k = int(point.form.free.sum())
        own, scale = rows[:, :k], rows[:, k:]
        inner = scale @ scale.swapaxes(1, 2)
        inner += SCALE_DAMPING * np.eye(scale.shape[1]) * np.minimum(1, inner + 1e-9)
        coupling = scale @ own.swapaxes(1, 2)
        solved = -np.linalg.solve(inner, np.concatenate([gradient[:, k:, None], coupling], axis=2))
        offset, reply = solved[..., 0], solved[..., 1:]
        reduced = gradient[:, :k] + np.einsum("fsk,fs->fk", coupling, offset)
        weights = self._soft(point.local)[1]
        mean = weights @ reduced
        root = np.sqrt(weights)[:, None]
        active = weights > 1e-12
        projected = (own + reply.swapaxes(1, 2) @ scale)[active] * root[active, :, None]
        spread = np.sqrt(self.p) * root * (reduced - mean)
        residuals, slopes = self._pole_residuals(point.form)
        J = np.vstack([projected.swapaxes(1, 2).reshape(-1, k), spread, np.sqrt(2) * slopes])
        return LocalModel(mean + 2 * residuals @ slopes, J.T @ J, offset, reply)

    def _sensitivities(self, point: Point) -> tuple[RealArray, RealArray]:
        """Each frequency's gradient in the controller, D and G, and a root of its Hessian."""
        N, G = point.N, point.scales.G
        values, V = np.linalg.eigh(point.scales.form(N))
        weights = self._soft(values)[1]
        i, j = np.nonzero(point.form.free)
        NV, X = N @ V, self.directions
        by_controller = point.L.swapaxes(1, 2)[:, i, :, None] * (point.R @ V)[:, j, None, :]
        by_D = (X.left @ NV[:, None] - N[:, None] @ X.right @ V[:, None]) / 2
        dNV = np.concatenate([by_controller, by_D], axis=1)
        Y = NV if G is None else NV - 1j * adjoint(G) @ V
        half = np.einsum("fri,fkrj->fkij", Y.conj(), dNV, optimize=True)
        by_G = 1j * adjoint(V)[:, None] @ self.G_directions @ NV[:, None]
        change = np.concatenate([half, by_G], axis=1)
        change = change + adjoint(change)
        gradient = np.einsum("fkii,fi->fk", change, weights).real
        change -= gradient[:, :, None, None] * np.eye(V.shape[1])

        gaps = values[:, :, None] - values[:, None]
        close = self.p * np.abs(gaps) < 1e-6
        quotient = (weights[:, :, None] - weights[:, None]) / np.where(close, 1, gaps)
        curvature = np.abs(np.where(close, self.p * weights[:, None], quotient))
        dNV = np.pad(
            dNV * np.sqrt(2 * weights)[:, None, None], [(0, 0), (0, by_G.shape[1]), (0, 0), (0, 0)]
        )
        rows = np.concatenate([change * np.sqrt(curvature)[:, None], dNV], axis=2)
        return gradient, np.ascontiguousarray(rows).reshape(*gradient.shape, -1).view(float)

    def _pole_residuals(self, form: Form) -> tuple[RealArray, RealArray]:
        """For each pole beyond the limit, a multiple of log(|pole| / limit), and its gradient."""
        values, V = np.linalg.eig(form.system.A)
        fast = np.abs(values) > self.pole_limit
        slopes = np.zeros((fast.sum(), *form.matrix.shape))
        if fast.any():
            left = np.linalg.pinv(V)[fast] / values[fast, None]
            slopes[:, : form.order, : form.order] = (left[:, :, None] * V.T[fast, None]).real
        root = np.sqrt(POLE_PENALTY)
        return root * np.log(np.abs(values[fast]) / self.pole_limit), root * slopes[:, form.free]
