"""Confirm that the controller has the structure, and then its worst case on every plant."""

import math
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from robustctl.certify.mu.family import checking_cover
from robustctl.certify.mu.fixed_mode import is_fixed_mode
from robustctl.certify.mu.referee import guarded
from robustctl.certify.referee import seeded_frequencies
from robustctl.certify.worst_case.result import WorstCaseResult
from robustctl.certify.worst_case.verdict import verdict_checks
from robustctl.certify.written import Written
from robustctl.lti.interconnect import Controller
from robustctl.methods.tune.problem import TuneProblem, across
from robustctl.methods.tune.result import STABILITY, TuneResult, figures_of, unproven, worst_of
from robustctl.outcome import AGREEMENT, Check, Evidence, Status, weakest


@checking_cover
def check(problem: TuneProblem, result: TuneResult, status: Status) -> list[Check]:
    controller, count = result.controller, len(problem.loops)
    if controller is None:
        return _without_controller(problem, result, status)
    fault = guarded(lambda: _structure_fault(problem, result, controller))
    detail = "the controller is the one stated, at the tuned values, which are within their bounds"
    checks = [Check.of("structure", fault, detail, Evidence.SAMPLED)]
    if fault:
        return checks
    sizes = count * (count > 1), count * bool(problem.region and result.is_robustly_stable)
    if (len(result.plants), len(result.region)) != sizes or result.fixed_mode is not None:
        return [*checks, Check("figures", False, "they are not those of the problem's plants")]
    found = [
        [each for each in verdict_checks(closed, own, Status.INCONCLUSIVE) if each.name != "status"]
        for closed, own in zip(problem.closed(controller), result.each_plant, strict=True)
    ]
    checks += _merged(found)
    if result.plants:
        is_worst = _equal(worst_of(result.plants), WorstCaseResult(**figures_of(result)))
        checks.append(Check("worst plant", is_worst, "each figure is the worst of the plants'"))
    if result.region:
        from robustctl.certify.margin.check import audit_check

        audits = (
            audit_check(
                each.written.plant, across(controller, each.written), own, (), problem.region
            )
            for each, own in zip(problem.loops, result.region, strict=True)
        )
        checks += _merged([[replace(each, name="region")] for each in audits])
    if result.classical or result.crossover:
        checks += _margin_checks(problem, result, controller)
    missed = tuple(unproven(problem, result))
    follows = missed == result.missed and status in (Status.INCONCLUSIVE, not missed and Status.OK)
    detail = f"not proven: {', '.join(missed)}" if missed else "the bounds meet every demand"
    return [*checks, Check("demands", follows and result.nominal_stable, detail)]


def _margin_checks(problem: TuneProblem, result: TuneResult, controller: Controller) -> list[Check]:
    from robustctl.certify.delay_margins import SLACK, swept_crossover
    from robustctl.certify.margin.lft_check import check_nominal_margins

    counts = {len(result.classical), len(result.crossover), len(problem.loops)}
    if len(counts) > 1 or not problem.classical:
        return [Check("classical margins", False, "they are not those of the problem's plants")]
    K, found = Written(controller.system), []
    for each, own, stated in zip(problem.loops, result.classical, result.crossover, strict=True):
        G = Written(each.written.plant, each.written.values({}))
        swept = swept_crossover(G, K, own)
        fault = None if math.isclose(stated, swept, rel_tol=SLACK) else f"it is {swept:.8g} rad/s"
        crossover = Check.of("crossover", fault, "a sweep finds none lower", Evidence.SAMPLED)
        found += [[*check_nominal_margins(G, K, own, problem.feedback == "positive"), crossover]]
    return _merged(found)


def _without_controller(problem: TuneProblem, result: TuneResult, status: Status) -> list[Check]:
    bare = TuneResult(False, missed=(STABILITY,), fixed_mode=result.fixed_mode, cover=result.cover)
    is_bare = _equal(bare, replace(result, starts=0, scenarios=0))
    if result.fixed_mode is None:
        is_bare = is_bare and status is Status.INCONCLUSIVE
        return [Check("figures", is_bare, "without a controller nothing is claimed")]
    stays = any(is_fixed_mode(result.fixed_mode, x.loop, x.written) for x in problem.loops)
    detail = "no controller can move it, and it is not stable"
    return [Check("fixed mode", stays and is_bare and status is not Status.OK, detail)]


def _structure_fault(
    problem: TuneProblem, result: TuneResult, controller: Controller
) -> str | None:
    tunables, K = problem.tunables, controller.system
    if result.tuned.keys() != set(tunables.names):
        return "the tuned values are not those of the problem"
    theta = np.array([result.tuned[name] for name in tunables.names])
    if not ((tunables.lower <= theta) & (theta <= tunables.upper)).all():
        return "a tuned value is outside its bounds"
    due = tunables.system(theta)
    shapes = [(each.order, each.D.shape, each.dt) for each in (K, due)]
    if shapes[0] != shapes[1] or controller.feedback != problem.feedback:
        return "the controller does not have the order, size, sample time or sign of the structure"
    poles = np.concatenate([np.linalg.eigvals(each.A) for each in (K, problem.loop.plant)]) + 0j
    # Neither end of the axis, nor an undamped pole of the controller, is a fair place to compare.
    omega = [0.97 * each for each in seeded_frequencies(poles, K.dt) if each < np.inf]
    stated, returned = tunables.written_response(theta, omega), Written(K)
    for frequency, wanted in zip(omega, stated, strict=True):
        if np.abs(returned.response(frequency) - wanted).max() > AGREEMENT * np.abs(wanted).max():
            return f"at {frequency:.6g} rad/s the controller is not the one stated"
    return None


def _equal(a: Any, b: Any) -> bool:
    """Field by field, as a result's dataclasses hold arrays."""
    if is_dataclass(a) and type(a) is type(b):
        return all(_equal(getattr(a, each.name), getattr(b, each.name)) for each in fields(a))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    return np.array_equal(a, b)


def _merged(found: list[list[Check]]) -> list[Check]:
    """One check of each name, for all the plants."""
    merged: dict[str, Check] = {}
    for number, checks in enumerate(found, 1):
        for each in checks:
            if not each.passed and len(found) > 1:
                each = replace(each, detail=f"plant {number}: {each.detail}")
            first = merged.get(each.name, each)
            evidence = weakest(*filter(None, (first.evidence, each.evidence)))
            merged[each.name] = replace(each if first.passed else first, evidence=evidence)
    return [*merged.values()]
