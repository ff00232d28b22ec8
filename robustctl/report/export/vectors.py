"""Test vectors: what the step function must return for a given input, from its initial state."""

from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.report.export.code import signals, stepped_system
from robustctl.report.export.law import Law

_STEPS = 200
_LARGEST = 1e30  # An unstable controller's vectors end before a float overflows.


def vectors(law: Law) -> tuple[RealArray, RealArray]:
    """A step on each input in turn and then noise, large enough to reach any limits."""
    count = law.controller.system.inputs
    y = np.random.default_rng(0).integers(-1024, 1025, (_STEPS, count)) / 1024
    y[: _STEPS // 2] = np.eye(count)[np.arange(_STEPS // 2) * count // (_STEPS // 2)]
    if law.limits is not None:
        reach = np.abs(law.limits[np.isfinite(law.limits)]).max(initial=0)
        if reach and (size := np.abs(_outputs(law, y, limited=False)).max(initial=0)):
            y *= 2.0 ** np.ceil(np.log2(2 * reach / size))
    u = _outputs(law, y)
    return y[: len(u)], u


def vectors_csv(law: Law) -> bytes:
    y, u = vectors(law)
    names = [
        f"{x}{k}" for x, M in zip(signals(law)[:2], (y, u), strict=True) for k in range(len(M.T))
    ]
    rows = [names, *(map(repr, row) for row in np.hstack([y, u]).tolist())]
    return "".join(f"{','.join(row)}\n" for row in rows).encode()


def float_error(law: Law) -> float:
    """How far arithmetic in float takes an output from the vectors, as a share of its peak."""
    y, u = vectors(law)
    found = _outputs(law, y, np.float32)[: len(u)]
    peaks = np.abs(u).max(axis=0, initial=0)
    return float((np.abs(found - u[: len(found)]) / np.where(peaks, peaks, 1)).max(initial=0))


def _outputs(law: Law, inputs: RealArray, real: Any = float, limited: bool = True) -> RealArray:
    K, limits = stepped_system(law), law.limits if limited else None
    L = np.zeros((K.order, K.outputs)) if law.tracking is None else law.tracking
    F, B, C, D, L = (M.astype(real) for M in (K.A - np.eye(K.order), K.B, K.C, K.D, L))
    x, rows = np.zeros(K.order), []
    for y in inputs.astype(real):
        free = C @ x.astype(real) + D @ y
        if law.polynomials:
            free = law.polynomials.coefficients @ (y**law.polynomials.powers).prod(axis=1)
        u = free if limits is None else free.clip(*limits.T.astype(real))
        x = x + (F @ x.astype(real) + B @ y + L @ (u - free))
        if not np.abs(np.r_[x, free]).max() < _LARGEST:
            break
        rows.append(u)
    return np.array(rows, dtype=float).reshape(-1, K.outputs)
