"""Evaluate C (sI - A)^-1 B at many frequencies at once, accurately and in bounded memory."""

from functools import cached_property

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.linalg.conditioning import (
    Dynamics,
    centred,
    centres,
    complex_schur,
    eigenvalues,
    joined,
    main_centre,
    offsets,
    time_scales,
)
from robustctl.linalg.remembered import remembered

BATCH_ENTRIES = 2**19
CANCELLATION = 1e5  # the ratio of a sum's terms to its value that calls for a second opinion
NEAR_POLE = 1e-7  # relative distance; a double pole is computed only to sqrt(eps)
LARGE = 20  # states
MODAL_ORDER = 60  # from here on, a long sweep is worth the eigenvectors
SENSITIVE = 100.0  # the condition number of a pole at which partial fractions lose too much
PANEL = 20  # rows of a back substitution that take what lies below them in one product
NARROW = 0.25  # the share of its diagonals up to which a matrix is solved as a band


class Resolvent:
    """One triangular form of a model with states, after which a point costs O(n^2).

    A long sweep of a large model whose poles are well conditioned takes partial fractions, at O(n).

    The triangular form loses the model's pattern of zeros, and with it an exact pole or a steep
    roll-off. At such points the given matrices are also solved directly, and the answer with the
    smaller error estimate is kept. That is slow for a large model, so its rigid-body modes,
    whose triangular form would be in doubt at every frequency, are solved directly by themselves.
    """

    def __init__(self, dynamics: Dynamics, dt: float | None) -> None:
        self._dt, self._dynamics = dt, dynamics
        parts = [(part, main_centre(part.A, dt)) for part in time_scales(dynamics, dt)]
        is_large = dt is None and len(dynamics.A) > LARGE and len(parts) > 1
        self._slowest = _pole_sizes(parts[-2][0]).min() if is_large else 0.0
        is_apart = is_large and _pole_sizes(parts[-1][0]).max() < NEAR_POLE * self._slowest
        self._slow = parts.pop()[0] if is_apart else None
        blocks = [_triangular(part.shifted(centre)) for part, centre in parts]
        self._origins = np.concatenate([np.full(len(part.A), centre) for part, centre in parts])
        self._triangular = joined(blocks)
        # Within a block the rotations spread an error in any state to the largest entry of C.
        self._output_scales = np.concatenate(
            [np.full(len(block.A), np.abs(block.C).max()) for block in blocks]
        )
        sizes = np.abs(self._triangular.A)
        # The largest entry that shares a row or column with a pole sets the error in that pole.
        self._pole_scales = np.maximum(sizes.max(axis=0), sizes.max(axis=1))[:, None]

    @cached_property
    def _given(self) -> Dynamics:
        return self._dynamics.scaled(self._dt)

    @cached_property
    def _modes(self) -> tuple[ComplexArray, RealArray] | None:
        """Each pole's residue as a row, and the size of its terms; None if a pole is sensitive."""
        T, B, C = self._triangular.A, self._triangular.B, self._triangular.C
        if T.size * 2 < B.size * len(C) or (pair := _eigenvectors(T)) is None:
            return None
        V, W = pair
        residues = (C @ V).T[:, :, None] * (W @ B)[:, None]
        sizes = (self._output_scales @ np.abs(V)) * (np.abs(W) @ np.abs(B)).max(axis=1)
        return residues.reshape(len(T), -1), sizes

    def __call__(self, omega: RealArray) -> ComplexArray:
        """Values shaped (frequencies, outputs, inputs); every entry is inf at a pole."""
        (n, inputs), outputs = self._dynamics.B.shape, len(self._dynamics.C)
        values = np.empty((len(omega), outputs, inputs), dtype=complex)
        errors = np.empty(len(omega))
        with np.errstate(all="ignore"):
            doubtful = np.arange(len(omega))
            is_modal = n >= MODAL_ORDER and len(omega) >= n and self._modes is not None
            for by_modes in (True, False)[not is_modal :]:
                for batch in batches(doubtful, max(n, outputs) * inputs):
                    values[batch], errors[batch] = self._evaluate(omega[batch], by_modes)
                sizes = np.abs(values).max(axis=(1, 2))
                sound = (errors <= CANCELLATION * EPS * sizes) & np.isfinite(errors)
                doubtful = np.flatnonzero(~sound)
            band = self._band if len(doubtful) else None
            for where in batches(doubtful, n * ((band.rows if band else n) + inputs + outputs)):
                direct, direct_errors = self._solve_given(omega[where])
                better = ~(direct_errors > errors[where])
                values[where[better]] = direct[better]
        values[~np.isfinite(values).all(axis=(1, 2))] = np.inf
        return values

    def _evaluate(self, omega: RealArray, by_modes: bool) -> tuple[ComplexArray, RealArray]:
        T, B, C = self._triangular.A, self._triangular.B, self._triangular.C
        inputs = B.shape[1]
        distances = (offsets(omega, self._dt, self._origins) - np.diag(T)).T
        if by_modes and self._modes:
            residues, sizes = self._modes
            values = (1 / distances.T @ residues).reshape(len(omega), len(C), inputs)
            errors = EPS * sizes @ (1 / np.abs(distances))
        else:
            X = back_substitute(T, distances, B[:, :, None])
            values = (C @ X).reshape(len(C), inputs, -1).transpose(2, 0, 1)
            errors = EPS * (self._output_scales @ np.abs(X)).reshape(-1, len(omega)).max(axis=0)
        errors[(np.abs(distances) <= NEAR_POLE * self._pole_scales).any(axis=0)] *= 1 / NEAR_POLE
        if self._slow:
            slow, slow_errors = self._solve(self._slow, omega)
            values, errors = values + slow, errors + slow_errors
            # Only the given matrices say whether a pole is exactly on the axis.
            errors[np.abs(omega) <= NEAR_POLE * self._slowest] = np.inf
        errors[~np.isfinite(errors)] = np.inf
        return values, errors

    @cached_property
    def _band(self) -> "_Band | None":
        band = _Band(self._given, self._dt) if len(self._given.A) > LARGE else None
        return band if band and band.below + band.above < NARROW * len(self._given.A) else None

    def _solve_given(self, omega: RealArray) -> tuple[ComplexArray, RealArray]:
        if self._band and (found := self._band.solve(omega)):
            return found
        if self._band and len(omega) > 1:  # Only the points at fault need the full matrix.
            values, errors = zip(*map(self._solve_given, np.array_split(omega, 2)), strict=True)
            return np.concatenate(values), np.concatenate(errors)
        return self._solve(self._given, omega)

    def _solve(self, part: Dynamics, omega: RealArray) -> tuple[ComplexArray, RealArray]:
        A, B, C = part.A, part.B, part.C
        points = offsets(omega, self._dt, centres(np.diag(A), self._dt))
        shifted = points[:, :, None] * np.eye(len(A)) - centred(A, self._dt)
        singular = np.zeros(len(omega), dtype=bool)
        try:
            inverse = np.linalg.inv(shifted)
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(shifted)[0] == 0
            shifted[singular] = np.eye(len(A))
            inverse = np.linalg.inv(shifted)
        X = inverse @ B
        values = C @ X
        errors = EPS * (np.abs(C @ inverse) @ np.abs(shifted) @ np.abs(X)).max(axis=(1, 2))
        values[singular], errors[singular] = np.inf, 0.0
        return values, errors


