"""The referee's tests of a polynomial law, on the dynamics and the cost as written."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from flint import arb, arb_series

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Expression, interpret
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem, Terms
from robustctl.methods.guaranteed_cost.nonlinear.taylor import series_length, series_of
from robustctl.methods.guaranteed_cost.problem import Bound

RAYS, SERIES_RAYS = 2000, 3
RADII_PER_DECADE, BISECTIONS = 20, 30
SHARES = np.concatenate([np.geomspace(1e-2, 0.3, 6), np.linspace(0.4, 1, 13)])  # of a ray
MOST_CORNERS, INNER_POINTS = 32, 6  # of ranges in which the rates are not affine
ON_EDGE = 1 - 1e-4


@dataclass(frozen=True, eq=False)
class Multinomial:
    """The sum of `values`, each times the states to the powers in its row of `powers`."""

    values: RealArray
    powers: np.ndarray

    @classmethod
    def read(cls, terms: Terms, states: tuple[str, ...]) -> "Multinomial":
        powers = np.zeros((len(terms), len(states)), dtype=int)
        for row, name in zip(powers, terms, strict=True):
            for factor in name.split("*"):
                state, _, power = factor.partition("^")
                row[states.index(state)] += int(power or 1)
        return cls(np.array([*terms.values()], dtype=float), powers)

    def __abs__(self) -> "Multinomial":
        return Multinomial(np.abs(self.values), self.powers)

    def slope(self, state: int) -> "Multinomial":
        kept = self.powers[:, state] > 0
        lowered = self.powers[kept] - np.eye(self.powers.shape[1], dtype=int)[state]
        return Multinomial((self.values * self.powers[:, state])[kept], lowered)

    def along(self, rays: RealArray) -> RealArray:
        """Row k has the coefficient of r^k at x = r v, for each column v of `rays`."""
        degrees = self.powers.sum(axis=1)
        rows = np.zeros((degrees.max(initial=0) + 1, rays.shape[1]))
        table = np.cumprod([np.ones_like(rays), *[rays] * (len(rows) - 1)], axis=0)
        for value, powers, degree in zip(self.values, self.powers, degrees, strict=True):
            present = np.flatnonzero(powers)
            rows[degree] += value * table[powers[present], present].prod(axis=0)
        return rows


@dataclass(frozen=True, eq=False)
class WrittenFeedback:
    """`P` only chooses the rays."""

    problem: NonlinearProblem
    value_function: Terms
    control_law: Mapping[str, Terms]
    P: RealArray

    @cached_property
    def phi(self) -> Multinomial:
        return Multinomial.read(self.value_function, self.problem.states)

    @cached_property
    def gradient(self) -> list[Multinomial]:
        return [self.phi.slope(i) for i in range(len(self.problem.states))]

    @cached_property
    def inputs(self) -> list[Multinomial]:
        problem = self.problem
        return [Multinomial.read(self.control_law[u], problem.states) for u in problem.inputs]

    @cached_property
    def centre(self) -> dict[str, float]:
        return {name: (q.low + q.high) / 2 for name, q in self.problem.ranges.items()}

    @cached_property
    def _parameter_points(self) -> list[dict[str, Any]]:
        """Corners, and inner values that differ from state to state to meet a narrow peak."""
        ends, rng = (
            [(q.low, q.high) for q in self.problem.ranges.values()],
            np.random.default_rng(1),
        )
        points = [*rng.permutation([*product(*ends)])[:MOST_CORNERS]]
        shape = (len(SHARES), self.rays.shape[1])
        points += [[rng.uniform(*pair, shape) for pair in ends] for _ in range(INNER_POINTS)]
        return [dict(zip(self.problem.ranges, q, strict=True)) for q in points]

    @cached_property
    def rays(self) -> RealArray:
        """Directions with v'Pv = 1: the axes, and seeded ones, even in the states or in P."""
        n, units = len(self.P), np.diag(self.P)[:, None] ** -0.5
        plain, even = np.random.default_rng(1).normal(size=(2, n, RAYS))
        even = np.linalg.solve(np.linalg.cholesky(units * self.P * units.T).T, even)
        rays = units * np.hstack([plain, even, np.eye(n), -np.eye(n)])
        return rays / np.sqrt((rays * (self.P @ rays)).sum(axis=0))

    @cached_property
    def _on_rays(self) -> list[list[RealArray]]:
        groups = ([self.phi], self.gradient, self.inputs)
        return [[each.along(self.rays) for each in group] for group in groups]

    def region_fault(self, level: float, gain: float, cost_share: float) -> str | None:
        """Test dphi/dt + `cost_share` cost < 0 under `gain` times the law, at fixed points.

        They lie on each ray, from near the origin to where phi first reaches `level`.
        """
        problem, (_, gradient, inputs) = self.problem, self._on_rays
        edge = self._edge(level)
        if edge is None:
            return "phi stops rising on a ray before it reaches the level"
        r = SHARES[:, None] * edge
        slope, u = (np.array([_at(rows, r) for rows in group]) for group in (gradient, inputs))
        x, u = self.rays[:, None] * r, gain * u
        point = dict(zip((*problem.states, *problem.inputs), (*x, *u), strict=True))

        def change(q: dict[str, Any]) -> RealArray:
            pairs = zip(slope, problem.dynamics, strict=True)
            return np.sum([each * _value(rate, point | q) for each, rate in pairs], axis=0)

        worst = middle = change(self.centre)
        if problem.is_affine_in_parameters:  # Each then takes its worse end by itself.
            for name, q in problem.ranges.items():
                ends = (change(self.centre | {name: end}) for end in (q.low, q.high))
                worst = worst + np.maximum(*ends) - middle
        else:
            worst = np.max([middle, *map(change, self._parameter_points)], axis=0)
        if cost_share:
            effort = (
                u * (np.tensordot(problem.R, u, 1) + 2 * np.tensordot(problem.N.T, x, 1))
            ).sum(0)
            worst += cost_share * (_value(problem.state_cost, point) + effort)
        for where in x[:, ~(worst < 0)].T:
            state = ", ".join(f"{value:.4g}" for value in where)
            pace = " as fast as the cost accrues" if cost_share else ""
            return f"phi does not fall{pace} at ({state})"
        return None

    def _edge(self, level: float) -> RealArray | None:
        """The radius at which phi, rising all the way, reaches `level` on each ray."""
        phi = self._on_rays[0][0]
        rise = phi * np.arange(len(phi))[:, None]

        def inside(r: Any) -> np.ndarray:
            return (_at(phi, r) <= level) & (_at(rise, r) > 0)

        first, last = min(np.log10(level) / 2, 0) - 6, max(np.log10(level) / 2, 0) + 6
        low, high = np.zeros(phi.shape[1]), np.full(phi.shape[1], np.inf)
        for radius in np.logspace(first, last, int((last - first) * RADII_PER_DECADE)):
            high[np.isinf(high) & ~inside(radius)] = radius
            low[np.isinf(high)] = radius
            if np.isfinite(high).all():
                break
        for _ in range(BISECTIONS):
            good = inside(middle := (low + high) / 2)
            low, high = np.where(good, middle, low), np.where(good, high, middle)
        return low if (_at(phi, low) >= ON_EDGE * level).all() else None

    def series_errors(self, bound: Bound, delta: float) -> tuple[float, float]:
        """What phi leaves of the bound's equation, and the law of u = -R^-1 g' grad phi / 2 - L x.

        Each is the largest over the degrees, along a few rays, relative to that degree's terms.
        """
        found = [self._residuals(v, bound, delta) for v in self.rays.T[:SERIES_RAYS]]
        errors = []
        for part in zip(*found, strict=True):
            residual, size = np.abs(part).sum(axis=0)
            errors.append(float((residual / np.where(size > 0, size, np.inf)).max(initial=0)))
        return errors[0], errors[1]

    def _residuals(self, v: RealArray, bound: Bound, delta: float) -> list[list[RealArray]]:
        """A series is an array whose last axis has the coefficients of r^k at x = r v."""
        problem, R, length = self.problem, self.problem.R, self.problem.degree + 1
        idle = dict.fromkeys(problem.inputs, 0.0) | self.centre

        def field(given: dict[str, float]) -> np.ndarray:
            return np.array([self._taylor(f, v, idle | given) for f in problem.dynamics])

        def along(polynomials: list[Multinomial], ray: RealArray) -> RealArray:
            rows = (each.along(ray[:, None])[:length, 0] for each in polynomials)
            return np.array([np.pad(row, (0, length - len(row))) for row in rows])

        rest, m = field({}), self._taylor(problem.state_cost, v, {}).astype(float)
        f, g = rest.astype(float), np.array([field({u: 1.0}) - rest for u in problem.inputs], float)
        terms = [(field({name: q.high}) - rest).astype(float) for name, q in problem.ranges.items()]
        slope = along(self.gradient, v)
        slope_size = along([*map(abs, self.gradient)], np.abs(v))
        half = np.linalg.inv(R) / 2
        u = -half @ np.array([_dot(slope, column) for column in g])
        u_size = np.abs(half) @ np.array([_dot(slope_size, np.abs(column)) for column in g])
        x, law = np.outer(v, np.arange(length) == 1), along(self.inputs, v)
        matched, first = bound is Bound.MATCHED, 2
        cross = 2 * half @ problem.N.T @ x  # L x
        if bound is Bound.LMI:  # The regions vouch for P and K, and L is what K leaves.
            cross, terms, first = (u - law) * (np.arange(length) == 1), [], 3
        total = _dot(slope, f) + m - (1 - delta * matched) * _dot(u, R @ u)
        total += 2 * _dot(u, R @ cross) - _dot(cross, R @ cross)
        u_size += np.abs(cross)
        size = _dot(slope_size, np.abs(f)) + np.abs(m) + _dot(u_size, np.abs(R) @ u_size)
        for term in terms:
            if matched:
                r = _matching(g, term)
                part = len(terms) / delta * _dot(r, R @ r)
            else:
                part = (delta * _dot(x, slope) + self._radial(term) / delta) / 2
            total, size = total + part, size + np.abs(part)
        return [[total[first:], size[first:]], [(law - u + cross)[:, :-1], u_size[:, :-1]]]

    def state_weight(self) -> np.ndarray:
        """Q, in balls, from the second derivatives of the state cost along sums of two axes."""
        axes = np.eye(len(self.P))
        sums = np.full(axes.shape, arb(0), dtype=object)
        for i, j in zip(*np.triu_indices(len(axes)), strict=True):
            sums[i, j] = sums[j, i] = self._taylor(self.problem.state_cost, axes[i] + axes[j], {})[
                2
            ]
        return np.asarray((sums - np.diag(sums) / 4 - np.diag(sums)[:, None] / 4) / 2)

    def _taylor(self, expression: Expression, v: RealArray, given: dict[str, float]) -> np.ndarray:
        with series_length(length := self.problem.degree + 1):
            values = {name: arb_series([value]) for name, value in given.items()}
            values |= {x: arb_series([0, a]) for x, a in zip(self.problem.states, v, strict=True)}
            found = series_of(expression, values)
        return np.array([found[k] for k in range(length)])

    def _radial(self, y: RealArray) -> RealArray:
        """The series of y . grad phi(y), which takes y^a to |a| y^a."""
        total = np.zeros(y.shape[1])
        for value, powers in zip(self.phi.values, self.phi.powers, strict=True):
            term = value * powers.sum() * np.eye(1, len(total))[0]
            for factor in np.repeat(y, powers, axis=0):
                term = np.convolve(term, factor)[: len(total)]
            total += term
        return total


def _at(rows: RealArray, r: Any) -> RealArray:
    return np.asarray(np.polynomial.polynomial.polyval(r, rows, tensor=False))


def _dot(first: RealArray, second: RealArray) -> RealArray:
    products = [np.convolve(a, b)[: len(a)] for a, b in zip(first, second, strict=True)]
    return np.sum(products, axis=0)


def _matching(g: RealArray, term: RealArray) -> RealArray:
    """The series r in g r = `term`, one degree after another."""
    r, inverse = np.zeros((len(g), term.shape[1])), np.linalg.pinv(g[:, :, 0].T)
    for k in range(term.shape[1]):
        r[:, k] = inverse @ (term[:, k] - [_dot(row, r)[k] for row in g.swapaxes(0, 1)])
    return r


def _value(expression: Expression, values: Mapping[str, Any]) -> Any:
    return interpret(
        expression, values, float, lambda name, x: getattr(np, name.replace("atan", "arctan"))(x)
    )
