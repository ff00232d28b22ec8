"""The true dynamics under a stored polynomial law, and their trajectories."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Expression, interpret
from robustctl.algebra.series import Series
from robustctl.methods.guaranteed_cost.nonlinear.problem import (
    NonlinearProblem,
    Terms,
    quadratic_form,
)
from robustctl.methods.guaranteed_cost.nonlinear.referee import WrittenFeedback
from robustctl.methods.guaranteed_cost.problem import dominating_diagonal, is_definite
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult
from robustctl.uncertain.polytope import corners

DECADES = 4  # of radius searched, on each side of where phi or a state is one
RADII_PER_DECADE = 20
STARTS = 6
MAX_STEPS = 1000
TIME_CONSTANTS = 12.0
ESCAPE = 100.0  # times the starting size, at which a trajectory is given up


@dataclass(frozen=True, eq=False)
class NonlinearLoop:
    """Points are arrays whose first axis is the state. The law is multiplied by `gain`."""

    problem: NonlinearProblem
    phi: Terms
    law: Mapping[str, Terms]
    gain: float = 1.0

    @classmethod
    def linear(cls, problem: NonlinearProblem, P: RealArray, K: RealArray) -> "NonlinearLoop":
        """phi = x'Px and u = -K x."""
        x, pairs = problem.states, zip(*np.triu_indices(len(P)), strict=True)
        phi = {
            f"{x[i]}^2" if i == j else f"{x[i]}*{x[j]}": float(P[i, j] * (1 if i == j else 2))
            for i, j in pairs
        }
        rows = zip(problem.inputs, (-K).tolist(), strict=True)
        return cls(problem, phi, {u: dict(zip(x, row, strict=True)) for u, row in rows})

    @cached_property
    def written(self) -> WrittenFeedback:
        """The same phi and law for the referee, at full gain."""
        return WrittenFeedback(self.problem, self.phi, self.law, self.P)

    @cached_property
    def P(self) -> RealArray:
        return quadratic_form(self._series(self.phi))

    @cached_property
    def K(self) -> RealArray:
        """The law's linear part is u = -K x."""
        return -self._table[1 + len(self.P) :, 1 : 1 + len(self.P)]

    @property
    def units(self) -> RealArray:
        """The sizes of the states that make phi about one."""
        return np.diag(self.P) ** -0.5

    @cached_property
    def radii(self) -> RealArray:
        """Where to look for the edge of a set, in units in which phi is about r^2."""
        shifts = np.trunc(-np.log10(self.units)).astype(int)
        low, high = shifts.min(initial=0) - DECADES, shifts.max(initial=0) + DECADES
        return np.logspace(low, high, (high - low) * RADII_PER_DECADE + 1)

    def _series(self, terms: Terms) -> Series:
        values = np.zeros(len(self.problem.monomials))
        values[[self.problem.monomials[name] for name in terms]] = list(terms.values())
        return Series(self.problem.space, values)

    @cached_property
    def _table(self) -> RealArray:
        """The coefficients of phi, of its gradient and of the law, a row for each."""
        phi = self._series(self.phi)
        slopes = (phi.derivative(i) for i in range(len(self.problem.states)))
        laws = (self._series(self.law[name]) * self.gain for name in self.problem.inputs)
        return np.array([each.values for each in (phi, *slopes, *laws)])

    def at(self, x: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """phi, its gradient and the inputs, at one point or at the columns of x."""
        values = self._table @ self.problem.space.at(x)
        return values[0], values[1 : 1 + len(x)], values[1 + len(x) :]

    def rates(self, x: RealArray, u: RealArray, q: Mapping[str, float]) -> RealArray:
        values = dict(zip((*self.problem.states, *self.problem.inputs), (*x, *u), strict=True), **q)
        return np.array([_evaluated(rate, values) + 0 * x[0] for rate in self.problem.dynamics])

    def running_cost(self, x: RealArray, u: RealArray) -> RealArray:
        states = dict(zip(self.problem.states, x, strict=True))
        of_inputs = np.einsum("i...,ij,j...", u, self.problem.R, u)
        of_inputs += 2 * np.einsum("i...,ij,j...", x, self.problem.N, u)
        return _evaluated(self.problem.state_cost, states) + of_inputs

    def quadratic_fall(self) -> RealArray:
        """For each vertex, the M in dphi/dt = -x'Mx + ..."""
        half = self.P @ self.problem.linearised @ np.vstack([np.eye(len(self.P)), -self.K])
        return -half - np.swapaxes(half, 1, 2)

    def falls_at_origin(self, allowances: float = 1.0) -> bool:
        """Whether x'Px falls in the linearised loop, with rounding counted against it.

        A negative `allowances` counts the rounding in its favour instead, that many times.
        """
        problem = self.problem
        sizes = np.abs(problem.linearised).max(axis=0) @ np.vstack(
            [np.eye(len(self.P)), abs(self.K)]
        )
        half = np.abs(self.P) @ sizes
        operations = len(self.P) + len(self.K) + len(problem.ranges) + 8
        allowance = np.diag(allowances * dominating_diagonal(half + half.T, operations))
        return is_definite(self.P) and all(
            is_definite(M - allowance) for M in self.quadratic_fall()
        )


def _evaluated(expression: Expression, values: Mapping[str, Any]) -> RealArray:
    return interpret(
        expression, values, float, lambda f, x: getattr(np, f.replace("atan", "arctan"))(x)
    )


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`bound` is phi at the start, and `cost` is inf if the state escaped, NaN if cut short."""

    law: str
    parameters: dict[str, float]
    states: RealArray
    cost: float
    bound: float


def edge(loop: NonlinearLoop, level: float, count: int) -> RealArray:
    """Points where phi first reaches the level, in the plane of the first two states."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.3
    rays = np.zeros((len(loop.units), count))
    rays[:2] = np.array([np.cos(angles), np.sin(angles)])[: len(rays)]
    return edge_along(loop, level, rays * loop.units[:, None])


def edge_along(loop: NonlinearLoop, level: float, rays: RealArray) -> RealArray:
    """The same on each column of `rays`, which are about as long as the loop's `units`."""
    reached = np.array([loop.at(rays * radius)[0] >= level for radius in loop.radii])
    high = np.where(reached.any(axis=0), loop.radii[np.argmax(reached, axis=0)], loop.radii[-1])
    low = high * loop.radii[0] / loop.radii[1]
    for _ in range(12):
        inside = loop.at(rays * (middle := (low + high) / 2))[0] < level
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return rays * low


@lru_cache(maxsize=1)
def simulate(problem: NonlinearProblem, result: GuaranteedCostResult) -> list[Trajectory]:
    """At the two opposite corners of the ranges."""
    phi, law, region = result.value_function, result.control_law, result.attraction
    if not (phi and law and region and region.level > 0):
        return []
    loop = NonlinearLoop(problem, phi, law)
    linear = {u: {x: v for x, v in law[u].items() if x in problem.states} for u in law}
    points = corners(problem.ranges)
    return [
        _trajectory(closed, name, q, start)
        for start in edge(loop, region.surest.level, STARTS if len(loop.P) > 1 else 2).T
        for q in points[:: max(1, len(points) - 1)]
        for name, closed in (("series", loop), ("linear", replace(loop, law=linear)))
    ]


def _trajectory(
    loop: NonlinearLoop, name: str, q: dict[str, float], start: RealArray
) -> Trajectory:
    from scipy.integrate import LSODA

    size, bound = np.linalg.norm(start / loop.units), float(loop.at(start)[0])

    def motion(_: float, state: RealArray) -> RealArray:
        x = state[:-1]
        if not np.linalg.norm(x / loop.units) < ESCAPE * size:
            return 0 * state
        u = loop.at(x)[2]
        return np.append(loop.rates(x, u, q), loop.running_cost(x, u))

    near = 1e-6 * size * np.diag(loop.units)
    slowest = -np.linalg.eigvals(loop.rates(near, loop.at(near)[2], q) / np.diag(near)).real.max()
    scales = 1e-6 * np.append(size * loop.units, bound)
    points = [np.append(start, 0)]
    solver = LSODA(motion, 0, points[0], TIME_CONSTANTS / slowest, rtol=1e-5, atol=scales)
    while solver.status == "running" and len(points) < MAX_STEPS:
        solver.step()
        points.append(solver.y.copy())
    path = np.array(points).T
    cost = float(path[-1, -1]) if solver.status == "finished" else np.nan
    returned = np.linalg.norm(path[:-1, -1] / loop.units) < size
    return Trajectory(name, q, path[:-1], cost if returned else np.inf, bound)
