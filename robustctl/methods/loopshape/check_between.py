"""Confirm the bounds between the samples from the prior, with none of the solver's pieces.

Each interval is bisected until, on every cell, a disc that holds L is clear of the bounds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify import balls
from robustctl.certify.single_loop import WrittenResponse
from robustctl.methods.loopshape.check_figures import StatedFigures
from robustctl.methods.loopshape.constraints import build_constraints
from robustctl.methods.loopshape.problem import BOUND_LEVEL, OTHER_MODES, Damping, Envelope, Prior
from robustctl.methods.loopshape.referee import FIGURE_SHARE, RefereeLoop
from robustctl.methods.loopshape.sampling import sample
from robustctl.outcome import Check

BISECTIONS, MOST_CELLS = 60, 2_000_000


def prior_checks(figures: StatedFigures, prior: Prior) -> list[Check]:
    problem, checks = figures.problem, []
    loops = figures.loops[: len(problem.cases)]
    if isinstance(prior, Envelope):
        checks.append(_envelope_check(figures, loops, prior))
    if not problem.has_paper_form:
        tubes = map(Tube, loops, map(problem.integrators, problem.cases))
        faults = (tube.fault(prior) for tube in tubes)
        confirmation = "every response that the prior allows meets the bounds, all over the band"
        checks.append(
            Check.of("between the samples", next(filter(None, faults), None), confirmation)
        )
    return checks


def _envelope_check(figures: StatedFigures, loops: list[RefereeLoop], envelope: Envelope) -> Check:
    problem, x, data = figures.problem, figures.x, sample(figures.problem)
    # Half-planes that face the design's own loop are as good a proof as any others.
    tried = (x, None) if problem.desired_loop else (x,)
    excess = min(
        max(
            (
                float(block.excess(x).max(initial=-np.inf))
                for name, block in build_constraints(problem, data, about, envelope).items()
                if problem.has_paper_form or "envelope" in name
            ),
            default=-1.0,
        )
        for about in tried
    )
    clear = not problem.has_paper_form or all(
        _chords_are_clear(loop, envelope, problem.integrators(case))
        for loop, case in zip(loops, problem.cases, strict=True)
    )
    detail = f"the least slack in the envelope's constraints is {-excess:.3g}"
    return Check("inter-grid constraints", clear and excess <= BOUND_LEVEL - 1, detail)


def allowance(envelope: Envelope, omega: RealArray, dt: float | None) -> RealArray:
    """How far the envelope lets a response leave each chord."""
    rate = np.log(envelope.beta)
    half = rate * (dt or 0.0) / 2
    sampling = (half / np.tanh(half)) * (half / np.sinh(half)) ** 2 if dt else 1.0
    return envelope.M * sampling * np.diff(omega) ** 2 / (4 * rate**3)


def _chords_are_clear(loop: RefereeLoop, envelope: Envelope, integrators: int) -> bool:
    """Whether each chord of L keeps |W| and the envelope's allowance away from -1."""
    omega, demands = loop.plant.own, loop.plant.demands
    difference = 1 + loop.plant.at(omega)[0] * loop.K(omega)
    start, step = difference[:-1], np.diff(difference)
    shares = np.nan_to_num(-(start / step).real).clip(0, 1)
    W = np.max([demands.weight(bound, omega) for bound in demands.problem.bounds], axis=0)
    needed = (
        np.maximum(W[:-1], W[1:]) + allowance(envelope, omega, None) / omega[:-1] ** integrators
    )
    return bool((np.abs(start + shares * step) >= needed * (1 - FIGURE_SHARE)).all())


@dataclass(frozen=True, eq=False)
class Cells:
    """The frequencies within `half` of `centre`, in the interval that starts at sample `k`."""

    k: np.ndarray
    centre: RealArray
    half: RealArray

    def halves(self, kept: np.ndarray) -> "Cells":
        centre, half = self.centre[kept], self.half[kept] / 2
        both = np.append(centre - half, centre + half)
        return Cells(np.tile(self.k[kept], 2), both, np.tile(half, 2))


