"""The witness of one figure: points that are worst for an LFT, evaluated on the written loop."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from robustctl.algebra.arrays import ComplexArray
from robustctl.analysis.margin.lft import FINEST_TOLERANCE
from robustctl.analysis.mu.written_witness import BREAKDOWNS, FAR, GROWTHS, WitnessFit, worst_phase
from robustctl.analysis.worst_case.search import SEARCH_ACCURACY, GainSearch, parts
from robustctl.certify.margin.lft import LftWitness
from robustctl.certify.mu.witness import split
from robustctl.certify.worst_case.figures import (
    BOX,
    GAIN,
    PERFORMANCE_MARGIN,
    Figure,
    Question,
)
from robustctl.certify.worst_case.loop import QuestionLft, WorstCaseLoop
from robustctl.certify.worst_case.written import (
    deltas_of,
    perturbed_response,
    size_of,
    uncertain_blocks,
    values_of,
)
from robustctl.lti.statespace import fastest_pole
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import View

ERROR_SHARE = 0.35  # of the tolerance, by which an enclosure's worst case may be off
AT_EDGE = 1e-4  # parameters this near the end of their ranges are tried at that end


class WrittenWitness:
    """`witness` is the least size that the referee has seen attained, as the upper end of a figure.

    The bracket is to be no wider than `widest`, nor to hold a `limit` on that size.
    """

    def __init__(
        self,
        loop: WorstCaseLoop,
        question: Question,
        effort: Effort,
        widest: float,
        limit: float | None,
    ) -> None:
        self.loop, self.question, self.effort = loop, question, effort
        self.widest, self.limit, self.closed = widest, limit, loop.measured(question)
        self.witness = Figure(0.0, math.inf)

    @property
    def tolerance(self) -> float:
        room = self.witness.upper / self.limit - 1 if self.limit else -1.0
        return min(self.widest, room) if room > FINEST_TOLERANCE else self.widest

    def infinite(self, deltas: dict[str, float]) -> Figure | None:
        """A size of zero, from a pole that the loop leaves within a block that grows."""
        values = self.closed.loop.values(deltas)
        if self.loop.is_improper(self.question):
            return Figure(0.0, 0.0, math.inf, values)
        held = len(uncertain_blocks(self.loop.written.loop))
        pole = self.closed.uncancelled(
            deltas, slice(0 if self.question.grows_uncertainty else held, None)
        )
        return Figure(0.0, 0.0, pole.frequency, values) if pole and pole.within_block else None

    def nominal_miss(self) -> Figure | None:
        """A margin of zero, if the weighted gain is 1 already without any uncertainty."""
        lft = self.loop.lft(GAIN, None if self.loop.is_exact else View(1.0, SEARCH_ACCURACY))
        assert lft is not None
        nominal = GainSearch(lft.system, replace(lft.ball, errors=lft.ball.fixed), self.effort)
        if (found := nominal.search()) is None:
            return None
        figure = self._attained(self._finite(lft, found.frequency), *parts(self.loop, lft, found))
        return replace(figure, upper=0.0) if figure.upper <= 1 else None

    def _finite(self, lft: QuestionLft, omega: float) -> float:
        """A dead time has no limit at infinite frequency."""
        is_endless = omega == math.inf and self.closed.has_dead_time
        return FAR * (fastest_pole(lft.system) or 1.0) if is_endless else omega

    def offer(self, lft: QuestionLft, found: LftWitness | None, unit: float = 1.0) -> None:
        """Keep what a witness of the LFT attains on the written loop, if that is the best yet."""
        if found is None:
            return
        point, omega = parts(self.loop, lft, found), self._finite(lft, found.frequency)
        with suppress(*BREAKDOWNS):
            if self.question == BOX:
                witness = self._fitted(lft, *point[:2], found.frequency)
            elif self.question == PERFORMANCE_MARGIN:
                witness = self._grown(omega, found.size, *point)
            else:
                witness = self._attained(omega, *_within_size_one(*point))
                is_short = witness.upper > found.size / unit * (1 + ERROR_SHARE * self.tolerance)
                if is_short and self.closed.has_dead_time:
                    witness = self._turned(lft, omega, *_within_size_one(*point)) or witness
            if witness.upper < self.witness.upper:
                self.witness = witness

    def _turned(self, lft: QuestionLft, omega: float, *point: Any) -> Figure | None:
        """Where a dead time has turned often, an enclosure's errors stand for its phase."""
        delays = [L for G in self.loop.views.nominal(lft.both.K) for L in G.delays if L]
        if omega * max(delays, default=0.0) <= np.pi:
            return None
        omega = worst_phase(lambda w: self._attained(w, *point).upper, omega, delays)
        return self._attained(omega, *point)

    def _grown(
        self,
        omega: float,
        size: float,
        deltas: dict[str, float],
        blocks: tuple[ComplexArray, ...],
        critical: ComplexArray,
    ) -> Figure:
        """The least multiple of this perturbation that is seen to give a weighted gain of 1."""
        most = (
            self.loop.views.greatest_reach if self.loop.reach_matters(self.question) else math.inf
        )

        def at(growth: float) -> Figure:
            moved = {x: min(max(growth * delta, -most), most) for x, delta in deltas.items()}
            return self._attained(omega, moved, tuple(growth * x for x in blocks), critical)

        low, high, found = 1 - self.tolerance * (not self.loop.is_exact), 0.0, None
        for high in GROWTHS:
            if size * high >= self.witness.upper or (found := at(high)).upper <= 1:
                break
            low = high
        if found is None or found.upper > 1:
            return self.witness
        while high - low > self.widest / 20:
            trial = at(middle := (low + high) / 2)
            low, high, found = (low, middle, trial) if trial.upper <= 1 else (middle, high, found)
        moved = deltas_of(self.closed.loop, found.parameters)
        return replace(found, upper=size_of(moved, found.perturbation))

    def _attained(
        self,
        omega: float,
        deltas: dict[str, float],
        blocks: tuple[ComplexArray, ...],
        critical: ComplexArray,
    ) -> Figure:
        """Any point of the uncertainty is a witness, of the gain that the referee finds there."""
        values = values_of(self.closed.loop, deltas)
        H = perturbed_response(self.closed, omega, deltas_of(self.closed.loop, values), blocks)
        if self.question.is_disk:
            critical = np.diag(np.exp(1j * np.angle(critical.diagonal())))
        else:
            U, _, Vh = np.linalg.svd(H)
            critical = np.outer(Vh[0], U[:, 0]).conj()
        value = complex(max(np.linalg.eigvals(H @ critical), key=abs))
        return Figure(0.0, 1 / abs(value), omega, values, blocks, critical / value)

    def _fitted(
        self,
        lft: QuestionLft,
        deltas: dict[str, float],
        blocks: tuple[ComplexArray, ...],
        omega: float,
    ) -> Figure:
        fit, rest = WitnessFit(lft.both), scipy.linalg.block_diag(np.zeros((0, 0)), *blocks) + 0j
        fit.fit(deltas, rest, omega, fastest_pole(lft.system) or 1.0)
        if not fit.witness.lower:
            return self.witness
        if (
            1 < 1 / fit.witness.lower < 1 + AT_EDGE
            and not split(fit.names, fit.witness.unit)[1].any()
        ):
            fit.keep(fit.witness.frequency, fit.witness.unit.round(12))
        found, size = fit.witness, 1 / fit.witness.lower
        Delta, count = found.unit * size, len(fit.names)
        blocks = tuple(Delta[w, z] for _, z, w in fit.structure.placed()[count:])
        values = values_of(self.closed.loop, split(fit.names, Delta)[0])
        return Figure(0.0, size, found.frequency, values, blocks)


def _within_size_one(
    deltas: dict[str, float], blocks: tuple[ComplexArray, ...], critical: ComplexArray
) -> tuple[dict[str, float], tuple[ComplexArray, ...], ComplexArray]:
    deltas = {name: min(max(delta, -1.0), 1.0) for name, delta in deltas.items()}
    return deltas, tuple(each / max(size_of({}, [each]), 1.0) for each in blocks), critical
