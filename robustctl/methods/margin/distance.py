"""The distance from a stable centre to instability: min(r_0, r_n, r) of the paper's Theorem 3.1."""

import math
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction

import numpy as np

from robustctl.methods.margin.boundary import central_octave, crossing_equations, is_hurwitz
from robustctl.methods.margin.problem import Ball, Family, Norm
from robustctl.methods.margin.result import Certificate, Distances, Witness
from robustctl.methods.margin.search import ROUNDING, Nearest, search
from robustctl.methods.margin.separators import size, solve_both, solve_one
from robustctl.methods.outcome import Bracket, Effort
from robustctl.systems.expression import exact

_DECIMAL = Context(prec=40)


@dataclass(frozen=True)
class Margin:
    bounds: Bracket
    distances: Distances | None = None
    witness: Witness | None = None
    certificate: Certificate | None = None


def margin(family: Family, ball: Ball, effort: Effort) -> Margin:
    """How far `ball` can grow with every point inside it stable."""
    rows, norm = family.about(ball), ball.norm
    if not is_hurwitz(rows[0]):
        return Margin(Bracket(0.0, 0.0))
    steps = {0.0: solve_one(rows[:, 0], norm), math.inf: solve_one(rows[:, -1], norm)}
    zero, degree = (
        math.inf if q is None else _root_below(size(q, norm), norm) for q in steps.values()
    )
    crossing, certificate = math.inf, None
    if family.order and rows[1:].any():
        octave = central_octave(rows[0])
        equations = crossing_equations(rows, octave)
        found = search(equations, norm, effort)
        crossing = found.lower ** (1 / norm.value) * (1 - ROUNDING)
        depths = tuple(cell.depth for cell, _ in found.cells)
        certificate = Certificate(octave, depths, tuple(chosen for _, chosen in found.cells))
        # A crossing at either end of the axis is no nearer than the single root there.
        if math.isfinite(found.nearest.value) and 0 < (t := found.nearest.place) < 1:
            frequency = math.ldexp(math.sqrt(t / (1 - t)), octave)
            steps[frequency] = _crossing_step(equations, found.nearest, norm)
    distances = Distances(zero, degree, crossing)
    reached = [(size(q, norm), frequency, q) for frequency, q in steps.items() if q is not None]
    if not reached:
        return Margin(Bracket(distances.least, math.inf), distances, None, certificate)
    least, frequency, q = min(reached, key=lambda step: step[0])
    point = {name: float(value) for name, value in ball.centre.items()}
    for (name, scale), step in zip(ball.scales.items(), q, strict=True):
        point[name] = float(ball.centre[name] + scale * step)
    bounds = Bracket(distances.least, max(distances.least, _root(least, norm)))
    return Margin(bounds, distances, Witness(point, frequency), certificate)


def _crossing_step(equations: np.ndarray, nearest: Nearest, norm: Norm) -> np.ndarray | None:
    t, whole = nearest.place.as_integer_ratio()
    degree = equations.shape[2] - 1
    basis = np.array([t**k * (whole - t) ** (degree - k) for k in range(degree + 1)], dtype=object)
    rows = equations @ basis
    if nearest.equation is None:
        return solve_both(rows[0], rows[1], norm)
    return solve_one(rows[nearest.equation], norm)


def _root(value: Fraction, norm: Norm) -> float:
    ratio = _DECIMAL.divide(value.numerator, value.denominator)
    return float(_DECIMAL.sqrt(ratio) if norm is Norm.EUCLIDEAN else ratio)


def _root_below(value: Fraction, norm: Norm) -> float:
    root = _root(value, norm)
    return (
        root
        if math.isfinite(root) and exact(root) ** norm.value <= value
        else math.nextafter(root, 0)
    )
