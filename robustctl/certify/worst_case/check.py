"""Confirm figures of a worst case: each certificate, that it is about the written loop, and each
witness, which the referee evaluates from the models alone.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from robustctl.certify.margin.blocks import Box
from robustctl.certify.margin.lft import Band, cells, certificate_fault
from robustctl.certify.mu.certificate import PeakCertificate, ScaledInterval, is_structured
from robustctl.certify.mu.referee import INSIDE, guarded
from robustctl.certify.mu.witness import destabilises, witness_structure
from robustctl.certify.referee import seeded_frequencies
from robustctl.certify.worst_case.figures import (
    BOX,
    ROUNDING,
    Figure,
    Proof,
    Question,
)
from robustctl.certify.worst_case.loop import QuestionLft, WorstCaseLoop
from robustctl.certify.worst_case.written import (
    deltas_of,
    perturbed_response,
    size_of,
    uncertain_blocks,
)
from robustctl.errors import ProblemError
from robustctl.lti.frequencies import highest_frequency
from robustctl.outcome import AGREEMENT, Check, Evidence, close

SEEDED_POINTS = 3
FREQUENCIES_AT_A_POINT = 4

Answer = tuple[Question, Figure]
Cell = tuple[Box, Band]


def figure_checks(loop: WorstCaseLoop, answers: Iterable[Answer], name: str = "") -> list[Check]:
    """For a loop that is claimed to be stable at the centres of its ranges."""
    verdict, prefix = loop.stability({}), f"{name}, " * bool(name)
    stable = verdict.stable and loop.written.weights_are_admissible()
    detail = f"the written loop is {'' if stable else 'not '}stable"
    checks = [Check(f"{prefix}nominal stability", stable, detail, verdict.evidence)]
    figures = [_FigureCheck(loop, *answer) for answer in answers] if stable else []
    own = {each.question: each for each in figures if loop.same_as(each.question) == each.question}
    copies = [
        (each, own.get(loop.same_as(each.question), each) if each.is_unproven else each)
        for each in figures
    ]
    figures = [each for each, source in copies if each is source]

    def first(test: Callable[["_FigureCheck"], str | None]) -> str | None:
        faults = ((each.question.name, guarded(lambda f=each: test(f))) for each in figures)  # type: ignore[misc]
        return next((f"{name}: {fault}" for name, fault in faults if fault), None)

    if not figures:
        return checks
    unequal = [a.question.name for a, b in copies if a is not b and not a.size.is_copy_of(b.size)]
    fault = f"{unequal[0]} is not the figure that it equals" if unequal else None
    fault = fault or first(_FigureCheck.proof_fault)
    checks.append(Check.of(f"{prefix}certificates", fault, "each proves its bound"))
    if fault is None:
        same = "each LFT is the written loop, which is within the bound"
        fault = first(_FigureCheck.written_fault)
        checks.append(Check.of(f"{prefix}as written", fault, same, Evidence.SAMPLED))
    fault = first(_FigureCheck.witness_fault)
    return [*checks, Check.of(f"{prefix}witnesses", fault, "attained by the written loop")]


class _FigureCheck:
    """`size` is the figure as a size, whose lower end is proven and whose upper end is attained."""

    def __init__(self, loop: WorstCaseLoop, question: Question, figure: Figure) -> None:
        self.loop, self.question = loop, question
        self.size = figure.inverse() if question.is_gain else figure
        self.lft: QuestionLft | None = None
        self.cells: list[Cell] = []
        self.top = highest_frequency(loop.written.loop.plant.dt)

    @property
    def is_unproven(self) -> bool:
        """Whether it claims a bound without a certificate of its own."""
        return self.size.certificate is None and self.size.lower != 0

    def proof_fault(self) -> str | None:
        size, proof = self.size, self.size.certificate
        if not 0 <= size.lower <= size.upper:
            return "the bounds are not in order"
        if not close(size.lower, proven := self.loop.proven(self.question, proof), ROUNDING):
            return f"the certificate is for the size {proven:.9g}"
        try:
            return self._cover_fault(proof) if proof else None
        except ProblemError as error:
            return f"the enclosure cannot be built: {error}"

    def _cover_fault(self, proof: Proof) -> str | None:
        if self.loop.is_exact != (proof.view is None):
            return "a proof has a view just if the loop has no exact LFT"
        self.lft = lft = self.loop.lft(self.question, proof.view)
        if lft is None:
            return None  # No parameter enters the loop, which the referee samples all the same.
        loop, K = lft.both.loop, lft.both.K
        if not loop.is_stabilised_by(K):
            return "the loop that the certificate is about is not stable"
        if fault := certificate_fault(lft.system, lft.ball, proof.cover):
            return fault
        self.cells = list(cells(lft.ball, proof.cover, self.top)) if proof.cover.level else []
        return self._rounding_fault(lft)

    def _rounding_fault(self, lft: QuestionLft) -> str | None:
        """Closing a stiff loop rounds M. The scales have least room at the ends of their bands."""
        peak = [] if self.size.frequency is None else [self.size.frequency]
        omega = np.unique([*peak, *(x for _, band in self.cells for x in (band.low, band.high))])
        structure, units = lft.ball.structure, np.ones(len(lft.ball.structure.blocks))
        units[list(lft.errors)] = lft.view.reach if lft.view else 1.0
        rows = np.repeat(units, [block.columns for block in structure.blocks])[:, None]
        M = rows * lft.both.loop.closed_response(lft.both.K, omega)
        for box, band in self.cells:
            inside = (band.low <= omega) & (omega <= band.high)
            if not (band.scales(structure).gain(box.responses(M[inside])) < 1).all():
                return "the bound leaves no room for the rounding of this stiff loop"
        return None

    def written_fault(self) -> str | None:
        if not self.size.lower:
            return None
        closed = self.lft.both.closed if self.lft else self.loop.measured(self.question)
        for deltas in self._points():
            fault: str | None
            if not self.loop.stability(deltas):
                fault = "the written loop is unstable"
            elif closed.uncancelled(deltas):
                fault = "the written loop does not cancel a weight's pole"
            elif not (self.lft and (fault := self._response_fault(self.lft, deltas))):
                continue
            values = closed.loop.values(deltas).items()
            return ", ".join([fault, *(f"{name} = {value:.6g}" for name, value in values)])
        return None

    def _points(self) -> Iterator[dict[str, float]]:
        """The centre, seeded points within the guarantee, and one towards the witness."""
        yield {}
        written = self.loop.written.loop
        if not (names := list(written.ranges)):
            return
        reach = self.size.lower if self.question.grows_uncertainty else 1.0
        shares = np.random.default_rng(0).uniform(-1, 1, (SEEDED_POINTS, len(names)))
        shares[-1] = np.sign(shares[-1])
        if self.size.parameters.keys() == written.ranges.keys():
            worst = np.array([*deltas_of(written, self.size.parameters).values()])
            shares[0] = worst / max(np.abs(worst).max(), reach)
        for point in shares * INSIDE * min(reach, 1 / ROUNDING):
            yield dict(zip(names, map(float, point), strict=True))

    def _response_fault(self, lft: QuestionLft, deltas: dict[str, float]) -> str | None:
        both, closed = lft.both, lft.both.closed
        if not both.has_written_blocks:
            return "the blocks are not those that were written"
        omega = seeded_frequencies(np.linalg.eigvals(lft.closed.A) + 0j, closed.loop.plant.dt)
        omega = omega if self.size.frequency is None else [self.size.frequency, *omega]
        omega = [w for w in omega if w < np.inf or not closed.has_dead_time]
        omega = omega[:FREQUENCIES_AT_A_POINT] if deltas else omega
        for w in omega:
            local = self._scales_at(lft, w, deltas)
            if local and (fault := both.bound_fault(lft.closed, local, w, deltas)):
                return fault
        return both.plant_fault(omega, deltas)

    def _scales_at(
        self, lft: QuestionLft, omega: float, deltas: dict[str, float]
    ) -> PeakCertificate | None:
        """Those of the cell that holds this point, with its sizes taken into them.

        They say nothing of the written M itself where a written real block is off its centre.
        """
        structure, count = lft.ball.structure, len(lft.both.parameters)
        point, own = np.zeros(len(structure.blocks)), count + len(lft.errors)
        point[:count] = [deltas.get(p.name, 0.0) for p in lft.both.parameters]
        for box, band in self.cells:
            holds = band.low <= omega <= band.high and (box.lower <= point).all()
            if holds and (point <= box.upper).all() and not box.centre[own:].any():
                scales, sizes = band.scales(structure), box.half_width
                sizes[:own] = 1
                rows = np.repeat(sizes, [block.columns for block in structure.blocks])
                interval = ScaledInterval.of(0.0, np.inf, replace(scales, left=scales.left * rows))
                return PeakCertificate(1.0, (interval,))
        return None

    def witness_fault(self) -> str | None:
        size, omega, written = self.size, self.size.frequency, self.loop.written.loop
        if omega is None:
            is_bare = not (size.parameters or size.perturbation) and size.critical is None
            return None if is_bare and size.upper == np.inf else "the witness has no frequency"
        if not 0 <= omega <= self.top:
            return f"{omega:.6g} rad/s is not on the axis"
        if size.parameters.keys() != written.ranges.keys():
            return "the witness does not have the loop's parameters"
        deltas, grows = deltas_of(written, size.parameters), self.question.grows_uncertainty
        outside = (
            not low <= size.parameters[x] <= high for x, (low, high) in written.ranges.items()
        )
        if (not grows or size.upper <= 1) and any(outside):
            return "the witness lies outside the ranges"
        is_pole = not size.upper and size.critical is None
        return (self._pole_fault if is_pole else self._singular_fault)(omega, deltas)

    def _singular_fault(self, omega: float, deltas: dict[str, float]) -> str | None:
        """A perturbation that destabilises has no `critical`, and is a witness of any margin."""
        size, grows, critical = self.size, self.question.grows_uncertainty, self.size.critical
        closed = self.loop.measured(BOX if grows and critical is None else self.question)
        blocks = [*size.perturbation, *([] if critical is None else [critical])]
        shapes = [(block.rows, block.columns) for block in uncertain_blocks(self.loop.written.loop)]
        Delta = scipy.linalg.block_diag(*deltas.values(), *blocks) + 0j
        structure = witness_structure(closed, [*deltas], slice(None))
        is_shaped = [each.shape for each in size.perturbation] == shapes
        if not (is_shaped and is_structured(Delta, structure)):
            return "the witness does not have the structure of the blocks"
        sizes = size_of(deltas, size.perturbation), size_of({}, blocks[len(shapes) :])
        grown, held = sizes if grows else sizes[::-1]
        if not (close(grown, size.upper, floor=ROUNDING * grows) and held <= 1 + ROUNDING):
            return f"the witness has the size {grown:.9g}, and {held:.9g} in its fixed blocks"
        if critical is None:
            if destabilises(closed, [*deltas], slice(None), omega, Delta):
                return None
            return "the witness does not put a pole of the written loop at its frequency"
        values = np.linalg.eigvals(
            perturbed_response(closed, omega, deltas, size.perturbation) @ critical
        )
        if np.abs(values - 1).min() <= AGREEMENT:
            return None
        return f"the written loop attains {np.abs(values).max():.9g} times the stated figure"

    def _pole_fault(self, omega: float, deltas: dict[str, float]) -> str | None:
        """An infinite gain: a pole of a weight that the loop does not cancel."""
        if self.size.perturbation or self.size.critical is not None:
            return "an infinite gain needs no perturbation"
        if self.loop.is_improper(self.question):
            return None if omega == np.inf else "an improper K S is infinite at infinite frequency"
        if self.question.grows_uncertainty and any(abs(d) > AGREEMENT for d in deltas.values()):
            return "a margin of zero has its witness at the centres of the ranges"
        moved = {name: d for name, d in deltas.items() if abs(d) > AGREEMENT}
        first = (
            0 if self.question.grows_uncertainty else len(uncertain_blocks(self.loop.written.loop))
        )
        pole = self.loop.measured(self.question).uncancelled(moved, slice(first, None))
        if pole and pole.within_block and pole.frequency == omega:
            return None
        return "the written loop has no infinite gain there"
