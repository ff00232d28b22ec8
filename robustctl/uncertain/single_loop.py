"""A model with one input and one output: its poles, and the frequencies that resolve it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.delay import DelaySystem
from robustctl.lti.delay_stability import characteristic_roots
from robustctl.lti.frequencies import grid_for_poles
from robustctl.lti.nyquist import (
    UNDAMPED,
    PoleCount,
    about_resonances,
    continuous_poles,
    count_roots,
    rounded_roots,
)
from robustctl.lti.pole_zero import poles_in_s, zeros_in_s
from robustctl.lti.statespace import StateSpace
from robustctl.lti.transfer import Transfer, transfer_coefficients
from robustctl.uncertain.model import Model, StateForm, TransferForm

SLOW = 0.2  # |s| dt
ROUGHLY = 0.3  # of a root's distance from the boundary
RESONANCE_POINTS = 121
FEWEST_RESONANCE_POINTS, POINTS_FOR_ALL = 21, 2500
MOST_EXACT_STATES = 20
SAME_ROOT = 1e-6  # relative
DEFAULT_PER_DECADE = 50
OFF_POLE = 1.001  # the factor by which a sample is moved off an undamped pole
DELAY_TURNS = 4  # of a dead time's phase that are sampled evenly


def response(system: Model | StateSpace, omega: RealArray) -> ComplexArray:
    """The response of a single loop as a flat array, dead time included."""
    return system.response(omega)[:, 0, 0]


@dataclass(frozen=True, eq=False)
class PolesAndZeros:
    """Those of a model at its nominal point, in s. Under a hold they are the continuous model's.

    A transfer function and a few written states have exact polynomials. All else has eigenvalues.
    """

    model: Model

    @cached_property
    def _continuous(self) -> Model:
        """Without `delay` or a hold, neither of which moves a pole in s."""
        model = self.model
        return replace(model, delay=0.0, zoh=False, dt=None if model.zoh else model.dt)

    @cached_property
    def system(self) -> DelaySystem:
        """The form alone, before any hold."""
        return self._continuous.delay_system()

    @cached_property
    def dead_times(self) -> tuple[float, ...]:
        inner = self.system.delays if self.model.form_has_dead_time else ()
        return tuple(filter(None, (self.model.delay, *inner)))

    @cached_property
    def _ratio(self) -> Transfer | None:
        form = self.model.form
        is_small = isinstance(form, StateForm) and form.A.shape[0] <= MOST_EXACT_STATES
        is_ratio = isinstance(form, TransferForm) and not self.model.form_has_dead_time
        return self._continuous.transfer() if is_small or is_ratio else None

    @cached_property
    def poles(self) -> ComplexArray:
        """Cancelled ones included. A loop round a dead time has no end of them, and gives a few."""
        if self._ratio:
            return continuous_poles(self._ratio)
        if isinstance(self.model.form, StateForm):
            return _of_matrices(poles_in_s, self._continuous)
        if not self.system.has_delayed_loop:
            return poles_in_s(self.system.system)
        found = characteristic_roots(self.system)
        found[np.abs(found) * max(self.dead_times) < UNDAMPED] = 0
        is_same = np.abs(found[:, None] - found) <= SAME_ROOT * np.abs(found)
        found = found[~np.tril(is_same, -1).any(axis=1)]
        return np.append(found, found[found.imag > 0].conj())

    @cached_property
    def zeros(self) -> ComplexArray:
        """None are given where paths with unequal dead times add."""
        if self._ratio:
            return continuous_poles(self._ratio.inverse())
        if isinstance(self.model.form, StateForm):
            return _of_matrices(zeros_in_s, self._continuous)
        return zeros_in_s(self.system.undelayed) if self.system.is_series else np.zeros(0, complex)

    @cached_property
    def _roots(self) -> ComplexArray:
        roots = np.append(self.poles, self.zeros)
        return roots[roots != 0]

    @cached_property
    def resonances(self) -> RealArray:
        """Frequencies that resolve the lightly damped ones, aliased if the model is sampled."""
        roots, dt = self._roots, self.model.dt
        share = POINTS_FOR_ALL // max(1, int(np.sum(roots.imag > 0))) | 1
        points = min(RESONANCE_POINTS, max(FEWEST_RESONANCE_POINTS, share))
        if not dt:
            return np.unique(about_resonances(roots, points))
        aliased = roots.real + 1j * np.angle(np.exp(1j * roots.imag * dt)) / dt
        omega = np.unique(about_resonances(aliased, points))
        return omega[omega <= np.pi / dt]

    @cached_property
    def corners(self) -> ComplexArray:
        """Poles, zeros and inverse dead times, but for those at 0."""
        roots = self._rounded_roots() if self._ratio else self._roots
        return np.append(-1 / np.array(self.dead_times), roots)

    @property
    def rough_corners(self) -> ComplexArray:
        """The `corners` as 0.2.0 had them: from rounded polynomials, however far off that is."""
        if (
            isinstance(self.model.form, TransferForm | StateForm)
            and not self.model.form_has_dead_time
        ):
            return np.append(-1 / np.array(self.dead_times), self._rough_roots)
        return self.corners

    @cached_property
    def _rough_roots(self) -> ComplexArray:
        model, rational = self.model, self.model.without_delay()
        if model.zoh or isinstance(model.form, StateForm):
            sides = transfer_coefficients(rational.state_space())
        else:
            sides = (ratio := rational.transfer()).num, ratio.den
        rough = np.concatenate([rounded_roots(side, model.dt) for side in sides])
        return rough[rough != 0]

    def _rounded_roots(self) -> ComplexArray:
        """The roots of the rounded polynomials, unless fast sampling has ruined them.

        They only place the default grid and filter, to both of which stored results refer.
        """
        model, rough = self.model, self._rough_roots
        if not model.dt:
            return rough
        slow = self._roots[np.abs(self._roots) * model.dt < SLOW]
        errors = np.abs(slow[:, None] - rough).min(axis=1, initial=np.inf)
        if (errors <= ROUGHLY * np.abs(slow.real) + UNDAMPED * np.abs(slow)).all():
            return rough
        return np.append(self._roots, rough[np.abs(rough) * model.dt > 1])


@lru_cache(maxsize=8)
def _of_matrices(roots: Callable[[StateSpace], ComplexArray], model: Model) -> ComplexArray:
    """Kept, since the grid, the filter and the count of encirclements each ask for them."""
    return roots(model.state_space())


def is_improper(model: Model) -> bool:
    """Whether it is a transfer function, not held, with more zeros than poles. It has no states."""
    if not isinstance(model.form, TransferForm) or model.zoh:
        return False
    num, den = (np.trim_zeros(np.array(side, object), "f") for side in model.transfer().ratio)
    return len(num) > len(den)


def count_poles(model: Model) -> PoleCount:
    """The count for a model with one input and one output, cancelled poles included."""
    return count_roots(PolesAndZeros(model).poles)


def corner_roots(models: Sequence[Model], rough: bool = False) -> ComplexArray:
    """The `corners` of all the models, or their `rough_corners`; -1 if there are none."""
    found = (each.rough_corners if rough else each.corners for each in map(PolesAndZeros, models))
    roots = np.concatenate([np.zeros(0), *found])
    return roots + 0j if len(roots) else np.array([-1 + 0j])


def default_grid(models: Sequence[Model], dt: float | None, rough: bool = False) -> RealArray:
    """Two decades beyond every corner, closer at resonances, and even for a dead time's lag."""
    omega = grid_for_poles(corner_roots(models, rough), None, DEFAULT_PER_DECADE)
    for model in models:
        if lag := sum(PolesAndZeros(model).dead_times):
            omega = np.union1d(omega, np.linspace(0.2, 2 * np.pi * DELAY_TURNS, 200) / lag)
    if dt is None:
        return omega
    top = np.pi / dt
    return np.union1d(omega[omega < top], np.geomspace(min(omega[-1], top / 100), top, 150))


def off_poles(omega: RealArray, models: Sequence[Model]) -> RealArray:
    """The grid, with each inner sample that lies on an undamped pole moved just above it."""
    poles = np.concatenate([PolesAndZeros(model).poles for model in models])
    on_pole = (np.abs(1j * omega[:, None] - poles) <= UNDAMPED * np.abs(poles)).any(axis=1)
    on_pole[[0, -1]] = False
    return np.unique(np.where(on_pole, omega * OFF_POLE, omega))
