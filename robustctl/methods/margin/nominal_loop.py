"""The nominal loop transfer function, of which the classical margins are taken."""

from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.sampled import discretised
from robustctl.systems.characteristic import vector_fraction
from robustctl.systems.classical import Classical, Loop, classical_margins, open_loop


def nominal_loop(problem: MarginProblem) -> Loop | None:
    """None unless there is a loop, and one signal at which to cut it."""
    plant, controller = problem.plant, problem.controller
    if plant is None or controller is None or min(plant.inputs, plant.outputs) > 1:
        return None
    G, K = (vector_fraction(discretised(model)) for model in (plant, controller))
    nominal = problem.declared.hypersphere().centre
    return open_loop(G, K, nominal, problem.positive_feedback, problem.region.dt)


def classical(problem: MarginProblem) -> Classical | None:
    loop = nominal_loop(problem)
    return classical_margins(loop) if loop else None
