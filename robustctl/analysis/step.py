"""A search for the plants of a family with the worst step responses. It proves nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.members import members_of
from robustctl.certify.mu.written import WrittenBlock, WrittenClosedLoop
from robustctl.certify.step import RISE, SETTLED, ZERO, StepFigure, StepFigures, Steps
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.frequencies import highest_frequency
from robustctl.lti.step import StepResponse
from robustctl.uncertain.members import Member, Perturbation

Figure = tuple[str, str]
DRAWS, MOVES = 16, 48  # plants tried at random, and next to the worst so far
STATES = 20  # beyond which fewer are tried
GAIN = 1e-4  # relative; a smaller one is not worth another plant


def step_figures(found: StepResponse, outputs: int) -> dict[Figure, float]:
    """Each the largest over the channels; one that no channel has is left out."""
    figures: dict[Figure, float] = {}
    references, loads = np.split(found.values, [outputs], axis=2)
    for kind, values in (("reference", references), ("load", loads)):
        y, u = np.split(values, [outputs], axis=1)
        largest = np.abs(y).max()
        each = [{"peak": largest, "peak_control": np.nan_to_num(np.abs(u).max(), nan=np.inf)}]
        each += [
            _of_curve(found.times, y[:, i, j], kind == "reference", i == j, largest)
            for i, j in np.ndindex(y.shape[1:])
            if i == j or kind == "load"
        ]
        for name in {name for one in each for name in one}:
            figures[kind, name] = float(max(one[name] for one in each if name in one))
    return figures


def _of_curve(
    t: RealArray, y: RealArray, is_reference: bool, is_paired: bool, largest: float
) -> dict[str, float]:
    def crossing(k: int, level: float) -> float:
        return float(t[k] + (t[k + 1] - t[k]) * (level - y[k]) / (y[k + 1] - y[k]))

    final, peak = y[-1], np.abs(y).max()
    error = abs(final - is_reference)
    figures = {"final_error": error * (error > ZERO * peak)}
    if peak <= ZERO * largest:
        return figures
    band = SETTLED * peak
    if is_paired and abs(final) > ZERO * peak:
        low, high = (crossing(int(np.argmax(y / final >= x)) - 1, x * final) for x in RISE)
        excess = (y / final).max() - 1
        figures |= {"rise_time": high - low, "overshoot": excess if excess > ZERO else 0.0}
        band = SETTLED * abs(final) if is_reference else band
    last = np.flatnonzero(np.abs(y - final) > band)[-1]
    settling = crossing(last, final + np.copysign(band, y[last] - final))
    return figures | {"settling_time": max(settling, 0.0)}


def drawn(
    closed: WrittenClosedLoop, count: int, seed: int = 0, omega: float | None = None
) -> list[Perturbation]:
    """Plants across the family: corners of the ranges first, with all-pass blocks of size 1.

    The blocks turn near `omega`, which an unstable loop must give, or else near the bandwidth.
    """
    loop, rng = closed.loop, np.random.default_rng(seed)
    blocks, n, omega = uncertain_blocks(loop), len(loop.ranges), omega or _bandwidth(closed)
    corners = 2 ** min(n, 20) if 2**n <= count else count * 3 // 4
    found = []
    for k in range(count if blocks or n else 0):
        shares = (k >> np.arange(n)) % 2 if 2**n <= count else rng.integers(2, size=n)
        shares = shares if k < corners or (blocks and k % 3) else rng.random(n)
        ends = zip(loop.ranges.items(), shares, strict=True)
        values = {x: _within(limits, share) for (x, limits), share in ends}
        found.append(Perturbation(values, tuple(_unit(block, rng) for block in blocks), omega))
    return found


def _within(limits: tuple[float, float], share: float) -> float:
    return float(np.clip((1 - share) * limits[0] + share * limits[1], *limits))


def _unit(block: WrittenBlock, rng: np.random.Generator) -> ComplexArray:
    """Its phases are multiples of 45 degrees, which keeps an all-pass near the loop's speed."""
    turns = 2 if block.kind == "real" else 8
    size = min(block.rows, block.columns)
    count = size if block.kind == "full" else 1
    phases = np.exp(2j * np.pi * rng.integers(turns, size=count) / turns) * np.ones(size)
    if block.kind != "full":
        return np.diag(phases)
    U, _, V = np.linalg.svd(rng.normal(size=block[1:]), full_matrices=False)
    return np.asarray(U * phases @ V)


def _bandwidth(closed: WrittenClosedLoop) -> float:
    """The inverse of the time in which the nominal loop answers."""
    members = members_of(closed)
    found, p = members.steps(members.centre), closed.loop.measurements
    moved = np.cumsum(np.abs(np.diff(found.values[:, :p, :p], axis=0)).sum(axis=(1, 2)))
    half = found.times[1 + np.searchsorted(moved, moved[-1] / 2)]
    return float(
        min(1 / half if half > 0 else members.rates[0], highest_frequency(closed.loop.plant.dt) / 2)
    )


