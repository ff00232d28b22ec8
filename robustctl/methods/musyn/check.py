"""Confirm a synthesis from the problem's data and the stored result alone."""

import cmath
import math

from robustctl.methods.mu_claims import loop_check, pole_checks, status_check
from robustctl.methods.musyn.obstacles import ROUNDING, mu_floor
from robustctl.methods.musyn.problem import MusynProblem
from robustctl.methods.musyn.result import MusynResult
from robustctl.methods.outcome import Check, Status
from robustctl.mu.tuning import fastest_pole


def check(problem: MusynProblem, result: MusynResult, status: Status) -> list[Check]:
    loop, controller = problem.loop, result.controller
    holds = math.isclose(result.floor, mu_floor(loop), rel_tol=ROUNDING / 2)
    floor = Check("floor", holds, "no controller can lower the direct feedthrough further")
    if controller is None or result.mu is None:
        if status is Status.INCONCLUSIVE:
            return []
        stated = result.fixed_mode
        noise = ROUNDING * fastest_pole(loop.plant)
        found = stated is not None and any(
            cmath.isclose(stated, m, rel_tol=1e-6, abs_tol=noise) for m in loop.fixed_modes()
        )
        alone = (controller, result.mu, result.order) == (None, None, None)
        detail = "no controller can move it, and it is not stable"
        return [floor, Check("fixed mode", found and alone and status is Status.FAILED, detail)]
    order = controller.system.order
    fits = result.order == order and (problem.order is None or order <= problem.order)
    checks = [
        Check("order", fits and result.fixed_mode is None, f"{order} state(s)"),
        loop_check("closed loop", loop, controller, result.mu),
        floor,
        status_check(status, result.mu, problem.mu_max),
    ]
    if status is Status.FAILED and problem.order is None:
        ruled_out = result.floor > (problem.mu_max or math.inf)
        checks.append(Check("every order", ruled_out, "only the floor can rule them all out"))
    return checks + pole_checks(controller, problem.max_pole)
