"""A problem's responses at its frequencies."""

from dataclasses import dataclass

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.loopshape.problem import LoopshapeProblem, MeasuredPlant
from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.model import Model
from robustctl.systems.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Sampled:
    """Values at each of `omega`. The loop is L = `columns` @ parameters."""

    omega: RealArray
    plant: ComplexArray
    columns: ComplexArray
    desired: ComplexArray
    weight: RealArray

    @property
    def band(self) -> tuple[float, float]:
        return float(self.omega[0]), float(self.omega[-1])

    def loop(self, K: StateSpace) -> ComplexArray:
        return response(K, self.omega) * self.plant


def response(system: Model | StateSpace, omega: RealArray) -> ComplexArray:
    return system.response(omega)[:, 0, 0]


def sample(problem: LoopshapeProblem) -> Sampled:
    """Frequency 0 is left out if the loop, the desired loop or the weight has a pole there."""
    omega, plant = problem.omega, problem.plant
    G = plant.samples.values if isinstance(plant, MeasuredPlant) else response(plant, omega)
    with np.errstate(invalid="ignore"):
        columns = np.column_stack([response(function, omega) * G for function in problem.basis])
    desired = response(problem.desired_loop, omega)
    weight = np.abs(response(problem.weight, omega))
    finite = np.isfinite(columns).all(axis=1) & np.isfinite(desired) & np.isfinite(weight)
    for frequency in omega[~finite & (omega > 0)]:
        raise ProblemError(f"a pole lies on the sample at {frequency:g} rad/s", "frequencies")
    for frequency in omega[finite & (desired == -1)]:
        raise ProblemError(f"it passes through -1 at {frequency:g} rad/s", "desired_loop")
    kept = slice(0 if finite[0] else 1, None)
    return Sampled(omega[kept], G[kept], columns[kept], desired[kept], weight[kept])
