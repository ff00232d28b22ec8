"""How far a loop's poles lie outside a region, as a share of a size that goes with each piece.

An optimiser is drawn to where poles coincide, and there their places have no derivative. So the
excess also has a smooth bound, like the smoothed spectral abscissa of Vanbiervliet, Vandereycken,
Michiels, Vandewalle and Diehl (2009), but from the poles alone.
"""

import math

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.design.scenarios import ClosedLoop
from robustctl.uncertain.polynomial.region import Cone, Disc, HalfPlane, Piece, Region

_NEWTON_STEPS, _SETTLED = 40, 1e-12
_AT_EDGE = 1e-9


def stable_region(dt: float | None) -> Region:
    return Region((Disc() if dt else HalfPlane(),), dt)


def excesses(loop: ClosedLoop, piece: Piece, rate: float) -> tuple[RealArray, ComplexArray]:
    """Of each pole, with the gradient in its place. `rate` is one of the open loop, in rad/s."""
    x, size = loop.poles, _size(piece, loop.dt, rate)
    if isinstance(piece, HalfPlane):
        return piece.excess(x) / size, np.full(len(x), 1 / size + 0j)
    if isinstance(piece, Cone):
        sizes = np.abs(x)
        return x.real / sizes + float(piece.damping), -1j * x * x.imag / sizes**3
    offsets = x - float(piece.centre - bool(loop.dt))
    return (np.abs(offsets) - float(piece.radius)) / size, np.exp(1j * np.angle(offsets)) / size


def smoothed_excess(
    loop: ClosedLoop, piece: Piece, rate: float, width: float
) -> tuple[float, RealArray]:
    """The level a at which the sum of (width / (a - e_ij))^2 is 1, and its gradient in theta.

    e_ij is analytic in the i-th pole and the conjugate of the j-th, and e_ii is an excess. The sum
    is symmetric in the poles, and so smooth in the loop's matrix. a is at least `width` too high.
    """
    x, size = loop.poles, _size(piece, loop.dt, rate)
    if isinstance(piece, Disc):
        offsets, radius = x - float(piece.centre - bool(loop.dt)), float(piece.radius)
        slopes = offsets.conj()[None, :] / (2 * radius * size)
        pairs = offsets[:, None] * slopes - radius / (2 * size)
    else:
        damping = float(piece.damping) if isinstance(piece, Cone) else 0.0
        turn = complex(math.sqrt(1 - damping**2), -damping) / (2 * size)
        halves = turn * (x + (float(piece.decay) if isinstance(piece, HalfPlane) else 0.0))
        slopes, pairs = np.full((1, len(x)), turn), halves[:, None] + halves.conj()
    level = pairs.diagonal().real.max() + width
    for _ in range(_NEWTON_STEPS):
        terms = width / (level - pairs)
        total, fall = (terms**2).sum().real, (terms**3).sum().real
        level += (step := width * total * (np.sqrt(total) - 1) / fall)
        if abs(step) < _SETTLED * width:
            break
    normals = 2 * (terms**3 * slopes).sum(axis=1).conj() / fall
    return float(level), loop.pole_gradients(np.arange(len(x)), normals).sum(axis=0)


def _size(piece: Piece, dt: float | None, rate: float) -> float:
    if not isinstance(piece, Disc):
        return (float(piece.decay) if isinstance(piece, HalfPlane) else 0.0) or rate
    gap, radius = float(1 - piece.centre - piece.radius), float(piece.radius)
    return min(radius, gap if gap > _AT_EDGE else rate * dt) if dt else radius
