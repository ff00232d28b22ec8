"""Confirm the classical margins without finding a root.

A margin is not too large if an inequality holds at every frequency, which the signs of exact
coefficients prove cell by cell. It is not too small if L has the claimed value at its frequency.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from robustctl.algebra.arrays import EPS
from robustctl.algebra.integer_polynomials import composed, convolved, form_at, to_fmpq_poly
from robustctl.certify.roots import root_stability
from robustctl.lti.classical import UNLIMITED_GAIN, Classical, LoopGain
from robustctl.outcome import Check, Evidence

SLACK = 1e-7
_MAX_PROOF_CELLS = 50_000
_FINEST_DIVISION = 2**256
_NARROW_BITS = 36
_LONGEST_LEAP = 32  # octaves of v^2
_FREQUENCY_ROUNDING = 8 * EPS

Settles = Callable[[np.ndarray, float], bool]


@dataclass(frozen=True)
class _Axis:
    """L = N / D at s = jv, where v is w, or tan(w dt / 2) for a sampled loop."""

    N: np.ndarray
    D: np.ndarray
    dt: float | None

    @property
    def top(self) -> float:
        return math.inf if self.dt is None else math.pi / self.dt

    def takes(self, P: np.ndarray, Q: np.ndarray, w: float | None, target: complex) -> bool:
        """Whether P / Q is `target` at w (only in size, for a float), up to the rounding of w."""
        if w is None or not 0 <= w <= self.top:
            return False
        below, value, above = (
            self._ratio(P, Q, w * (1 + side * _FREQUENCY_ROUNDING)) for side in (-1, 0, 1)
        )
        error = abs((value if isinstance(target, complex) else abs(value)) - target)
        return error <= SLACK * abs(target) + abs(above - below) < math.inf

    def _ratio(self, P: np.ndarray, Q: np.ndarray, w: float) -> complex:
        real, imaginary = _product(P, Q)
        v, x = Fraction(0), (1, 0)
        if w < self.top:
            v = Fraction(w if self.dt is None else math.tan(w * self.dt / 2))
            x = (v * v).as_integer_ratio()
        if not (size := form_at(_product(Q, Q)[0], *x)):
            return complex(math.nan)
        return complex(form_at(real, *x) / size, v * form_at(imaginary, *x) / size)

    @cached_property
    def circle(self) -> list[np.ndarray]:
        """|N|^2 - |D|^2, |D + N|^2, |D - N|^2 and Im(N D*) / v."""
        N, D = self.N, self.D
        pairs = (N + D, N - D), (D + N, D + N), (D - N, D - N)
        return [*(_product(*pair)[0] for pair in pairs), _product(N, D)[1]]

    def everywhere(self, forms: list[np.ndarray], settles: Settles, w: float | None = None) -> bool:
        """Divide 0 <= t <= 1, v^2 = t / (1 - t), until `settles(forms, highest w)` on each cell.

        The inequality is nearly tight at w. A narrow cell there spares the way down to it.
        """
        cuts, stack = self._cuts(w), np.array(forms)
        whole = cuts[-1]
        waiting = [
            (composed(stack, (low, high), (whole - low, whole - high)), low, high, whole)
            for low, high in pairwise(cuts)
        ]
        for _ in range(_MAX_PROOF_CELLS):
            if not waiting:
                break
            here, low, below, whole = waiting.pop()
            above = whole - below
            v = math.exp((math.log(below) - math.log(above)) / 2) if above else math.inf
            if settles(here, v if self.dt is None else 2 * math.atan(v) / self.dt):
                continue
            fails_at_an_end = any(not settles(here[:, [k]], 0.0) for k in (0, -1))
            if fails_at_an_end or min(below, above) > _FINEST_DIVISION * (below - low):
                return False
            cut, parts = _division(low, below, whole)
            for a, b in ((0, cut), (cut, parts)):
                part = composed(here, (a, b), (parts - a, parts - b))
                start, width = low * parts, below - low
                waiting.append((part, start + a * width, start + b * width, whole * parts))
        return not waiting

    def _cuts(self, w: float | None) -> list[int]:
        """Rising values of t from 0 to 1, as multiples of the last."""
        if w is None or not 0 < w < self.top:
            return [0, 1]
        v = Fraction(w if self.dt is None else math.tan(w * self.dt / 2))
        top, bottom = v.numerator**2, v.denominator**2
        whole = 1 << (_NARROW_BITS + abs(top.bit_length() - bottom.bit_length()))
        middle = whole * top // (top + bottom)
        return [0, middle - 1, middle + 2, whole] if 1 < middle < whole - 2 else [0, 1]


def _division(low: int, high: int, whole: int) -> tuple[int, int]:
    """The share of a cell at which it is cut: a half, unless it spans many octaves near an end."""
    near_zero = low + high < whole
    inner, outer = (low, high) if near_zero else (whole - high, whole - low)
    octaves = (outer // inner).bit_length() // 2 if inner else (whole // outer).bit_length() - 1
    parts = 1 << min(max(octaves, 1), _LONGEST_LEAP)
    return 1 if near_zero else parts - 1, parts


def check_classical(loop: LoopGain | None, margins: Classical | None) -> list[Check]:
    """The gain, phase, delay, modulus and disk margins, each to a relative SLACK."""
    if loop is None:
        return [] if margins is None else [Check("classical margins", False, "there is no loop")]
    N, D = loop.on_half_plane()
    stable = bool((N + D)[-1] and root_stability(lambda: to_fmpq_poly(N + D)))
    if margins is None or not stable:
        detail = "only a stable nominal loop has them"
        return [Check("classical margins", margins is None and not stable, detail, Evidence.EXACT)]
    axis, m = _Axis(N, D, loop.dt), margins
    verdicts = {
        "upward gain": m.gain_margin_up >= 1
        and _gain_holds(axis, m.gain_margin_up, m.gain_margin_up_frequency),
        "downward gain": 0 <= m.gain_margin_down <= 1
        and _gain_holds(axis, m.gain_margin_down, m.gain_margin_down_frequency),
        "phase": _phase_holds(axis, m.phase_margin_deg, m.phase_margin_frequency),
        "delay": _delay_holds(axis, m.delay_margin, m.delay_margin_frequency),
        "modulus": _is_least(axis, D + N, D, m.modulus_margin, m.modulus_margin_frequency),
        "disk": _is_least(axis, 2 * (D + N), D - N, m.disk_margin, m.disk_margin_frequency),
    }
    wrong = ", ".join(name for name, holds in verdicts.items() if not holds)
    proven = "each is reached at its frequency, and proven least over all frequencies"
    fault = f"not confirmed: {wrong}" if wrong else None
    return [Check.of("classical margins", fault, f"{proven}, to {SLACK:g}", Evidence.EXACT)]


def _gain_holds(axis: _Axis, gain: float, w: float | None) -> bool:
    """No root crosses between gains 1 and k if (D + k N)(D + N)* is never real and negative."""
    N, D = axis.N, axis.D
    if gain in (0, math.inf):
        k, reached = Fraction(UNLIMITED_GAIN) ** (1 if gain else -1), w is None
    else:
        k = Fraction(max(1, gain * (1 - SLACK)) if gain > 1 else min(1, gain * (1 + SLACK)))
        reached = axis.takes(D, N, w, complex(-gain))
    real, imaginary = _product(k.denominator * D + k.numerator * N, D + N)
    if not reached or min(real[0], real[-1]) <= 0:
        return False
    return axis.everywhere([real, imaginary], lambda f, _: _positive(f[0]) or _nonzero(f[1]), w)


def _phase_holds(axis: _Axis, degrees: float, w: float | None) -> bool:
    if degrees == math.inf:
        return w is None and axis.everywhere(axis.circle[:1], lambda f, _: _nonzero(f[0]))
    angle = math.radians(degrees)
    if not 0 < degrees <= 180 or not (_lags(axis, w, angle) or _lags(axis, w, -angle)):
        return False
    return axis.everywhere(
        axis.circle, lambda f, _: _nonzero(f[0]) or _positive(_beyond(f, angle * (1 - SLACK))), w
    )


def _delay_holds(axis: _Axis, delay: float, w: float | None) -> bool:
    """Wherever |L| = 1, the lag that takes L to -1 must exceed w times the delay."""
    if abs(axis.N[-1]) >= abs(axis.D[-1]):
        return delay == 0 and w == axis.top
    if delay == math.inf:
        # No delay turns L at zero frequency, so |L| may be one there.
        excess = np.trim_zeros(axis.circle[0], "f")
        return w is None and axis.everywhere([excess], lambda f, _: _nonzero(f[0]))
    if not w or not 0 < delay * w <= math.tau or not _lags(axis, w, delay * w):
        return False

    def settles(forms: np.ndarray, highest: float) -> bool:
        lag = highest * delay * (1 - SLACK)
        if _nonzero(forms[0]):
            return True
        if lag < math.pi:
            return _positive(forms[3]) or _positive(_beyond(forms, lag))
        return lag < math.tau and _positive(forms[3]) and _positive(-_beyond(forms, lag))

    return axis.everywhere(axis.circle, settles, w)


def _is_least(axis: _Axis, P: np.ndarray, Q: np.ndarray, least: float, w: float | None) -> bool:
    """Whether `least` is the minimum of |P / Q|."""
    if not any(Q):
        return least == math.inf and w is None
    if not 0 < least < math.inf or not axis.takes(P, Q, w, float(least)):
        return False
    gap = _gap(_product(P, P)[0], _product(Q, Q)[0], least * (1 - SLACK))
    return axis.everywhere([gap], lambda f, _: _positive(f[0]), w)


def _lags(axis: _Axis, w: float | None, angle: float) -> bool:
    """Whether L = -exp(j angle) at w, compared as 1 + L so that small angles keep their digits."""
    target = -2j * math.sin(angle / 2) * cmath.exp(0.5j * angle)
    return axis.takes(axis.D + axis.N, axis.D, w, target)


def _beyond(circle: np.ndarray, angle: float) -> np.ndarray:
    """Positive where L, if of size one, is further from -1 than the point at this angle."""
    return _gap(circle[1], circle[2], math.tan(angle / 2))


def _gap(first: np.ndarray, second: np.ndarray, ratio: float) -> np.ndarray:
    """A positive multiple of first - ratio^2 second."""
    top, bottom = ratio.as_integer_ratio()
    return first * bottom**2 - second * top**2


def _product(P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Re(P Q*) and Im(P Q*) / v at jv: two rows, in powers of v^2."""
    signs = (-1) ** np.arange(len(P)).astype(object)
    return np.append(convolved(P, Q * signs), 0).reshape(-1, 2).T * signs


def _positive(form: np.ndarray) -> bool:
    return bool(form[0] > 0 and form[-1] > 0 and min(form.tolist()) >= 0)


def _nonzero(form: np.ndarray) -> bool:
    return _positive(form if form[0] > 0 else -form)
