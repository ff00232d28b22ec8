"""The plots of `loopshape`."""

from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError
from robustctl.lti.delay import DelaySystem, delayed_feedback, delayed_series
from robustctl.lti.margins import FUNCTIONS
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import step_response
from robustctl.methods.loopshape.between import worst_gains
from robustctl.methods.loopshape.problem import LoopshapeProblem
from robustctl.methods.loopshape.report import LoopCurve, for_several_loops, loop_curves
from robustctl.methods.loopshape.report_schedule import lookup
from robustctl.methods.loopshape.result import LoopshapeResult, controller_of, parameters_of
from robustctl.methods.loopshape.sampling import sample, weight
from robustctl.methods.loopshape.schedule import Schedule
from robustctl.report.plots.figure import LIMIT, MAIN, MUTED, Plot

_FREQUENCY = "frequency (rad/s)"
STEPS = 1000
MOST_PANELS = 6
SPAN = 25.0  # in units of the inverse crossover frequency


@for_several_loops
def plots(problem: LoopshapeProblem, result: LoopshapeResult) -> list[Plot]:
    if not (curves := loop_curves(problem, result)):
        return []
    found = [
        Plot("nyquist", partial(_nyquist, problem, curves), (6.5, 6)),
        Plot("bode", partial(_bode, curves), (7.5, 6)),
        Plot("sensitivities", partial(_sensitivities, problem, result, curves), (9, 6)),
    ]
    if result.schedule:
        size = 7.5, 1 + 1.8 * min(len(problem.basis), MOST_PANELS)
        found.append(Plot("schedule", partial(_schedule, problem, result.schedule), size))
    steps = step_responses(problem, result)
    return [*found, Plot("step", partial(_steps, steps), (7.5, 6))] if steps else found


def _schedule(problem: LoopshapeProblem, schedule: Schedule, figure: Figure) -> None:
    (variable, at), *curves = lookup(problem, schedule).items()
    panels = figure.subplots(min(len(curves), MOST_PANELS), sharex=True, squeeze=False).flat
    for k, (axes, (name, values)) in enumerate(zip(panels, curves, strict=False)):
        axes.plot(at, values, color=MAIN)
        marks = np.transpose([(point.at, point.parameters[k]) for point in schedule.points])
        axes.plot(*marks, "o", color=MAIN)
        axes.set(ylabel=name)
    figure.supxlabel(variable, size="medium")


def _nyquist(problem: LoopshapeProblem, curves: list[LoopCurve], figure: Figure) -> None:
    axes, first = figure.subplots(), curves[0]
    for index, curve in enumerate(curves):
        axes.plot(curve.L.real, curve.L.imag, color=MAIN, label=None if index else "L")
    for bound in (bound for bound in problem.bounds if bound.function in ("S", "T")):
        # A bound that varies is drawn for the frequency at which it is nearest to being broken.
        W = weight(bound, first.omega)
        k = int(np.argmax(W * first.sizes[bound.function]))
        if bound.function == "S" or W[k] < 1:
            shrink = 1 if bound.function == "S" else 1 - W[k] ** 2
            label = f"{bound.function} forbids, at {first.omega[k]:.4g} rad/s"
            colour = LIMIT if bound.function == "S" else MUTED
            axes.add_patch(
                Circle((-1 / shrink, 0), W[k] / shrink, color=colour, alpha=0.25, label=label)
            )
    axes.add_patch(Circle((0, 0), 1, fill=False, color=MUTED, linestyle=":"))
    axes.plot(-1, 0, "k+")
    axes.set(xlim=(-3, 1.2), ylim=(-2.3, 1.7), xlabel="real", ylabel="imaginary", aspect="equal")
    axes.legend()


def _bode(curves: list[LoopCurve], figure: Figure) -> None:
    gain, phase = figure.subplots(2, sharex=True)
    for index, curve in enumerate(curves):
        for name, values, colour in (("plant", curve.G, MUTED), ("loop", curve.L, MAIN)):
            decibels = 20 * np.log10(np.abs(values))
            gain.semilogx(curve.omega, decibels, color=colour, label=None if index else name)
            phase.semilogx(curve.omega, np.degrees(np.unwrap(np.angle(values))), color=colour)
    gain.set(ylabel="gain (dB)")
    phase.set(xlabel=_FREQUENCY, ylabel="phase (deg)", ylim=(max(phase.get_ylim()[0], -540), None))
    gain.legend()


def _sensitivities(
    problem: LoopshapeProblem, result: LoopshapeResult, curves: list[LoopCurve], figure: Figure
) -> None:
    omega, worst = curves[0].omega, []
    for data in sample(problem) if (prior := result.prior) else ():
        # Bernstein polynomials add up to 1, so equal coefficients give this plant's controller.
        x = np.resize(parameters_of(problem, result, data.case), len(problem.ends[0]))
        worst += [worst_gains(problem, data, prior, x)] if prior else []
    for axes, name in zip(figure.subplots(2, 2, sharex=True).flat, FUNCTIONS, strict=True):
        for curve in curves:
            axes.loglog(curve.omega, curve.sizes[name], color=MAIN)
        top = max(curve.sizes[name].max() for curve in curves)
        for index, (between, sizes) in enumerate(worst):
            label = None if index else "most between samples"
            axes.loglog(between, sizes[name], color=MAIN, alpha=0.5, linewidth=0.7, label=label)
        for index, each in enumerate(result.measure_next):
            label = None if index else "sweep too coarse"
            axes.axvspan(each.low, each.high, color=MUTED, alpha=0.2, linewidth=0, label=label)
        for bound in (bound for bound in problem.written_bounds if bound.function == name):
            label = "limit" if bound.is_limit else "1/weight"
            axes.loglog(omega, 1 / weight(bound, omega), "--", color=LIMIT, label=label)
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
        axes.set(ylabel=f"|{name}|", ylim=(top / 1e3, top * 5) if top < np.inf else None)
    figure.supxlabel(_FREQUENCY, size="medium")


def _steps(steps: list[tuple[RealArray, RealArray, RealArray]], figure: Figure) -> None:
    tracking, rejection = figure.subplots(2, sharex=True)
    for times, output, disturbed in steps:
        tracking.plot(times, output, color=MAIN)
        rejection.plot(times, disturbed, color=MAIN)
    tracking.set(ylabel="y for a unit reference step")
    rejection.set(xlabel="time (s)", ylabel="y for a unit load step")


def step_responses(
    problem: LoopshapeProblem, result: LoopshapeResult
) -> list[tuple[RealArray, RealArray, RealArray]]:
    """For each model: times, and the output after a reference step and after a load step."""
    if not (result.stable and result.design and result.margins):
        return []
    found = []
    crossover = result.margins.crossover or np.inf
    span = SPAN / (crossover if crossover < np.inf else float(np.median(problem.plants[0].omega)))
    cases = problem.including(result.interior).cases
    for case in (case for case in cases if case.model):
        G, K = case.system, controller_of(problem, result, case)
        C, unity = DelaySystem(K), DelaySystem(StateSpace.static(1.0))
        loops = [delayed_feedback(delayed_series(C, G), unity), delayed_feedback(G, C)]
        times = np.linspace(0, max(span, 20 * (K.dt or 0)), STEPS + 1)
        times = np.unique(np.round(times / K.dt)) * K.dt if K.dt else times
        with suppress(NumericalError):  # A loop that never settles keeps its other plots.
            tracked, loaded = (step_response(loop).at(times).ravel() for loop in loops)
            found.append((times, tracked, loaded))
    return found
