"""State-space realisation of a matrix of transfer functions, decided in exact arithmetic.

A pole that several entries share becomes one state, as it is one mode of the plant. A factor
common to the numerator and denominator of one entry stays, as a hidden mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy
from numpy.typing import NDArray

from robustctl.errors import ProblemError
from robustctl.systems.statespace import StateSpace

Coefficients = list[Fraction]
"""Highest power first, with no leading zero; the zero polynomial is empty."""

Exact = NDArray[np.object_]


@dataclass(frozen=True)
class _Entry:
    row: int
    column: int
    remainder: Coefficients
    den: Coefficients


def realise(
    entries: Sequence[Sequence[tuple[Coefficients, Coefficients]]], dt: float | None
) -> StateSpace:
    """Realise a matrix whose entries are pairs of numerator and denominator."""
    D = np.zeros((len(entries), len(entries[0])))
    visible: list[_Entry] = []
    hidden: list[_Entry] = []
    for row, column in np.ndindex(D.shape):
        num, den = entries[row][column]
        quotient, remainder = divide(_trimmed(num), den)
        if len(quotient) > 1:
            raise ProblemError(
                f"it is improper (numerator of degree {len(num) - 1} over denominator of degree "
                f"{len(den) - 1}), so it cannot be built; add a filter pole"
            )
        D[row, column] = quotient[0] if quotient else 0
        common = _gcd(den, remainder) if D.size > 1 else [Fraction(1)]
        visible.append(_Entry(row, column, divide(remainder, common)[0], divide(den, common)[0]))
        hidden.append(_Entry(row, column, [], common))

    parts = [_minimal(group, D.shape) for group in _sharing_poles(visible)]
    parts += [_companion(entry, D.shape) for entry in hidden]
    A, B, C = ([part[index].astype(float) for part in parts] for index in range(3))
    return _equilibrated(StateSpace(scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), D, dt))


def over_common_denominator(
    ratios: Sequence[tuple[Coefficients, Coefficients]],
) -> tuple[Exact, Coefficients]:
    """Rows of numerator coefficients for proper ratios, and their least common denominator."""
    common = [Fraction(1)]
    for _, den in ratios:
        common = list(np.convolve(np.array(common), np.array(divide(den, _gcd(common, den))[0])))
    rows = np.full((len(ratios), len(common)), Fraction(0), dtype=object)
    for row, (num, den) in zip(rows, ratios, strict=True):
        product = np.convolve(np.array(_trimmed(num) or num[:1]), np.array(divide(common, den)[0]))
        row[len(row) - len(product) :] = product
    return rows, common


def _trimmed(polynomial: Coefficients) -> Coefficients:
    return next((polynomial[i:] for i, value in enumerate(polynomial) if value), [])


def divide(top: Coefficients, bottom: Coefficients) -> tuple[Coefficients, Coefficients]:
    quotient: Coefficients = []
    remainder = list(top)
    for _ in range(len(top) - len(bottom) + 1):
        quotient.append(remainder.pop(0) / bottom[0])
        for index, value in enumerate(bottom[1:]):
            remainder[index] -= quotient[-1] * value
    return quotient, _trimmed(remainder)


def _gcd(first: Coefficients, second: Coefficients) -> Coefficients:
    while second:
        first, second = [value / second[0] for value in second], divide(first, second)[1]
    return [value / first[0] for value in first]


def _sharing_poles(entries: list[_Entry]) -> list[list[_Entry]]:
    groups: list[list[_Entry]] = []
    for entry in entries:
        joined, apart = [entry], []
        for group in groups:
            if any(len(_gcd(entry.den, other.den)) > 1 for other in group):
                joined = group + joined
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def _companion(entry: _Entry, shape: tuple[int, ...]) -> tuple[Exact, Exact, Exact]:
    n = len(entry.den) - 1
    A = np.eye(n, k=1, dtype=object)
    B = np.zeros((n, shape[1]), dtype=object)
    C = np.zeros((shape[0], n), dtype=object)
    if n:
        A[-1] = [-value / entry.den[0] for value in entry.den[:0:-1]]
        B[-1, entry.column] = 1
        C[entry.row, : len(entry.remainder)] = [v / entry.den[0] for v in entry.remainder[::-1]]
    return A, B, C


def _minimal(group: list[_Entry], shape: tuple[int, ...]) -> tuple[Exact, Exact, Exact]:
    parts = [_companion(entry, shape) for entry in group]
    if len(parts) == 1:
        return parts[0]
    blocks, inputs, outputs = zip(*parts, strict=True)
    A, B, C = _observable(scipy.linalg.block_diag(*blocks), np.vstack(inputs), np.hstack(outputs))
    A, C, B = _observable(A.T, C.T, B.T)
    return A.T, B.T, C.T


def _observable(A: Exact, B: Exact, C: Exact) -> tuple[Exact, Exact, Exact]:
    """Restrict to z = W x, W being the reduced row echelon form of the observability matrix."""
    basis: dict[int, Exact] = {}
    pending = list(C)
    while pending:  # Each new basis row adds one candidate, and there are at most len(A).
        row = pending.pop()
        for pivot, known in basis.items():
            row = row - row[pivot] * known if row[pivot] else row
        if not row.any():
            continue
        pivot = int(np.argmax(np.abs(row)))
        row = row / Fraction(row[pivot])
        basis = {key: known - known[pivot] * row for key, known in basis.items()} | {pivot: row}
        pending.append(row @ A)
    pivots = sorted(basis)
    W = np.array([basis[pivot] for pivot in pivots], dtype=object).reshape(-1, len(A))
    return W @ A[:, pivots], W @ B, C[:, pivots]


def _equilibrated(system: StateSpace) -> StateSpace:
    """Rescale the states by powers of two: a companion form can span many decades."""
    n = system.order
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = system.A
    bordered[:n, n] = np.abs(system.B).sum(axis=1)
    bordered[n, :n] = np.abs(system.C).sum(axis=0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers that it then ignores.
        scales = scipy.linalg.matrix_balance(bordered, permute=False, separate=True)[1][0]
    T = scales[:n] / scales[n]
    A, B, C = system.A * T / T[:, None], system.B / T[:, None], system.C * T
    return StateSpace(A, B, C, system.D, system.dt)
