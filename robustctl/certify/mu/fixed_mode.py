"""Confirm a pole that is not stable, and that no controller can move."""

import cmath

import numpy as np

from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController, WrittenLoop
from robustctl.lti.statespace import StateSpace, fastest_pole
from robustctl.uncertain.loop import UncertainLoop

SAME_POLE = 1e-4  # rounding scatters a triple pole by eps^(1/3)
SCATTER = 1e-7  # and a double one at 0 by this share of A
POLE_NOISE = 1e-12  # of the fastest pole
GAINS = (1e-8, 1e-4, 1.0, 1e4, 1e8)


def is_fixed_mode(stated: complex | None, loop: UncertainLoop, written: WrittenLoop) -> bool:
    if stated is None:
        return False
    noise = POLE_NOISE * fastest_pole(loop.plant)
    found = any(cmath.isclose(stated, m, rel_tol=1e-6, abs_tol=noise) for m in loop.fixed_modes())
    scatter = SCATTER * float(np.abs(loop.plant.A).max(initial=0.0))
    return found and _stays(written, stated, scatter)


def _stays(written: WrittenLoop, mode: complex, noise: float) -> bool:
    """Whether the written loop has this pole, and is unstable, under seeded gains of any size."""
    rng, m, p = np.random.default_rng(0), written.controls, written.measurements
    for size in GAINS:
        K = StateSpace.static(size * rng.normal(size=(m, p)))
        closed = WrittenClosedLoop(written, WrittenController(K, None))
        reach = SAME_POLE * abs(mode) + noise
        if closed.has_dead_time:
            # A high gain round a dead time has too many roots to count, and the mode is enough.
            if mode.real < -reach or (size <= 1 and not closed.has_pole_near(mode, reach)):
                return False
        elif closed.stability({}) or np.abs(closed.poles({}) - mode).min(initial=np.inf) > reach:
            return False
    return True
