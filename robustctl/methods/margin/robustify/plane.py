"""Floating-point polynomials in batches, and the maps of a region's pieces to a half-plane.

Coefficients lie along the last axis, lowest power first, in v = s / unit or (z - 1) / unit.
"""

import cmath
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from robustctl.methods.margin.region import Cone, Disc, Piece

FAR = 1e30


@dataclass(frozen=True)
class Chart:
    """v = (a + b w) / (1 + d w), which takes Re w < 0 to a piece (for a cone, to one side)."""

    a: float
    b: complex
    d: float = 0.0

    def inverse(self, v: np.ndarray) -> np.ndarray:
        w = (v - self.a) / (self.b - self.d * v)
        return np.where(np.isfinite(w), w, FAR)

    def mapped(self, coefficients: np.ndarray) -> np.ndarray:
        """(1 + d w)^n p(v), as a polynomial in w."""
        return coefficients @ _substitution(self, coefficients.shape[-1])


def chart(piece: Piece, origin: int, unit: float) -> Chart:
    if isinstance(piece, Cone):
        return Chart(0.0, cmath.rect(1, math.asin(piece.damping)))
    if isinstance(piece, Disc):
        # Here w is scaled to move as v does near the disc's rightmost point.
        scale, centre = unit / float(2 * piece.radius), piece.centre - origin
        right, left = (float(centre + side * piece.radius) / unit for side in (1, -1))
        return Chart(right, -left * scale, -scale)
    return Chart((-float(piece.decay) - origin) / unit, 1.0)


@cache
def _substitution(chart: Chart, size: int) -> np.ndarray:
    rising: list[np.ndarray] = [np.ones(1)]
    falling = [np.ones(1)]
    for _ in range(size - 1):
        rising.append(np.convolve(rising[-1], [chart.a, chart.b]))
        falling.append(np.convolve(falling[-1], [1.0, chart.d]))
    return np.array(list(map(np.convolve, rising, reversed(falling))))


def roots(coefficients: np.ndarray) -> np.ndarray:
    """The roots of each row. A loss of degree shows as roots far away."""
    n = coefficients.shape[-1] - 1
    A = np.tile(np.eye(n, k=1), (len(coefficients), 1, 1))
    last = -coefficients[:, None, :-1] / coefficients[:, None, -1:]
    A[:, n - 1 :] = np.nan_to_num(last, nan=FAR, posinf=FAR, neginf=-FAR)
    return np.linalg.eigvals(A).astype(complex)


def on_axis(coefficients: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Polynomials shaped (batch, rows, powers) at j omega, shaped (batch, points, rows)."""
    powers = np.vander(1j * omega.ravel(), coefficients.shape[-1], increasing=True)
    return powers.reshape(*omega.shape, -1) @ coefficients.swapaxes(1, 2)
