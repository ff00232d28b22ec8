"""The report and tables of kharitonov-sof."""

from dataclasses import replace

import numpy as np

from robustctl.methods.kharitonov_sof.interval import IntervalPlant
from robustctl.methods.kharitonov_sof.problem import SofProblem, Structure
from robustctl.methods.kharitonov_sof.result import SofResult
from robustctl.report.content import Section, Table
from robustctl.report.formats import at_least, at_most, controller_section, matrix, number, roots
from robustctl.systems.interconnect import Controller

_MOST_POLES_SHOWN = 4


def describe(problem: SofProblem, result: SofResult) -> list[Section]:
    if result.controller is None:
        formulas = ["u = K y    (positive feedback)", *matrix("K", result.gain)]
        if problem.structure is Structure.PI:
            formulas[0] = "u = K [y; integral of y]    (positive feedback)"
        advice = (
            "Try another `seed`, more measurements or, for an interval plant, less `expansion`."
        )
        return [
            Section("Best attempt (not stabilising: do not use it)", formulas),
            Section("Guarantee", notes=["None.", advice]),
        ]
    law = _law(problem, result, result.controller)
    return [law, _performance(result), _guarantee(problem)]


def tables(problem: SofProblem, result: SofResult) -> list[Table]:
    if not result.plants:
        return []
    poles = np.concatenate([loop.poles for loop in result.plants])
    owners = [loop.name for loop in result.plants for _ in loop.poles]
    return [Table("poles", {"plant": owners, "re": poles.real, "im": poles.imag})]


def _law(problem: SofProblem, result: SofResult, controller: Controller) -> Section:
    section = controller_section(controller)
    if problem.structure is Structure.STATIC:
        return section
    Kp, Ki = np.hsplit(result.gain, 2)
    law = "u = Kp y + Ki * integral of y    (positive feedback)"
    return replace(section, formulas=[law, *matrix("Kp", Kp), *matrix("Ki", Ki)])


def _performance(result: SofResult) -> Section:
    loops = result.plants
    summed = ", summed over the plants below" if len(loops) > 1 else ""
    verdict = "stationary" if result.stationary else "not stationary"
    figures = [
        ("cost", f"{number(result.cost)} (tr P{summed})"),
        ("optimality residual", f"{result.optimality_residual:.2g} ({verdict})"),
        ("slowest decay", f"{number(-result.abscissa)} 1/s"),
    ]
    table = Table(
        "plants",
        {
            "plant": [loop.name for loop in loops],
            "cost": [loop.cost for loop in loops],
            "slowest closed-loop poles (rad/s)": [
                roots(loop.poles[loop.poles.imag >= 0][:_MOST_POLES_SHOWN]) for loop in loops
            ],
        },
    )
    return Section("Performance", figures=figures, table=table)


def _guarantee(problem: SofProblem) -> Section:
    optimum = "The search is local: a cheaper gain may exist elsewhere."
    if (family := problem.family) is None:
        scope = "The loop is stable for this model as written; no uncertainty is covered."
        return Section("Guarantee", notes=[scope, optimum])
    scope = (
        "The loop is stable for every constant choice of the monic denominator's coefficients "
        "within these ranges, by Kharitonov's theorem. The cost and the decay are those of the "
        "four Kharitonov plants; they are not bounds for the plants between them."
    )
    notes = [scope, optimum]
    if problem.expansion != 1:
        factor = number(problem.expansion)
        notes.insert(0, f"These are the declared ranges, times {factor} about their centres.")
    return Section("Guarantee", figures=_ranges(family), notes=notes)


def _ranges(family: IntervalPlant) -> list[tuple[str, str]]:
    """Rounded inwards, so that the printed ranges are covered too."""
    return [
        (
            f"coefficient of s^{power}",
            f"{at_most(float(low))} to {at_least(float(high))}"
            if low < high
            else number(float(low)),
        )
        for power, (low, high) in reversed(list(enumerate(family.beta)))
    ]
