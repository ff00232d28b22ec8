"""The polytope view of a model: A(q) and B(q), affine in parameters that lie in a box.

A matrix inequality that is convex in A and B holds throughout the box if it holds at the corners
(Boyd, El Ghaoui, Feron and Balakrishnan, 1994).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import ClassVar, cast

import numpy as np
from flint import fmpq_mat

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Chain, Expression, Name, Number, exact
from robustctl.algebra.integer_polynomials import to_fmpq, to_fraction
from robustctl.algebra.rational import rational
from robustctl.errors import ProblemError, under
from robustctl.uncertain.model import DescriptorForm, ExpressionMatrix, Interval, Model, StateForm

Ranges = Mapping[str, Interval]
MAX_PARAMETERS = 12  # a check visits all 2^k corners of the box
SINGULAR_E = (
    "E is singular, so some states are tied to the others and cannot start where they like; "
    "eliminate them, or use kharitonov-sof, which takes such a plant"
)


def centre(ranges: Ranges) -> dict[str, float]:
    return {name: q.centre for name, q in ranges.items()}


def corners(ranges: Ranges, most: int = 2**MAX_PARAMETERS) -> list[dict[str, float]]:
    """All the corners of the box, from lowest to highest, or `most` seeded ones of more."""
    ends = np.array([(q.low, q.high) for q in ranges.values()]).reshape(-1, 2)
    if 2 ** len(ends) <= most:
        choices = np.array([*product((0, 1), repeat=len(ends))], dtype=int)
    else:
        choices = np.random.default_rng(0).integers(2, size=(most, len(ends)))
    return [dict(zip(ranges, q, strict=True)) for q in ends[np.arange(len(ends)), choices].tolist()]


def cone_names(cones: Sequence[RealArray]) -> list[str]:
    return [f"cone {k + 1}" for k in range(len(cones))]


def state_parameters(form: StateForm | DescriptorForm) -> frozenset[str]:
    """Those on which x' depends as written."""
    return form.A.names | form.B.names | getattr(form, "E", form.A).names


def written_ranges(model: Model, cones: Sequence[RealArray]) -> dict[str, Interval]:
    used = state_parameters(cast(StateForm | DescriptorForm, model.form))
    ranges = {p.name: p.range for p in model.parameters if p.range and p.name in used}
    return ranges | dict.fromkeys(cone_names(cones), Interval(-1.0, 1.0))


