"""Confirm a margin from the problem's exact data: both of its bounds, and the status."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from robustctl.methods.margin.boundary import is_hurwitz
from robustctl.methods.margin.problem import Ball, Family, MarginProblem, Norm, integers
from robustctl.methods.margin.proof import clears_axis, clears_hyperplane
from robustctl.methods.margin.result import TOUCHING, Certificate, Distances, MarginResult, Witness
from robustctl.methods.outcome import Bracket, Check, Status
from robustctl.systems.arrays import EPS
from robustctl.systems.expression import exact

# A witness must cancel all but this share of the centre's value at its frequency.
RESIDUAL = Fraction(1, 10**7)
DISTANCE_TOLERANCE = 1e-9
_ROUNDED = Fraction(4 * EPS)


def check(problem: MarginProblem, result: MarginResult, status: Status) -> list[Check]:
    family = problem.perturbed
    sphere = family.hypersphere()
    stable = _is_stable(family, sphere.centre)
    verdict = f"Routh's test in exact arithmetic finds it {'stable' if stable else 'unstable'}"
    checks = [Check("nominal loop", stable == result.nominal_stable, verdict)]
    distances = result.distances or Distances(0.0, 0.0, 0.0)
    checks += [
        _lower("radius", family, sphere, result.radius, distances, result.certificate),
        _upper("radius", family, sphere, result.radius, result.witness),
    ]
    box = problem.declared.box()
    if box is not None and result.box is not None:
        checks += _box(problem.declared, box, result.box, result)
    complete = (box is None) == (result.box is None)
    follows = complete and status is _status(result)
    return [*checks, Check("status", follows, f"the bounds imply '{_status(result)}'")]


def _status(result: MarginResult) -> Status:
    box = result.box
    if not result.nominal_stable or result.counterexample is not None:
        return Status.FAILED
    if box is None:
        return Status.OK if result.radius.lower > 0 else Status.INCONCLUSIVE
    if box.lower > 1:
        return Status.OK
    return Status.FAILED if box.upper < 1 - TOUCHING else Status.INCONCLUSIVE


def _box(family: Family, box: Ball, bounds: Bracket, result: MarginResult) -> list[Check]:
    distances = Distances(bounds.lower, bounds.lower, bounds.lower)
    factors = (result.inscribed_box, result.ellipsoid_box)
    inside = all(factor is not None and factor <= bounds.lower for factor in factors)
    checks = [
        _lower("box", family, box, bounds, distances, result.box_certificate),
        _upper("box", family, box, bounds, result.box_witness),
        Check("boxes from the ellipsoid", inside, "they must lie within the proven box"),
    ]
    if result.counterexample is not None:
        point = _exact_point(result.counterexample, box)
        broken = (
            point is not None
            and all(abs(point[n] - c) <= box.scales.get(n, 0) for n, c in box.centre.items())
            and not _is_stable(family, point)
        )
        checks.append(Check("counterexample", broken, "it must be in range and fail Routh's test"))
    return checks


def _lower(
    name: str,
    family: Family,
    ball: Ball,
    bounds: Bracket,
    distances: Distances,
    certificate: Certificate | None,
) -> Check:
    name = f"{name}, lower bound"
    claimed = (distances.zero, distances.degree, distances.crossing)
    if not all(0 <= bounds.lower <= distance for distance in claimed):
        return Check(name, False, "it exceeds one of the distances")
    if not any(claimed):
        return Check(name, True, "no margin is claimed")
    rows = family.about(ball)
    if not is_hurwitz(rows[0]):
        return Check(name, False, "the centre is unstable")
    if not clears_hyperplane(rows[:, 0], distances.zero, ball.norm):
        return Check(name, False, "a root reaches the origin sooner")
    if not clears_hyperplane(rows[:, -1], distances.degree, ball.norm):
        return Check(name, False, "the degree drops sooner")
    if not clears_axis(rows, distances.crossing, ball.norm, certificate):
        return Check(name, False, "the certificate does not hold at every frequency")
    return Check(name, True, "proven at every frequency, in exact arithmetic")


def _upper(
    name: str, family: Family, ball: Ball, bounds: Bracket, witness: Witness | None
) -> Check:
    name = f"{name}, upper bound"
    if not bounds.lower <= bounds.upper:
        return Check(name, False, "it is below the lower bound")
    if witness is None:
        if math.isinf(bounds.upper):
            return Check(name, True, "none is claimed")
        unstable = not _is_stable(family, ball.centre)
        return Check(name, unstable, "the centre is unstable" if unstable else "it has no witness")
    point = _exact_point(witness.parameters, ball)
    if point is None or not _distance(point, ball) <= bounds.upper * (1 + DISTANCE_TOLERANCE):
        return Check(name, False, "the witness is farther away")
    if not (witness.frequency >= 0 and _on_boundary(family, ball, point, witness.frequency)):
        return Check(name, False, "the witness has no root at its frequency")
    return Check(name, True, "the witness is that near, and on the stability boundary")


def _is_stable(family: Family, point: Mapping[str, Fraction]) -> bool:
    return is_hurwitz(integers(family.at(point)))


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
    return max(steps) if ball.norm is Norm.BOX else math.hypot(*steps)


def _on_boundary(family: Family, ball: Ball, point: Mapping[str, Fraction], omega: float) -> bool:
    def magnitude(coefficients: np.ndarray) -> Fraction:
        if math.isinf(omega):
            return Fraction(abs(coefficients[-1]))
        w, real, imaginary = Fraction(omega), Fraction(0), Fraction(0)
        for coefficient in coefficients[::-1]:
            real, imaginary = coefficient - w * imaginary, w * real
        return abs(real) + abs(imaginary)

    rounding = sum(abs(value) * magnitude(family.parts[name]) for name, value in point.items())
    allowed = RESIDUAL * magnitude(family.at(ball.centre)) + _ROUNDED * rounding
    return magnitude(family.at(point)) <= allowed
