"""The check of what a worst case shows but does not prove: its plants and its step responses."""

from collections.abc import Iterable, Mapping

from robustctl.certify.members import WorstPlant, worst_plant_fault
from robustctl.certify.mu.referee import guarded
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.step import Steps, steps_fault
from robustctl.certify.worst_case.figures import Figure, Question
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
) -> list[Check]:
    def plants_fault() -> str | None:
        for name, plant in plants.items():
            if name not in found:
                return f"{name} has no witness"
            if fault := worst_plant_fault(closed, plant, found[name]):
                return f"for {name}, {fault}"
        return None

    checks = []
    try:
        if plants:
            detail = "each is its witness, as stable real systems of that size"
            checks.append(Check.of("worst plants", guarded(plants_fault), detail, Evidence.SAMPLED))
        if step:
            fault = guarded(lambda: steps_fault(closed, step, is_robust))
            detail = (
                "each figure is attained, by a simulation that has the written loop's transform"
            )
            checks.append(Check.of("step", fault, detail, Evidence.SAMPLED))
    except ProblemError as error:
        checks.append(Check("worst plants", False, f"one does not exist: {error.cause}"))
    return checks
