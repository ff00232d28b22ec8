"""Local searches for the worst point of the uncertainty. They prove nothing.

The gain is sampled at vertices of the parameters, along the axis and at each vertex's resonances,
with the complex blocks aligned by a few steps of ascent. The best samples are then climbed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray, local_maxima
from robustctl.analysis.margin.lft_witness import CrossingSearch
from robustctl.certify.margin.blocks import BlockBall, Box, weighted
from robustctl.certify.margin.lft import LftWitness
from robustctl.certify.worst_case.figures import BOX, GAIN, Question
from robustctl.certify.worst_case.loop import QuestionLft, WorstCaseLoop
from robustctl.certify.worst_case.written import uncertain_blocks, values_of
from robustctl.errors import NumericalError
from robustctl.linalg.stability import boundary_excess
from robustctl.lti.frequencies import whole_axis_grid
from robustctl.lti.norms import largest_gain
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import BlockStructure, ComplexScalar, FullBlock, View

MOST_VERTICES = 16
RESONANCES = 3  # of each vertex, the least damped
ALIGNMENTS = 4
CLIMBS = 3
RIVAL_SHARE = 0.8  # of the best sample; a lower one is not climbed
APART = 1.5  # the ratio of two frequencies that belong to different peaks
SEARCH_ACCURACY = 3
SWEEPS = 3
_SHARES = np.linspace(-1, 1, 9)


@dataclass(frozen=True, eq=False)
class WorstPoint:
    """Values of the parameters and, at `frequency`, of each written block of uncertainty.

    `value` is an estimate: of the gain, or for a disk of the inverse of its margin. From
    `least_stable` it is how far the worst pole lies beyond the boundary, so negative if stable.
    """

    value: float
    frequency: float
    parameters: dict[str, float]
    perturbation: tuple[ComplexArray, ...] = ()


def least_stable(loop: WorstCaseLoop, effort: Effort) -> WorstPoint:
    """The parameters with the worst pole, or else a perturbation that puts one on the boundary.

    Dead times count as their rational approximations.
    """
    view = None if loop.is_exact else View(1.0, SEARCH_ACCURACY)
    of_box = loop.lft(BOX, view)
    lft = of_box or loop.lft(Question("S"), view)  # Any question has the loop's poles.
    assert lft is not None
    system, count = lft.system, len(lft.both.parameters)
    ball = replace(lft.ball, errors=lft.errors)
    moving = replace(ball, errors=(*range(count, len(ball.structure.blocks)),))

    def worst_pole(point: RealArray) -> tuple[float, float]:
        found = _poles(system, ball.structure, point)
        if found is None or not found.size:
            return np.inf if found is None else -np.inf, np.inf
        pole = found[(excess := boundary_excess(found, system.dt)).argmax()]
        return float(excess.max()), abs(np.angle(pole) / system.dt if system.dt else pole.imag)

    points, crossing = list(vertices(moving, effort.seed)), None
    if of_box and worst_pole(points[0])[0] < 0:
        crossing = CrossingSearch(system, ball, effort).search()
    if crossing and (real := _real_part(crossing, moving)).any():
        points += [real.clip(-1, 1), real / np.abs(real).max()]
    best = max(points, key=worst_pole)
    for _, k in product(range(SWEEPS), range(count)):
        trials = np.tile(best, (len(_SHARES), 1))
        trials[:, k] = _SHARES
        best = max([best, *trials], key=worst_pole)
    excess, omega = worst_pole(best)
    if excess < 0 and crossing and crossing.size <= 1 and uncertain_blocks(loop.written.loop):
        deltas, blocks, _ = parts(loop, lft, crossing)
        return WorstPoint(0.0, crossing.frequency, values_of(loop.written.loop, deltas), blocks)
    deltas = {p.name: float(x) for p, x in zip(lft.both.parameters, best, strict=False)}
    return WorstPoint(excess, omega, values_of(loop.written.loop, deltas))


def highest_gain(loop: WorstCaseLoop, effort: Effort, question: Question = GAIN) -> WorstPoint:
    """For a gain or a disk margin, of a loop for which `least_stable` finds no unstable point."""
    lft = loop.lft(question, None if loop.is_exact else View(1.0, SEARCH_ACCURACY))
    assert lft is not None
    search = GainSearch(lft.system, replace(lft.ball, errors=lft.errors), effort)
    if (found := search.search()) is None:
        return WorstPoint(0.0, 0.0, loop.written.loop.values({}))
    deltas, blocks, _ = parts(loop, lft, found)
    values = values_of(loop.written.loop, deltas)
    return WorstPoint(search.unit / found.size, found.frequency, values, blocks)


def parts(
    loop: WorstCaseLoop, lft: QuestionLft, found: LftWitness
) -> tuple[dict[str, float], tuple[ComplexArray, ...], ComplexArray]:
    """The parameters' deltas, the written blocks of uncertainty, and the blocks that measure."""
    structure, parameters = lft.ball.structure, lft.both.parameters
    Delta, first = found.perturbation(structure), len(parameters) + len(lft.errors)
    last = first + len(uncertain_blocks(loop.written.loop))
    deltas = {p.name: float(x[0]) for p, x in zip(parameters, found.blocks, strict=False)}
    blocks = tuple(Delta[w, z] for _, z, w in structure.placed()[first:last])
    kept = structure.blocks[:last]
    return deltas, blocks, Delta[sum(b.rows for b in kept) :, sum(b.columns for b in kept) :]


