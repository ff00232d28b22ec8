"""Analyse the loop, after any redesign of its controller, and put the figures into words."""

import math
from collections.abc import Iterator
from dataclasses import replace

from robustctl.algebra.arrays import RealArray
from robustctl.analysis.margin.covariance import with_tilted_radius
from robustctl.analysis.margin.margins import analyse, analyse_loop, margin_status
from robustctl.analysis.margin.shares import box_shares
from robustctl.analysis.mu.workload import parameter_warnings
from robustctl.certify.margin.result import TOUCHING, MarginResult, Redesign, Stage, law_in
from robustctl.linalg.stability import is_stable
from robustctl.lti.interconnect import high_frequency_warning
from robustctl.methods.margin.check import redesign_verdict, unmet
from robustctl.methods.margin.curves import Problem, in_coefficients, percent
from robustctl.methods.margin.disk import with_disk
from robustctl.methods.margin.gains import remedy, with_gains
from robustctl.methods.margin.measured import MeasuredLoop
from robustctl.methods.margin.solve_table import solve_table
from robustctl.outcome import Bracket, Effort, Outcome, Status
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.controller import (
    RationalController,
    rational_controller,
    without_integrals,
)
from robustctl.uncertain.polynomial.loop import closed, is_improper, loop_feedthrough
from robustctl.uncertain.polynomial.route import on_route

_CLOSED_BRACKET = 1e-6  # relative width
_NOTABLE_GAIN_RATIO = 10
_POLE_AT_THE_EDGE = (
    " At their very edge a pole passes through infinity, as when a mass or a time constant is 0. "
    "To test the rest, keep them off that point."
)


def solve(problem: Problem | MeasuredLoop, effort: Effort) -> Outcome[MarginResult]:
    if isinstance(problem, MeasuredLoop):
        return solve_table(problem)
    for warning in parameter_warnings(len(problem.parameters)):
        effort.warn(warning)
    if isinstance(problem, FeedbackLoop) or (settings := problem.robustify) is None:
        return _analysed(problem, effort)
    # Only a redesign should wait for SciPy.
    from robustctl.design.robustify.search import robustify

    record, out_of_time = robustify(problem, settings, effort)
    controller = record.after.controller
    law = law_in(problem, controller)
    record = replace(record, missed=unmet(settings, record.after, law))
    outcome = _analysed(closed(problem, controller), effort)
    result = replace(outcome.result, controller=controller, robustify=record)
    status, message = redesign_verdict(settings, record, outcome.status, outcome.message)
    notes = list(outcome.warnings)
    if out_of_time:
        notes.append("The redesign ran out of time; this is the best controller proven so far.")
    if controller is not record.before.controller:
        assert problem.controller is not None
        notes += _redesign_warnings(
            record,
            settings.fits_ranges,
            rational_controller(problem.controller, problem.region.dt),
            law,
        )
    return Outcome(status, message, result, tuple(notes))


def _analysed(problem: Problem, effort: Effort) -> Outcome[MarginResult]:
    if isinstance(problem, FeedbackLoop):
        result = analyse_loop(problem, effort)
        problem = on_route(problem, result.route)
    else:
        result = analyse(problem, effort)
    if problem.covariance:
        result = with_tilted_radius(problem, result, effort)
    result = replace(result, box_shares=box_shares(problem, result))
    result = with_gains(problem, result, effort)
    status = margin_status(result)
    message = _message(problem, result, status)
    if divisor := result.vanishing_denominator:
        message += f" The limit is where the denominator {divisor} vanishes."
    if result.domain_limit:
        message += f" The limit is where {result.domain_limit}, not where the loop turns unstable."
    if not problem.region.plain:
        message += f" Stable means here that every pole has {problem.region.describe()}."
    return with_disk(problem, Outcome(status, message, result, _warnings(problem, result)), effort)


