"""The polytope view of a model whose E, A and B are rational in the parameters.

It has two enclosures of E^-1 [A B]. The vertices are its control points. The coordinates, such
as k/m and 1/m, are functions in which it is affine, each with a range; their box holds the
vertices. Neither need be a member of the family, so nothing but a bound may be drawn from them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, reduce
from typing import cast

import numpy as np
from flint import fmpq_mat

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import exact
from robustctl.algebra.integer_polynomials import to_fmpq
from robustctl.algebra.polynomial import ONE, Polynomial, limited, substituted
from robustctl.algebra.rational import rational
from robustctl.errors import Key, ProblemError, under
from robustctl.uncertain.control_points import Ratio, control_points, eliminate
from robustctl.uncertain.model import DescriptorForm, Interval, Model, StateForm
from robustctl.uncertain.polytope import Polytope, Ranges, cone_names, written_ranges

WANTED_VERTICES = 400
MOST_STATES = 30  # for that many; a larger plant gets a tenth
CLEARLY_TIGHTER = 0.9


def polytope(model: Model, cones: tuple[RealArray, ...] = ()) -> Polytope:
    """The exact view if x' is affine in the parameters, and else an enclosing one."""
    form = cast(StateForm | DescriptorForm, model.form)
    is_affine = False
    with suppress(ProblemError):
        form.A.slopes([]), form.B.slopes([])
        is_affine = isinstance(form, StateForm) or not form.E.names
    if is_affine:
        return Polytope(model, cones)
    with limited():
        matrix = RationalMatrix.of(form, cones, written_ranges(model, cones))
    return EnclosingPolytope(model, cones, matrix=matrix)


@dataclass(frozen=True, eq=False)
class RationalMatrix:
    """E^-1 [A B] is `numbers`, but for `entries`. It exists where none of `divisors` is zero."""

    numbers: RealArray
    entries: dict[tuple[int, int], Ratio]
    divisors: dict[Polynomial, Key]
    declared: Ranges

    @classmethod
    def of(
        cls, form: StateForm | DescriptorForm, cones: Sequence[RealArray], ranges: Ranges
    ) -> "RationalMatrix":
        n, has_E = len(form.A.numbers), isinstance(form, DescriptorForm)
        fixed = {name: q.low for name, q in ranges.items() if not q.half_width}
        rows: list[dict[int, Ratio]] = [{} for _ in range(n)]
        divisors: dict[Polynomial, Key] = {}
        for key, start in (("E", 0), ("A", n), ("B", 2 * n))[not has_E :]:
            matrix = getattr(form, key)
            places = [*matrix.varying, *np.argwhere(matrix.numbers).tolist()]
            for i, j in places if has_E or cones else matrix.varying:
                with under(key, i, j):
                    entry = rational(matrix.entry(i, j), fixed)
                divisors = dict.fromkeys(entry.below, (key, i, j)) | divisors
                rows[i][start + j] = Ratio.of(entry.numerator, entry.denominator)
        for name, D in zip(cone_names(cones), cones, strict=True):
            for i, j in np.argwhere(D).tolist():
                term = Polynomial.variable(name).scaled(-exact(D[i, j]))
                rows[i][n + j] = rows[i].get(n + j, Ratio()) - Ratio(term)
        numbers = np.hstack([form.A.numbers, form.B.numbers])
        if has_E:
            divisors.setdefault(eliminate(rows).top, ("E",))
            numbers[:] = 0
        entries = {}
        for i, row in enumerate(rows):
            for j in sorted(j for j in row if j >= n):
                if row[j].top.variables or row[j].bottom.variables:
                    entries[i, j - n] = row[j]
                else:
                    numbers[i, j - n] = row[j].top.constant_term
        return cls(numbers, entries, divisors, ranges)

    @cached_property
    def bottom(self) -> Polynomial:
        """The least common denominator."""
        bottoms = dict.fromkeys(entry.bottom for entry in self.entries.values())
        return reduce(lambda a, b: a * (b / a.gcd(b)), bottoms, ONE)

    @cached_property
    def tops(self) -> list[Polynomial]:
        return [entry.top * (self.bottom / entry.bottom) for entry in self.entries.values()]

    def filled(self, values: Iterable[float], constant: bool = True) -> tuple[RealArray, RealArray]:
        """A and B with these values for the entries; without `constant`, zero elsewhere."""
        M = self.numbers * constant
        for place, value in zip(self.entries, values, strict=True):
            M[place] = value
        return M[:, : len(M)], M[:, len(M) :]

    def values(self, tops: Sequence[Polynomial], ranges: Ranges) -> RealArray:
        """The control points of `tops` over the common denominator."""
        wanted = WANTED_VERTICES if len(self.numbers) <= MOST_STATES else WANTED_VERTICES // 10
        # With the entries' own degrees, all such functions have their points at the same places.
        points = control_points([*tops, *self.tops], self.bottom, ranges, wanted)
        if points is None:
            raise ProblemError("a denominator comes too near zero within the ranges; narrow them")
        return points[:, : len(tops)]

    @cached_property
    def basis(self) -> tuple[list[Polynomial], RealArray]:
        """The coordinates' numerators, and the table that gives the entries from 1 and them.

        The entries' terms keep k1/m apart from k2/m, and so keep what the entries have in common.
        But terms that nearly cancel overstate an entry, and then the entries themselves are better.
        """
        widths = np.ptp(self.values(self.tops, self.declared), axis=0)

        def overstatement(tops: list[Polynomial], table: RealArray) -> float:
            spans = np.ptp(self.values(tops, self.declared), axis=0) @ np.abs(table[1:])
            return float((spans[widths > 0] / widths[widths > 0]).sum())

        by_term, by_entry = self._spanned(self._terms()), self._spanned(self.tops)
        is_tighter = overstatement(*by_entry) < CLEARLY_TIGHTER * overstatement(*by_term)
        return by_entry if is_tighter else by_term

    def _terms(self) -> list[Polynomial]:
        """The entries' terms; those that move the matrix in one direction are added up."""
        slopes: defaultdict[Polynomial, dict[tuple[int, int], Fraction]] = defaultdict(dict)
        for place, entry in self.entries.items():
            rest = self.bottom / entry.bottom
            for monomial, value in entry.top.terms.items():
                term = Polynomial({monomial: value}) * rest
                slopes[term.scaled(1 / term.scale)][place] = term.scale
        sums: defaultdict[object, Polynomial] = defaultdict(lambda: Polynomial({}))
        for term, slope in slopes.items():
            if Ratio.of(term, self.bottom).top.variables or not self.bottom.divides(term):
                first = next(iter(slope.values()))
                sums[tuple((place, x / first) for place, x in slope.items())] += term.scaled(first)
        return [*filter(None, sums.values())]

    def _spanned(self, candidates: list[Polynomial]) -> tuple[list[Polynomial], RealArray]:
        """The shortest candidates that are independent, of each other and of a constant."""
        scaled = [p.scaled(1 / Ratio.of(p, self.bottom).top.scale) for p in candidates]
        columns = [self.bottom, *sorted(scaled, key=len), *self.tops]
        monomials = sorted({monomial for p in columns for monomial in p.terms})
        table = [[to_fmpq(p.terms.get(m, 0)) for p in columns] for m in monomials]
        echelon, rank = fmpq_mat(table).rref()
        rows = np.array(echelon.tolist()[:rank], dtype=object)
        kept = [columns[k] for k in (rows[1:] != 0).argmax(axis=1)]
        return kept, rows[:, len(columns) - len(self.tops) :].astype(float)