class GainSearch(CrossingSearch):
    """For a ball in which only the last blocks grow, and those are complex.

    Their gain is divided by `unit`, a power of two near the nominal peak, so sizes are times that.
    """

    def __init__(self, system: StateSpace, ball: BlockBall, effort: Effort) -> None:
        _, z, w = ball.structure.placed()[len(ball.fixed)]
        nominal = largest_gain(system.response(whole_axis_grid(system, 3))[:, z.start :, w.start :])
        self.unit = 2.0 ** round(np.log2(nominal.max() or 1.0))
        units = np.where(ball.growing, 1 / self.unit, 1.0)
        super().__init__(weighted(system, ball.structure, units), ball, effort)

    def search(self, hints: Sequence[RealArray] = ()) -> LftWitness | None:
        """`hints` are further points to sample, each with a value for every real block."""
        structure, grid = self.ball.structure, self.grid
        points = np.unique(np.vstack([vertices(self.ball, self.effort.seed), *hints]), axis=0)
        own = [self._resonances(point) for point in points]
        omega = np.concatenate([np.tile(grid, len(points)), *own])
        owners = np.repeat(
            np.tile(range(len(points)), 2), [len(grid)] * len(points) + [*map(len, own)]
        )
        M = np.concatenate(
            [*[self.responses] * len(points), self.system.response(np.concatenate(own))]
        )
        Delta = np.zeros((len(M), structure.inputs, structure.outputs), dtype=complex)
        for k, (block, z, w) in enumerate(structure.placed()):
            if self.ball.parameters[k]:
                Delta[:, w, z] = points[owners, k, None, None] * np.eye(block.rows)
        try:
            gains, Delta = self._aligned(self.balance.apply(M), Delta)
        except np.linalg.LinAlgError:
            raise NumericalError("the loop is singular within its uncertainty") from None
        order = np.lexsort((-gains, omega))
        highest = order[np.unique(omega[order], return_index=True)[1]]
        climbed: list[float] = []
        for k in highest[local_maxima(gains[highest])]:
            if not gains[k] > RIVAL_SHARE * gains.max() or len(climbed) == CLIMBS:
                break
            if not any(other / APART <= omega[k] <= other * APART for other in climbed):
                climbed.append(float(omega[k]))
                self.search_near(Delta[k], climbed[-1], thorough=True)
        return self.best

    def _resonances(self, point: RealArray) -> RealArray:
        found, dt = _poles(self.system, self.ball.structure, point), self.system.dt
        if found is None:
            return np.zeros(0)
        s = np.log(found[found != 0]) / dt if dt else found
        s = s[s.imag > np.abs(s.real)]
        return np.minimum(s[np.argsort(np.abs(s.real) / s.imag)].imag[:RESONANCES], self.top)

    def _aligned(self, M: ComplexArray, Delta: ComplexArray) -> tuple[RealArray, ComplexArray]:
        """For each sample a gain, and the Delta with its real blocks that makes it singular."""
        placed, held = self.ball.structure.placed(), len(self.ball.fixed)
        z, w = placed[held][1].start, placed[held][2].start
        free = [each for k, each in enumerate(placed[:held]) if k not in self.ball.errors]
        free = [each for each in free if isinstance(each[0], FullBlock | ComplexScalar)]
        best, worst = np.zeros(len(M)), Delta.copy()
        for step in range(ALIGNMENTS if free or len(placed) > held + 1 else 1):
            fixed = Delta[:, :w, :z]
            inverse = np.linalg.inv(np.eye(z) - M[:, :z, :w] @ fixed)
            inward = inverse @ M[:, :z, w:]
            H = M[:, z:, w:] + M[:, z:, :w] @ fixed @ inward
            if not step or len(placed) == held + 1:
                U = np.linalg.svd(H)[0]
                right, left = U[:, :, :1], U[:, :, :1].conj().swapaxes(1, 2)
            sent = left @ H
            for block, rows, columns in placed[held:]:
                rows = slice(rows.start - z, rows.stop - z)
                columns = slice(columns.start - w, columns.stop - w)
                Delta[:, w:, z:][:, columns, rows] = _steepest(
                    block, sent[..., columns], right[:, rows]
                )
            loop = H @ Delta[:, w:, z:]
            values = np.linalg.eigvals(loop)
            value = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)[:, 0]
            better = np.abs(value) > best
            best[better], worst[better] = np.abs(value[better]), Delta[better]
            worst[better, w:, z:] /= value[better, None, None]
            turned = loop / np.where(value, value, 1)[:, None, None]
            right, left = turned @ right, left @ turned
            read = inward @ Delta[:, w:, z:] @ right
            sent = left @ M[:, z:, :w] @ (np.eye(w) + fixed @ inverse @ M[:, :z, :w])
            sent = sent * (value[:, None, None] * (left @ right)).conj()
            for block, rows, columns in free:
                Delta[:, columns, rows] = _steepest(block, sent[..., columns], read[:, rows])
        return best, worst


