"""The stability hypersphere about the nominal values, and the box about the ranges' centres."""

import math
from dataclasses import replace

import numpy as np

from robustctl.methods.margin.boundary import central_octave, is_hurwitz, time_scaled
from robustctl.methods.margin.distance import Margin, margin
from robustctl.methods.margin.problem import Ball, Family, MarginProblem, Norm, integers
from robustctl.methods.margin.result import TOUCHING, MarginResult
from robustctl.methods.outcome import Bracket, Effort, Outcome, Status
from robustctl.systems.arrays import ComplexArray
from robustctl.systems.expression import exact

AGREEMENT = 1e-6


def solve(problem: MarginProblem, effort: Effort) -> Outcome[MarginResult]:
    family = problem.perturbed
    sphere = family.hypersphere()
    nominal = integers(family.at(sphere.centre))
    effort.progress("bounding the radius over frequency")
    radius = margin(family, sphere, effort)
    result = MarginResult(
        nominal_stable=radius.distances is not None,
        poles=_roots(nominal),
        radius=radius.bounds,
        distances=radius.distances,
        witness=radius.witness,
        certificate=radius.certificate,
    )
    if (box := problem.declared.box()) is not None:
        effort.progress("bounding the box over frequency")
        result = _with_box(result, problem, box, radius, effort)
    status, message = _verdict(result, family.order)
    return Outcome(status, message, result, _warnings(problem, result))


def _with_box(
    result: MarginResult, problem: MarginProblem, box: Ball, radius: Margin, effort: Effort
) -> MarginResult:
    """Add the exact box, and the paper's sufficient conditions for it (Theorems 6.1 and 6.2)."""
    family = problem.declared
    exact_box = margin(family, box, effort)
    sphere = family.hypersphere()
    ellipsoid = Ball(box.centre, {name: sphere.scales[name] for name in box.scales}, Norm.EUCLIDEAN)
    reusable = ellipsoid == sphere and problem.coefficients is None
    around = radius if reusable else margin(family, ellipsoid, effort)
    inscribed = improved = exact_box.bounds.lower
    if around.distances and box.scales:
        corner = math.hypot(*(width / sphere.scales[name] for name, width in box.scales.items()))
        # The exact box already holds Theorem 6.2's terms for the two hyperplanes.
        improved = min(improved, around.distances.crossing / corner)
        inscribed = min(improved, around.bounds.lower / corner)
    return replace(
        result,
        box=exact_box.bounds,
        ellipsoid_box=improved,
        inscribed_box=inscribed,
        box_witness=exact_box.witness,
        box_certificate=exact_box.certificate,
        counterexample=_counterexample(family, box, exact_box),
    )


def _counterexample(family: Family, box: Ball, found: Margin) -> dict[str, float] | None:
    """A point of the declared ranges that fails Routh's test, on the ray through the witness."""
    if found.bounds.lower > 1:
        return None
    centre = {name: float(value) for name, value in box.centre.items()}
    target = found.witness.parameters if found.witness else centre
    reach = found.bounds.upper if found.witness else 1.0
    for stretch in (1 / reach, 1.1, 1.001, 1 + TOUCHING, 1.0):
        point = dict(centre)
        for name, width in box.scales.items():
            q = stretch * (target[name] - centre[name]) / float(width)
            step = exact(math.copysign(1, q) if abs(q) > 1 - TOUCHING else q)
            point[name] = float(box.centre[name] + width * step)
        if not is_hurwitz(integers(family.at({n: exact(v) for n, v in point.items()}))):
            return point
    return None


def _roots(coefficients: np.ndarray) -> ComplexArray:
    """Rightmost first. Time is scaled so that no coefficient overflows."""
    octave = central_octave(coefficients)
    scaled = time_scaled(coefficients, octave)
    roots = np.roots((scaled / max(1, *np.abs(scaled)))[::-1].astype(float)) * 2.0**octave
    return np.sort(roots.astype(np.complex128))[::-1]


def _is_closed(bounds: Bracket) -> bool:
    return bounds.lower >= bounds.upper * (1 - AGREEMENT)


def _verdict(result: MarginResult, order: int) -> tuple[Status, str]:
    radius, box = result.radius, result.box
    if not result.nominal_stable:
        if len(result.poles) < order:
            cause = "its leading coefficient is zero, so the least change can bring in a fast pole"
        else:
            pole = result.poles[0]
            cause = f"its rightmost pole is at {pole.real + 0.0:.6g}"
            cause += f" +/- {abs(pole.imag):.6g}j" if pole.imag else ""
        return Status.FAILED, f"The nominal loop is unstable: {cause}. It has no margin."
    sphere = f"The stability radius is {_figure(radius)}."
    if box is None:
        if not radius.lower:
            return Status.INCONCLUSIVE, f"The search stopped before it proved a margin. {sphere}"
        return Status.OK, f"The nominal loop is stable. {sphere}"
    if box.lower > 1:
        growth = f"the factor by which they can grow is {_figure(box)}"
        return Status.OK, f"The loop is stable over all the declared ranges; {growth}. {sphere}"
    if not box.upper:
        return Status.FAILED, f"The loop is unstable at the centre of the declared ranges. {sphere}"
    if result.counterexample is not None or box.upper < 1 - TOUCHING:
        reach = f"it reaches the stability boundary at {_figure(box)} times their width"
        return Status.FAILED, f"The loop is unstable within the declared ranges: {reach}. {sphere}"
    return Status.INCONCLUSIVE, (
        "The declared ranges are neither proven stable nor shown unstable: the factor by which "
        f"they can grow is between {box.lower:.10g} and {box.upper:.10g}. {sphere}"
    )


def _figure(bounds: Bracket) -> str:
    if math.isinf(bounds.lower):
        return "unlimited"
    if math.isinf(bounds.upper):
        return f"at least {bounds.lower:.6g}"
    if _is_closed(bounds):
        return f"{bounds.upper:.6g}"
    return f"between {bounds.lower:.6g} and {bounds.upper:.6g}"


def _warnings(problem: MarginProblem, result: MarginResult) -> tuple[str, ...]:
    family = problem.declared
    warnings = []
    if not problem.perturbed.parameters:
        warnings.append(
            "Nothing is uncertain, so only nominal stability is tested. "
            "Use `parameters` in the loop, or set `perturb: coefficients`."
        )
    idle = [p.name for p in family.parameters if not family.parts[p.name].any()]
    if names := ", ".join([*idle, *problem.unused]):
        warnings.append(f"These parameters have no effect on the closed-loop poles: {names}.")
    if result.box and (names := ", ".join(p.name for p in family.parameters if not p.range)):
        warnings.append(f"These parameters have no range, so the box holds them nominal: {names}.")
    if not all(_is_closed(bounds) for bounds in (result.radius, result.box) if bounds):
        warnings.append("The search stopped early: its bounds hold, but they do not meet.")
    if result.nominal_stable and (result.poles.real >= 0).any():
        warnings.append("Rounding has moved the listed poles; the exact test finds them stable.")
    return tuple(warnings)
