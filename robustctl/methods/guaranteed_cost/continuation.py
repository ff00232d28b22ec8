"""Follow a bound's design as the ranges widen, to the largest factor that has a proven one."""

from dataclasses import replace

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.design import design
from robustctl.methods.guaranteed_cost.problem import Bound, GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, Waypoint
from robustctl.methods.outcome import Effort

FIRST_FACTORS = (1 / 4, 1 / 64, 1 / 4096)
LEAST_STRIDE = 1 / 1024  # in octaves
MAX_STEPS = 80


def widest(
    problem: GuaranteedCostProblem, bound: Bound, limit: float, effort: Effort
) -> GuaranteedCostResult | None:
    """The design for the largest factor found, at most `limit`, with the path that led to it."""

    def attempt(factor: float, near: GuaranteedCostResult | None) -> GuaranteedCostResult | None:
        effort.progress(f"{bound}: ranges times {factor:.5g}")
        try:
            found = design(problem.scaled(factor), bound, effort, near)
        except (NumericalError, np.linalg.LinAlgError):
            return None
        point = Waypoint(factor, found.cost or 0.0, found.attempts[0].gain_norm or 0.0)
        path, own = (*(near.path if near else ()), point), replace(found.attempts[0], factor=factor)
        return replace(found, max_uncertainty=factor, path=path, attempts=(own,))

    best, stride = next(filter(None, (attempt(f, None) for f in FIRST_FACTORS)), None), 0.5
    for _ in range(MAX_STEPS):
        if best is None or best.path[-1].factor >= limit or stride < LEAST_STRIDE or effort.spent():
            break
        found = attempt(min(limit, best.path[-1].factor * 2**stride), best)
        best, stride = found or best, min(1.0, 1.3 * stride) if found else stride / 3
    return best
