"""The report and tables of a guaranteed-cost design."""

from dataclasses import replace

import numpy as np

from robustctl.linalg.stability import poles
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.nonlinear.report import describe_nonlinear, simulation_tables
from robustctl.methods.guaranteed_cost.problem import GuaranteedCostProblem, is_proven
from robustctl.methods.guaranteed_cost.result import Existence, GuaranteedCostResult
from robustctl.report import formats
from robustctl.report.content import Section, Table
from robustctl.report.controllers import controller_section, digits_needed, gain_lines
from robustctl.report.formats import (
    assignments,
    at_least,
    at_most,
    number,
)

_NO_GUARANTEE = Section("Guarantee", notes=["None: there is no controller to use."])


def describe(
    problem: GuaranteedCostProblem | NonlinearProblem, result: GuaranteedCostResult
) -> list[Section]:
    if isinstance(problem, NonlinearProblem):
        return describe_nonlinear(problem, result) or [_NO_GUARANTEE]
    if result.controller is None or result.P is None:
        return [_NO_GUARANTEE]
    figures = [("bound", str(result.bound)), ("cost, tr P", at_most(float(np.trace(result.P))))]
    if result.deltas:
        values = assignments(result.deltas) if result.delta is None else number(result.delta)
        figures.append(("delta" if problem.delta else "delta (tuned)", values))
    figures += [
        (label, number(value))
        for label, value in (
            ("worst actual cost found", result.worst_cost),
            ("nominal LQR cost", result.nominal_cost),
        )
        if value is not None
    ]
    if result.max_uncertainty:
        figures.append(("ranges scaled by", at_least(result.max_uncertainty)))
    figures += [
        (f"coordinate {name}", f"[{number(limits.low)}, {number(limits.high)}]")
        for name, limits in (result.coordinates or {}).items()
    ]
    covered = problem.scaled(result.max_uncertainty or 1)
    P, K = result.P, result.controller.system.D
    digits = digits_needed(K, lambda gain: is_proven(covered, P, gain))
    law = controller_section(result.controller, "x")
    sections = [
        Section("Guaranteed cost", figures=figures),
        replace(law, formulas=[law.formulas[0], *gain_lines("K", K, digits)]),
        Section("Cost matrix", formats.matrix("P", result.P), is_detail=True),
    ]
    if len(result.attempts) > 1:
        sections.append(_comparison(result))
    if result.existence:
        sections.append(_existence(result.existence, next(iter(covered.plant.coordinates))))
    return [*sections, _guarantee(covered)]


def tables(
    problem: GuaranteedCostProblem | NonlinearProblem, result: GuaranteedCostResult
) -> list[Table]:
    """The closed-loop poles at each corner of the ranges, and any path of a continuation."""
    if isinstance(problem, NonlinearProblem):
        return simulation_tables(problem, result)
    if result.gain is None:
        return []
    plant = problem.scaled(result.max_uncertainty or 1).plant
    corners = plant.corners()
    values = np.concatenate([poles(plant.closed(q, result.gain), dt=plant.dt) for q in corners])
    columns = {name: np.repeat([q[name] for q in corners], len(plant.B)) for name in plant.ranges}
    parts = ("re", "im") if plant.dt else ("re (1/s)", "im (rad/s)")
    found = [Table("poles", columns | {parts[0]: values.real, parts[1]: values.imag})]
    path = {
        key: [getattr(point, key) for point in result.path]
        for key in ("factor", "cost", "gain_norm")
    }
    return [*found, Table("path", path)] if result.path else found


def _comparison(result: GuaranteedCostResult) -> Section:
    attempts = result.attempts
    columns = {
        "bound": [str(a.bound) for a in attempts],
        "tr P": ["none found" if a.cost is None else at_most(a.cost) for a in attempts],
        "norm of K": ["-" if a.gain_norm is None else number(a.gain_norm) for a in attempts],
    }
    notes = [f"{a.bound}: {a.reason}." for a in attempts if a.reason]
    if any(a.factor for a in attempts):
        columns["ranges scaled by"] = [at_least(a.factor) if a.factor else "-" for a in attempts]
        notes.append("The widest ranges win; costs for different ranges cannot be compared.")
    return Section("Bounds compared", table=Table("bounds", columns), notes=notes, is_detail=True)


def _existence(found: Existence, name: str) -> Section:
    sizes = (
        ("alpha_1 (Theorem 2)", found.alpha_1, found.alpha_1_delta),
        ("its limit (Corollary 1)", found.alpha_1_limit, found.alpha_1_delta),
        ("alpha_2 (Theorem 3)", found.alpha_2, found.alpha_2_delta),
    )
    figures = [
        (label, number(size) + (f", at delta = {number(delta)}" if delta else ""))
        for label, size, delta in sizes
        if size is not None
    ]
    notes = [
        f"The kosmidou-bertrand bound has a design at that delta for any smaller half-width of "
        f"{name}. Wider ranges may have one too."
    ]
    if found.unlimited:
        figures.append(("any size can be stabilised", f"yes ({found.unlimited})"))
    if low := found.low_gain:
        sides = f"{number(low.needed)} {'<=' if low.holds else '>'} delta = {number(low.delta)}"
        figures.append(("Theorem 8's condition", f"{'met' if low.holds else 'not met'}: {sides}"))
        if low.holds:
            least, most = (float(np.trace(P)) for P in (low.lower, low.upper))
            figures.append(("so chang-peng's tr P", f"from {at_least(least)} to {at_most(most)}"))
    return Section("Existence", figures=figures, notes=notes, is_detail=True)


def _guarantee(problem: GuaranteedCostProblem) -> Section:
    ranges = ", ".join(
        f"{name} in [{number(limits.low)}, {number(limits.high)}]"
        for name, limits in problem.plant.ranges.items()
    )
    scope = f"For {ranges}, constant or varying at any rate," if ranges else "For this plant"
    total = "sum" if problem.plant.dt else "integral"
    rate = "x'Qx + 2 x'Nu + u'Ru" if problem.cost.N.any() else "x'Qx + u'Ru"
    notes = [
        f"{scope} the loop is exponentially stable and the {total} of {rate} from x0 is at "
        "most x0'P x0. tr P bounds its mean when x0 has zero mean and unit covariance.",
        "This assumes that every state is measured, with no delay or saturation. It is proven for "
        "the gain as printed, with P from the JSON result.",
    ]
    if not problem.plant.is_exact:
        notes.append(
            "The plant is not affine in its parameters, so the proof is for a polytope of "
            f"{problem.plant.vertex_count} vertices that encloses it."
        )
    return Section("Guarantee", notes=notes)
