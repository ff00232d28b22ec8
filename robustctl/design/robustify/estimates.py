"""Quick estimates of a margin, for many controllers at once. They prove nothing.

Coefficients lie along the last axis, lowest power first, in v = s / unit or (z - 1) / unit.

An affine family has a root at jw where 1 + g.q = 0, with g_i = d_i(jw) / d_0(jw). The least
such q has the size 1 / mu, where mu is the least over real c of the dual norm of Re g + c Im g.
"""

import cmath
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from robustctl.algebra.polynomial import Polynomial
from robustctl.algebra.routh import are_hurwitz
from robustctl.analysis.margin.witness import FAR, stacked_roots
from robustctl.certify.margin.result import MarginWitness
from robustctl.design.robustify.structure import FreeCoefficients
from robustctl.lti.frequencies import resonance_grid
from robustctl.uncertain.polynomial.controller import shifted
from robustctl.uncertain.polynomial.family import Ball, Family, Norm
from robustctl.uncertain.polynomial.region import Cone, Disc, Piece, Region

_GRID = np.linspace(0, 1, 48)
_POLE_OFFSETS = np.array([-1.5, -0.5, 0.5, 1.5])
_SUBDIVISION = np.linspace(0, 1, 7)
_BEYOND_THE_POLES = 30
_PEAKS = 6
_REFINEMENTS = 2
_TRIAL_RADII = 2.0 ** np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6])
_BISECTIONS = 9
_MOST_CORNERS = 16


@dataclass(frozen=True)
class MoebiusMap:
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


def moebius_map(piece: Piece, structure: FreeCoefficients) -> MoebiusMap:
    """The map to a piece in s or z, in the structure's variable v."""
    origin, unit = structure.origin, structure.unit
    if isinstance(piece, Cone):
        return MoebiusMap(0.0, cmath.rect(1, math.asin(piece.damping)))
    if isinstance(piece, Disc):
        # Here w is scaled to move as v does near the disc's rightmost point.
        scale, centre = unit / float(2 * piece.radius), piece.centre - origin
        right, left = (float(centre + side * piece.radius) / unit for side in (1, -1))
        return MoebiusMap(right, -left * scale, -scale)
    return MoebiusMap((-float(piece.decay) - origin) / unit, 1.0)


@cache
def _substitution(moebius: MoebiusMap, size: int) -> np.ndarray:
    rising: list[np.ndarray] = [np.ones(1)]
    falling = [np.ones(1)]
    for _ in range(size - 1):
        rising.append(np.convolve(rising[-1], [moebius.a, moebius.b]))
        falling.append(np.convolve(falling[-1], [1.0, moebius.d]))
    return np.array(list(map(np.convolve, rising, reversed(falling))))


