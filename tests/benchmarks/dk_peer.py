"""dkpy's D-K iteration."""

import warnings

import control
import dkpy

from tests.benchmarks.harness import peer_answer, timed
from tests.running import problem_of


def dk_iteration(keys, iterations, omega):
    """Seconds, the controller as problem keys, and dkpy's own figure for mu; or a PeerError."""
    return peer_answer(_synthesised, keys, iterations, omega)


def _synthesised(keys, iterations, omega):
    loop = problem_of("mu", keys | {"controller": [[0, 0], [0, 0]]}).loop
    P = control.ss(loop.plant.A, loop.plant.B, loop.plant.C, loop.plant.D)
    blocks = [dkpy.ComplexFullBlock(block.rows, block.columns) for block in loop.structure.blocks]
    method = dkpy.DkIterFixedOrder(
        dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=1), dkpy.DScaleFitSlicot(), iterations, 4
    )
    with warnings.catch_warnings(action="ignore"):
        seconds, (K, _, mu, *_) = timed(lambda: method.synthesize(P, 2, 2, omega, blocks))
    return seconds, {key: getattr(K, key).tolist() for key in "ABCD"} | {"feedback": "positive"}, mu
