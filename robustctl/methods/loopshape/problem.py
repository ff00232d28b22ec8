"""The data of a loop-shaping problem."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product
from typing import Literal

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import NumericalError, ProblemError, under
from robustctl.lti.delay import DelaySystem
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins
from robustctl.lti.nyquist import MeasuredPlant, PoleCount, count_roots
from robustctl.uncertain.model import Model, nominal_values
from robustctl.uncertain.single_loop import PolesAndZeros
from robustctl.uncertain.tunable import Basis
from robustctl.uncertain.weighting import Place

BOUND_LEVEL = 1 + 1e-9  # a weighted function is at most 1, but for rounding
LAG_LEVEL = 1.001  # the same between the samples of a table with a dead time
SEEDED_POINTS = 8
EVEN_SPACING = 1e-3  # relative to the step; tables are saved with few digits
MAX_RANGES = 7
FEWEST_FOR_PRIOR = 5  # samples
OTHER_MODES = 0.2  # the prior on damping lets the rest bend as a mode this far off, relatively
# Below this part of M, the inverse transform's own error would decide the envelope's rows.
ENVELOPE_FLOOR = 1e-3
NEAR, NEARER = 1e-2, 1e-10  # shares of the way from a corner to the centre of the ranges


ObjectiveName = Literal["match", "integral-gain", "robust-performance"]


@dataclass(frozen=True)
class PlantPoint:
    """Values of the parameters of a plant, which is counted from 1."""

    plant: int
    parameters: dict[str, float]

    @property
    def where(self) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())


@dataclass(frozen=True, eq=False)
class Case:
    """One plant on its own grid. The true plant is within |`uncertainty`| |G| of it.

    The `perturbations` Delta W act on that in turn, each at its place, as they do in `mu`.
    One that `is_inside` was found by the search of the ranges. It must meet the demands, but is
    no part of the match to a desired loop. A table's known dead time is kept apart from its
    samples, as `delay`, since its phase may turn any number of times between two.
    """

    plant: Model | MeasuredPlant
    grid: RealArray | Callable[[], RealArray]
    uncertainty: Model | None = None
    number: int = 1
    is_inside: bool = False
    perturbations: tuple[tuple[Place, Model], ...] = ()
    delay: float = 0.0
    operating_point: float | None = None  # of a schedule, unless its variable is a parameter

    @property
    def omega(self) -> RealArray:
        """The `grid`. A large model's default needs all its poles, and waits until it is used."""
        return self.grid() if callable(self.grid) else self.grid

    @property
    def model(self) -> Model | None:
        return self.plant if isinstance(self.plant, Model) else None

    @property
    def table(self) -> MeasuredPlant | None:
        return self.plant if isinstance(self.plant, MeasuredPlant) else None

    @cached_property
    def roots(self) -> PolesAndZeros:
        assert self.model
        return PolesAndZeros(self.model)

    @cached_property
    def system(self) -> DelaySystem:
        assert self.model
        return self.model.delay_system() if self.model.dt or self.model.delay else self.roots.system

    @property
    def resonances(self) -> RealArray:
        """Frequencies that resolve a model's lightly damped poles and zeros."""
        return self.roots.resonances if self.model else np.zeros(0)

    @cached_property
    def poles(self) -> PoleCount:
        if isinstance(self.plant, MeasuredPlant):
            return PoleCount(self.plant.unstable_poles, self.plant.integrators)
        return count_roots(self.roots.poles)

    @property
    def uncertainty_weights(self) -> list[Model]:
        return [*filter(None, [self.uncertainty]), *(W for _, W in self.perturbations)]

    @property
    def blocks(self) -> list[tuple[Place, Model, bool]]:
        """The `perturbations`, as `margin` takes them."""
        return [(place, W, False) for place, W in self.perturbations]

    @property
    def is_uncertain(self) -> bool:
        has_radius = self.table is not None and self.table.samples.radius is not None
        return has_radius or bool(self.uncertainty_weights)

    @property
    def is_rational(self) -> bool:
        return bool(self.model and not self.model.has_dead_time)

    @property
    def family(self) -> Model | None:
        """The plant, if its parameters have ranges."""
        return self.model if self.model and any(p.range for p in self.model.parameters) else None

    @property
    def has_interior(self) -> bool:
        parameters = self.family.parameters if self.family else ()
        return any(p.range.low < p.range.high for p in parameters if p.range)

    @property
    def loses_order(self) -> bool:
        """Whether a pole leaves at a corner, as when the range of a time constant starts at 0.

        `margin` counts that as instability, though the loop there may be stable.
        """
        cases = self.vertex_cases if self.family else []
        orders = [case.roots.system.system.order for case in cases]
        pairs = zip(cases, orders, strict=True)
        return any(case._has_lost_pole() for case, order in pairs if order < max(orders))

    def _has_lost_pole(self) -> bool:
        """Whether one grows without bound on the way here. Poles that meet only share a state."""
        ranged = [p for p in (self.model.parameters if self.model else ()) if p.range]

        def fastest(share: float) -> float:
            # Each parameter has its own pace, or those that are equal here would stay equal.
            moved = {
                p.name: p.nominal + share / k * (p.range.centre - p.nominal)
                for k, p in enumerate(ranged, 1)
                if p.range
            }
            A = self.at(self.values | moved).roots.system.system.A
            return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))

        try:
            return fastest(NEARER) > 2 * fastest(NEAR)
        except (ProblemError, NumericalError):
            return True

    @property
    def values(self) -> dict[str, float]:
        return nominal_values(self.model.parameters) if self.model else {}

    @property
    def point(self) -> PlantPoint:
        return PlantPoint(self.number, self.values)

    def at(self, values: Mapping[str, float], is_inside: bool = True) -> "Case":
        assert isinstance(self.plant, Model)
        parameters = tuple(replace(p, nominal=values[p.name]) for p in self.plant.parameters)
        return replace(self, plant=replace(self.plant, parameters=parameters), is_inside=is_inside)

    @cached_property
    def vertex_cases(self) -> list["Case"]:
        """The nominal plant, then each corner of its ranges."""
        if (model := self.family) is None:
            return [self]
        if sum(p.range is not None for p in model.parameters) > MAX_RANGES:
            raise ProblemError(
                f"more than {MAX_RANGES} ranges have too many corners; list `plants`"
            )
        choices = [
            [(p.name, v) for v in sorted({p.range.low, p.range.high} if p.range else {p.nominal})]
            for p in model.parameters
        ]
        corners = map(dict, product(*choices))
        return [self, *(self.at(corner, is_inside=False) for corner in corners)]


