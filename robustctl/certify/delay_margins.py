"""Confirm the classical margins of a single loop with dead time, or with any hold.

Each must be reached at its frequency, and no frequency of a sweep that resolves the resonances
and the dead time may give a smaller one. With continuous dead time the loop must also be proven
stable just inside each gain margin.
"""

import math
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify import referee
from robustctl.certify.balls import rational
from robustctl.certify.dead_time import quasi_stability
from robustctl.certify.single_loop import (
    WrittenResponse,
    crossings,
    resonance_sweep,
    swept_margins,
)
from robustctl.certify.written import Written
from robustctl.errors import NumericalError
from robustctl.lti.classical import UNLIMITED_GAIN, Classical
from robustctl.outcome import Check, Evidence

SLACK = 1e-5
_APPROACHED = 1e-3  # a margin that is set at infinite frequency
_BEYOND = 1e7  # how far the sweep runs past the slowest and the fastest root
_PER_DECADE = 100
_PER_RADIAN = 8  # of the dead time's lag
_MOST_POINTS = 100_000
_ZOOMS, _ZOOMED_PEAKS = 4, 20
_NAME = "classical margins"


def check_margins(
    G: Written, K: Written, margins: Classical | None, positive: bool = False
) -> Check:
    """G has one input or one output. Only a stable loop has margins."""
    stable = referee.stability(G, K, positive)
    if margins is None or not stable:
        detail = "only a stable nominal loop has them"
        return Check(_NAME, margins is None and not stable, detail, stable.evidence)
    loop, m = _Loop(G, K, positive, margins), margins
    verdicts = {
        "upward gain": loop.has_gain(m.gain_margin_up, m.gain_margin_up_frequency, upward=True),
        "downward gain": loop.has_gain(m.gain_margin_down, m.gain_margin_down_frequency, False),
        "phase": loop.has_phase(m.phase_margin_deg, m.phase_margin_frequency),
        "delay": loop.has_delay(m.delay_margin, m.delay_margin_frequency),
        "modulus": loop.has_least(0.0, m.modulus_margin, m.modulus_margin_frequency),
        "disk": loop.has_least(0.5, m.disk_margin, m.disk_margin_frequency),
    }
    wrong = ", ".join(name for name, holds in verdicts.items() if not holds)
    fault = f"not confirmed: {wrong}" if wrong else None
    confirmed = f"each is reached at its frequency, and a sweep finds none smaller, to {SLACK:g}"
    return Check.of(_NAME, fault, confirmed, Evidence.SAMPLED)


def swept_crossover(G: Written, K: Written, margins: Classical) -> float:
    """Where |L| first falls below 1: 0 if it starts there, and the axis's top if it never does."""
    loop = _Loop(G, K, False, margins)
    return min(loop.swept["crossover"], math.pi / loop.dt if loop.dt else math.inf)


