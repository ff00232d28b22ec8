"""What follows from a problem and its figures, for the solver to state and the check to repeat."""

import numpy as np

from robustctl.methods.loopshape.analysis import LIMIT
from robustctl.methods.loopshape.problem import LoopshapeProblem
from robustctl.methods.loopshape.result import Guarantee, LoopshapeResult
from robustctl.methods.loopshape.sampling import Sampled, weight


def band_of(data: list[Sampled]) -> tuple[float, float]:
    """The frequencies that every plant's own grid spans."""
    ends = np.array([each.omega[each.own][[0, -1]] for each in data])
    return float(ends[:, 0].max()), float(ends[:, 1].min())


def clash(problem: LoopshapeProblem) -> float | None:
    """A frequency at which the bounds allow |S| + |T| < 1."""
    on = {name: [b for b in problem.bounds if b.function == name] for name in "ST"}
    for case in problem.plants if all(on.values()) else ():
        room = sum(
            1 / np.max([weight(b, case.omega) for b in bounds], axis=0) for bounds in on.values()
        )
        for frequency in case.omega[room < 1 / LIMIT]:
            return float(frequency)
    return None


def earned_guarantee(problem: LoopshapeProblem, result: LoopshapeResult) -> Guarantee:
    """For a stable design that meets its constraints."""
    if result.envelope:
        return Guarantee.INTERGRID
    exact = all(case.is_rational and not case.is_uncertain for case in problem.plants)
    one_clock = all(b.model.dt == problem.basis.dt for b in problem.bounds)
    holds = result.model_peak is None or result.model_peak.value <= LIMIT
    return Guarantee.ALL_FREQUENCIES if exact and one_clock and holds else Guarantee.SAMPLES
