"""Confirm a loop-shaping result on the problem as written, with no optimiser and no search."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from robustctl.certify.margin.check import audit_check, audit_loop
from robustctl.certify.margin.cover import tensor
from robustctl.certify.ranges import ends
from robustctl.certify.referee import stability
from robustctl.certify.single_loop import WrittenResponse
from robustctl.certify.written import Written
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.frequencies import highest_frequency
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins, shortfalls
from robustctl.methods.loopshape.check_between import allowance, prior_checks
from robustctl.methods.loopshape.check_figures import SEARCHED, StatedFigures, sample_agreement
from robustctl.methods.loopshape.check_schedule import (
    disagreements,
    frozen,
    is_within_bounds,
    misfit,
)
from robustctl.methods.loopshape.constraints import build_constraints
from robustctl.methods.loopshape.multivariable.problem import MultivariableProblem
from robustctl.methods.loopshape.problem import (
    BOUND_LEVEL,
    LAG_LEVEL,
    SEEDED_POINTS,
    LoopshapeProblem,
    PlantPoint,
    StatedDefaults,
)
from robustctl.methods.loopshape.referee import (
    RefereeLoop,
    RefereePlant,
    RefereeProblem,
    band_of,
    bound_holds,
    rows_agree,
    seeded_plants,
    written_plants,
)
from robustctl.methods.loopshape.result import (
    Guarantee,
    LoopshapeResult,
    controller_of,
    earned_guarantee,
    guarantee_of_each,
    has_proven_bounds,
    misses_between_samples,
)
from robustctl.methods.loopshape.rows import proves_infeasible
from robustctl.methods.loopshape.sampling import sample, table_count
from robustctl.outcome import Check, Evidence, Status, close, weakest
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.family import Ball, Norm
from robustctl.uncertain.polynomial.route import routed

DESIGN_FIELDS = (
    *("parameters", "controller", "stable", "objective", "loop_error", "peaks"),
    *("weighted_peaks", "band_peak", "model_peak", "pid", "margins", "witnesses"),
)
CHECKED_LEVEL = (
    1 + 1e-7
)  # the most that a weighted function may be when it is evaluated another way


def check(
    problem: LoopshapeProblem | MultivariableProblem, result: object, status: Status
) -> list[Check]:
    """A result without witnesses may be about the default grid and filter of 0.2.0."""
    if isinstance(problem, MultivariableProblem):
        from robustctl.methods.loopshape.multivariable.check import check as several_loops

        return several_loops(problem, result, status)
    if not isinstance(result, LoopshapeResult):
        return [Check("result", False, "it is that of several loops")]
    checks = _checks(problem, result, status)
    if result.witnesses is None and problem.with_rough_defaults and not _all_hold(checks):
        stated = StatedDefaults(result.band[0], result.pid.filter if result.pid else None)
        with suppress(NumericalError, ProblemError):
            if _all_hold(earlier := _checks(problem.with_rough_defaults(stated), result, status)):
                return earlier
    return checks


def _all_hold(checks: list[Check]) -> bool:
    return all(each.passed for each in checks)


def _checks(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> list[Check]:
    if fault := _malformed(problem, result):
        return [Check("form", False, fault, Evidence.EXACT)]
    demands = RefereeProblem(problem)
    plants = written_plants(demands, result.interior, result.added)
    scope = _scope(problem, plants, result, status)
    if result.design is None:
        return [scope, *_no_design(problem, plants, result, status)]
    K, is_new = _controllers(result), result.witnesses is not None
    loops = [
        RefereeLoop(
            p, K(p.scheduled_at), bool(result.stable and p.model), is_new and p.case.delay > 0
        )
        for p in plants
    ]
    figures = StatedFigures(demands, result, loops)
    checks = [
        scope,
        _structure(figures),
        _stability(figures, status),
        _faults("figures", figures.miscomputed(), "the sums and maxima over the samples agree"),
        _faults("witnesses", figures.unattained(), "each peak and margin is reached where stated"),
        _faults(
            "peaks and margins",
            figures.exceeded(loops, figures.share),
            "no frequency of a sweep gives a worse one"
            + "; the stated margins leave out the uncertainty" * figures.has_nominal_margins,
            Evidence.SAMPLED,
        ),
        *(_families(problem, result, result.controller, status) if result.controller else ()),
        *_proofs(problem, result),
    ]
    if status == Status.OK:
        checks += [*_claims(figures), *_between_samples(figures), *_inside_ranges(figures)]
    elif status == Status.FAILED:
        broken = result.stable is False or misses_between_samples(result)
        broken = broken or any(family.status == Status.FAILED for family in result.families)
        checks.append(Check("failure", broken, "the loop must be unstable, or miss the bound"))
    return checks


def _controllers(result: LoopshapeResult) -> Callable[[float], WrittenResponse]:
    """At each value of any schedule's variable."""

    @cache
    def at(value: float) -> WrittenResponse:
        if result.schedule:
            return frozen(result.schedule, value)
        assert result.controller
        return WrittenResponse(Written(result.controller.negative))

    return at


