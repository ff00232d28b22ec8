"""Tune a structure on a finite set of plants: stabilise them, then meet the demands on them.

Every function is a logarithm or a ratio, so that the optimiser sees no units. Nothing here is a
proof.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.worst_case.figures import BOX, Question
from robustctl.design.classical_margins import NicholsCurve
from robustctl.design.minimax import Minimax, Pieces
from robustctl.design.poles import excesses, smoothed_excess, stable_region
from robustctl.design.scenarios import ClosedLoop, Scenario
from robustctl.design.starts import Starts
from robustctl.design.structures import Structure
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.margins import Margins
from robustctl.lti.step import modes
from robustctl.outcome import Effort
from robustctl.uncertain.polynomial.region import Region

# Beside the open loop's own. They keep an optimum that is only a limit within reach of a proof.
SLOWEST, FASTEST = 1e-4, 1e5
NEAR_GUARD = 1e3  # a pole within this factor of a guard is watched
LARGEST_CUT = 0.9  # of the distance to a guard, in one step
AT_ORIGIN = 1e-8  # of the fastest pole
ROBUST_MU = 0.995  # the most that mu of the uncertainty alone may be
ROBUST_START = 0.9
ROOM = 0.2  # without a cost, demands are met by this much where they can be
MET = 2e-5
NEGLIGIBLE = 1e-12  # a gain that has fallen by this factor is going to zero
# So is one that has fallen by the first and is this sensitive. Rounding would soon hide it.
FALLEN, CANCELLED = 1e-4, 1e7
PENALTIES = (8.0, 100.0, 2000.0)
WIDTHS, FAR_OUTSIDE = (0.3, 0.05, 0.005), 0.1  # in the units of `excesses`
MOST_POLES = 10
DRAWS = 12
MOVES = (1.0, 0.02)  # of each tunable
SLOW_POLE, FAST_POLE, REGION, MARGINS = "slow pole", "fast pole", "region", "margins"
BREAKDOWNS = (NumericalError, ProblemError, np.linalg.LinAlgError, ValueError)


class Stage(IntEnum):
    """What a design has achieved on its scenarios."""

    UNSTABLE = 0
    STABLE = 1
    ROBUST = 2  # with the complex uncertainty too


class Accuracy(NamedTuple):
    tolerance: float
    steps: int


ROUGH, FINE = Accuracy(2e-3, 80), Accuracy(2e-5, 500)


@dataclass(frozen=True)
class Demands:
    """The least worst case of `cost`, with each gain in `limits` at most its number.

    The gain of a disk is the inverse of its margin. `region_room` is kept within the `region`.
    `margins` are the classical ones of a single loop, and need a `cost`.
    """

    cost: Question | None
    limits: Mapping[Question, float] = field(default_factory=dict)
    region: Region | None = None
    region_room: float = 1e-3
    fastest: float = FASTEST
    margins: Margins | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """`levels` has the logarithm of the cost, and of each demand over its limit.

    Short of the last stage, `violation` is what that stage left to do.
    """

    theta: RealArray
    units: RealArray
    stage: Stage
    violation: float
    cost: float = 0.0
    levels: Mapping[Question | str, float] = field(default_factory=dict)

    @property
    def rank(self) -> tuple[int, float, float]:
        """The least is the best."""
        return -self.stage, 0.0 if self.is_met else self.violation, self.cost

    @property
    def is_met(self) -> bool:
        return self.stage is Stage.ROBUST and self.violation <= MET


class _Group(NamedTuple):
    label: Question | str
    is_constraint: bool
    values: RealArray
    gradients: RealArray
    places: RealArray | ComplexArray


Groups = Callable[[Scenario, RealArray, RealArray], Iterator[_Group]]


@dataclass(frozen=True, eq=False)
class ScenarioTuning:
    """`nominal` sets the scales. `frequencies` join every grid."""

    structure: Structure
    demands: Demands
    nominal: Scenario
    scenarios: Sequence[Scenario]
    effort: Effort
    frequencies: Sequence[float] = ()

    def from_start(self, index: int, guesses: Sequence[RealArray] = ()) -> Design:
        """From the best of some draws, which depend on the seed and `index` alone.

        Any `guesses` take the place of the draws, in the entries that are not NaN.
        """
        rng = np.random.default_rng([self.effort.seed, index])
        is_given = not (index or np.isnan(self.structure.start).any())
        starts, found = Starts(self.structure, self.nominal.bare, self._rates), []
        # The best of many draws tends to lie in the same valley every time.
        for _ in range(1 if is_given or guesses else 2 if index % 2 else DRAWS):
            try:
                found.append(self.judged(*starts.draw(rng, keeps_start=not index)))
            except BREAKDOWNS:
                continue
        if not found:
            theta = self.structure.typical.clip(self.structure.lower, self.structure.upper)
            found = [self.judged(theta, np.abs(self.structure.typical))]
        if guesses:
            found = [self._guessed(each, found[0]) for each in guesses]
        return self.improved(min(found, key=self._promise), ROUGH)

    def from_near(self, design: Design, index: int) -> Design:
        """From the farthest of some random moves that keeps the design's stage."""
        rng, K = np.random.default_rng([self.effort.seed, index]), self.structure
        scale = np.maximum(np.abs(design.theta - self._origins), design.units)
        for size in np.geomspace(*MOVES, 2 * DRAWS):
            theta = design.theta + size * scale * rng.normal(size=len(scale))
            moved = self.judged(theta.clip(K.lower, K.upper), design.units)
            if moved.stage is design.stage:
                return self.improved(moved, ROUGH)
        return design

    def _guessed(self, guess: RealArray, drawn: Design) -> Design:
        K = self.structure
        theta = np.where(np.isnan(guess), drawn.theta, guess).clip(K.lower, K.upper)
        sizes = np.abs(theta - self._origins)
        return self.judged(theta, np.where(sizes > 0, sizes, drawn.units))

    def judged(self, theta: RealArray, units: RealArray) -> Design:
        poles = self._pieces(self._instability, theta)
        if poles is None or not (self._decay(poles) > self._slowest / NEAR_GUARD):
            return Design(theta, units, Stage.UNSTABLE, poles.cost if poles else np.inf)
        groups = self._groups(self._performance, theta)
        if groups is None:
            found = self._pieces(self._robustness, theta)
            return Design(theta, units, Stage.STABLE, found.cost if found else np.inf)
        levels: dict[Question | str, float] = {}
        for group in (each for _, each in groups if len(each.values)):
            levels[group.label] = max(levels.get(group.label, -np.inf), float(group.values.max()))
        point = _joined(theta, groups)
        if levels.get(BOX, -np.inf) + np.log(ROBUST_MU) >= 0:
            return Design(theta, units, Stage.STABLE, levels[BOX] + np.log(ROBUST_MU))
        violation = point.violation if self.demands.cost else max(point.violation, point.cost)
        return Design(theta, units, Stage.ROBUST, violation, point.cost, levels)

    def improved(self, design: Design, accuracy: Accuracy) -> Design:
        """Each stage ends as soon as the next can begin."""
        design = self.judged(design.theta, design.units)
        if design.stage is Stage.UNSTABLE:
            design = self._stabilised(design)
        if self.demands.region and design.levels.get(REGION, 0.0) > FAR_OUTSIDE:
            inside = self._smoothly_inside(design, self.demands.region)
            design = inside if inside.levels.get(REGION, np.inf) < design.levels[REGION] else design
        if design.stage is Stage.STABLE:
            design = self._descended(
                design, self._robustness, accuracy, lambda p: p.cost < np.log(ROBUST_START)
            )
        if design.stage is not Stage.ROBUST:
            return design
        first = design.cost
        enough = first + np.log(NEGLIGIBLE) if self.demands.cost else -ROOM

        def is_enough(point: Pieces) -> bool:
            if point.violation or not self.demands.cost or point.cost > first + np.log(FALLEN):
                return point.cost < enough and not point.violation
            steepest = point.gradients[
                np.where(point.is_constraint, -np.inf, point.values).argmax()
            ]
            return (
                point.cost < enough or np.abs(steepest) @ self._scale(design, point.x) > CANCELLED
            )

        best = design
        for penalty in PENALTIES:
            design = self._descended(design, self._performance, accuracy, is_enough, penalty)
            best = min(design, best, key=lambda each: each.rank)
            if design.is_met or not self.demands.cost:
                break
        return best

    def _stabilised(self, design: Design) -> Design:
        # Here a small gain may be all that is missing.
        accuracy = Accuracy(1e-3 * self._slowest / self._rate, 2 * ROUGH.steps)

        def descended(start: Design) -> Design:
            return self._descended(
                start, self._instability, accuracy, lambda p: self._decay(p) > 10 * self._slowest
            )

        if (design := descended(design)).stage is not Stage.UNSTABLE:
            return design
        smoothed = self._smoothly_inside(design, stable_region(self.nominal.bare.dt))
        return min(descended(smoothed), design, key=lambda each: each.rank)

    def _smoothly_inside(self, design: Design, region: Region) -> Design:
        """Move the poles into the region by ever closer smooth bounds on their excess."""

        def groups(scenario: Scenario, M: RealArray, slopes: RealArray) -> Iterator[_Group]:
            loop = scenario.closed(M, slopes, self.structure.order, is_bare=True)
            for piece in region.pieces:
                level, gradient = smoothed_excess(loop, piece, self._rate, width)
                yield _Group(REGION, False, np.array([level - width]), gradient[None], np.zeros(1))
            yield from self._speed_guard(loop)

        for width in WIDTHS:
            accuracy = Accuracy(ROUGH.tolerance * width, ROUGH.steps)
            design = self._descended(design, groups, accuracy, lambda p: p.cost < 0)
            is_inside = region.plain or design.levels.get(REGION, np.inf) <= 0
            if design.stage is not Stage.UNSTABLE and is_inside:
                break
        return design

    def _descended(
        self,
        design: Design,
        groups: Groups,
        accuracy: Accuracy,
        goal: Callable[[Pieces], bool],
        penalty: float = PENALTIES[0],
    ) -> Design:
        def stop(point: Pieces) -> bool:
            return goal(point) or self.effort.spent()

        at, K = partial(self._pieces, groups), self.structure
        if (point := at(design.theta)) is None:
            return design
        search = Minimax(at, partial(self._scale, design), K.lower, K.upper, penalty, stop)
        search = replace(search, metric=self._metric) if groups == self._performance else search
        return self.judged(search.run(point, *accuracy).x, design.units)

    def _scale(self, design: Design, theta: RealArray) -> RealArray:
        return np.maximum(np.abs(theta - self._origins), design.units / 3)

    def _metric(self, theta: RealArray) -> RealArray | None:
        """Of the first scenario's responses, if each has a plain norm."""
        scenario, channels = self.scenarios[0], self.scenarios[0].tapped[1].values()
        if not (self.demands.cost and all(each.gain.is_norm for each in channels)):
            return None
        loop = scenario.closed(*self.structure.matrices(theta), self.structure.order, False)
        gram = np.sum([loop.response_gram(each, loop.grid(())) for each in channels], axis=0)
        return gram if np.isfinite(gram).all() else None

    def on(self, scenarios: Sequence[Scenario]) -> "ScenarioTuning":
        return replace(self, scenarios=scenarios)

    def worst_pole(self, theta: RealArray) -> complex | None:
        """In s or z, over all the scenarios."""
        if (poles := self._pieces(self._instability, theta)) is None:
            return None
        worst = np.where(poles.is_constraint, -np.inf, poles.values).argmax()
        return complex(poles.places[worst] + bool(self.nominal.bare.dt))

    def region_excess(self, scenario: Scenario, theta: RealArray) -> float:
        groups = self._region(scenario, *self.structure.matrices(theta))
        return max(float(group.values.max(initial=-1.0)) for group in groups)

    def _promise(self, design: Design) -> tuple[int, float]:
        return -design.stage, design.cost + PENALTIES[0] * design.violation

    @cached_property
    def _open_poles(self) -> ComplexArray:
        s = modes(self.nominal.tapped[0])
        s = s[np.abs(s) > AT_ORIGIN * np.abs(s).max(initial=0.0)]
        dt = self.nominal.bare.dt  # A plant of integrators and gains has no rate of its own.
        return s if len(s) else np.array([-0.1 / dt if dt else -1.0]) + 0j

    @cached_property
    def _rates(self) -> RealArray:
        return np.abs(self._open_poles)

    @cached_property
    def _rate(self) -> float:
        return float(np.exp(np.log(self._rates).mean()))

    @cached_property
    def _slowest(self) -> float:
        decays = np.abs(self._open_poles.real)
        decays = decays[decays > AT_ORIGIN * self._rates.max()]
        return SLOWEST * float(decays.min(initial=self._rates.min()))

    @cached_property
    def _origins(self) -> RealArray:
        """A pole of a discrete controller is as far from 1 as it is fast."""
        K = self.structure
        if not (K.dt and K.is_affine):
            return np.zeros(len(K.typical))
        return np.asarray(np.trace(K.matrices(K.typical)[1][:, : K.order, : K.order], 0, 1, 2))

    def _decay(self, poles: Pieces) -> float:
        return -poles.cost * self._rate

    def _groups(self, groups: Groups, theta: RealArray) -> list[tuple[int, _Group]] | None:
        try:
            M, slopes = self.structure.matrices(theta)
            found = [
                (len(self.scenarios) * kind + index, group)
                for index, scenario in enumerate(self.scenarios)
                for kind, group in enumerate(groups(scenario, M, slopes))
            ]
        except BREAKDOWNS:
            return None
        is_finite = (np.isfinite(g.values.sum() + g.gradients.sum()) for _, g in found)
        return found if all(is_finite) else None

    def _pieces(self, groups: Groups, theta: RealArray) -> Pieces | None:
        found = self._groups(groups, theta)
        return None if found is None else _joined(theta, found)

    def _instability(self, scenario: Scenario, M: RealArray, slopes: RealArray) -> Iterator[_Group]:
        loop = scenario.closed(M, slopes, self.structure.order, is_bare=True)
        if not len(loop.poles):
            yield _Group(SLOW_POLE, False, -np.ones(1), np.zeros((1, len(slopes))), np.zeros(1))
            return
        chosen = _highest(loop, -loop.decays)
        values, gradients = -loop.decays[chosen], -loop.decay_gradients(chosen)
        yield _Group(
            SLOW_POLE, False, values / self._rate, gradients / self._rate, loop.poles[chosen]
        )
        yield from self._speed_guard(loop)

    def _robustness(self, scenario: Scenario, M: RealArray, slopes: RealArray) -> Iterator[_Group]:
        yield from self._peaks(scenario, M, slopes, {BOX: (1.0, False)})

    def _performance(self, scenario: Scenario, M: RealArray, slopes: RealArray) -> Iterator[_Group]:
        """Without a cost, the demands are the cost."""
        cost, limits = self.demands.cost, dict(self.demands.limits)
        wanted = {question: (limit, bool(cost)) for question, limit in limits.items()}
        wanted |= {BOX: (ROBUST_MU, bool(cost))} | ({cost: (1.0, False)} if cost else {})
        if self.demands.region:
            yield from self._region(scenario, M, slopes)
        if margins := self.demands.margins:
            G = scenario.bare
            poles = scenario.closed(M, slopes, self.structure.order, True).poles + bool(G.dt)
            yield _Group(MARGINS, True, *NicholsCurve(G, M, slopes, poles).shortfalls(margins))
        yield from self._peaks(scenario, M, slopes, wanted)

    def _peaks(
        self,
        scenario: Scenario,
        M: RealArray,
        slopes: RealArray,
        wanted: Mapping[Question, tuple[float, bool]],
    ) -> Iterator[_Group]:
        loop = scenario.closed(M, slopes, self.structure.order, is_bare=False)
        if not (loop.decays > 0).all():
            raise NumericalError("the loop is unstable")
        grid, channels = loop.grid(self.frequencies), scenario.tapped[1]
        for question, (limit, is_constraint) in wanted.items():
            if question in channels:
                values, gradients, places = loop.peaks(channels[question], grid)
                yield _Group(question, is_constraint, values - np.log(limit), gradients, places)
        slow = np.flatnonzero((loop.decays < NEAR_GUARD * self._slowest) & (loop.poles.imag >= 0))
        decays = loop.decays[slow]
        values = np.maximum(np.log(self._slowest / decays), -LARGEST_CUT)
        gradients = -loop.decay_gradients(slow) / decays[:, None]
        yield _Group(SLOW_POLE, True, values, gradients, loop.poles[slow])
        yield from self._speed_guard(loop)

    def _speed_guard(self, loop: ClosedLoop) -> Iterator[_Group]:
        fastest, sizes = self.demands.fastest * self._rates.max(), np.abs(loop.poles)
        fast = np.flatnonzero((sizes > fastest / 10) & (loop.poles.imag >= 0))
        if fast.size and not loop.dt:
            gradients = loop.pole_gradients(fast, loop.poles[fast] / sizes[fast] ** 2)
            yield _Group(
                FAST_POLE, True, np.log(sizes[fast] / fastest), gradients, loop.poles[fast]
            )

    def _region(self, scenario: Scenario, M: RealArray, slopes: RealArray) -> Iterator[_Group]:
        loop, region = scenario.closed(M, slopes, self.structure.order, True), self.demands.region
        for piece in region.pieces if region else ():
            excess, normals = excesses(loop, piece, self._rate)
            chosen = _highest(loop, excess)
            gradients = loop.pole_gradients(chosen, normals[chosen])
            values = excess[chosen] + self.demands.region_room
            yield _Group(REGION, bool(self.demands.cost), values, gradients, loop.poles[chosen])


def _highest(loop: ClosedLoop, values: RealArray) -> np.ndarray:
    upper = np.flatnonzero(loop.poles.imag >= 0)
    return upper[np.argsort(-values[upper])[:MOST_POLES]]


def _joined(theta: RealArray, found: Sequence[tuple[int, _Group]]) -> Pieces:
    kinds, groups = zip(*found, strict=True)
    counts = [len(group.values) for group in groups]
    return Pieces(
        theta,
        np.concatenate([group.values for group in groups]),
        np.concatenate([group.gradients for group in groups]),
        np.repeat([group.is_constraint for group in groups], counts),
        np.repeat(kinds, counts),
        np.concatenate([group.places for group in groups]) + 0j,
    )
