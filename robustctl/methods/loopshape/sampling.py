"""A problem's responses at its frequencies, and the stability of its loops."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import ProblemError
from robustctl.lti.delay import DelaySystem, delayed_feedback
from robustctl.lti.delay_stability import is_delay_stable
from robustctl.lti.interconnect import loop_is_stable
from robustctl.lti.margins import closed_loop_gains, delay_grid
from robustctl.lti.nyquist import (
    MeasuredPlant,
    NyquistCount,
    below_samples,
    gain_above,
    nyquist_count,
)
from robustctl.lti.statespace import StateSpace
from robustctl.methods.loopshape.problem import Case, Damping, GainBound, LoopshapeProblem
from robustctl.uncertain.model import Model
from robustctl.uncertain.single_loop import corner_roots, is_improper, response

# Multiples of the last corner, at which every response follows its asymptote. They are many, and
# unevenly spaced, since paths with unequal dead times cancel at some frequencies.
ASYMPTOTE = np.geomspace(100, 200, 41)
FIRST_STEP = np.geomspace(1e-3, 1, 61)  # shares of it, for a table that starts at 0
RISE_IN_A_DECADE = 3.0  # between 1, for a gain that levels off, and 10


@dataclass(frozen=True, eq=False)
class Sampled:
    """One plant at each of `omega`. K = `basis` @ parameters, and the true G is within `radius`.

    `own` marks the problem's frequencies, as against those that were added to hold a bound.
    From a table's end up, at `omega_above`, |L| is taken to be |`columns_above` @ parameters|.
    """

    case: Case
    omega: RealArray
    own: NDArray[np.bool_]
    plant: ComplexArray
    radius: RealArray
    basis: ComplexArray
    omega_above: RealArray
    columns_above: ComplexArray
    desired_loop: Model | None
    between: dict[Any, Any] = field(default_factory=dict)  # kept from one linearisation to the next

    def loop(self, x: RealArray | None) -> ComplexArray:
        """L for the parameters x, or for None the desired loop."""
        return self._desired if x is None else self.columns @ x

    @cached_property
    def _desired(self) -> ComplexArray:
        assert self.desired_loop
        return response(self.desired_loop, self.omega)

    @cached_property
    def columns(self) -> ComplexArray:
        return self.basis * self.plant[:, None]

    @cached_property
    def undelayed(self) -> ComplexArray:
        """`plant` without a table's known dead time."""
        return self.plant * np.exp(1j * self.case.delay * self.omega)

    @property
    def measurement_error(self) -> RealArray:
        """The part of `radius` that a table states for itself."""
        radius = self.case.table.samples.radius if self.case.table else None
        return np.zeros(len(self.omega)) if radius is None else radius[-len(self.omega) :]

    @property
    def unseen(self) -> ComplexArray:
        """C for which |C x| is the most that |L| can be where a table leaves its phase unknown."""
        if len(self.omega_above) < 2:
            return self.basis[:0]
        return self.columns_above * (1 + self.radius[-1] / (abs(self.plant[-1]) or 1.0))


def weight(bound: GainBound, omega: RealArray) -> RealArray:
    """|W|, where a limit is the inverse of a weight."""
    size = np.abs(response(bound.model, omega))
    return 1 / size if bound.is_limit else size


def plant_response(case: Case, omega: RealArray) -> tuple[ComplexArray, RealArray]:
    """G and its radius. A table follows its chords, and below them its asymptote."""
    if isinstance(case.plant, MeasuredPlant):
        table, within = case.plant.samples, omega.clip(case.omega[0])
        G, below = np.interp(omega, table.omega, table.values), omega < within
        radius = (
            np.zeros(len(G))
            if table.radius is None
            else np.interp(omega, table.omega, table.radius)
        )
        radius = radius_about(case, G, radius, within)
        shares = omega[below] / within[below]
        G[below] = below_samples(case.plant, shares)
        radius[below] /= shares**case.plant.integrators
        return G * np.exp(-1j * case.delay * omega), radius
    G = response(case.plant, omega)
    return G, radius_about(case, G, np.zeros(len(omega)), omega)


def lag_grid(case: Case, K: StateSpace, omega: RealArray) -> RealArray:
    """`omega` within a table, and steps through the turns of its dead time where L matters."""
    omega = np.union1d(omega[omega > 0], [] if case.omega[0] else case.omega[1] * FIRST_STEP)
    grid = delay_grid(omega, response(K, omega) * plant_response(case, omega)[0], case.delay)
    return grid[(grid >= omega[0]) & (grid <= omega[-1])]


def table_count(case: Case, K: StateSpace, roots: ComplexArray) -> NyquistCount:
    """The stability of a table's loop, for a controller with the poles `roots`."""
    assert case.table
    turning = lag_grid(case, K, case.omega) if case.delay else ()
    return nyquist_count(case.table, K, roots, case.delay, turning)


