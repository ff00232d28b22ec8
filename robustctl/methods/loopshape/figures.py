"""The figures of a design, from its controller: on a model's true response, or on the samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import ProblemError
from robustctl.lti.classical import classical_margins, open_loop
from robustctl.lti.frequencies import (
    PEAK_STEPS,
    Peak,
    frequency_grid,
    grid_for_poles,
    highest_frequency,
    refined_peak,
    with_midpoints,
)
from robustctl.lti.interconnect import Controller, feedback, parallel, series
from robustctl.lti.margins import (
    FUNCTIONS,
    MARGINS,
    Margins,
    closed_loop_gains,
    curve_margins,
    delay_grid,
    polygon_margins,
    ripple_grid,
    severity,
)
from robustctl.lti.norms import h2_norm, level_crossings
from robustctl.lti.nyquist import peak_above
from robustctl.lti.realisation import realise
from robustctl.lti.statespace import StateSpace
from robustctl.methods.loopshape.iteration import geometric_mean
from robustctl.methods.loopshape.problem import Case, GainBound, LoopshapeProblem
from robustctl.methods.loopshape.result import LoopshapeResult, WorstPoint
from robustctl.methods.loopshape.sampling import (
    Sampled,
    all_stable,
    lag_grid,
    plant_response,
    sample_at_zero,
    sampled_peak,
    weighted_sum,
)
from robustctl.methods.loopshape.schedule import Pid, Schedule
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm
from robustctl.uncertain.polynomial.loop import as_model, nominal_fraction
from robustctl.uncertain.single_loop import PolesAndZeros, is_improper, response

SEARCH_PER_DECADE = 100
OWN_SAMPLES = 5000
ENDS = 1e6  # the factor beyond the grid at which a frequency stands for 0 or infinity
BELOW_TABLE = np.geomspace(1e-9, 1, 900, endpoint=False)
MOST_EXACT_ORDER = 40


@dataclass(frozen=True, eq=False)
class ModelLoop:
    """A model under K, each figure found when it is asked for, from the frequencies `grid`.

    A table with a known dead time counts as one within its band, on the chords of the rest.
    """

    problem: LoopshapeProblem
    case: Case
    K: StateSpace
    grid: RealArray
    steps: int = PEAK_STEPS
    _peaks: dict[tuple[str, ...], Peak] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: LoopshapeProblem, data: Sampled, K: StateSpace) -> "ModelLoop":
        """Without dead time or a radius, the grid includes every stretch above a bound."""
        case = data.case
        grid = lag_grid(case, K, data.omega) if case.delay else _search_grid(problem, data, K)
        return cls(problem, case, K, grid)

    def figure(self, name: str) -> Peak:
        """One of FUNCTIONS or MARGINS, or "performance"."""
        if name in MARGINS:
            return self.margins[name]
        if name in FUNCTIONS:
            return refined_peak(lambda omega: self._sizes(omega)[name], self.grid, self.steps)
        return self.weighted(self.problem.performance)

    def weighted(self, bounds: Sequence[GainBound], in_band: bool = False) -> Peak:
        """The peak of the sum of |W X| over the bounds."""
        key, (low, high) = tuple(bound.name for bound in bounds), self._band

        def highest(grid: RealArray) -> Peak:
            return refined_peak(lambda w: weighted_sum(bounds, self._sizes(w), w), grid, self.steps)

        if key not in self._peaks:
            self._peaks[key] = highest(self.grid)
        if not in_band or low <= self._peaks[key].frequency <= high:
            return self._peaks[key]
        return highest(np.union1d(self.grid[(self.grid >= low) & (self.grid <= high)], [low, high]))

    @cached_property
    def _band(self) -> tuple[float, float]:
        omega = self.case.omega
        return omega[0 if omega[0] or sample_at_zero(self.problem, self.case) else 1], omega[-1]

    @cached_property
    def margins(self) -> dict[str, Peak]:
        def curve(omega: RealArray) -> tuple[ComplexArray, RealArray]:
            G, radius, K = self._responses(omega)
            return K * G, radius * np.abs(K)

        if self.case.table:
            grid = np.append(BELOW_TABLE * self.grid[0], self.grid)
            return curve_margins(curve, grid, float(grid[-1]))
        return curve_margins(curve, self.grid, highest_frequency(self.K.dt))

    def _sizes(self, omega: RealArray) -> dict[str, RealArray]:
        return closed_loop_gains(*self._responses(omega))

    def _responses(self, omega: RealArray) -> tuple[ComplexArray, RealArray, ComplexArray]:
        if np.array_equal(omega, self.grid):
            return self._on_grid
        return *plant_response(self.case, omega), response(self.K, omega)

    @cached_property
    def _on_grid(self) -> tuple[ComplexArray, RealArray, ComplexArray]:
        return *plant_response(self.case, self.grid), response(self.K, self.grid)


def _margins_at_samples(problem: LoopshapeProblem, data: Sampled, K: StateSpace) -> dict[str, Peak]:
    """A table is first extended down to its low-frequency asymptote."""
    if data.case.delay:
        return ModelLoop.of(problem, data, K).margins
    omega = data.omega
    if data.case.table and data.case.omega[0] > 0:
        omega = np.append(BELOW_TABLE * omega[0], omega)
    G, radius = plant_response(data.case, omega)
    k = response(K, omega)
    return polygon_margins(omega, k * G, radius * np.abs(k))


def unseen_margin(problem: LoopshapeProblem, data: Sampled, K: StateSpace) -> Peak:
    """The gain at which |L| reaches 1 beyond a table, where its phase may be any."""
    if not (data.case.table and len(data.unseen)):
        return Peak(np.inf, 0.0)
    peak = peak_above(data.case.table.samples, K, problem.basis.roots)
    size = peak.value * (1 + data.radius[-1] / (abs(data.plant[-1]) or 1.0))
    return Peak(float(1 / size) if size else np.inf, peak.frequency)


def _search_grid(problem: LoopshapeProblem, data: Sampled, K: StateSpace) -> RealArray:
    case = data.case
    grids = [data.omega[:: max(1, len(data.omega) // OWN_SAMPLES)], case.resonances]
    grids += uncertainty_grids(case, SEARCH_PER_DECADE)
    grids += bound_grids(problem, SEARCH_PER_DECADE)
    if case.system.is_series:
        grids += _rational_grids(problem, case, K, grids)
    else:
        grids.append(frequency_grid(K, SEARCH_PER_DECADE))
        grids.append(grid_for_poles(case.roots.corners, None, SEARCH_PER_DECADE))
    grid = np.unique(np.concatenate(grids))
    grid = grid[(grid > 0) & (grid <= highest_frequency(K.dt))]
    ends = [grid[0] / ENDS, min(grid[-1] * ENDS, highest_frequency(K.dt))]
    return with_midpoints(with_delay_grid(case, K, np.union1d(grid, ends)))


def _rational_grids(
    problem: LoopshapeProblem, case: Case, K: StateSpace, others: list[RealArray]
) -> list[RealArray]:
    """About the poles of the loop without its continuous dead time, and at its level crossings."""
    G, plant = case.system.undelayed, case.model
    assert plant
    L, unity = series(K, G), StateSpace.static(1.0)
    pairs = (unity, L), (L, unity), (K, G), (G, K)
    closed = {name: feedback(*pair) for name, pair in zip(FUNCTIONS, pairs, strict=True)}
    # Whole samples of dead time leave |L| alone, and their states would only make this slow.
    lag = round(plant.delay / plant.dt) * plant.dt if plant.dt else 0.0
    is_whole = lag and math.isclose(lag, plant.delay)
    grids = [
        level_crossings(series(K, plant.without_delay().state_space()) if is_whole else L, 1.0)
    ]
    grids += [frequency_grid(system, SEARCH_PER_DECADE) for system in (K, closed["S"])]
    # The plant's matrices may hold an integrator as a tiny pole, which would stretch the grid.
    grids.append(grid_for_poles(case.roots.poles, None, SEARCH_PER_DECADE))
    reach = max(float(grid.max(initial=0.0)) for grid in others + grids)
    for bound in problem.written_bounds:
        W = _weight_system(bound, ENDS * reach)
        if W.dt == K.dt or not W.order:
            grids.append(level_crossings(series(closed[bound.function], W), 1.0))
    return grids


def bound_grids(problem: LoopshapeProblem, per_decade: int) -> list[RealArray]:
    return [
        grid_for_poles(PolesAndZeros(W).corners, None, per_decade)
        if is_improper(W)
        else frequency_grid(W.state_space(), per_decade)
        for W in (bound.model for bound in problem.written_bounds)
    ]


def uncertainty_grids(case: Case, per_decade: int) -> list[RealArray]:
    views = map(PolesAndZeros, case.uncertainty_weights)
    return [np.append(grid_for_poles(W.corners, None, per_decade), W.resonances) for W in views]


def with_delay_grid(case: Case, K: StateSpace, grid: RealArray) -> RealArray:
    def loop(omega: RealArray) -> ComplexArray:
        assert case.model
        return response(K, omega) * response(case.model, omega)

    if case.is_rational or not (delays := case.roots.dead_times):
        return grid
    if case.roots.system.is_series:
        return delay_grid(grid, loop(grid), sum(delays))
    with np.errstate(invalid="ignore"):
        return ripple_grid(loop, grid, delays)


def _weight_system(bound: GainBound, far: float) -> StateSpace:
    """The weight, or a limit's inverse, made proper by factors that leave its gain alone."""
    if not (bound.is_limit or is_improper(bound.model)):
        return bound.model.state_space()
    top, bottom = bound.model.transfer().ratio[:: -1 if bound.is_limit else 1]
    den = np.trim_zeros(np.array(bottom, dtype=object), "f")
    factor = [Fraction(1), Fraction(0)] if bound.model.dt else [Fraction(1 / far), Fraction(1)]
    while len(den) < len(top):
        den = np.convolve(den, np.array(factor, dtype=object))
    return realise([[(top, list(den))]], bound.model.dt)


