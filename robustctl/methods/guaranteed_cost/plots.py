"""The plots of `guaranteed-cost`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustctl.lti.interconnect import Controller
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import NonlinearLoop, edge, simulate
from robustctl.methods.guaranteed_cost.nonlinear.problem import NonlinearProblem
from robustctl.methods.guaranteed_cost.problem import GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult, LevelSet
from robustctl.report.loop import LoopView
from robustctl.report.plots.figure import LIMIT, MAIN, MUTED, SAFE, SECOND, Plot
from robustctl.report.plots.loop import loop_plots
from robustctl.report.sampled_loop import as_regulator, loop_view, written_loop
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm
from robustctl.uncertain.polynomial.loop import as_model
from robustctl.uncertain.polytope import corners

RELAXED = "#CC79A7"
EDGE_POINTS, MOST_CORNERS = 720, 16
DWARFED = 5  # times the linear law's set, from which that gets an inset
FAR_BEYOND = 100  # times a proven level, from which a sampled set would dwarf the proven one


def plots(
    problem: GuaranteedCostProblem | NonlinearProblem, result: GuaranteedCostResult
) -> Iterator[Plot]:
    if isinstance(problem, NonlinearProblem):
        if len(problem.states) > 1 and simulate(problem, result):
            yield Plot("regions", partial(_regions, problem, result), (7.5, 7))
            if result.linear:
                yield Plot("laws", partial(_laws, problem, result), (7.5, 7))
        return
    if result.path:
        yield Plot("path", partial(_path, result), (7.5, 6))
    if result.controller:
        covered = problem.scaled(result.max_uncertainty or 1)
        yield from loop_plots(linear_view(covered, result.controller))


def linear_view(problem: GuaranteedCostProblem, controller: Controller) -> LoopView:
    """The outputs are the states, and the plants those at the centre and at corners."""
    plant, K, loops = problem.plant, as_model(controller, False), []
    moving = {name: q for name, q in plant.ranges.items() if q.half_width}
    for q in [plant.centre, *(corners(moving, MOST_CORNERS) if moving else ())]:
        A, B = plant.at(plant.centre | q)
        form = StateForm(*map(ExpressionMatrix, (A, B, np.eye(len(A)), np.zeros(B.shape))))
        loops.append(written_loop(Model(form, dt=plant.dt), K))
    return replace(as_regulator(loop_view(loops[0], others=loops[1:])), nominal_label="centre")


def _path(result: GuaranteedCostResult, figure: Figure) -> None:
    factors, (cost, gain) = [point.factor for point in result.path], figure.subplots(2, sharex=True)
    cost.semilogy(factors, [point.cost for point in result.path], marker=".")
    gain.semilogy(factors, [point.gain_norm for point in result.path], marker=".")
    cost.set(ylabel="guaranteed cost, tr P", title=f"Cost as the ranges grow ({result.bound})")
    gain.set(xlabel="factor on the declared ranges", ylabel="norm of K")


def _regions(problem: NonlinearProblem, result: GuaranteedCostResult, figure: Figure) -> None:
    axes = figure.subplots()
    loop = NonlinearLoop(problem, result.value_function or {}, result.control_law or {})
    _outline(axes, loop, result.attraction, "attraction", SAFE)
    _outline(axes, loop, result.half_gain, "at half gain", SECOND)
    _outline(axes, loop, result.cost_region, "cost at most phi", LIMIT)
    if result.cost_factor:
        label = f"cost at most {result.cost_factor:g} phi"
        _outline(axes, loop, result.relaxed_cost_region, label, RELAXED)
    axes.margins(0.15)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    for index, run in enumerate(simulate(problem, result)):
        colour, line = (MAIN, "-") if run.law == "series" else (MUTED, ":")
        legend = ("the law" if run.law == "series" else "its linear part") if index < 2 else None
        axes.plot(*run.states[:2], line, color=colour, linewidth=1, label=legend)
    _label(problem, figure, axes, "; trajectories projected")


def _laws(problem: NonlinearProblem, result: GuaranteedCostResult, figure: Figure) -> None:
    """The three regions of the paper's Figures 1 and 2."""
    assert problem.linear
    assert result.linear
    law, limits = result.linear, problem.linear.region
    linear = NonlinearLoop.linear(problem, law.P, law.gain)
    series = NonlinearLoop(problem, result.value_function or {}, result.control_law or {})

    def draw(axes: Axes) -> None:
        _outline(axes, linear, law.half_gain, "linear law at half gain", SECOND)
        _outline(axes, linear, law.attraction, "linear law", MAIN)
        _outline(axes, series, result.attraction, "series law", SAFE)
        for x, line in zip(problem.states, (axes.axvline, axes.axhline), strict=False):
            for sign in (1, -1) if x in limits else ():
                label = f"|{x}| = {limits[x]:g}" * (sign > 0)
                line(sign * limits[x], color=MUTED, linewidth=1, label=label)

    draw(whole := figure.subplots())
    _label(problem, figure, whole, "")
    width, height = 1.2 * abs(edge(linear, law.attraction.surest.level, EDGE_POINTS)[:2]).max(
        axis=1
    )
    if whole.get_xlim()[1] > DWARFED * width or whole.get_ylim()[1] > DWARFED * height:
        draw(near := whole.inset_axes((0.66, 0.66, 0.32, 0.32)))
        near.set(xlim=(-width, width), ylim=(-height, height))


def _outline(
    axes: Axes, loop: NonlinearLoop, region: LevelSet | None, label: str, colour: str
) -> None:
    """A proven set has a solid edge, and a sampled one a dashed edge."""
    if not (region and region.level > 0):
        return
    for claim in region.claims:
        level, proven = claim.level, claim.proven
        if level <= FAR_BEYOND * region.surest.level:
            axes.fill(
                *edge(loop, level, EDGE_POINTS)[:2],
                fill=False,
                color=colour,
                linewidth=2 if proven else 1.2,
                linestyle="-" if proven else "--",
                label=f"{label} ({'proven' if proven else 'sampled'})",
            )


def _label(problem: NonlinearProblem, figure: Figure, axes: Axes, remark: str) -> None:
    axes.set(xlabel=problem.states[0], ylabel=problem.states[1])
    figure.suptitle("Regions of the state in which the guarantees hold")
    if len(problem.states) > 2:
        axes.set_title(f"sets cut where the other states are zero{remark}", size="medium")
    figure.legend(loc="outside lower center", ncols=2)
