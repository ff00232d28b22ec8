"""Find stabilising parameters, and improve them by linearising about them again and again.

Each step is a projection: of a point far along the objective, onto the constraints. Lengths are
measured by the relative change in 1 + L, so the step needs no scale of its own and is never
unbounded. While a bound is missed, or for robust performance, the objective is one slack variable.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import scipy
from numpy.typing import ArrayLike

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.margins import closed_loop_gains
from robustctl.methods.loopshape.constraints import (
    build_constraints,
    labelled,
    summed_rows,
)
from robustctl.methods.loopshape.generation import (
    LeastSquares,
    compress,
    equilibrated,
    is_dependent,
    minimise,
)
from robustctl.methods.loopshape.problem import LoopshapeProblem, Prior
from robustctl.methods.loopshape.rows import Constraints, ConvexRows
from robustctl.methods.loopshape.sampling import Sampled, all_stable, sampled_peak, weight
from robustctl.outcome import Effort

MAX_STEPS = 80
TRIAL_STEPS = 6  # for each start, before the best goes on alone
STRIDE = 30.0
SETTLED = 1e-6  # relative gain at which the iteration ends
HALVINGS = 8
OBJECTIVE_TOLERANCE = 1e-5
RUNAWAY_GAIN = 1e8  # of the loop at its highest frequency
CROSSOVERS = 24
FITTED_SAMPLES = 300
RANDOM_TRIES = 150
MOST_TESTED = 200
STARTS = 3
LOW_GAIN = 1e-4
LOW_GAIN_EVERY = 5  # prime to the number of gains and of shapes, so that all of them occur
APART = 3.0  # the ratio of crossovers at which two starts count as different
# For each textbook shape, its PI corner and its lead ratio, in units of the crossover.
SHAPES = ((20.0, 1.0), (1.0, 1.0), (0.2, 1.0), (0.02, 1.0), (0.1, 2.5), (0.05, 8.0))


def diverges(problem: LoopshapeProblem, data: list[Sampled], x: RealArray) -> bool:
    """Whether the gain has left the grid so far behind that evidently nothing limits it."""
    # A sampled controller may have a zero at the last frequency itself.
    beyond = [np.abs(each.columns[each.own][-2:] @ x).max() > RUNAWAY_GAIN for each in data]
    return any(beyond) if problem.scheduling else all(beyond)


def geometric_mean(values: ArrayLike) -> float:
    return float(np.prod(np.abs(values) ** (1 / np.size(values))))


@dataclass(frozen=True, order=True)
class Iterate:
    """`excess` is by how much the worst constraint is missed; it ranks before the `cost`."""

    x: RealArray = field(compare=False)
    excess: float
    cost: float


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A problem at the samples `data`, as a sequence of convex ones."""

    problem: LoopshapeProblem
    data: list[Sampled]
    prior: Prior | None
    effort: Effort

    def constraints(self, about: RealArray | None, share: float = 1.0) -> Constraints:
        return build_constraints(self.problem, self.data, about, self.prior, share)

    def is_stabilised_by(self, x: RealArray) -> bool:
        return bool(all_stable(self.problem, x))

    def best(self, first: list[RealArray]) -> Iterate | None:
        """From the starts `first`, then from batches of its own while a constraint is missed."""
        ends = []
        for batch in filter(None, chain([first], starts(self.problem, self.data, self.effort))):
            reached = [self._run(x, TRIAL_STEPS) for x in batch]
            ends.append(self._run(min(reached).x))
            if not ends[-1].excess or self.effort.spent():
                break
        return min(ends, default=None)

    def _run(self, x: RealArray, steps: int = MAX_STEPS) -> Iterate:
        here = self._assessed(x)
        for count in range(steps):
            self.effort.progress(f"linearisation {count + 1}")
            there = self._stable_step(here, self._proposal(here))
            if there is None:
                break
            if here.excess:
                settled = there.excess > here.excess * (1 - 1e3 * SETTLED)
            else:
                settled = here.cost - there.cost < SETTLED * abs(here.cost)
            here = there
            self.effort.headway.best = (
                f"constraints missed by {here.excess:.3g}"
                if here.excess
                else f"cost {here.cost:.5g}"
            )
            if settled or diverges(self.problem, self.data, here.x) or self.effort.spent():
                break
        return here

    def _assessed(self, x: RealArray) -> Iterate:
        excess = max(
            float(rows.excess(x).max(initial=0.0)) for rows in self.constraints(x).values()
        )
        if self.problem.objective == "integral-gain":
            return Iterate(x, excess, -geometric_mean(self.problem.steady @ x))
        peak = max(sampled_peak(self.problem.performance, each, x) for each in self.data)
        return Iterate(x, excess, peak)

    def _proposal(self, here: Iterate) -> RealArray:
        x, loops = here.x, [each.loop(here.x) for each in self.data]
        changes = np.vstack(
            [each.columns / (1 + L[:, None]) for each, L in zip(self.data, loops, strict=True)]
        )
        changes = equilibrated(changes) if is_dependent(changes) else changes
        T = compress(changes / np.sqrt(len(changes)), np.zeros(len(changes), dtype=complex)).T
        constraints = self.constraints(x)
        if not here.excess and self.problem.objective == "integral-gain":
            return minimise(self._more_gain(x, T), constraints, self.effort).x

        def eased(name: str) -> bool:
            # A parameter that once left its bounds may not find its way back.
            inside = name.startswith(("lower bound", "upper bound")) and (
                constraints[name].excess(x).item() <= 0
            )
            return bool(here.excess) and not (name.startswith("stability") or inside)

        rows = {
            name: _with_slack(block, eased(name) * max(1.0, here.excess) * block.sizes)
            for name, block in constraints.items()
        }
        for index, (each, L) in enumerate(zip(self.data, loops, strict=True)):
            if not here.excess:
                block = summed_rows(
                    self.problem.performance, each, np.exp(-1j * np.angle(1 + L)), 1 / here.cost
                )
                rows[labelled("performance", index, len(loops))] = _with_slack(block, np.abs(1 + L))
        fit = LeastSquares(np.append(x, -STRIDE), scipy.linalg.block_diag(T, 1.0))
        return minimise(fit, rows, self.effort).x[:-1]

    def _more_gain(self, x: RealArray, T: RealArray) -> LeastSquares:
        """The distance from a point far along the objective, for steps T z of length |z|."""
        steady = self.problem.steady
        if not self.problem.scheduling:
            ascent = T.T @ steady[0] * (np.sign(steady[0] @ x) or 1.0)
            return LeastSquares(x + STRIDE * T @ ascent / np.linalg.norm(ascent), T)
        # A sum of gains would give up one operating point for another. The sum of their logarithms
        # is, to second order, -|r - 1|^2 / 2 in their relative changes r.
        changes = steady @ T / (steady @ x)[:, None]
        ridge = np.sqrt(np.linalg.norm(changes.sum(axis=0)) / STRIDE) * np.eye(len(x))
        target = np.append(np.ones(len(steady)), np.zeros(len(x)))
        fit = compress(np.vstack([changes, ridge]).astype(complex), target.astype(complex))
        return LeastSquares(x + T @ fit.best, T @ fit.T)

    def _stable_step(self, here: Iterate, target: RealArray) -> Iterate | None:
        """The constraints see only the samples, so a step is shortened until it is truly stable."""
        for halving in range(HALVINGS):
            there = self._assessed(here.x + (target - here.x) / 2**halving)
            if there < here and self.is_stabilised_by(there.x):
                return there
        return None