def exact_margins(case: Case, controller: Controller) -> dict[str, Peak]:
    """The margins that `margin` gives, of a stable loop with exact polynomials; else none."""
    if not (plant := case.model) or not case.is_rational or case.is_uncertain:
        return {}
    if case.system.system.order + controller.system.order > MOST_EXACT_ORDER:
        return {}
    try:
        G, K = nominal_fraction(_fixed(plant)), nominal_fraction(as_model(controller, False))
    except ProblemError:
        return {}
    if (found := classical_margins(open_loop(G, K, {}, False, plant.dt))) is None:
        return {}
    return {
        "gain": Peak(found.gain_margin_up, found.gain_margin_up_frequency or 0.0),
        "gain_down": Peak(found.gain_margin_down, found.gain_margin_down_frequency or 0.0),
        "phase": Peak(found.phase_margin_deg, found.phase_margin_frequency or 0.0),
    }


def _fixed(plant: Model) -> Model:
    """A held model with numbers for its parameters, since only those can be sampled exactly."""
    if not (plant.zoh and plant.parameters):
        return plant
    system = replace(plant, dt=None, zoh=False, delay=0.0).state_space()
    form = StateForm(*(ExpressionMatrix(getattr(system, name)) for name in "ABCD"))
    return replace(plant, form=form, parameters=())


