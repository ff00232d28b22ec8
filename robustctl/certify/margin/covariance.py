"""Confirm a radius in the metric of a covariance.

The proofs are about a sphere, for the loop written in new axes. What is left to show is that this
is the written loop, and that the sphere is the covariance's ellipsoid.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, cast

import numpy as np
from flint import arb, fmpq_mat

from robustctl.algebra.arrays import EPS
from robustctl.algebra.expression import exact
from robustctl.algebra.integer_polynomials import to_fraction
from robustctl.certify import balls
from robustctl.certify.margin.bounds import check_bounds
from robustctl.certify.margin.domain import Domain, ModelLimit
from robustctl.certify.margin.referee import check_polynomial
from robustctl.certify.margin.result import CovarianceMargin, MarginResult, MarginWitness
from robustctl.certify.written import Written
from robustctl.errors import ProblemError
from robustctl.outcome import Bracket, Check, Evidence
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.model import Model, nominal_values
from robustctl.uncertain.polynomial.covariance import FACTOR_ROUNDING, Covariance
from robustctl.uncertain.polynomial.family import MarginProblem
from robustctl.uncertain.polynomial.route import on_route, whitened

Problem = MarginProblem | FeedbackLoop
_SAME = 1e-9
_CERTAIN = 1e3  # a radius at which the confidence is 1 in floating point


def widened(bounds: Bracket) -> Bracket:
    """The bounds on the distance that follow from those in the axes."""
    return Bracket(bounds.lower * (1 - FACTOR_ROUNDING), bounds.upper * (1 + FACTOR_ROUNDING))


def model_limit(problem: Problem, witness: MarginWitness | None) -> ModelLimit:
    nominal = nominal_values(problem.parameters)
    return (witness and Domain(problem).limit(nominal, witness.parameters)) or ModelLimit()


def without_radius(result: MarginResult) -> MarginResult:
    """The figures that do not depend on the covariance."""
    if result.box is None:
        result = replace(result, vanishing_denominator=None, domain_limit=None)
    radius = Bracket(0.0, math.inf if result.nominal_stable else 0.0)
    return replace(result, radius=radius, witness=None, covariance=None)


def check_covariance(problem: Problem, result: MarginResult) -> list[Check]:
    claim, name = result.covariance, "covariance"
    unused = result.distances, result.certificate, result.cover, result.lft_certificate
    if any(unused) or (claim is not None) != result.nominal_stable:
        return [Check(name, False, "a stable loop has its proof here, and only here")]
    if claim is None:
        absent = result.radius == Bracket(0.0, 0.0) and result.witness is None
        return [Check(name, absent, "an unstable loop has no radius", Evidence.EXACT)]
    try:
        loop = on_route(whitened(problem), claim.route)
    except ProblemError as error:
        return [Check("route", False, f"the problem cannot take it: {error}", Evidence.EXACT)]
    if isinstance(loop, FeedbackLoop):
        from robustctl.certify.margin.lft_check import check_radius

        checks = check_radius(loop, result, claim.in_axes, claim.lft_certificate)
    else:
        checks = [replace(check_polynomial(loop, []), name="loop in the axes")]
        checks += check_bounds("radius", loop, loop.declared, loop.ball, claim.in_axes)
    if not all(each.passed for each in checks):
        return checks
    detail = "the radius, its witness and its confidence follow from the proof in the axes"
    fault = _figures_fault(problem, result, claim)
    return [*checks, check_axes(problem, loop), Check.of(name, fault, detail, Evidence.FLOATING)]


def check_axes(problem: Problem, loop: Problem) -> Check:
    """Whether `loop` is the problem's in coordinates whose sphere is the ellipsoid."""
    covariance, name = problem.covariance, "axes of the covariance"
    assert covariance is not None
    n, inverse = len(covariance.axes), _factor(covariance).inv()
    S = fmpq_mat([[balls.rational(exact(x)) for x in row] for row in covariance.matrix])
    unit = (inverse * S * inverse.transpose()).tolist()
    # By Gershgorin, the eigenvalues are that near 1, and their roots are half as far.
    gap = max(sum(abs(unit[i][j] - int(i == j)) for j in range(n)) for i in range(n))
    if float(gap) > FACTOR_ROUNDING or {*loop.parameters} != {*covariance.axes}:
        return Check(name, False, "their sphere is not its ellipsoid", Evidence.EXACT)
    # A short step stays within any function's domain, and the referee has the digits to see it.
    steps = np.random.default_rng(0).uniform(0.01, 0.02, n).tolist()
    q = {axis.name: exact(step) for axis, step in zip(covariance.axes, steps, strict=True)}
    p = _point(problem, q)
    keys = ["polynomial"] if problem.polynomial else ["plant", "controller"]
    same = all(_agree(getattr(problem, key), p, getattr(loop, key), q) for key in keys)
    detail = "their sphere is its ellipsoid, and the referee must find the written loop in them"
    return Check(name, same, detail, Evidence.SAMPLED)


def _factor(covariance: Covariance) -> Any:
    n = len(covariance.axes)
    return fmpq_mat(
        [[*map(balls.rational, row), *[0] * (n - len(row))] for row in covariance.factor]
    )


def _point(problem: Problem, q: Mapping[str, Fraction]) -> dict[str, Fraction]:
    covariance = problem.covariance
    assert covariance is not None
    column = fmpq_mat([[balls.rational(q[axis.name])] for axis in covariance.axes])
    point = {p.name: exact(p.nominal) for p in problem.parameters}
    for p, step in zip(
        covariance.parameters, (_factor(covariance) * column).entries(), strict=True
    ):
        point[p.name] += to_fraction(step)
    return point


def _agree(
    written: Model, p: Mapping[str, Fraction], in_axes: Model, q: Mapping[str, Fraction]
) -> bool:
    pair = [Written(m, cast(Mapping[str, float], x)) for m, x in ((written, p), (in_axes, q))]
    for omega in np.array([0.00137, 0.137, 2.37]) / (written.dt or 0.1):
        due, got = (balls.enclosed(model.at, omega) for model in pair)
        if not np.abs(got - due).max() <= _SAME * np.abs(due).max():
            return False
    return True


def _figures_fault(problem: Problem, result: MarginResult, claim: CovarianceMargin) -> str | None:
    covariance = problem.covariance
    assert covariance is not None
    radius, witness, proven = result.radius, result.witness, claim.in_axes.witness
    if radius != widened(claim.in_axes.bounds):
        return "the radius is not the one proven"
    half_square = arb(min(radius.lower, _CERTAIN)) ** 2 / 2
    outside = half_square.gamma_upper(arb(len(covariance.axes)) / 2, regularized=1)
    if not abs(claim.confidence - 1 + float(outside)) <= _SAME:
        return "the confidence is not that of the radius"
    if witness and proven:
        due = _point(problem, {name: exact(x) for name, x in proven.parameters.items()})
        events = [
            (each.frequency, each.piece, each.place, [x.tolist() for x in each.perturbation])
            for each in (witness, proven)
        ]
        if events[0] != events[1] or witness.parameters.keys() != due.keys():
            return "the witness is not the one proven"
        if not all(math.isclose(witness.parameters[x], due[x], rel_tol=EPS) for x in due):
            return "the witness is not the one proven"
    elif witness or proven:
        return "the witness is not the one proven"
    stated = result.vanishing_denominator, result.domain_limit
    if result.box is None and stated != model_limit(problem, witness):
        return "the model does not end at the witness as is stated"
    return None
