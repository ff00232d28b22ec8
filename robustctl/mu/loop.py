"""A generalised plant with its block structure: what mu analysis and synthesis work on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.mu.blocks import Block, FullBlock, Structure
from robustctl.systems.interconnect import (
    Controller,
    block_diagonal,
    common_sample_time,
    lower_lft,
    series,
)
from robustctl.systems.reachability import unreachable_modes
from robustctl.systems.stability import is_stable, loop_is_stable
from robustctl.systems.statespace import StateSpace

Place = Literal["additive", "input", "output"]


@dataclass(frozen=True, eq=False)
class Loop:
    """(z, y) = P (w, u), closed by w = Delta z above and u = K y below."""

    plant: StateSpace
    structure: Structure
    controls: int
    measurements: int

    def __post_init__(self) -> None:
        for key, count, total, signals in (
            ("controls", self.controls, self.plant.inputs, "inputs"),
            ("measurements", self.measurements, self.plant.outputs, "outputs"),
        ):
            if not 0 < count < total:
                raise ProblemError(
                    f"the generalised plant has {total} {signals}; the {key} are the last of "
                    "them, and at least one must be left for the blocks",
                    "generalized_plant",
                    key,
                )
        self.structure.require_fit(
            self.plant.outputs - self.measurements, self.plant.inputs - self.controls
        )

    def require_fit(self, K: StateSpace) -> None:
        """Refuse a controller of the wrong size or sample time, or one that is ill-posed here."""
        if (K.inputs, K.outputs) != (self.measurements, self.controls):
            raise ProblemError(
                f"the controller has {K.inputs} input(s) and {K.outputs} output(s), but the plant "
                f"has {self.measurements} measurement(s) and {self.controls} control(s)"
            )
        lower_lft(self.plant, K)

    def is_stabilised_by(self, K: StateSpace) -> bool:
        """Nominal internal stability under u = K y."""
        return loop_is_stable(self.plant, K)

    def instability_hint(self, controller: Controller) -> str | None:
        """The likely cause and its remedy, for a controller that does not stabilise the loop."""
        P = self.plant
        B, C = P.B[:, -self.controls :], P.C[-self.measurements :]
        for pole in (*unreachable_modes(P.A, B, P.dt), *unreachable_modes(P.A.T, C.T, P.dt)):
            return (
                f"No controller can move the pole at {pole if pole.imag else pole.real:.4g}, which "
                "the controls do not reach or the measurements do not see; if it belongs to a "
                "weight, make that weight stable."
            )
        try:
            if not self.is_stabilised_by(-controller.positive):
                return None
        except ProblemError:
            return None  # With the other sign the loop is ill-posed.
        other = "positive" if controller.feedback == "negative" else "negative"
        return f"The other sign is stable: give the controller 'feedback: {other}'."

    def closed(self, K: StateSpace) -> StateSpace:
        """M, from w to z, under u = K y."""
        # Closing the loop mixes a stiff controller's fast entries into its slow ones for good.
        return lower_lft(self.plant, K.conditioned())

    def with_controller_error(self, size: float = 1.0, level: float = 1.0) -> "Loop":
        """The loop with one more block, last: an error E in u = (K + E) y.

        It is scaled so that mu <= 1 means: the original blocks have mu <= `level` for every
        stable E with sigma_max(E) < `size`.
        """
        P, z, w = self.plant, self.structure.outputs, self.structure.inputs
        outputs, inputs = np.eye(P.outputs), np.eye(P.inputs)
        left = np.vstack([outputs[:z] / level, np.sqrt(size) * outputs[z:], outputs[z:]])
        right = np.hstack([inputs[:, :w], np.sqrt(size) * inputs[:, w:], inputs[:, w:]])
        return Loop(
            StateSpace(P.A, P.B @ right, left @ P.C, left @ P.D @ right, P.dt),
            Structure((*self.structure.blocks, FullBlock(self.controls, self.measurements))),
            self.controls,
            self.measurements,
        )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Delta W, with Delta a full or a diagonal complex matrix, at one place round the plant."""

    place: Place
    weight: StateSpace
    diagonal: bool = False


