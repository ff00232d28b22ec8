"""Gains that stabilise every scenario, for the iteration to start from.

The structure is fitted to textbook loops at many crossovers. At the lowest, that is the start of
Boyd, Hast and Astrom, a small multiple of G(0)^-1 / s. If none stabilises, the signs of its loops
are changed, and then for models the rightmost closed-loop pole is pushed left.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.design.optimisers import cma_es
from robustctl.errors import ProblemError
from robustctl.lti.frequencies import log_grid
from robustctl.lti.interconnect import feedback
from robustctl.lti.pole_zero import poles_in_s
from robustctl.methods.loopshape.multivariable.iteration import (
    Iteration,
    desired_response,
    loop_columns,
)
from robustctl.methods.loopshape.multivariable.scenarios import Scenario, largest_gains

STARTS, APART = 3, 3.0  # how many, and the ratio of crossovers at which two count as different
PER_DECADE, FITTED_SAMPLES, RANKED_SAMPLES = 3, 16, 100
BELOW, ABOVE = 8.0, 4.0  # the band of a fit, about its crossover
CORNERS = ((0.0, 0.0), (0.25, 0.0), (0.3, 0.05))  # of the factors 1 + c / s, in crossovers
RIDGES = (1e-7, 3e-2)
MOST_SIGNS, MOST_TESTED = 16, 150
SEARCHED_CROSSOVERS = (2.0, 6.0, 0.5)  # in units of the fastest pole that is not stable
ENOUGH_DECAY = 0.02  # in the same unit


class Starts:
    def __init__(self, iteration: Iteration, scenarios: Sequence[Scenario]) -> None:
        self.iteration, self.scenarios, self.problem = iteration, scenarios, iteration.problem
        self.structure, self.within = iteration.structure, iteration.within

    def is_stable(self, x: RealArray) -> bool:
        return all(each.stability(x).stable for each in self.scenarios)

    def found(self) -> list[RealArray]:
        starts = [x for x in self._towards_desired_loop() if self.is_stable(x)]
        fits = [*self._fits()]
        starts += self._stabilising(fits)
        outputs = self.structure.pattern.shape[1]
        for signs in islice(product((1, -1), repeat=outputs), 1, MOST_SIGNS):
            if not starts:
                flips = np.array(signs)[self.iteration.places[:, 2]]
                starts = self._stabilising([(w, self.within(x * flips)) for w, x in fits[::5]])
        return starts or [*islice(filter(self.is_stable, self._searched(fits)), 1)]

    def _fit(self, columns: ComplexArray, wanted: ComplexArray, ridge: float) -> RealArray:
        """By the relative error in I + L."""
        weights = 1 / largest_gains(np.eye(wanted.shape[1]) + wanted)[:, None, None]
        A = (columns * weights[..., None]).reshape(-1, len(self.structure))
        b, sizes = (wanted * weights).ravel(), np.linalg.norm(A, axis=0).clip(1e-300)
        A = np.vstack([A.real / sizes, A.imag / sizes, ridge * np.eye(len(sizes))])
        return self.within(np.linalg.lstsq(A, np.r_[b.real, b.imag, 0 * sizes])[0] / sizes)

    def _towards_desired_loop(self) -> Iterator[RealArray]:
        if self.problem.desired_loop:
            case = self.problem.plants[0]
            at = slice(None, None, len(case.omega) // (4 * RANKED_SAMPLES) + 1)
            columns = loop_columns(self.problem, case.omega[at], case.response[at])
            yield self._fit(columns, desired_response(self.problem, case.omega[at]), RIDGES[0])

    def _fits(self) -> Iterator[tuple[float, RealArray]]:
        """Each with its crossover."""
        omega, G = self.scenarios[0].omega, self.scenarios[0].G
        low = self.problem.plants[0].omega[0] if self.problem.plants[0].table else 100 * omega[0]
        for crossover in log_grid(low, omega[-1], PER_DECADE):
            band = np.geomspace(crossover / BELOW, crossover * ABOVE, FITTED_SAMPLES)
            at = np.unique(np.searchsorted(omega, band.clip(low, omega[-1])))
            ratio = crossover / (1j * omega[at, None, None])
            if G.shape[1] <= G.shape[2]:
                columns = loop_columns(self.problem, omega[at], G[at])
            else:
                columns = np.einsum("wmpn,wpq->wmqn", self.structure.response(omega[at]), G[at])
            for (a, b), ridge in product(CORNERS, RIDGES):
                wanted = ratio * (1 + a * ratio) * (1 + b * ratio) * np.eye(columns.shape[1])
                yield crossover, self._fit(columns, wanted, ridge)

    def _stabilising(self, fits: list[tuple[float, RealArray]]) -> list[RealArray]:
        """The best few, by how they meet the first plant's bounds."""
        first = self.scenarios[0]
        few = Scenario(self.problem, 1, first.omega[:: len(first.omega) // RANKED_SAMPLES + 1])
        few = first if first.case.table else few
        loops = [few.sampled(b, b.most) for b in self.problem.bounds]

        def rank(fit: tuple[float, RealArray]) -> tuple[float, float]:
            levels = (loop.rough_level(self.structure.gains(fit[1])) for loop in loops)
            return max([1.0, *levels]), self.iteration.objective.cost(fit[1])

        likely = [fit for fit in fits if self._abscissa(fit[1]) < 0]
        kept: list[tuple[float, RealArray]] = []
        for crossover, x in sorted(likely, key=rank)[:MOST_TESTED]:
            if len(kept) == STARTS or (kept and self.iteration.effort.spent()):
                break
            is_new = all(max(w / crossover, crossover / w) > APART for w, _ in kept)
            if is_new and self.is_stable(x):
                kept.append((crossover, x))
        return [x for _, x in kept]

    def _abscissa(self, x: RealArray, enough: float = 0.0) -> float:
        """The rightmost closed-loop pole in s of the models, or the first that is past `enough`."""
        K, worst = self.structure.controller(x).negative, -np.inf
        for G in (each.rational for each in self.scenarios if each.case.model):
            try:
                found = np.linalg.eigvals(feedback(G, K).A)
            except (ProblemError, np.linalg.LinAlgError):  # An ill-posed loop.
                return np.inf
            rates = np.log(np.abs(found).clip(1e-300)) / G.dt if G.dt else found.real
            if (worst := max(worst, rates.max(initial=-np.inf))) > enough:
                break
        return float(worst)

    def _searched(self, fits: list[tuple[float, RealArray]]) -> Iterator[RealArray]:
        if self.problem.has_table:
            return
        effort, functions = self.iteration.effort, self.iteration.places[:, 0]
        poles = np.hstack([poles_in_s(each.rational) for each in self.scenarios])
        rate = np.abs(poles[poles.real >= 0]).max(initial=0.0)
        rate = rate or min(np.abs(poles[poles != 0]), default=1.0)
        rng = np.random.default_rng(effort.seed)
        for share in SEARCHED_CROSSOVERS:
            nearest = min((w for w, _ in fits), key=lambda w: abs(np.log(w / (share * rate))))
            centre = [x for w, x in fits if w == nearest][-1]
            units = np.abs(self.structure.gains(centre)).max(axis=(1, 2))[functions]

            def costs(
                moves: RealArray, centre: RealArray = centre, units: RealArray = units
            ) -> RealArray:
                found = [self._abscissa(self.within(centre + units * y), np.inf) for y in moves]
                return np.clip(np.array(found)[:, None] / rate, -ENOUGH_DECAY, 1e9)

            yield self.within(centre + units * cma_es(costs, len(centre), 0.5, rng, effort))
