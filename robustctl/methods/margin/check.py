"""Confirm a margin from the problem's exact data: both of its bounds, and the status."""

import cmath
import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise

import numpy as np

from robustctl.methods.margin.boundary import size_at
from robustctl.methods.margin.classical_check import check_classical
from robustctl.methods.margin.distance import Margin
from robustctl.methods.margin.nominal_loop import nominal_loop
from robustctl.methods.margin.nonaffine.check import is_witness, proves, vanishing_denominator
from robustctl.methods.margin.poles import are_poles
from robustctl.methods.margin.problem import Ball, Family, MarginProblem, Norm
from robustctl.methods.margin.proof import clears_boundary, clears_hyperplane
from robustctl.methods.margin.reach_check import check_reach
from robustctl.methods.margin.redesigned import analysed
from robustctl.methods.margin.region import Region
from robustctl.methods.margin.result import TOUCHING, Distances, MarginResult, Witness
from robustctl.methods.margin.robustify.check import checks as redesign_checks
from robustctl.methods.margin.robustify.verdict import verdict as redesign_verdict
from robustctl.methods.outcome import Bracket, Check, Status
from robustctl.systems.arrays import EPS
from robustctl.systems.expression import exact
from robustctl.systems.integer_polynomials import integers

# A witness must cancel all but this share of the centre's value at its frequency.
RESIDUAL = Fraction(1, 10**7)
DISTANCE_TOLERANCE = 1e-9
_ROUNDED = Fraction(4 * EPS)


def check(problem: MarginProblem, result: MarginResult, status: Status) -> list[Check]:
    implied, checks = _status(result), []
    settings, controller, record = problem.robustify, result.controller, result.robustify
    if settings and controller and record:
        checks += redesign_checks(problem, settings, controller, record, result.radius, result.box)
        implied, _ = redesign_verdict(settings, record, implied, "")
    elif settings or controller or record:
        return [
            Check("redesign", False, "the result and the problem disagree on whether it is one")
        ]
    problem = analysed(problem, result)
    family, ball, region = problem.perturbed, problem.ball, problem.region
    stable = family.is_stable(ball.centre, region)
    verdict = f"Routh's test in exact arithmetic finds it {'stable' if stable else 'unstable'}"
    listed = are_poles(result.poles, integers(family.at(ball.centre)), bool(region.dt))
    radius = Margin(
        result.radius, result.distances, result.witness, result.certificate, result.cover
    )
    checks += [
        Check("nominal loop", stable == result.nominal_stable, verdict),
        Check("poles", listed, "they must multiply out to the characteristic polynomial"),
        _lower("radius", family, ball, region, radius),
        _upper("radius", family, ball, region, radius),
    ]
    box = problem.declared.box()
    if box is not None and result.box is not None:
        checks += _box(problem.declared, box, region, result.box, result)
    if all(claim.passed for claim in checks):
        checks += _denominator(problem, box, result)
        checks += [check_reach(problem, result)] if result.reach else []
    checks += check_classical(nominal_loop(problem), result.classical)
    follows = _fields_apply(problem, box, result) and status is implied
    return [*checks, Check("status", follows, f"the bounds imply '{implied}'")]


def _fields_apply(problem: MarginProblem, box: Ball | None, result: MarginResult) -> bool:
    """A figure that does not apply to the problem would otherwise go untested."""
    if result.distances is not None and not problem.perturbed.is_affine:
        return False
    if box is not None:
        return result.box is not None
    factors = (result.box, result.ellipsoid_box, result.inscribed_box)
    return all(each is None for each in (*factors, result.box_witness, result.counterexample))


def _denominator(problem: MarginProblem, box: Ball | None, result: MarginResult) -> list[Check]:
    family, ball, witness = (
        (problem.declared, box, result.box_witness)
        if box and result.box
        else (problem.perturbed, problem.ball, result.witness)
    )
    due = vanishing_denominator(family, ball, witness) if witness else None
    if due is None and result.vanishing_denominator is None:
        return []
    same = due == result.vanishing_denominator
    return [Check("vanishing denominator", same, f"at the witness it is {due or 'none'}")]


def _status(result: MarginResult) -> Status:
    box = result.box
    if not result.nominal_stable or result.counterexample is not None:
        return Status.FAILED
    if box is None:
        return Status.OK if result.radius.lower > 0 else Status.INCONCLUSIVE
    if box.lower > 1:
        return Status.OK
    return Status.FAILED if box.upper < 1 - TOUCHING else Status.INCONCLUSIVE


