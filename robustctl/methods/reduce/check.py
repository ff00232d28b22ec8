"""Confirm a reduction from the problem's data and the stored result alone."""

import numpy as np

from robustctl.certify.mu.claims import (
    enclosed_proof,
    loop_checks,
    pole_checks,
    returned,
    status_check,
    status_of,
)
from robustctl.certify.mu.family import checking_cover
from robustctl.certify.mu.referee import Comparison, guarded
from robustctl.certify.referee import seeded_frequencies
from robustctl.linalg.stability import poles
from robustctl.lti.frequencies import frequency_grid
from robustctl.lti.reduction import Balanced, balance
from robustctl.lti.statespace import StateSpace
from robustctl.methods.reduce.model import check as model_check
from robustctl.methods.reduce.model.problem import ModelProblem, ModelResult
from robustctl.methods.reduce.problem import ORIGINAL, ReduceProblem, ReduceResult
from robustctl.outcome import Check, Evidence, Status

MODEL_TOLERANCE = 1e-6
WEAK = 1e-4  # of the largest Hankel value; rounding leaves a weaker state less well balanced
BALANCED = 1e-3


def check(
    problem: ReduceProblem | ModelProblem, result: ReduceResult | ModelResult, status: Status
) -> list[Check]:
    if isinstance(problem, ModelProblem) and isinstance(result, ModelResult):
        return model_check.check(problem, result, status)
    if isinstance(problem, ModelProblem) or isinstance(result, ModelResult):
        return [Check("result", False, "it has a model just if the problem has one")]
    return _check_loop(problem, result, status)


@checking_cover
def _check_loop(problem: ReduceProblem, result: ReduceResult, status: Status) -> list[Check]:
    balanced = balance(problem.controller.positive)
    original = problem.comparison()
    reduced = returned(problem.written.loop, problem.loop, result.controller)
    hankel = _hankel_fault(balanced, result) or guarded(lambda: _balance_fault(problem, balanced))
    checks = [
        Check.of("order", _order_fault(problem, result), f"{result.order} state(s)"),
        *loop_checks("returned loop", reduced, result.mu),
        *loop_checks("original loop", original, result.full_mu),
        Check.of("Hankel values", hankel, "they balance the written controller", Evidence.SAMPLED),
        status_check(status, result.mu, problem.mu_max),
    ]
    if status is Status.OK:
        checks += pole_checks(result.controller, problem.max_pole)
    if result.method == ORIGINAL and not _same_model(
        result.controller.positive, problem.controller.positive
    ):
        checks.append(Check("method", False, "this is not the original controller"))
    if result.bound_order is not None or result.allowance:
        fault = _bound_fault(problem, original, balanced, result)
        checks.append(Check.of("a-priori order", fault, "its error bound is tolerated"))
    return checks


def _same_model(stored: StateSpace, due: StateSpace) -> bool:
    """By response, since a stored controller may be realised in other states."""
    if (stored.order, stored.D.shape) != (due.order, due.D.shape):
        return False
    omega = frequency_grid(due)
    ours, theirs = due.response(omega), stored.response(omega)
    finite = np.isfinite(ours).all(axis=(1, 2))
    sizes = np.abs(ours[finite]).max(axis=(1, 2), keepdims=True)
    allowed = MODEL_TOLERANCE * (sizes + np.median(sizes))
    return bool((np.abs(theirs[finite] - ours[finite]) <= allowed).all())


def _order_fault(problem: ReduceProblem, result: ReduceResult) -> str | None:
    if (result.order, result.full_order) != (result.controller.system.order, problem.full_order):
        return "the stated orders are not those of the controllers"
    if problem.order is not None and result.order > problem.order and result.full_mu is not None:
        return f"order {problem.order} was asked for"
    return None


def _hankel_fault(balanced: Balanced, result: ReduceResult) -> str | None:
    values, stated = balanced.hankel_singular_values, result.hankel_singular_values
    if (result.kept_order, len(stated)) != (balanced.kept_order, len(values)):
        return f"the controller has {len(values)} stable state(s)"
    agree = np.abs(stated - values) <= MODEL_TOLERANCE * values.max(initial=0.0)
    return None if agree.all() else "they are not the controller's"


def _balance_fault(problem: ReduceProblem, balanced: Balanced) -> str | None:
    """The balanced model must be the written controller, with the Hankel values as its Gramians."""
    stable, dt = balanced.stable, balanced.stable.dt
    h = balanced.hankel_singular_values[: stable.order]
    strong = np.ix_(*[h > WEAK * h.max(initial=0.0)] * 2)
    for A, B in ((stable.A, stable.B), (stable.A.T, stable.C.T)):
        E = A - np.eye(len(A)) * bool(dt)
        residual = E * h + (E * h).T + B @ B.T + (E * h @ E.T) * bool(dt)
        terms, drive = np.abs(E * h), np.linalg.norm(B, axis=1)
        allowed = BALANCED * (terms + terms.T + np.outer(drive, drive))
        if (np.abs(residual) > allowed)[strong].any():
            return "they do not solve the Lyapunov equations"
    whole, sign = balanced.truncate(balanced.minimal_order), 1 if problem.written.positive else -1
    # The odd factor keeps off any undamped pole of the part that is kept.
    for omega in (w * 3 / np.pi for w in seeded_frequencies(poles(stable.A, dt=dt), dt)[:-1]):
        written = sign * problem.written.K.response(omega)
        scale = np.abs(written).max() + h.max(initial=0.0)
        if not np.abs(whole.response(omega)[0] - written).max() <= BALANCED * scale:
            return f"the balanced model is not the written controller at {omega:.6g} rad/s"
    return None


def _bound_fault(
    problem: ReduceProblem, original: Comparison, balanced: Balanced, result: ReduceResult
) -> str | None:
    if status_of(result.full_mu, problem.mu_max) is not Status.OK:
        return "the original is not proven to meet mu_max"
    order, allowance = result.bound_order, result.allowance
    if order == problem.full_order and allowance is None:
        return None
    if order is None or allowance is None or not balanced.kept_order <= order < problem.full_order:
        return f"order {order} has no proof"
    dropped = balanced.hankel_singular_values[order - balanced.kept_order :]
    if not 2 * dropped.sum() <= allowance.size * (1 + MODEL_TOLERANCE):
        return f"the error bound at order {order} exceeds the allowance"
    if not allowance.certificate.level <= 1:
        return "the certificate's level is above 1"
    proof, error = allowance.certificate, (allowance.size, problem.mu_max)
    both, fault = enclosed_proof(original, allowance.view, proof, error)
    return fault or guarded(lambda: both.upper_fault(proof))