def with_figures(
    problem: LoopshapeProblem, data: list[Sampled], x: RealArray, result: LoopshapeResult
) -> LoopshapeResult:
    """`result` with the controller of the parameters x, and the worst figures over the plants."""
    controller, stable = problem.controllers(x), all_stable(problem, x)
    K = {each: controller(each.case).negative for each in data}
    loops = [ModelLoop.of(problem, d, K[d]) if stable and d.case.model else None for d in data]
    figures = [_figures(problem, d, loop, K[d]) for d, loop in zip(data, loops, strict=True)]
    if stable:
        for each, found in zip(data, figures, strict=True):
            found["gain"] = min(
                found["gain"], unseen_margin(problem, each, K[each]), key=lambda p: p.value
            )
        # Exact arithmetic is slow, and so is spent only on the plants that set a margin.
        for k in {_worst_plant(figures, name) for name in ("gain", "gain_down", "phase")}:
            figures[k] |= exact_margins(data[k].case, controller(data[k].case))
    places = {name: _worst_plant(figures, name) for name in figures[0]}
    worst = {name: figures[k][name] for name, k in places.items()}
    matched = [each for each in data if problem.desired_loop and not each.case.is_inside]
    errors = [_squared_error(each, K[each]) for each in matched]
    norms = [_loop_error(problem, d, K[d], e) for d, e in zip(matched, errors, strict=True)]
    if problem.objective == "match":
        objective = float(sum(error.sum() for error in errors))
    elif problem.objective == "integral-gain":
        objective = _steady_gain(problem, x)
    else:
        objective = worst["performance"].value
    if problem.scheduling:
        result = replace(result, schedule=Schedule.of(problem.scheduling, problem.basis, x))
    else:
        fixed = controller(data[0].case)
        result = replace(result, parameters=x, controller=fixed, pid=Pid.of(problem.basis, x))
    return replace(
        result,
        stable=stable,
        objective=objective,
        integral_gain=_integral_gain(problem, x) if problem.states_integral_gain else None,
        loop_error=max(norms, default=None),
        peaks={name: worst[name].value for name in FUNCTIONS},
        weighted_peaks={
            bound.name: max(sampled_peak([bound], each, x) for each in data)
            for bound in problem.written_bounds
        },
        margins=Margins(**{name: worst[name].value for name in MARGINS}),
        band_peak=_bound_peak(problem, loops, in_band=True),
        model_peak=_bound_peak(problem, loops, in_band=False),
        witnesses={
            name: WorstPoint(data[k].case.number, data[k].case.values, worst[name].frequency)
            for name, k in places.items()
            if name not in MARGINS or 0 < worst[name].value < np.inf
        },
    )


