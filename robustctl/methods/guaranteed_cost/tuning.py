"""Choose each parameter's delta for the least tr P."""

import math
from dataclasses import dataclass

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.equations import Family
from robustctl.methods.guaranteed_cost.iteration import solve_equation
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.methods.outcome import Effort
from robustctl.systems.arrays import RealArray

# Where to look for a first solution, in octaves from the natural deltas.
OCTAVES = (0, -1, 1, -2, 2, -0.5, 0.5, -3, 3, -1.5, 1.5, -4, 4, -6, 6, -8, 8, -12, -16, -24, -32)
SCAN_STEPS = 17
FINEST_OCTAVE = 1 / 256
WORTHWHILE = 1e-7  # a relative fall in cost; without it delta would drift where cost is flat
MAX_MOVES = 12  # for each stride


@dataclass(frozen=True, eq=False)
class Solution:
    deltas: RealArray
    P: RealArray


def tune(family: Family, bound: Bound, effort: Effort) -> Solution:
    """A compass search in log delta, which needs no cost where there is no solution."""
    best = _first_solution(family, bound, effort)
    count = len(best.deltas)
    directions = np.vstack([np.ones(count), np.eye(count)]) if count > 1 else np.ones((1, 1))
    for stride in 2.0 ** np.arange(1, math.log2(FINEST_OCTAVE) - 1, -1):
        for direction in directions:
            for factors in (2 ** (stride * direction), 2 ** (-stride * direction)):
                before, best = best, _descend(family, bound, best, factors, effort)
                if best is not before:
                    break
    return best


def _first_solution(family: Family, bound: Bound, effort: Effort) -> Solution:
    natural = family.natural_deltas(bound, solve_equation(family.centre, effort))
    reasons = []
    for octave in OCTAVES:
        deltas = natural * 2.0**octave
        try:
            P = solve_equation(family.equation(bound, deltas), effort, steps=SCAN_STEPS)
            return Solution(deltas, P)
        except NumericalError as error:
            reasons.append(str(error))
        if effort.spent():
            raise NumericalError("the time limit was reached")
    raise NumericalError(
        f"none of {len(OCTAVES)} values of delta works; at the first, {reasons[0]}"
    )


def _descend(
    family: Family, bound: Bound, best: Solution, factors: RealArray, effort: Effort
) -> Solution:
    """Multiply the deltas by `factors` for as long as the cost falls."""
    for _ in range(MAX_MOVES):
        if effort.spent():
            break
        deltas = best.deltas * factors
        try:
            P = solve_equation(family.equation(bound, deltas), effort, best.P, steps=2)
        except NumericalError:
            break
        if not np.trace(P) < (1 - WORTHWHILE) * np.trace(best.P):
            break
        best = Solution(deltas, P)
    return best
