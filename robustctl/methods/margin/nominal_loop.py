"""The nominal loop transfer function, of which the classical margins are taken."""

from robustctl.methods.margin.loop import nominal_fraction
from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.region import Disc, Region
from robustctl.methods.margin.sampled import GUARD
from robustctl.systems.classical import Classical, Loop, classical_margins, open_loop


def nominal_loop(problem: MarginProblem) -> Loop | None:
    """None unless there is a loop, and one signal at which to cut it."""
    plant, controller = problem.plant, problem.controller
    if plant is None or controller is None or min(plant.inputs, plant.outputs) > 1:
        return None
    guarded = Region((Disc(1 - GUARD),))
    if (plant.zoh or controller.zoh) and not problem.perturbed.is_stable(
        problem.ball.centre, guarded
    ):
        return None  # Sampling may have rounded a mode on the unit circle to just inside it.
    G, K = nominal_fraction(plant), nominal_fraction(controller)
    return open_loop(G, K, {}, problem.positive_feedback, problem.region.dt)


def classical(problem: MarginProblem) -> Classical | None:
    loop = nominal_loop(problem)
    return classical_margins(loop) if loop else None