def weighted_loop(
    G: StateSpace, uncertainty: Sequence[Uncertainty], weights: Mapping[str, StateSpace]
) -> Loop:
    """The loop round (I + Delta_o W_o) (G + Delta_a W_a) (I + Delta_i W_i).

    Uncertainties at one place add. The blocks come in the order given, and then one full block
    for all `weights`, which are on S, T and KS at the plant's output. G appears once, so that the
    controller can reach each of its unstable modes.
    """
    if not uncertainty and not weights:
        raise ProblemError("mu needs something to measure; give uncertainty, weights, or both")
    widths = [G.inputs if each.place == "input" else G.outputs for each in uncertainty]
    places = [each.place for each in uncertainty]
    disturbances = G.outputs if weights else 0
    B, taps = _signals(G, [*places, "disturbance", "control"], [*widths, disturbances, G.inputs])

    filters: list[StateSpace] = []
    blocks: list[Block] = []
    for index, (each, width) in enumerate(zip(uncertainty, widths, strict=True)):
        with under("uncertainty", index, "weight"):
            filters.append(_fitted(each.weight, len(taps[each.place]), G))
        with under("uncertainty", index, "structure"):
            blocks += _blocks(width, filters[-1].outputs, each.diagonal)
    for name, weight in weights.items():
        with under("weights", name):
            filters.append(_fitted(weight, len(taps[name]), G))
    if weights:
        blocks.append(FullBlock(disturbances, sum(W.outputs for W in filters[len(places) :])))

    tapped = np.vstack([taps[name] for name in (*places, *weights, "S")])
    bare = StateSpace(G.A, B, tapped[:, : G.order], tapped[:, G.order :], G.dt)
    P = series(bare, block_diagonal(*filters, StateSpace.static(np.eye(G.outputs))))
    return Loop(P, Structure(tuple(blocks)), G.inputs, G.outputs)


def _signals(
    G: StateSpace, places: Sequence[str], widths: Sequence[int]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """B of the unweighted loop, and the signal that each kind of weight reads, as rows [C D]."""
    states, *sources = np.split(np.eye(G.order + sum(widths)), np.cumsum([G.order, *widths[:-1]]))

    def entering(place: str) -> np.ndarray | int:
        return sum(s for s, at in zip(sources, places, strict=True) if at == place and len(s))

    command = sources[-1]
    actuated = command + entering("input")
    response = G.C @ states + G.D @ actuated + entering("additive")
    output = response + entering("output")
    taps = {"input": command, "additive": actuated, "output": response}
    taps |= {"KS": command, "T": output, "S": output + entering("disturbance")}
    return G.B @ actuated[:, G.order :], taps


def _fitted(W: StateSpace, signals: int, G: StateSpace) -> StateSpace:
    """The weight for this many signals, a scalar one being that multiple of I."""
    common_sample_time(G, W)
    if not is_stable(W.A, W.dt):
        example = "1/s as 1/(s + 1e-4)" if W.dt is None else "1/(z - 1) as 1/(z - 0.9999)"
        raise ProblemError(
            "this weight has an unstable or marginal pole, which no controller can move; mirror "
            "an unstable pole, which keeps the gain's shape, and shift a marginal one to well "
            f"below the bandwidth, for example {example}"
        )
    if W.D.shape == (1, 1):
        return block_diagonal(*[W] * signals)
    if W.inputs != signals:
        raise ProblemError(
            f"this weight has {W.inputs} input(s), but acts on {signals} signal(s); "
            f"give a scalar, or a matrix with {signals} column(s)"
        )
    return W


def _blocks(rows: int, columns: int, diagonal: bool) -> list[Block]:
    if not diagonal:
        return [FullBlock(rows, columns)]
    if rows != columns:
        raise ProblemError(f"this block is {rows} x {columns}, so it cannot be diagonal; use full")
    return [FullBlock(1, 1)] * rows
