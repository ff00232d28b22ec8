"""Balance a model, and return the better of its reductions at an order or within an error."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.model_error import PeakError
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.stability import boundary_excess, is_stable
from robustctl.lti.delay import DelayedModel
from robustctl.lti.frequencies import whole_axis_grid
from robustctl.lti.interconnect import parallel
from robustctl.lti.norms import largest_gain, peak_gain
from robustctl.lti.reduction import Balanced
from robustctl.lti.statespace import StateSpace
from robustctl.methods.reduce.model.kept import kept_part
from robustctl.methods.reduce.model.problem import (
    HANKEL_TOLERANCE,
    ModelProblem,
    ModelResult,
    Reduction,
)
from robustctl.outcome import Effort, Outcome, Status

TIE = 1e-6  # truncation, which adds no feedthrough, wins unless the other does better by this
MOST_PROOFS = 6
NEAR_BOUNDARY = 1e-8  # of the least distance between the boundary and a pole of the original


@dataclass(frozen=True, eq=False)
class Candidate:
    system: StateSpace
    method: Reduction
    peak: float


class Reductions:
    """The candidates of each order, with their errors as the solver's own norm finds them."""

    def __init__(self, problem: ModelProblem) -> None:
        self.problem, balanced = problem, problem.balanced
        self.kept = kept_part(problem.system, balanced)
        nothing = StateSpace.static(0 * self.kept.D, self.kept.dt)
        self.stable = Balanced(nothing, balanced.stable, balanced.hankel_singular_values)

    @cached_property
    def _samples(self) -> tuple[RealArray, ComplexArray]:
        omega = whole_axis_grid(self.stable.stable)
        return omega, self.stable.stable.response(omega)

    def at(self, order: int, limit: float = np.inf) -> list[Candidate]:
        """Those within `limit`, the best first."""
        ways = {"truncation": self.stable.truncate, "residualisation": self.stable.residualise}
        (omega, wanted), found = self._samples, []
        for method in ("truncation", "residualisation"):
            if self.problem.reduction not in ("best", method):
                continue
            with suppress(NumericalError):
                part = ways[method](order - self.kept.order)
                # A cut between two equal Hankel values can leave a pole on the boundary.
                if not is_stable(part.A, part.dt) or self._is_degenerate(part):
                    continue
                peak = float(largest_gain(wanted - part.response(omega)).max())
                if peak <= limit:
                    with suppress(NumericalError):  # The error is lost in rounding.
                        peak = peak_gain(parallel(self.stable.stable, -part)).value
                if peak <= limit and peak < np.inf:
                    found.append(Candidate(parallel(self.kept, part), method, peak))
        return sorted(found, key=lambda each: each.peak * (1 - TIE * (each.method == "truncation")))

    def _is_degenerate(self, part: StateSpace) -> bool:
        """Whether only rounding keeps a pole off the boundary or, from a residual, finite."""
        ours, theirs = (
            np.abs(boundary_excess(np.linalg.eigvals(G.A), G.dt))
            for G in (self.stable.stable, part)
        )
        return bool(part.order) and not (
            NEAR_BOUNDARY * ours.min() < theirs.min() and NEAR_BOUNDARY * theirs.max() < ours.max()
        )

    def within(self, error: float, first: int, effort: Effort) -> Iterator[Candidate]:
        """No order is skipped, since the error need not fall with the order."""
        last = min(self.problem.balanced.minimal_order, self.problem.system.order - 1)
        for order in range(first, last + 1):
            if effort.spent():
                return
            effort.progress(f"trying order {order}")
            yield from self.at(order, error)


def solve(problem: ModelProblem, effort: Effort) -> Outcome[ModelResult]:
    effort.progress("balancing the model")
    balanced, full = problem.balanced, problem.system.order
    kept, values = balanced.kept_order, balanced.hankel_singular_values
    confirmed, distance = problem.confirmed_hankel_values
    floors = np.append(np.maximum(confirmed * (1 - 2 * HANKEL_TOLERANCE) - 2 * distance, 0), 0)
    least = None if problem.error is None else kept + int((floors > problem.error).sum())
    chosen, error = _chosen(problem, least or kept, effort)
    order = chosen.system.order
    result = ModelResult(
        model=DelayedModel(chosen.system, problem.dead_times),
        method=chosen.method,
        order=order,
        full_order=full,
        kept_order=kept,
        error=error,
        error_bound=float(2 * values[order - kept :].sum()),
        least_error=float(floors[order - kept]),
        least_order=least,
        hankel_singular_values=values,
    )
    if problem.order is None and chosen.method == "original" and effort.spent():
        message = "Stopped before a lower order was found; the original model is returned."
        return Outcome(Status.INCONCLUSIVE, message, result)
    return Outcome(*_verdict(problem, result), result)


def _chosen(problem: ModelProblem, first: int, effort: Effort) -> tuple[Candidate, PeakError]:
    reductions, balanced = Reductions(problem), problem.balanced
    if problem.order is None:
        assert problem.error is not None
        candidates = reductions.within(problem.error, first, effort)
        for _, candidate in zip(range(MOST_PROOFS), candidates, strict=False):
            with suppress(NumericalError):
                if (error := _proven(problem, candidate)).upper <= problem.error:
                    return candidate, error
    elif problem.order < balanced.kept_order:
        cause = (
            f"the order must be at least {balanced.kept_order}, "
            "as unstable or marginal poles are always kept"
        )
        raise ProblemError(cause, "order")
    elif problem.order < problem.system.order:
        for order in range(min(problem.order, balanced.minimal_order), balanced.kept_order - 1, -1):
            for candidate in reductions.at(order):
                with suppress(NumericalError):
                    return candidate, _proven(problem, candidate)
        raise NumericalError(f"no reduction to order {problem.order} could be confirmed")
    original = Candidate(problem.system, "original", 0.0)
    return original, _proven(problem, original)


def _proven(problem: ModelProblem, candidate: Candidate) -> PeakError:
    """The referee's bracket, widened to hold the solver's figure, since either may be wrong."""
    found, own = problem.error_of(candidate.system).peak(), candidate.peak
    return replace(found, lower=min(found.lower, own), upper=max(found.upper, own))


def _verdict(problem: ModelProblem, result: ModelResult) -> tuple[Status, str]:
    error, limit, least = result.error, problem.error, result.least_order
    change = f"Reduced from {result.full_order} states to {result.order} by {result.method}"
    if result.method == "original":
        change = f"The model is returned with all its {result.order} state(s)"
    found = f"{change}: the H-infinity error is about {error.upper:.6g}"
    if limit is None or least is None:
        return Status.OK, f"{found}."
    model = "model"
    if result.kept_order:
        model += f" that keeps the {result.kept_order} unstable or marginal state(s)"
    if error.upper <= limit:
        lower = f"No {model} meets that with fewer"
        if least < result.order:
            lower = f"No {model} meets that with fewer than {least}"
        lower = f" {lower} states." if least > result.kept_order else ""
        if result.method == "original" and least < result.order and problem.order is None:
            lower += " No reduction that was tried meets it."
        return Status.OK, f"{found}, within {limit:.6g}.{lower}"
    if problem.order is None or result.method == "original" or error.lower <= limit:
        return Status.INCONCLUSIVE, f"{found}, and rounding hides whether {limit:.6g} is met."
    advice = f"No {model} meets it with fewer than {least} states. " * (least > result.order)
    return Status.FAILED, (
        f"{change}, the H-infinity error is about {error.lower:.6g}, above "
        f"{limit:.6g}. {advice}Without `order`, the lowest order that meets it is sought."
    )