def worst_steps(
    closed: WrittenClosedLoop,
    witnesses: Sequence[Perturbation] | None,
    seed: int = 0,
    stop: Callable[[], bool] = lambda: False,
) -> Steps:
    """The search starts from `witnesses` too. For None the figures are the nominal ones alone.

    It runs on Pade factors, and the plants that it ends with are simulated exactly.
    """
    members, p = members_of(closed), closed.loop.measurements
    exact = {members.nominal: step_figures(members.steps(members.nominal), p)}
    search = _Search(closed, stop)
    for member in search.run(witnesses, seed) if witnesses is not None else ():
        exact[member] = step_figures(members.steps(member), p)

    def figure(key: Figure) -> StepFigure:
        worst = members.nominal
        for member, figures in exact.items():
            if figures.get(key, -1.0) > exact[worst].get(key, -1.0) * (1 + 1e-9):
                worst = member
        value = None if witnesses is None else exact[worst].get(key)
        return StepFigure(exact[members.nominal].get(key), value, worst.parameters, worst.blocks)

    reference, load = (
        StepFigures(*(figure((kind, item.name)) for item in fields(StepFigures)))
        for kind in ("reference", "load")
    )
    return Steps(reference, load, max(len(search.tried), 1))


class _Search:
    """Corners and witnesses, the corner that each figure's slopes point to, then small moves."""

    def __init__(self, closed: WrittenClosedLoop, stop: Callable[[], bool]) -> None:
        self.closed, self.members, self.stop = closed, members_of(closed), stop
        self.tried: dict[str, dict[Figure, float]] = {}
        self.worst: dict[Figure, tuple[float, Perturbation, Member]] = {}

    def run(self, witnesses: Sequence[Perturbation], seed: int) -> list[Member]:
        ranges, centres = self.closed.loop.ranges, self.members.centre.parameters
        share = min(1, STATES / max(len(self.members.rates), 1))
        draws = drawn(self.closed, DRAWS if share > 0.5 else DRAWS // 4, seed)
        if not draws:
            return []
        centre = replace(draws[0], parameters=centres, blocks=tuple(0 * x for x in draws[0].blocks))
        nominal = self.figures(centre)
        for start in (*draws, *witnesses):
            self.figures(start)
        if 2 ** len(ranges) > len(draws):
            raised = {x: self.figures(_moved(centre, x, high)) for x, (_, high) in ranges.items()}
            for key, (_, start, _) in [*self.worst.items()]:
                rises = {x: raised[x].get(key, 0) > nominal.get(key, 0) for x in ranges}
                self.figures(replace(start, parameters={x: ranges[x][rises[x]] for x in ranges}))
        last = len(self.tried) + int(MOVES * share)
        while len(self.tried) < last and not self.stop():
            count = len(self.tried)
            for key in sorted(self.worst, reverse=True):
                new = (x for x in self._moves(self.worst[key][1]) if _label(x) not in self.tried)
                if move := next(new, None):
                    self.figures(move)
            if count == len(self.tried):
                break
        return [*dict.fromkeys(x for _, _, x in self.worst.values())]

    def figures(self, at: Perturbation) -> dict[Figure, float]:
        if (label := _label(at)) in self.tried or self.stop():
            return self.tried.get(label, {})
        member, found = self.members.member(at), {}
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            found = step_figures(self.members.steps(member, False), self.closed.loop.measurements)
        for key, value in found.items():
            if key not in self.worst or value > self.worst[key][0] * (1 + GAIN):
                self.worst[key] = value, at, member
        self.tried[label] = found
        return found

    def _moves(self, at: Perturbation) -> Iterator[Perturbation]:
        kinds = [block.kind for block in uncertain_blocks(self.closed.loop)]
        for step, turn in ((1, np.pi / 4), (1 / 4, np.pi), (1 / 2, np.pi / 8), (1 / 8, np.pi / 16)):
            for sign in (1, -1):
                for k, kind in enumerate(kinds):
                    factor = 1 - 2 * step if kind == "real" else np.exp(1j * sign * turn)
                    blocks = tuple(x * (factor if j == k else 1) for j, x in enumerate(at.blocks))
                    yield replace(at, blocks=blocks)
                for x, (low, high) in self.closed.loop.ranges.items():
                    share = (at.parameters[x] - low) / (high - low) + sign * step
                    yield _moved(at, x, _within((low, high), share))


def _moved(at: Perturbation, name: str, value: float) -> Perturbation:
    return replace(at, parameters=at.parameters | {name: value})


def _label(at: Perturbation) -> str:
    """The same for plants that differ by rounding alone."""
    blocks = np.concatenate([[], *(x.ravel() for x in at.blocks)]).round(6) + 0j
    frequency = at.frequency * bool(blocks.imag.any())
    return str(
        [*(f"{x:.12g}" for x in at.parameters.values()), *blocks.tolist(), f"{frequency:.6g}"]
    )
