"""Whether a schedule's polynomials, its points and its written controller are one and the same."""

from collections.abc import Iterator

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.certify.single_loop import WrittenResponse
from robustctl.certify.written import Written
from robustctl.methods.loopshape.check_figures import StatedFigures
from robustctl.methods.loopshape.problem import LoopshapeProblem
from robustctl.methods.loopshape.schedule import Schedule, extremes
from robustctl.uncertain.model import Parameter

BETWEEN = 9  # seeded values at which the written controller is compared too
ROUNDING = 1e-12  # of a polynomial's value, beside the sizes of its coefficients


def frozen(schedule: Schedule, value: float) -> WrittenResponse:
    """The written controller, with its variable held at this value."""
    return WrittenResponse(Written(schedule.model(Parameter(schedule.variable, value))))


def misfit(problem: LoopshapeProblem, schedule: Schedule) -> str | None:
    """Why it cannot even be evaluated as an answer to this problem."""
    if (asked := problem.scheduling) is None:
        return "the problem asks for no schedule"
    size, dt, points = len(problem.basis), problem.basis.dt, schedule.points
    stated = schedule.variable, schedule.range, tuple(point.at for point in points)
    if stated != (asked.variable, (asked.points[0], asked.points[-1]), asked.points):
        return "the schedule must have the problem's variable and operating points"
    if schedule.coefficients.shape != (asked.degree + 1, size):
        return f"the schedule needs {asked.degree + 1} coefficients for each of {size} parameters"
    systems = [point.controller.system for point in points]
    if schedule.controller.get("dt") != dt or any(
        (K.D.shape, K.dt) != ((1, 1), dt) for K in systems
    ):
        return "each controller must have the structure's size and sample time"
    if any(point.parameters.shape != (size,) for point in points):
        return f"each operating point needs {size} parameters"
    return None


def disagreements(figures: StatedFigures, schedule: Schedule) -> Iterator[str]:
    (low, high), sizes = schedule.range, np.abs(schedule.coefficients).sum(axis=0)

    def parameters(value: float) -> RealArray:
        t = ((value - low) - (high - value)) / (high - low)
        return t ** np.arange(len(schedule.coefficients)) @ schedule.coefficients

    # The centre of a narrow range far from 0 is rounded, and t with it.
    rounding = ROUNDING * sizes * max(1.0, abs(low + high) / (high - low))
    for point in schedule.points:
        K = WrittenResponse(Written(point.controller.negative))
        if not (
            (np.abs(point.parameters - parameters(point.at)) <= rounding).all()
            and figures.is_sum(point.parameters, K)
            and figures.is_pid(point.parameters, K, point.pid)
        ):
            yield f"the point at {schedule.variable} = {point.at:.6g}"
    between = np.random.default_rng(0).uniform(low, high, BETWEEN).tolist()
    for value in [*(point.at for point in schedule.points), *between]:
        if not figures.is_sum(parameters(value), frozen(schedule, value), sizes):
            yield f"the written controller at {schedule.variable} = {value:.6g}"


def is_within_bounds(problem: LoopshapeProblem, schedule: Schedule) -> bool:
    """Over the whole range, and not only at the operating points."""
    least, most = np.transpose([*map(extremes, schedule.coefficients.T)])
    slack, basis = ROUNDING * np.abs(schedule.coefficients).sum(axis=0), problem.basis
    return bool(((basis.lower <= least + slack) & (most - slack <= basis.upper)).all())
