"""The report of a stability margin."""

import math

import numpy as np

from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.result import MarginResult, Witness
from robustctl.methods.outcome import Bracket
from robustctl.report import formats
from robustctl.report.content import Section, Table
from robustctl.report.formats import assignments, at_least, bracket, number
from robustctl.systems.arrays import RealArray
from robustctl.systems.polynomial import Polynomial


def describe(problem: MarginProblem, result: MarginResult) -> list[Section]:
    sections = [_loop(problem, result)]
    if result.distances:
        space = "coefficients" if problem.coefficients else "parameters"
        figures = [
            ("radius", f"{bracket(result.radius)}    (2-norm of change / weight)"),
            ("  to a pole at the origin", at_least(result.distances.zero)),
            ("  to a loss of degree", at_least(result.distances.degree)),
            ("  to poles at +/- jw", at_least(result.distances.crossing)),
            *_witness(result.witness),
        ]
        sections.append(Section(f"Margin about the nominal {space}", figures=figures))
    if result.box:
        sections.append(_box(result.box, result))
    if problem.perturbed.parameters:
        sections.append(Section("Parameters", table=_parameters(problem, result)))
    return [*sections, Section("Guarantee", notes=_guarantee(problem, result))]


def tables(problem: MarginProblem, result: MarginResult) -> list[Table]:
    poles = Table("poles", {"re": result.poles.real, "im": result.poles.imag})
    return [poles, _parameters(problem, result)]


def _loop(problem: MarginProblem, result: MarginResult) -> Section:
    formulas = []
    if (K := problem.controller) is not None:
        sign, kind = ("", "positive") if problem.positive_feedback else ("-", "negative")
        entries = [_transfer(numerator, K.denominator) for numerator in K.numerators]
        law = entries[0] if len(entries) == 1 else f"[ {',  '.join(entries)} ]"
        formulas = [f"u = {sign}K(s) y    ({kind} feedback)", f"K(s) = {law}"]
    poles = formats.roots(result.poles) or "none"
    return Section("Nominal loop", formulas, [("poles (rad/s)", poles)])


def _transfer(numerator: Polynomial, denominator: Polynomial) -> str:
    num, den = _floats(numerator), _floats(denominator)
    return formats.polynomial(num / den[0], "s") if len(den) == 1 else formats.ratio(num, den, "s")


def _floats(polynomial: Polynomial) -> RealArray:
    return np.array([float(value.constant_term) for value in polynomial.coefficients("s")])


def _witness(witness: Witness | None) -> list[tuple[str, str]]:
    if witness is None:
        return []
    event = f"poles cross at +/- {number(witness.frequency)}j rad/s"
    if not witness.frequency:
        event = "a pole crosses the origin"
    elif math.isinf(witness.frequency):
        event = "the degree drops, and a pole passes through infinity"
    return [("witness", f"{event}, when {assignments(witness.parameters)}")]


def _box(box: Bracket, result: MarginResult) -> Section:
    figures = [
        ("exact box", bracket(box)),
        ("  by Theorem 6.2 (ellipsoid_box)", at_least(result.ellipsoid_box or 0.0)),
        ("  by Theorem 6.1 (inscribed_box)", at_least(result.inscribed_box or 0.0)),
        *_witness(result.box_witness),
    ]
    if result.counterexample:
        figures.append(("unstable within the ranges", assignments(result.counterexample)))
    return Section("Factor by which the ranges can grow about their centres", figures=figures)


def _parameters(problem: MarginProblem, result: MarginResult) -> Table:
    parameters = problem.perturbed.parameters
    witness = result.witness.parameters if result.witness else {}
    columns: dict[str, list[str | float | None]] = {
        "name": [p.name for p in parameters],
        "nominal": [p.nominal for p in parameters],
        "weight": [p.weight for p in parameters],
        "low": [p.range.low if p.range else None for p in parameters],
        "high": [p.range.high if p.range else None for p in parameters],
        "witness": [witness.get(p.name) for p in parameters],
    }
    return Table("parameters", columns)


def _guarantee(problem: MarginProblem, result: MarginResult) -> list[str]:
    if not result.nominal_stable:
        return ["None: the nominal loop has a pole that is not in the open left half-plane."]
    moving = "coefficients" if problem.coefficients else "parameters"
    notes = [f"The loop is stable for all values of the {moving}."]
    if math.isfinite(result.radius.lower):
        notes = [
            f"The loop is stable whenever the changes in the {moving}, each divided by its "
            f"weight, have a 2-norm below {at_least(result.radius.lower)}."
        ]
    if result.box and result.box.lower > 1:
        notes.append("It is stable everywhere in the declared ranges, their ends included.")
    elif result.box:
        notes.append("This does not extend to the whole of the declared ranges.")
    notes.append(
        f"The {moving} are taken as real and constant in time, and the model as exact otherwise. "
        "Stability says nothing of damping or performance."
    )
    return notes