def _with_slack(rows: ConvexRows, share: RealArray) -> ConvexRows:
    """The rows eased by `share` times one more variable."""
    C = None if rows.C is None else np.pad(rows.C, [(0, 0), (0, 1)])
    others = tuple(np.pad(each, [(0, 0), (0, 1)]) for each in rows.others)
    tolerance = OBJECTIVE_TOLERANCE if share.any() else 0.0
    return replace(
        rows, A=np.column_stack([rows.A, -share]), C=C, tolerance=tolerance, others=others
    )


def starts(
    problem: LoopshapeProblem, data: list[Sampled], effort: Effort
) -> Iterator[list[RealArray]]:
    """Fit the basis to PID-like controllers of both signs at many crossovers; keep stable ones.

    A second batch has far less gain. Beside a sharp resonance, no other may lead to a design.
    """
    first, rng = data[0], np.random.default_rng(effort.seed)
    usable = np.flatnonzero((first.omega > 0) & (first.plant != 0))
    picks = usable[np.unique(np.geomspace(1, len(usable), FITTED_SAMPLES).astype(int) - 1)]
    omega, G, basis = (
        first.omega[picks],
        np.abs(first.plant[picks]),
        problem.basis.response(first.omega[picks]),
    )
    guesses = []
    for crossover in np.geomspace(omega[0] / 10, omega[-1], CROSSOVERS):
        profiles = [np.array([1 / np.interp(crossover, omega, G)])]
        profiles = _gain_profiles(problem, data, crossover) if problem.scheduling else profiles
        for corner, lead in SHAPES:
            corner *= problem.basis.poles.integrators
            shape = _fitted(basis, omega / crossover, corner, lead)
            for x in (np.kron(profile, shape) for profile in profiles):
                guesses += [(crossover, gain * x) for gain in (1, -1, 0.3, -0.3)]
    guesses += [
        (crossover, x * rng.choice([-1, 1, 1, 1], len(x)) * np.exp(rng.normal(size=len(x))))
        for crossover, x in (guesses[k] for k in rng.integers(len(guesses), size=RANDOM_TRIES))
    ]
    any_gain_will_do = not problem.basis.steady.any()
    for batch in (
        guesses,
        [(crossover, LOW_GAIN * x) for crossover, x in guesses[::LOW_GAIN_EVERY]],
    ):
        allowed = [(c, np.clip(x, *problem.ends)) for c, x in batch]
        # A guess of the wrong sign, cut to its bounds, has no gain left to raise.
        with_gain = [(c, x) for c, x in allowed if (problem.steady @ x).all() or any_gain_will_do]
        yield _stabilising(problem, data, with_gain, effort)


