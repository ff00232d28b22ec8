"""Minimise the largest of some smooth functions, with others kept at or below zero.

This is sequential quadratic programming on the exact penalty max f + rho max(0, c) (Han, 1977), so
a kink where two functions meet costs nothing. The functions may come and go, as the peaks of a
response do. BFGS updates with weak Wolfe steps also cope with a kink within one function, as at a
repeated singular value (Lewis and Overton, 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustctl.algebra.arrays import RealArray
from robustctl.design.optimisers import bfgs_update

_ARMIJO, _WOLFE = 1e-4, 0.9
_LINE_TRIALS, _BISECTIONS = 16, 3
_IDLE_STEPS = 8
_STATIONARY = 1e-4  # of the tolerance: a predicted decrease that is not worth a step
_METRIC_STEPS = 40  # after which the metric has changed more than the updates have learnt
_DEPENDENT, _FARTHEST = 1e-10, 1e3  # these bound a step that the metric does not see, in `scale`
_RIDGE, _QP_TOLERANCE = 1e-12, 1e-11


@dataclass(frozen=True, eq=False)
class Pieces:
    """The functions at x, with a row of `gradients` for each. At least one is no constraint.

    From one point to the next, a function is known by its `kind` and the nearest `place`.
    """

    x: RealArray
    values: RealArray
    gradients: RealArray
    is_constraint: NDArray[np.bool_]
    kinds: NDArray[np.intp]
    places: NDArray[np.complex128]

    @property
    def cost(self) -> float:
        return float(self.values[~self.is_constraint].max())

    @property
    def violation(self) -> float:
        return float(self.values[self.is_constraint].max(initial=0.0))

    def merit(self, penalty: float) -> float:
        return self.cost + penalty * self.violation

    def slope(self, direction: RealArray, penalty: float) -> float:
        slopes, is_held = self.gradients @ direction, self.is_constraint
        slope = slopes[~is_held][self.values[~is_held].argmax()]
        if self.violation:
            slope += penalty * slopes[is_held][self.values[is_held].argmax()]
        return float(slope)

    def successors(self, later: "Pieces") -> NDArray[np.intp]:
        """The place of each function among the `later` ones, or -1."""
        distances = np.abs(self.places[:, None] - later.places)
        distances[self.kinds[:, None] != later.kinds] = np.inf
        return np.where(np.isfinite(distances.min(axis=1)), distances.argmin(axis=1), -1)


@dataclass(frozen=True, eq=False)
class Minimax:
    """`at` gives None where the functions are not finite. They should be of size one, and `scale`
    gives the change in each variable that moves them by about that much. A `metric` gives the
    matrix in which such a step has the length one, which also knows variables that act together.
    """

    at: Callable[[RealArray], Pieces | None]
    scale: Callable[[RealArray], RealArray]
    lower: RealArray
    upper: RealArray
    penalty: float = 10.0
    stop: Callable[[Pieces], bool] = lambda point: False
    metric: Callable[[RealArray], RealArray | None] = lambda x: None

    def run(self, point: Pieces, tolerance: float, steps: int) -> Pieces:
        """It ends once a fresh Hessian has gained less than `tolerance` for each few steps.

        Where one from the metric soon stalls, one from the scales alone has a try.
        """
        is_stalled = False
        while steps > 0 and not self.stop(point):
            before = point.merit(self.penalty)
            gram = None if is_stalled else self.metric(point.x)
            point, taken = self._descent(point, tolerance, steps, gram)
            steps -= taken
            is_stalled = before - point.merit(self.penalty) < tolerance * (
                taken // _IDLE_STEPS or 1
            )
            if is_stalled and (gram is None or taken > _METRIC_STEPS):
                break
        return point

    def _descent(
        self, point: Pieces, tolerance: float, steps: int, gram: RealArray | None
    ) -> tuple[Pieces, int]:
        scale, merits = self.scale(point.x), [point.merit(self.penalty)]
        H, steepest = np.diag(scale**2), point.gradients[point.values.argmax()]
        if gram is not None:
            gram = gram * np.outer(scale, scale)
            inverse = np.linalg.inv(gram + np.diag(_DEPENDENT * gram.diagonal() + _FARTHEST**-2))
            H = (inverse + inverse.T) / 2 * np.outer(scale, scale)
            steps = min(steps, _METRIC_STEPS)
        H, idle = H / max(1.0, 2 * np.sqrt(abs(steepest @ H @ steepest))), _IDLE_STEPS
        idle += len(scale) // 2
        for _ in range(steps):
            direction, weights, decrease = self._step(point, point.values, H)
            if not decrease > _STATIONARY * tolerance:
                break
            if (reached := self._line_search(point, direction, decrease, H)) is None:
                break
            later = point.successors(reached)
            change = (weights * (later >= 0)) @ (reached.gradients[later] - point.gradients)
            H, point = _damped_update(H, reached.x - point.x, change), reached
            merits.append(point.merit(self.penalty))
            if self.stop(point) or (len(merits) > idle and merits[-idle] - merits[-1] < tolerance):
                break
        return point, len(merits)

    def _step(
        self, point: Pieces, values: RealArray, H: RealArray
    ) -> tuple[RealArray, RealArray, float]:
        """From the dual of the quadratic program: the step, the multipliers, and what it saves."""
        x, unit, is_held = point.x, np.eye(len(point.x)), point.is_constraint
        gaps, sizes = (
            np.concatenate([self.lower - x, x - self.upper]),
            np.sqrt(np.abs([*H.diagonal()] * 2)),
        )
        bounded = np.isfinite(gaps) & (sizes > 0)
        normals = np.vstack([-unit, unit])[bounded] / sizes[bounded, None]
        G = np.vstack([point.gradients, np.zeros(len(x)), normals])
        shifted = np.where(is_held, values, values - values[~is_held].max())
        levels = np.concatenate([shifted, [0.0], gaps[bounded] / sizes[bounded]])
        groups = np.concatenate([is_held, [1], np.full(len(normals), -1)])
        images = G @ H
        weights = _simplex_program(images @ G.T, levels, groups, (1.0, self.penalty))
        direction = np.clip(x - weights @ images, self.lower, self.upper) - x
        model = values + point.gradients @ direction
        merit = model[~is_held].max() + self.penalty * model[is_held].max(initial=0.0)
        return direction, weights[: len(values)], point.merit(self.penalty) - float(merit)

    def _line_search(
        self, start: Pieces, direction: RealArray, decrease: float, H: RealArray
    ) -> Pieces | None:
        def trial_at(step: RealArray) -> Pieces | None:
            return self.at(np.clip(start.x + step, self.lower, self.upper))

        def improves(trial: Pieces | None, level: float) -> bool:
            return trial is not None and trial.merit(self.penalty) <= level

        merit = start.merit(self.penalty)
        low, high, length, best, halvings = 0.0, np.inf, 1.0, None, 0
        for count in range(_LINE_TRIALS):
            trial, level = trial_at(length * direction), merit - _ARMIJO * length * decrease
            if trial and improves(trial, min(level, best.merit(self.penalty) if best else level)):
                low, best = length, trial
                if self.stop(trial) or trial.slope(direction, self.penalty) > -_WOLFE * decrease:
                    break
            else:
                high = length
                if trial and not count and (step := self._corrected(start, trial, H)) is not None:
                    corrected = trial_at(step)
                    if improves(corrected, level):
                        return corrected
            halvings += bool(low and high < np.inf)
            if halvings > _BISECTIONS:
                break
            length = 3 * low if high == np.inf else (low + high) / 2 if low else high / 3
        return best

    def _corrected(self, start: Pieces, trial: Pieces, H: RealArray) -> RealArray | None:
        """A step along a curved kink leaves it, and this one returns to it (Fletcher, 1982)."""
        later, step = start.successors(trial), trial.x - start.x
        values = np.where(later >= 0, trial.values[later] - start.gradients @ step, start.values)
        corrected, weights, _ = self._step(start, values, H)
        scale = np.sqrt(np.abs(np.diag(H)))
        is_near = np.linalg.norm((corrected - step) / scale) < np.linalg.norm(step / scale) / 2
        return corrected if is_near and np.count_nonzero(weights) > 1 else None


def _damped_update(H: RealArray, step: RealArray, change: RealArray) -> RealArray:
    """Without curvature along the step, the next one may be longer."""
    if step @ change > 0:
        return bfgs_update(H, step, change)
    return H + np.outer(step, step)


def _simplex_program(
    Q: RealArray, levels: RealArray, groups: NDArray[np.intp], totals: tuple[float, ...]
) -> RealArray:
    """The w >= 0 with the least w'Qw/2 - levels'w, whose sum over group k is totals[k].

    An active-set method, after Lawson and Hanson. The group -1 has no sum.
    """
    count, members = len(levels), groups == np.arange(len(totals))[:, None]
    system = np.zeros((count + len(totals),) * 2)
    system[:count, :count] = Q + np.diag(_RIDGE * (np.abs(np.diag(Q)) + _RIDGE))
    system[count:, :count], system[:count, count:] = members, members.T
    right, w = np.concatenate([levels, totals]), np.zeros(len(system))
    w[np.where(members, levels, -np.inf).argmax(axis=1)] = totals
    active = (w > 0) | (np.arange(len(system)) >= count)
    for _ in range(3 * count + 10):
        kept, target = np.flatnonzero(active), np.zeros(len(system))
        try:
            target[kept] = np.linalg.solve(system[kept][:, kept], right[kept])
        except np.linalg.LinAlgError:
            break
        if (negative := np.flatnonzero(target[:count] < 0)).size:
            shares = w[negative] / (w[negative] - target[negative])
            if not shares.min() > 0:
                break
            w += shares.min() * (target - w)
            w[negative[shares.argmin()]], active[negative[shares.argmin()]] = 0.0, False
            continue
        w = target
        gains = np.where(active, 0.0, right - system @ w)
        if not gains.max() > _QP_TOLERANCE:
            break
        active[gains.argmax()] = True
    return w[:count]