def _structure(figures: StatedFigures) -> Check:
    result, detail = figures.result, "it must be the basis times the parameters"
    if result.schedule:
        same = "its polynomials, its points and its written controller agree"
        return _faults("schedule", disagreements(figures, result.schedule), same)
    x, K = np.asarray(result.parameters), figures.loops[0].K
    return Check("controller", figures.is_sum(x, K) and figures.is_pid(x, K, result.pid), detail)


def _proofs(problem: LoopshapeProblem, result: LoopshapeResult) -> list[Check]:
    if not (result.proofs and result.design):
        return []
    from robustctl.methods.loopshape.family import family_demands

    faults = (
        f"{name}: {fault}"
        for case, proven in zip(problem.plants, result.proofs, strict=True)
        for demands in [family_demands(problem, case, result.design)]
        for name, figure in proven.items()
        if (fault := demands[name].fault(figure) if name in demands else "it is no demand")
    )
    return [_faults("proofs", faults, "the checks of worst-case confirm each, within its demand")]


def _faults(
    name: str, faults: Iterable[str], confirmation: str, evidence: Evidence = Evidence.FLOATING
) -> Check:
    fault = next(iter(faults), None)
    return Check.of(name, fault and f"not as stated: {fault}", confirmation, evidence)


def _scope(
    problem: LoopshapeProblem, plants: list[RefereePlant], result: LoopshapeResult, status: Status
) -> Check:
    earned = [earned_guarantee(problem, result) if status == Status.OK else None]
    if result.witnesses is None and status == Status.OK:
        # A result that claims more than this of its ranges is held to it at the seeded points.
        earned.append(guarantee_of_each(problem, result))
    band, share = band_of(plants), sample_agreement(plants, result)
    envelope = result.envelope
    delta = (
        max(allowance(envelope, p.own, problem.basis.dt).max() for p in plants)
        if envelope
        else None
    )
    return Check(
        "scope",
        result.guarantee in earned
        and all(close(*pair, share) for pair in zip(result.band, band, strict=True))
        and close(result.delta, delta)
        and _has_its_prior(problem, result, status),
        "the guarantee, its band and delta must follow from the problem and the status",
    )


def _stability(figures: StatedFigures, status: Status) -> Check:
    verdicts: list[bool | None] = []
    evidence = []
    for loop in figures.loops:
        if loop.plant.model:
            found = stability(loop.plant.model.written, loop.K.written)
            verdicts.append(found.stable)
            evidence.append(found.evidence)
        elif (case := loop.plant.case).table:
            # The solver's count also says whether the samples can decide at all.
            K = controller_of(figures.problem, figures.result, case)
            counted = table_count(case, K, figures.problem.basis.roots).stable
            verdicts.append(counted if counted == loop.meets_nyquist() else None)
            evidence.append(Evidence.SAMPLED)
    stated = figures.result.stable
    if stated is None:
        holds, detail = status == Status.INCONCLUSIVE, "it is not established"
    elif stated:
        holds, detail = all(verdicts), "the closed loop must have no unstable pole"
    else:
        holds, detail = False in verdicts, "the closed loop must be unstable, as stated"
    return Check("stability", holds, detail, weakest(*evidence))


def _malformed(problem: LoopshapeProblem, result: LoopshapeResult) -> str | None:
    """Fields that do not fit the problem or one another, and so cannot even be evaluated."""
    if fault := _malformed_design(problem, result):
        return fault
    if not all(_is_in_ranges(problem, point) for point in result.interior):
        return "each interior point must lie within its plant's ranges"
    if result.conflicts and result.linearised_about is None and problem.desired_loop is None:
        return "the conflicts need a loop to be linearised about"
    if not result.conflicts and (result.linearised_about is not None or result.samples_needed):
        return "linearised_about and samples_needed belong to conflicts"
    if result.envelope and not (result.envelope.M > 0 and result.envelope.beta > 1):
        return "the envelope must decay"
    if len(result.families) not in (0, sum(case.family is not None for case in problem.plants)):
        return "each plant with ranges needs its entry in families"
    return _misplaced_frequencies(problem.including(result.interior), result)


