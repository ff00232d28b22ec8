"""One plant of a family, and the peaks and poles of its loop with their gradients in theta.

The controller's states join the plant, so that M = [[A, B], [C, D]] is a static gain. A peak's
gradient is that at its frequency and its worst perturbation (Danskin's theorem). Real parameters
are fixed in a scenario, and complex blocks are not: their worst case is found at each frequency.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.analysis.mu.skewed import SkewedGain
from robustctl.certify.mu.written import WrittenLoop
from robustctl.certify.worst_case.figures import BOX, GAIN, Question
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.errors import NumericalError
from robustctl.lti.frequencies import highest_frequency
from robustctl.lti.interconnect import block_diagonal, lower_lft, series
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import with_pade
from robustctl.uncertain.blocks import Block, FullBlock, RealScalar
from robustctl.uncertain.factors import RowFactor, Weight, factored_weight, row_gains
from robustctl.uncertain.lft import ParametricPlant
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.weighting import weighted_loop

PER_DECADE = 7
BEYOND, FAR = 10.0, 3e3  # factors beyond the poles: the grid's ends, and what stands for 0 and inf
MOST_PEAKS, RIVAL_SHARE = 8, 0.5
ZOOM, ZOOMS, FLAT = 12.0, 3, 1e-6
SAME_NORM, SAME_SKEWED = 1e-4, 1e-2  # relative, between a gain by modes and a direct one
MEETING = 0.99
_MIXTURES = np.vstack([np.eye(2), np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)])
_BESIDE = np.arange(-1, 2)[:, None]
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class DesignPlant:
    """A written loop, and what puts its weights round a rational plant."""

    written: WrittenLoop
    build: Callable[[ParametricPlant], UncertainLoop]

    @property
    def has_real_blocks(self) -> bool:
        blocks = uncertain_blocks(self.written)
        return bool(self.written.ranges) or any(block.kind == "real" for block in blocks)

    @property
    def has_complex_blocks(self) -> bool:
        return any(block.kind != "real" for block in uncertain_blocks(self.written))


@dataclass(frozen=True, eq=False)
class Channel:
    """The rows and columns that a question's blocks close, and the factors on those rows."""

    rows: np.ndarray
    columns: np.ndarray
    gain: SkewedGain
    factors: tuple[RowFactor, ...]


@dataclass(frozen=True, eq=False)
class Scenario:
    """The plant at these `values`, with Pade factors of the order `pade` for its dead times.

    `blocks` has a value for each written block, of which only the real ones count.
    """

    plant: DesignPlant
    questions: Sequence[Question]
    values: Mapping[str, float]
    blocks: tuple[ComplexArray, ...]
    pade: int

    @cached_property
    def system(self) -> StateSpace:
        """Without the weights."""
        return with_pade(self.plant.written.plant.delay_system(self.values), self.pade)

    @cached_property
    def bare(self) -> StateSpace:
        """From the controls to the measurements."""
        G, m, p = self.system, self.plant.written.controls, self.plant.written.measurements
        return StateSpace(G.A, G.B[:, -m:], G.C[-p:], G.D[-p:, -m:], G.dt)

    @cached_property
    def loop(self) -> UncertainLoop:
        if self.plant.written.blocks:
            return self.plant.build(ParametricPlant(self.system))
        return weighted_loop(ParametricPlant(self.bare), (), {"S": Weight(StateSpace.static(0.0))})

    @cached_property
    def tapped(self) -> tuple[StateSpace, dict[Question, Channel]]:
        """With signals added at the plant's output and input, and rows for each question."""
        loop, P = self.loop, self._with_real_blocks()
        m, p, n = loop.controls, loop.measurements, P.order
        reads, drives = P.outputs - p, P.inputs - m
        x, w, noise, load, u = np.vsplit(
            np.eye(n + drives + p + 2 * m), np.cumsum([n, drives, p, m])
        )
        applied = np.vstack([w, u + load])
        z, y = np.vsplit(P.C @ x + P.D @ applied, [reads])
        signals = {"S": y + noise, "T": y, "KS": u, "GS": y}
        signals |= {"outputs": y + noise / 2, "inputs": u + load / 2}
        placed = loop.structure.placed()
        held = [each for each in placed[: len(placed) - loop.performance] if _is_complex(each[0])]
        rows, filters, channels = [z], [StateSpace.static(np.eye(reads))], {}
        for question in self.questions:
            own, factors = [placed[-1]] if question == GAIN else [], list(loop.factors)
            if question not in (BOX, GAIN):
                signal, first = signals[question.kind], sum(map(len, rows))
                W = Weight(StateSpace.static(1.0))
                W = (factored_weight(question.weight) if question.weight else W).repeated(
                    len(signal)
                )
                rows, filters = [*rows, signal], [*filters, W.stable]
                factors += [replace(each, row=first + each.row) for each in W.factors]
                start, size = (drives + p, m) if question.kind in ("GS", "inputs") else (drives, p)
                own = _own_blocks(question, slice(first, first + len(signal)), start, size)
            channels[question] = _channel([*held, *own], len(held) * bool(own), factors)
        S = np.vstack([*rows, y + noise])
        G = StateSpace(P.A, P.B @ applied[:, n:], S[:, :n], S[:, n:], P.dt)
        return series(G, block_diagonal(*filters, StateSpace.static(np.eye(p)))), channels

    def _with_real_blocks(self) -> StateSpace:
        P, placed = self.loop.plant, self.loop.structure.placed()
        Delta = np.zeros((P.inputs, P.outputs))
        for (block, z, w), value in zip(placed, self.blocks, strict=False):
            Delta[w, z] = 0.0 if _is_complex(block) else value.real
        if not Delta.any():
            return P
        twice = StateSpace(P.A, np.tile(P.B, 2), np.tile(P.C, (2, 1)), np.tile(P.D, (2, 2)), P.dt)
        return lower_lft(twice, StateSpace.static(Delta))

    @cached_property
    def _augmented(self) -> dict[tuple[int, bool], "_Augmented"]:
        return {}

    def closed(self, M: RealArray, slopes: RealArray, order: int, is_bare: bool) -> "ClosedLoop":
        """Under u = K y. A bare loop has no weights, and so only the poles that are its own."""
        is_bare = is_bare and not self.blocks
        if (order, is_bare) not in self._augmented:
            P = self.bare if is_bare else self.tapped[0]
            sizes = len(M) - order, M.shape[1] - order
            self._augmented[order, is_bare] = _Augmented(P, order, *sizes)
        return ClosedLoop(self._augmented[order, is_bare], M, slopes)