@dataclass(frozen=True, eq=False)
class EnclosingPolytope(Polytope):
    """ProblemError is raised unless the plant exists throughout the ranges."""

    matrix: RationalMatrix = field(kw_only=True)
    is_exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for divisor, key in self.matrix.divisors.items():
            if control_points([], divisor, self.ranges) is None:
                fault = "E is singular" if key == ("E",) else "this entry divides by zero"
                listed = ", ".join(sorted(divisor.variables))
                raise ProblemError(f"{fault}, or nearly, within the range of {listed}", *key)
        _ = self._points

    @cached_property
    def active(self) -> tuple[str, ...]:
        used = self.matrix.bottom.variables.union(*(top.variables for top in self.matrix.tops))
        return tuple(name for name in self.ranges if name in used)

    @cached_property
    def _points(self) -> RealArray:
        points = self.matrix.values(self.matrix.tops, self.ranges)
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]

    @property
    def vertex_count(self) -> int:
        return len(self._points)

    def vertices(self, chosen: Iterable[int] = ()) -> Iterator[tuple[RealArray, RealArray]]:
        return (self.matrix.filled(self._points[k]) for k in chosen or range(self.vertex_count))

    @property
    def has_uncertain_input(self) -> bool:
        return any(j >= len(self.matrix.numbers) for _, j in self.matrix.entries)

    @cached_property
    def coordinates(self) -> dict[str, Interval]:
        tops = self.matrix.basis[0]
        points = self.matrix.values(tops, self.ranges)
        return {
            _text(Ratio.of(top, self.matrix.bottom)): Interval(min(values), max(values))
            for top, values in zip(tops, points.T.tolist(), strict=True)
        }

    @cached_property
    def slopes(self) -> dict[str, tuple[RealArray, RealArray]]:
        rows = zip(self.coordinates, self.matrix.basis[1][1:], strict=True)
        return {name: self.matrix.filled(row, constant=False) for name, row in rows}

    @cached_property
    def A(self) -> RealArray:
        middle = np.array([1.0, *(q.centre for q in self.coordinates.values())])
        return self.matrix.filled(middle @ self.matrix.basis[1])[0]

    def at(self, q: Mapping[str, float]) -> tuple[RealArray, RealArray]:
        point = {name: exact(value) for name, value in q.items()}
        return self.matrix.filled(
            float(
                substituted(x.top, point).constant_term / substituted(x.bottom, point).constant_term
            )
            for x in self.matrix.entries.values()
        )

    def magnitudes(self, K: RealArray) -> RealArray:
        A, B = self.matrix.filled(np.abs(self._points).max(axis=0))
        return np.abs(A) + np.abs(B) @ np.abs(K)


def _text(ratio: Ratio) -> str:
    """As an expression that can be parsed again."""

    def written(p: Polynomial, brackets: bool) -> str:
        terms = []
        for monomial, value in sorted(p.terms.items(), reverse=True):
            factors = [name + f"^{power}" * (power > 1) for name, power in monomial]
            size = [repr(float(abs(value))).removesuffix(".0")] * (abs(value) != 1 or not factors)
            terms.append(("- " if value < 0 else "+ ") + "*".join(size + factors))
        text = " ".join(terms).removeprefix("+ ")
        return f"({text})" if brackets else text

    if ratio.bottom == ONE:
        return written(ratio.top, False)
    several = len(ratio.bottom) > 1 or len(ratio.bottom.variables) > 1
    return f"{written(ratio.top, len(ratio.top) > 1)}/{written(ratio.bottom, several)}"
