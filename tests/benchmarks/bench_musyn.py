"""Synthesis from the loop alone, beside dkpy's D-K iteration with scales of order 4."""

import numpy as np

from tests.benchmarks.dk_peer import dk_iteration
from tests.benchmarks.harness import PeerError, Row, duration, timed
from tests.benchmarks.problems import DISTILLATION, HIMAT
from tests.running import solved

LOOPS = {
    "HIMAT": (HIMAT, 4, np.geomspace(1e-3, 1e4, 61)),
    "distillation column": (DISTILLATION, 3, np.geomspace(1e-3, 1e3, 61)),
}


def rows():
    for name, (keys, iterations, omega) in LOOPS.items():
        ours, result = timed(lambda keys=keys: solved("musyn", keys | {"mu_max": 1}))
        mu, order = result["mu"]["upper"], result["order"]
        try:
            peer, K, peer_mu = dk_iteration(keys, iterations, omega)
            theirs = f"mu {peer_mu:.3f}, {len(K['A'])} states, {duration(peer)}"
            met = mu < peer_mu and 3 * order <= len(K["A"]) and ours <= peer
        except PeerError as error:
            theirs, met = f"aborted ({error})", None
        yield Row(
            f"{name}, `mu_max: 1`, proof and check included",
            f"mu {mu:.3f}, {order} states, {duration(ours)}",
            f"dkpy, {iterations} steps: {theirs}",
            "lower mu, a third of the states, no more time",
            met,
        )
