"""The referee's proof of Theorem 4: x'Px falls wherever the region's polytope holds the plant."""

from collections.abc import Sequence

import numpy as np
from flint import ctx

from robustctl.algebra.arrays import RealArray
from robustctl.certify.balls import rationals
from robustctl.certify.lq import ball_matrix, is_positive
from robustctl.methods.guaranteed_cost.nonlinear.problem import LinearRequest
from robustctl.methods.guaranteed_cost.nonlinear.referee import WrittenFeedback
from robustctl.methods.guaranteed_cost.nonlinear.taylor import BITS


def holds_in_region(written: WrittenFeedback, gain: RealArray, with_cost: bool = False) -> bool:
    """Whether x'Px falls under u = -gain x at each vertex, `with_cost` faster than that accrues."""
    problem, n = written.problem, len(written.P)
    with ctx.workprec(BITS):
        P, K = ball_matrix(written.P), ball_matrix(gain)
        closing, owed = ball_matrix(np.vstack([np.eye(n), -gain])), P * 0
        if with_cost:
            R, N = (ball_matrix(rationals(M)) for M in (problem.R, problem.N))
            half = (ball_matrix(written.state_weight()) + K.transpose() * R * K) / 2 - N * K
            owed = half + half.transpose()
        halves = (P * ball_matrix(vertex) * closing for vertex in problem.region_vertices)
        return all(is_positive(-(half + half.transpose() + owed)) for half in halves)


def is_within_region(
    request: LinearRequest, states: Sequence[str], P: RealArray, level: float
) -> bool:
    """Whether x'Px <= level is an ellipsoid in the region: x_k^2 / limit^2 < x'Px / level."""
    if not 0 < level < np.inf:
        return False
    with ctx.workprec(BITS):
        for name, limit in request.region.items():
            axis = ball_matrix(np.diag([float(x == name) for x in states]))
            if not is_positive(ball_matrix(P) * limit * limit - axis * level):
                return False
    return True
