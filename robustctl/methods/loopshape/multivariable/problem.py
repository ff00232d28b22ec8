"""The data of a multivariable loop-shaping problem, its result, and what is asked of the proof."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.mu.written import (
    WeightedLoop,
    WrittenClosedLoop,
    WrittenController,
    WrittenUncertainty,
)
from robustctl.certify.worst_case.figures import FUNCTIONS, GAIN, Figure, Function, Question
from robustctl.certify.worst_case.loop import WorstCaseLoop
from robustctl.lti.interconnect import Controller
from robustctl.lti.matrix_nyquist import MeasuredMatrix
from robustctl.lti.pole_zero import poles_in_s
from robustctl.methods.loopshape.problem import PlantPoint
from robustctl.methods.loopshape.result import Guarantee
from robustctl.outcome import Record
from robustctl.uncertain.model import Model
from robustctl.uncertain.tunable import MatrixBasis


@dataclass(frozen=True)
class SingularValueBound:
    """The largest singular value of `weight` times the function is at most `most`."""

    function: Function
    weight: Model | None = None
    most: float = 1.0
    is_limit: bool = False

    @property
    def name(self) -> str:
        return f"{self.function} limit" if self.is_limit else self.function

    @property
    def gain(self) -> str:
        """The name of the peak that it bounds."""
        return f"weighted {self.name}" if self.weight else self.function


@dataclass(frozen=True, eq=False)
class MatrixPlant:
    """`omega` has the positive frequencies of the table, or those written or chosen for a model."""

    plant: Model | MeasuredMatrix
    omega: RealArray

    @property
    def model(self) -> Model | None:
        return self.plant if isinstance(self.plant, Model) else None

    @property
    def table(self) -> MeasuredMatrix | None:
        return self.plant if isinstance(self.plant, MeasuredMatrix) else None

    @property
    def response(self) -> ComplexArray:
        """The nominal one, at `omega`."""
        if isinstance(self.plant, Model):
            return self.plant.response(self.omega)
        return self.plant.values[-len(self.omega) :]

    @cached_property
    def steady(self) -> RealArray | None:
        """The nominal G(0), unless it integrates. For a table, the first sample's real part."""
        if isinstance(self.plant, MeasuredMatrix):
            return None if self.plant.integrators else self.plant.undelayed[0].real
        G = self.plant.delay_system().undelayed
        return G.response(0.0)[0].real if poles_in_s(G).all() else None


@dataclass(frozen=True, eq=False)
class MultivariableProblem:
    """u = -K y for every one of `plants`, each within the `uncertainty`."""

    plants: tuple[MatrixPlant, ...]
    structure: MatrixBasis
    objective: Literal["match", "integral-gain"]
    bounds: tuple[SingularValueBound, ...]
    uncertainty: tuple[WrittenUncertainty, ...] = ()
    desired_loop: Model | None = None

    @property
    def has_table(self) -> bool:
        return any(each.table for each in self.plants)

    @property
    def band(self) -> tuple[float, float]:
        """The frequencies that every table spans, or without one every model's grid."""
        grids = [each.table.omega for each in self.plants if each.table]
        grids = grids or [each.omega for each in self.plants]
        return float(max(w[0] for w in grids)), float(min(w[-1] for w in grids))

    @property
    def gains(self) -> dict[str, SingularValueBound]:
        """The peaks that a result states: those with a bound come first, each with its tightest."""
        found = {b.gain: b for b in sorted(self.bounds, key=lambda b: -b.most)}
        return found | {x: SingularValueBound(x, most=np.inf) for x in FUNCTIONS if x not in found}

    @property
    def states_integral_gain(self) -> bool:
        is_single = self.structure.basis.poles.integrators == 1
        return is_single and all(each.steady is not None for each in self.plants)

    def questions(self, G: Model, K: Controller) -> dict[str, tuple[WorstCaseLoop, Question]]:
        """For each of `gains`, the loop and the question whose worst case it is."""

        def closed(weights: dict[str, Model]) -> WorstCaseLoop:
            loop = WeightedLoop.of(G, self.uncertainty, weights)
            return WorstCaseLoop(WrittenClosedLoop(loop, WrittenController(K.system, K.feedback)))

        plain = closed({})
        return {
            name: (closed({b.function: b.weight}), GAIN)
            if b.weight and b.weight.form.shape != (1, 1)
            else (plain, Question(b.function, weight=b.weight))
            for name, b in self.gains.items()
        }


@dataclass(frozen=True, eq=False)
class PlantPeaks:
    """One plant's peaks by their names: a model's `brackets`, or what is `sampled` from a table.

    With uncertainty, a table's `certificate` has the log of a scale for each sample and block.
    """

    brackets: dict[str, Figure] = field(default_factory=dict)
    sampled: dict[str, float] = field(default_factory=dict)
    certificate: dict[str, RealArray] = field(default_factory=dict)

    @property
    def found(self) -> dict[str, float]:
        return self.sampled | {name: each.lower for name, each in self.brackets.items()}

    @property
    def proven(self) -> dict[str, float]:
        return self.sampled | {name: each.upper for name, each in self.brackets.items()}


@dataclass(frozen=True, eq=False)
class MultivariableResult:
    """`peaks` are the worst found, and `weighted_peaks` each bound's share that is found.

    `peak_bounds` are proven not to be exceeded. All three are the worst of those in `plants`.
    `guarantee` is set only if the design meets it.
    """

    band: tuple[float, float]
    guarantee: Guarantee | None = None
    parameters: RealArray | None = None
    gains: dict[str, RealArray] | None = None
    filter: float | None = None
    controller: Controller | None = None
    stable: bool | None = None
    objective: float | None = None
    integral_gain: float | None = None
    peaks: dict[str, float] | None = None
    peak_bounds: dict[str, float] | None = None
    weighted_peaks: dict[str, float] | None = None
    plants: tuple[PlantPeaks, ...] = ()
    interior: Record[tuple[PlantPoint, ...]] = ()
