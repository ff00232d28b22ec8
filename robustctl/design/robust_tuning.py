"""Tune on a few plants, search for a worse one, add it, and repeat (Apkarian, Dao and Noll, 2015).

The optimiser thus needs no bound on real mu. The caller proves the design at the end, and hands
back any witness that the proof meets.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.analysis.ranges import ParameterBox
from robustctl.analysis.worst_case.search import highest_gain, least_stable
from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController
from robustctl.certify.worst_case.figures import BOX, Question
from robustctl.certify.worst_case.loop import WorstCaseLoop
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.design.scenario_tuning import (
    BREAKDOWNS,
    FINE,
    ROUGH,
    SLOW_POLE,
    Accuracy,
    Demands,
    Design,
    ScenarioTuning,
    Stage,
)
from robustctl.design.scenarios import DesignPlant, Scenario
from robustctl.design.structures import Structure
from robustctl.outcome import Effort

PADE_ORDERS = (6, 12, 24, 48)
MOST_ROUNDS = 30
MOST_ADDED = 3  # in one round
SPARE_STARTS = 16  # tried only while no start has met the demands
WORSE = 2e-4  # relative: a plant that adds less to the cost is left out
RIVALS, RIVAL_SHARE = 2, 0.1  # so many rough designs, this near the best, are finished
SAME = 1e-3  # a rough design this near the best is in the same valley
FEWEST_DIGITS, MOST_DIGITS, ROUNDING_COST = 4, 12, 2e-5


class RobustTuning:
    """`restarts` is the number of starts after the first."""

    def __init__(
        self,
        plants: Sequence[DesignPlant],
        structure: Structure,
        demands: Demands,
        effort: Effort,
        restarts: int,
    ) -> None:
        self.plants, self.structure, self.demands = plants, structure, demands
        self.effort, self.restarts, self.pade, self.starts = effort, restarts, 0, 0
        self.frequencies: list[float] = []
        self.listed = [self._scenario(plant, plant.written.values({})) for plant in plants]
        self.scenarios = self.listed[:1]

    @property
    def tuning(self) -> ScenarioTuning:
        """On the scenarios so far."""
        scenarios, frequencies = tuple(self.scenarios), tuple(self.frequencies)
        return ScenarioTuning(
            self.structure, self.demands, self.listed[0], scenarios, self.effort, frequencies
        )

    def run(self, guesses: Sequence[RealArray] = ()) -> Design:
        """The first start, from any `guesses`, gathers the scenarios on which all then compete."""
        self.starts = 1
        found = [self._with_witnesses(self.tuning.from_start(0, guesses), ROUGH)]
        for _ in range(2):  # The winner may need further scenarios, on which it fails.
            tuning, count = self.tuning, len(self.scenarios)
            found += self._restarted(tuning, found[0])
            found.sort(key=lambda design: design.rank)
            self._report("finishing the best starts", found[0])
            rivals = [each for each in found[:RIVALS] if _is_near(each, found[0])]
            best = min((tuning.improved(each, FINE) for each in rivals), key=lambda x: x.rank)
            if self.demands.cost and best.is_met and SLOW_POLE in best.levels:
                best = self._escaped(tuning, best)
            best = self._with_witnesses(best, FINE)
            if len(self.scenarios) == count or best.is_met:
                break
            found = [best]
        self._report("rounding the values", best)
        return self._rounded(best)

    def resumed(self, design: Design) -> Design:
        """After new witnesses or tighter demands."""
        design = self.tuning.improved(design, FINE)
        if not design.is_met:
            found = [design, *self._restarted(self.tuning, design)]
            design = self.tuning.improved(min(found, key=lambda x: x.rank), FINE)
        return self._rounded(self._with_witnesses(design, FINE))

    def add_witness(
        self,
        design: Design,
        plant: DesignPlant,
        values: Mapping[str, float],
        blocks: tuple[ComplexArray, ...],
        frequency: float | None,
    ) -> bool:
        """Whether it shows the design to be worse than it seemed."""
        if frequency and frequency < math.inf:
            self.frequencies.append(frequency)
        return self._add_worst(design, [self._scenario(plant, values, blocks)])

    def refine_dead_times(self) -> bool:
        """Whether there are any, and finer Pade factors for them."""
        has_dead_time = any(plant.written.plant.has_dead_time for plant in self.plants)
        if not has_dead_time or self.pade == len(PADE_ORDERS) - 1:
            return False
        self.pade += 1
        finer = {x: replace(x, pade=PADE_ORDERS[self.pade]) for x in self.listed + self.scenarios}
        self.listed, self.scenarios = (
            [finer[x] for x in xs] for xs in (self.listed, self.scenarios)
        )
        return True

    def _restarted(self, tuning: ScenarioTuning, best: Design) -> Iterator[Design]:
        """Each start depends on `tuning` and its index alone."""

        def start(index: int) -> tuple[RealArray, RealArray]:
            design = tuning.from_start(index)
            return design.theta, design.units  # Its levels are keyed by this process's objects.

        spare = self.starts + self.restarts
        ends = chain(
            self.effort.map(start, range(self.starts, spare), "starts"),
            self.effort.map(start, range(spare, spare + SPARE_STARTS), "spare starts"),
        )
        for count in range(self.restarts + SPARE_STARTS * bool(self.restarts)):
            is_spare = count >= self.restarts * (2 if best.stage is Stage.ROBUST else math.inf)
            if self.effort.spent() or is_spare or (count >= self.restarts and best.is_met):
                return
            self._report(f"start {self.starts + 1}", best)
            design = tuning.judged(*next(ends))
            self.starts += 1
            best = min(best, design, key=lambda each: each.rank)
            yield design

    def _escaped(self, tuning: ScenarioTuning, best: Design) -> Design:
        """A pole that creeps to the boundary marks a poor local minimum, so start again nearby."""
        first = best
        for _ in self.effort.counted(range(self.restarts), self.restarts, "starts"):
            if self.effort.spent():
                break
            self._report(f"start {self.starts + 1}", best)
            best = min(best, tuning.from_near(best, self.starts), key=lambda each: each.rank)
            self.starts += 1
        return best if best is first else tuning.improved(best, FINE)

    def _with_witnesses(self, design: Design, accuracy: Accuracy) -> Design:
        for _ in range(MOST_ROUNDS):
            if design.stage is not Stage.ROBUST or self.effort.spent():
                break
            self._report("searching for a worse plant", design)
            if not self._add_worst(design, self._candidates(design), accuracy):
                break
            self._report(f"tuning on {len(self.scenarios)} plants", design)
            design = self.tuning.improved(design, accuracy)
        return design

    def _add_worst(
        self, design: Design, candidates: Sequence[Scenario], accuracy: Accuracy = FINE
    ) -> bool:
        tuning, found, margin = self.tuning, [], max(WORSE, 5 * accuracy.tolerance)
        for scenario in {_key(each): each for each in candidates}.values():
            own = tuning.on([scenario]).judged(design.theta, design.units)
            excess = own.violation - max(design.violation, 0.0)
            excess = max(excess, own.cost - design.cost) if self.demands.cost else excess
            if own.stage < design.stage or excess > margin:
                found.append(
                    (own.stage, -own.violation if own.stage < Stage.ROBUST else -excess, scenario)
                )
        known = {_key(each) for each in self.scenarios}
        worst = [scenario for *_, scenario in sorted(found, key=lambda each: each[:2])[:MOST_ADDED]]
        self.scenarios = [*self.scenarios, *(x for x in worst if _key(x) not in known)]
        return bool(worst)

    def _candidates(self, design: Design) -> list[Scenario]:
        found = [each for each in self.listed if each not in self.scenarios]
        for plant in (each for each in self.plants if each.has_real_blocks):
            with suppress(*BREAKDOWNS):  # The proof has the last word.
                for scenario in self._witnesses(plant, design):
                    found.append(scenario)
        return found

    def _witnesses(self, plant: DesignPlant, design: Design) -> Iterator[Scenario]:
        controller = WrittenController(self.structure.system(design.theta), "positive")
        loop = WorstCaseLoop(WrittenClosedLoop(plant.written, controller))
        point = least_stable(loop, self.effort)
        yield self._scenario(plant, point.parameters, point.perturbation)
        if point.value >= 0:
            return
        if self.demands.region and plant.written.ranges:
            yield self._outermost(plant, design)
        for question in (each for each in self._questions(plant) if each != BOX):
            point = highest_gain(loop, self.effort, question)
            yield self._scenario(plant, point.parameters, point.perturbation)

    def _outermost(self, plant: DesignPlant, design: Design) -> Scenario:
        """The parameters with the pole that is farthest out of the region."""
        known = [each.values for each in self.scenarios if each.plant is plant]
        box, tuning = ParameterBox(plant.written.plant.parameters, known), self.tuning

        def at(shares: tuple[float, ...]) -> Scenario:
            values = box.values(shares)
            return self._scenario(plant, {name: values[name] for name in plant.written.ranges})

        def score(shares: tuple[float, ...]) -> float:
            return 2 + math.atan(tuning.region_excess(at(shares), design.theta))

        return at(max(box.maxima(score, self.effort))[1])

    def _questions(self, plant: DesignPlant) -> list[Question]:
        wanted = [
            self.demands.cost,
            *self.demands.limits,
            BOX if plant.has_complex_blocks else None,
        ]
        return [*dict.fromkeys(filter(None, wanted))]

    def _scenario(
        self, plant: DesignPlant, values: Mapping[str, float], blocks: tuple[ComplexArray, ...] = ()
    ) -> Scenario:
        kinds = [block.kind for block in uncertain_blocks(plant.written)]
        real = tuple(x * (kind == "real") for x, kind in zip(blocks, kinds, strict=False))
        real = real if "real" in kinds else ()
        return Scenario(plant, self._questions(plant), values, real, PADE_ORDERS[self.pade])

    def _rounded(self, design: Design) -> Design:
        """To the fewest digits that lose nothing, so that the values shown are those proven."""
        tuning, K = self.tuning, self.structure
        for digits in range(FEWEST_DIGITS, MOST_DIGITS + 1):
            theta = np.array([float(f"{x:.{digits}g}") for x in design.theta]).clip(
                K.lower, K.upper
            )
            trial = tuning.judged(theta, design.units)
            losses = trial.cost - design.cost, trial.violation - design.violation
            is_met = trial.is_met or not design.is_met
            if trial.stage == design.stage and is_met and max(losses) <= ROUNDING_COST:
                return trial
        return design

    def _report(self, stage: str, best: Design) -> None:
        if best.stage is not Stage.ROBUST:
            figure = "not yet stable"
        elif not best.is_met:
            figure = f"the demands are missed by {math.expm1(min(best.violation, 100)):.1%}"
        else:
            figure = f"best gain {math.exp(best.cost):.5g}" if self.demands.cost else "demands met"
        self.effort.headway.best = figure
        self.effort.progress(stage)


def _is_near(design: Design, best: Design) -> bool:
    return design is best or (design.is_met and SAME < design.cost - best.cost <= RIVAL_SHARE)


def _key(scenario: Scenario) -> tuple[object, ...]:
    return scenario.plant, *scenario.values.items(), *(x.tobytes() for x in scenario.blocks)
