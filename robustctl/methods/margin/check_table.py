"""Confirm the verdict and the margins of a loop with a table, on the referee's own curve."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.certify.margin.result import MarginResult
from robustctl.certify.margin.stable_gains import (
    SLACK,
    are_ordered,
    crossover_faults,
    unstable_faults,
    within,
)
from robustctl.certify.single_loop import (
    REACHED,
    Discs,
    WrittenResponse,
    crossings,
    is_reached,
    resonance_sweep,
    size_above,
    swept_margins,
)
from robustctl.certify.worst_case.nominal import disk_checks
from robustctl.certify.written import Written
from robustctl.lti.classical import Classical
from robustctl.lti.nyquist import LARGEST_BULGE, QUIET_TURN
from robustctl.methods.margin.measured import BENT_TURN, LEAST_BEND, MeasuredLoop
from robustctl.outcome import Check, Evidence, Status, close

_BELOW = np.geomspace(1e-9, 1, 700, endpoint=False)
_PARTS, _MOST_POINTS = 12, 40_000
_LAG_STEP = 0.07
_SWEPT = 1e-3  # two sweeps differ by this much where a margin is set at a corner or a peak
_OWN = ("nominal_stable", "classical", "stable_gains", "crossovers", "band", "unseen", "disk")
_CIRCLE = np.exp(2j * np.pi * np.arange(360) / 360)


def check_table(loop: MeasuredLoop, result: MarginResult, status: Status) -> list[Check]:
    if status is Status.INCONCLUSIVE:
        return []
    curve = _Curve(loop)
    tests = {
        "Nyquist count": (curve.verdict_faults(result, status), "the referee counts the same"),
        "stable gains": (
            curve.gain_faults(result, status),
            "the count holds throughout each, and each crossover is reached",
        ),
    }
    if status is Status.OK and result.classical:
        tests["classical margins"] = (
            curve.margin_faults(result.classical, result.unseen),
            "each is reached at its frequency, and a finer sweep finds none smaller",
        )
    return [
        Check.of(name, next(faults, None), detail, Evidence.SAMPLED)
        for name, (faults, detail) in tests.items()
    ]


class _Curve:
    def __init__(self, loop: MeasuredLoop) -> None:
        self.loop, self.table = loop, loop.plant.samples
        self.K = WrittenResponse(Written(loop.controller))
        own = self.table.omega
        self.radius = np.zeros(len(own)) if self.table.radius is None else self.table.radius
        lead = _BELOW * own[own > 0][0]
        parts = np.linspace(own[:-1], own[1:], 1 + min(_PARTS, 1 + _MOST_POINTS // len(own)))
        marks = [lead, parts.ravel(), resonance_sweep(self.K.roots)]
        if lag := loop.delay + self.K.longest_delay:
            marks.append(_LAG_STEP / lag * np.arange(min(own[-1] * lag / _LAG_STEP, _MOST_POINTS)))
        omega = np.unique(np.concatenate(marks))
        self.omega = omega[(omega >= lead[0]) & (omega <= own[-1])]
        slow = np.abs(self.K.poles) < lead[0]
        self.integrators = loop.plant.integrators + int(slow.sum())
        self.unstable = loop.plant.unstable_poles + int(np.sum(self.K.poles[~slow].real > 0))

    @np.errstate(all="ignore")
    def __call__(self, omega: RealArray) -> Discs:
        own, G, n = self.table.omega, self.table.values, self.loop.plant.integrators
        index = np.arange(len(own))
        place = np.interp(omega, own, index)
        k = place.astype(int).clip(max=len(own) - 2)
        is_bode = (own[k] > 0) & (G[k] != 0) & (G[k + 1] != 0)
        logs = np.log(own[own > 0])
        place = np.where(is_bode, np.interp(np.log(omega), logs, index[own > 0]), place)
        phase = np.unwrap(np.angle(G))
        bode = np.exp(np.interp(place, index, np.log(np.abs(G).clip(1e-300)) + 1j * phase))
        values, t = np.where(is_bode, bode, np.interp(place, index, G)), place - k
        turn = np.abs(np.diff(phase))[k] * (G[k] * G[k + 1] != 0)
        bulge = np.abs(G[k + 1] - G[k]) * np.tan(turn / 2).clip(max=LARGEST_BULGE)
        bent = np.maximum(np.abs(G[k]), np.abs(G[k + 1])) * self.bends[k] * (turn > BENT_TURN)
        radius = np.interp(place, index, self.radius)
        radius += (1 - (2 * t - 1) ** 2).clip(0) * np.where(turn > QUIET_TURN, bulge, bent)
        shares = np.minimum(omega / own[0], 1) if own[0] else np.ones(len(omega))
        level = G[0] * 1j**n
        values *= np.exp(1j * np.angle(level * np.sign(level.real)) * (shares - 1)) / shares**n
        K = self.K(omega) * np.exp(-1j * self.loop.delay * omega)
        K *= -1 if self.loop.positive_feedback else 1
        return K * values, np.abs(K) * radius / shares**n

    @cached_property
    @np.errstate(all="ignore")
    def bends(self) -> RealArray:
        """From the second divided differences of log G at the two ends of each step."""
        x, G = np.log(self.table.omega), self.table.values
        first = np.diff(np.log(np.abs(G)) + 1j * np.unwrap(np.angle(G))) / np.diff(x)
        second = np.abs(np.r_[0, np.diff(first) / (x[2:] - x[:-2]), 0])
        second[~np.isfinite(second)] = 0
        found = np.diff(x) ** 2 * np.maximum(second[:-1], second[1:]) / 2
        return np.where(np.isfinite(found) & (found > LEAST_BEND), found, 0.0)

    @cached_property
    def discs(self) -> Discs:
        return self(self.omega)

    def above(self, omega: RealArray) -> RealArray:
        return size_above(self.table, omega) * np.abs(self.K(omega))

    @cached_property
    def beyond(self) -> float:
        last = self.table.omega[-1]
        top = np.pi / self.K.dt if self.K.dt else 100 * np.abs(self.K.poles).max(initial=last)
        omega = np.append(np.geomspace(last, top, 400), resonance_sweep(self.K.poles))
        return float(self.above(omega[(omega >= last) & (omega <= max(top, last))]).max())

    @cached_property
    def least_factor(self) -> float:
        if self.integrators < 2 or not self.table.omega[0]:
            return 0.0
        L, radius = self(self.table.omega[:1])
        return float(1 / (np.abs(L) - radius).clip(1e-300)[0])

    def is_stable(self, k: float) -> bool:
        phases = np.unwrap(np.angle(np.append(1 + k * self.discs[0], 1)))
        poles = self.unstable + self.integrators / 2 - (phases[-1] - phases[0]) / np.pi
        return bool(abs(poles) < 0.5)

    def verdict_faults(self, result: MarginResult, status: Status) -> Iterator[str]:
        bare = vars(MarginResult(None, result.poles, result.radius))
        others = (
            v
            for k, v in vars(result).items()
            if k not in _OWN and v is not bare[k] and v != bare[k]
        )
        has_radius = not np.isnan([result.radius.lower, result.radius.upper]).all()
        if has_radius or result.poles.size or [*others]:
            yield "a figure is given that does not apply to a table"
        if result.band != tuple(self.table.omega[[0, -1]]):
            yield "the band is not the table's"
        if self.loop.verdict.stable is None:
            yield self.loop.verdict.doubt
        stable, (L, radius) = self.is_stable(1.0), self(self.table.omega)
        if result.nominal_stable is not stable:
            yield "the referee's count gives the opposite"
        is_robust = stable and not (np.abs(1 + L) <= radius).any()
        if (status is Status.OK) != is_robust:
            yield f"the status must be '{Status.OK if is_robust else Status.FAILED}'"
        is_due = status is Status.OK or not stable
        if bool(result.classical) != is_due or (result.unseen and status is not Status.OK):
            yield "the margins do not go with the verdict"
        K = self.loop.controller
        if result.disk and not (status is Status.OK and result.classical):
            yield "only a stable loop has disk margins"
        yield from (each.detail for each in disk_checks(K, K, False, result.disk, result.classical))

    def gain_faults(self, result: MarginResult, status: Status) -> Iterator[str]:
        stable, found, m = result.stable_gains, result.crossovers, result.classical
        if stable is None or found is None or not are_ordered(stable):
            yield "they are not intervals in rising order, with crossovers"
            return
        yield from crossover_faults(found, lambda w: complex(self(np.array([w]))[0][0]))
        for low, high in stable:
            k = within(low, high)[0]
            swept = swept_margins(self.omega, lambda w, k=k: tuple(k * x for x in self(w)))  # type: ignore[misc]
            least = max(k * swept["gain_down"], self.least_factor)
            most = min(k * swept["gain"], 1 / self.beyond if self.beyond else math.inf)
            L, radius = self.discs
            is_clear = (np.abs(1 + k * L) > k * radius).all() and self.is_stable(k)
            if not (is_clear and low >= least * (1 - _SWEPT) and high <= most * (1 + _SWEPT)):
                yield f"the loop is not shown stable throughout {low:.6g} to {high:.6g}"
        about_one = [each for each in stable if each[0] < 1 < each[1]]
        if about_one != ([(m.gain_margin_down, m.gain_margin_up)] if m and status == "ok" else []):
            yield "the interval about 1 is not that of the gain margins"
        if not result.nominal_stable:
            yield from unstable_faults(stable, found, m, len(self.unit))

    @cached_property
    def unit(self) -> RealArray:
        return crossings(lambda w: np.abs(self(w)[0]) - 1, self.omega)

    @np.errstate(all="ignore")
    def figures(self, omega: RealArray) -> dict[str, RealArray]:
        """The delay, modulus and disk margins at each frequency, from the edge of each disc."""
        L, radius = self(omega)
        size = np.abs(L)
        cosine = np.where(radius > 0, (1 + size**2 - radius**2) / (2 * size), 2.0)
        spread = np.where(np.abs(size - 1) <= SLACK**1.5, np.arccos(cosine.clip(max=1)), np.nan)
        lag = np.angle(-L) % math.tau - np.fmax(np.arccos(cosine), spread)
        disk = np.full(len(omega), np.inf)
        for edge in (L + radius * point for point in _CIRCLE[: None if radius.any() else 1]):
            disk = np.fmin(disk, 2 * np.abs((1 + edge) / (1 - edge)))
        return {
            "delay_margin": np.where(np.isnan(lag), np.inf, lag / omega),
            "modulus_margin": np.abs(1 + L) - radius,
            "disk_margin": disk,
        }

    def margin_faults(self, m: Classical, unseen: tuple[str, ...]) -> Iterator[str]:
        def outside(size: float) -> dict[str, float]:
            disk = 2 * (1 - size) / (1 + size)
            up = 1 / size if size else math.inf
            return {"gain_margin_up": up, "modulus_margin": 1 - size, "disk_margin": disk}

        omega, last = np.append(self.omega, self.unit), self.table.omega[-1]
        least = {name: float(values.min()) for name, values in self.figures(omega).items()}
        least["phase_margin_deg"] = swept_margins(self.omega, self)["phase"]
        for name, value in (*least.items(), *outside(self.beyond).items()):
            if not 0 < getattr(m, name) <= value * (1 + _SWEPT):
                yield f"{name} is {value:.6g}"
        kinds = {"gain_margin_up": "gain", "gain_margin_down": "gain_down"}
        kinds["phase_margin_deg"] = "phase"
        for name in {*kinds, *least, *unseen}:
            value = getattr(m, name, math.nan)
            w = getattr(m, f"{name.removesuffix('_deg')}_frequency", 0.0)
            if w is None:
                reached = name not in unseen and value == (0 if name.endswith("down") else math.inf)
            elif name == "gain_margin_down" and name in unseen:
                reached = w == self.table.omega[0] and close(value, self.least_factor, REACHED)
            elif name in unseen:
                bounds = outside(self.above(np.array([w])).item()) if w >= last else {}
                reached = close(value, bounds.get(name), REACHED)
            elif not 0 < w <= last:
                reached = False
            elif name in kinds:
                L, radius = self(np.array([w]))
                reached = is_reached(kinds[name], value, L.item(), radius.item())
            else:
                reached = close(value, self.figures(np.array([w]))[name].item(), _SWEPT)
            if not reached:
                yield f"{name} is not reached at its frequency"
