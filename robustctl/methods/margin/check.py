"""Confirm a margin, and the claims of any redesign, without the search."""

import math
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
from flint import fmpq_poly

from robustctl.certify.balls import rational
from robustctl.certify.margin.bounds import check_bounds
from robustctl.certify.margin.check import check_figures, check_margins
from robustctl.certify.margin.covariance import check_axes, check_covariance, without_radius
from robustctl.certify.margin.referee import X, bounds_fault, check_polynomial
from robustctl.certify.margin.result import (
    Margin,
    MarginResult,
    Redesign,
    Stage,
    admits,
    implied_status,
    law_in,
)
from robustctl.certify.margin.stable_gains import check_stable_gains
from robustctl.certify.roots import bilinear_image
from robustctl.certify.worst_case.nominal import disk_checks
from robustctl.certify.written import Written
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.margin.check_table import check_table
from robustctl.methods.margin.measured import MeasuredLoop
from robustctl.outcome import Bracket, Check, Evidence, Status, weakest
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.controller import RationalController, rational_controller
from robustctl.uncertain.polynomial.family import MarginProblem, RedesignSettings
from robustctl.uncertain.polynomial.loop import as_model, closed, measured_sets

_BRACKET_TOLERANCE = 1e-6
_GAIN_TOLERANCE = 1e-5
_SAME_CONTROLLER = 1e-8
# An infinite gain may stand for a pole that rounding has moved just off the boundary.
_UNBOUNDED = 1e8


def check(
    problem: MarginProblem | FeedbackLoop | MeasuredLoop, result: MarginResult, status: Status
) -> list[Check]:
    if isinstance(problem, MeasuredLoop):
        return check_table(problem, result, status)
    if result.band or result.unseen:
        return [Check("status", False, "a figure is given that only a table has", Evidence.EXACT)]
    G, K, m = problem.plant, problem.controller, result.classical
    if G is None or K is None or (result.stable_gains is None and result.crossovers is None):
        return _check_loop(problem, result, status)
    positive = problem.positive_feedback
    K = as_model(result.controller, positive) if result.controller else K
    gains = check_stable_gains(G, K, positive, (result.stable_gains, result.crossovers, m))
    of_stable = m if m and m.modulus_margin else None
    rest = replace(result, stable_gains=None, crossovers=None, classical=of_stable)
    *checks, verdict = _check_loop(problem, rest, status)
    return [*checks, gains, verdict]


def _check_loop(
    problem: MarginProblem | FeedbackLoop, result: MarginResult, status: Status
) -> list[Check]:
    controller, record = result.controller, result.robustify
    checks, implied = [], implied_status(result)
    if isinstance(problem, MarginProblem) and problem.robustify and controller and record:
        checks = _redesign_checks(problem, problem.robustify, controller, record, result)
        implied, _ = redesign_verdict(problem.robustify, record, implied, "")
        problem = closed(problem, controller)
        figures = without_radius(result) if problem.covariance else result
        checks += check_figures(problem, figures, status, implied)
    elif problem.covariance:
        figures = without_radius(result)
        *checks, fields = check_margins(problem, figures, implied_status(figures))
        follows = Check(
            "status", status is implied, f"the bounds imply '{implied}'", Evidence.EXACT
        )
        checks.append(follows if fields.passed else fields)
    else:
        checks = check_margins(problem, result, status)
    G, K = (None, None) if problem.polynomial else (problem.plant, problem.controller)
    checks[-1:-1] = disk_checks(G, K, problem.positive_feedback, result.disk, result.classical)
    return checks + (check_covariance(problem, result) if problem.covariance else [])


def redesign_verdict(
    settings: RedesignSettings, record: Redesign, status: Status, message: str
) -> tuple[Status, str]:
    """Amend the verdict of the final loop's analysis.

    The search is local, so a miss does not show that no controller would do: it is inconclusive.
    """
    before, after = record.before, record.after
    if record.missed:
        lead = f"No controller of order up to {after.order} was found that {record.missed}."
        status = Status.INCONCLUSIVE if status is Status.OK else status
    elif after.controller is before.controller:
        met = "it meets the target" if settings.target else "it holds the ranges"
        why = met if after.reaches(settings) else "none better was found"
        lead = f"The given controller is kept: {why}."
    else:
        was = f"had a radius of {before.radius.lower:.6g}"
        if settings.fits_ranges and before.box:
            was = f"held {before.box.lower:.6g} times the ranges"
        was = was if before.radius.upper else "did not stabilise the loop"
        order = after.controller.system.order
        lead = f"A controller of order {order} replaces the given one, which {was}."
    return status, f"{lead} {message}"