def _is_complex(block: Block) -> bool:
    return not isinstance(block, RealScalar)


def _own_blocks(
    question: Question, rows: slice, start: int, size: int
) -> list[tuple[Block, slice, slice]]:
    if not question.is_disk:
        return [(FullBlock(size, rows.stop - rows.start), rows, slice(start, start + size))]
    places = zip(range(rows.start, rows.stop), range(start, start + size), strict=True)
    return [(FullBlock(1, 1), slice(z, z + 1), slice(w, w + 1)) for z, w in places]


def _channel(
    placed: Sequence[tuple[Block, slice, slice]], held: int, factors: Sequence[RowFactor]
) -> Channel:
    blocks, z, w = zip(*placed, strict=True)
    rows = np.r_[z].tolist()
    own = tuple(replace(each, row=rows.index(each.row)) for each in factors if each.row in rows)
    return Channel(np.r_[z], np.r_[w], SkewedGain(blocks, held), own)


class _Augmented:
    """The controller's states come first. In discrete time A is A - I, which keeps its digits."""

    def __init__(self, P: StateSpace, order: int, controls: int, measurements: int) -> None:
        z, w, n = P.outputs - measurements, P.inputs - controls, order + P.order
        states = ((order, 0), (order, 0))
        self.dt, self.A = P.dt, np.pad(P.A, states) - np.eye(n) * bool(P.dt)
        self.B1, self.B2 = np.pad(P.B[:, :w], ((order, 0), (0, 0))), np.pad(P.B[:, w:], states)
        self.C1, self.C2 = np.pad(P.C[:z], ((0, 0), (order, 0))), np.pad(P.C[z:], states)
        self.B2[:order, :order] = self.C2[:order, :order] = np.eye(order)
        self.D11, self.D12 = P.D[:z, :w], np.pad(P.D[:z, w:], ((0, 0), (order, 0)))
        self.D21, self.D22 = np.pad(P.D[z:, :w], ((order, 0), (0, 0))), np.pad(P.D[z:, w:], states)
        self.is_direct = bool(self.D22.any())


