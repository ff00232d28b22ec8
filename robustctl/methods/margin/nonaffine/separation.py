"""Propose multipliers that clear a cell, or the variable to halve. Nothing here is trusted.

Multipliers exist when the origin is outside the convex hull of the points (g / w, x - y), with g
and x running over their Bernstein coefficients and y over the ball. That is a small linear
programme, solved for many cells at once; for a box it is the test of the mapping theorem.
"""

from dataclasses import dataclass

import numpy as np

from robustctl.methods.margin.nonaffine.cells import MAX_HALVINGS, by_place, extent, sizes
from robustctl.methods.margin.problem import Norm
from robustctl.systems.arrays import RealArray
from robustctl.systems.bernstein import UNDERFLOW, Indices, Patches, abscissae

# The hull is thickened by this much, so that the simplex method has a basis to start from.
THICKNESS = 1e-9
PIVOTS_PER_DIMENSION = 15
# The weight of a variable's slope against its curvature, in choosing where to cut.
SLOPE_SHARE = 0.02
STUCK = -2
_PIVOT_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Proposal:
    """`pivots` is the number of steps taken, summed over the cells; `rounds` is the most."""

    separators: RealArray
    pivots: int
    rounds: int


def propose(cells: Patches, norm: Norm) -> Proposal:
    scales, points = _scaled(cells)
    count, equations = scales.shape
    if norm is Norm.BOX:
        points = points / (np.abs(points).sum(axis=1, keepdims=True) + UNDERFLOW)
    else:
        low, width = extent(cells)
        grid = abscissae(cells.shape)[:, :-1].T
        points = np.concatenate([points, low[:, :, None] + width[:, :, None] * grid], axis=1)
    with np.errstate(all="ignore"):
        found = _simplex(points, equations, norm)
        found.separators[:, :equations] /= scales
        separators = found.separators / np.abs(found.separators).max(axis=1).reshape(count, 1)
    return Proposal(np.nan_to_num(separators), found.pivots, found.rounds)


def cuts(cells: Patches) -> Indices:
    """The variable whose slope varies most over each cell: a hull is exact for affine maps."""
    points = _scaled(cells)[1]
    # Equations that nearly repeat each other would hide the thin direction, which decides.
    moments = points @ points.transpose(0, 2, 1) + THICKNESS * np.eye(points.shape[1])
    points = np.linalg.inv(np.linalg.cholesky(moments)) @ points
    scores = np.zeros(cells.low.shape)
    for axis, size in enumerate(cells.shape):
        if size > 1:
            lines = points.reshape(*points.shape[:2], *cells.shape)
            slopes = (size - 1) * np.diff(lines, axis=axis + 2).reshape(*points.shape[:2], -1)
            mean = slopes.mean(axis=2) ** 2
            square = np.einsum("nei,nei->ne", slopes, slopes) / slopes.shape[2]
            scores[:, axis] = (square - (1 - SLOPE_SHARE**2) * mean).sum(axis=1)
    best = scores.argmax(axis=1)
    worn = cells.halvings[np.arange(len(cells)), best] >= MAX_HALVINGS
    return np.where(worn, STUCK, best)


def _scaled(cells: Patches) -> tuple[RealArray, RealArray]:
    scales, weights = sizes(cells)
    points = by_place(cells, cells.values) / scales[:, :, None, None] / weights[:, None, None, :]
    return scales, points.reshape(*scales.shape, -1)


def _simplex(points: RealArray, equations: int, norm: Norm) -> Proposal:
    """Minimise sum a_j with sum a_j (p_j - m) = -m and a >= 0, where m is the points' mean.

    The origin is in the hull if the minimum is at most one; otherwise the dual separates it.
    """
    count, size, _ = points.shape
    mean = points.mean(axis=2)
    inverse = np.where(mean > 0, -1.0, 1.0)[:, :, None] * np.eye(size) / THICKNESS
    separators, rows = np.zeros((count, size)), np.arange(count)
    pivots = rounds = 0
    while len(rows) and rounds < PIVOTS_PER_DIMENSION * size:
        pivots, rounds, each = pivots + len(rows), rounds + 1, np.arange(len(rows))
        dual = inverse.sum(axis=1)
        entering = points[each, :, (dual[:, None, :] @ points)[:, 0].argmax(axis=1)]
        if size > equations:
            entering[:, equations:] += _support(dual[:, equations:], norm)
        separators[rows] = -dual
        weights = -(inverse @ mean[:, :, None])[:, :, 0]
        going = ((dual * entering).sum(axis=1) >= 0) & (weights.sum(axis=1) > 1)
        column = (inverse @ (entering - mean)[:, :, None])[:, :, 0]
        usable = column > _PIVOT_TOLERANCE * np.abs(column).max(axis=1, keepdims=True)
        leaving = np.where(usable, weights / column, np.inf).argmin(axis=1)
        pivot_row = inverse[each, leaving] / column[each, leaving, None]
        inverse -= column[:, :, None] * pivot_row[:, None, :]
        inverse[each, leaving] = pivot_row
        if not going.all():
            rows, points, mean, inverse = rows[going], points[going], mean[going], inverse[going]
    return Proposal(separators, pivots, rounds)


def _support(directions: RealArray, norm: Norm) -> RealArray:
    """The point of the unit ball that is farthest along each direction."""
    if norm is Norm.EUCLIDEAN:
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return np.asarray(directions / (lengths + UNDERFLOW))
    largest = np.abs(directions).argmax(axis=1)[:, None] == np.arange(directions.shape[1])
    return np.asarray(np.sign(directions) * largest)