def _box(
    family: Family, box: Ball, region: Region, bounds: Bracket, result: MarginResult
) -> list[Check]:
    distances = Distances(bounds.lower, bounds.lower, bounds.lower)
    claim = Margin(bounds, distances, result.box_witness, result.box_certificate, result.box_cover)
    checks = [_lower("box", family, box, region, claim), _upper("box", family, box, region, claim)]
    if factors := [f for f in (result.inscribed_box, result.ellipsoid_box) if f is not None]:
        inside = all(low <= high for low, high in pairwise([0, *factors, bounds.lower]))
        checks.append(Check("boxes from the ellipsoid", inside, "they must be within the box"))
    if result.counterexample is not None:
        point = _exact_point(result.counterexample, box)
        broken = point is not None and box.holds(point) and not family.is_stable(point, region)
        checks.append(Check("counterexample", broken, "it must be in range and fail Routh's test"))
    return checks


def _lower(name: str, family: Family, ball: Ball, region: Region, claim: Margin) -> Check:
    name = f"{name}, lower bound"
    if not family.is_affine:
        proven = proves(family, ball, region, claim.bounds.lower, claim.cover)
        return Check(name, proven, "the cover must prove every part of the ball stable")
    distances = claim.distances or Distances(0.0, 0.0, 0.0)
    claimed = (distances.zero, distances.degree, distances.crossing)
    if not all(0 <= claim.bounds.lower <= distance for distance in claimed):
        return Check(name, False, "it exceeds one of the distances")
    if not any(claimed):
        return Check(name, True, "no margin is claimed")
    rows = family.about(ball)
    if not region.contains(rows[0]):
        return Check(name, False, "the centre is unstable")
    if not clears_hyperplane(rows[:, -1], distances.degree, ball.norm):
        return Check(name, False, "the degree drops sooner")
    certificates = dict(enumerate(claim.certificate or ()))
    for index, piece in enumerate(region.pieces):
        mapped = piece.mapped(rows)
        ends = (0, -1) if cmath.isfinite(piece.point(math.inf)) else (0,)
        if not all(clears_hyperplane(mapped[:, end], distances.zero, ball.norm) for end in ends):
            return Check(name, False, "a real root reaches the boundary sooner")
        if not clears_boundary(
            piece, mapped, distances.crossing, ball.norm, certificates.get(index)
        ):
            return Check(name, False, "the certificate does not hold at every frequency")
    return Check(name, True, "proven at every frequency, in exact arithmetic")


def _upper(name: str, family: Family, ball: Ball, region: Region, claim: Margin) -> Check:
    name, bounds, witness = f"{name}, upper bound", claim.bounds, claim.witness
    if not bounds.lower <= bounds.upper:
        return Check(name, False, "it is below the lower bound")
    if witness is None:
        if math.isinf(bounds.upper):
            return Check(name, True, "none is claimed")
        unstable = not family.is_stable(ball.centre, region)
        return Check(name, unstable, "the centre is unstable" if unstable else "it has no witness")
    point = _exact_point(witness.parameters, ball)
    if point is None or not _distance(point, ball) <= bounds.upper * (1 + DISTANCE_TOLERANCE):
        return Check(name, False, "the witness is farther away")
    if not family.is_affine:
        broken = is_witness(family, ball, region, bounds.upper, witness)
        return Check(name, broken, "the witness must be that near, and fail the exact test")
    if not _on_boundary(family, ball, region, point, witness):
        return Check(name, False, "the witness has no root at its frequency")
    return Check(name, True, "the witness is that near, and on the stability boundary")


def _exact_point(values: Mapping[str, float], ball: Ball) -> dict[str, Fraction] | None:
    if values.keys() != ball.centre.keys() or not all(map(math.isfinite, values.values())):
        return None
    return {name: exact(value) for name, value in values.items()}


def _distance(point: Mapping[str, Fraction], ball: Ball) -> float:
    """From the centre, less what rounding the point to floats may have added."""
    steps = [0.0]
    for name, centre in ball.centre.items():
        if (change := abs(point[name] - centre) - _ROUNDED * abs(point[name])) > 0:
            steps.append(float(change / ball.scales[name]) if name in ball.scales else math.inf)
    if ball.norm is Norm.EUCLIDEAN:
        return math.hypot(*steps)
    return max(steps) if ball.norm is Norm.BOX else sum(steps)


def _on_boundary(
    family: Family, ball: Ball, region: Region, point: Mapping[str, Fraction], witness: Witness
) -> bool:
    index, place = witness.piece, witness.place
    if not (0 <= index < len(region.pieces) and place >= 0):
        return False
    piece = region.pieces[index]

    def magnitude(coefficients: np.ndarray) -> Fraction:
        if math.isinf(place):
            return Fraction(abs(coefficients[-1]))
        return size_at(coefficients, piece.argument(place))

    terms = [family.parts[name] * value for name, value in point.items() if name in ball.scales]
    rows = integers(np.array([family.at(point), family.at(ball.centre), *terms]))
    residual, central, *rounded = map(magnitude, piece.mapped(rows))
    allowed = RESIDUAL * central + _ROUNDED * sum(rounded)
    return residual <= allowed and math.isclose(witness.frequency, region.frequency(index, place))
