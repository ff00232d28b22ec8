"""The report of a guaranteed-cost design."""

import numpy as np

from robustctl.methods.guaranteed_cost.problem import GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult
from robustctl.report import formats
from robustctl.report.content import Section, Table
from robustctl.report.formats import assignments, at_most, number
from robustctl.systems.stability import poles


def describe(problem: GuaranteedCostProblem, result: GuaranteedCostResult) -> list[Section]:
    if result.controller is None or result.P is None:
        return [Section("Guarantee", notes=["None: there is no controller to use."])]
    figures = [("bound", str(result.bound)), ("cost, tr P", at_most(float(np.trace(result.P))))]
    if result.deltas:
        values = assignments(result.deltas) if result.delta is None else number(result.delta)
        figures.append(("delta" if problem.delta else "delta (tuned)", values))
    sections = [
        formats.controller_section(result.controller, "x"),
        Section("Guaranteed cost", formats.matrix("P", result.P), figures),
    ]
    if len(result.attempts) > 1:
        sections.append(_comparison(result))
    return [*sections, _guarantee(problem)]


def tables(problem: GuaranteedCostProblem, result: GuaranteedCostResult) -> list[Table]:
    """The closed-loop poles at each corner of the ranges."""
    if result.gain is None:
        return []
    plant = problem.plant
    corners = plant.corners()
    values = np.concatenate([poles(plant.A.at(q) - plant.B @ result.gain) for q in corners])
    columns = {name: np.repeat([q[name] for q in corners], len(plant.B)) for name in plant.ranges}
    return [Table("poles", columns | {"re (1/s)": values.real, "im (rad/s)": values.imag})]


def _comparison(result: GuaranteedCostResult) -> Section:
    attempts = result.attempts
    columns = {
        "bound": [str(a.bound) for a in attempts],
        "tr P": ["none found" if a.cost is None else at_most(a.cost) for a in attempts],
        "norm of K": ["-" if a.gain_norm is None else number(a.gain_norm) for a in attempts],
    }
    notes = [f"{a.bound}: {a.reason}." for a in attempts if a.reason]
    return Section("Bounds compared", table=Table("bounds", columns), notes=notes)


def _guarantee(problem: GuaranteedCostProblem) -> Section:
    ranges = ", ".join(
        f"{name} in [{number(limits.low)}, {number(limits.high)}]"
        for name, limits in problem.plant.ranges.items()
    )
    scope = f"For {ranges}, constant or varying at any rate," if ranges else "For this plant"
    notes = [
        f"{scope} the loop is exponentially stable and the integral of x'Qx + u'Ru from x0 is at "
        "most x0'P x0. tr P bounds its mean when x0 has zero mean and unit covariance.",
        "This assumes that every state is measured, with no delay or saturation. It is proven for "
        "the gain in the JSON result; the digits above are rounded.",
    ]
    return Section("Guarantee", notes=notes)
