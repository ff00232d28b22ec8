"""The two standard loops, and dkpy's D-K iteration on them."""

import warnings

import control
import dkpy

from tests.benchmarks.harness import timed
from tests.running import problem_of

HIMAT = {
    "plant": {
        "A": [
            [-0.0226, -36.6, -18.9, -32.1],
            [0, -1.9, 0.983, 0],
            [0.0123, -11.7, -2.63, 0],
            [0, 0, 1, 0],
        ],
        "B": [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]],
        "C": [[0, 57.3, 0, 0], [0, 0, 0, 57.3]],
    },
    "uncertainty": [{"type": "input", "weight": "50*(s+100)/(s+10000)"}],
    "weights": {"S": "0.5*(s+3)/(s+0.03)"},
}
DISTILLATION = {
    "plant": [["87.8/(75*s+1)", "-86.4/(75*s+1)"], ["108.2/(75*s+1)", "-109.6/(75*s+1)"]],
    "uncertainty": [{"type": "input", "weight": "(s+0.2)/(0.5*s+1)", "structure": "diagonal"}],
    "weights": {"S": "(0.5*s+0.05)/(s+0.0001)"},
}


def dk_iteration(keys, iterations, omega):
    """Seconds, the controller as problem keys, and dkpy's own figure for mu."""
    loop = problem_of("mu", keys | {"controller": [[0, 0], [0, 0]]}).loop
    P = control.ss(loop.plant.A, loop.plant.B, loop.plant.C, loop.plant.D)
    blocks = [dkpy.ComplexFullBlock(block.rows, block.columns) for block in loop.structure.blocks]
    method = dkpy.DkIterFixedOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=1), dkpy.DScaleFitSlicot(), iterations, 4
    )
    with warnings.catch_warnings(action="ignore"):
        seconds, (K, _, mu, *_) = timed(lambda: method.synthesize(P, 2, 2, omega, blocks))
    return seconds, {key: getattr(K, key).tolist() for key in "ABCD"} | {"feedback": "positive"}, mu
