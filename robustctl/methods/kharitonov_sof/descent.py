"""BFGS for a cost that exists only on the stabilising gains."""

import numpy as np

from robustctl.methods.kharitonov_sof.objective import Objective, Point
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import EPS, RealArray

_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9
_COST_NOISE = 1e-8  # relative; below this only the slope can tell whether a step helped
_LINE_TRIALS = 60
_NARROW_BRACKET = 0.01
_IDLE_STEPS = 8
_IDLE_SAVING = 1e-10  # relative to the cost


def descend(
    objective: Objective, point: Point, tolerance: float, steps: int, effort: Effort
) -> Point:
    """Go downhill until the optimality residual is below `tolerance`, or nothing more is gained.

    Starting from the objective's own metric makes the path independent of the units of u and y.
    """
    H, fresh, idle, least = objective.metric(point), True, 0, point.cost
    for _ in range(steps):
        g = point.gradient.ravel()
        goal, promise = 2 * tolerance**2 * point.cost, g @ H @ g
        # Where control is cheap the metric overstates what is left, so BFGS may overrule it.
        if promise <= goal * (1 if g @ objective.metric(point) @ g <= goal else tolerance**2):
            break
        if idle >= _IDLE_STEPS or effort.spent():
            break
        reached = _line_search(objective, point, -(H @ g).reshape(point.F.shape))
        if reached is None:
            if fresh:
                break
            H, fresh = objective.metric(point), True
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
    half = np.outer(step, (1 + change @ image / curvature) / 2 * step - image) / curvature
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