def on_axis(coefficients: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Polynomials shaped (batch, rows, powers) at j omega, shaped (batch, points, rows)."""
    powers = np.vander(1j * omega.ravel(), coefficients.shape[-1], increasing=True)
    return powers.reshape(*omega.shape, -1) @ coefficients.swapaxes(1, 2)


def affine_margins(rows: np.ndarray, poles: np.ndarray, norm: Norm) -> np.ndarray:
    """The margins of affine families (batch, 1 + parameters, powers), given the roots of d_0.

    Each has its own grid, and all are refined at once: a loop over them would be far slower.
    """
    ends = (rows[:, 1:, [0, -1]] / rows[:, :1, [0, -1]]).real
    peak = norm.dual.of(ends, axis=1).max(axis=1)
    if not poles.size:
        return 1 / peak
    omega = _frequencies(poles)[:, None, :]
    batch = np.arange(len(rows))[:, None]
    for _ in range(_REFINEMENTS + 1):
        values = on_axis(rows, omega.reshape(len(rows), -1)).reshape(*omega.shape, -1)
        heights = _interval_peaks(values[..., 1:] / values[..., :1], norm)
        highest = np.argsort(-_local_maxima(heights).reshape(len(rows), -1), axis=1)[:, :_PEAKS]
        left = omega[..., :-1].reshape(len(rows), -1)[batch, highest]
        width = np.diff(omega).reshape(len(rows), -1)[batch, highest]
        omega = left[..., None] + width[..., None] * _SUBDIVISION
    return 1 / np.maximum(peak, heights.max(axis=(1, 2)))


def _local_maxima(heights: np.ndarray) -> np.ndarray:
    """Zero on the flanks, so that one broad peak does not draw all the refinement."""
    maxima = heights.copy()
    maxima[..., 1:] *= heights[..., 1:] >= heights[..., :-1]
    maxima[..., :-1] *= heights[..., :-1] >= heights[..., 1:]
    return maxima


def _frequencies(poles: np.ndarray) -> np.ndarray:
    low = np.abs(poles).min(axis=1, keepdims=True) / _BEYOND_THE_POLES
    high = np.abs(poles).max(axis=1, keepdims=True) * _BEYOND_THE_POLES
    # Offsets that are odd in the sign of Im w keep a conjugate pair from repeating its points.
    upper = np.where(poles.imag < 0, 2 * poles.real - 1j * poles.imag, poles)
    near = np.abs(resonance_grid(upper, _POLE_OFFSETS))
    return np.sort(np.hstack([low * (high / low) ** _GRID, near]))


def _interval_peaks(g: np.ndarray, norm: Norm) -> np.ndarray:
    """The largest mu seen in each interval between neighbouring frequencies.

    Where the best c passes through zero, mu is the norm of Re g. That catches the spikes at
    which the two equations lose rank, which no grid would hit.
    """
    a, b = g.real, g.imag
    mu, slope = _mu_and_slope(a, b, norm)
    before, after = slope[..., :-1], slope[..., 1:]
    share = (before / (before - after))[..., None]
    between = norm.dual.of(a[..., :-1, :] + share * np.diff(a, axis=-2))
    spikes = np.where(before * after < 0, between, 0)
    return np.nan_to_num(np.fmax(np.fmax(mu[..., :-1], mu[..., 1:]), spikes))


def _mu_and_slope(a: np.ndarray, b: np.ndarray, norm: Norm) -> tuple[np.ndarray, np.ndarray]:
    """The least dual norm of a + c b, and a positive multiple of its slope at c = 0."""
    if norm is Norm.EUCLIDEAN:
        slope = (a * b).sum(axis=-1)
        c = np.nan_to_num(-slope / (b * b).sum(axis=-1))
        return np.linalg.norm(a + c[..., None] * b, axis=-1), slope
    minors = np.abs(a[..., :, None] * b[..., None, :] - b[..., :, None] * a[..., None, :])
    slopes = np.sign(a) * b
    if norm is Norm.BOX:
        return np.fmin.reduce(minors.sum(axis=-1) / np.abs(b), axis=-1), slopes.sum(axis=-1)
    pairs = minors / (np.abs(b)[..., :, None] + np.abs(b)[..., None, :])
    largest = np.abs(a).argmax(axis=-1)[..., None]
    return np.fmax.reduce(pairs, axis=(-2, -1)), np.take_along_axis(slopes, largest, -1)[..., 0]


class MarginEstimate:
    """delta = sum of x_j q^e terms[j, e](v), for a controller x and a point q of the ball.

    An affine family is swept over frequency. Any other is followed along rays from the centre,
    to which `add_witness` adds the directions that a proof has found to be worse.
    """

    def __init__(
        self, family: Family, ball: Ball, region: Region, structure: FreeCoefficients, seed: int
    ) -> None:
        self.ball, self.maps = ball, [moebius_map(piece, structure) for piece in region.pieces]
        self.exponents, self.terms = _expanded(family, ball, structure)
        self.is_affine = self.exponents.sum(axis=1).max() <= 1
        self.rays = np.zeros((0, len(ball.scales)))
        self.reach = 1.0
        if not self.is_affine:
            self._add_rays(_first_directions(len(ball.scales), seed))

    def add_witness(self, witness: MarginWitness | None) -> None:
        if witness is None or self.is_affine:
            return
        q = self.ball.offsets(witness.parameters).astype(float)
        if q.any():
            self.reach = float(self.ball.norm.of(q))
            self._add_rays(q[None])

    def poles(self, laws: np.ndarray) -> np.ndarray:
        """The closed-loop poles at the centre, in v."""
        return stacked_roots(laws.reshape(len(laws), -1) @ self.terms[:, 0])

    def margins(self, laws: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """Where the centre is unstable, minus the distance of its worst pole from the region."""
        mapped = [moebius.inverse(poles) for moebius in self.maps]
        margins = -np.max([w.real.max(axis=1, initial=-np.inf) for w in mapped], axis=0)
        stable = margins > 0
        if len(self.exponents) == 1 or not stable.any():
            return np.where(stable, np.inf, margins)
        rows = np.tensordot(laws[stable].reshape(stable.sum(), -1), self.terms, 1)
        margins[stable] = np.min(
            [
                affine_margins(moebius.mapped(rows), w[stable], self.ball.norm)
                if self.is_affine
                else self._along_rays(moebius.mapped(rows))
                for moebius, w in zip(self.maps, mapped, strict=True)
            ],
            axis=0,
        )
        return margins

    def _add_rays(self, directions: np.ndarray) -> None:
        self.rays = np.vstack([self.rays, directions / self.ball.norm.of(directions)[:, None]])

    def _along_rays(self, rows: np.ndarray) -> np.ndarray:
        """The first of the trial radii at which some ray is unstable, refined by bisection."""
        monomials = np.prod(self.rays[:, None, :] ** self.exponents, axis=2)
        degrees = self.exponents.sum(axis=1)

        def holds(radii: np.ndarray) -> np.ndarray:
            members = monomials @ (rows * (radii[:, None] ** degrees)[..., None])
            same_degree = (members[..., -1] / rows[:, :1, -1]).real > 0
            return np.asarray((are_hurwitz(members) & same_degree).all(axis=1))

        low, high = np.zeros(len(rows)), np.full(len(rows), np.inf)
        for radius in self.reach * _TRIAL_RADII:
            if (unbounded := np.isinf(high)).any():
                held = holds(np.full(len(rows), radius))
                low[unbounded & held], high[unbounded & ~held] = radius, radius
        high = np.where(np.isinf(high), low, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            held = holds(middle)
            low, high = np.where(held, middle, low), np.where(held, high, middle)
        return (low + high) / 2


def _first_directions(count: int, seed: int) -> np.ndarray:
    corners = np.random.default_rng(seed).choice([-1.0, 1.0], (_MOST_CORNERS, count))
    if 2**count <= _MOST_CORNERS:
        corners = np.array(list(itertools.product([-1.0, 1.0], repeat=count)))
    return np.vstack([np.eye(count), -np.eye(count), corners])


def _expanded(
    family: Family, ball: Ball, structure: FreeCoefficients
) -> tuple[np.ndarray, np.ndarray]:
    """The exponents e, the centre's first, and the terms. Both shifts are made exactly."""
    index = {name: j for j, name in enumerate(structure.names)}
    moved = {
        name: Polynomial.constant(value)
        + Polynomial.variable(name).scaled(ball.scales.get(name, Fraction(0)))
        for name, value in {**family.hypersphere().centre, **ball.centre}.items()
    }
    shape = (len(index) + 1, family.order + 1)
    groups: defaultdict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(shape, object))
    groups[(0,) * len(ball.scales)] += 0
    for monomial, value in family.polynomial.terms.items():
        j = next((index[name] for name, _ in monomial if name in index), -1)
        factors = (moved[name] ** k for name, k in monomial if name != "s" and name not in index)
        for term, part in math.prod(factors, start=Polynomial.constant(value)).terms.items():
            exponents = tuple(dict(term).get(name, 0) for name in ball.scales)
            groups[exponents][j, dict(monomial).get("s", 0)] += part
    terms = shifted(np.stack(list(groups.values()), axis=1), structure.origin)
    units = np.tile(structure.powers(structure.order), structure.rows)
    terms = terms * structure.powers(family.order) / units[:, None, None]
    return np.array(list(groups), dtype=int), (terms / np.abs(terms).max()).astype(float)