def _steepest(block: object, sent: ComplexArray, read: ComplexArray) -> ComplexArray:
    """For each row and column, the block of size 1 with the most Re(sent block read)."""
    if isinstance(block, ComplexScalar):
        return np.asarray(np.exp(-1j * np.angle(sent @ read)) * np.eye(block.size))
    outer = (read @ sent).conj().swapaxes(1, 2)
    sizes = np.linalg.norm(outer, axis=(1, 2), keepdims=True)
    return np.asarray(
        np.where(sizes > 0, outer / np.where(sizes > 0, sizes, 1), np.eye(*outer.shape[1:]))
    )


def vertices(ball: BlockBall, seed: int) -> RealArray:
    """The centre, and all or some of the parameters' vertices, with a column for each block."""
    count = int(ball.parameters.sum())
    if 2**count <= MOST_VERTICES:
        signs = np.array([*product((-1.0, 1.0), repeat=count)])
    else:
        half = np.random.default_rng(seed).choice([-1.0, 1.0], (MOST_VERTICES // 2, count))
        signs = np.vstack([half, -half])
    points = np.zeros((1 + len(signs), len(ball.parameters)))
    points[1:, ball.parameters] = signs
    return points


def _real_part(found: LftWitness, ball: BlockBall) -> RealArray:
    return np.where(ball.parameters, [numbers[0] for numbers in found.blocks], 0.0)


def _poles(system: StateSpace, structure: BlockStructure, point: RealArray) -> ComplexArray | None:
    """At these values of the real blocks; None if the loop is ill-posed there."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.eigvals(Box(structure, point, point).system(system).A) + 0j
    return None
