"""The plots of `loopshape`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from matplotlib.figure import Figure

from robustctl.algebra.arrays import RealArray
from robustctl.certify.members import members_of
from robustctl.lti.frequencies import log_grid
from robustctl.lti.interconnect import Controller
from robustctl.methods.loopshape.between import worst_gains
from robustctl.methods.loopshape.problem import Case, LoopshapeProblem
from robustctl.methods.loopshape.report import for_several_loops
from robustctl.methods.loopshape.report_schedule import lookup
from robustctl.methods.loopshape.result import LoopshapeResult, controller_of, parameters_of
from robustctl.methods.loopshape.sampling import plant_response, sample, weight
from robustctl.methods.loopshape.schedule import Schedule
from robustctl.report.loop import FUNCTIONS, LoopSample, LoopView
from robustctl.report.plots.figure import MAIN, Plot, literal
from robustctl.report.plots.loop import loop_plots
from robustctl.report.sampled_loop import PER_DECADE, sampled, sampled_family, written_loop
from robustctl.uncertain.polynomial.loop import as_model
from robustctl.uncertain.single_loop import response

MOST_PANELS = 6


@for_several_loops
def plots(problem: LoopshapeProblem, result: LoopshapeResult) -> Iterator[Plot]:
    if result.schedule:
        size = 7.5, 1 + 1.8 * min(len(problem.basis), MOST_PANELS)
        yield Plot("schedule", partial(_schedule, problem, result.schedule), size)
    if result.design is not None:
        yield from loop_plots(design_view(problem, result))


def design_view(problem: LoopshapeProblem, result: LoopshapeResult) -> LoopView:
    """Of the plants that were designed for. A model is shown between its samples too."""
    whole = problem.including(result.interior)
    omega = reduce(np.union1d, (each.omega for each in sample(whole)))
    omega = omega[omega > 0]
    if not problem.has_table:
        omega = np.union1d(omega, log_grid(omega[0], omega[-1], PER_DECADE))
    nominal, *family = (
        each for case in whole.cases for each in _samples(whole, result, case, omega)
    )
    limits: dict[str, dict[str, RealArray]] = {name: {} for name in FUNCTIONS}
    for b in problem.written_bounds:
        limits[b.function]["limit" if b.is_limit else "1 / weight"] = 1 / weight(b, omega)
    between = []
    for data in sample(problem) if (prior := result.prior) else ():
        # Bernstein polynomials add up to 1, so equal coefficients give this plant's controller.
        x = np.resize(parameters_of(problem, result, data.case), len(problem.ends[0]))
        between += [worst_gains(problem, data, prior, x)] if prior else []
    first = "measured" if problem.has_table else "nominal"
    return LoopView(
        *(omega, nominal, family),
        limits=limits,
        dt=problem.basis.dt,
        has_dead_time=any(case.model and case.model.has_dead_time for case in problem.plants),
        between=between,
        coarse=[(each.low, each.high) for each in result.measure_next],
        nominal_label="plant 1" if len(problem.plants) > 1 else first,
        is_stable=bool(result.stable),
    )


def _samples(
    problem: LoopshapeProblem, result: LoopshapeResult, case: Case, omega: RealArray
) -> list[LoopSample]:
    """The plant with its radius, and for a written model some plants within that."""
    K, (G, radius) = controller_of(problem, result, case), plant_response(case, omega)
    if case.table:
        G = np.where((case.omega[0] <= omega) & (omega <= case.omega[-1]), G, np.nan)
    own = LoopSample(G[:, None, None], response(K, omega)[:, None, None], radius=radius)
    if not case.model or case.model.dt != K.dt:
        return [own]
    fixed = tuple(replace(p, range=None) for p in case.model.parameters)
    blocks = case.blocks or [("output", W, False) for W in case.uncertainty_weights]
    blocks = [each for each in blocks if each[1].dt == K.dt and case in problem.plants]
    law = as_model(Controller(K, "negative"), False)
    closed = written_loop(replace(case.model, parameters=fixed), law, False, blocks)
    in_time = sampled(closed, members_of(closed).nominal, omega[:0], bool(result.stable))
    within = sampled_family(closed, omega, True, len(problem.plants)) if result.guarantee else []
    return [replace(own, poles=in_time.poles, steps=in_time.steps), *within]


def _schedule(problem: LoopshapeProblem, schedule: Schedule, figure: Figure) -> None:
    (variable, at), *curves = lookup(problem, schedule).items()
    panels = figure.subplots(min(len(curves), MOST_PANELS), sharex=True, squeeze=False).flat
    for k, (axes, (name, values)) in enumerate(zip(panels, curves, strict=False)):
        axes.plot(at, values, color=MAIN)
        marks = np.transpose([(point.at, point.parameters[k]) for point in schedule.points])
        axes.plot(*marks, "o", color=MAIN)
        axes.set(ylabel=name)
    figure.supxlabel(literal(variable), size="medium")
    figure.suptitle("The scheduled parameters")
