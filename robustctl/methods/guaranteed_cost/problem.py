"""The plant dx/dt = A(q) x + B u, with A affine in parameters that lie in a box."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from itertools import product

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.methods.cost import QuadraticCost
from robustctl.systems.arrays import RealArray
from robustctl.systems.matrix import ExpressionMatrix
from robustctl.systems.parameters import Interval

MAX_PARAMETERS = 12  # the check visits all 2^k corners of the box


class Bound(StrEnum):
    CHANG_PENG = "chang-peng"
    PETERSEN_HOLLOT = "petersen-hollot"
    KOSMIDOU_BERTRAND = "kosmidou-bertrand"


@dataclass(frozen=True, eq=False)
class UncertainPlant:
    """A(q) = A(centre) + sum (q_i - centre_i) D_i, with each q_i in its range."""

    A: ExpressionMatrix
    B: RealArray
    ranges: dict[str, Interval]

    def __post_init__(self) -> None:
        if len(self.active) > MAX_PARAMETERS:
            raise ProblemError(
                f"{len(self.active)} parameters vary, and the limit is {MAX_PARAMETERS}; "
                "fix the least important ones as constants",
                "A",
            )

    @cached_property
    def slopes(self) -> dict[str, RealArray]:
        with under("A"):
            return dict(zip(self.ranges, self.A.slopes(list(self.ranges)), strict=True))

    @cached_property
    def active(self) -> tuple[str, ...]:
        """The parameters that really move A."""
        return tuple(n for n, D in self.slopes.items() if D.any() and self.ranges[n].half_width)

    @property
    def centre(self) -> dict[str, float]:
        return {name: interval.centre for name, interval in self.ranges.items()}

    def corners(self) -> list[dict[str, float]]:
        ends = [(self.ranges[name].low, self.ranges[name].high) for name in self.active]
        return [self.centre | dict(zip(self.active, q, strict=True)) for q in product(*ends)]

    def magnitudes(self) -> RealArray:
        """An entrywise bound on the terms that add up to A(q), anywhere in the box."""
        return np.abs(self.A.at(self.centre)) + sum(
            max(abs(self.ranges[name].low), abs(self.ranges[name].high)) * np.abs(D)
            for name, D in self.slopes.items()
        )


@dataclass(frozen=True, eq=False)
class GuaranteedCostProblem:
    """The least cost among `bounds` is wanted. `remarks` name input that has no effect."""

    plant: UncertainPlant
    cost: QuadraticCost
    bounds: tuple[Bound, ...] = tuple(Bound)
    delta: float | None = None
    remarks: tuple[str, ...] = ()
