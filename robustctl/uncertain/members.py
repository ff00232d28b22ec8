"""One plant of an uncertain family as a real system with exact dead times, and its closed loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import NumericalError
from robustctl.lti.all_pass import all_pass, is_real
from robustctl.lti.delay import DelaySystem, delayed_lft
from robustctl.lti.frequencies import highest_frequency
from robustctl.lti.interconnect import block_diagonal, parallel, series
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import StepResponse, modes, step_response, with_pade
from robustctl.uncertain.factors import Weight, cancelled, factored_weight
from robustctl.uncertain.feedback import FeedbackLoop, ProperLoop, excess_of_zeros, transposed
from robustctl.uncertain.model import Model

BESIDE_END = 1e-5  # of the loop's slowest or fastest rate


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Values of the parameters with ranges, and of each uncertainty block at one `frequency`."""

    parameters: dict[str, float]
    blocks: tuple[ComplexArray, ...]
    frequency: float


@dataclass(frozen=True, eq=False)
class Member:
    """Values of the parameters with ranges, and a stable real system for each uncertainty block.

    Without `blocks`, they are all zero.
    """

    parameters: dict[str, float]
    blocks: tuple[StateSpace, ...] = ()

    @cached_property
    def key(self) -> str:
        """The same for equal plants."""
        return repr([self.parameters, *((B.order, B.matrix.tolist(), B.dt) for B in self.blocks)])


