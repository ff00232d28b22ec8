"""Where a model's poles lie: how many are not stable, and which band they span."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.grid import LIGHT_DAMPING, grid_for_poles
from robustctl.systems.model import Model

ON_AXIS = 1e-7  # the damping below which a computed pole counts as undamped
AT_ONE = 1e-13  # a sum of coefficients this small, relatively, is a root at z = 1
PER_DECADE = 50
DELAY_TURNS = 4  # a dead time's spiral is sampled evenly this far


@dataclass(frozen=True)
class PoleCount:
    """The poles that are not stable: beyond the boundary, integrators, and others on it."""

    unstable: int
    integrators: int
    undamped: int = 0


def continuous_roots(polynomial: RealArray, dt: float | None) -> ComplexArray:
    """The roots in s, or the s for which exp(s dt) is one. Integrators are exactly 0."""
    if dt is None:
        return np.roots(polynomial).astype(complex)
    rest, ones = np.trim_zeros(polynomial), 0
    while len(rest) > 1 and abs(rest.sum()) <= AT_ONE * np.abs(rest).sum():
        rest, ones = np.cumsum(rest)[:-1], ones + 1
    return np.append(np.zeros(ones), np.log(np.roots(rest) + 0j) / dt)


def count_roots(roots: ComplexArray) -> PoleCount:
    others = roots[roots != 0]
    damping = -others.real / np.abs(others)
    unstable, undamped = np.sum(damping < -ON_AXIS), np.sum(np.abs(damping) <= ON_AXIS)
    return PoleCount(int(unstable), len(roots) - len(others), int(undamped))


def count_poles(model: Model) -> PoleCount:
    return count_roots(continuous_roots(model.without_delay().transfer().den, model.dt))


def corners(models: Sequence[Model]) -> ComplexArray:
    """Poles, zeros and inverse dead times, but for those at 0; -1 if there are none."""
    found = [np.array([-1 / model.delay for model in models if model.delay])]
    for model in models:
        ratio = model.without_delay().transfer()
        found += [continuous_roots(side, model.dt) for side in (ratio.num, ratio.den)]
    roots = np.concatenate(found)
    return roots[roots != 0] if roots.any() else np.array([-1 + 0j])


def about_resonances(roots: ComplexArray, points: int) -> RealArray:
    """Frequencies within half that of each lightly damped root, the closer together the nearer."""
    damping = np.abs(roots.real) / np.abs(roots).clip(np.finfo(float).tiny)
    is_light = (roots.imag > 0) & (damping < LIGHT_DAMPING) & (damping > ON_AXIS)
    share = damping[is_light, None]
    offsets = share * np.sinh(np.arcsinh(0.5 / share) * np.linspace(-1, 1, points))
    return (roots.imag[is_light, None] * (1 + offsets)).ravel()


def own_grid(models: Sequence[Model], dt: float | None) -> RealArray:
    """Two decades beyond every corner, closer at resonances and along a dead time's spiral."""
    omega = grid_for_poles(corners(models), None, PER_DECADE)
    for model in models:
        if model.delay:
            omega = np.union1d(omega, np.linspace(0.2, 2 * np.pi * DELAY_TURNS, 200) / model.delay)
    if dt is None:
        return omega
    top = np.pi / dt
    return np.union1d(omega[omega < top], np.geomspace(min(omega[-1], top / 100), top, 150))