class _Loop:
    def __init__(self, G: Written, K: Written, positive: bool, margins: Classical) -> None:
        if min(G.shape) > 1 or G.shape != K.shape[::-1]:
            raise NumericalError("classical margins need a plant with one input or one output")
        self.G, self.K, self.sign, self.dt = G, K, -1 if positive else 1, G.dt or K.dt
        self.paths = [
            (WrittenResponse(G, (i, j)), WrittenResponse(K, (j, i))) for i, j in np.ndindex(G.shape)
        ]
        self.delay = max(g.longest_delay + k.longest_delay for g, k in self.paths)
        roots = np.concatenate([each.roots for path in self.paths for each in path])
        stated = [w for name, w in vars(margins).items() if name.endswith("frequency") and w]
        sizes = [*np.abs(roots[roots != 0]), *stated, 1 / (self.delay or self.dt or 1.0)]
        sizes = [size for size in sizes if size < math.inf]
        self.low = min(sizes) / _BEYOND
        self.top = math.pi / self.dt if self.dt else max(sizes) * _BEYOND
        count = int(_PER_DECADE * math.log10(self.top / self.low))
        omega = np.append(np.geomspace(self.low, self.top, count), resonance_sweep(roots))
        omega = omega[omega <= self.top]
        # Where |L| is below half of this, no phase of it sets a margin.
        relevant = min(1 / max(margins.gain_margin_up, 1), abs(1 - margins.modulus_margin), 1)
        end = min(2 * omega[np.abs(self(omega)) > relevant / 2].max(initial=0.0), self.top)
        step = 1 / (_PER_RADIAN * self.delay) if self.delay else math.inf
        linear = step * np.arange(1, min(end / step, _MOST_POINTS))
        self.omega = np.unique(np.append(omega, linear))

    def __call__(self, omega: RealArray) -> ComplexArray:
        with np.errstate(invalid="ignore"):
            L = self.sign * np.sum([g(omega) * k(omega) for g, k in self.paths], axis=0)
        return np.where(np.isfinite(L), L, np.inf)

    def near(self, omega: float | None) -> ComplexArray:
        """L at a stated frequency, or over many turns of the dead time if that is infinite."""
        if omega is None or not 0 <= omega <= (self.top * (1 + SLACK) if self.dt else math.inf):
            return np.zeros(0, dtype=complex)
        if omega < math.inf:
            return self(np.array([max(omega, self.low / _BEYOND)]))
        return self(self.top + np.arange(_MOST_POINTS // 4) * (0.01 / (self.delay or 1.0)))

    @cached_property
    def swept(self) -> dict[str, float]:
        return swept_margins(self.omega, lambda w: (self(w), np.zeros(len(w))))

    def has_gain(self, gain: float, omega: float | None, upward: bool) -> bool:
        if not (gain >= 1 if upward else 0 <= gain <= 1):
            return False
        found, inward = self.swept["gain" if upward else "gain_down"], -1 if upward else 1
        if gain in (0, math.inf):
            return omega is None and not 1 / UNLIMITED_GAIN < found < UNLIMITED_GAIN
        inside = gain * (1 + inward * SLACK)
        if omega == math.inf and (self.G.has_dead_time or self.K.has_dead_time):
            reached = not self._is_stable_at(gain * (1 - inward * SLACK))
        else:
            reached = bool((np.abs(self.near(omega) * gain + 1) <= SLACK).any())
        return reached and (inside - found) * inward >= 0 and self._is_stable_at(inside)

    def _is_stable_at(self, gain: float) -> bool:
        if self.dt or self.G.is_large or self.K.is_large:
            return True  # The sweep has the last word.
        (N, d, r), (M, e, t) = self.G.quasi_fraction(), self.K.quasi_fraction()
        return bool(quasi_stability(d * e + (N * M.T).sum() * rational(gain * self.sign), r * t))

    def has_phase(self, degrees: float, omega: float | None) -> bool:
        if degrees == math.inf:
            return omega is None and self.swept["phase"] == math.inf
        angle = math.radians(degrees)
        reached = self._lags(omega, angle) or self._lags(omega, -angle)
        return 0 < degrees <= 180 and reached and self.swept["phase"] >= degrees * (1 - SLACK)

    def has_delay(self, delay: float, omega: float | None) -> bool:
        """The further dead time that the loop bears."""
        end = self.top if self.dt else math.inf
        if np.abs(self.near(end)).max() >= 1 - SLACK**2:
            return delay == 0 and omega is not None and math.isclose(omega, end)
        unit = crossings(lambda w: np.abs(self(w)) - 1, self.omega)
        found = float(np.min(np.angle(-self(unit)) % math.tau / unit, initial=math.inf))
        if delay == math.inf:
            return omega is None and found == math.inf
        lag = delay * (omega or 0.0)
        return 0 < lag <= math.tau and self._lags(omega, lag) and found >= delay * (1 - SLACK)

    def _lags(self, omega: float | None, angle: float) -> bool:
        return bool((np.abs(self.near(omega) + np.exp(1j * angle)) <= SLACK * abs(angle)).any())

    @np.errstate(divide="ignore", invalid="ignore")
    def has_least(self, centre: float, margin: float, omega: float | None) -> bool:
        """Whether `margin` is 1 / max |S - centre|."""

        def size(L: ComplexArray) -> RealArray:
            return np.abs(np.where(np.isfinite(L), 1 / (1 + L), 0) - centre)

        values = size(self(self.omega))
        peaks = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
        peaks, largest = peaks[np.argsort(-values[peaks])[:_ZOOMED_PEAKS]], values.max()
        low, high = self.omega[peaks - 1], self.omega[peaks + 1]
        for _ in range(_ZOOMS if len(peaks) else 0):
            grid = np.linspace(low, high, 21)
            values = size(self(grid.ravel())).reshape(grid.shape)
            best, step = grid[values.argmax(axis=0), range(len(peaks))], (high - low) / 20
            low, high = np.maximum(best - step, low), np.minimum(best + step, high)
            largest = max(largest, values.max())
        if margin == math.inf:
            return omega is None and not largest
        stated = size(self.near(omega)).max(initial=0.0) * margin
        reached = abs(stated - 1) <= (_APPROACHED if omega == math.inf else SLACK)
        return bool(reached and largest * margin <= 1 + SLACK)