def radius_about(case: Case, G: ComplexArray, radius: RealArray, omega: RealArray) -> RealArray:
    """Of the least disc about G that holds (1 + Delta W_o) (G + Delta W_a) (1 + Delta W_i).

    G itself is known only to within `radius`, and the plant's own uncertainty.
    """
    if case.uncertainty:
        radius = radius + np.abs(G * response(case.uncertainty, omega))
    for place in ("additive", "input", "output"):
        if sizes := [np.abs(response(W, omega)) for at, W in case.perturbations if at == place]:
            radius = radius + sum(sizes) * (1 if place == "additive" else np.abs(G) + radius)
    return radius


def require_roll_off(problem: LoopshapeProblem) -> None:
    """An improper weight needs a function that falls as fast as it rises.

    A table and a sampled loop have a last frequency, and so are exempt.
    """
    rising = [b for b in problem.written_bounds if not b.is_limit and is_improper(b.model)]
    for bound, case in product(() if problem.basis.dt else rising, problem.cases):
        if not case.model:
            continue
        models = [case.model, bound.model, *problem.basis.functions, *case.uncertainty_weights]
        omega = np.abs(corner_roots(models)).max() * np.append(ASYMPTOTE, 10 * ASYMPTOTE)
        size, (G, radius) = weight(bound, omega), plant_response(case, omega)
        if bound.function in ("T", "GS"):
            size = size * (np.abs(G) + radius)
        if bound.function in ("T", "KS"):
            size = size * np.abs(problem.basis.response(omega)).max(axis=1)
        near, far = size.reshape(2, -1).max(axis=1)
        if far > RISE_IN_A_DECADE * near:
            where = f" at {case.point.where}" if case.family else ""
            raise ProblemError(
                f"this improper weight rises faster than {bound.function} falls{where}, so their "
                "product has no bound; it needs more poles, or the loop more roll-off",
                "weights",
                bound.function,
            )


def weighted_sum(
    bounds: Sequence[GainBound], sizes: dict[str, RealArray], omega: RealArray
) -> RealArray:
    """The sum of |W X| over the bounds, from the `closed_loop_gains` at omega."""
    return sum((sizes[b.function] * weight(b, omega) for b in bounds), np.zeros(len(omega)))


def sampled_peak(bounds: Sequence[GainBound], data: Sampled, x: RealArray) -> float:
    sizes = closed_loop_gains(data.plant, data.radius, data.basis @ x)
    return float(weighted_sum(bounds, sizes, data.omega).max())


def sample(problem: LoopshapeProblem, added: Sequence[RealArray] = ()) -> list[Sampled]:
    extras = added or [np.zeros(0)] * len(problem.cases)
    return [_sampled(problem, *pair) for pair in zip(problem.cases, extras, strict=True)]


def sample_at_zero(problem: LoopshapeProblem, case: Case) -> bool:
    """Frequency 0 is left out if the loop, the desired loop or a weight has a pole there.

    So it is under a prior on the damping, which lets a mode near 0 be as narrow as it likes.
    """
    if isinstance(problem.intergrid, Damping):
        return False
    zero = np.zeros(1)
    values = [problem.basis.response(zero), *(weight(b, zero) for b in problem.written_bounds)]
    values += [response(model, zero) for model in (case.model, problem.desired_loop) if model]
    return all(np.isfinite(value).all() for value in values)


def _sampled(problem: LoopshapeProblem, case: Case, extra: RealArray) -> Sampled:
    omega = np.union1d(case.omega, extra) if len(extra) else case.omega
    own = np.isin(omega, case.omega) if len(extra) else np.ones(len(omega), dtype=bool)
    (G, radius), basis = plant_response(case, omega), problem.functions(case, omega)
    finite = np.isfinite(basis).all(axis=1) & np.isfinite(G)
    for frequency in omega[~finite & (omega > 0)]:
        raise ProblemError(f"a pole lies on the sample at {frequency:g} rad/s", "frequencies")
    kept = slice(0 if omega[0] or sample_at_zero(problem, case) else 1, None)
    arrays = (omega[kept], own[kept], G[kept], radius[kept], basis[kept])
    if not case.table:
        return Sampled(case, *arrays, omega[:0], basis[:0], problem.desired_loop)
    above, size = gain_above(case.table.samples, problem.basis.roots, problem.basis.dt)
    scaled = G[-1] * size / (size[0] or 1.0)
    columns = problem.functions(case, above) * scaled[:, None]
    return Sampled(case, *arrays, above, columns, problem.desired_loop)


def all_stable(problem: LoopshapeProblem, x: RealArray) -> bool | None:
    """The verdict on the first plant whose loop is not shown stable, if there is one."""
    controller, roots = problem.controllers(x), problem.basis.roots
    for case in problem.cases:
        K = controller(case).negative
        verdict = table_count(case, K, roots).stable if case.table else model_loop_stable(case, K)
        if not verdict:
            return verdict
    return True


def model_loop_stable(case: Case, K: StateSpace) -> bool | None:
    """Internal stability under u = -K y, hidden modes included."""
    if not case.system.delays:
        return loop_is_stable(case.system.system, -K)
    return is_delay_stable(delayed_feedback(case.system, DelaySystem(K)))