def _redesign_checks(
    problem: MarginProblem,
    settings: RedesignSettings,
    controller: Controller,
    record: Redesign,
    result: MarginResult,
) -> list[Check]:
    """All but the final margins, which the checks of the stored controller's loop prove."""
    assert problem.controller is not None
    dt, before, after = problem.region.dt, record.before, record.after
    given = rational_controller(problem.controller, dt)
    first, last, law = (
        law_in(problem, K) for K in (before.controller, after.controller, controller)
    )
    stages = (before, *record.orders)
    as_asked = (
        controller.system.dt == dt
        and law.order <= after.order <= settings.order
        and _is_peak_gain(controller.system, law.integrators, record.gain)
        and record.missed == unmet(settings, after, law)
    )
    recorded = (
        _is_same(first, given)
        and np.array_equal(last.rows, law.rows)
        and _meet(after.radius, result.radius)
        and _meet(after.box, result.box)
        and all(stage.controller.system.order <= stage.order for stage in stages)
        and all(stage.controller.system.dt == dt for stage in stages)
        and before.order == before.controller.system.order
        and all(earlier.order <= later.order for earlier, later in pairwise(stages))
    )
    raised, name = (-1, "box") if settings.fits_ranges else (0, "radius")
    was, now = (stage.brackets[raised].lower for stage in (before, after))
    no_worse = not (admits(settings, given) and before.radius.lower) or (
        now >= was and (before.misses_ranges or not after.misses_ranges)
    )
    return [
        Check(
            "redesign limits",
            as_asked,
            f"order {law.order}, {law.integrators} integrator(s), peak gain {law.gain():.6g}",
        ),
        Check("redesign record", recorded, "it must lead from the given controller to this"),
        _check_stages(problem, stages),
        Check(
            "redesign no worse",
            no_worse,
            f"{name} {was:.6g} before and {now:.6g} after",
        ),
    ]


def _check_stages(problem: MarginProblem, stages: tuple[Stage, ...]) -> Check:
    name, kinds = "redesign stages", []
    for earlier, stage in zip((None, *stages), stages, strict=False):
        if earlier and not stage.proofs and _figures(stage) == _figures(earlier):
            continue
        evidence, fault = _stage_fault(closed(problem, stage.controller), stage)
        if fault:
            return Check(name, False, f"at order {stage.order}, {fault}", evidence)
        kinds.append(evidence)
    return Check(name, True, "each stage's margins belong to its controller", weakest(*kinds))


def _stage_fault(loop: MarginProblem, stage: Stage) -> tuple[Evidence, str | None]:
    """Version 0.2.0 stored no proofs, so its stages can only be sampled."""
    sets, brackets = measured_sets(loop), stage.brackets
    if len(sets) != len(brackets) or [p.bounds for p in stage.proofs] not in ([], brackets):
        return Evidence.EXACT, "the margins are not those that are proven"
    written, own = [check_polynomial(loop, [])], sets[0][0]
    if loop.covariance:
        written += [check_polynomial(own, []), check_axes(loop, own)]
    if fault := next((each.detail for each in written if not each.passed), None):
        return Evidence.SAMPLED, fault
    if not stage.proofs:
        if not all(0 <= each.lower <= each.upper for each in brackets):
            return Evidence.SAMPLED, "a bracket is empty"
        pairs = zip(sets, map(Margin, brackets), strict=True)
        faults = (bounds_fault(*measured, claim) for measured, claim in pairs)
        return Evidence.SAMPLED, next(filter(None, faults), None)
    checks = [
        each
        for label, measured, proof in zip(("radius", "box"), sets, stage.proofs, strict=False)
        for each in check_bounds(label, *measured, proof)
    ]
    fault = next((f"{each.name}: {each.detail}" for each in checks if not each.passed), None)
    return (Evidence.EXACT if all(f.is_affine for _, f, _ in sets) else Evidence.ENCLOSURE), fault


