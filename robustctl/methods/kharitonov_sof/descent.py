"""Newton's method, with BFGS between Hessians, for a cost defined only on stabilising gains."""

import numpy as np

from robustctl.methods.kharitonov_sof.curvature import inverse_hessian
from robustctl.methods.kharitonov_sof.objective import Objective, Point
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import EPS, RealArray

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_COST_NOISE = 1e-8  # relative; below this only the slope can tell whether a step helped
_LINE_TRIALS = 60
_NARROW_BRACKET = 0.01
_STEPS_PER_HESSIAN = 3
_IDLE_STEPS = 8
_IDLE_SAVING = 1e-10  # relative to the cost


def descend(
    objective: Objective, point: Point, tolerance: float, steps: int, effort: Effort
) -> Point:
    """Go downhill until the optimality residual is below `tolerance`, or nothing more is gained.

    The objective's own metric makes the path independent of the units of u and y.
    """
    H, fresh, idle, least = None, False, 0, point.cost
    for step in range(steps):
        # The first step is the metric's, which is the better guide far from a minimum.
        if step % _STEPS_PER_HESSIAN == 1 and not fresh:
            H = H if (newton := inverse_hessian(objective, point)) is None else newton
        if H is None:
            root = objective.metric_root(point)
            H, fresh = root @ root.T, True
        g = point.gradient.ravel()
        direction = -H @ g
        goal, promise = tolerance**2 * point.cost, -(g @ direction) / 2
        # Where control is cheap the metric overstates what is left, so H may overrule it.
        if promise <= goal and (promise <= goal * tolerance**2 or objective.saving(point) <= goal):
            break
        if idle >= _IDLE_STEPS or effort.spent():
            break
        reached = _line_search(objective, point, direction.reshape(point.F.shape))
        if reached is None:
            if fresh:
                break
            H, fresh = None, True
            continue
        H = _updated(H, (reached.F - point.F).ravel(), reached.gradient.ravel() - g)
        idle = idle + 1 if reached.cost >= least * (1 - _IDLE_SAVING) else 0
        least = min(least, reached.cost)
        point, fresh = reached, False
    return point


def _updated(H: RealArray, step: RealArray, change: RealArray) -> RealArray:
    curvature = step @ change
    if not curvature > 0:
        return H
    image = H @ change
    half = (step / curvature)[:, None] * ((1 + change @ image / curvature) / 2 * step - image)
    return H + half + half.T


def _line_search(objective: Objective, start: Point, direction: RealArray) -> Point | None:
    """A weak Wolfe step by bracketing, for which an unstable trial is merely too long."""
    slope = float(np.vdot(start.gradient, direction))
    if not slope < 0:
        return None
    # The cost is not negative, so a step that promises much more than all of it is too long.
    low, high, length, best = 0.0, np.inf, min(1.0, 2 * start.cost / -slope), None
    for _ in range(_LINE_TRIALS):
        trial = objective.at(start.F + length * direction)
        if trial is None or not _improves(start, trial, direction, length):
            high = length
        elif np.vdot(trial.gradient, direction) >= _CURVATURE * slope:
            return trial
        else:
            low, best = length, trial
        if low > (1 - _NARROW_BRACKET) * high or -slope * high < EPS * start.cost:
            break
        length = 4 * low if high == np.inf else (low + high) / 2 if low else high / 4
    return best


def _improves(start: Point, trial: Point, direction: RealArray, length: float) -> bool:
    slope = np.vdot(start.gradient, direction)
    if abs(trial.cost - start.cost) <= _COST_NOISE * start.cost:
        return bool(np.vdot(trial.gradient, direction) <= -_CURVATURE * slope)
    return bool(trial.cost <= start.cost + _SUFFICIENT_DECREASE * length * slope)
