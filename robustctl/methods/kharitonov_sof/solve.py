"""Design the gain, and say what may be claimed for it."""

from collections.abc import Iterator

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.kharitonov_sof.assess import assess
from robustctl.methods.kharitonov_sof.objective import Objective
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.result import STATIONARY_RESIDUAL, Guarantee, SofResult
from robustctl.methods.kharitonov_sof.search import search
from robustctl.methods.outcome import Effort, Outcome, Status
from robustctl.systems.arrays import RealArray

_NEARLY_MARGINAL = 1e-7  # the slowest decay, relative to the fastest pole


def solve(problem: SofProblem, effort: Effort) -> Outcome[SofResult]:
    objective = Objective(tuple(problem.design_plants().values()), problem.cost)
    F = search(objective, effort)
    out_of_time = effort.spent()
    D = objective.plants[0].D
    gain = _around_feedthrough(F, D)
    subject = "every plant of the interval family" if problem.family else "the plant"
    if objective.at(F) is None:
        abscissa = objective.abscissa(F)
        message = (
            f"No gain that stabilises {subject} was found{' in the time allowed' * out_of_time}; "
            f"the best attempt leaves a pole with real part {abscissa:.4g}. "
            "This does not prove that none exists."
        )
        attempt = SofResult(gain, None, Guarantee.NONE, np.inf, None, False, abscissa, ())
        return Outcome(Status.INCONCLUSIVE, message, attempt, problem.remarks)

    result = _design(problem, gain)
    warnings = (*problem.remarks, *_cautions(result, D))
    message = f"The controller stabilises {subject}, at a cost of {result.cost:.7g}"
    if out_of_time:
        message += ", but time ran out before the search had finished."
        return Outcome(Status.INCONCLUSIVE, message, result, warnings)
    return Outcome(Status.OK, f"{message}, the least found.", result, warnings)


def _around_feedthrough(F: RealArray, D: RealArray) -> RealArray:
    """The K for which u = K (C x + D u) is u = F C x."""
    try:
        return np.asarray(np.linalg.solve(np.eye(len(F)) + F @ D, F), dtype=float)
    except np.linalg.LinAlgError:
        raise NumericalError("the feedthrough makes the best gain infinite") from None


def _design(problem: SofProblem, gain: RealArray) -> SofResult:
    found = assess(problem, gain)
    return SofResult(
        gain=gain,
        controller=problem.structure.controller(gain),
        guarantee=Guarantee.FAMILY if problem.family else Guarantee.MODELS,
        cost=found.cost,
        optimality_residual=found.residual,
        stationary=found.residual <= STATIONARY_RESIDUAL,
        abscissa=found.abscissa,
        plants=found.loops,
    )


def _cautions(result: SofResult, D: RealArray) -> Iterator[str]:
    if not result.stationary:
        yield (
            "The search stopped short of a minimum (optimality residual "
            f"{result.optimality_residual:.2g}), so a cheaper gain may lie nearby. The cost may "
            "keep falling as the gain grows, or as a pole nears the imaginary axis."
        )
    fastest = max(np.abs(loop.poles).max() for loop in result.plants)
    if -result.abscissa < _NEARLY_MARGINAL * fastest:
        yield (
            f"The loop is barely stable: a pole has real part {result.abscissa:.3g}, beside one of "
            f"size {fastest:.3g}. See that Q weights every state that must settle."
        )
    if (direct := np.abs(np.linalg.eigvals(result.gain @ D)).max()) >= 1:
        yield (
            f"The loop gain through the plant's feedthrough is {direct:.3g} at infinite frequency, "
            "so any delay at all destabilises the loop. Add the sensor or actuator lag to the "
            "plant, and design again."
        )
