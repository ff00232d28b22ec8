"""A model to reduce, and the reduced model with its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.certify.model_error import ModelError, PeakError, SplitModel, hankel_values
from robustctl.certify.written import Written
from robustctl.errors import ProblemError
from robustctl.lti.delay import DeadTimes, DelayedModel
from robustctl.lti.reduction import Balanced, balance
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.model import Model

Reduction = Literal["truncation", "residualisation", "original"]
HANKEL_TOLERANCE = 1e-6  # of each value
HANKEL_FLOOR = 1e-11  # of the largest


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """`written` is `rational` with `dead_times`, and `system` realises `rational`."""

    written: Model
    rational: Model
    dead_times: DeadTimes
    system: StateSpace
    order: int | None
    error: float | None
    reduction: Literal["best", "truncation", "residualisation"] = "best"

    def __post_init__(self) -> None:
        if self.order is None and self.error is None:
            cause = "give the `order` to reduce the model to, or the largest `error` to accept"
            raise ProblemError(cause, "model")
        if self.order is not None and self.order > self.system.order:
            cause = f"the model has only {self.system.order} state(s); ask for no more"
            raise ProblemError(cause, "order")

    @cached_property
    def balanced(self) -> Balanced:
        return balance(self.system)

    @cached_property
    def _split(self) -> SplitModel:
        return SplitModel(Written(self.rational), self.system.order, self.balanced.kept_order)

    def error_of(self, reduced: StateSpace) -> ModelError:
        """The referee's view of the written model less `reduced`."""
        other = SplitModel(Written(reduced), reduced.order, self.balanced.kept_order)
        return ModelError(self._split, other)

    @cached_property
    def confirmed_hankel_values(self) -> tuple[RealArray, float]:
        """The referee's values for the balanced model, and its distance from the written one.

        No Hankel value of the two differs by more than that distance, so `balance` is not trusted.
        """
        stable = self.balanced.stable
        split = SplitModel(written := Written(stable), stable.order, 0)
        distance = ModelError(self._split, split, stable_only=True).peak(gap=0.2).upper
        hidden = len(self.balanced.hankel_singular_values) - stable.order
        values = np.pad(hankel_values(written), (0, hidden))
        return values, distance + HANKEL_FLOOR * values.max(initial=0.0)


@dataclass(frozen=True, eq=False)
class ModelResult:
    """No model of this order that keeps the `kept_order` states is nearer than `least_error`.

    Nor does one with fewer than `least_order` states meet the problem's `error`, if it has one.
    """

    model: DelayedModel
    method: Reduction
    order: int
    full_order: int
    kept_order: int
    error: PeakError
    error_bound: float
    least_error: float
    least_order: int | None
    hankel_singular_values: RealArray
