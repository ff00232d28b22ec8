"""Confirm a loop-shaping result from the problem and the stored fields, with no optimiser."""

import numpy as np

from robustctl.methods.agreement import close
from robustctl.methods.loopshape.agreement import disagreements, same_controller
from robustctl.methods.loopshape.analysis import LIMIT, analyse, misses_between_samples
from robustctl.methods.loopshape.claims import band_of, clash, earned_guarantee
from robustctl.methods.loopshape.constraints import build_constraints, references
from robustctl.methods.loopshape.intergrid import largest_delta
from robustctl.methods.loopshape.margins import shortfalls
from robustctl.methods.loopshape.problem import LoopshapeProblem, Margins
from robustctl.methods.loopshape.result import LoopshapeResult
from robustctl.methods.loopshape.rows import proves_infeasible
from robustctl.methods.loopshape.sampling import Sampled, sample
from robustctl.methods.margin.audit import audit_check
from robustctl.methods.outcome import Check, Status
from robustctl.systems.grid import highest_frequency
from robustctl.systems.interconnect import Controller

DESIGN_FIELDS = (
    *("parameters", "controller", "stable", "objective", "loop_error", "peaks"),
    *("weighted_peaks", "band_peak", "model_peak", "pid", "margins"),
)


def check(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> list[Check]:
    if fault := _malformed(problem, result):
        return [Check("form", False, fault)]
    data = sample(problem, result.added)
    scope = Check(
        "scope",
        result.guarantee == (earned_guarantee(problem, result) if status == Status.OK else None)
        and all(map(close, result.band, band_of(data)))
        and close(result.delta, largest_delta(result.envelope, data))
        and _has_its_envelope(problem, result, status),
        "the guarantee, its band and delta must follow from the problem and the status",
    )
    if result.controller is None or result.parameters is None:
        return [scope, *_no_design(problem, data, result, status)]
    found = analyse(problem, data, result.parameters, result)
    wrong = disagreements(problem, data, result, found)
    named = ", ".join(wrong) or "peaks, margins and stability"
    checks = [
        scope,
        Check(
            "controller",
            same_controller(result.controller, found.controller),
            "it must be the basis times the parameters",
        ),
        Check(
            "figures",
            not wrong,
            f"the controller must give the stored {named}",
        ),
        *_families(problem, result, result.controller),
    ]
    if status == Status.OK:
        checks += _claims(problem, data, result.parameters, found)
    elif status == Status.FAILED:
        broken = found.stable is False or misses_between_samples(found)
        broken = broken or any(family.status == Status.FAILED for family in result.families)
        checks.append(Check("failure", broken, "the loop must be unstable, or miss the bound"))
    return checks


def _malformed(problem: LoopshapeProblem, result: LoopshapeResult) -> str | None:
    """Fields that do not fit the problem or one another, and so cannot even be evaluated."""
    for x in (result.parameters, result.linearised_about):
        if x is not None and not (np.shape(x) == (len(problem.basis),) and np.isfinite(x).all()):
            return f"the structure needs {len(problem.basis)} finite parameters"
    if result.controller is None or result.parameters is None:
        if result.families or any(getattr(result, name) is not None for name in DESIGN_FIELDS):
            return "figures need both the parameters and the controller"
    elif result.conflicts:
        return "a design cannot come with a proof that there is none"
    if result.conflicts and result.linearised_about is None and problem.desired_loop is None:
        return "the conflicts need a loop to be linearised about"
    if not result.conflicts and (result.linearised_about is not None or result.samples_needed):
        return "linearised_about and samples_needed belong to conflicts"
    if result.envelope and not (result.envelope.M > 0 and result.envelope.beta > 1):
        return "the envelope must decay"
    if len(result.families) not in (0, sum(case.family is not None for case in problem.plants)):
        return "each plant with ranges needs its entry in families"
    return _misplaced_frequencies(problem, result)


def _misplaced_frequencies(problem: LoopshapeProblem, result: LoopshapeResult) -> str | None:
    if len(result.added) not in (0, len(problem.cases)):
        return "each plant needs its list of added frequencies"
    for case, extra in zip(problem.cases, result.added, strict=False):
        on_axis = (extra >= 0) & (extra <= highest_frequency(problem.basis.dt)) & np.isfinite(extra)
        if len(extra) and (result.envelope or case.response is None or not on_axis.all()):
            return "frequencies can be added only to a model, on its axis and without an envelope"
    return None


def _has_its_envelope(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> bool:
    if problem.intergrid == "auto":
        return result.envelope is not None or status != Status.OK
    # A clash of the bounds is found before any envelope is used.
    unused = result.envelope is None and result.controller is None and not result.conflicts
    return unused or result.envelope == problem.intergrid


def _no_design(
    problem: LoopshapeProblem, data: list[Sampled], result: LoopshapeResult, status: Status
) -> list[Check]:
    if not result.conflicts:
        shown = status == Status.FAILED and clash(problem) is not None
        return (
            []
            if status == Status.INCONCLUSIVE
            else [Check("infeasibility", shown, "the bounds must allow |S| + |T| < 1")]
        )
    loops = references(problem, data, result.linearised_about)
    proved = proves_infeasible(
        build_constraints(problem, data, loops, result.envelope), result.conflicts
    )
    # About a design of the search's own choosing, a contradiction is no failure of the problem.
    earned = Status.FAILED if result.linearised_about is None else Status.INCONCLUSIVE
    detail = f"{len(result.conflicts)} constraints must add up to a contradiction"
    return [Check("infeasibility", proved and status in (earned, Status.INCONCLUSIVE), detail)]


def _families(
    problem: LoopshapeProblem, result: LoopshapeResult, controller: Controller
) -> list[Check]:
    if not result.families:
        return []
    plants = [case.family for case in problem.plants if case.family]
    return [
        audit_check(G, controller, found) for G, found in zip(plants, result.families, strict=True)
    ]


def _claims(
    problem: LoopshapeProblem, data: list[Sampled], x: np.ndarray, found: LoopshapeResult
) -> list[Check]:
    stable = found.stable is True and all(each.status == Status.OK for each in found.families)
    # With a radius, S is infinite at a sample where some plant within it reaches -1.
    stable = stable and bool(np.isfinite((found.peaks or {})["S"]))
    checks = [Check("stability", stable, "the closed loop must have no unstable pole")]
    for bound in problem.bounds:
        peak = (found.weighted_peaks or {})[bound.name]
        checks.append(
            Check(
                f"{bound.name} at the samples", peak <= LIMIT, f"it reaches {peak:.9g} of its bound"
            )
        )
    if problem.margins != Margins():
        missed = shortfalls(found.margins or Margins(), problem.margins)
        checks.append(Check("margins", not missed, "each must be at least what was asked"))
    if np.isfinite([problem.basis.lower, problem.basis.upper]).any():
        inside = (problem.basis.lower <= x) & (x <= problem.basis.upper)
        checks.append(Check("parameters", bool(inside.all()), "each must be within its bounds"))
    if found.envelope:
        # Half-planes that face the design's own loop are as good a proof as any others.
        rows = [
            build_constraints(problem, data, references(problem, data, about), found.envelope)
            for about in (x, None)[: 1 + bool(problem.desired_loop)]
        ]
        excess = min(
            max(float(block.excess(x).max(initial=-np.inf)) for block in each.values())
            for each in rows
        )
        detail = f"the least slack in the envelope and the intervals is {-excess:.3g}"
        checks.append(Check("inter-grid constraints", excess <= LIMIT - 1, detail))
    if found.envelope and found.band_peak:
        detail = f"the model's largest |W S| in the band is {found.band_peak.value:.9g}"
        checks.append(Check("bound between the samples", found.band_peak.value <= LIMIT, detail))
    return checks
