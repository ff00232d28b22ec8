"""Confirm how far each parameter can move alone."""

import math
from fractions import Fraction

from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.reach import reach_of, shares
from robustctl.methods.margin.result import MarginResult, Reach
from robustctl.methods.outcome import Check
from robustctl.systems.arrays import EPS
from robustctl.systems.expression import exact
from robustctl.systems.parameters import Parameter

# How far towards each end a parameter is tried, how far past it, and where "unlimited" is.
_ALONG = (Fraction(1, 2), Fraction(999_999, 10**6))
_BEYOND = Fraction(1_000_001, 10**6)
_FAR = 10**6


def check_reach(problem: MarginProblem, result: MarginResult) -> Check:
    name, parts = "each parameter alone", shares(problem, result.witness)
    parameters = {p.name: p for p in problem.perturbed.parameters}
    for key, reach in result.reach.items():
        if key not in parameters or reach.share != parts.get(key):
            return Check(name, False, f"the share of {key} is not the witness's")
        if fault := _fault(problem, parameters[key], reach):
            return Check(name, False, fault)
    return Check(name, True, "the exact test passes inside each end, and stability stops there")


def _fault(problem: MarginProblem, p: Parameter, reach: Reach) -> str | None:
    centre = problem.ball.centre

    def stable(step: Fraction) -> bool:
        point = {**centre, p.name: centre[p.name] + step}
        return problem.perturbed.is_stable(point, problem.region)

    if not reach.low <= p.nominal <= reach.high:
        return f"the reach of {p.name} leaves out its nominal value"
    for sign, end in ((-1, reach.low), (1, reach.high)):
        step = sign * _FAR * exact(p.weight) if math.isinf(end) else exact(end) - centre[p.name]
        if not all(stable(part * step) for part in _ALONG):
            return f"the loop is unstable within the reach of {p.name}"
        # A root may touch the boundary and turn back, which only the exact ends can show.
        if math.isfinite(end) and stable(_BEYOND * step):
            due = reach_of(problem, p, None)
            if due is None or end != (due.low if sign < 0 else due.high):
                return f"the loop is stable beyond the reach of {p.name}"
    nearer = min(p.nominal - reach.low, reach.high - p.nominal)
    if not math.isclose(reach.distance * p.weight, nearer, abs_tol=4 * EPS * abs(p.nominal)):
        return f"the distance of {p.name} is not that to its nearer end"
    return None