@dataclass(frozen=True)
class GainBound:
    """|`model` X| <= 1 for a weight, or |X| <= |`model`| for a limit; X is S, T, KS or GS."""

    function: str
    model: Model
    is_limit: bool = False

    @property
    def name(self) -> str:
        return f"{self.function} limit" if self.is_limit else self.function

    @property
    def is_shaped(self) -> bool:
        """Whether it is more than one number above 0."""
        ratio = self.model.transfer()
        return not (len(ratio.num) == len(ratio.den) == 1 and ratio.num[0])


@dataclass(frozen=True)
class Envelope:
    """|l(t)| <= M beta^-t for t > 0, l being the impulse response of L, or of s L."""

    M: float
    beta: float


@dataclass(frozen=True)
class Damping:
    """Every pole of the plant has at least this damping ratio. `damping.py` has the whole prior.

    No resonance lies below any `lowest_mode`, in rad/s. Four consecutive samples may hold two
    modes, or with `separate_modes` only one.
    """

    ratio: float
    lowest_mode: float | None = None
    separate_modes: bool = False


Prior = Envelope | Damping


@dataclass(frozen=True)
class Scheduling:
    """Each parameter is a polynomial in `variable`, from the first of `points` to the last.

    The design moves its Bernstein coefficients. They are well conditioned, and bounds on them hold
    for the polynomial all over that range.
    """

    variable: str
    degree: int
    points: tuple[float, ...]

    def shares(self, value: float) -> RealArray:
        n, t = self.degree, (value - self.points[0]) / (self.points[-1] - self.points[0])
        return np.array([math.comb(n, k) * t**k * (1 - t) ** (n - k) for k in range(n + 1)])

    @property
    def to_powers(self) -> RealArray:
        """From Bernstein coefficients to those of the powers of a position from -1 to 1."""
        n, rising = self.degree, np.polynomial.Polynomial([0.5, 0.5])
        terms = (math.comb(n, k) * rising**k * (1 - rising) ** (n - k) for k in range(n + 1))
        return np.column_stack([term.coef for term in terms])

    def inner_points(self, case: Case) -> list[dict[str, float]]:
        """The nominal plant at each point within the variable's range, if it has that."""
        parameters = case.model.parameters if case.model else ()
        return [
            case.values | {p.name: value}
            for p in parameters
            if p.name == self.variable and p.range
            for value in self.points
            if p.range.low < value < p.range.high and value != p.nominal
        ]


