"""Analyse the original controller, bound the order a priori, and then reduce."""

from dataclasses import replace

import numpy as np

from robustctl.methods.outcome import Effort, Outcome, Status
from robustctl.methods.reduce.bound import (
    error_tolerances,
    largest_gain,
    order_within,
    proven_order,
)
from robustctl.methods.reduce.problem import ReduceProblem
from robustctl.methods.reduce.result import ORIGINAL, Curves, ReduceResult, status_of
from robustctl.methods.reduce.search import Design, Reducers, Search, proven_design
from robustctl.methods.reduce.verdict import cautions, unstable_original, verdict
from robustctl.mu.upper import upper_bound
from robustctl.systems.arrays import RealArray
from robustctl.systems.balancing import Balanced, balance
from robustctl.systems.grid import frequency_grid
from robustctl.systems.interconnect import Controller


def solve(problem: ReduceProblem, effort: Effort) -> Outcome[ReduceResult]:
    balanced = balance(problem.controller.system)
    if problem.order is not None:
        balanced.error_bound(problem.order)  # Refuses an order below that of the unstable part.
    effort.progress("proving mu for the original controller")
    original = proven_design(problem, problem.controller, ORIGINAL)
    result = ReduceResult(
        controller=problem.controller,
        method=ORIGINAL,
        order=problem.full_order,
        full_order=problem.full_order,
        kept_order=balanced.kept_order,
        mu=original.mu,
        full_mu=original.mu,
        hankel_singular_values=balanced.hankel_singular_values,
    )
    if original.mu is None:
        return Outcome(Status.FAILED, unstable_original(problem), result)

    omega = _frequencies(problem, original.mu.frequency)
    effort.progress("bounding the error that the loop tolerates")
    tolerances = error_tolerances(problem, omega)
    if original.meets(problem.mu_max):
        order, allowance = proven_order(problem, balanced, tolerances.alpha_max.min(), effort)
        printed = order_within(balanced, tolerances.printed)
        result = replace(
            result, bound_order=order, allowance=allowance, unproven_bound_order=printed
        )

    search = Search(problem, _reducers(problem, balanced), effort)
    cut_short = problem.strategy == "bound" and problem.order is None and effort.spent()
    design = _reduced(search, balanced, result.bound_order) or original
    result = replace(
        result,
        controller=design.controller,
        method=design.method,
        order=design.controller.system.order,
        mu=design.mu,
        trials=tuple(search.trials.values()),
        curves=_curves(problem, design, omega, tolerances.alpha_max),
    )
    if design is original and (search.interrupted or cut_short):
        message = "Stopped before a lower order was found; the original controller is returned."
        return Outcome(Status.INCONCLUSIVE, message, result, cautions(problem, result))
    status = status_of(result.mu, problem.mu_max)
    return Outcome(status, verdict(problem, result), result, cautions(problem, result))


def _reducers(problem: ReduceProblem, balanced: Balanced) -> Reducers:
    if problem.strategy == "bound":
        return {"truncation": balanced.truncate}
    return {"truncation": balanced.truncate, "residualisation": balanced.residualise}


def _reduced(search: Search, balanced: Balanced, bound_order: int | None) -> Design | None:
    """The strategy's design, or None where the original is the answer."""
    problem = search.problem
    if problem.order is not None:
        return search.best_at(problem.order) if problem.order < problem.full_order else None
    first = bound_order if problem.strategy == "bound" else balanced.kept_order
    if first is None:
        return None
    return search.lowest(range(first, min(balanced.minimal_order + 1, problem.full_order)))


def _frequencies(problem: ReduceProblem, peak: float) -> RealArray:
    """The closed loop's grid with its worst frequency, less any pole of the controller."""
    K = problem.controller.positive
    omega = np.union1d(frequency_grid(problem.loop.closed(K)), [peak])
    return omega[np.isfinite(omega) & np.isfinite(K.response(omega)).all(axis=(1, 2))]


def _curves(
    problem: ReduceProblem, design: Design, omega: RealArray, alpha_max: RealArray
) -> Curves | None:
    def mu(controller: Controller) -> RealArray:
        M = problem.loop.closed(controller.positive).response(omega)
        return upper_bound(M, problem.loop.structure).values

    if design.mu is None:
        return None
    error = design.controller.system.response(omega) - problem.controller.system.response(omega)
    finite = np.isfinite(error).all(axis=(1, 2))
    sizes = np.full(len(omega), np.nan)
    sizes[finite] = largest_gain(error[finite])
    return Curves(omega, mu(problem.controller), mu(design.controller), alpha_max, sizes)
