"""Prove that phi falls, for every q, throughout the part of {phi <= level} round the origin.

Points are x = r v with v on the faces of a cube. For each cell of directions there must be a radius
R at which phi exceeds the level, with x . grad phi > 0 and dphi/dt < 0 for 0 < r <= R. The set is
then star-shaped and invariant. The polynomials are formed exactly, and bounded by their Bernstein
coefficients in v and r, with rounding counted against the proof.
"""

import math
from fractions import Fraction
from itertools import product

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import (
    ClosedLoop,
    Terms,
    monomial_powers,
)
from robustctl.systems.arrays import RealArray
from robustctl.systems.bernstein import Patches
from robustctl.systems.expression import Expression, exact
from robustctl.systems.polynomial import Polynomial
from robustctl.systems.rational import rational

MOST_STATES = 3
MOST_DEGREE = 24
MAX_BATCHES = 600
BATCH = 64
PIECES = 16
RADII = np.geomspace(1e-5, 1e5, 100)
ROUNDING = 1e-11  # relative to a coefficient's terms; well above what the steps here can lose


def obligations(loop: ClosedLoop) -> list[Polynomial] | None:
    """phi, x . grad phi, and -dphi/dt at each corner; None if the proof does not apply."""
    problem = loop.problem
    try:
        rates = [_polynomial(rate) for rate in problem.dynamics]
    except ProblemError:
        return None
    if len(problem.states) > MOST_STATES:
        return None
    phi = _exact(loop.phi)
    slopes = [_derivative(phi, x) for x in problem.states]
    law = {name: _exact(terms).scaled(Fraction(loop.gain)) for name, terms in loop.law.items()}
    fields = [[Polynomial.variable(x) for x in problem.states]]
    for q in problem.corners():
        given = law | {name: Polynomial.constant(exact(value)) for name, value in q.items()}
        fields.append([-_substituted(rate, given) for rate in rates])
    found = [
        phi,
        *(sum((a * b for a, b in zip(slopes, f, strict=True)), Polynomial({})) for f in fields),
    ]
    return found if max(each.degree() for each in found) <= MOST_DEGREE else None


def proves_level(loop: ClosedLoop, polynomials: list[Polynomial], level: float) -> bool:
    if any(sum(k for _, k in term) < 2 for each in polynomials for term in each.terms):
        return False
    n = len(loop.units)
    pending = [_face(loop, polynomials, axis, sign) for axis, sign in product(range(n), (1, -1))]
    for _ in range(MAX_BATCHES):
        if not pending:
            return True
        cells = pending.pop()
        if len(cells) > BATCH:
            pending.append(cells[BATCH:])
        cells = cells[:BATCH]
        open_cells = cells[~_settled(cells, len(polynomials), level)]
        if len(open_cells) and (n == 1 or open_cells.halvings.max() > 24):
            return False
        if len(open_cells):
            pending.append(open_cells.halved(np.argmin(open_cells.halvings, axis=1)))
    return not pending


def _face(loop: ClosedLoop, polynomials: list[Polynomial], axis: int, sign: int) -> Patches:
    """Bernstein coefficients on one face, for each polynomial's part of each degree from 2 up."""
    states, top = loop.problem.states, max(each.degree() for each in polynomials)
    tensor = np.zeros((2, len(polynomials), top - 1, *[top + 1] * (len(states) - 1)))
    for index, polynomial in enumerate(polynomials):
        for term, value in polynomial.terms.items():
            powers = np.array([dict(term).get(x, 0) for x in states])
            size = float(value) * np.prod(loop.units**powers) * sign ** powers[axis]
            tensor[:, index, powers.sum() - 2, *np.delete(powers, axis)] = size, abs(size)
    change = _to_bernstein(top, -1.0, 1.0)
    for _ in states[1:]:
        tensor = np.array(
            [
                np.tensordot(part, M, (2, 0))
                for part, M in zip(tensor, (change, np.abs(change)), strict=True)
            ]
        )
    origin = np.zeros((1, len(states) - 1))
    return Patches(tensor.reshape(1, 2, -1, *tensor.shape[3:]), origin, origin.astype(np.intp))


def _settled(cells: Patches, count: int, level: float) -> np.ndarray:
    least = cells.values - ROUNDING * cells.data[:, 1]
    least = least.reshape(len(cells), count, least.shape[1] // count, -1)
    sizes = cells.data[:, 1].reshape(least.shape)
    orders = np.arange(least.shape[2])

    def exceeds(r: RealArray) -> np.ndarray:
        return (r[..., None] ** (orders + 2) @ least[:, 0]).min(axis=2) > level

    above = exceeds(np.tile(RADII, (len(cells), 1)))
    high = RADII[np.argmax(above, axis=1)]
    low = high * RADII[0] / RADII[1]
    for _ in range(10):
        good = exceeds((middle := (low + high) / 2)[:, None])[:, 0]
        low, high = np.where(good, low, middle), np.where(good, middle, high)
    pieces = [_to_bernstein(len(orders) - 1, k / PIECES, (k + 1) / PIECES) for k in range(PIECES)]
    along = np.hstack(pieces).T * (high[:, None] ** orders)[:, None, None]
    return above.any(axis=1) & (along @ (least - ROUNDING * sizes)[:, 1:] > 0).all(axis=(1, 2, 3))


def _to_bernstein(degree: int, low: float, high: float) -> RealArray:
    """Row k holds the Bernstein coefficients of x^k on [low, high]."""
    rows = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        rising = [math.comb(k, j) * low ** (k - j) * high**j for j in range(k + 1)]
        rows[k] = np.convolve(rising, [math.comb(degree - k, j) for j in range(degree - k + 1)])
    return rows / [math.comb(degree, j) for j in range(degree + 1)]


def _polynomial(expression: Expression) -> Polynomial:
    if (found := rational(expression).as_polynomial()) is None:
        raise ProblemError("not a polynomial")
    return found


def _exact(terms: Terms) -> Polynomial:
    return Polynomial(
        {tuple(sorted(monomial_powers(name).items())): Fraction(v) for name, v in terms.items()}
    )


def _derivative(polynomial: Polynomial, x: str) -> Polynomial:
    return Polynomial(
        {
            tuple((v, k - (v == x)) for v, k in term if (v, k) != (x, 1)): value * dict(term)[x]
            for term, value in polynomial.terms.items()
            if x in dict(term)
        }
    )


def _substituted(polynomial: Polynomial, given: dict[str, Polynomial]) -> Polynomial:
    total = Polynomial({})
    for term, value in polynomial.terms.items():
        factors = (given.get(name, Polynomial.variable(name)) ** k for name, k in term)
        total = total + math.prod(factors, start=Polynomial.constant(value))
    return total
