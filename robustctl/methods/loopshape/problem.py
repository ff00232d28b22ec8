"""The data of a loop-shaping problem."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import Controller
from robustctl.systems.model import Model, TransferForm
from robustctl.systems.parameters import nominal_values
from robustctl.systems.realisation import Coefficients, realise
from robustctl.systems.samples import FrequencySamples
from robustctl.systems.statespace import StateSpace

ON_AXIS = 1e-7  # the damping below which a computed pole counts as undamped
EVEN_SPACING = 1e-3  # relative to the step; tables are saved with few digits


@dataclass(frozen=True)
class MeasuredPlant:
    """Samples, and the two facts about the poles that samples do not show."""

    samples: FrequencySamples
    unstable_poles: int = 0
    integrators: int = 0


@dataclass(frozen=True)
class Envelope:
    """|l(t)| <= M beta^-t for t > 0, l being the impulse response of L, or of s L."""

    M: float
    beta: float


@dataclass(frozen=True)
class PoleCount:
    """The poles that are not stable: to the right of the axis, at 0, and elsewhere on it."""

    unstable: int
    integrators: int
    undamped: int = 0


def count_poles(system: Model | MeasuredPlant) -> PoleCount:
    if isinstance(system, MeasuredPlant):
        return PoleCount(system.unstable_poles, system.integrators)
    roots = np.roots(system.without_delay().transfer().den)
    others = roots[roots != 0]
    damping = -others.real / np.abs(others)
    unstable, undamped = np.sum(damping < -ON_AXIS), np.sum(np.abs(damping) <= ON_AXIS)
    return PoleCount(int(unstable), len(roots) - len(others), int(undamped))


@dataclass(frozen=True, eq=False)
class LoopshapeProblem:
    """Bring L = K G near `desired_loop` with |weight / (1 + L)| <= 1, K = sum of rho_i basis_i.

    Everything is in continuous time, with one input and one output. A measured plant's `omega`
    is that of its samples.
    """

    plant: Model | MeasuredPlant
    omega: RealArray
    basis: tuple[Model, ...]
    desired_loop: Model
    weight: Model
    envelope: Envelope | None = None

    def __post_init__(self) -> None:
        for index, function in enumerate(self.basis):
            with under("structure", "basis", index):
                self._require_usable(function)
        if self.envelope:
            with under("intergrid"):
                self._require_decay()
                self._require_even_grid()

    @property
    def integrators(self) -> int:
        """Those of the loop: the plant's, and the controller's."""
        own = max(count_poles(function).integrators for function in self.basis)
        return count_poles(self.plant).integrators + own

    @property
    def step(self) -> float:
        """The spacing of an even grid."""
        return float(self.omega[-1] - self.omega[0]) / (len(self.omega) - 1)

    @cached_property
    def _basis_row(self) -> StateSpace:
        """The basis as one row, in which a pole that several functions share is one state."""
        return realise([[_exact_ratio(function) for function in self.basis]], None)

    def controller(self, parameters: RealArray) -> Controller:
        row, rho = self._basis_row, parameters[:, None]
        return Controller(StateSpace(row.A, row.B @ rho, row.C, row.D @ rho), "negative")

    def _require_usable(self, function: Model) -> None:
        count = count_poles(function)
        if count.unstable:
            raise ProblemError("a basis function cannot have a pole in the right half-plane")
        if count.undamped and isinstance(self.plant, MeasuredPlant):
            raise ProblemError(
                "encirclements cannot be counted from samples across an undamped pole; damp it"
            )

    def _require_decay(self) -> None:
        counts = [count_poles(system) for system in (self.plant, *self.basis)]
        if self.integrators > 1 or any(count.unstable or count.undamped for count in counts):
            raise ProblemError(
                "the bound between samples needs a loop that is stable but for at most one "
                "integrator, since no other fits a decaying envelope; leave intergrid out"
            )

    def _require_even_grid(self) -> None:
        even = self.step * (np.arange(len(self.omega)) + (self.omega[0] > 0))
        if np.abs(self.omega - even).max() > EVEN_SPACING * self.step:
            raise ProblemError(
                "the inverse Fourier transform needs evenly spaced frequencies that start at 0 "
                "or one step above it, as from `frequencies: {from: 0, spacing: linear, ...}`"
            )


def _exact_ratio(function: Model) -> tuple[Coefficients, Coefficients]:
    if isinstance(function.form, TransferForm):
        return function.form.coefficients(nominal_values(function.parameters))[0][0]
    ratio = function.transfer()
    return list(map(Fraction, ratio.num)), list(map(Fraction, ratio.den))