def _gain_profiles(
    problem: LoopshapeProblem, data: list[Sampled], crossover: float
) -> list[RealArray]:
    """Schedules of one gain: that nearest to giving each plant this crossover, and a fixed one."""
    sizes = np.array([np.interp(crossover, each.omega, np.abs(each.plant)) for each in data])
    signs = np.sign([(each.plant[0] * data[0].plant[0].conjugate()).real for each in data])
    shares = np.array([problem.shares(problem.scheduled_at(each.case)) for each in data])
    fitted = np.linalg.lstsq(shares * (signs * sizes)[:, None], np.ones(len(data)))[0]
    return [fitted, np.full(len(fitted), 1 / sizes.max())]


def _stabilising(
    problem: LoopshapeProblem,
    data: list[Sampled],
    guesses: list[tuple[float, RealArray]],
    effort: Effort,
) -> list[RealArray]:
    found: list[tuple[float, RealArray]] = []
    plausible = [guess for guess in guesses if _may_be_stable(problem, data, guess[1])]
    misfit = _misfit(problem, data)
    ranked = sorted(plausible or guesses, key=lambda guess: misfit(guess[1]))
    for crossover, x in ranked[:MOST_TESTED]:
        if len(found) == STARTS or (found and effort.spent()):
            break
        known = any(1 / APART < crossover / other < APART for other, _ in found)
        if not known and all_stable(problem, x):
            found.append((crossover, x))
    return [x for _, x in found]


def _fitted(basis: ComplexArray, ratio: RealArray, corner: float, lead: float) -> RealArray:
    """The nearest controller, in relative error, to a shape whose gain is 1 at `ratio` 1."""
    s = 1j * np.append(ratio, 1.0)
    shape = (1 + corner / s) * (1 + lead * s) / (1 + s / lead / 2)
    rows = basis * (abs(shape[-1]) / shape[:-1])[:, None]
    emphasis = 1 / (1 + np.log10(ratio) ** 2) ** 2
    A = np.vstack([rows.real, rows.imag]) * np.tile(emphasis, 2)[:, None]
    units = np.linalg.norm(A, axis=0) + np.finfo(float).tiny
    return np.linalg.lstsq(A / units, np.append(emphasis, 0 * emphasis), rcond=1e-9)[0] / units


def _thinned(data: Sampled) -> slice:
    return slice(None, None, max(1, len(data.omega) // 5000))


def _misfit(problem: LoopshapeProblem, data: list[Sampled]) -> Callable[[RealArray], float]:
    """Roughly how far x is from meeting the demands, with a modest peak of S preferred."""
    plants = []
    for each in data[:: len(data) // 8 + 1] if problem.scheduling else data[:4]:
        k = _thinned(each)
        weights = [(b.function, weight(b, each.omega[k])) for b in problem.written_bounds]
        plants.append((each.plant[k].copy(), each.radius[k].copy(), each.basis[k].copy(), weights))

    def misfit(x: RealArray) -> float:
        worst = 0.0
        for G, radius, basis, weights in plants:
            sizes = closed_loop_gains(G, radius, basis @ x)
            weighted = [sizes[function] * size for function, size in weights]
            worst = max(worst, np.max([sizes["S"], *weighted]) * sizes["S"].max())
        return float(np.nan_to_num(worst, nan=np.inf))

    return misfit


def _may_be_stable(problem: LoopshapeProblem, data: list[Sampled], x: RealArray) -> bool:
    """A rough Nyquist count on the first plant, to spare most guesses the real test."""
    first = data[0]
    k = _thinned(first)
    steps = np.diff(np.angle(np.append(1 + first.columns[k] @ x, 1)))
    turn = steps.sum() - 2 * np.pi * np.round(steps / (2 * np.pi)).sum()
    count = first.case.poles.unstable + problem.integrators(first.case) / 2
    return bool(first.case.poles.undamped or abs(count - turn / np.pi) < 0.75)
