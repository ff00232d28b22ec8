"""The check of what a worst case shows but does not prove: its plants, sensitivities and steps."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from robustctl.certify.members import WorstPlant, worst_plant_fault
from robustctl.certify.mu.referee import guarded
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.step import Steps, steps_fault
from robustctl.certify.worst_case.figures import Figure, Question
from robustctl.certify.worst_case.sensitivity import sensitivity_fault
from robustctl.errors import ProblemError
from robustctl.outcome import Check, Evidence
from robustctl.uncertain.members import Perturbation


def short_name(question: Question) -> str:
    """Without dots, so that it is one key in `require`."""
    return question.name.removeprefix("peaks.").replace(".", "_")


def witnesses(answers: Iterable[tuple[Question, Figure]]) -> dict[str, Perturbation]:
    """Those of the figures that have one, but for the disk margins of single loops."""
    return {
        short_name(question): Perturbation(each.parameters, each.perturbation, each.frequency)
        for question, each in answers
        if each.frequency is not None and question.channel is None
        if each.parameters or each.perturbation
    }


def searched_checks(
    closed: WrittenClosedLoop,
    found: Mapping[str, Perturbation],
    plants: Mapping[str, WorstPlant],
    step: Steps | None,
    is_robust: bool,
    sensitivity: Mapping[str, Mapping[str, float]],
) -> list[Check]:
    def first_fault(names: Iterable[str], test: Callable[[str], str | None]) -> str | None:
        for name in names:
            if name not in found:
                return f"{name} has no witness"
            if fault := guarded(partial(test, name)):
                return f"for {name}, {fault}"
        return None

    checks = []
    try:
        if plants:
            detail = "each is its witness, as stable real systems of that size"
            fault = first_fault(plants, lambda x: worst_plant_fault(closed, plants[x], found[x]))
            checks.append(Check.of("worst plants", fault, detail, Evidence.SAMPLED))
        if sensitivity:
            detail = "each is the slope of the written loop at its witness"
            fault = first_fault(
                sensitivity,
                lambda x: sensitivity_fault(closed, x, sensitivity[x], found[x], plants.get(x)),
            )
            checks.append(Check.of("sensitivity", fault, detail))
        if step:
            fault = guarded(lambda: steps_fault(closed, step, is_robust))
            detail = (
                "each figure is attained, by a simulation that has the written loop's transform"
            )
            checks.append(Check.of("step", fault, detail, Evidence.SAMPLED))
    except ProblemError as error:
        checks.append(Check("worst plants", False, f"one does not exist: {error.cause}"))
    return checks
