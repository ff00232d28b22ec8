"""Confirm a synthesis from the problem's data and the stored result alone."""

import math

from robustctl.certify.mu.claims import loop_checks, pole_checks, returned, status_check
from robustctl.certify.mu.family import checking_cover
from robustctl.certify.mu.fixed_mode import is_fixed_mode
from robustctl.methods.musyn.problem import (
    FLOOR_MARGIN,
    MusynProblem,
    MusynResult,
    proven_floor,
    written_floor,
)
from robustctl.outcome import Check, Status

SAME_FLOOR = 1e-9


@checking_cover
def check(problem: MusynProblem, result: MusynResult, status: Status) -> list[Check]:
    loop, controller = problem.loop, result.controller
    holds = math.isclose(result.floor, proven_floor(problem), rel_tol=FLOOR_MARGIN / 2)
    holds = holds and result.floor <= written_floor(problem.written) * (1 + SAME_FLOOR)
    floor = Check("floor", holds, "no controller can lower the direct feedthrough further")
    if controller is None or result.mu is None:
        if status is Status.INCONCLUSIVE:
            return []
        found = is_fixed_mode(result.fixed_mode, loop, problem.written)
        alone = (controller, result.mu, result.order) == (None, None, None)
        detail = "no controller can move it, and it is not stable"
        return [floor, Check("fixed mode", found and alone and status is Status.FAILED, detail)]
    order = controller.system.order
    fits = result.order == order and (problem.order is None or order <= problem.order)
    checks = [
        Check("order", fits and result.fixed_mode is None, f"{order} state(s)"),
        *loop_checks("closed loop", returned(problem.written, loop, controller), result.mu),
        floor,
        status_check(status, result.mu, problem.mu_max),
    ]
    if status is Status.FAILED and problem.order is None:
        ruled_out = result.floor > (problem.mu_max or math.inf)
        checks.append(Check("every order", ruled_out, "only the floor can rule them all out"))
    return checks + pole_checks(controller, problem.max_pole)
