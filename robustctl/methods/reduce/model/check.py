"""Confirm a reduced model against the written one, by the referee's bound on their difference."""

import numpy as np

from robustctl.certify.model_error import ModelError
from robustctl.certify.referee import seeded_frequencies
from robustctl.certify.written import Written
from robustctl.errors import NumericalError
from robustctl.methods.reduce.model.problem import HANKEL_TOLERANCE, ModelProblem, ModelResult
from robustctl.outcome import Check, Evidence, Status, close

KEPT_TOLERANCE = 1e-6
MODEL_TOLERANCE = 1e-4  # of the model's size: the most that rounding may have done to it


def check(problem: ModelProblem, result: ModelResult, status: Status) -> list[Check]:
    checks = [Check.of("order", _order_fault(problem, result), f"{result.order} state(s)")]
    if not checks[0].passed:
        return checks
    try:
        error = problem.error_of(result.model.system)
        mismatch, kept_size = error.kept_mismatch()
        size = result.hankel_singular_values.max(initial=0.0) + np.abs(problem.system.D).max()
        rounding = MODEL_TOLERANCE * (size + KEPT_TOLERANCE * kept_size)
        bracket, hankel = _error_fault(error, result), _hankel_fault(problem, result, rounding)
        response, method = _response_fault(problem, result), _method_fault(error, result, rounding)
    except NumericalError as fault:
        return [*checks, Check("error", False, str(fault))]
    checks += [
        Check.of("error", bracket, "reached, and exceeded at no frequency"),
        Check.of("response", response, "the written model agrees", Evidence.SAMPLED),
        Check.of("Hankel values", hankel, "they and their bounds are the written model's"),
        Check.of("method", method, result.method),
    ]
    if result.kept_order:
        same = mismatch <= KEPT_TOLERANCE and not error.keeps_stable_pole
        differs = None if same else "it is not the model's unstable and marginal part"
        checks.append(Check.of("kept part", differs, "it is the model's own", Evidence.SAMPLED))
    limit = np.inf if problem.error is None else problem.error
    if status is Status.OK:
        checks.append(
            Check("status", result.error.upper <= limit, "error.upper must be within any limit")
        )
    elif status is Status.FAILED:
        missed = result.error.lower > limit and problem.order is not None
        checks.append(Check("status", missed, "error.lower must exceed the limit"))
    return checks


def _order_fault(problem: ModelProblem, result: ModelResult) -> str | None:
    reduced, full = result.model.system, problem.system
    if (reduced.D.shape, reduced.dt) != (problem.written.form.shape, problem.written.dt):
        return "the inputs, outputs or sample time are not the model's"
    if result.model.dead_times != problem.dead_times:
        return "the dead time is not the model's"
    stated = result.order, result.full_order, result.kept_order, len(result.hankel_singular_values)
    kept = problem.balanced.kept_order
    if stated != (reduced.order, full.order, kept, full.order - kept):
        return "the stated orders are not those of the models"
    if not kept <= result.order <= (full.order if problem.order is None else problem.order):
        return "this order was not asked for"
    if problem.reduction != "best" and result.method not in (problem.reduction, "original"):
        return f"{problem.reduction} was asked for"
    return None


def _error_fault(error: ModelError, result: ModelResult) -> str | None:
    stated, top = result.error, np.pi / error.dt if error.dt else np.inf
    if not (0 <= stated.lower <= stated.upper < np.inf and 0 <= stated.frequency <= top):
        return "this is no bracket at a frequency of the axis"
    if error.at(stated.frequency).lower < stated.lower:
        return f"it is below {stated.lower:.6g} at {stated.frequency:.6g} rad/s"
    return None if error.is_below(stated.upper) else f"it exceeds {stated.upper:.6g}"


def _response_fault(problem: ModelProblem, result: ModelResult) -> str | None:
    """From the text as written, dead times included, and with no split into parts."""
    G, reduced = Written(problem.written), Written(result.model.system)
    delays = result.model.dead_times.by_entry(*G.shape)
    poles = np.linalg.eigvals(problem.balanced.stable.A).astype(complex)
    for omega in seeded_frequencies(poles, G.dt)[:-1]:
        omega *= 3 / np.pi  # The odd factor keeps off any undamped pole.
        ours, theirs = G.response(omega), reduced.response(omega) * np.exp(-1j * omega * delays)
        phase = KEPT_TOLERANCE * omega * delays.max()
        rounding = (MODEL_TOLERANCE * bool(result.kept_order) + KEPT_TOLERANCE + phase) * abs(ours)
        if not np.linalg.norm(ours - theirs, 2) <= result.error.upper + rounding.sum():
            return f"the error is larger at {omega:.6g} rad/s"
    return None


def _hankel_fault(problem: ModelProblem, result: ModelResult, rounding: float) -> str | None:
    (values, distance), stated = problem.confirmed_hankel_values, result.hankel_singular_values
    if not distance <= rounding:
        return "rounding has spoilt the balanced model"
    if not (np.abs(stated - values) <= HANKEL_TOLERANCE * values + distance).all():
        return "they are not the model's"
    r = result.order - result.kept_order
    if not close(result.error_bound, float(2 * stated[r:].sum())):
        return "the a-priori bound is not twice the sum of those dropped"
    floors = np.append(np.maximum(values * (1 - HANKEL_TOLERANCE) - distance, 0), 0)
    if not 0 <= result.least_error <= floors[r]:
        return "they do not prove the least error"
    if problem.error is None or result.least_order is None:
        return None if problem.error is result.least_order else "a least order goes with `error`"
    proven = result.kept_order + (floors > problem.error).sum()
    return None if result.least_order <= proven else "they do not prove the least order"


def _method_fault(error: ModelError, result: ModelResult, rounding: float) -> str | None:
    if (result.method == "original") != (result.order == result.full_order):
        return "the original, and nothing else, has the full order"
    if result.method == "residualisation" and error.at(0.0).lower > rounding / 100:
        return "the steady-state gain has changed"
    if result.method == "truncation" and not error.dt and error.at(np.inf).lower > rounding / 100:
        return "the feedthrough has changed"
    return None
