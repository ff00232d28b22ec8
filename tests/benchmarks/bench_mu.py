"""The pointwise upper bound beside SLICOT's AB13MD."""

import numpy as np
from slycot import ab13md

from robustctl.analysis.mu.upper import upper_bound
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.blocks import BlockStructure, FullBlock, RealScalar
from tests.benchmarks.harness import speed_row, timed


def race(sizes, factor, real=0):
    """The first `real` blocks are real scalars."""
    rng, n = np.random.default_rng(0), sum(sizes)
    A = rng.normal(size=(12, 12))
    A -= (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(12)
    system = StateSpace(A, *(rng.normal(size=shape) for shape in ((12, n), (n, 12), (n, n))))
    M = system.response(np.geomspace(0.03, 30, 500))
    blocks = [RealScalar(1)] * real + [FullBlock(size, size) for size in sizes[real:]]
    structure, kinds = BlockStructure(tuple(blocks)), 2 - (np.arange(len(sizes)) < real)
    ours, bound = timed(lambda: upper_bound(M, structure, tolerance=1e-4), 5)
    peer, values = timed(lambda: [ab13md(m, np.array(sizes), kinds)[0] for m in M])
    # With real blocks AB13MD can stop above the least bound, so a lower one counts too.
    excess = bound.values / values - 1
    agrees = excess.max() <= 1e-4 and (real or excess.min() >= -1e-4)
    demand = f"the first {real} real, at most 1e-4 above" if real else "within 1e-4"
    task = f"500 frequencies, blocks {sizes}, {demand}"
    return speed_row(task, ours, "ab13md", peer, factor, agrees)


def rows():
    yield race([1, 1, 2], 15)
    yield race([1] * 8, 15)
    yield race([1, 1, 1, 1, 2], 5, real=3)
    yield race([1] * 8, 5, real=4)
