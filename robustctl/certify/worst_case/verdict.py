"""Confirm each figure, and that the result has those which the problem asks for."""

from robustctl.certify.worst_case.check import figure_checks
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.certify.worst_case.result import WorstCaseResult, answers, implied_status
from robustctl.certify.worst_case.searched import searched_checks, witnesses
from robustctl.outcome import Check, Status, close


def verdict_checks(
    problem: WorstCaseProblem, result: WorstCaseResult, status: Status
) -> list[Check]:
    if fault := _shape_fault(problem, result):
        return [Check("figures", False, fault)]
    if result.nominal_stable:
        checks = figure_checks(problem.analysed, answers(problem, result))
        found, robust = witnesses(answers(problem, result)), result.is_robustly_stable
        checks += searched_checks(
            problem.written, found, result.worst_plants, result.step, robust, result.sensitivity
        )
    else:
        verdict = problem.written.stability({})
        detail = f"the written loop is {'' if verdict else 'not '}stable"
        checks = [Check("nominal stability", not verdict, detail, verdict.evidence)]
    implied = implied_status(problem, result)
    follows = status in (implied, Status.INCONCLUSIVE)
    return [*checks, Check("status", follows, f"the bounds imply '{implied}'")]


def _shape_fault(problem: WorstCaseProblem, result: WorstCaseResult) -> str | None:
    written, robust, box = problem.written.loop, result.is_robustly_stable, result.box
    due = {
        "box": problem.analysed.is_uncertain,
        "gain": robust and written.performance,
        "performance_margin": result.nominal_stable and written.performance and box is not None,
        "peaks": robust,
        "disk": robust,
    }
    for name, is_due in due.items():
        if (getattr(result, name) is not None) != (
            is_due and (name in ("box", "gain") or problem.wants(name))
        ):
            return f"{name} is missing, or the loop has no such figure"
    if result.limit_ratios.keys() != {each.kind for each in problem.ratio_questions() if robust}:
        return "there is not one ratio for each limit that varies with the frequency"
    if (result.step or result.worst_plants or result.sensitivity) and not result.nominal_stable:
        return "an unstable loop has no step response and no worst plant"
    if box and not result.nominal_stable:
        centres = written.values({})
        is_bare = not (box.lower or box.upper or box.perturbation) and box.frequency is None
        is_centre = box.parameters.keys() == centres.keys()
        if not (
            is_bare and is_centre and all(close(box.parameters[x], centres[x]) for x in centres)
        ):
            return "an unstable loop has a box of zero, at the centres of the ranges"
    return result.disk.fault(written.controls, written.measurements) if result.disk else None
