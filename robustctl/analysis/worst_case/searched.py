"""What follows from a worst case's witnesses: their plants, sensitivities and step responses.

None of it bears on the verdict. So a part that cannot be found or confirmed is left out, with a
warning, and the proven figures stand.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from robustctl.analysis.sensitivity import of_peak, of_stability
from robustctl.analysis.step import worst_steps
from robustctl.certify.members import WorstPlant, members_of, worst_plant_fault
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.step import Steps, steps_fault
from robustctl.certify.worst_case.sensitivity import SENSITIVE, sensitivity_fault
from robustctl.errors import NumericalError, ProblemError
from robustctl.outcome import Effort
from robustctl.uncertain.members import Perturbation

STEP_STARTS = ("gain", "S", "T", "KS", "GS")


@dataclass
class Searched:
    plants: dict[str, WorstPlant] = field(default_factory=dict)
    sensitivity: dict[str, dict[str, float]] = field(default_factory=dict)
    step: Steps | None = None
    _missing: dict[str, list[str]] = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"Left out: {', '.join(x)}, as {why}." for why, x in self._missing.items())

    @contextmanager
    def attempt(self, path: str) -> Iterator[None]:
        try:
            yield
        except (NumericalError, ProblemError, np.linalg.LinAlgError, ZeroDivisionError) as error:
            cause = error.cause if isinstance(error, ProblemError) else str(error)
            self._missing.setdefault(cause.rstrip("."), []).append(path)


def searched(
    closed: WrittenClosedLoop, found: Mapping[str, Perturbation], is_robust: bool, effort: Effort
) -> Searched:
    """For a loop that is nominally stable. `found` has the witnesses by their figures' names."""
    members, result = members_of(closed), Searched()
    for name, at in found.items():
        with result.attempt(f"worst_plants.{name}"):
            member = members.member(at)
            plant = WorstPlant(member.parameters, member.blocks, members.matched_frequency(at))
            if fault := worst_plant_fault(closed, plant, at):
                raise NumericalError(fault)
            result.plants[name] = plant
    for name in (name for name in SENSITIVE if name in found):
        with result.attempt(f"sensitivity.{name}"):
            at = found[name]
            slopes = of_stability(closed, at) if name == "box" else of_peak(closed, name, at)
            slopes = {element: round(x, 4) for element, x in slopes.items()}
            if fault := sensitivity_fault(closed, name, slopes, at, result.plants.get(name)):
                raise NumericalError(fault)
            result.sensitivity[name] = slopes
    effort.progress("searching the step responses")
    # At an end of the axis an all-pass is far slower or faster than the loop, and no fair start.
    starts = [found[name] for name in STEP_STARTS if name in result.plants]
    starts = [at for at in starts if members.matched_frequency(at) == at.frequency]
    with result.attempt("step"):
        step = worst_steps(closed, starts if is_robust else None, effort.seed, effort.spent)
        if fault := steps_fault(closed, step, is_robust):
            raise NumericalError(fault)
        result.step = step
    return result