def back_substitute(T: ComplexArray, distances: ComplexArray, B: np.ndarray) -> ComplexArray:
    """(sI - T)^-1 B for a triangular T, given s - diag(T) with a column for each point s.

    B is indexed (row, input, point), and the result has its last two axes as one.
    """
    n, inputs = B.shape[:2]
    X = np.empty((n, inputs, distances.shape[1]), dtype=complex)
    X[:] = B
    flat = X.reshape(n, -1)
    for stop in range(n, 0, -PANEL):
        start = max(stop - PANEL, 0)
        if stop < n:
            flat[start:stop] += T[start:stop, stop:] @ flat[stop:]
        for row in reversed(range(start, stop)):
            flat[row] += T[row, row + 1 : stop] @ flat[row + 1 : stop]
            X[row] /= distances[row]
    return flat


@remembered
def _eigenvectors(T: ComplexArray) -> tuple[ComplexArray, ComplexArray] | None:
    """Those of a triangular matrix, in the order of its diagonal, and their inverse."""
    try:
        poles, V = np.linalg.eig(T)
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        return None
    is_sound = np.array_equal(poles, np.diag(T)) and np.linalg.norm(W, axis=1).max() < SENSITIVE
    return (V.astype(complex), W.astype(complex)) if is_sound else None


