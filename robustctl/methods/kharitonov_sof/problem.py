"""The design problem, and its statement as static feedback around a list of plants."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.cost import QuadraticCost
from robustctl.methods.kharitonov_sof.interval import IntervalPlant
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import Controller
from robustctl.systems.statespace import StateSpace

# BFGS keeps a dense matrix with the square of this many entries.
MAX_GAINS = 2500


class Structure(StrEnum):
    """u = K y, or u = Kp y + Ki * integral of y with the gain K = [Kp, Ki]."""

    STATIC = "static"
    PI = "pi"

    def integrators(self, outputs: int) -> int:
        return outputs if self is Structure.PI else 0

    def augmented(self, plant: StateSpace) -> StateSpace:
        """The plant on which the gain is static. Integrators lead the state and follow y."""
        if self is Structure.STATIC:
            return plant
        n, p = plant.order, plant.outputs
        A = np.hstack([np.zeros((p + n, p)), np.vstack([plant.C, plant.A])])
        C = np.vstack([A[:p], np.eye(p, p + n)])
        D = np.vstack([plant.D, np.zeros_like(plant.D)])
        return StateSpace(A, np.vstack([plant.D, plant.B]), C, D)

    def controller(self, gain: RealArray) -> Controller:
        if self is Structure.STATIC:
            return Controller(StateSpace.static(gain), "positive")
        Kp, Ki = np.hsplit(gain, 2)
        p = Kp.shape[1]
        return Controller(StateSpace(np.zeros((p, p)), np.eye(p), Ki, Kp), "positive")


@dataclass(frozen=True, eq=False)
class SofProblem:
    """Minimise the sum over `design_plants` of the expected cost, for E x(0) x(0)' = I.

    `remarks` are warnings about the way the problem was written.
    """

    plant: IntervalPlant | StateSpace
    cost: QuadraticCost
    structure: Structure = Structure.STATIC
    expansion: float = 1.0
    remarks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.structure is Structure.PI:
            _require_integrable(self.plant)
        if self.expansion != 1 and self.family is None:
            raise ProblemError("the plant has no intervals or ranges to expand", "expansion")
        if (count := self.gain_shape[0] * self.gain_shape[1]) > MAX_GAINS:
            raise ProblemError(
                f"the gain has {count} entries, above the limit of {MAX_GAINS}", "plant"
            )

    @property
    def gain_shape(self) -> tuple[int, int]:
        outputs = self.plant.outputs
        return self.plant.inputs, outputs + self.structure.integrators(outputs)

    @property
    def family(self) -> IntervalPlant | None:
        """The interval plant after expansion: what a guarantee covers."""
        if isinstance(self.plant, IntervalPlant):
            return self.plant.expanded(self.expansion)
        return None

    def design_plants(self) -> dict[str, StateSpace]:
        """The plants whose costs are summed, by name, with any integrators."""
        if isinstance(self.plant, StateSpace):
            plants = {"plant": self.plant}
        else:
            plants = self.plant.expanded(self.expansion).vertices()
        return {name: self.structure.augmented(plant) for name, plant in plants.items()}


def _require_integrable(plant: IntervalPlant | StateSpace) -> None:
    uncertain = isinstance(plant, IntervalPlant)
    if uncertain and plant.D.any():
        raise ProblemError(
            "with PI control, D ties the closed-loop coefficients together, so four plants would "
            "not prove the family; remove D, or use a static gain",
            "plant",
            "D",
        )
    # All the inputs of a companion form act through one row.
    independent = 1 if uncertain else plant.inputs
    if plant.outputs > independent:
        raise ProblemError(
            f"PI control integrates all {plant.outputs} outputs, but {independent} independent "
            "input(s) cannot hold them all at zero; give a C with only the outputs to regulate",
            "structure",
        )
