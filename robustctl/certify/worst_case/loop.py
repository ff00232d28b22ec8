"""A written loop with its controller, and the LFT that answers each question about it.

The errors of an enclosure never grow with the level: they are fixed blocks of their full size. So
any level that is proven holds for the written loop, as far as the enclosure reaches.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustctl.algebra.expression import Chain, Name, Number, Power, exact
from robustctl.certify.margin.blocks import BlockBall, weighted
from robustctl.certify.mu.referee import Comparison
from robustctl.certify.mu.witness import witness_structure
from robustctl.certify.mu.written import WeightedLoop, WrittenClosedLoop
from robustctl.certify.roots import Stability
from robustctl.certify.worst_case.figures import Proof, Question
from robustctl.certify.worst_case.written import measured_loop, uncertain_blocks
from robustctl.lti.interconnect import block_diagonal, series
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.blocks import Block, BlockStructure, FullBlock, View
from robustctl.uncertain.enclosure import Enclosure, enclosing
from robustctl.uncertain.factors import UncancelledError, Weight, factored_weight
from robustctl.uncertain.feedback import FeedbackLoop, ProperLoop
from robustctl.uncertain.lft import ParametricPlant
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.loop_views import (
    EnclosedLoop,
    LoopViews,
    exact_view,
    with_controller_blocks,
)
from robustctl.uncertain.model import Model, TransferForm
from robustctl.uncertain.rescaling import rescaled
from robustctl.uncertain.weighting import Uncertainty, weighted_loop


@dataclass(frozen=True, eq=False)
class QuestionLft:
    """The blocks are the parameters, the errors, the written uncertainty and those that measure.

    `closed` is the loop's own M, and `system` has the errors scaled to size 1.
    """

    both: Comparison
    closed: StateSpace
    system: StateSpace
    ball: BlockBall
    errors: tuple[int, ...]
    view: View | None


class WorstCaseLoop:
    """Any loop that mu takes, with or without weights and uncertainty. It keeps what it builds."""

    def __init__(self, closed: WrittenClosedLoop) -> None:
        G, K = closed.loop.plant, closed.controller.model
        self._proper: ProperLoop | None = None
        if isinstance(K, Model) and isinstance(closed.loop, WeightedLoop):
            self._proper = proper = FeedbackLoop(G, K).proper
            G, K = proper.plant, proper.controller
            closed = WrittenClosedLoop(closed.loop, closed.controller, (proper.rate, proper.lead))
        self.written, self._controller = closed, K
        self.views = LoopViews(
            G,
            lambda plant: self._built(plant, closed.loop.performance),
            K if isinstance(K, Model) else None,
            closed.positive,
            completed=lambda system, channels: self._completed(G, system, channels),
        )
        self._sources: dict[View, tuple[Enclosure, ...]] = {}
        self._bases: dict[tuple[View | None, bool], tuple[UncertainLoop, StateSpace]] = {}
        self._measured: dict[Question, WrittenClosedLoop] = {}
        self._stabilities: dict[tuple[tuple[str, float], ...], Stability] = {}

    @property
    def is_exact(self) -> bool:
        return self._exact is not None

    @property
    def is_uncertain(self) -> bool:
        return bool(self.written.loop.ranges or uncertain_blocks(self.written.loop))

    def stability(self, deltas: dict[str, float]) -> Stability:
        """The referee's verdict."""
        if (key := tuple(deltas.items())) not in self._stabilities:
            self._stabilities[key] = self.written.stability(deltas)
        return self._stabilities[key]

    def same_as(self, question: Question) -> Question:
        """The first question that has the same answer."""
        loop = self.written.loop
        if question.is_disk and loop.controls == loop.measurements == 1:
            return Question("inputs")
        loops = loop.controls if question.kind == "inputs" else loop.measurements
        return replace(question, channel=None) if loops == 1 else question

    def is_improper(self, question: Question) -> bool:
        """S is invertible at infinite frequency, so K S grows there as an improper K does."""
        return question.kind == "KS" and not question.weight and self.written.lead[1] > 0

    def measured(self, question: Question) -> WrittenClosedLoop:
        """The referee's loop for this question."""
        if question not in self._measured:
            self._measured[question] = measured_loop(
                self.written, question, (), self._after(question)
            )
        return self._measured[question]

    def reach_matters(self, question: Question) -> bool:
        """Whether the level moves parameters that an enclosure holds only so far."""
        return question.grows_uncertainty and bool(self.written.loop.ranges) and not self.is_exact

    def proven(self, question: Question, proof: Proof | None) -> float:
        """The size that a valid proof shows."""
        if proof is None:
            return 0.0
        if proof.view and self.reach_matters(question):
            return min(proof.cover.level, proof.view.reach)
        return proof.cover.level if not proof.view or proof.view.reach >= 1 else 0.0

    def lft(self, question: Question, view: View | None) -> QuestionLft | None:
        """None if no block is left. Raises NumericalError if the view or M cannot be built."""
        base, K = self._base(view, question.is_weighted)
        if question.is_weighted:
            loop, written, M = base, self.written, base.closed(K)
        elif question.kind == "box":
            # A parameter may enter through an error alone, so errors count as uncertainty.
            if (part := replace(base, errors=()).uncertainty_part()) is None:
                return None
            part = replace(part, errors=base.errors)
            loop, written, M = part, self.measured(question), part.closed(K)
        else:
            loop, written, M = self._tapped(base, K, question)
        count, first = len(loop.structure.blocks), len(loop.parameters)
        errors = tuple(range(first, first + len(loop.errors)))
        held = first + len(errors) + len(uncertain_blocks(self.written.loop))
        fixed = (*errors, *range(held, count)) if question.grows_uncertainty else (*range(held),)
        ball = BlockBall(loop.structure, fixed=fixed)
        both = Comparison(written, loop, K, loop.parameters, slice(None))
        if view is None:
            return QuestionLft(both, M, M, ball, errors, None)
        enclosure = EnclosedLoop(loop, K, view.reach, self._sources[view])
        units = np.where(np.isin(range(count), errors), view.reach, 1.0)
        both = replace(both, views=self.views, enclosure=enclosure)
        return QuestionLft(both, M, weighted(M, loop.structure, units), ball, errors, view)

    def _tapped(
        self, base: UncertainLoop, K: StateSpace, question: Question
    ) -> tuple[UncertainLoop, WrittenClosedLoop, StateSpace]:
        """A signal may reach an improper weight of uncertainty with too little roll-off.

        It then gets lags, which what is measured gives back. They commute with its blocks.
        """
        sizes, after = (
            (self.written.loop.measurements, self.written.loop.controls),
            self._after(question),
        )
        improper = [f for each in self._uncertainty for f in each.weight.factors if f.pole is None]
        most = int(max(np.bincount([f.row for f in improper]))) if improper else 0
        for lags in range(most + 1):
            rate = abs(improper[0].zero) if lags else 0.0
            before, back = ((_power(rate, sign * lags),) * bool(lags) for sign in (-1, 1))
            loop = _with_taps(base, K, question, sizes, before, after + back)
            with suppress(*(UncancelledError,) * (lags < most)):
                M = loop.closed(K)
                break
        if not lags:
            return loop, self.measured(question), M
        return loop, measured_loop(self.written, question, before, after + back), M

    def _after(self, question: Question) -> tuple[Model, ...]:
        """The question's weight, and what undoes the lead that the plant has taken over."""
        rate, lead = self.written.lead
        power = {"GS": -lead, "KS": lead}.get(question.kind, 0)
        weight = (question.weight,) if question.weight else ()
        return weight + ((_power(rate, power),) if power else ())

    @cached_property
    def _exact(self) -> list[ParametricPlant] | None:
        found = [view for model in self.views.models if (view := exact_view(model))]
        return found if len(found) == len(self.views.models) else None

    @cached_property
    def _uncertainty(self) -> list[Uncertainty]:
        written = getattr(self.written.loop, "uncertainty", ())
        return [Uncertainty(place, factored_weight(W), diagonal) for place, W, diagonal in written]

    def _completed(self, model: Model, system: StateSpace, channels: int) -> StateSpace:
        return self._proper.completed(model, system, channels) if self._proper else system

    def _base(self, view: View | None, with_weights: bool) -> tuple[UncertainLoop, StateSpace]:
        """The loop with the controller's blocks too, and the K that closes it as u = K y."""
        if (view, with_weights) not in self._bases:
            if view and view not in self._sources:
                models = self.views.models
                self._sources[view] = tuple(enclosing(m, view.reach, view.accuracy) for m in models)
            found = self._sources[view] if view else self._exact
            assert found is not None
            plant, *own = (
                replace(each, system=self._completed(model, each.system, each.channels))
                for each, model in zip(found, self.views.models, strict=True)
            )
            loop, K = self._built(plant, with_weights), self._controller
            controller = ParametricPlant(K) if isinstance(K, StateSpace) else own[0]
            if controller.channels:
                joined = with_controller_blocks(loop, controller, self.written.positive)
            else:
                joined = loop, controller.system if self.written.positive else -controller.system
            self._bases[view, with_weights] = joined
        return self._bases[view, with_weights]

    def _built(self, plant: ParametricPlant, with_weights: bool) -> UncertainLoop:
        written = self.written.loop
        if not isinstance(written, WeightedLoop):
            own = witness_structure(self.written, [], slice(None)).blocks if written.blocks else ()
            structure = BlockStructure((*plant.blocks, *own))
            sizes = written.controls, written.measurements
            loop = UncertainLoop(plant.system, structure, *sizes, written.performance)
            return replace(loop, parameters=plant.parameters, errors=plant.errors)
        weights = {x: factored_weight(W) for x, W in written.weights.items() if with_weights}
        if not (
            weights or self._uncertainty
        ):  # A loop needs a block; each question drops this one.
            weights = {"S": Weight(StateSpace.static(0.0))}
        scale = written.input_scale if with_weights else 1.0
        return weighted_loop(plant, self._uncertainty, weights, scale, may_rescale=True)


