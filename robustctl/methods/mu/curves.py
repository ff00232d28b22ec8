"""The upper bounds over frequency, for tables and plots."""

from functools import lru_cache

import numpy as np

from robustctl.methods.mu.problem import LoopProblem, MuProblem
from robustctl.methods.mu.result import MuResult
from robustctl.methods.mu_claims import CURVE_TOLERANCE, mu_curve
from robustctl.mu.upper import upper_bound
from robustctl.systems.arrays import RealArray


@lru_cache(maxsize=1)
def curves(problem: MuProblem, result: MuResult) -> dict[str, RealArray]:
    if not isinstance(problem, LoopProblem) or result.mu is None:
        return {}
    loop, K = problem.loop, problem.controller.positive
    whole = mu_curve(loop, K, result.mu.frequency)
    columns = {"omega_rad_s": np.asarray(whole.omega), "mu": whole.upper}
    M = loop.closed(K)
    parts = {
        "robust_stability": loop.uncertainty_part(M),
        "nominal_performance": loop.performance_part(M),
    }
    for name, part in parts.items():
        if part and result.robust_performance:
            responses = part[0].response(whole.omega)
            columns[name] = upper_bound(responses, part[1], tolerance=CURVE_TOLERANCE).values
    return columns