def _is_same(stored: RationalController, given: RationalController) -> bool:
    """Realising a transfer matrix leaves rounding where a coefficient is zero."""
    if stored.rows.shape != given.rows.shape:
        return False
    if min(given.shape) == 1:
        return all(map(math.isclose, stored.rows.flat, given.rows.flat))
    entries = [*range(math.prod(given.shape)), -1]
    a, b = (law.rows[entries].astype(float) for law in (stored, given))
    sizes = np.abs(np.roots(b[-1, ::-1]))
    powers = np.vander(sizes[sizes > 0] if sizes.any() else [1.0], given.order + 1, True).T
    gaps, terms = np.abs(a - b) @ powers, np.abs(b) @ powers
    terms[:-1] = terms[:-1].max(axis=0)
    return bool((gaps <= _SAME_CONTROLLER * terms).all())


def _figures(stage: Stage) -> tuple[object, ...]:
    K = stage.controller.negative
    return stage.radius, stage.box, K.dt, [M.tolist() for M in (K.A, K.B, K.C, K.D)]


def _meet(first: Bracket | None, second: Bracket | None) -> bool:
    if first is None or second is None:
        return first is second
    return max(first.lower, second.lower) <= min(first.upper, second.upper) * (
        1 + _BRACKET_TOLERANCE
    )


def unmet(settings: RedesignSettings, stage: Stage, law: RationalController) -> str | None:
    """What was asked for and not found."""
    if not (radius := stage.radius.lower):
        return "provably stabilises the loop" + (" within `max_gain`" if settings.max_gain else "")
    if not admits(settings, law):
        return "stabilises the loop with the `max_gain` and `integrator` asked for"
    if settings.fits_ranges:
        times = f"{settings.target:.6g} times " if settings.target else ""
        return None if stage.reaches(settings) else f"holds {times}the declared ranges"
    if settings.target and radius < settings.target:
        return f"reaches the target radius of {settings.target:.6g}"
    return None


def _is_peak_gain(K: StateSpace, integrators: int, gain: float) -> bool:
    """The gain of N / d is below g just where g^2 |d|^2 I - N* N is positive definite.

    That holds on the whole axis if each leading minor is positive at 0 and has no root after it.
    """
    entries, d = Written(K).fraction()
    u = X - 1 if K.dt else X
    rest, remainder = divmod(d, u**integrators)
    if not remainder.is_zero():
        return False
    # n / (u^k rest) = a / u^k + b / rest, where a = n / rest modulo u^k.
    inverse = rest.xgcd(u**integrators)[1]
    tops = [(n - (n * inverse % u**integrators) * rest) // u**integrators for n in entries.flat]
    if K.dt:
        *tops, rest = (bilinear_image(p, rest.degree()) for p in (*tops, rest))
    if all(top.is_zero() for top in tops):
        return gain == 0
    common = reduce(lambda a, b: a.gcd(b), tops, rest)
    N, d = np.frompyfunc(lambda k: tops[k] // common, 1, 1)(np.arange(len(tops))), rest // common
    N = N.reshape(entries.shape)
    N = N.T if len(N) > len(N.T) else N
    gram = [[sum(a * b(-X) for a, b in zip(x, y, strict=True)) for y in N] for x in N]

    def reaches(level: float) -> bool:
        bound, last = rational(level) ** 2 * d * d(-X), X**0
        M = [[bound * int(i == j) - g for j, g in enumerate(row)] for i, row in enumerate(gram)]
        while M:  # Bareiss's pivots are the leading minors.
            (pivot, *top), *below = M
            minor = fmpq_poly(pivot.coeffs()[::2])(-X)
            if minor[0] <= 0 or any(
                r.imag.is_zero() and r.real > 0 for r, _ in minor.complex_roots()
            ):
                return True
            M = [
                [(pivot * a - row[0] * b) // last for a, b in zip(row[1:], top, strict=True)]
                for row in below
            ]
            last = pivot
        return False

    if math.isinf(gain):
        return reaches(_UNBOUNDED)
    return (
        gain > 0
        and reaches(gain * (1 - _GAIN_TOLERANCE))
        and not reaches(gain * (1 + _GAIN_TOLERANCE))
    )
