"""The plots of `kharitonov-sof`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.ranges import widened
from robustctl.linalg.stability import boundary_excess
from robustctl.methods.kharitonov_sof.objective import Objective
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.result import SofResult, as_solved
from robustctl.report.plots.figure import LIMIT, MAIN, SAFE, Plot
from robustctl.report.plots.loop import loop_plots
from robustctl.report.sampled_loop import as_regulator, loop_view, written_loop
from robustctl.uncertain.polynomial.loop import as_model
from robustctl.uncertain.tunable import GainStructure

MOST_STATES = 30
_ZOOMS, _ENOUGH_POINTS = 8, 20


def cost_along(problem: SofProblem, K: RealArray) -> tuple[RealArray, RealArray]:
    """Multiples of K from 0 to 4, or closer to 1 if few of those are stable, and their costs.

    The cost is NaN where a loop is unstable.
    """
    objective = Objective.of(problem)
    for zoom in range(_ZOOMS):
        factors = 1 + np.linspace(-1, 3, 161) / 5**zoom
        costs = np.array([objective.cost_of(factor * K) for factor in factors])
        if np.isfinite(costs).sum() >= _ENOUGH_POINTS:
            break
    return factors, np.where(np.isfinite(costs), costs, np.nan)


def stable_at(problem: SofProblem, gains: RealArray) -> np.ndarray:
    """For a stack of gains, whether each stabilises every design plant."""
    stable = np.ones(len(gains), dtype=bool)
    for G in problem.design_plants().values():
        F = np.linalg.pinv(np.eye(G.inputs) - gains[stable] @ G.D) @ gains[stable]
        stable[stable] = (
            boundary_excess(np.linalg.eigvals(G.A + G.B @ F @ G.C), G.dt).max(axis=1) < 0
        )
    return stable


def value_sets(problem: SofProblem, K: RealArray, omega: RealArray) -> ComplexArray:
    """Each design plant's monic closed-loop polynomial at j omega: (frequencies, plants)."""
    objective = Objective.of(problem)
    loops = (G.A + G.B @ objective.feedback(G, objective.state_gain(K)) for G in objective.plants)
    return np.column_stack([np.polyval(np.poly(A), 1j * omega) for A in loops])


def plots(problem: SofProblem, result: SofResult) -> Iterator[Plot]:
    if result.controller is None:
        return
    problem = as_solved(problem, result)
    drawings = {"cost": _cost}
    if problem.gain_shape == (1, 2) and len(problem.cost.Q) <= MOST_STATES:
        drawings["region"] = _region
    if problem.family and problem.members_decide:
        drawings["rectangles"] = _rectangles
    yield from (Plot(name, partial(draw, problem, result)) for name, draw in drawings.items())
    K, factor = as_model(result.controller, False), problem.expansion
    plants = (replace(G, parameters=tuple(widened(G.parameters, factor))) for G in problem.models)
    first, *others = (written_loop(G, K, False, problem.uncertainty) for G in plants)
    view = as_regulator(loop_view(first, others=others))
    yield from loop_plots(replace(view, nominal_label="plant 1") if others else view)


def _cost(problem: SofProblem, result: SofResult, figure: Figure) -> None:
    axes, scalar = figure.subplots(), result.gain.size == 1
    factors, costs = cost_along(problem, result.gain)
    gaps = "miss the decay rate" if problem.decay else "are unstable"
    unit = result.gain.item() if scalar else 1.0
    axes.semilogy(unit * factors, costs)
    axes.plot(unit, result.cost, "o", color=LIMIT, label="returned")
    axes.set(
        xlabel="K" if scalar else "multiple of the returned gain", ylabel=f"cost (gaps {gaps})"
    )
    axes.set_title("Cost against gain")
    axes.legend()


def _region(problem: SofProblem, result: SofResult, figure: Figure) -> None:
    axes, (first, second) = figure.subplots(), result.gain[0]
    spans = [(value or 1.0) * np.linspace(-2, 8, 60) for value in (first, second)]
    for _ in range(2):  # The second pass closes in on what the first found.
        x, y = np.meshgrid(*spans)
        stable = stable_at(problem, np.stack([x, y], axis=-1).reshape(-1, 1, 2)).reshape(x.shape)
        for k, (values, optimum) in enumerate(((x, first), (y, second))):
            inside, room = np.append(values[stable], optimum), np.ptp(values) / 30
            spans[k] = np.linspace(inside.min() - room, inside.max() + room, 140)
    axes.contourf(x, y, stable, [0.5, 1.5], colors=[SAFE], alpha=0.3)
    axes.plot(first, second, "o", color=LIMIT, label="optimum")
    names = ("Kp", "Ki") if problem.structure is GainStructure.PI else ("first gain", "second gain")
    rate = " at the decay rate" if problem.decay else ""
    axes.set(
        title=f"Gains that stabilise the design plants{rate}", xlabel=names[0], ylabel=names[1]
    )
    axes.legend()


def _rectangles(problem: SofProblem, result: SofResult, figure: Figure) -> None:
    axes, sizes = figure.subplots(), np.abs(np.concatenate([loop.poles for loop in result.plants]))
    values = value_sets(problem, result.gain, np.geomspace(sizes.min() / 5, sizes.max() * 1.5, 120))
    for corners in values:
        x, y = ([part.min(), part.max()] for part in (corners.real, corners.imag))
        axes.fill(
            [x[0], x[1], x[1], x[0]],
            [y[0], y[0], y[1], y[1]],
            fill=False,
            color=MAIN,
            linewidth=0.6,
        )
    axes.plot(0, 0, "+", color=LIMIT, markersize=12)
    for scale in (axes.set_xscale, axes.set_yscale):
        scale("symlog", linthresh=10 ** np.ceil(np.log10(np.abs(values).min())))
    axes.set(
        xlabel="real", ylabel="imaginary", title="Rectangles round the characteristic polynomials"
    )
