"""A plant and a controller of any kind in feedback, as the LFT route of `margin` takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robustctl.algebra.expression import Chain, Name, Number, Power, exact
from robustctl.algebra.rational import rational
from robustctl.errors import ProblemError, under
from robustctl.lti.delay import DelaySystem, delayed_feedback
from robustctl.lti.interconnect import series
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.dead_time import DelayedTransfer
from robustctl.uncertain.factors import RowFactor, Weight, cancelled, cancels, factored_weight
from robustctl.uncertain.model import Model, Parameter, TransferForm
from robustctl.uncertain.polynomial.covariance import Covariance
from robustctl.uncertain.polynomial.family import (
    DEFAULT_TOLERANCE,
    Ball,
    Norm,
    ball_about_nominal,
    box_of_ranges,
)
from robustctl.uncertain.polynomial.region import Disc, HalfPlane, Region
from robustctl.uncertain.substitution import shifted, times
from robustctl.uncertain.weighting import Place, Uncertainty

Uncertainties = Sequence[tuple[Place, Model, bool]]
_UNROUND = 0.618  # no coefficient is likely to vanish, nor a pole to lie, at such a share


@dataclass(frozen=True)
class FeedbackLoop:
    """`uncertainty` holds the place and the weight of each complex block, and if it is diagonal.

    Where a `polynomial` was written, the plant is its reciprocal and the controller is zero.
    """

    plant: Model
    controller: Model
    positive_feedback: bool = False
    uncertainty: tuple[tuple[Place, Model, bool], ...] = ()
    region: Region = field(default_factory=Region)
    norm: Norm = Norm.EUCLIDEAN
    tolerance: float = DEFAULT_TOLERANCE
    unused: tuple[str, ...] = ()
    polynomial: Model | None = None
    covariance: Covariance | None = None

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(dict.fromkeys((*self.plant.parameters, *self.controller.parameters)))

    @cached_property
    def ball(self) -> Ball:
        """The ball whose size is the radius."""
        return ball_about_nominal(self.parameters, self.norm)

    @cached_property
    def box(self) -> Ball | None:
        """The declared ranges. An uncertainty alone is a box in which no parameter moves."""
        fixed = Ball(self.ball.centre, {}, Norm.BOX) if self.uncertainty else None
        return box_of_ranges(self.parameters, self.ball.centre) or fixed

    @property
    def has_dead_time(self) -> bool:
        return self.plant.has_dead_time or self.controller.has_dead_time

    @property
    def has_classical_margins(self) -> bool:
        return self.polynomial is None and min(self.plant.inputs, self.plant.outputs) == 1

    @cached_property
    def proper(self) -> "ProperLoop":
        """Errors that bound a dead time hold right of the axis only, so a decay moves the axis."""
        edge = self.region.pieces[0]
        decay = float(edge.decay) if isinstance(edge, HalfPlane) else 0.0
        shift, G, K = decay if self.has_dead_time else 0.0, self.plant, self.controller
        if shift:
            G, K = shifted(G, shift), shifted(K, shift)
        with under("plant"):
            lead = -excess_of_zeros(G)
        with under("controller"):
            lead = excess_of_zeros(K) or lead
        if not lead:
            return ProperLoop(G, K, self.positive_feedback, shift)
        rate = decay - shift + _corner(K if lead > 0 else G)
        for disc in (piece for piece in self.region.pieces if isinstance(piece, Disc)):
            left = float(disc.centre - disc.radius)
            rate = -left - _UNROUND * (min(float(disc.centre + disc.radius), -decay) - left)
        factor = Chain(Name("s"), (("+", Number(exact(rate))),))
        G, K = (
            times(model, Power(factor, power)) if isinstance(model.form, TransferForm) else model
            for model, power in ((G, lead), (K, -lead))
        )
        if excess_of_zeros(G) or excess_of_zeros(K):
            raise _improper(lead)
        return ProperLoop(G, K, self.positive_feedback, shift, lead, rate)

    def weights(self) -> list[Uncertainty]:
        """The uncertainty of `proper.plant`. An additive one takes the plant's factor too."""
        found, lead, rate = [], self.proper.lead, self.proper.rate
        for index, (place, model, diagonal) in enumerate(self.uncertainty):
            with under("uncertainty", index, "weight"):
                W = factored_weight(model)
            if place == "additive":
                rows = W.stable.outputs
                unit, stable = np.eye(rows), W.stable
                for _ in range(-lead):
                    stable = series(stable, StateSpace(-rate * unit, unit, unit, 0 * unit))
                factors = tuple(RowFactor(row, -rate) for row in range(rows)) * lead
                W = Weight(stable, W.factors + factors, W.marginal)
            found.append(Uncertainty(place, W, diagonal))
        return found


