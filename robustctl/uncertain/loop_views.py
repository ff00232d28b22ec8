"""The rational loops that stand for one with dead time, functions of parameters, or a hold.

A search runs on an approximation, which proves nothing. A bound is proven on an enclosure, and
counts only if it covers blocks as large as the reach for which that enclosure was built.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.algebra.expression import Call, Expression, children, names
from robustctl.errors import ProblemError
from robustctl.linalg.reachability import unreachable_modes
from robustctl.lti.delay import DelaySystem
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.blocks import BlockStructure, View
from robustctl.uncertain.dead_time import holds_dead_time
from robustctl.uncertain.enclosure import Enclosure, approximation, enclosing, greatest_reach
from robustctl.uncertain.lft import ParametricPlant, pulled_out, with_controller
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.model import ConnectedForm, Model
from robustctl.uncertain.rescaling import rescaled
from robustctl.uncertain.substitution import expressions


@dataclass(frozen=True, eq=False)
class EnclosedLoop:
    """`loop` under u = K y. Its error blocks are those of `sources`, in order."""

    loop: UncertainLoop
    K: StateSpace
    reach: float
    sources: tuple[Enclosure, ...]

    def errors_at(self, omega: float, values: Mapping[str, float]) -> list[complex | None]:
        return [error for each in self.sources for error in each.errors_at(omega, values)]


@dataclass(frozen=True, eq=False)
class LoopViews:
    """`build` puts the weights round a view of `plant`.

    A `controller` with ranges or dead time has views too, and then takes the place of the K that
    the methods below are given. `part` keeps the blocks of robust stability or of performance.
    `completed` gives a system of the plant, after so many channels, an improper controller's lead.
    """

    plant: Model
    build: Callable[[ParametricPlant], UncertainLoop]
    controller: Model | None = None
    positive: bool = True
    part: Literal["uncertainty", "performance"] | None = None
    completed: Callable[[StateSpace, int], StateSpace] | None = None

    @property
    def models(self) -> tuple[Model, ...]:
        return (self.plant, self.controller) if self.controller else (self.plant,)

    @property
    def has_dead_time(self) -> bool:
        return any(model.has_dead_time for model in self.models)

    @cached_property
    def has_functions(self) -> bool:
        """Whether a function other than a dead time has a range in its argument."""
        ranged = {p.name for model in self.models for p in model.parameters if p.range}

        def holds(node: Expression) -> bool:
            if isinstance(node, Call) and not holds_dead_time(node):
                return bool(names(node) & ranged)
            return any(map(holds, children(node)))

        return any(holds(entry) for model in self.models for entry in expressions(model))

    @cached_property
    def greatest_reach(self) -> float:
        return min(map(greatest_reach, self.models))

    @cached_property
    def centres(self) -> dict[str, float]:
        return {p.name: p.nominal for model in self.models for p in centred(model).parameters}

    def uncertainty_part(self) -> "LoopViews":
        return replace(self, part="uncertainty")

    def performance_part(self) -> "LoopViews":
        controller = self.controller and centred(self.controller)
        return replace(self, plant=centred(self.plant), controller=controller, part="performance")

    def design_loop(self, accuracy: int) -> UncertainLoop:
        """The approximation round which a controller is to be found."""
        return replace(self.build(approximation(self.plant, accuracy)), views=self)

    def approximated(self, K: StateSpace, view: View) -> tuple[UncertainLoop, StateSpace]:
        return self._joined(K, [approximation(m, view.accuracy, view.reach) for m in self.models])

    def enclosed(self, K: StateSpace, view: View) -> EnclosedLoop:
        sources = tuple(enclosing(model, view.reach, view.accuracy) for model in self.models)
        return EnclosedLoop(*self._joined(K, [*sources]), view.reach, sources)

    def nominal(self, K: StateSpace) -> tuple[DelaySystem, DelaySystem]:
        """The plant and the controller for u = K y, exactly, at the centres of the ranges."""
        G = self.plant.delay_system(self.centres)
        if self.completed:
            G = replace(G, system=self.completed(G.system, len(G.delays)))
        if self.controller is None:
            return G, DelaySystem(K)
        own = self.controller.delay_system(self.centres)
        return G, own if self.positive else -own

    def fixed_modes(self, controls: int, measurements: int) -> list[complex]:
        """Modes of the written plant that neither a controller nor a dead time can move."""
        G = self.plant.delay_system(self.centres)
        P, d = G.system, len(G.delays)
        if self.controller:
            controls, measurements = self.controller.outputs, self.controller.inputs
        B, C = np.c_[P.B[:, :d], P.B[:, -controls:]], np.r_[P.C[:d], P.C[-measurements:]]
        found = (*unreachable_modes(P.A, B, P.dt), *unreachable_modes(P.A.T, C.T, P.dt))
        return [*map(complex, found)]

    def response(
        self, K: StateSpace, view: View, omega: RealArray
    ) -> tuple[ComplexArray, BlockStructure]:
        """M with each error as at the centres of the ranges, so a known dead time is exact."""
        enclosed = self.enclosed(K, view)
        loop = enclosed.loop
        M, blocks = loop.closed(enclosed.K).response(omega), loop.structure.blocks
        first = sum(p.block.size for p in loop.parameters)
        sizes = [block.rows for block in loop.errors]
        e = np.arange(first, first + sum(sizes))
        z, w = (np.setdiff1d(np.arange(size), e) for size in M.shape[1:])
        values = [[x or 0j for x in enclosed.errors_at(each, self.centres)] for each in omega]
        E = np.repeat(np.array(values, dtype=complex), sizes, axis=1)[:, None, :]
        inner = np.linalg.solve(np.eye(len(e)) - M[:, e][:, :, e] * E, M[:, e][:, :, w])
        count = len(loop.parameters)
        structure = BlockStructure(blocks[:count] + blocks[count + len(sizes) :])
        return M[:, z][:, :, w] + (M[:, z][:, :, e] * E) @ inner, structure

    def _joined(
        self, K: StateSpace, views: list[ParametricPlant]
    ) -> tuple[UncertainLoop, StateSpace]:
        loop = self.build(views[0])
        if self.controller:
            loop, K = with_controller_blocks(loop, views[1], self.positive)
        if self.part == "uncertainty":
            loop = loop.uncertainty_part() or loop
        elif self.part == "performance":
            loop = loop.performance_part() or loop
        return loop, K


def exact_view(model: Model) -> ParametricPlant | None:
    """The LFT of a model that has one. A fault of the model itself recurs in any other view."""
    if not model.has_dead_time:
        with suppress(ProblemError):
            return pulled_out(model)
    return None


def with_controller_blocks(
    loop: UncertainLoop, controller: ParametricPlant, positive: bool
) -> tuple[UncertainLoop, StateSpace]:
    """The loop with the controller's blocks too, and the fixed K that closes it as u = K y."""
    extra, K = controller.channels, controller.system
    signs = np.where((np.arange(K.outputs) < extra) | positive, 1.0, -1.0)[:, None]
    K = replace(K, C=signs * K.C, D=signs * K.D)
    own = ParametricPlant(loop.plant, loop.parameters, loop.errors)
    both = with_controller(own, replace(controller, system=K))
    # Each of the loop's outputs, in order, has its place among those of both.
    sizes, rows, start = {p.name: p.block.size for p in loop.parameters}, list[int](), 0
    for p in both.parameters:
        rows += range(start, start + sizes.get(p.name, 0))
        start += p.block.size
    rows += range(start, start + own.channels - len(rows))
    rows += range(both.channels, both.system.outputs)
    factors = [replace(each, row=rows[each.row]) for each in loop.factors]
    signals = loop.measurements + extra, loop.controls + extra
    P, undoing = rescaled(both.system, both.blocks, signals, factors, K)
    joined = UncertainLoop(
        P,
        BlockStructure((*both.blocks, *loop.structure.blocks[len(own.blocks) :])),
        loop.controls + extra,
        loop.measurements + extra,
        loop.performance,
        both.parameters,
        (*factors, *undoing),
        errors=both.errors,
    )
    return joined, K


def centred(model: Model) -> Model:
    """The model with each parameter fixed at the centre of its range."""
    form = model.form
    if isinstance(form, ConnectedForm):
        form = replace(form, parts=tuple(replace(p, model=centred(p.model)) for p in form.parts))
    fixed = (
        replace(p, nominal=p.range.centre, range=None) if p.range else p for p in model.parameters
    )
    return replace(model, form=form, parameters=tuple(fixed))
