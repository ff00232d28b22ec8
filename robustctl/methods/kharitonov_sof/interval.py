"""Interval plants and their four Kharitonov plants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from robustctl.systems.arrays import RealArray
from robustctl.systems.expression import exact
from robustctl.systems.statespace import StateSpace

Ends = tuple[Fraction, Fraction]

# The end, low or high, that the coefficients of 1, s, s^2 and s^3 take; the pattern repeats.
PATTERNS = {"K1": (0, 0, 1, 1), "K2": (1, 1, 0, 0), "K3": (1, 0, 0, 1), "K4": (0, 1, 1, 0)}


def kharitonov(coefficients: Sequence[Ends]) -> dict[str, list[Fraction]]:
    """The four Kharitonov polynomials. Coefficients go in and come out lowest power first."""
    return {
        name: [ends[pattern[power % 4]] for power, ends in enumerate(coefficients)]
        for name, pattern in PATTERNS.items()
    }


@dataclass(frozen=True, eq=False)
class IntervalPlant:
    """(s^n + beta_{n-1} s^{n-1} + ... + beta_0) z = b u,  y = N (1, s, ..., s^n)' z + D u.

    Each beta_i lies between its own two ends, independently of the others. b is one row. The
    state is z and its first n - 1 derivatives. A biproper transfer function uses the last column
    of N and not D, since its numerator is what stays fixed as beta moves.
    """

    beta: tuple[Ends, ...]
    b: RealArray
    N: RealArray
    D: RealArray

    @property
    def order(self) -> int:
        return len(self.beta)

    @property
    def inputs(self) -> int:
        return self.D.shape[1]

    def expanded(self, factor: float) -> "IntervalPlant":
        """The same plant with every interval `factor` times as wide, about its centre."""
        growth = (exact(factor) - 1) / 2
        beta = tuple((lo - growth * (hi - lo), hi + growth * (hi - lo)) for lo, hi in self.beta)
        return replace(self, beta=beta)

    def member(self, beta: Sequence[Fraction]) -> StateSpace:
        """The companion realisation for one choice of coefficients."""
        last_row = -np.array([beta], dtype=float)
        A = np.vstack([np.eye(self.order, k=1)[:-1], last_row])
        B = np.vstack([np.zeros((self.order - 1, self.inputs)), self.b])
        highest = self.N[:, -1:]
        return StateSpace(A, B, self.N[:, :-1] + highest @ last_row, self.D + highest @ self.b)

    def vertices(self) -> dict[str, StateSpace]:
        return {name: self.member(beta) for name, beta in kharitonov(self.beta).items()}
