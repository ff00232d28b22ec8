"""A linear law for a nonlinear plant, from a polytope that holds it in a region (Theorem 4).

Examples 3 and 4 of the paper bound the nonlinear term by hand. Here the vertices of the written
dynamics do so, and the linear bounds then apply as they are.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.guaranteed_cost.design import design
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import NonlinearLoop
from robustctl.methods.guaranteed_cost.nonlinear.ellipsoid import holds_in_region
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.nonlinear.regions import NO_REGION, RegionSearch
from robustctl.methods.guaranteed_cost.problem import Bound, Cost, GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import LevelSet, LinearLaw
from robustctl.outcome import Effort
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm
from robustctl.uncertain.polytope import Polytope

INSIDE = 1 - 1e-6  # of the level at which the ellipsoid touches the region's edge


@dataclass(frozen=True, eq=False)
class Hull(Polytope):
    """The convex hull of a `stack` of [A B], for the LMI. The model is a plant inside it."""

    stack: RealArray = field(kw_only=True)

    @property
    def vertex_count(self) -> int:
        return len(self.stack)

    def vertices(self, chosen: Iterable[int] = ()) -> Iterator[tuple[RealArray, RealArray]]:
        n = self.stack.shape[1]
        picked = (self.stack[k] for k in chosen or range(len(self.stack)))
        return ((vertex[:, :n], vertex[:, n:]) for vertex in picked)

    def magnitudes(self, K: RealArray) -> RealArray:
        return np.asarray(np.abs(self.stack).max(axis=0) @ np.vstack([np.eye(K.shape[1]), abs(K)]))


def hull_design(
    stack: RealArray, cost: Cost, bound: Bound, delta: float | None, effort: Effort
) -> tuple[RealArray, RealArray]:
    """P and K for every [A B] in the hull of the stack; NumericalError if none are found."""
    stack, n = np.unique(stack, axis=0), stack.shape[1]
    centre, cones = stack.mean(axis=0), []
    if bound is not Bound.LMI:
        # These bounds need a box, which is laid along the principal axes of the vertices.
        changes = (stack - centre)[:, :, :n].reshape(len(stack), -1)
        _, values, axes = np.linalg.svd(changes, full_matrices=False)
        for axis in axes[values > 100 * EPS * np.sqrt(len(stack)) * np.abs(stack[:, :, :n]).max()]:
            low, high = (changes @ axis).min(), (changes @ axis).max()
            centre[:, :n] += (low + high) / 2 * axis.reshape(n, n)
            cones.append((high - low) / 2 * axis.reshape(n, n))
    A, B = centre[:, :n], centre[:, n:]
    model = Model(StateForm(*map(ExpressionMatrix, (A, B, np.eye(n), np.zeros_like(B)))))
    try:
        plant = Hull(model, stack=stack) if bound is Bound.LMI else Polytope(model, tuple(cones))
        found = design(GuaranteedCostProblem(plant, cost, delta=delta), bound, effort)
    except (ProblemError, np.linalg.LinAlgError) as error:
        raise NumericalError(str(error)) from None
    return np.asarray(found.P), np.asarray(found.gain)


def linear_law(problem: NonlinearProblem, effort: Effort) -> LinearLaw:
    """NumericalError if there is none."""
    request, stack = problem.linear, problem.region_vertices.astype(float)
    assert request
    P, K = hull_design(stack, problem.cost, request.bound, request.delta, effort)
    loop = NonlinearLoop.linear(problem, P, K)
    if not holds_in_region(loop.written, K, with_cost=True):
        raise NumericalError("a solution was found, but it is too ill-conditioned to prove")
    extents = dict(zip(problem.states, np.diag(np.linalg.inv(P)).tolist(), strict=True))
    inner = LevelSet.of(INSIDE * min(b**2 / extents[x] for x, b in request.region.items()))
    half = inner if holds_in_region(loop.written, K / 2) else NO_REGION
    attraction = inner
    with suppress(NumericalError):  # The time limit leaves the sets that the theorem gives.
        # Beyond the region the bound fails, but x'Px may go on falling in the true dynamics.
        found = RegionSearch(loop, effort).attraction()
        attraction = LevelSet.of(max(inner.level, found.proven_level or 0.0), found.level)
        if not half.proven:
            half = RegionSearch(replace(loop, gain=0.5), effort).attraction()
    return LinearLaw(P, K, stack.min(axis=0), stack.max(axis=0), inner, half, attraction)
