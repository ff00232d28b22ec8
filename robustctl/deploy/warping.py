"""How much Tustin's rule has changed what an uncertainty's weight does to the sampled loop.

The rule puts the weight at infinite frequency on the Nyquist frequency, and moves its peaks down.
"""

import math
from collections.abc import Sequence

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.nyquist import about_resonances
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.model import Model

_POINTS, _LOWEST = 400, 1e-6


def understatements(
    G: Model, K: StateSpace, weights: Sequence[tuple[str, StateSpace]]
) -> list[float]:
    """For each continuous weight, the peak of |W| |M| over that with the mapped weight.

    M is what its uncertainty sees of the nominal loop u = K y round the sampled plant G.
    """
    dt = K.dt or 0.0
    nyquist = math.pi / dt
    poles = np.concatenate([np.linalg.eigvals(W.A) for _, W in weights]) + 0j
    peaks = about_resonances(poles, _POINTS // 10)
    parts = [np.geomspace(_LOWEST, 1, _POINTS) * nyquist, np.linspace(0, nyquist, _POINTS)]
    omega = np.concatenate([*parts, peaks, 2 / dt * np.arctan(peaks * dt / 2)])
    omega = omega[(omega > 0) & (omega <= nyquist)]
    g, k = G.response(omega), K.response(omega)
    kept = np.isfinite(g).all(axis=(1, 2)) & np.isfinite(k).all(axis=(1, 2))
    omega, g, k = omega[kept], g[kept], k[kept]
    KS = k @ np.linalg.pinv(np.eye(G.outputs) - g @ k)
    seen = {"additive": KS, "input": KS @ g, "output": g @ KS}
    found = []
    for kind, W in weights:
        true, mapped = (
            (_gains(W.response(at)) * _gains(seen[kind])).max()
            for at in (omega, 2 / dt * np.tan(omega * dt / 2))
        )
        found.append(float(true / mapped) if mapped else 1.0)
    return found


def _gains(M: ComplexArray) -> RealArray:
    return np.asarray(np.linalg.norm(np.where(np.isfinite(M), M, 0), 2, axis=(1, 2)))
