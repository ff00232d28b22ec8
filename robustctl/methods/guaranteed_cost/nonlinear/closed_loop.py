"""The true dynamics under a stored polynomial law, and level sets of phi found by sampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.systems.arrays import RealArray
from robustctl.systems.expression import Expression, interpret

Terms = Mapping[str, float]
"""Coefficients by monomial, written like x1^4*x2."""

RADII = np.geomspace(1e-4, 1e4, 161)  # in units in which phi is about r^2
DIRECTIONS = 1500
BISECTIONS = 14
# The worst rays are then scattered by these amounts, in turn, to find the true least level.
SCATTERS = (0.1, 0.03, 0.01)
WORST_RAYS, COPIES = 10, 30


def monomial_name(powers: np.ndarray, states: tuple[str, ...]) -> str:
    return "*".join(f"{x}^{k}" if k > 1 else x for x, k in zip(states, powers, strict=True) if k)


@cache
def monomial_powers(name: str) -> dict[str, int]:
    return {x: int(k or 1) for x, _, k in (factor.partition("^") for factor in name.split("*"))}


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Points are arrays whose first axis is the state. The law is multiplied by `gain`."""

    problem: NonlinearProblem
    phi: Terms
    law: Mapping[str, Terms]
    gain: float = 1.0

    @property
    def units(self) -> RealArray:
        return np.array([self.phi[f"{x}^2"] ** -0.5 for x in self.problem.states])

    def value(self, terms: Terms, x: RealArray) -> RealArray:
        powers = {
            name: np.cumprod(np.broadcast_to(row, (self.problem.degree, *row.shape)), axis=0)
            for name, row in zip(self.problem.states, x, strict=True)
        }
        total = np.zeros(x.shape[1:])
        for name, coefficient in terms.items():
            total += coefficient * np.prod(
                [powers[v][k - 1] for v, k in monomial_powers(name).items()], axis=0
            )
        return total

    def controls(self, x: RealArray) -> RealArray:
        return self.gain * np.array([self.value(self.law[name], x) for name in self.problem.inputs])

    def rates(self, x: RealArray, u: RealArray, q: Mapping[str, float]) -> RealArray:
        values = dict(
            zip((*self.problem.states, *self.problem.inputs), (*x, *u), strict=True)
        ) | dict(q)
        return np.array([_evaluated(rate, values) + 0 * x[0] for rate in self.problem.dynamics])

    def running_cost(self, x: RealArray, u: RealArray) -> RealArray:
        states = dict(zip(self.problem.states, x, strict=True))
        return _evaluated(self.problem.state_cost, states) + np.einsum(
            "i...,ij,j...", u, self.problem.R, u
        )

    def gradient(self) -> list[dict[str, float]]:
        states, parts = self.problem.states, []
        for x in states:
            lowered = {}
            for name, coefficient in self.phi.items():
                if (powers := monomial_powers(name)).get(x):
                    lower = np.array([powers.get(v, 0) - (v == x) for v in states])
                    lowered[monomial_name(lower, states)] = coefficient * powers[x]
            parts.append(lowered)
        return parts

    def sampled_level(self, seed: int, with_cost: bool = False) -> float:
        """The least phi at which some ray stops rising, or phi stops falling along the motion.

        `with_cost` asks that phi fall at least as fast as the cost accrues.
        """
        rng = np.random.default_rng(seed)
        rays, radii = rng.normal(size=(len(self.units), DIRECTIONS)), RADII
        for scatter in SCATTERS:
            rays /= np.linalg.norm(rays, axis=0)
            levels, reach = self._ray_levels(rays, radii, with_cost)
            worst = np.argsort(levels)[:WORST_RAYS]
            nearby = np.repeat(rays[:, worst], COPIES, axis=1)
            nearby += scatter * rng.normal(size=nearby.shape)
            rays, radii = (
                np.hstack([rays[:, worst], nearby]),
                RADII[reach[worst].min() / 4 <= RADII],
            )
        return float(self._ray_levels(rays, radii, with_cost)[0].min())

    def _ray_levels(
        self, directions: RealArray, radii: RealArray, with_cost: bool
    ) -> tuple[RealArray, RealArray]:
        """phi and the radius at the last good point of each ray."""
        rays, count = directions * self.units[:, None], directions.shape[1]
        gradient = self.gradient()

        def holds(radius: RealArray) -> np.ndarray:
            x = rays * radius
            slope, u = np.array([self.value(part, x) for part in gradient]), self.controls(x)
            worst = np.max(
                [(slope * self.rates(x, u, q)).sum(axis=0) for q in self.problem.corners()], axis=0
            )
            return (worst + (self.running_cost(x, u) if with_cost else 0) < 0) & (
                (slope * x).sum(axis=0) > 0
            )

        low, high = np.zeros(count), np.full(count, np.inf)
        for radius in radii:
            open_rays, good = np.isinf(high), holds(np.full(count, radius))
            low[open_rays & good], high[open_rays & ~good] = radius, radius
            reached = self.value(self.phi, rays * low)
            if reached[np.isinf(high)].min(initial=np.inf) > 10 * reached[np.isfinite(high)].min(
                initial=1e300
            ):
                break
        high = np.where(np.isinf(high), low, high)
        for _ in range(BISECTIONS):
            good = holds(middle := (low + high) / 2) & (low > 0)
            low, high = np.where(good, middle, low), np.where(good, high, middle)
        return self.value(self.phi, rays * low), low


def _evaluated(expression: Expression, values: Mapping[str, Any]) -> RealArray:
    return interpret(
        expression, values, float, lambda f, x: getattr(np, f.replace("atan", "arctan"))(x)
    )
