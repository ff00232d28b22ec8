"""The design's upper bounds over frequency, for tables and plots."""

from functools import lru_cache

from robustctl.methods.mu_claims import mu_columns
from robustctl.methods.musyn.problem import MusynProblem
from robustctl.methods.musyn.result import MusynResult
from robustctl.systems.arrays import RealArray


@lru_cache(maxsize=1)
def curves(problem: MusynProblem, result: MusynResult) -> dict[str, RealArray]:
    if result.controller is None or result.mu is None:
        return {}
    return mu_columns(problem.loop, result.controller.positive, result.mu.frequency)
