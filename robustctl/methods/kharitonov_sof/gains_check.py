"""Confirm a set of scalar gains by another route than the Hurwitz minors that found it.

The gains that put a pole on the imaginary axis come here from the frequencies at which the plant's
response is real. Between two neighbours among those and the stated ends, one exact test decides.
"""

import math
from fractions import Fraction
from itertools import pairwise

from robustctl.methods.kharitonov_sof.pencil import nearest, pencils, stabilises
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.result import Gains
from robustctl.methods.margin.reach import crossings
from robustctl.methods.margin.region import HalfPlane
from robustctl.methods.outcome import Check

# Rounding of the plant's data may move an end by this share of itself, or of the returned gain.
_END_ROUNDING, _ZERO_ROUNDING = 1e-8, 1e-12


def check_gains(problem: SofProblem, gains: Gains, returned: float | None) -> Check:
    """`returned` is the stabilising gain of the result, if it has one."""
    confirmation = "the gains at which a pole crosses, and Routh's test between them, agree"
    return Check.of("stabilising gains", _fault(problem, gains, returned), confirmation)


def _fault(problem: SofProblem, gains: Gains, returned: float | None) -> str | None:
    loops, ends = pencils(problem), [end for span in gains for end in span]
    if loops is None or (gains and not problem.members_decide):
        return "the listed plants do not decide them"
    if not all(low < high for low, high in gains) or ends != sorted(ends):
        return "they are not intervals in rising order"

    def stated(k: float) -> bool:
        return any(low < k < high for low, high in gains)

    def clear(k: float) -> bool:
        floor = _ZERO_ROUNDING * abs(returned or 0.0)
        return math.isfinite(k) and not any(
            math.isclose(k, end, rel_tol=_END_ROUNDING, abs_tol=floor) for end in ends
        )

    if returned is not None and not stated(returned):
        return "they leave out the returned gain"
    critical = {nearest(k) for rows in loops for k in crossings(rows, HalfPlane())}
    if inside := [k for k in critical if stated(k) and clear(k)]:
        return f"a pole reaches the boundary at K = {min(inside):.6g}"
    # `crossings` passes over the plant's own poles on the axis, which are crossings at zero.
    cuts = sorted(filter(math.isfinite, {0.0, *critical, *ends}))
    gaps = (low / 2 + high / 2 for low, high in pairwise(cuts))
    for k in filter(clear, (0.0, 2 * cuts[0] - 1, *gaps, 2 * cuts[-1] + 1)):
        if k not in critical and stabilises(loops, Fraction(k)) != stated(k):
            return f"Routh's test disagrees at K = {k:.6g}"
    return None
