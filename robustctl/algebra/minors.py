"""The pole polynomial d of a transfer matrix G, and d times each minor of G, exactly."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, combinations, product
from typing import Any

import numpy as np
from flint import fmpq_mat, fmpq_poly

from robustctl.algebra.integer_polynomials import to_fmpq
from robustctl.algebra.polynomial import ONE, ZERO, Monomial, Polynomial, in_one_ring
from robustctl.algebra.rational import Rational
from robustctl.errors import SizeError

MAX_TERMS = 500
MAX_MINORS = 1000
Vector = Sequence[Polynomial]
Matrix = Sequence[Vector]
Place = tuple[tuple[int, ...], tuple[int, ...]]
"""The rows and the columns of a minor."""
EMPTY: Place = ((), ())
Minors = dict[Place, Polynomial]
"""d times each minor. The empty minor is one, so d itself is under EMPTY."""


def places(outputs: int, inputs: int) -> list[Place]:
    """The entries row by row, and then the larger minors."""
    if math.comb(outputs + inputs, inputs) > MAX_MINORS:
        raise SizeError(
            f"{inputs} inputs and {outputs} outputs are too many to expand exactly; "
            "give the closed loop's characteristic `polynomial`"
        )
    return [
        (rows, columns)
        for size in range(1, min(outputs, inputs) + 1)
        for rows in combinations(range(outputs), size)
        for columns in combinations(range(inputs), size)
    ]


def state_minors(A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Minors:
    """d = det(sI - A), and G = C (sI - A)^-1 B + D, for entries polynomial in parameters.

    A dense A with few parameters is evaluated on a grid, where FLINT's characteristic polynomial
    is quick. The grid grows exponentially with the parameters, so otherwise A is expanded.
    """
    n, rows = len(A), [[*left, *right] for left, right in zip([*A, *C], [*B, *D], strict=True)]
    system = np.fromiter(in_one_ring(list(chain(*rows))), dtype=object).reshape(len(rows), -1)
    found = _on_grid(system, n, max(1, sum(map(bool, chain(*A))))) or _expanded(system, n)
    entries = (((i,), (j,)) for i, j in product(range(len(D)), range(len(D[0]))))
    return with_larger_minors(dict(zip((EMPTY, *entries), found, strict=True)), len(D), len(D[0]))


def with_larger_minors(minors: Minors, outputs: int, inputs: int) -> Minors:
    """From d and d times each entry, where d holds every mode."""
    for place in places(outputs, inputs):
        if place not in minors:
            terms = (minors[entry] * minors[rest] for entry, rest in _cofactors(place))
            minors[place] = _alternating(terms) / minors[EMPTY]
    return minors


def transfer_minors(entries: Sequence[Sequence[Rational]]) -> Minors:
    """d is the least common denominator of the minors, so a shared pole is one mode.

    A row or column stands over the common multiple of its denominators as they are written.
    In a full matrix, a factor that cancels within an entry is a hidden mode of its own.
    """
    shape = len(entries), len(entries[0])
    ratios = {EMPTY: (ONE, ONE)}
    hidden = ONE
    for place in places(*shape):
        rows, columns = place
        if len(rows) == 1:
            entry = entries[rows[0]][columns[0]]
            top, bottom = entry.numerator, entry.denominator
        else:
            top, bottom = _expanded_minor(ratios, place)
        common = top.gcd(bottom) if min(shape) > 1 else ONE
        ratios[place] = top / common, bottom / common
        if len(rows) == 1:
            hidden *= common
    poles = reduce(_common_multiple, [bottom for _, bottom in ratios.values()][1:])
    return {place: hidden * top * (poles / bottom) for place, (top, bottom) in ratios.items()}


def _common_multiple(a: Polynomial, b: Polynomial) -> Polynomial:
    """The least common multiple of two polynomials in s, scaled as `a` is."""
    extra = b / a.gcd(b)
    return a * extra.scaled(1 / extra.coefficients("s")[0].scale)


def _expanded_minor(
    ratios: dict[Place, tuple[Polynomial, Polynomial]], place: Place
) -> tuple[Polynomial, Polynomial]:
    pairs = [(ratios[entry], ratios[rest]) for entry, rest in _cofactors(place)]
    terms = [(a[0] * b[0], a[1] * b[1]) for a, b in pairs]
    common = reduce(_common_multiple, (bottom for _, bottom in terms))
    return _alternating(top * (common / bottom) for top, bottom in terms), common


def _cofactors(place: Place) -> list[tuple[Place, Place]]:
    """Each entry of the first row, with the minor that it multiplies."""
    rows, columns = place
    return [
        ((rows[:1], (column,)), (rows[1:], columns[:k] + columns[k + 1 :]))
        for k, column in enumerate(columns)
    ]


def _alternating(terms: Iterable[Polynomial]) -> Polynomial:
    return sum((-term if k % 2 else term for k, term in enumerate(terms)), ZERO)


def _on_grid(system: np.ndarray, n: int, most_points: int) -> Vector | None:
    """d and each d G_ij by evaluation and interpolation; None where expansion is better."""
    # There is a point for each monomial at least, so too many are refused before each has a matrix.
    monomials = {monomial for entry in system.flat for monomial in entry.terms}
    if len(monomials) > most_points:
        return None
    # A high power needs many points with long numbers, but adds no terms to an expansion.
    if any(power > n for monomial in monomials for _, power in monomial):
        return None
    parts = _by_monomial(system)
    degrees = _degree_bounds(system, parts)
    if math.prod(k + 1 for k in degrees.values()) > most_points:
        return None
    return _interpolated(lambda point: _at_point(parts, n, point), degrees, {})


def _by_monomial(system: np.ndarray) -> dict[Monomial, Any]:
    """The constant matrices M_m in [A B; C D] = sum of m M_m over the monomials m."""
    parts: defaultdict[Monomial, Any] = defaultdict(lambda: fmpq_mat(*system.shape))
    parts[()] = fmpq_mat(*system.shape)
    for place, entry in np.ndenumerate(system):
        for monomial, value in entry.terms.items():
            parts[monomial][place] = to_fmpq(value)
    return parts


def _degree_bounds(system: np.ndarray, parts: Mapping[Monomial, Any]) -> dict[str, int]:
    """A bound on each parameter's degree in any minor of [sI - A, B; -C, D].

    A determinant is linear in each row and column, and of degree at most rank M_m in each m.
    """
    by_rank: defaultdict[str, int] = defaultdict(int)
    for monomial, part in parts.items():
        for name, power in monomial:
            by_rank[name] += power * part.rank()
    for name, bound in by_rank.items():
        degrees = np.array([[entry.degree_in(name) for entry in row] for row in system])
        by_rank[name] = min(bound, *(int(degrees.max(axis).sum()) for axis in (0, 1)))
    return by_rank


def _at_point(parts: Mapping[Monomial, Any], n: int, point: Mapping[str, int]) -> Vector:
    """d and each d G_ij, from det(sI - A + b c) = d (1 + c (sI - A)^-1 b)."""
    terms = [part * math.prod(point[x] ** k for x, k in m) for m, part in parts.items()]
    table = np.array(sum(terms[1:], terms[0]).tolist(), dtype=object)
    A = fmpq_mat(n, n, list(table[:n, :n].flat))
    found = [d := A.charpoly()]
    for (i, j), direct in np.ndenumerate(table[n:, n:]):
        b, c = fmpq_mat(n, 1, list(table[:n, n + j])), fmpq_mat(1, n, list(table[n + i, :n]))
        found.append((A - b * c).charpoly() + (direct - 1) * d)
    return [Polynomial.from_univariate(p, "s") for p in found]


def _interpolated(
    at: Callable[[Mapping[str, int]], Vector], degrees: Mapping[str, int], point: dict[str, int]
) -> Vector:
    """Lagrange's formula on the nodes 0, 1, ..., in each parameter that `point` leaves free."""
    name = next((name for name in degrees if name not in point), None)
    if name is None:
        return at(point)
    nodes = range(degrees[name] + 1)
    whole = math.prod(fmpq_poly([-k, 1]) for k in nodes)
    others = [whole // fmpq_poly([-k, 1]) for k in nodes]
    basis = [Polynomial.from_univariate(p / p(k), name) for k, p in enumerate(others)]
    values = [_interpolated(at, degrees, point | {name: k}) for k in nodes]
    return [_dot(basis, column) for column in zip(*values, strict=True)]


def _expanded(system: np.ndarray, n: int) -> Vector:
    """d and each d G_ij, the polynomial part of d (D + sum of C A^k B / s^(k+1))."""
    A = system[:n, :n].tolist()
    found = [d := _determinant(A)]
    powers = [_krylov(A, list(b)) for b in system[:n, n:].T]
    for (i, j), direct in np.ndenumerate(system[n:, n:]):
        markov = [direct, *(_dot(system[n + i, :n], power) for power in powers[j])]
        found.append(_series_product(markov, d))
    s = Polynomial.variable("s")
    return [reduce(lambda total, term: total * s + term, falling) for falling in found]


def _determinant(A: Matrix) -> Vector:
    """det(sI - A), highest power first, without division (Berkowitz, 1984)."""
    coefficients: Vector = [ONE]
    for k, row in enumerate(A):
        powers = _krylov([above[:k] for above in A[:k]], [above[k] for above in A[:k]])
        series = [ONE, -row[k], *(-_dot(row[:k], power) for power in powers)]
        coefficients = _series_product(series, [*coefficients, ZERO])
    return coefficients


def _krylov(A: Matrix, b: Vector) -> list[Vector]:
    """b, A b, ..., one vector for each state."""
    powers = [b] if A else []
    for _ in A[1:]:
        powers.append([_dot(row, powers[-1]) for row in A])
        if max(map(len, powers[-1])) > MAX_TERMS * len(A):
            raise SizeError(
                "too many products of parameters arise in det(sI - A); "
                "give the model as a transfer function",
                "A",
            )
    return powers


def _series_product(a: Vector, b: Vector) -> Vector:
    return [_dot(a[: k + 1], b[k::-1]) for k in range(len(a))]


def _dot(left: Iterable[Polynomial], right: Iterable[Polynomial]) -> Polynomial:
    return sum((a * b for a, b in zip(left, right, strict=True) if a and b), ZERO)


@dataclass(frozen=True)
class VectorFraction:
    """Transfer functions, row by row, over one denominator that holds every mode.

    The larger minors of a matrix follow its entries. With no `shape`, it is a row or a column.
    """

    numerators: tuple[Polynomial, ...]
    denominator: Polynomial
    shape: tuple[int, int] | None = None
