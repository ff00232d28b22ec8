"""Synthesis from the loop alone, beside dkpy's D-K iteration with scales of order 4."""

import numpy as np

from tests.benchmarks.dk_peer import DISTILLATION, HIMAT, dk_iteration
from tests.benchmarks.harness import Row, duration, timed
from tests.running import solved

LOOPS = {
    "HIMAT": (HIMAT, 4, np.geomspace(1e-3, 1e4, 61)),
    "distillation column": (DISTILLATION, 3, np.geomspace(1e-3, 1e3, 61)),
}


def rows():
    for name, (keys, iterations, omega) in LOOPS.items():
        peer, K, peer_mu = dk_iteration(keys, iterations, omega)
        ours, result = timed(lambda keys=keys: solved("musyn", keys | {"mu_max": 1}))
        mu, order = result["mu"]["upper"], result["order"]
        yield Row(
            f"{name}, `mu_max: 1`, proof and check included",
            f"mu {mu:.3f}, {order} states, {duration(ours)}",
            f"dkpy, {iterations} steps: mu {peer_mu:.3f}, {len(K['A'])} states, {duration(peer)}",
            "lower mu, a third of the states, no more time",
            mu < peer_mu and 3 * order <= len(K["A"]) and ours <= peer,
        )