class ClosedLoop:
    """`poles` are in s, or in z - 1. Raises LinAlgError if the loop is ill-posed."""

    def __init__(self, P: _Augmented, M: RealArray, slopes: RealArray) -> None:
        if P.is_direct:
            inverse = np.linalg.inv(np.eye(len(P.D22)) - P.D22 @ M)
            M = M @ inverse
            slopes = (np.eye(len(M)) + M @ P.D22) @ slopes @ inverse
        self.P, self.dt, self.gain, self.slopes = P, P.dt, M, slopes.reshape(len(slopes), -1).T
        self.A = P.A + P.B2 @ M @ P.C2
        poles, self.V = np.linalg.eig(self.A)
        self.poles = poles + 0j

    @cached_property
    def W(self) -> np.ndarray:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(self.V)
        return np.linalg.pinv(self.V)

    @cached_property
    def decays(self) -> RealArray:
        """-Re s, or (1 - |z|) / dt."""
        x = self.poles
        return (
            -(2 * x.real + np.abs(x) ** 2) / (1 + np.abs(1 + x)) / self.dt if self.dt else -x.real
        )

    def pole_gradients(self, chosen: np.ndarray, normals: ComplexArray) -> RealArray:
        """Of each chosen pole's motion along its normal."""
        left = (self.W[chosen] @ self.P.B2) * normals.conj()[:, None]
        return self._gradients(left, (self.P.C2 @ self.V[:, chosen]).T)

    def decay_gradients(self, chosen: np.ndarray) -> RealArray:
        z = 1 + self.poles[chosen]
        normals = np.exp(1j * np.angle(z)) / self.dt if self.dt else np.ones_like(z)
        return -self.pole_gradients(chosen, normals)

    def _gradients(self, left: ComplexArray, right: ComplexArray) -> RealArray:
        outer = (left[:, :, None] * right[:, None, :]).real
        return np.asarray(outer.reshape(len(left), len(self.slopes)) @ self.slopes)

    def grid(self, extra: Sequence[float]) -> RealArray:
        """Even steps in the logarithm, with points on and beside each resonance."""
        s, top = self.poles[self.poles.imag >= 0], highest_frequency(self.dt)
        s = np.log(1 + s[np.abs(1 + s) > 1e-3]) / self.dt if self.dt else s
        sizes = np.append(np.abs(s), [top] if self.dt else [] if len(s) else [1.0])
        low, high = sizes.min() / BEYOND, min(sizes.max() * BEYOND, top)
        count = int(PER_DECADE * np.log10(high / low)) + 2
        ringing = s[s.imag > -s.real]
        points = [low * (high / low) ** (np.arange(count) / (count - 1)), extra]
        points += [ringing.imag + k * ringing.real for k in (-1, 0, 1)]
        points.append([low / BEYOND, low / FAR, high * BEYOND, high * FAR])
        omega = np.sort(np.minimum(np.concatenate(points), top))
        return omega[omega - np.concatenate([[0.0], omega[:-1]]) > 1e-10 * omega]

    def response_gram(self, channel: Channel, grid: RealArray) -> RealArray:
        """A step's square in this matrix is that of the change in the response, beside its peak,
        and in the logarithm of the return difference, summed over the decades.
        """
        P, rows, columns = self.P, channel.rows, channel.columns
        x = np.expm1(1j * self.dt * grid) if self.dt else 1j * grid
        inverse = np.linalg.inv(x[:, None, None] * np.eye(len(self.A)) - self.A)
        D12, D21 = P.D12[rows], P.D21[:, columns]
        B, C = P.B1[:, columns] + P.B2 @ self.gain @ D21, P.C1[rows] + D12 @ self.gain @ P.C2
        scaled = row_gains(channel.factors, len(rows), grid, self.dt) if channel.factors else 1.0
        response = (C @ inverse @ B + P.D11[rows][:, columns] + D12 @ self.gain @ D21) * scaled
        left = (C @ inverse @ P.B2 + D12) * scaled / (channel.gain.gains(response).max() + _TINY)
        slopes, gram = self.slopes.T.reshape(-1, *self.gain.shape), np.zeros(1)
        for L, X in zip(left, P.C2 @ inverse, strict=True):
            changes = (L @ slopes @ (X @ B + D21)).reshape(len(slopes), -1)
            changes = np.column_stack([changes, (X @ P.B2).T.ravel() @ self.slopes]).view(float)
            gram = gram + changes @ changes.T
        return gram / PER_DECADE

    def peaks(self, channel: Channel, grid: RealArray) -> tuple[RealArray, RealArray, ComplexArray]:
        """The logarithms of the highest local maxima, their gradients, and their places."""
        P, rows, columns = self.P, channel.rows, channel.columns
        D12, D21 = P.D12[rows], P.D21[:, columns]
        through = D12 @ self.gain
        B, C = P.B1[:, columns] + P.B2 @ (self.gain @ D21), P.C1[rows] + through @ P.C2
        D, unit = P.D11[rows][:, columns] + through @ D21, np.eye(len(self.A))
        residues = (C @ self.V).T[:, :, None] * (self.W @ B)[:, None, :]

        def points(omega: RealArray) -> ComplexArray:
            return np.asarray(np.expm1(1j * self.dt * omega) if self.dt else 1j * omega, complex)

        def factors(omega: RealArray) -> ComplexArray | float:
            return row_gains(channel.factors, len(rows), omega, self.dt) if channel.factors else 1.0

        def by_modes(omega: RealArray) -> RealArray:
            terms = (1 / (points(omega)[:, None] - self.poles)) @ residues.reshape(
                len(unit), D.size
            )
            return channel.gain.gains((terms.reshape(-1, *D.shape) + D) * factors(omega))

        def directly(omega: RealArray) -> RealArray:
            X = np.linalg.solve(points(omega)[:, None, None] * unit - self.A, B[None])
            return channel.gain.gains((C @ X + D) * factors(omega))

        for gains in (by_modes, directly):  # The modes of a nearly defective loop are of no use.
            try:
                omega, estimates = _local_maxima(gains, grid, ZOOMS)
            except (NumericalError, np.linalg.LinAlgError):
                if gains is directly:
                    raise
                continue
            inverse = np.linalg.inv(points(omega)[:, None, None] * unit - self.A)
            X, scaled = inverse @ B, factors(omega)
            M, owners = (C @ X + D) * scaled, np.arange(len(omega))
            if channel.gain.is_norm and min(D.shape) > 1:
                owners, values, y, x = _with_second_gain(M)
            else:
                values, y, x = channel.gain.with_vectors(M)
            firsts = np.searchsorted(owners, owners)
            same = SAME_NORM if channel.gain.is_norm else SAME_SKEWED
            if np.abs(values[firsts] - estimates[owners]).max() <= same * values.max():
                break
        places = np.log(omega[owners]) + 1j * (np.arange(len(owners)) - firsts)
        left = y.conj()[:, None, :] @ ((C @ inverse @ P.B2 + D12) * scaled)[owners]
        right = (P.C2 @ X + D21)[owners] @ x[:, :, None]
        return np.log(values + _TINY), self._gradients(left[:, 0], right[:, :, 0]), places


