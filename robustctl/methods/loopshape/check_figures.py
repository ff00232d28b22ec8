"""Whether a design's stated figures are those of the written loops."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.single_loop import (
    NEGLIGIBLE,
    REACHED,
    WrittenResponse,
    disc_gains,
    is_reached,
    swept_margins,
)
from robustctl.lti.frequencies import Peak
from robustctl.lti.margins import FUNCTIONS, severity
from robustctl.methods.loopshape.problem import GainBound, LoopshapeProblem, PlantPoint
from robustctl.methods.loopshape.referee import (
    FIGURE_SHARE,
    RefereeLoop,
    RefereePlant,
    RefereeProblem,
    band_of,
)
from robustctl.methods.loopshape.result import LoopshapeResult, WorstPoint, parameters_of
from robustctl.methods.loopshape.schedule import Pid
from robustctl.outcome import close

# Results without witnesses read margins off a polygon, and realised K in a companion form.
OLD_FIGURE_SHARE = 2e-3
# In z, their default grid came from roots of rounded polynomials, which a last digit can move.
MOVED_GRID = 0.15
SEARCHED = 1e-4  # by how much a point of the ranges may exceed the worst that a search found
QUADRATURE = 1e-3
EXACT_MATCH = 1e-10  # |L - L_d| / |L_d| at which an error is mostly rounding
COMPARED = 2000  # frequencies


def sample_agreement(plants: Sequence[RefereePlant], result: LoopshapeResult) -> float:
    """The relative tolerance of the figures that depend on where the samples lie."""
    if result.witnesses is not None:
        return FIGURE_SHARE
    may_move = plants[0].demands.problem.basis.dt and all(plant.model for plant in plants)
    moved = may_move and not close(result.band[0], band_of(plants)[0], FIGURE_SHARE)
    return MOVED_GRID if moved or plants[0].demands.problem.is_guessed else OLD_FIGURE_SHARE


@dataclass(frozen=True, eq=False)
class StatedFigures:
    """A design in the `loops` that its result speaks of."""

    demands: RefereeProblem
    result: LoopshapeResult
    loops: list[RefereeLoop]

    @property
    def problem(self) -> LoopshapeProblem:
        return self.demands.problem

    @property
    def share(self) -> float:
        return OLD_FIGURE_SHARE if self.result.witnesses is None else FIGURE_SHARE

    @property
    def has_nominal_margins(self) -> bool:
        """Results without witnesses state margins without the radius. Demands still hold in it."""
        return self.result.witnesses is None and any(c.is_uncertain for c in self.problem.plants)

    @cached_property
    def _sample_share(self) -> float:
        return sample_agreement([loop.plant for loop in self.loops], self.result)

    @property
    def dt(self) -> float | None:
        return self.problem.basis.dt

    def is_sum(self, x: RealArray, K: WrittenResponse, sizes: RealArray | None = None) -> bool:
        """Whether K is the basis times the parameters x, whose terms may have had these `sizes`."""
        omega = self._compared(K)
        functions = self.demands.functions(omega)
        scale = np.abs(x) + (0 if sizes is None else FIGURE_SHARE * sizes)
        return _is_near(K(omega), functions @ x, self.share * np.abs(functions) @ scale)

    def is_pid(self, x: RealArray, K: WrittenResponse, pid: Pid | None) -> bool:
        """Whether `pid` is the standard form of K."""
        basis, omega, dt = self.problem.basis, self._compared(K), self.dt
        if pid is None or not (basis.terms and x[0]):
            return pid is None and not (basis.terms and x[0])
        s = -np.expm1(-1j * omega * dt) / dt if dt else 1j * omega
        shape = 1 + 1 / pid.Ti / s + pid.Td * s / ((pid.filter or 0) * s + 1)
        functions = self.demands.functions(omega)
        allowed = self.share * np.abs(functions) @ np.abs(x)
        is_same = _is_near(K(omega), pid.Kp * shape * functions[:, 0], allowed)
        return is_same and close(pid.filter, basis.filter, self.share)

    def _compared(self, K: WrittenResponse) -> RealArray:
        omega = self.loops[0].plant.samples
        omega = np.append(omega[:: len(omega) // COMPARED + 1], K.poles.imag * (1 + 1e-3))
        return omega[omega > 0]

    @cached_property
    def at_samples(self) -> dict[str, float]:
        return {
            bound.name: max(loop.weighted([bound], loop.plant.samples) for loop in self.loops)
            for bound in self.problem.written_bounds
        }

    def miscomputed(self) -> Iterator[str]:
        """The sums and maxima over the samples, and the H2 norm, that are not as stated."""
        stated, found = self.result.weighted_peaks or {}, self.at_samples
        if stated.keys() != found.keys() or not all(
            close(stated[name], found[name], self._sample_share) for name in found
        ):
            yield "weighted_peaks"
        matched = self.loops[: len(self.loops) - len(self.result.interior)]
        if not self._has_objective(matched):
            yield "objective"
        if not self._has_loop_error(matched):
            yield "loop_error"
        if not self._has_integral_gain():
            yield "integral_gain"

    def _has_integral_gain(self) -> bool:
        stated, gains = self.result.integral_gain, []
        if stated is None or not self.problem.states_integral_gain:
            is_due = self.problem.states_integral_gain and self.result.witnesses is not None
            return stated is None and not is_due
        for case in self.problem.plants:
            plant, omega = (
                RefereePlant(self.demands, case, case.point, np.zeros(0)),
                1e-9 * case.omega[1:2],
            )
            G = case.table.samples.values if case.table else plant.at(omega)[0]
            K = self.demands.functions(omega) @ parameters_of(self.problem, self.result, case)
            gains.append(abs(G[0].real * K[0]) * omega[0])
        return close(stated, min(gains), self.share)

    def _errors(self, loop: RefereeLoop, omega: RealArray) -> tuple[RealArray, RealArray]:
        """|L - L_d|^2 and |L_d|^2."""
        assert self.demands.desired is not None
        desired = self.demands.desired(omega)
        return np.abs(loop.plant.at(omega)[0] * loop.K(omega) - desired) ** 2, np.abs(desired) ** 2

    def _has_objective(self, loops: list[RefereeLoop]) -> bool:
        stated = self.result.objective
        if self.problem.objective == "match":
            total, scale = np.sum(
                [np.sum(self._errors(loop, loop.plant.own), axis=1) for loop in loops], axis=0
            )
            rounding = EXACT_MATCH * (EXACT_MATCH * scale + math.sqrt(scale * total))
            return close(stated, total, 2 * self._sample_share, rounding)
        if self.problem.objective == "robust-performance":
            return stated is not None  # It is tested as a peak.
        omega = 1e-6 * min(case.omega[1] for case in self.problem.plants)
        order = max(int(np.sum(np.abs(f.poles) < omega / 10)) for f in self.demands.basis)
        schedule = self.result.schedule
        x = (
            [point.parameters for point in schedule.points]
            if schedule
            else [self.result.parameters]
        )
        gains = np.abs(np.array(x) @ self.demands.functions(np.array([omega]))[0]) * omega**order
        with np.errstate(divide="ignore"):
            return close(stated, float(np.exp(np.log(gains).mean())), self.share)

    def _has_loop_error(self, loops: list[RefereeLoop]) -> bool:
        stated = self.result.loop_error
        if stated is None or self.demands.desired is None:
            return stated is None and self.demands.desired is None
        if stated == np.inf:
            return any(map(self._may_have_no_norm, loops))
        norm, scale = max(map(self._norms, loops))
        return close(stated, norm, max(QUADRATURE, self._sample_share), FIGURE_SHARE * scale)

    def _may_have_no_norm(self, loop: RefereeLoop) -> bool:
        G, K, desired = loop.plant.model, loop.K, self.demands.desired
        if not (G and desired and self.problem.has_whole_error(loop.plant.case)):
            return False
        poles = np.concatenate([G.poles, K.poles, desired.poles])
        slowest = FIGURE_SHARE * loop.plant.samples[1]
        direct = [bool(each.written.feedthrough().any()) for each in (G, K, desired)]
        has_feedthrough = not K.dt and (all(direct[:2]) or direct[2])
        return has_feedthrough or bool(
            (poles.real >= -FIGURE_SHARE * (np.abs(poles) + slowest)).any()
        )

    def _norms(self, loop: RefereeLoop) -> tuple[float, float]:
        """The H2 norms of L - L_d, and of L_d cut off at 1: by Gauss's rule, or by trapezia."""
        if self.problem.has_whole_error(loop.plant.case):
            edges, (nodes, weights) = np.append(0, loop.sweep), np.polynomial.legendre.leggauss(3)
            widths = np.diff(edges)[:, None] / 2
            omega = (edges[:-1, None] + widths * (1 + nodes)).ravel()
            shares = (widths * weights).ravel()
        else:
            omega = loop.plant.own
            shares = np.convolve(np.diff(omega), [0.5, 0.5])
        errors, desired = self._errors(loop, omega)
        shares = shares * (self.dt or 1.0) / np.pi
        return math.sqrt(shares @ errors), math.sqrt(shares @ np.minimum(desired, 1))

    @cached_property
    def stated(self) -> dict[str, float | None]:
        """The figures that are the worst over frequency and over the plants."""
        result = self.result
        figures: dict[str, float | None] = {n: (result.peaks or {}).get(n) for n in FUNCTIONS}
        figures |= asdict(result.margins) if result.margins else {"gain": None}
        if self.problem.performance:
            figures["performance"] = result.objective
        if result.witnesses is None and figures.get("gain_down") is None:
            figures.pop("gain_down", None)
        return figures

    def exceeded(self, loops: Sequence[RefereeLoop], share: float) -> Iterator[str]:
        """The stated figures that some frequency of these loops is worse than."""
        for loop in loops:
            found = swept_margins(*loop.curve)
            if self.has_nominal_margins:
                wanted = asdict(self.problem.margins).items()
                for name, level in ((name, level) for name, level in wanted if level):
                    if severity(name, found[name]) > severity(name, level) * (1 + share):
                        yield f"{name} is {found[name]:.7g} within the uncertainty radius"
                found = swept_margins(*loop.curve, with_radius=False)
            if self.result.stable and self.result.witnesses is not None:
                found["gain"] = min(found["gain"], loop.unseen_margin())
            found |= {name: loop.peak(name) for name in FUNCTIONS}
            if self.problem.performance:
                found["performance"] = loop.weighted(self.problem.performance)
            for name, value in self.stated.items():
                slack = max(share, REACHED) if name.startswith("gain") else share
                floor = NEGLIGIBLE * name.startswith("gain")
                if value is None or not (
                    severity(name, found[name]) <= severity(name, value) * (1 + slack) + floor
                ):
                    yield f"{name} is {found[name]:.7g}{_at(loop.plant.point)}"
            for name, peak, within in self._bound_peaks(loop) if loop.is_swept else ():
                worst = max(loop.weighted([bound], within) for bound in self.problem.bounds)
                if peak is None or not worst <= peak.value * (1 + share):
                    yield f"{name} is {worst:.7g}{_at(loop.plant.point)}"

    def _bound_peaks(self, loop: RefereeLoop) -> list[tuple[str, Peak | None, RealArray | None]]:
        both = [("band_peak", self.result.band_peak, loop.band)]
        return [*both, ("model_peak", self.result.model_peak, None)] if self.problem.bounds else []

    def unattained(self) -> Iterator[str]:
        """The stated figures that are not found where the result says they are."""
        result, witnesses = self.result, self.result.witnesses
        if (result.peaks or {}).keys() != set(FUNCTIONS):
            yield "peaks"
        for name, peak in (("band_peak", result.band_peak), ("model_peak", result.model_peak)):
            if peak and not self._is_bound_peak(peak, in_band=name == "band_peak"):
                yield name
        if witnesses is None:
            if not any(loop.is_swept for loop in self.loops):
                found = {name: max(loop.peak(name) for loop in self.loops) for name in FUNCTIONS}
                yield from (n for n in found if not close(self.stated[n], found[n], self.share))
            return
        yield from witnesses.keys() - self.stated.keys()
        for name, value in self.stated.items():
            if value is None or not self._is_witnessed(name, value, witnesses.get(name)):
                yield name

    def _is_witnessed(self, name: str, value: float, witness: WorstPoint | None) -> bool:
        is_peak = name in (*FUNCTIONS, "performance")
        if witness is None:
            if name == "crossover" and value == 0:
                discs = (curve(omega[:1]) for omega, curve in (loop.curve for loop in self.loops))
                return any(np.abs(L) - radius <= 1 + REACHED for L, radius in discs)
            return not is_peak and severity(name, value) == 0
        omega, point = witness.frequency, PlantPoint(witness.plant, witness.parameters)
        loop = next((loop for loop in self.loops if loop.plant.point == point), None)
        top = np.pi / self.dt if self.dt else np.inf
        if loop is None or not 0 <= omega <= top * (1 + 1e-12):
            return False
        if is_peak:
            found = disc_gains(*self._enclosed(loop, omega))
            if name == "performance":
                return close(value, self._sum(self.problem.performance, found, omega), FIGURE_SHARE)
            return close(value, found[name].item(), FIGURE_SHARE)
        if name == "gain" and close(value, loop.unseen_margin(omega), REACHED):
            return True
        if loop.is_swept:
            G, radius, K = self._enclosed(loop, omega)
            L, radius = G * K, radius * np.abs(K)
        else:
            L, radius = loop.curve[1](np.array([omega]))
        if name == "crossover" and not close(omega, value, FIGURE_SHARE):
            return False
        at_end = name == "crossover" and omega >= loop.frequencies[-1] * (1 - FIGURE_SHARE)
        return at_end or is_reached(name, value, L.item(), radius.item())

    def _enclosed(
        self, loop: RefereeLoop, omega: float
    ) -> tuple[ComplexArray, RealArray, ComplexArray]:
        """G, its radius and K at one frequency, from the expressions in ball arithmetic."""
        plant, K = loop.plant, loop.K.written.response(omega).ravel()
        if plant.model is None:
            return *plant.at(np.array([omega])), K
        G = plant.model.written.response(omega).ravel()
        sizes = [np.abs(W.written.response(omega).ravel()) for W in plant.weights]
        return G, plant.radius(G, np.zeros(1), sizes), K

    def _sum(self, bounds: Sequence[GainBound], found: dict[str, RealArray], omega: float) -> float:
        weights = (abs(self.demands.shapes[b.name].written.response(omega).item()) for b in bounds)
        return sum(
            (found[b.function] / size if b.is_limit else found[b.function] * size).item()
            for b, size in zip(bounds, weights, strict=True)
        )

    def _is_bound_peak(self, peak: Peak, in_band: bool) -> bool:
        """A design presses several peaks to one height, so any plant and bound may have it."""
        omega, bounds = np.array([peak.frequency]), self.problem.bounds
        widened = 1 + np.array([-1, 1]) * self._sample_share
        for loop, bound in ((loop, b) for loop in self.loops if loop.is_swept for b in bounds):
            low, high = loop.plant.own[[0, -1]] * widened if in_band else (0, np.inf)
            inside = low <= peak.frequency <= high
            if inside and close(peak.value, loop.weighted([bound], omega), self.share):
                found = disc_gains(*self._enclosed(loop, peak.frequency))
                return close(peak.value, self._sum([bound], found, peak.frequency), self.share)
        return False


def _is_near(found: ComplexArray, due: ComplexArray, allowed: RealArray) -> bool:
    return not ((np.abs(found - due) > allowed).any() or np.isnan(due).all())


def _at(point: PlantPoint) -> str:
    return f" at {point.where}" if point.parameters else ""