def _malformed_design(problem: LoopshapeProblem, result: LoopshapeResult) -> str | None:
    size, schedule, K = len(problem.ends[0]), result.schedule, result.controller
    for x in (result.parameters, result.linearised_about):
        if x is not None and not (np.shape(x) == (size,) and np.isfinite(x).all()):
            return f"the structure needs {size} finite parameters"
    if problem.scheduling and (K or result.pid or result.families or result.parameters is not None):
        return "a schedule has no single controller"
    if not schedule and (K is None or result.parameters is None):
        stated = any(getattr(result, name) is not None for name in DESIGN_FIELDS)
        has_figures = stated or result.families or result.proofs
        return "figures need both the parameters and the controller" if has_figures else None
    if result.conflicts:
        return "a design cannot come with a proof that there is none"
    if len(result.proofs) not in (0, len(problem.plants)):
        return "each plant needs its entry in proofs"
    if (schedule or result.proofs) and result.witnesses is None:
        return "the figures need their witnesses"
    if K and (K.system.D.shape != (1, 1) or K.system.dt != problem.basis.dt):
        return "the controller must have the structure's size and sample time"
    return misfit(problem, schedule) if schedule else None


def _is_in_ranges(problem: LoopshapeProblem, point: PlantPoint) -> bool:
    known = 1 <= point.plant <= len(problem.plants)
    family = problem.plants[point.plant - 1].family if known else None
    if family is None or point.parameters.keys() != {p.name for p in family.parameters}:
        return False
    return all(ends(p)[0] <= point.parameters[p.name] <= ends(p)[-1] for p in family.parameters)


def _misplaced_frequencies(problem: LoopshapeProblem, result: LoopshapeResult) -> str | None:
    if len(result.added) not in (0, len(problem.cases)):
        return "each plant needs its list of added frequencies"
    for case, extra in zip(problem.cases, result.added, strict=False):
        on_axis = (extra >= 0) & (extra <= highest_frequency(problem.basis.dt)) & np.isfinite(extra)
        if case.table:
            on_axis &= (extra > case.omega[0]) & (extra < case.omega[-1]) & (case.delay > 0)
        fixed = result.prior and not case.is_inside
        if len(extra) and (fixed or not on_axis.all()):
            return "frequencies can be added only where the response is known, and without a prior"
    return None