class Tube:
    """All the loops that a prior and the samples allow."""

    def __init__(self, loop: RefereeLoop, integrators: int) -> None:
        self.plant, self.K, self.integrators = loop.plant, loop.K, integrators
        self.omega = loop.plant.own
        self.G, self.noise = loop.plant.at(self.omega)[0], np.zeros(len(self.omega))
        if (table := loop.plant.case.table) and table.samples.radius is not None:
            self.noise = table.samples.radius[-len(self.omega) :]
        self._roots: dict[WrittenResponse, list[Any]] = {}

    def fault(self, prior: Prior) -> str | None:
        omega = self.omega
        cells = Cells(np.arange(len(omega) - 1), (omega[1:] + omega[:-1]) / 2, np.diff(omega) / 2)
        for _ in range(BISECTIONS):
            with np.errstate(all="ignore"):
                unproven = ~self._is_clear(prior, cells)
            if not unproven.any():
                return None
            cells = cells.halves(unproven)
            with np.errstate(all="ignore"):
                broken = ~self._is_clear(prior, Cells(cells.k, cells.centre, 0 * cells.half))
            for frequency in cells.centre[broken]:
                return f"the prior allows a bound to be broken at {frequency:.6g} rad/s"
            if len(cells.k) > MOST_CELLS:
                break
        return f"the bounds could not be shown near {cells.centre[0]:.6g} rad/s"

    def _growth(self, F: WrittenResponse, cells: Cells, is_inverse: bool = False) -> RealArray:
        """A g for which F stays within (g - 1) |F| of its value at the centre, factor by factor."""
        if F not in self._roots:
            self._roots[F] = [balls.roots_of(p) if p.degree() > 0 else [] for p in (F.num, F.den)]
        zeros, poles = self._roots[F][:: -1 if is_inverse else 1]
        x = np.expm1(1j * cells.centre * F.dt) if F.dt else 1j * cells.centre
        reach, growth = cells.half * (F.dt or 1.0), 1 + cells.half * F.delay
        for zero in zeros:
            growth = growth * (1 + reach / np.abs(x - zero).clip(np.finfo(float).tiny))
        for pole in poles:
            growth = growth / (1 - reach / np.abs(x - pole)).clip(0)
        return growth

    def _is_clear(self, prior: Prior, cells: Cells) -> np.ndarray:
        plant, centre = self.plant, cells.centre
        K, growth = self.K(centre), self._growth(self.K, cells)
        most_K = np.abs(K) * growth
        if isinstance(prior, Damping):
            G, stray = self._chord(self.G, self.noise, cells)
            stray = stray + self._hidden(prior, cells)
            L, error, most_G = K * G, np.abs(K * G) * (growth - 1) + most_K * stray, abs(G) + stray
        else:
            L, error = self._enveloped(prior, cells)
            # A model's own gain is only sampled here; its true response has a check to itself.
            most_G = np.abs(plant.at(centre)[0])
        sizes = [np.abs(W(centre)) * self._growth(W, cells) for W in plant.weights]

        def radius(gain: RealArray) -> RealArray:
            return plant.radius(gain.astype(complex), np.zeros(len(gain)), sizes)

        # An additive part of the radius is one of G, and so is multiplied by K.
        error = error + radius(np.abs(L) + error) + radius(0 * centre) * (most_K - 1)
        distance = np.abs(1 + L) - error
        # T maps the disc of L onto a disc, whose farthest point from 0 is this over `distance`.
        T = (np.abs(L * np.conj(1 + L) - error**2) + error) / (np.abs(1 + L) + error)
        tops = {"S": np.ones(len(L)), "T": T, "KS": most_K, "GS": most_G + radius(most_G)}
        clear, demands = distance > 0, plant.demands
        for bound in demands.problem.bounds:
            W = self._growth(demands.shapes[bound.name], cells, bound.is_limit)
            W = W * demands.weight(bound, centre)
            clear &= W * tops[bound.function] <= distance
        return clear

    def _chord(
        self, values: ComplexArray, noise: RealArray, cells: Cells
    ) -> tuple[ComplexArray, RealArray]:
        """A disc that holds, over each cell, the chord of any values within `noise` of these."""
        slope = (np.abs(np.diff(values)) + np.abs(np.diff(noise))) / np.diff(self.omega)
        radius = np.interp(cells.centre, self.omega, noise) + slope[cells.k] * cells.half
        return np.interp(cells.centre, self.omega, values), radius

    @cached_property
    def _triples(self) -> tuple[RealArray, RealArray]:
        """|G[w0, w1, w2]| by Lagrange's formula, and what noise may add, about each sample.

        The first and the last sample have none.
        """
        a, b, c = self.omega[:-2], self.omega[1:-1], self.omega[2:]
        shares = 1 / np.array([(a - b) * (a - c), (b - a) * (b - c), (c - a) * (c - b)])
        G, noise = (np.array([v[:-2], v[1:-1], v[2:]]) for v in (self.G, self.noise))
        found = np.abs((shares * G).sum(axis=0)), (np.abs(shares) * noise).sum(axis=0)
        return np.pad(found[0], 1, constant_values=np.nan), np.pad(found[1], 1)

    def _hidden(self, prior: Damping, cells: Cells) -> RealArray:
        """How far one mode and the smooth rest can take G from its chord."""
        omega, k, (bends, doubts) = self.omega, cells.k, self._triples
        near = (k + np.arange(-1, 3)[:, None]).clip(0, len(omega) - 1)
        may_resonate = omega[k + 1] / (1 - OTHER_MODES) >= (prior.lowest_mode or 0) * (1 + 1e-9)
        distance = omega[k] * np.where(may_resonate, OTHER_MODES, 1.0)
        rest = np.abs(self.G[near]).max(axis=0) / distance**2
        rest = rest + np.fmax(bends[k], bends[k + 1])
        nearest_pole = prior.ratio * (cells.centre - cells.half)
        left, right = (
            (bends[middle] + doubts[middle] + rest)
            * (1 + (np.abs(omega[third] - cells.centre) + cells.half) / nearest_pole)
            for middle, third in ((k, near[0]), (k + 1, near[3]))
        )
        mode = np.where(may_resonate, np.fmin(left, right), np.fmax(doubts[k], doubts[k + 1]))
        off_middle = (np.abs(cells.centre - (omega[k] + omega[k + 1]) / 2) - cells.half).clip(0)
        return (np.diff(omega)[k] ** 2 / 4 - off_middle**2) * (rest + mode)

    def _enveloped(self, envelope: Envelope, cells: Cells) -> tuple[ComplexArray, RealArray]:
        dt, n = self.K.dt, self.integrators

        def s(omega: RealArray) -> np.ndarray:
            return (
                2j * np.sin(omega * dt / 2) * np.exp(-0.5j * omega * dt) / dt if dt else 1j * omega
            )

        factor = self.K(self.omega) * s(self.omega) ** n
        X, radius = self._chord(self.G * factor, self.noise * np.abs(factor), cells)
        radius = radius + allowance(envelope, self.omega, dt)[cells.k]
        L = X / s(cells.centre) ** n
        least = (np.abs(s(cells.centre)) - cells.half).clip(0) ** n
        return L, (radius + n * np.abs(L) * cells.half) / least