def _with_second_gain(M: ComplexArray) -> tuple[np.ndarray, RealArray, ComplexArray, ComplexArray]:
    """As `with_vectors`, after the place of each matrix, with more where two gains nearly meet.

    The norm has a kink there, which the gains along mixtures of their singular vectors follow.
    """
    U, sizes, Vh = np.linalg.svd(M, full_matrices=False)
    is_double = sizes[:, 1] > MEETING * sizes[:, 0]
    owners, kinds = np.nonzero(is_double[:, None] | (np.arange(len(_MIXTURES)) == 0))
    mixtures = _MIXTURES[kinds]
    values = (np.abs(mixtures) ** 2 * sizes[owners, :2]).sum(axis=1)
    y = np.einsum("kij,kj->ki", U[owners, :, :2], mixtures) / (values[:, None] + _TINY)
    return owners, values, y, np.einsum("kji,kj->ki", Vh[owners, :2].conj(), mixtures)


def _local_maxima(
    gains: Callable[[RealArray], RealArray], grid: RealArray, rounds: int
) -> tuple[RealArray, RealArray]:
    """By parabolas through gain^-2, which is one about a resonance."""
    values = gains(grid)
    if not np.isfinite(values).all():
        raise NumericalError("the gain is not finite")
    padded, top = np.concatenate([[-1.0], values, [-1.0]]), values.max()
    is_peak = (values > padded[:-2]) & (values >= padded[2:]) & (values >= RIVAL_SHARE * top)
    tops = np.flatnonzero(is_peak)
    tops = tops[np.argsort(-values[tops])[:MOST_PEAKS]]
    omega, best = grid[tops], values[tops]
    inner = np.flatnonzero((tops > 1) & (tops < len(grid) - 1))
    if not (inner.size and top):
        return omega, best
    around = tops[inner] + _BESIDE
    w, g, each = grid[around], values[around], np.arange(len(inner))
    low, high = w[0], w[2]
    for _ in range(rounds):
        inverse = (top / (g + _TINY)) ** 2
        slopes = (inverse[1:] - inverse[:-1]) / (w[1:] - w[:-1])
        bend = (slopes[1] - slopes[0]) / (w[2] - w[0])
        vertex = np.where(bend > 0, (w[0] + w[1] - slopes[0] / bend) / 2, omega[inner])
        width = (w[2] - w[0]) / ZOOM
        vertex = np.where(np.isfinite(vertex), vertex, w[1])
        w = np.minimum(np.maximum(vertex, low + width), high - width) + width * _BESIDE
        g = gains(w.ravel()).reshape(w.shape)
        k = g.argmax(axis=0)
        omega[inner] = np.where(g[k, each] > best[inner], w[k, each], omega[inner])
        best[inner] = np.maximum(best[inner], g[k, each])
        if (np.abs(g[2] - g[0]) <= FLAT * top).all():
            break
    return omega, best