def _has_its_prior(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> bool:
    if result.damping and (result.envelope or result.damping != problem.intergrid):
        return False
    if problem.intergrid == "auto":
        return result.envelope is not None or status != Status.OK
    # A clash of the bounds is found before any prior is used.
    unused = result.prior is None and result.design is None and not result.conflicts
    return unused or result.prior == problem.intergrid


def _no_design(
    problem: LoopshapeProblem, plants: list[RefereePlant], result: LoopshapeResult, status: Status
) -> list[Check]:
    if not result.conflicts:
        if status == Status.INCONCLUSIVE:
            return []
        shown = status == Status.FAILED and any(map(_bounds_conflict, plants))
        return [Check("infeasibility", shown, "the bounds must allow |S| + |T| < 1")]
    problem = problem.including(result.interior)
    data = sample(problem, result.added)
    constraints = build_constraints(problem, data, result.linearised_about, result.prior)
    # A margin's rows imply those that leave the radius out, so a proof may use either.
    nominal = {
        name: replace(rows, C=None) if "margin" in name or "crossover" in name else rows
        for name, rows in constraints.items()
    }
    proved = any(proves_infeasible(each, result.conflicts) for each in (constraints, nominal))
    proved = proved and rows_agree(plants, data, constraints, result)
    # About a design of the search's own choosing, a contradiction is no failure of the problem.
    earned = Status.FAILED if result.refutes_linearisation else Status.INCONCLUSIVE
    detail = f"{len(result.conflicts)} constraints must add up to a contradiction"
    return [Check("infeasibility", proved and status in (earned, Status.INCONCLUSIVE), detail)]


def _bounds_conflict(plant: RefereePlant) -> bool:
    demands, omega = plant.demands, plant.case.omega
    weights = [
        [demands.weight(bound, omega) for bound in demands.problem.bounds if bound.function == name]
        for name in "ST"
    ]
    return all(weights) and bool(np.any(sum(1 / np.max(each, axis=0) for each in weights) < 1))


def _families(
    problem: LoopshapeProblem, result: LoopshapeResult, controller: Controller, status: Status
) -> list[Check]:
    plants = [(case.family, case.blocks) for case in problem.plants if case.family]
    loses_order = any(case.loses_order for case in problem.plants)
    if loses_order and any(family.status == Status.FAILED for family in result.families):
        fault = "a pole that leaves at a corner does not make the loop unstable"
        return [Check("whole family", False, fault, Evidence.EXACT)]
    if result.families:
        pairs = zip(plants, result.families, strict=True)
        return [audit_check(G, controller, found, blocks) for (G, blocks), found in pairs]
    is_due = status == Status.OK and plants and not loses_order
    if is_due and all(_has_exact_proof(audit_loop(G, controller, blocks)) for G, blocks in plants):
        return [Check("whole family", False, "the proof by margin is missing", Evidence.EXACT)]
    return []


def _has_exact_proof(loop: FeedbackLoop) -> bool:
    """Whether the polynomial route applies. The other may end with no result to store."""
    try:
        if isinstance(problem := routed(loop), FeedbackLoop):
            return False
        family = problem.declared
        if not family.is_affine:
            units = {p.name: Fraction(1) for p in family.parameters}
            tensor(family.polynomial, Ball(units, units, Norm.BOX))  # Refuses one too large.
    except ProblemError:
        return False
    return True


def _claims(figures: StatedFigures) -> list[Check]:
    problem, result, x = figures.problem, figures.result, np.asarray(figures.result.parameters)
    stable = result.stable is True and all(each.status != Status.FAILED for each in result.families)
    # With a radius, S is infinite at a sample where some plant within it reaches -1.
    stable = stable and (result.peaks or {}).get("S", np.inf) < np.inf
    checks = [] if stable else [Check("verdict", False, "only a stable design can be ok")]
    for bound in problem.bounds:
        peak = figures.at_samples[bound.name]
        detail = f"it reaches {peak:.9g} of its bound"
        checks.append(
            Check(f"{bound.name} at the samples", peak <= CHECKED_LEVEL, detail, Evidence.SAMPLED)
        )
    if problem.margins != Margins():
        missed = shortfalls(result.margins or Margins(), problem.margins)
        checks.append(Check("margins", not missed, "each must be at least what was asked"))
    is_bounded = np.isfinite(problem.ends).any()
    if is_bounded and result.schedule:
        detail = "each must be within its bounds, all over the range"
        checks.append(Check("parameters", is_within_bounds(problem, result.schedule), detail))
    elif is_bounded:
        inside = bool(((problem.basis.lower <= x) & (x <= problem.basis.upper)).all())
        checks.append(Check("parameters", inside, "each must be within its bounds", Evidence.EXACT))
    return checks


def _between_samples(figures: StatedFigures) -> list[Check]:
    problem, result, checks = figures.problem, figures.result, []
    is_claimed = result.guarantee == Guarantee.ALL_FREQUENCIES and problem.bounds
    if is_claimed and not has_proven_bounds(problem, result):
        proofs = [
            bound_holds(loop, b, CHECKED_LEVEL) for loop in figures.loops for b in problem.bounds
        ]
        evidence = Evidence.SAMPLED if None in proofs else Evidence.ENCLOSURE
        detail = "no weighted function may cross its bound"
        checks.append(Check("bounds at every frequency", False not in proofs, detail, evidence))
    lagged = [loop for loop in figures.loops if loop.follows_lag]
    if shares := [loop.weighted([b], loop.lag_sweep) for loop in lagged for b in problem.bounds]:
        detail = f"with it exact between the samples, a bound is used to {max(shares):.6g}"
        checks.append(Check("dead time", max(shares) <= LAG_LEVEL, detail, Evidence.SAMPLED))
    if result.prior:
        checks += prior_checks(figures, result.prior)
    if result.prior and (peak := result.band_peak):
        detail = f"the model's largest weighted function in the band is {peak.value:.9g}"
        holds = peak.value <= BOUND_LEVEL
        checks.append(Check("bound between the samples", holds, detail, Evidence.SAMPLED))
    return checks


def _inside_ranges(figures: StatedFigures) -> list[Check]:
    plants = seeded_plants(figures.demands, SEEDED_POINTS)
    if not plants:
        return []
    K = _controllers(figures.result)
    loops = [RefereeLoop(plant, K(plant.scheduled_at), is_swept=True) for plant in plants]
    faults: Iterable[str] = [
        f"the loop is unstable at {loop.plant.point.where}"
        for loop in loops
        if loop.plant.model and not stability(loop.plant.model.written, loop.K.written)
    ]
    if not faults and figures.result.witnesses is None:
        faults = _overclaimed(figures, loops)
    elif not faults:
        faults = figures.exceeded(loops, SEARCHED)
    confirmation = f"stable, and no worse than stated, at {len(plants)} seeded points"
    return [_faults("inside the ranges", faults, confirmation, Evidence.SAMPLED)]


def _overclaimed(figures: StatedFigures, loops: list[RefereeLoop]) -> Iterable[str]:
    """A result without witnesses has the figures of the corners, and claims more only in words."""
    problem, result = figures.problem, figures.result
    claimed = [[b] for b in problem.bounds if result.guarantee != Guarantee.SAMPLES]
    if problem.performance and (result.objective or 0) < 1:
        claimed.append(list(problem.performance))
    for loop in loops:
        for bounds in claimed:
            share = loop.weighted(bounds, loop.band if result.prior else None)
            if share > 1 + SEARCHED:
                yield f"{share:.6g} of a bound is reached at {loop.plant.point.where}"