def _warnings(problem: Problem, result: MarginResult) -> tuple[str, ...]:
    found = []
    if isinstance(problem, FeedbackLoop):
        declared, gaps = problem.parameters, [problem.tolerance] * 2
        improper, feedthrough = problem.proper.lead > 0, _feedthrough(problem)
        moved = [p.name for p in declared if not result.box or (p.range and p.range.half_width)]
        idle = [x for x in moved if result.blocks and x not in result.blocks]
    else:
        family, declared = problem.declared, problem.declared.parameters
        owners = problem.perturbed, family
        gaps = [_CLOSED_BRACKET if each.is_affine else problem.tolerance for each in owners]
        improper = bool(problem.controller and is_improper(problem.controller))
        feedthrough = loop_feedthrough(problem)
        idle = [p.name for p in declared if p.name not in family.polynomial.variables]
    if not (problem.parameters or result.box):
        other = "`uncertainty`" if result.route == "lft" else "set `perturb: coefficients`"
        found.append(
            "Nothing is uncertain, so only nominal stability is tested. "
            f"Use `parameters` in the loop, or {other}."
        )
    if result.nominal_stable:
        found += high_frequency_warning(feedthrough)
    if improper:
        found.append(
            "The controller is improper, so it cannot be built as written. "
            "Give it the filter that it will have, as that changes the margins."
        )
    if (m := result.classical) and m.modulus_margin and (least := m.gain_margin_down):
        found.append(
            f"The loop is conditionally stable: it is unstable if its gain falls to {least:.6g} "
            "times the nominal one, as it can when an actuator saturates."
        )
    if names := ", ".join([*idle, *problem.unused]):
        found.append(f"These parameters have no effect on the closed-loop poles: {names}.")
    if result.box and (names := ", ".join(p.name for p in declared if not p.range)):
        found.append(f"These parameters have no range, so the box holds them nominal: {names}.")
    return (*found, *_shortfalls(problem, result, gaps))


def _shortfalls(problem: Problem, result: MarginResult, gaps: list[float]) -> Iterator[str]:
    """`gaps` are the relative widths at which the radius and the box count as closed."""
    if result.covariance and result.covariance.in_axes.distances is None:
        gaps = [problem.tolerance * (1 + _CLOSED_BRACKET), gaps[1]]
    for name, bounds, gap in zip(("radius", "box"), (result.radius, result.box), gaps, strict=True):
        if bounds and 0 < bounds.lower < bounds.upper == math.inf:
            yield f"No unstable point was found, so the {name} has a lower bound only."
        elif bounds and bounds.lower < bounds.upper * (1 - gap):
            yield f"The search for the {name} stopped early: its bounds hold, but they do not meet."
    if not result.nominal_stable:
        return
    if skipped := [p.name for p in problem.parameters if p.name not in result.reach]:
        yield f"A limit on time or size left out the reach of: {', '.join(skipped)}."
    if isinstance(problem, FeedbackLoop) and problem.has_classical_margins and not result.classical:
        yield "A limit on time or size left out the classical margins."
    if (problem.region.excess(result.poles) >= 0).any():
        yield "Rounding has moved the listed poles; the exact test finds them stable."


def _feedthrough(loop: FeedbackLoop) -> RealArray:
    """The loop gain at infinite frequency along the paths that have no dead time."""
    G, K = (H.system.D[len(H.delays) :, len(H.delays) :] for H in loop.proper.systems({}))
    return G @ K


def _message(problem: Problem, result: MarginResult, status: Status) -> str:
    box, ranges = result.box, "ranges"
    if isinstance(problem, FeedbackLoop) and problem.uncertainty:
        has_ranges = problem.box and problem.box.scales
        ranges = "ranges and uncertainties" if has_ranges else "uncertainties"
    if not result.nominal_stable:
        return f"The nominal loop is unstable: {_cause(problem, result)}. {remedy(result)}"
    if box is None and status is Status.OK:
        lead = "The nominal loop is stable."
    elif box is None:
        lead = "The search stopped before it proved a margin."
    elif status is Status.OK:
        growth = f"the factor by which they can grow is {_figure(box)}"
        lead = f"The loop is stable over all the declared {ranges}; {growth}."
    elif status is Status.INCONCLUSIVE:
        lead = (
            f"The declared {ranges} are neither proven stable nor shown unstable: the factor by "
            f"which they can grow is between {box.lower:.10g} and {box.upper:.10g}."
        )
        witness = result.box_witness
        if witness and math.isinf(witness.frequency) and abs(box.upper - 1) <= TOUCHING:
            lead += "" if problem.region.dt else _POLE_AT_THE_EDGE
    elif not box.upper:
        lead = "The loop is unstable at the centre of the declared ranges."
    elif result.domain_limit:
        lead = f"The model ends within the declared ranges, at {box.upper:.6g} times their width."
    elif result.counterexample is not None and _ends_at_a_loss_of_degree(problem, result):
        lead = (
            "At the edge of the declared ranges the loop loses a pole to infinity, which counts as "
            "reaching the stability boundary. To test the rest, keep them off the point at which "
            "the leading coefficient is zero."
        )
    else:
        reach = f"it reaches the stability boundary at {_figure(box)} times their width"
        lead = f"The loop is unstable within the declared {ranges}: {reach}."
    radius = f"The stability radius is {_figure(result.radius)}"
    if result.covariance and math.isfinite(result.radius.lower):
        level = percent(result.covariance.confidence)
        return f"{lead} {radius} standard deviations, a confidence of {level} if Gaussian."
    # Without weights the radius adds up unlike units, which says less than the box does.
    is_plain = all(p.weight == 1 for p in problem.parameters) and not in_coefficients(problem)
    return lead if box and is_plain else f"{lead} {radius}."


