"""The referee's reading of a linear problem: the model, the cones and the cost as written."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Name
from robustctl.algebra.parser import parse
from robustctl.certify import realisation
from robustctl.certify.balls import rational, rationals
from robustctl.certify.entries import value_of
from robustctl.certify.hull import Hull
from robustctl.certify.lq import ball_matrix, floats, unreachable_polynomial, working_precision
from robustctl.certify.ranges import ends, seeded_points, vertices, widened
from robustctl.certify.roots import root_stability
from robustctl.certify.written import Written
from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.guaranteed_cost.problem import GuaranteedCostProblem
from robustctl.methods.guaranteed_cost.result import FixedMode
from robustctl.uncertain.model import DescriptorForm, Interval, Parameter

SAME_MODE = 1e-6
SAME_PLANT = 1e-8  # relative to an entry, or to a coordinate
SAMPLED_CORNERS = 8


@dataclass(frozen=True, eq=False)
class AffinePlant:
    """x' = (A + sum q_i D_i) x + B v with |q_i| <= r_i, and the cost x'Qx + v'Rv.

    The input is v = u + R^-1 N'x, which has no cross term. `terms` has each r_i and D_i.
    """

    A: RealArray
    B: RealArray
    Q: RealArray
    R: RealArray
    terms: dict[str, tuple[float, RealArray]]

    @property
    def G(self) -> RealArray:
        return self.B @ np.linalg.solve(self.R, self.B.T)


@dataclass(frozen=True, eq=False)
class WrittenBox:
    """Of the polytope it reads only what was written: the model, the cones and the factor."""

    problem: GuaranteedCostProblem

    @property
    def discrete(self) -> bool:
        return bool(self.problem.plant.model.dt)

    @property
    def _form(self) -> Any:
        return self.problem.plant.model.form

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of E, A and B, and the size of each cone's term."""
        plant, form = self.problem.plant, self._form
        names = form.A.names | form.B.names | getattr(form, "E", form.A).names
        used = [p for p in plant.model.parameters if p.name in names]
        sizes = [Parameter(name, 0.0, Interval(-1.0, 1.0)) for name in self._cones]
        return widened([*used, *sizes], plant.factor)

    @cached_property
    def centre(self) -> dict[str, float]:
        return {p.name: (ends(p)[0] + ends(p)[-1]) / 2 for p in self.parameters}

    @cached_property
    def hull(self) -> Hull:
        return Hull(self._form, self.parameters, self._cones)

    @cached_property
    def _cones(self) -> dict[str, np.ndarray]:
        return {f"cone {k}": rationals(D) for k, D in enumerate(self.problem.plant.cones, 1)}

    def matrices(self, q: dict[str, float], exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """A and B: rational, or floating point if the plant is large and they need not be."""
        G = Written(self.problem.plant.model, q)
        floating = G.is_large and not exact
        A, B, *_ = G.matrices(floating)
        if self._cones:
            extra = sum(D * rational(q[name]) for name, D in self._cones.items())
            if isinstance(self._form, DescriptorForm):
                E = rationals(self._form.E.numbers)
                for place, entry in self._form.E.varying.items():
                    E[place] = value_of(entry, G.values)
                extra = realisation.solved(E, np.asarray(extra), "E is singular")
            A = A + np.asarray(extra, dtype=A.dtype)
        return A, B

    def closed(self, q: dict[str, float], K: Any) -> Any:
        A, B = map(ball_matrix, self.matrices(q))
        return A - B * K

    def without_cross_term(self, A: Any, B: Any) -> tuple[Any, Any, Any, Any]:
        """A, B, Q and R, in balls, for the input u + R^-1 N'x."""
        cost = self.problem.cost
        Q, R, N = map(ball_matrix, (cost.Q, cost.R, cost.N))
        S = R.solve(N.transpose())
        return A - B * S, B, Q - N * S, R

    def affine(self, coordinates: Mapping[str, Interval] | None) -> AffinePlant:
        """In the parameters, or else in `coordinates`; a NumericalError if it is not so."""
        with working_precision(len(self.problem.cost.Q)):
            middle, terms = self._steps() if coordinates is None else self._fitted(coordinates)
            n = len(middle)
            A, B, Q, R = map(
                floats, self.without_cross_term(*map(ball_matrix, np.hsplit(middle, [n])))
            )
        moved = (r * np.abs(D[:, n:]) > SAME_PLANT * np.abs(B) for r, D in terms.values())
        if self.discrete or any(map(np.any, moved)):
            raise NumericalError("the Riccati bounds need continuous time and a known B")
        return AffinePlant(A, B, Q, R, {name: (r, D[:, :n]) for name, (r, D) in terms.items()})

    def _steps(self) -> tuple[np.ndarray, dict[str, tuple[float, RealArray]]]:
        if not self.hull.is_affine:
            raise NumericalError("the plant is not affine in its parameters")
        middle, terms = np.hstack(self.matrices(self.centre)), {}
        for p in self.parameters:
            high = ends(p)[-1]
            step = (np.hstack(self.matrices(self.centre | {p.name: high})) - middle).astype(float)
            if step.any():
                radius = float(rational(high) - rational(self.centre[p.name]))
                terms[p.name] = radius, step / radius
        return middle, terms

    def _fitted(
        self, coordinates: Mapping[str, Interval]
    ) -> tuple[np.ndarray, dict[str, tuple[float, RealArray]]]:
        """By least squares at seeded points, where the fit must be exact and the ranges hold."""
        known = {p.name.replace(" ", "__"): Name(p.name) for p in self.parameters}
        try:
            functions = [parse(re.sub(r"\bcone (?=\d)", "cone__", x), known) for x in coordinates]
        except ProblemError as error:
            raise NumericalError(f"a coordinate cannot be read: {error.cause}") from None
        points = seeded_points(self.parameters, 2 * len(functions) + 4)
        points += vertices(self.parameters, SAMPLED_CORNERS)
        exact = [{name: rational(value) for name, value in q.items()} for q in points]
        bounds = np.array([(q.low, q.high) for q in coordinates.values()]).reshape(-1, 2)
        plants = np.array([np.hstack(self.matrices(q, exact=True)) for q in points])
        try:
            values = np.array([[value_of(f, q) for f in functions] for q in exact], dtype=object)
            X = ball_matrix(np.insert(values - rationals(bounds.mean(axis=1)), 0, 1, axis=1))
            Y = ball_matrix((plants - plants[0]).reshape(len(points), -1))
            fit = (X.transpose() * X).solve(X.transpose() * Y)
        except ZeroDivisionError:
            raise NumericalError("the coordinates are not independent functions") from None
        found, slack = values.astype(float), SAME_PLANT * np.abs(bounds).max(axis=1, initial=0)
        inside = (bounds[:, 0] - slack <= found) & (found <= bounds[:, 1] + slack)
        sizes = np.abs(plants.astype(float)).max(axis=0).ravel()
        if not (inside.all() and (np.abs(floats(X * fit - Y)) <= SAME_PLANT * sizes).all()):
            raise NumericalError("the coordinates and their ranges do not hold the plant")
        offset, *slopes = floats(fit).reshape(-1, *plants[0].shape)
        radii = (np.ptp(bounds, axis=1) / 2).tolist()
        terms = dict(zip(coordinates, zip(radii, slopes, strict=True), strict=True))
        return plants[0].astype(float) + offset, terms

    def has_fixed_mode(self, witness: FixedMode) -> bool:
        """Whether the stated mode is out of reach, and too slow."""
        A, B = self.matrices(witness.parameters, exact=True)
        dt, hidden = self.problem.plant.model.dt, unreachable_polynomial(A, B)
        # The largest entry would depend on the units of the states; this spectral radius does not.
        size = np.abs(np.linalg.eigvals(np.abs(A.astype(float)))).max() + witness.shift
        return any(
            abs(complex(root) - witness.mode) <= SAME_MODE ** (1 / count) * size
            and not root_stability(lambda p=factor: p, dt, witness.shift)  # type: ignore[misc]
            for factor, count in hidden.factor()[1]
            for root, _ in factor.complex_roots()
        )