@dataclass(frozen=True)
class StatedDefaults:
    """The first frequency and the derivative's filter that a stored result states."""

    lowest: float
    filter: float | None


@dataclass(frozen=True, eq=False)
class LoopshapeProblem:
    """K = sum of rho_i basis_i in u = -K y, for every one of `plants`.

    With the objective robust-performance, the weights on S and T are in it and are no bounds.
    `interior` holds the plants that the search of the ranges has added.
    `with_rough_defaults` gives the problem on the default grid and filter that 0.2.0 chose.
    Where a last digit decided those, they follow the stored result, and the grid `is_guessed`.
    The bounds are held by the share `room` more than they ask, so that a proof can close.

    The unknowns x are rho, or with `scheduling` one such vector for each Bernstein polynomial.
    """

    plants: tuple[Case, ...]
    basis: Basis
    objective: ObjectiveName
    written_bounds: tuple[GainBound, ...] = ()
    margins: Margins = field(default_factory=Margins)
    desired_loop: Model | None = None
    intergrid: Prior | Literal["auto"] | None = None
    interior: tuple[Case, ...] = ()
    with_rough_defaults: Callable[[StatedDefaults], "LoopshapeProblem"] | None = None
    is_guessed: bool = False
    scheduling: Scheduling | None = None
    room: float = 0.0

    def __post_init__(self) -> None:
        if self.has_table and self.basis.poles.undamped:
            cause = "encirclements cannot be counted from samples across an undamped pole; damp it"
            raise ProblemError(cause, "structure")
        if self.objective == "match" and self.desired_loop is None:
            raise ProblemError("the objective `match` needs this key", "desired_loop")
        if self.objective == "robust-performance" and not self.performance:
            raise ProblemError("the objective needs a weight on S, on T, or on both", "weights")
        if self.objective == "integral-gain" and not (
            self.bounds or self.margins.gain or self.margins.phase
        ):
            raise ProblemError("nothing limits the gain; try `limits: {S: 1.4}`", "limits")
        if self.objective == "integral-gain" and not self.basis.steady.any():
            raise ProblemError(
                "no function has any gain at low frequency, so there is none to maximise; add "
                "one that has, or give a desired_loop",
                "structure",
            )
        if self.intergrid:
            with under("intergrid"):
                for case in self._written_cases:
                    self._require_prior_fits(case)

    @property
    def cases(self) -> tuple[Case, ...]:
        return self._written_cases + self.interior

    @cached_property
    def _written_cases(self) -> tuple[Case, ...]:
        with under("plant"):
            return tuple(
                each
                for case in self.plants
                for each in case.vertex_cases + [case.at(q, False) for q in self.inner_points(case)]
            )

    def inner_points(self, case: Case) -> list[dict[str, float]]:
        return self.scheduling.inner_points(case) if self.scheduling else []

    def scheduled_at(self, case: Case) -> float:
        """The value of the schedule's variable, or 0 without one."""
        value = case.values.get(self.scheduling.variable) if self.scheduling else None
        return (case.operating_point or 0.0) if value is None else value

    def shares(self, value: float) -> RealArray:
        return self.scheduling.shares(value) if self.scheduling else np.ones(1)

    def functions(self, case: Case, omega: RealArray) -> ComplexArray:
        """The controller of this plant is this matrix times x."""
        columns = self.basis.response(omega)
        if not self.scheduling:
            return columns
        return np.hstack([share * columns for share in self.shares(self.scheduled_at(case))])

    def parameters(self, x: RealArray, value: float) -> RealArray:
        return self.shares(value) @ x.reshape(-1, len(self.basis))

    def controllers(self, x: RealArray) -> Callable[[Case], Controller]:
        at = cache(lambda value: self.basis.controller(self.parameters(x, value)))
        return lambda case: at(self.scheduled_at(case))

    @property
    def operating_points(self) -> tuple[float, ...]:
        return self.scheduling.points if self.scheduling else (0.0,)

    @cached_property
    def steady(self) -> RealArray:
        """Times x, it is proportional to the gain at low frequency at each operating point."""
        return np.asarray(np.kron([*map(self.shares, self.operating_points)], self.basis.steady))

    @cached_property
    def ends(self) -> tuple[RealArray, RealArray]:
        """The bounds on x."""
        count = self.scheduling.degree + 1 if self.scheduling else 1
        return np.tile(self.basis.lower, count), np.tile(self.basis.upper, count)

    @property
    def level(self) -> float:
        """Of a weighted function, above which the design takes in more frequencies or plants."""
        return 1 / (1 + self.room / 2) if self.room else BOUND_LEVEL

    @property
    def has_family(self) -> bool:
        """Whether a model stands for many plants."""
        return any(c.model and (c.has_interior or c.is_uncertain) for c in self.plants)

    def including(self, points: Iterable[PlantPoint]) -> "LoopshapeProblem":
        fresh = tuple(self.plants[point.plant - 1].at(point.parameters) for point in points)
        return replace(self, interior=self.interior + fresh) if fresh else self

    def unknown(self, points: Iterable[PlantPoint]) -> list[PlantPoint]:
        """Each of the points that is not yet among the `cases`, once."""
        known = [case.point for case in self.cases]
        for point in points:
            known += [point] * (point not in known)
        return known[len(self.cases) :]

    @property
    def has_interior(self) -> bool:
        return any(case.has_interior for case in self.plants)

    @property
    def has_table(self) -> bool:
        return any(case.table for case in self.plants)

    @property
    def performance(self) -> tuple[GainBound, ...]:
        weights = (b for b in self.written_bounds if not b.is_limit and b.function in ("S", "T"))
        return tuple(weights) if self.objective == "robust-performance" else ()

    @property
    def bounds(self) -> tuple[GainBound, ...]:
        return tuple(bound for bound in self.written_bounds if bound not in self.performance)

    def has_whole_error(self, case: Case) -> bool:
        """Whether `loop_error` is an H2 norm over all frequencies, or else its part in the band."""
        models = case.model, self.desired_loop
        return all(m and m.dt == self.basis.dt and not (m.delay or m.has_dead_time) for m in models)

    def integrators(self, case: Case) -> int:
        """Those of the loop: the plant's, and the controller's."""
        return case.poles.integrators + self.basis.poles.integrators

    @property
    def states_integral_gain(self) -> bool:
        is_single = self.basis.poles.integrators == 1
        return is_single and not any(case.poles.integrators for case in self.plants)

    @property
    def has_paper_form(self) -> bool:
        """Whether the paper's own constraints between the samples apply."""
        is_plain = not (self.basis.dt or any(case.is_uncertain for case in self.plants))
        on_S = {bound.function for bound in self.bounds} == {"S"}
        return is_plain and on_S and not isinstance(self.intergrid, Damping)

    @cached_property
    def has_inverse_transform(self) -> bool:
        """Whether time is continuous, and every grid is even from 0 or from one step above it."""

        def is_even(omega: RealArray) -> bool:
            step = (omega[-1] - omega[0]) / (len(omega) - 1)
            even = step * (np.arange(len(omega)) + (omega[0] > 0))
            return bool(np.abs(omega - even).max() <= EVEN_SPACING * step)

        return not self.basis.dt and all(is_even(case.omega) for case in self.plants)

    def _require_prior_fits(self, case: Case) -> None:
        if not self.bounds:
            raise ProblemError("there is no bound to hold between the samples; add one to `limits`")
        counts = (case.poles, self.basis.poles)
        if isinstance(self.intergrid, Damping):
            if len(case.omega) < FEWEST_FOR_PRIOR:
                raise ProblemError(f"this needs at least {FEWEST_FOR_PRIOR} samples")
            if self.basis.poles.undamped:
                raise ProblemError("the controller has an undamped pole, where L has no bound")
        elif self.integrators(case) > 1 or any(n.unstable or n.undamped for n in counts):
            raise ProblemError(
                "a decaying envelope fits only a loop that is stable but for at most one "
                "integrator; state the plant's least damping instead, as `{damping: ...}`"
            )
        elif case.table and any(bound.function == "GS" for bound in self.bounds):
            raise ProblemError(
                "an envelope of the loop does not bound a table's G between samples, as GS needs; "
                "state the plant's least damping instead, as `{damping: ...}`"
            )