@dataclass(frozen=True, eq=False)
class Polytope:
    """A `model` written as matrices, without a hold or dead time, with its ranges times `factor`.

    Each D of `cones` adds theta(x) D x with |theta| <= 1, which counts as a parameter. Any E has
    no parameters and multiplies only x'. ProblemError is raised unless A and B are affine and E is
    invertible.
    """

    model: Model
    cones: tuple[RealArray, ...] = ()
    factor: float = 1.0
    is_exact: ClassVar[bool] = True
    """Whether the coordinates are the parameters, and the vertices their corners."""

    def __post_init__(self) -> None:
        if len(self.active) > MAX_PARAMETERS:
            raise ProblemError(
                f"{len(self.active)} parameters vary, and the limit is {MAX_PARAMETERS}; "
                "fix the least important ones as constants",
                "A",
            )

    @cached_property
    def form(self) -> StateForm:
        if not isinstance(form := self.model.form, DescriptorForm):
            return cast(StateForm, form)
        for key in "AB":
            with under(key):
                getattr(form, key).slopes([])  # It refuses an entry that is not affine.
        return StateForm(_divided(form.E, form.A), _divided(form.E, form.B), form.C, form.D)

    @property
    def dt(self) -> float | None:
        return self.model.dt

    @cached_property
    def ranges(self) -> dict[str, Interval]:
        ranges = written_ranges(self.model, self.cones)
        return {n: q if self.factor == 1 else q.scaled(self.factor) for n, q in ranges.items()}

    @cached_property
    def coordinates(self) -> dict[str, Interval]:
        """The ranges of the quantities that vary, and in which A and B are affine."""
        return {name: self.ranges[name] for name in self.active}

    @cached_property
    def slopes(self) -> dict[str, tuple[RealArray, RealArray]]:
        """The derivatives of A and of B by each coordinate."""
        names, cones = list(self.ranges), self._cone_slopes
        with under("A"):
            of_A = self.form.A.slopes(names)
        with under("B"):
            of_B = self.form.B.slopes(names)
        return {n: (cones.get(n, A), B) for n, A, B in zip(names, of_A, of_B, strict=True)}

    @cached_property
    def active(self) -> tuple[str, ...]:
        """The parameters that really move A or B."""
        moving = (name for name, (A, B) in self.slopes.items() if A.any() or B.any())
        return tuple(name for name in moving if self.ranges[name].half_width)

    @property
    def has_uncertain_input(self) -> bool:
        return any(self.slopes[name][1].any() for name in self.active)

    @property
    def centre(self) -> dict[str, float]:
        return centre(self.ranges)

    @cached_property
    def A(self) -> RealArray:
        """At the centre of the coordinates."""
        return self.at(self.centre)[0]

    @cached_property
    def B(self) -> RealArray:
        """At the centre of the ranges."""
        return self.at(self.centre)[1]

    def corners(self) -> list[dict[str, float]]:
        return [self.centre | q for q in corners({name: self.ranges[name] for name in self.active})]

    @property
    def vertex_count(self) -> int:
        return len(self.corners())

    def vertices(self, chosen: Iterable[int] = ()) -> Iterator[tuple[RealArray, RealArray]]:
        """The chosen ones, or all, of the pairs A, B whose convex hull holds every plant."""
        points = self.corners()
        return (self.at(points[k]) for k in chosen or range(len(points)))

    def at(self, q: Mapping[str, float]) -> tuple[RealArray, RealArray]:
        terms = (q[name] * D for name, D in self._cone_slopes.items())
        return sum(terms, self.form.A.at(q)), self.form.B.at(q)

    def closed(self, q: Mapping[str, float], K: RealArray) -> RealArray:
        """The state matrix under u = -K x."""
        A, B = self.at(q)
        return A - B @ K

    def magnitudes(self, K: RealArray) -> RealArray:
        """An entrywise bound on the terms that add up to A(q) - B(q) K, anywhere in the box."""
        total = np.abs(self.A) + np.abs(self.B) @ np.abs(K)
        for q, (A, B) in zip(self.ranges.values(), self.slopes.values(), strict=True):
            total += max(abs(q.low), abs(q.high)) * (np.abs(A) + np.abs(B) @ np.abs(K))
        return total

    @cached_property
    def _cone_slopes(self) -> dict[str, RealArray]:
        cones = list(self.cones)
        if isinstance(form := self.model.form, DescriptorForm):
            cones = [_divided(form.E, ExpressionMatrix(D)).numbers for D in cones]
        return dict(zip(cone_names(cones), cones, strict=True))


def _divided(E: ExpressionMatrix, M: ExpressionMatrix) -> ExpressionMatrix:
    """E^-1 M for an affine M, in rationals, so that the condition of E adds no rounding."""
    n, columns = M.shape
    affine = {place: rational(x).as_polynomial() for place, x in M.varying.items()}
    terms = {name: np.zeros(M.shape, dtype=object) for name in sorted(M.names)}
    constant = np.array([*map(exact, M.numbers.flat)], dtype=object).reshape(M.shape)
    for place, entry in affine.items():
        assert entry is not None
        constant[place] = entry.constant_term
        for name in entry.variables:
            terms[name][place] = entry.coefficient_of(name)
    left = fmpq_mat(n, n, [to_fmpq(exact(x)) for x in E.at({}).flat])
    right = np.hstack([constant, *terms.values()])
    try:
        solved = left.solve(fmpq_mat(*right.shape, [*map(to_fmpq, right.ravel().tolist())]))
    except ZeroDivisionError:
        raise ProblemError(SINGULAR_E, "E") from None
    table = np.array([*map(to_fraction, solved.entries())], dtype=object).reshape(n, -1, columns)
    varying: dict[tuple[int, int], Expression] = {}
    for i, j in np.ndindex(n, columns):
        slopes: dict[str, Fraction] = dict(zip(terms, table[i, 1:, j], strict=True))
        moving = [Chain(Number(c), (("*", Name(name)),)) for name, c in slopes.items() if c]
        if moving:
            varying[i, j] = Chain(Number(table[i, 0, j]), tuple(("+", x) for x in moving))
    return ExpressionMatrix(table[:, 0].astype(float), varying)
