"""How far one parameter can move with the others nominal.

delta = d_0 + q d_1 has a root on the boundary where E_0 O_1 - O_0 E_1 = 0, and there
q = -E_0 / E_1. That polynomial's real roots are isolated in integers by Descartes' rule.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from itertools import pairwise

import numpy as np

from robustctl.methods.margin.boundary import Cell, central_octave, evaluated, restricted
from robustctl.methods.margin.nonaffine.solve import MAX_WORK, margin
from robustctl.methods.margin.problem import Ball, Family, MarginProblem, Norm
from robustctl.methods.margin.region import Piece
from robustctl.methods.margin.result import Reach, Witness
from robustctl.methods.margin.search import GAP, MAX_DEPTH, is_narrow
from robustctl.methods.outcome import Effort
from robustctl.systems.expression import exact
from robustctl.systems.parameters import Parameter
from robustctl.systems.polynomial import Polynomial

# There are two searches for each parameter, and none of them bears on the status.
_WORK = MAX_WORK / 200
_LARGEST = Fraction(10) ** 300


def reaches(problem: MarginProblem, witness: Witness | None, effort: Effort) -> dict[str, Reach]:
    """For each parameter of a stable nominal loop, as long as there is time."""
    family, found = problem.perturbed, {}
    parts = shares(problem, witness)
    for p in family.parameters:
        if effort.spent():
            break
        alone = family.holding(other for other in family.parameters if other is not p)
        if alone.is_affine:
            rows = alone.about(alone.hypersphere())
            steps = [q for piece in problem.region.pieces for q in _crossings(rows, piece)]
            down, up = (min((abs(q) for q in steps if q * s > 0), default=None) for s in (-1, 1))
        else:
            down, up = (_proven_step(problem, alone, sign, effort) for sign in (-1, 1))
        nearest = min((q for q in (down, up) if q is not None), default=None)
        distance = math.inf if nearest is None else float(min(nearest, _LARGEST))
        low, high = _moved(p, -1, down), _moved(p, 1, up)
        found[p.name] = Reach(low, high, distance, parts.get(p.name), alone.is_affine)
    return found


def shares(problem: MarginProblem, witness: Witness | None) -> dict[str, float]:
    """Each weighted change as a part of their sum; of the sum of squares in the 2-norm."""
    if witness is None:
        return {}
    ball = problem.ball
    sizes = {
        name: abs((exact(witness.parameters[name]) - ball.centre[name]) / scale) ** ball.norm.power
        for name, scale in ball.scales.items()
    }
    total = sum(sizes.values())
    return {name: float(size / total) for name, size in sizes.items() if total}


def _moved(parameter: Parameter, sign: int, step: Fraction | None) -> float:
    """Rounded towards the nominal value."""
    if step is None:
        return sign * math.inf
    end = exact(parameter.nominal) + sign * min(step * exact(parameter.weight), _LARGEST)
    value = float(end)
    return value if sign * (exact(value) - end) <= 0 else math.nextafter(value, parameter.nominal)


def _proven_step(
    problem: MarginProblem, alone: Family, sign: int, effort: Effort
) -> Fraction | None:
    """With p = nominal + sign weight u^2, a ball in u is one side of the nominal value."""
    (p,) = alone.parameters
    square = Polynomial.variable(p.name) ** 2
    value = Polynomial.constant(exact(p.nominal)) + square.scaled(sign * exact(p.weight))

    def folded(polynomial: Polynomial) -> Polynomial:
        return reduce(lambda total, term: total * value + term, polynomial.coefficients(p.name))

    divisors = tuple(map(folded, alone.denominators))
    family = Family(folded(alone.polynomial), (Parameter(p.name, 0.0),), divisors)
    ball = Ball({p.name: Fraction(0)}, {p.name: Fraction(1)}, Norm.BOX)
    lower = margin(family, ball, problem.region, problem.tolerance / 2, effort, _WORK).bounds.lower
    return None if math.isinf(lower) else exact(lower) ** 2


def _crossings(rows: np.ndarray, piece: Piece) -> Iterator[Fraction]:
    mapped = piece.mapped(rows)
    yield from (Fraction(-value, slope) for value, slope in mapped.T[[0, -1]] if slope)
    if rows.shape[1] == 1:
        return
    equations = piece.equations(mapped, central_octave(mapped[0]))
    (even, even_slope), (odd, odd_slope) = equations
    for low, high in _real_roots(np.convolve(even, odd_slope) - np.convolve(odd, even_slope)):
        ends = [evaluated(equations, t) for t in (low, high)]
        steady = [
            (abs(q - r) / abs(q), q)
            for before, after in zip(*ends, strict=True)
            if before[1] and after[1] and (q := Fraction(-before[0], before[1]))
            for r in [Fraction(-after[0], after[1])]
        ]
        # A ratio that varies across so narrow a cell has a pole: the parameter does not act there.
        if steady and min(steady)[0] <= GAP:
            yield min(steady)[1]


def _real_roots(form: np.ndarray) -> Iterator[tuple[Fraction, Fraction]]:
    """Narrow intervals that hold every root in 0 < t < 1."""
    waiting = [(Cell(0, 0), form)]
    while waiting:
        cell, local = waiting.pop()
        signs = [value > 0 for value in local if value]
        changes = sum(a != b for a, b in pairwise(signs))
        if changes == 1 or (changes and (is_narrow(cell) or cell.depth >= MAX_DEPTH)):
            yield _refined(form, cell, signs[0])
        elif changes:
            halves = [(cell.half(side), restricted(local, Cell(1, side))) for side in (0, 1)]
            if not halves[1][1][0]:
                yield cell.half(1).end(0), cell.half(1).end(0)
            waiting += halves


def _refined(form: np.ndarray, cell: Cell, starts_positive: bool) -> tuple[Fraction, Fraction]:
    coefficients = form.tolist()
    while not is_narrow(cell) and cell.depth < MAX_DEPTH:
        right = cell.half(1)
        rest, value, power = (1 << right.depth) - right.index, 0, 1
        for coefficient in coefficients:
            value, power = value * rest + coefficient * power, power * right.index
        if not value:
            return right.end(0), right.end(0)
        cell = right if (value > 0) == starts_positive else cell.half(0)
    return cell.end(0), cell.end(1)
