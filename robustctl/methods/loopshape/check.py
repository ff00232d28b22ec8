"""Confirm a loop-shaping result from the problem and the stored fields, with no optimiser."""

from dataclasses import astuple

import numpy as np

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
from robustctl.systems.interconnect import Controller

AGREEMENT = 1e-7  # relative, between a stored figure and the same one found again


def check(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> list[Check]:
    data = sample(problem, result.added)
    asked = result.envelope == problem.intergrid or problem.intergrid == "auto"
    scope = Check(
        "scope",
        result.guarantee == (earned_guarantee(problem, result) if status is Status.OK else None)
        and (
            status is not Status.OK or (asked and bool(result.envelope) == bool(problem.intergrid))
        )
        and _agree(
            [*result.band, result.delta], [*band_of(data), largest_delta(result.envelope, data)]
        ),
        "the guarantee, its band and delta must follow from the problem and the status",
    )
    if result.controller is None or result.parameters is None:
        return [scope, *_no_design(problem, data, result, status)]
    found = analyse(problem, data, result.parameters, result)
    same = found.stable == result.stable and _agree(_figures(result), _figures(found))
    checks = [
        scope,
        Check(
            "controller",
            _same(result.controller, found.controller) and not result.conflicts,
            "it must be the basis times the parameters",
        ),
        Check("figures", same, "the controller must give the stored peaks, margins and stability"),
        *_families(problem, result, result.controller),
    ]
    if status is Status.OK:
        checks += _claims(problem, data, result.parameters, found)
    elif status is Status.FAILED:
        broken = found.stable is False or misses_between_samples(found)
        broken = broken or any(family.status is Status.FAILED for family in result.families)
        checks.append(Check("failure", broken, "the loop must be unstable, or miss the bound"))
    return checks


def _no_design(
    problem: LoopshapeProblem, data: list[Sampled], result: LoopshapeResult, status: Status
) -> list[Check]:
    if not result.conflicts:
        shown = status is Status.FAILED and clash(problem) is not None
        return (
            []
            if status is Status.INCONCLUSIVE
            else [Check("infeasibility", shown, "the bounds must allow |S| + |T| < 1")]
        )
    loops = references(problem, data, result.linearised_about)
    proved = proves_infeasible(
        build_constraints(problem, data, loops, result.envelope), result.conflicts
    )
    detail = f"{len(result.conflicts)} constraints must add up to a contradiction"
    return [Check("infeasibility", proved and status is not Status.OK, detail)]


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
    stable = found.stable is True and all(each.status is Status.OK for each in found.families)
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


def _same(stored: Controller, due: Controller | None) -> bool:
    if due is None or stored.system.dt != due.system.dt:
        return False
    pairs = [(getattr(stored.negative, name), getattr(due.negative, name)) for name in "ABCD"]
    return all(a.shape == b.shape and np.allclose(a, b, 1e-12, 0) for a, b in pairs)


def _figures(result: LoopshapeResult) -> list[float | None]:
    figures = [result.objective, result.loop_error]
    for peaks in (result.peaks or {}, result.weighted_peaks or {}):
        figures += [peaks[name] for name in sorted(peaks)]
    for part in (result.band_peak, result.model_peak, result.margins, result.pid):
        figures += astuple(part) if part else []
    return figures


def _agree(stored: list[float | None], found: list[float | None]) -> bool:
    first, second = np.array(stored, float), np.array(found, float)
    return first.shape == second.shape and np.allclose(first, second, AGREEMENT, 0, True)
