"""The referee's M for one question: the written loop, with the blocks that the question closes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from robustctl.algebra.arrays import ComplexArray
from robustctl.certify.mu.written import (
    Deltas,
    WeightedLoop,
    WrittenBlock,
    WrittenClosedLoop,
    WrittenLoop,
)
from robustctl.certify.worst_case.figures import Question
from robustctl.uncertain.model import Model


@dataclass(frozen=True, eq=False)
class MeasuredLoop(WrittenLoop):
    """`inner` without its performance block, and with a signal r added where the loop is broken.

    r passes through the scalar filters `before`, and what is measured through those `after`.
    """

    inner: WrittenLoop
    question: Question
    before: tuple[Model, ...]
    after: tuple[Model, ...]

    @property
    def filters(self) -> list[Model]:
        return [*self.inner.filters, *self.before, *self.after]

    def opened(self, G: np.ndarray, filters: list[np.ndarray]) -> np.ndarray:
        """Each signal is a matrix, whose columns belong to w, r and u."""
        count, kind, m, p = (
            len(self.inner.filters),
            self.question.kind,
            self.controls,
            self.measurements,
        )
        P, kept = self.inner.opened(G, filters[:count]), uncertain_blocks(self.inner)
        reads, drives = sum(b.columns for b in kept), sum(b.rows for b in kept)
        added = sum(block.rows for block in self.blocks) - drives
        w, r, u = np.vsplit(np.eye(drives + added + m, dtype=G.dtype), [drives, drives + added])

        def answer(applied: np.ndarray) -> list[np.ndarray]:
            whole = np.hstack([P[:, :drives], P[:, -m:]]) @ np.vstack([w, applied])
            return [whole[:reads], whole[-p:]]

        if kind == "box":
            return np.vstack(answer(u))
        for W in filters[count : count + len(self.before)]:
            r = W * r
        channel = self.question.channel
        loops = slice(None) if channel is None else slice(channel, channel + 1)
        if kind in ("GS", "inputs"):
            broken = u.copy()
            broken[loops] += r
            z, y = answer(broken)
            measured = y if kind == "GS" else u[loops] + r / 2
        else:
            z, output = answer(u)
            y = output.copy()
            y[loops] += r
            measured = {"S": y, "T": output, "KS": u, "outputs": output[loops] + r / 2}[kind]
        for W in filters[count + len(self.before) :]:
            measured = W * measured
        return np.vstack([z, measured, y])


def uncertain_blocks(loop: WrittenLoop) -> tuple[WrittenBlock, ...]:
    return loop.blocks[: len(loop.blocks) - loop.performance]


def elements(loop: WrittenLoop) -> list[str]:
    """The parameters with ranges, and then each block by its key in the problem."""
    if not isinstance(loop, WeightedLoop):
        return [*loop.ranges, *(f"blocks[{k}]" for k in range(len(uncertain_blocks(loop))))]
    names = [*loop.ranges]
    for k, (place, _, is_diagonal) in enumerate(loop.uncertainty):
        count = (loop.controls if place == "input" else loop.measurements) if is_diagonal else 1
        names += [f"uncertainty[{k}]" + f"[{j}]" * (count > 1) for j in range(count)]
    return names


def measured_loop(
    closed: WrittenClosedLoop,
    question: Question,
    before: tuple[Model, ...] = (),
    after: tuple[Model, ...] = (),
) -> WrittenClosedLoop:
    """It shares the referee's readings of the models with `closed`."""
    if question.is_weighted:
        return closed
    inner, m, p = closed.loop, closed.loop.controls, closed.loop.measurements
    if isinstance(inner, WeightedLoop):
        inner = WeightedLoop.of(inner.plant, inner.uncertainty, {})
    sizes = {"S": (p, p), "T": (p, p), "KS": (p, m), "GS": (m, p)}
    own = [WrittenBlock("full", *sizes[question.kind])] if question.kind in sizes else []
    if question.is_disk:
        loops = 1 if question.channel is not None else m if question.kind == "inputs" else p
        own = [WrittenBlock("full", 1, 1)] * loops
    loop = MeasuredLoop(
        inner.plant,
        m,
        p,
        (*uncertain_blocks(inner), *own),
        False,
        inner,
        question,
        before,
        after,
        of_controller=closed.loop.of_controller,
    )
    signed = closed.controller._replace(feedback="positive" if closed.positive else "negative")
    return replace(closed, loop=loop, controller=signed, _responses={})


def perturbed_response(
    closed: WrittenClosedLoop, omega: float, deltas: Deltas, blocks: tuple[ComplexArray, ...]
) -> ComplexArray:
    """What the last blocks see, once the first have these values."""
    M = closed.of_blocks(omega, deltas, slice(None))
    if not blocks:
        return M
    Delta = scipy.linalg.block_diag(*blocks)
    w, z = Delta.shape
    inner = np.linalg.solve(np.eye(z) - M[:z, :w] @ Delta, M[:z, w:])
    return np.asarray(M[z:, w:] + M[z:, :w] @ Delta @ inner)


def size_of(deltas: Deltas, blocks: Iterable[ComplexArray]) -> float:
    norms = (float(np.linalg.norm(each, 2)) for each in blocks)
    return max([0.0, *map(math.fabs, deltas.values()), *norms])


def deltas_of(loop: WrittenLoop, values: dict[str, float]) -> dict[str, float]:
    """The inverse of `loop.values`, exact at the ends of the ranges."""
    return {
        name: {low: -1.0, high: 1.0}.get(x := values[name])
        or (x - (low / 2 + high / 2)) / (high / 2 - low / 2)
        for name, (low, high) in loop.ranges.items()
    }


def values_of(loop: WrittenLoop, deltas: Deltas) -> dict[str, float]:
    """`loop.values`, which rounding does not take out of a range."""
    values = loop.values(deltas)
    for name, (low, high) in loop.ranges.items():
        if abs(delta := deltas.get(name, 0.0)) <= 1:
            values[name] = {-1.0: low, 1.0: high}.get(delta, min(max(values[name], low), high))
    return values