def _power(rate: float, power: int) -> Model:
    """(s + rate)^power."""
    factor = Chain(Name("s"), (("+", Number(exact(rate))),))
    return Model(TransferForm(((Power(factor, power),),), "s"))


def _with_taps(
    base: UncertainLoop,
    K: StateSpace,
    question: Question,
    sizes: tuple[int, int],
    before: tuple[Model, ...],
    after: tuple[Model, ...],
) -> UncertainLoop:
    """`base` with the question's blocks in place of any performance block.

    `sizes` counts the plant's own measurements and controls, which come after the controller's.
    """
    P, (p, m), kind = base.plant, sizes, question.kind
    kept = base.structure.blocks[: len(base.structure.blocks) - base.performance]
    z, w = sum(block.columns for block in kept), sum(block.rows for block in kept)
    at_input = kind in ("GS", "inputs")
    loops = np.eye(m if at_input else p)
    loops = loops if question.channel is None else loops[:, [question.channel]]
    n, added = P.order, loops.shape[1]
    x, driven, r, u = np.vsplit(np.eye(n + w + added + base.controls), np.cumsum([n, w, added]))
    applied = np.zeros((P.inputs, x.shape[1]))
    applied[:w], applied[-base.controls :] = driven, u
    if at_input:
        applied[-m:] += loops @ r
    plain = P.C @ x + P.D @ applied
    sensed = plain[-base.measurements :].copy()
    if not at_input:
        sensed[-p:] += loops @ r
    if question.is_disk:
        measured = loops.T @ (applied[-m:] if at_input else sensed[-p:]) - r / 2
    else:
        measured = {"T": plain[-p:], "KS": u[-m:]}.get(kind, sensed[-p:])
    rows = np.vstack([plain[:z], measured, sensed])
    G = StateSpace(P.A, P.B @ applied[:, n:], rows[:, :n], rows[:, n:], P.dt)

    def amid(first: int, W: Weight, last: int) -> StateSpace:
        return block_diagonal(
            StateSpace.static(np.eye(first)), W.stable, StateSpace.static(np.eye(last))
        )

    factors = [each for each in base.factors if each.row < z]
    for model in before:
        G = series(amid(w, factored_weight(model).repeated(added), base.controls), G)
    for model in after:
        W = factored_weight(model).repeated(len(measured))
        G = series(G, amid(z, W, base.measurements))
        factors += [replace(each, row=z + each.row) for each in W.factors]
    own: list[Block] = (
        [FullBlock(1, 1)] * added if question.is_disk else [FullBlock(added, len(measured))]
    )
    inner = kept[: len(base.parameters) + len(base.errors)]
    G, undoing = rescaled(G, inner, (base.measurements, base.controls), factors, K)
    structure = BlockStructure((*kept, *own))
    return replace(
        base, plant=G, structure=structure, performance=False, factors=(*factors, *undoing)
    )