def _figures(
    problem: LoopshapeProblem, data: Sampled, loop: ModelLoop | None, K: StateSpace
) -> dict[str, Peak]:
    sizes = closed_loop_gains(data.plant, data.radius, response(K, data.omega))
    if problem.performance:
        sizes["performance"] = weighted_sum(problem.performance, sizes, data.omega)
    found = {
        name: Peak(float(values.max()), float(data.omega[values.argmax()]))
        for name, values in sizes.items()
    }
    if loop is None:
        return found | _margins_at_samples(problem, data, K)
    return loop.margins | {
        name: max(peak, loop.figure(name), key=lambda peak: peak.value)
        for name, peak in found.items()
    }


def _worst_plant(figures: list[dict[str, Peak]], name: str) -> int:
    return int(np.argmax([severity(name, each[name].value) for each in figures]))


def _bound_peak(
    problem: LoopshapeProblem, loops: list[ModelLoop | None], in_band: bool
) -> Peak | None:
    found = [loop.weighted([b], in_band) for loop in loops if loop for b in problem.bounds]
    return max(found, key=lambda peak: peak.value, default=None)


def _steady_gain(problem: LoopshapeProblem, x: RealArray) -> float:
    """The limit of |s^n K| at low frequency, for n integrators, in the geometric mean."""
    omega = 1e-6 * min(float(case.omega[1]) for case in problem.plants)
    functions = problem.basis.response(np.array([omega]))
    gains = [functions @ problem.parameters(x, value) for value in problem.operating_points]
    return float(geometric_mean(gains) * omega**problem.basis.poles.integrators)


def _integral_gain(problem: LoopshapeProblem, x: RealArray) -> float:
    """The least |G(0) Ki| of the nominal plants. A table's G(0) is its first sample's real part."""

    def gain(case: Case) -> float:
        omega = 1e-9 * case.omega[1:2]
        G = case.table.samples.values if case.table else plant_response(case, omega)[0]
        K = problem.basis.response(omega) @ problem.parameters(x, problem.scheduled_at(case))
        return float(abs(G[0].real * K[0]) * omega[0])

    return min(map(gain, problem.plants))


def _squared_error(data: Sampled, K: StateSpace) -> RealArray:
    return np.abs(response(K, data.omega) * data.plant - data.loop(None))[data.own] ** 2


def _loop_error(
    problem: LoopshapeProblem, data: Sampled, K: StateSpace, squares: RealArray
) -> float:
    """The H2 norm of L - L_d; with samples or dead time, the part of it within the band."""
    plant, desired = data.case.model, problem.desired_loop
    if plant and desired and problem.has_whole_error(data.case):
        return h2_norm(parallel(series(K, plant.state_space()), -desired.state_space()))
    area = np.diff(data.omega[data.own]) @ (squares[:-1] + squares[1:])
    return float(np.sqrt(area * (K.dt or 1.0) / (2 * np.pi)))