def _ends_at_a_loss_of_degree(problem: Problem, result: MarginResult) -> bool:
    """As a time constant does whose range starts at 0."""
    box, witness = result.box, result.box_witness
    at_edge = box is not None and box.lower >= 1 - TOUCHING
    at_infinity = witness is not None and math.isinf(witness.frequency)
    return at_edge and at_infinity and not (problem.region.dt or result.vanishing_denominator)


def _figure(bounds: Bracket) -> str:
    if math.isinf(bounds.lower):
        return "unlimited"
    if math.isinf(bounds.upper):
        return f"at least {bounds.lower:.6g}"
    if bounds.lower >= bounds.upper * (1 - _CLOSED_BRACKET):
        return f"{bounds.upper:.6g}"
    return f"between {bounds.lower:.6g} and {bounds.upper:.6g}"


def _cause(problem: Problem, result: MarginResult) -> str:
    if result.neutral:
        return (
            "it is neutral, with a gain round its dead time that does not fall below 1 at high "
            "frequency, so that any delay destabilises it, however short"
        )
    if isinstance(problem, FeedbackLoop):
        if not len(result.poles):
            return "a count finds roots beyond the boundary"
    elif len(result.poles) < problem.perturbed.order or not len(result.poles):
        return "its leading coefficient is zero, so the least change can bring in a fast pole"
    pole = result.poles[problem.region.excess(result.poles).argmax()]
    pair = f" +/- {abs(pole.imag):.6g}j" if pole.imag else ""
    return f"its worst pole is at {problem.region.variable} = {pole.real + 0.0:.6g}{pair}"


def _redesign_warnings(
    record: Redesign, fits_ranges: bool, given: RationalController, law: RationalController
) -> list[str]:
    before, after, notes = record.before, record.after, []
    if fits_ranges:
        if before.box and after.box and after.box.upper < before.box.lower:
            notes.append(
                "The box is below that of the given controller, which does not stabilise the "
                "nominal loop with the `max_gain` and `integrator` asked for."
            )
    else:
        notes += _lost_margins(before, after)
    if before.radius.upper and (was := given.gain()):
        change = f"The controller's peak gain has gone from {was:.3g} to {record.gain:.3g}"
        if record.gain > was * _NOTABLE_GAIN_RATIO:
            notes.append(f"{change}, which amplifies noise; `max_gain` limits it.")
        elif record.gain < was / _NOTABLE_GAIN_RATIO:
            notes.append(f"{change}, which weakens the feedback; a `target` stops it sooner.")
    rows = without_integrals(law.rows[[0, -1]], law.integrators)
    rest = RationalController(rows, (1, 1), law.dt).system()
    if not is_stable(rest.A, rest.dt):
        notes.append("The controller is itself unstable: it must not run with the loop open.")
    return notes


def _lost_margins(before: Stage, after: Stage) -> list[str]:
    notes = []
    if after.radius.lower < before.radius.lower:
        notes.append(
            "The radius is below that of the given controller, which does not meet the "
            "`max_gain` or `integrator` asked for."
        )
    if after.misses_ranges:
        lost = "" if before.misses_ranges else ", although the given controller held them"
        notes.append(
            f"No controller was found that holds the declared ranges{lost}. To aim at them "
            "alone, set `goal: ranges` under `robustify`."
        )
    elif before.box and after.box and after.box.upper < before.box.lower:
        notes.append(
            "The declared ranges still hold, but the factor by which they can grow has fallen "
            f"from {before.box.lower:.6g} to {after.box.lower:.6g}: the radius is measured in "
            "the weights, not in the ranges."
        )
    return notes
