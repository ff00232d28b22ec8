"""The upper bounds over frequency, for tables and plots."""

from functools import lru_cache

from robustctl.methods.mu.problem import LoopProblem, MuProblem
from robustctl.methods.mu.result import MuResult
from robustctl.methods.mu_claims import mu_columns
from robustctl.systems.arrays import RealArray


@lru_cache(maxsize=1)
def curves(problem: MuProblem, result: MuResult) -> dict[str, RealArray]:
    if not isinstance(problem, LoopProblem) or result.mu is None:
        return {}
    return mu_columns(problem.loop, problem.controller.positive, result.mu.frequency)