@dataclass(frozen=True, eq=False)
class Members:
    """The family round `plant` that `uncertainty` gives: each place, weight and number of blocks.

    Of a generalised plant, a member's blocks close the first `channels`, inputs and outputs.
    The loop is that of its last inputs and outputs.
    """

    plant: Model
    controller: Model
    positive: bool
    uncertainty: tuple[tuple[str, Model, int], ...] = ()
    channels: tuple[int, int] = (0, 0)
    _systems: dict[object, tuple[DelaySystem, DelaySystem]] = field(default_factory=dict)
    _steps: dict[str, StepResponse] = field(default_factory=dict)

    @cached_property
    def proper(self) -> ProperLoop:
        if excess_of_zeros(self.controller):
            return FeedbackLoop(self.plant, self.controller, self.positive).proper
        return ProperLoop(self.plant, self.controller, self.positive)

    @cached_property
    def weights(self) -> list[Weight]:
        return [factored_weight(W) for _, W, _ in self.uncertainty]

    @cached_property
    def centre(self) -> Member:
        """At the centres of the ranges, where the loop is known to be stable."""
        every = (*self.plant.parameters, *self.controller.parameters)
        return Member({p.name: p.range.centre for p in every if p.range and p.range.half_width})

    @cached_property
    def nominal(self) -> Member:
        """At the values that were written as nominal."""
        written = {p.name: p.nominal for p in (*self.plant.parameters, *self.controller.parameters)}
        centres = self.centre.parameters
        is_centre = all(math.isclose(written[x], centres[x], rel_tol=1e-14) for x in centres)
        return self.centre if is_centre else Member({x: written[x] for x in centres})

    @cached_property
    def rates(self) -> RealArray:
        """The sizes of the loop's poles at the centres of the ranges, ascending."""
        found = np.abs(modes(with_pade(self.closed(self.centre), 2)))
        return np.sort(found[found > 0]) if found.any() else np.ones(1)

    def matched_frequency(self, at: Perturbation) -> float:
        """Its own, or one just beside an end of the axis, where a real system cannot be complex."""
        top = highest_frequency(self.plant.dt)
        if 0 < at.frequency < top * (1 - 1e-12) or all(map(is_real, at.blocks)):
            return at.frequency
        if not at.frequency:
            return float(BESIDE_END * min(self.rates[0], top))
        return float(top * (1 - BESIDE_END) if self.plant.dt else self.rates[-1] / BESIDE_END)

    def member(self, at: Perturbation) -> Member:
        """The plant whose blocks have these values at `matched_frequency`, and no larger norm."""
        if not any(Delta.any() for Delta in at.blocks):
            return Member(at.parameters)
        omega = self.matched_frequency(at)
        blocks = [all_pass(Delta, omega, self.plant.dt) for Delta in at.blocks]
        counts = [count for *_, count in self.uncertainty]
        for index, owner in enumerate(np.repeat(range(len(counts)), counts) if counts else ()):
            # A block must roll off as its weight rises: a band-pass is 1 at its centre alone.
            rows = [factor.row for factor in self.weights[owner].factors]
            for _ in range(max(map(rows.count, rows), default=0)):
                rate = omega if 0 < omega < np.inf else self.rates[-1]
                band = rate * np.array([[-2, -1, 2], [1, 0, 0], [1 / rate, 0, 0]])
                M = band if 0 < omega < np.inf else np.array([[-rate, rate], [1, 0]])
                each = [StateSpace.from_matrix(M, len(M) - 1)] * blocks[index].inputs
                blocks[index] = series(block_diagonal(*each), blocks[index])
        return Member(at.parameters, tuple(blocks))

    def plant_of(self, member: Member) -> DelaySystem:
        """A generalised plant keeps its performance channels."""
        return self._perturbed(self.plant.delay_system(member.parameters), member)

    def loop_of(self, member: Member) -> tuple[DelaySystem, DelaySystem]:
        """G and K for u = -K y, with any lead of an improper controller moved to the plant."""
        if (key := tuple(member.parameters.items())) not in self._systems:
            self._systems[key] = self.proper.systems(member.parameters)
        G, K = self._systems[key]
        if self.proper.lead and any(place == "additive" for place, *_ in self.uncertainty):
            raise NumericalError("additive uncertainty makes the loop gain improper")
        G = self._perturbed(G, member)
        d, P = len(G.delays), G.system
        rows, columns = np.r_[:d, -K.inputs : 0], np.r_[:d, -K.outputs : 0]
        P = StateSpace(P.A, P.B[:, columns], P.C[rows], P.D[np.ix_(rows, columns)], P.dt)
        return DelaySystem(P, G.delays), K

    def responses(self, member: Member, omega: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """Those of the member's plant and of the controller as written, for u = -K y."""
        G, K = self.loop_of(member)
        lead = ((1j * omega + self.proper.rate) ** self.proper.lead)[:, None, None]
        return G.response(omega) / lead, K.response(omega) * lead

    def closed(self, member: Member) -> DelaySystem:
        """From (r, d) to (y, u), where y = G (u + d) and u = K (r - y), in `loop_of`'s terms."""
        G, K = self.loop_of(member)
        P, d, p, m = G.system, len(G.delays), G.outputs, G.inputs
        lines, r, load, u = np.split(np.eye(d + p + 2 * m), np.cumsum([d, p, m]))
        driven = np.vstack([lines, load + u])
        D = P.D @ driven
        C = np.vstack([P.C, np.zeros((m, P.order)), -P.C[d:]])
        opened = StateSpace(P.A, P.B @ driven, C, np.vstack([D, u, r - D[d:]]), P.dt)
        return delayed_lft(DelaySystem(opened, G.delays), K)

    def steps(self, member: Member, is_exact: bool = True) -> StepResponse:
        """The answers of (y, u) to unit steps in (r, d). Unless exact, with Pade factors.

        An improper controller answers a reference step with an impulse, which is NaN here.
        """
        if member.key in self._steps:
            return self._steps[member.key]
        closed, lead, p = self.closed(member), self.proper.lead, self.controller.inputs
        size, d = closed.outputs, len(closed.delays)
        if lead:  # Further outputs take the lead out of the plant again.
            rate, unit = self.proper.rate, np.eye(p)
            lag = reduce(series, [StateSpace(-rate * unit, unit, unit, 0 * unit)] * lead)
            copies = StateSpace.static(np.eye(d + size)[np.r_[: d + size, d : d + p]])
            lagged = block_diagonal(StateSpace.static(np.eye(d + size)), lag)
            closed = replace(closed, system=reduce(series, [closed.system, copies, lagged]))
        found = step_response(closed if is_exact else DelaySystem(with_pade(closed)))
        if lead:
            found.values[:, :p, p:] = found.values[:, size:, p:]
            found.values[:, p:size, :p] = np.nan
            found = replace(found, values=found.values[:, :size])
        if is_exact:
            self._steps[member.key] = found
        return found

    def _perturbed(self, G: DelaySystem, member: Member) -> DelaySystem:
        P, d = G.system, len(G.delays)
        if any(self.channels):
            Delta = block_diagonal(*member.blocks or [StateSpace.static(np.zeros(self.channels))])
            rows, columns = (
                np.r_[:d, d + size : total, d : d + size]
                for size, total in ((Delta.inputs, P.outputs), (Delta.outputs, P.inputs))
            )
            P = StateSpace(P.A, P.B[:, columns], P.C[rows], P.D[np.ix_(rows, columns)], P.dt)
            return delayed_lft(DelaySystem(P, G.delays), DelaySystem(Delta))
        if not member.blocks:
            return G
        # The channels of the dead times pass round each factor.
        factors = {
            "input": StateSpace.static(np.eye(P.inputs)),
            "additive": P,
            "output": StateSpace.static(np.eye(P.outputs)),
        }
        blocks = iter(member.blocks)
        for (place, _, count), W in zip(self.uncertainty, self.weights, strict=True):
            Delta = block_diagonal(*(next(blocks) for _ in range(count)))
            W = W.repeated(Delta.inputs) if W.stable.D.size == 1 else W
            term = series(W.stable, transposed(cancelled(transposed(Delta), W.factors)))
            padded = block_diagonal(StateSpace.static(np.zeros((d, d))), term)
            factors[place] = parallel(factors[place], padded)
        return DelaySystem(reduce(series, factors.values()), G.delays)


def closed_functions(G: ComplexArray, K: ComplexArray) -> Mapping[str, ComplexArray]:
    """The weighted functions of a loop by their names, from stacks of responses."""
    S = np.linalg.inv(np.eye(G.shape[1]) + G @ K)
    Ti = K @ S @ G
    Si = np.linalg.inv(np.eye(G.shape[2]) + K @ G)
    return {"S": S, "T": G @ K @ S, "KS": K @ S, "GS": S @ G, "Si": Si, "Ti": Ti}