class _Band:
    """A model whose A has few diagonals, as a rod or a chain has. A point costs O(n)."""

    def __init__(self, dynamics: Dynamics, dt: float | None) -> None:
        self._dynamics, self._dt = dynamics, dt
        rows, columns = np.nonzero(dynamics.A)
        self.below = int((rows - columns).max(initial=0))
        self.above = int((columns - rows).max(initial=0))
        self.rows = 2 * self.below + self.above + 1  # LAPACK's, with room for the pivoting

    @cached_property
    def _packed(self) -> RealArray:
        """A row for each column of -A."""
        A = centred(self._dynamics.A, self._dt)
        packed, (rows, columns) = np.zeros((len(A), self.rows)), np.nonzero(A)
        packed[columns, self.below + self.above + rows - columns] = -A[rows, columns]
        return packed

    def solve(self, omega: RealArray) -> tuple[ComplexArray, RealArray] | None:
        """Values and error estimates, with all points as the diagonal blocks of one band.

        None at a pole or an overflow, which would spread to the other blocks.
        """
        A, B, C = self._dynamics.A, self._dynamics.B, self._dynamics.C
        count, n, widths = len(omega), len(A), (self.below, self.above)
        shifted = np.tile(self._packed.astype(complex), (count, 1, 1))
        shifted[:, :, sum(widths)] += offsets(omega, self._dt, centres(np.diag(A), self._dt))
        lapack = scipy.linalg.lapack
        LU, pivots, singular = lapack.zgbtrf(shifted.reshape(-1, self.rows).T, *widths)
        if singular:
            return None
        X, Y = (
            lapack.zgbtrs(LU, *widths, np.tile(M, (count, 1)), pivots, trans=transposed)[0]
            for transposed, M in enumerate((B, C.T))
        )
        X, Y = X.reshape(count, n, -1), np.abs(Y).reshape(count, n, -1)
        sizes, spread = np.abs(X), np.zeros((count, n + sum(widths), B.shape[1]))
        for k in range(sum(widths) + 1):
            spread[:, k : k + n] += np.abs(shifted[:, :, self.below + k, None]) * sizes
        errors = EPS * (Y.swapaxes(1, 2) @ spread[:, self.above : self.above + n]).max(axis=(1, 2))
        return (C @ X, errors) if np.isfinite(errors).all() else None


def _pole_sizes(part: Dynamics) -> RealArray:
    return np.abs(eigenvalues(part.A))


def _triangular(block: Dynamics) -> Dynamics:
    T, Z = complex_schur(block.A)
    return Dynamics(T, Z.conj().T @ block.B, block.C @ Z)


def batches(indices: np.ndarray, entries_each: int, most: int = BATCH_ENTRIES) -> list[np.ndarray]:
    """The indices in parts whose work arrays have at most `most` entries, or one index each."""
    size = max(1, most // entries_each)
    return [indices[start : start + size] for start in range(0, len(indices), size)]
