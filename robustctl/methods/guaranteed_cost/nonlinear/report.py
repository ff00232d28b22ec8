"""The report and the table of a nonlinear design."""

from collections.abc import Mapping

import numpy as np

from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import (
    NonlinearLoop,
    edge_along,
    simulate,
)
from robustctl.methods.guaranteed_cost.nonlinear.problem import (
    LinearRequest,
    NonlinearProblem,
    degree_in,
)
from robustctl.methods.guaranteed_cost.nonlinear.referee import WrittenFeedback
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, LevelSet, LinearLaw
from robustctl.report import formats
from robustctl.report.content import ColumnValues, Section, Table
from robustctl.report.controllers import rounded
from robustctl.report.formats import DIGITS, assignments, at_least, linear_combination, number

_MOST_TERMS_SHOWN = 24


def describe_nonlinear(problem: NonlinearProblem, result: GuaranteedCostResult) -> list[Section]:
    if not (result.attraction and result.attraction.level > 0):
        return []
    surest = result.attraction.surest
    write = _written if _survives_rounding(problem, result, surest) else _in_full
    laws = [(f"{name} =", write(terms)) for name, terms in (result.control_law or {}).items()]
    value = [
        ("phi =", _written(result.value_function or {})),
        ("bound", f"{result.bound}, delta = {number(result.delta)}" if result.delta else "lmi"),
    ]
    regions = [
        ("attracted to the origin", _level(result.attraction)),
        ("the same at half the gain", _level(result.half_gain)),
        ("cost at most phi(x0)", _level(result.cost_region)),
    ]
    if result.cost_factor:
        label = f"cost at most {number(result.cost_factor)} phi(x0)"
        regions.append((label, _level(result.relaxed_cost_region)))
    regions.insert(1, ("  its reach along each axis", _reach(problem, result, surest)))
    notes = [
        "Each set is the part round the origin, and holds for the truncated law above with the "
        "parameters anywhere in range, moving at any rate. A sampled set is an estimate, not a "
        "guarantee.",
        "Use `control_law` from the JSON result: the digits above are rounded, and `gain` and "
        "`controller` are only the law's linear part, to which these sets do not apply.",
    ]
    if not (result.cost_region and result.cost_region.surest.proven):
        notes.append(
            "No set is proven for a cost of at most phi itself. Near the origin the cost can equal "
            "phi, and the terms cut from the series then decide; cost_factor leaves room for them."
        )
    sections = [
        Section("Controller", figures=laws),
        Section("Value function", figures=value),
        Section("Guarantee", figures=regions, notes=notes),
    ]
    if problem.linear and result.linear:
        sections.append(_linear_section(problem, problem.linear, result.linear))
    return sections


def _reach(problem: NonlinearProblem, result: GuaranteedCostResult, region: LevelSet) -> str:
    """A level says little by itself, so this gives the set's size in the states' own units."""
    loop = NonlinearLoop(problem, result.value_function or {}, result.control_law or {})
    axes = np.diag(loop.units)
    ends = (np.abs(np.diag(edge_along(loop, region.level, sign * axes))) for sign in (1, -1))
    sizes = zip(problem.states, np.minimum(*ends), strict=True)
    return ", ".join(f"{x} {size:.3g}" for x, size in sizes)


def _linear_section(problem: NonlinearProblem, request: LinearRequest, law: LinearLaw) -> Section:
    columns = (*problem.states, *problem.inputs)
    figures = [
        ("bound", str(request.bound)),
        *(
            (
                f"factor of {columns[j]} in d{problem.states[i]}/dt",
                f"{number(law.lower[i, j])} to {number(law.upper[i, j])}",
            )
            for i, j in zip(*np.nonzero(law.lower < law.upper), strict=True)
        ),
        ("attracted to the origin", _level(law.attraction, "x'Px")),
        ("the same at half the gain", _level(law.half_gain, "x'Px")),
        ("cost at most x0'P x0", _level(law.cost_region, "x'Px")),
    ]
    region = ", ".join(f"|{x}| <= {number(limit)}" for x, limit in request.region.items())
    notes = [
        "The law is u = -K x. Use `linear.gain` from the JSON result: these digits are rounded."
    ]
    if degree_in(problem.state_cost, problem.states) > 2:
        notes.append("Its cost bound counts only the quadratic part of cost.state.")
    formulas = [*formats.matrix("K", law.gain), *formats.matrix("P", law.P)]
    return Section(f"Linear law for {region}", formulas, figures, notes=notes)


def _survives_rounding(
    problem: NonlinearProblem, result: GuaranteedCostResult, region: LevelSet
) -> bool:
    law = {
        name: {term: rounded(value, DIGITS) for term, value in terms.items()}
        for name, terms in (result.control_law or {}).items()
    }
    printed = WrittenFeedback(problem, result.value_function or {}, law, np.asarray(result.P))
    with np.errstate(all="ignore"):
        return printed.region_fault(region.level, 1.0, 0.0) is None


def _in_full(terms: Mapping[str, float]) -> str:
    return " + ".join(f"{value!r} {name}" for name, value in terms.items()).replace("+ -", "- ")


def _written(terms: Mapping[str, float]) -> str:
    shown = linear_combination([(v, name) for name, v in terms.items()][:_MOST_TERMS_SHOWN])
    return shown + (" + ... (see the JSON result)" if len(terms) > _MOST_TERMS_SHOWN else "")


def _level(region: LevelSet | None, function: str = "phi") -> str:
    if not (region and region.level > 0):
        return "no set found"
    first, *others = region.claims
    how = "proven" if first.proven else "only sampled"
    further = "".join(f"; sampling suggests {at_least(each.level)}" for each in others)
    return f"{function} <= {at_least(first.level)} ({how}{further})"


def simulation_tables(problem: NonlinearProblem, result: GuaranteedCostResult) -> list[Table]:
    runs = simulate(problem, result)
    columns: dict[str, ColumnValues] = {
        f"{x}(0)": [run.states[i, 0] for run in runs] for i, x in enumerate(problem.states)
    }
    columns |= {
        "parameters": [assignments(run.parameters) for run in runs],
        "law": [run.law for run in runs],
        "cost": [run.cost for run in runs],
        "phi": [run.bound for run in runs],
    }
    return [Table("simulation", columns)] if runs else []
