"""The report and tables of a `loopshape` result."""

import numpy as np

from robustctl.methods.loopshape.analysis import is_rational
from robustctl.methods.loopshape.constraints import ENVELOPE_FLOOR, build_constraints
from robustctl.methods.loopshape.problem import Envelope, LoopshapeProblem, MeasuredPlant
from robustctl.methods.loopshape.result import LoopshapeResult
from robustctl.methods.loopshape.sampling import sample
from robustctl.report.content import Column, Section, Table
from robustctl.report.formats import at_most, controller_section, number, ratio


def describe(problem: LoopshapeProblem, result: LoopshapeResult) -> list[Section]:
    if result.controller is None or result.parameters is None:
        return [_conflicts(problem, result)]
    functions = [function.transfer() for function in problem.basis]
    columns: dict[str, Column] = {
        "parameter": [number(value) for value in result.parameters],
        "times": [ratio(f.num, f.den, "s").removesuffix(" / 1") for f in functions],
    }
    return [
        controller_section(result.controller),
        Section("Parameters", table=Table("parameters", columns)),
        Section("Loop", figures=_figures(problem, result)),
        Section("Guarantee", notes=_guarantee(problem, result)),
    ]


def tables(problem: LoopshapeProblem, result: LoopshapeResult) -> list[Table]:
    if result.controller is None:
        return []
    data = sample(problem)
    L = data.loop(result.controller.negative)
    columns: dict[str, Column] = {
        "omega_rad_s": data.omega,
        "L_re": L.real,
        "L_im": L.imag,
        "desired_re": data.desired.real,
        "desired_im": data.desired.imag,
        "S_abs": np.abs(1 / (1 + L)),
        "T_abs": np.abs(L / (1 + L)),
        "WS_abs": np.abs(data.weight / (1 + L)),
    }
    return [Table("loop", columns)]


def _conflicts(problem: LoopshapeProblem, result: LoopshapeResult) -> Section:
    constraints = build_constraints(problem, sample(problem))
    terms = [(term, constraints[term.constraint]) for term in result.conflicts]
    columns: dict[str, Column] = {
        "constraint": [term.constraint for term, _ in terms],
        "at": [f"{number(rows.places[term.index])} {rows.unit}" for term, rows in terms],
        "multiplier": [number(term.multiplier) for term, _ in terms],
    }
    note = "Added up with these multipliers, they are a contradiction whatever the parameters."
    return Section("Constraints in conflict", table=Table("conflicts", columns), notes=[note])


def _figures(problem: LoopshapeProblem, result: LoopshapeResult) -> list[tuple[str, str]]:
    stability = {True: "stable", False: "UNSTABLE", None: "stability not established"}
    figures = [("closed loop", stability[result.stable])]
    where = "all frequencies" if result.model_peak else "at the samples"
    for name, value in (result.peaks or {}).items():
        figures.append((f"peak |{name}|", f"{number(value)} ({where})"))
    for name, value in (result.weighted_peaks or {}).items():
        figures.append((f"peak |W {name}|", f"{number(value)} (at the samples)"))
    if peak := result.model_peak:
        text = f"{number(peak.value)} at {number(peak.frequency)} rad/s (all frequencies)"
        figures.append(("true peak |W S|", text))
    if result.loop_error is not None:
        whole = is_rational(problem.plant) and is_rational(problem.desired_loop)
        note = "" if whole else " (within the band)"
        if np.isinf(result.loop_error):
            note = " (an integrator, an unstable pole or a feedthrough)"
        figures.append(("H2 norm of L - L_d", number(result.loop_error) + note))
    if result.delta is not None:
        figures.append(("delta", at_most(result.delta)))
    return figures


def _guarantee(problem: LoopshapeProblem, result: LoopshapeResult) -> list[str]:
    if result.guarantee is None:
        return ["None: do not use this controller."]
    band = "from {} to {} rad/s".format(*map(number, result.band))
    if problem.envelope is None:
        bound = f"|W S| <= 1 at the samples {band}. The design promises nothing between or beyond."
    else:
        bound = f"|W S| <= 1 at every frequency {band}. The design promises nothing outside. "
        bound += _grounds(problem, problem.envelope)
    return [bound, _stability(problem)]


def _grounds(problem: LoopshapeProblem, envelope: Envelope) -> str:
    if is_rational(problem.plant):
        return "This is confirmed on the model's true response, so it does not rest on M and beta."
    assumption = (
        f"This assumes that the impulse response of {'s L' if problem.integrators else 'L'} stays "
        f"within {number(envelope.M)} * {number(envelope.beta)}^-t for all t > 0. That was "
        "imposed only on the inverse DFT of the samples, and only while the envelope is above "
        f"{ENVELOPE_FLOOR:g} M."
    )
    if isinstance(problem.plant, MeasuredPlant):
        return f"{assumption} Samples cannot show a resonance that lies wholly between two."
    return f"{assumption} A search of the model's true response found no violation."


def _stability(problem: LoopshapeProblem) -> str:
    plant = problem.plant
    if isinstance(plant, MeasuredPlant):
        return (
            "Stability follows from the encirclements of -1. It assumes that the plant has "
            f"{plant.unstable_poles} unstable pole(s) and {plant.integrators} integrator(s), that "
            "the samples miss no turn about -1, that the plant keeps to its asymptote below "
            "them, and that |L| < 1 above them."
        )
    if plant.delay:
        return "Stability follows from the encirclements of -1, counted with the exact dead time."
    return "Stability follows from the closed-loop poles, hidden modes included."
