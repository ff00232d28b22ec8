"""Confirm the stored law against the true dynamics, without the Hamilton-Jacobi equation."""

from dataclasses import replace

import numpy as np

from robustctl.methods.guaranteed_cost.certificate import is_definite
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import ClosedLoop
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem, linear_part
from robustctl.methods.guaranteed_cost.nonlinear.proof import obligations, proves_level
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, Region
from robustctl.methods.outcome import Check

OTHER_SEED = 1


def check_nonlinear(problem: NonlinearProblem, result: GuaranteedCostResult) -> list[Check]:
    phi, law, P, controller = result.value_function, result.control_law, result.P, result.controller
    if (
        not (phi and law and controller and result.attraction and result.attraction.level > 0)
        or P is None
    ):
        return [Check("design", False, "the law or its region is missing")]
    loop, n = ClosedLoop(problem, phi, law), len(problem.states)
    K = -np.array([[law[name].get(x, 0.0) for x in problem.states] for name in problem.inputs])
    B = np.array(
        [[entry.values[0] for entry in problem.change(name, 1.0)] for name in problem.inputs]
    ).T
    halves = (P @ (linear_part(problem.field(**q), n) - B @ K) for q in problem.corners())
    stable = is_definite(P) and all(is_definite(-half - half.T) for half in halves)
    same = np.array_equal(K, controller.negative.D) and np.array_equal(K, np.asarray(result.gain))
    checks = [
        Check("origin", stable and same, "x'Px falls for the linearised loop at every corner")
    ]
    for name, region, closed, with_cost in (
        ("region of attraction", result.attraction, loop, False),
        ("region at half gain", result.half_gain, replace(loop, gain=0.5), False),
        ("region of the cost bound", result.cost_region, loop, True),
    ):
        if region and region.level > 0:
            checks.append(_region(name, region, closed, with_cost))
    return checks


def _region(name: str, region: Region, loop: ClosedLoop, with_cost: bool) -> Check:
    if not region.proven:
        holds = region.level <= loop.sampled_level(OTHER_SEED, with_cost)
        return Check(name, holds, "sampled again on other rays, which is no proof")
    polynomials = None if with_cost else obligations(loop)
    holds = polynomials is not None and proves_level(loop, polynomials, region.level)
    return Check(name, holds, "proven by Bernstein bounds on the exact polynomials")