@dataclass(frozen=True)
class ProperLoop:
    """The same loop in s + `shift`, with (s + `rate`)^`lead` moved from controller to plant.

    That makes an ideal PID proper, and adds hidden modes at -`rate`. A model that is no transfer
    form does not hold its factor, which `completed` puts on its systems.
    """

    plant: Model
    controller: Model
    positive: bool
    shift: float = 0.0
    lead: int = 0
    rate: float = 0.0

    def completed(self, model: Model, G: StateSpace, channels: int) -> StateSpace:
        """The system of one of the two models, whose first `channels` are not its own."""
        if not self.lead or isinstance(model.form, TransferForm):
            return G
        for flipped, H in enumerate((G, transposed(G))):
            rows = range(channels, H.outputs)
            factors = [RowFactor(row, -self.rate) for row in rows] * abs(self.lead)
            if cancels(H, factors):
                return transposed(cancelled(H, factors)) if flipped else cancelled(H, factors)
        raise _improper(self.lead)

    def systems(self, values: Mapping[str, float]) -> tuple[DelaySystem, DelaySystem]:
        """G and K at a point, for u = -K y."""
        found = []
        for key, model in (("plant", self.plant), ("controller", self.controller)):
            with under(key):
                G = model.delay_system(values)
            found.append(replace(G, system=self.completed(model, G.system, len(G.delays))))
        return found[0], -found[1] if self.positive else found[1]

    def closed(self, values: Mapping[str, float]) -> DelaySystem:
        G, K = self.systems(values)
        with under("controller"):
            return delayed_feedback(G, K).without_zero_delays()


def transposed(G: StateSpace) -> StateSpace:
    return StateSpace(G.A.T, G.C.T, G.B.T, G.D.T, G.dt)


def _improper(lead: int) -> ProblemError:
    return ProblemError(
        "it is improper, and the other model does not roll off as fast; add the filter pole that "
        "it will have, which changes the margins",
        "controller" if lead > 0 else "plant",
    )


def _numerators(model: Model) -> list[tuple[int, list[float]]]:
    """For each entry at some point of the ranges, its excess of zeros and its numerator's sizes."""
    if model.dt or not isinstance(model.form, TransferForm):
        return []
    values = {
        p.name: p.range.low + 2 * _UNROUND * p.range.half_width if p.range else p.nominal
        for p in model.parameters
    }
    rows = DelayedTransfer(model.form.entries, values).entries
    return [
        (
            ratio.numerator.degree_in("s") - ratio.denominator.degree_in("s"),
            [float(sum(map(abs, c.terms.values()))) for c in ratio.numerator.coefficients("s")],
        )
        for ratio in (rational(entry, values) for row in rows for entry in row)
    ]


def excess_of_zeros(model: Model) -> int:
    return max([0, *(excess for excess, _ in _numerators(model))])


def _corner(model: Model) -> float:
    """A rate near the fastest zero of the most improper entry."""
    _, (first, *rest) = max(_numerators(model))
    rates = [(size / first) ** (1 / k) for k, size in enumerate(rest, 1)]
    return float(f"{(max(rates) or 1.0) / _UNROUND:.5g}")
