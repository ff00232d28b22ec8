"""The unstable and marginal part of a model, realised so that its response keeps its digits.

Rounding parts a repeated integrator into poles so close that their residues nearly cancel. Any
step that then treats them as distinct loses the response, so each step is judged by the response.
"""

from contextlib import suppress

import numpy as np

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.conditioning import split
from robustctl.linalg.stability import boundary_excess
from robustctl.lti.interconnect import parallel
from robustctl.lti.norms import largest_gain
from robustctl.lti.reduction import Balanced, split_marginal
from robustctl.lti.statespace import StateSpace

CLEARLY = 4.0  # the ratio between two mismatches that is more than chance
SAME_RESPONSE = 1e-13


def kept_part(system: StateSpace, balanced: Balanced) -> StateSpace:
    kept, stable = balanced.kept, balanced.stable
    if not kept.order:
        return kept
    # The odd factor keeps off any undamped pole.
    omega = np.append(_distances(stable), _distances(kept).max() + 1) * 3 / np.pi / (kept.dt or 1)
    whole, rest = system.response(omega), stable.response(omega)
    sizes = largest_gain(whole) + largest_gain(rest) + np.finfo(float).tiny

    def mismatch(part: StateSpace) -> float:
        return float((largest_gain(whole - rest - part.response(omega)) / sizes).max())

    with suppress(NumericalError):
        direct = _split_directly(system, kept)
        if direct.order == kept.order and CLEARLY * mismatch(direct) < mismatch(kept):
            kept = direct
    # Integrators are made exact only where rounding has moved them: a very slow pole stays.
    rounding, before = 100 * EPS * np.linalg.norm(system.A, 1), _distances(kept)
    with suppress(NumericalError):
        is_chain = kept.inputs == 1 and before.max() <= rounding
        exact = _integrator_chain(kept) if is_chain else parallel(*split_marginal(kept))
        is_same = mismatch(exact) <= CLEARLY * mismatch(kept) + SAME_RESPONSE
        if is_same and np.abs(_distances(exact) - before).max() <= rounding:
            return exact
    return kept


def _split_directly(system: StateSpace, kept: StateSpace) -> StateSpace:
    """In one step, without first parting the time scales."""
    dynamics, dt = system.dynamics.scaled(system.dt), system.dt
    ranked = np.append(np.sort(boundary_excess(np.linalg.eigvals(dynamics.A), dt))[::-1], -np.inf)
    limit = ranked[kept.order - 1 : kept.order + 1].mean()
    part, _ = split(dynamics, lambda pole: bool(boundary_excess(np.array(pole), dt) > limit))
    return kept.with_dynamics(part)


def _distances(G: StateSpace) -> RealArray:
    """Of the poles from an integrator's, nearest first."""
    return np.sort(np.abs(np.linalg.eigvals(G.A) - bool(G.dt)))


def _integrator_chain(G: StateSpace) -> StateSpace:
    """A model with one input and only integrators, as the sum of C A^k B / s^(k + 1)."""
    one = np.eye(G.order) * bool(G.dt)
    C = np.hstack([G.C @ np.linalg.matrix_power(G.A - one, k) @ G.B for k in range(G.order)])
    return StateSpace(one + np.eye(G.order, k=-1), np.eye(G.order, 1), C, G.D, G.dt)
