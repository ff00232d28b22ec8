"""Confirm a margin from the problem's exact data: both of its bounds, and the status."""

import math
from dataclasses import replace

from robustctl.algebra.expression import exact
from robustctl.certify.margin.bounds import check_bounds, exact_point, vanishing_denominator
from robustctl.certify.margin.classical import check_classical
from robustctl.certify.margin.figures import are_poles, check_ellipsoid, check_reach
from robustctl.certify.margin.referee import check_polynomial, is_loop_gain, is_stable_at
from robustctl.certify.margin.result import Audit, MarginResult, implied_status
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import Controller
from robustctl.outcome import Check, Evidence, Status, weakest
from robustctl.uncertain.feedback import FeedbackLoop, Uncertainties
from robustctl.uncertain.model import Model
from robustctl.uncertain.polynomial.family import Ball, MarginProblem
from robustctl.uncertain.polynomial.hold import GUARD
from robustctl.uncertain.polynomial.loop import as_model, nominal_loop
from robustctl.uncertain.polynomial.region import Disc, HalfPlane, Region
from robustctl.uncertain.polynomial.route import on_route

EXACT = Evidence.EXACT


def check_margins(
    problem: MarginProblem | FeedbackLoop, result: MarginResult, status: Status
) -> list[Check]:
    """The checks of a result that only analyses the given loop, on the route that it names."""
    if result.stable_gains is not None or result.crossovers or result.band or result.unseen:
        return [Check("status", False, "a figure is given that does not apply", EXACT)]
    try:
        problem = on_route(problem, result.route)
    except ProblemError as error:
        return [Check("route", False, f"the problem cannot take it: {error}", EXACT)]
    if isinstance(problem, FeedbackLoop):
        from robustctl.certify.margin.lft_check import check_lft

        return check_lft(problem, result, status)
    if problem.robustify or result.controller or result.robustify:
        fault = "the result and the problem disagree on whether it is one"
        return [Check("redesign", False, fault, EXACT)]
    return check_figures(problem, result, status, implied_status(result))


def check_figures(
    problem: MarginProblem, result: MarginResult, status: Status, implied: Status
) -> list[Check]:
    """Every figure of the result. `implied` is the status that must follow from them."""
    checks = _nominal(problem, result)
    if problem.covariance is None:
        checks += check_bounds(
            "radius", problem, problem.perturbed, problem.ball, result.radius_margin
        )
    if (box := problem.declared.box()) is not None:
        checks += _box(problem, box, result)
    if all(claim.passed for claim in checks):
        checks += _denominator(problem, box, result)
        checks += [check_reach(problem, result)] if result.reach else []
    checks += _classical(problem, result)
    follows = _fields_apply(problem, box, result) and status is implied
    return [*checks, Check("status", follows, f"the bounds imply '{implied}'", EXACT)]


def _nominal(problem: MarginProblem, result: MarginResult) -> list[Check]:
    family, ball, region = problem.perturbed, problem.ball, problem.region
    witnesses = [w.parameters for w in (result.witness, result.box_witness) if w]
    points = [
        {name: exact(value) for name, value in values.items()}
        for values in (*witnesses, result.counterexample)
        if values and all(map(math.isfinite, values.values()))
    ]
    stable = family.is_stable(ball.centre, region)
    # Freed coefficients may have been rounded, which the declared family has not.
    written = problem.declared if problem.declared.order == family.order else family
    refereed = is_stable_at(problem, written, written.hypersphere().centre)
    agreed = stable == result.nominal_stable == refereed
    verdict = f"Routh's test finds it {'stable' if stable else 'unstable'}"
    listed = are_poles(result.poles, family.at(ball.centre), bool(region.dt))
    return [
        check_polynomial(problem, points),
        Check("nominal loop", agreed, f"{verdict}, and the referee must agree", EXACT),
        Check("poles", listed, "they must multiply out to the characteristic polynomial"),
    ]


def _box(problem: MarginProblem, box: Ball, result: MarginResult) -> list[Check]:
    if (claim := result.box_margin) is None:
        return []
    family = problem.declared
    checks = check_bounds("box", problem, family, box, claim)
    checks += check_ellipsoid(problem, box, result)
    if result.counterexample is not None:
        point = exact_point(result.counterexample, box)
        broken = (
            point is not None
            and box.holds(point)
            and not family.is_stable(point, problem.region)
            and not is_stable_at(problem, family, point)
        )
        detail = "it must be in range and fail Routh's test"
        checks.append(Check("counterexample", broken, detail, EXACT))
    return checks


def _classical(problem: MarginProblem, result: MarginResult) -> list[Check]:
    loop = nominal_loop(problem)
    if loop is not None and not is_loop_gain(problem, loop):
        return [Check("classical margins", False, "the loop gain is not the one written")]
    return check_classical(loop, result.classical)


def _fields_apply(problem: MarginProblem, box: Ball | None, result: MarginResult) -> bool:
    """A figure that does not apply to the problem would otherwise go untested."""
    proofs = result.lft_certificate, result.box_lft_certificate
    witnesses = [each for each in (result.witness, result.box_witness) if each]
    if any(
        (
            *proofs,
            result.blocks,
            result.neutral,
            result.domain_limit,
            result.covariance,
            result.route == "lft",
        )
    ):
        return False
    if any(each.perturbation for each in witnesses):
        return False
    if result.distances is not None and not problem.perturbed.is_affine:
        return False
    if result.reach and not result.nominal_stable:
        return False
    if box is not None:
        return result.box is not None
    factors = (result.box, result.ellipsoid_box, result.inscribed_box, result.ellipsoid)
    return all(each is None for each in (*factors, result.box_witness, result.counterexample))


def _denominator(problem: MarginProblem, box: Ball | None, result: MarginResult) -> list[Check]:
    family, ball, witness = (
        (problem.declared, box, result.box_witness)
        if box and result.box
        else (problem.perturbed, problem.ball, result.witness)
    )
    due = vanishing_denominator(family, ball, witness)
    if due is None and result.vanishing_denominator is None:
        return []
    same = due == result.vanishing_denominator
    return [Check("vanishing denominator", same, f"at the witness it is {due or 'none'}", EXACT)]


def audit_check(
    plant: Model,
    controller: Controller,
    found: Audit,
    uncertainty: Uncertainties = (),
    region: Region | None = None,
) -> Check:
    """The checks of a design method's stored margins, as one."""
    loop = audit_loop(plant, controller, uncertainty, region)
    checks = check_margins(loop, found.margin, found.status)
    fault = "; ".join(f"{each.name}: {each.detail}" for each in checks if not each.passed)
    # The referee's samples add to the proofs, and do not weaken them.
    kinds = [each.evidence for each in checks if each.evidence and "lower bound" in each.name]
    detail = f"the checks of margin confirm '{found.status}'"
    return Check.of("whole family", fault or None, detail, weakest(*kinds))


def audit_loop(
    plant: Model, controller: Controller, uncertainty: Uncertainties, region: Region | None = None
) -> FeedbackLoop:
    """Plain stability, or the `region`, of this loop over the plant's declared ranges."""
    # Weights in step with the ranges keep the radius, which is not wanted here, cheap.
    parameters = tuple(
        replace(p, weight=(p.range.half_width if p.range else 0) or abs(p.nominal) or 1.0)
        for p in plant.parameters
    )
    positive = controller.feedback == "positive"
    return FeedbackLoop(
        replace(plant, parameters=parameters),
        as_model(controller, positive),
        positive,
        tuple(uncertainty),
        region or Region((Disc(1 - GUARD * plant.zoh) if plant.dt else HalfPlane(),), plant.dt),
    )
