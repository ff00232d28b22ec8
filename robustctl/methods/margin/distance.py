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
from robustctl.methods.margin.separators import separators, size, solve_both, solve_one
from robustctl.methods.outcome import Bracket, Effort
from robustctl.systems.expression import exact

_DECIMAL = Context(prec=40)
_DIFFERENCE_STEP = Fraction(1, 2**28)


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
        crossing = found.lower ** (1 / norm.power) * (1 - ROUNDING)
        depths = tuple(cell.depth for cell, _ in found.cells)
        certificate = Certificate(octave, depths, tuple(chosen for _, chosen in found.cells))
        # A crossing at either end of the axis is no nearer than the single root there.
        if math.isfinite(found.nearest.value) and 0 < found.nearest.place < 1:
            nearest = _polished(equations, found.nearest, norm)
            frequency = math.ldexp(math.sqrt(nearest.place / (1 - nearest.place)), octave)
            steps[frequency] = _crossing_step(equations, nearest, norm)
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


def _polished(equations: np.ndarray, nearest: Nearest, norm: Norm) -> Nearest:
    """One Newton step: at a smooth minimum, the search finds the place to only half the digits."""

    def value(place: Fraction) -> Fraction | None:
        forms = np.abs(separators(_evaluated(equations, place)[:, :, None], norm)[:, :, 0])
        pairs = [(form[0], form[1:].sum()) for form in forms if form.any()]
        return max(Fraction(*pair) for pair in pairs) if all(b for _, b in pairs) else None

    if nearest.equation is not None:
        return nearest
    t = nearest.place
    h = min(t, 1 - t) * _DIFFERENCE_STEP
    before, here, after = value(t - h), value(t), value(t + h)
    if before is None or here is None or after is None or before + after <= 2 * here:
        return nearest
    move = (before - after) / (2 * (before + after - 2 * here))
    place = t + h * Fraction(round(move / _DIFFERENCE_STEP)) * _DIFFERENCE_STEP
    there = value(place) if 0 < place < 1 else None
    return nearest if there is None or there >= here else Nearest(nearest.value, place)


def _evaluated(equations: np.ndarray, place: Fraction) -> np.ndarray:
    t, whole = place.as_integer_ratio()
    degree = equations.shape[2] - 1
    basis = np.array([t**k * (whole - t) ** (degree - k) for k in range(degree + 1)], dtype=object)
    return equations @ basis


def _crossing_step(equations: np.ndarray, nearest: Nearest, norm: Norm) -> np.ndarray | None:
    rows = _evaluated(equations, nearest.place)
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
        if math.isfinite(root) and exact(root) ** norm.power <= value
        else math.nextafter(root, 0)
    )
