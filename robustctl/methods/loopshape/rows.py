"""Blocks of convex inequalities, their tangents, and Farkas's proof that they conflict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.methods.loopshape.result import Conflict

CANCELLED = 1e-10  # what may be left of a parameter's terms, relative to their sizes
ADJUSTMENT = 0.05  # the most by which a stored multiplier may be off, relatively
CLEAR_GAP = 1e-8  # how negative the combined bound must be, relative to its terms


@dataclass(frozen=True, eq=False)
class ConvexRows:
    """A x + |C x| <= b, row by row, in terms of about `scale`. Row k is at `places`[k] `unit`."""

    A: RealArray
    b: RealArray
    places: RealArray
    unit: str = "rad/s"
    C: ComplexArray | None = None
    tolerance: float = 0.0  # the excess that a search may leave, for rows that are no demand
    scale: float = 1.0
    others: tuple[ComplexArray, ...] = ()  # further moduli, added to that of C

    @property
    def sizes(self) -> RealArray:
        return self.scale + np.abs(self.b)

    def excess(self, x: RealArray) -> RealArray:
        """By how much each row is violated, relative to its bound."""
        return (self.A @ x + sum(np.abs(C @ x) for C in self._moduli) - self.b) / self.sizes

    def cut(self, name: str, index: int, x: RealArray) -> Conflict:
        """The tangent that touches a row at x."""
        first, *others = [float(np.angle(C[index] @ x)) for C in self._moduli] or [0.0]
        return Conflict(name, index, first, 0.0, tuple(others))

    def tangent(self, cut: Conflict) -> RealArray:
        """An `a` for which the row implies a x <= b, whatever the angles."""
        pairs = zip(self._moduli, (cut.angle, *cut.other_angles), strict=False)
        return self.A[cut.index] + sum((C[cut.index] * np.exp(-1j * a)).real for C, a in pairs)

    @property
    def _moduli(self) -> tuple[ComplexArray, ...]:
        return () if self.C is None else (self.C, *self.others)


Constraints = Mapping[str, ConvexRows]


def stacked(constraints: Constraints, cuts: Sequence[Conflict]) -> tuple[RealArray, RealArray]:
    """A and b of the linear inequalities A x <= b that `cuts` name."""
    A = [constraints[cut.constraint].tangent(cut) for cut in cuts]
    return np.array(A), np.array([constraints[cut.constraint].b[cut.index] for cut in cuts])


def proves_infeasible(constraints: Constraints, conflicts: Sequence[Conflict]) -> bool:
    """Farkas: y >= 0 with y'A = 0 and y'b < 0 turns A x <= b into 0 < 0.

    The proof is exact for rows whose entries differ from ours by at most the part CANCELLED.
    Rows that were rounded another way cancel only with slightly other multipliers, so the nearest
    that do are taken.
    """
    if not conflicts or not all(
        term.constraint in constraints and 0 <= term.index < len(constraints[term.constraint].b)
        for term in conflicts
    ):
        return False
    A, b = stacked(constraints, conflicts)
    y = np.array([term.multiplier for term in conflicts])
    terms = (y[:, None] * A / (np.abs(y) @ np.abs(A) + np.finfo(float).tiny)).T
    if not np.isfinite(terms).all():
        return False
    changes = np.linalg.lstsq(terms, -terms.sum(axis=1), rcond=CANCELLED)[0]
    y = y * (1 + changes) if np.abs(changes).max() <= ADJUSTMENT else y
    cancelled = np.abs(y @ A) <= CANCELLED * (y @ np.abs(A))
    sizes = np.minimum([constraints[term.constraint].scale for term in conflicts], 1) + np.abs(b)
    return bool((y >= 0).all() and cancelled.all() and y @ b < -CLEAR_GAP * (y @ sizes))


def half_planes(
    normal: ComplexArray, L: ComplexArray, b: RealArray, omega: RealArray, C: ComplexArray | None
) -> ConvexRows:
    """|C x| <= b + Re(normal L x)."""
    return ConvexRows(-(normal[:, None] * L).real, b, omega, C=C)
