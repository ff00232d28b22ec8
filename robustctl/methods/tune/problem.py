"""Loops to be closed by one controller of a given structure, and the demands on them."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController, WrittenLoop
from robustctl.certify.worst_case.figures import Question
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.lti.interconnect import Controller
from robustctl.lti.margins import Margins
from robustctl.lti.statespace import StateSpace
from robustctl.methods.tune.tunables import Tunables
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.loop_views import LoopViews
from robustctl.uncertain.polynomial.region import Region

DISKS = Question("inputs"), Question("outputs")
PEAKS = Question("S"), Question("T")


@dataclass(frozen=True, eq=False)
class TunedLoop:
    views: LoopViews
    loop: UncertainLoop
    written: WrittenLoop


@dataclass(frozen=True, eq=False)
class TuneProblem:
    """`limits` are as for `worst-case`. `least_disk` is the disk margin that is asked for."""

    loops: tuple[TunedLoop, ...]
    tunables: Tunables
    feedback: Literal["negative", "positive"]
    limits: dict[Question, float]
    margins: Margins | None
    least_disk: float | None
    region: Region | None
    restarts: int
    is_brief: bool
    _closed: dict[bytes, list[WorstCaseProblem]] = field(default_factory=dict)

    @property
    def loop(self) -> UncertainLoop:
        return self.loops[0].loop

    @property
    def written(self) -> WrittenLoop:
        return self.loops[0].written

    @property
    def is_single(self) -> bool:
        return self.written.controls == self.written.measurements == 1

    @property
    def classical(self) -> Margins | None:
        """The margins, if they are held as they are stated: in a single loop that is certain."""
        written = [each.written for each in self.loops]
        is_plain = all(
            each.plant.form.shape == (1, 1) and not (each.ranges or uncertain_blocks(each))
            for each in written
        )
        return self.margins if is_plain else None

    @property
    def disk(self) -> float | None:
        """The least d for which the gains (2 + d) / (2 - d) hold the margins that need a disk."""
        if self.classical or not (wanted := self.margins):
            return self.least_disk
        gains = () if self.is_single else (wanted.gain, wanted.gain_down)
        sizes = [2 * abs(g - 1) / (g + 1) for g in gains if g]
        phase = math.radians(wanted.phase or 0)
        return max([*sizes, 2 * math.tan(phase / 2), self.least_disk or 0]) or None

    @property
    def gain_limits(self) -> dict[Question, float]:
        """With the disks, inverted. A single loop has the same one at its input and its output.

        Its gain margins follow from peaks of S and T, which ask for less than a disk does.
        """
        limits = dict(self.limits)
        if self.margins and self.is_single and not self.classical:
            up, down = self.margins.gain, self.margins.gain_down
            for name, most in zip(
                PEAKS, (up and up / (up - 1), down and 1 / (1 - down)), strict=True
            ):
                limits |= {name: min(most, limits.get(name, most))} if most else {}
        disks = dict.fromkeys(DISKS[: 2 - self.is_single], 1 / self.disk) if self.disk else {}
        return limits | disks

    def closed(self, controller: Controller) -> list[WorstCaseProblem]:
        """The worst-case problem of each plant. The last controller's are kept."""
        K = controller.system
        key = K.matrix.tobytes() + repr((K.D.shape, K.dt, controller.feedback)).encode()
        if key not in self._closed:
            written = WrittenController(K, controller.feedback)
            self._closed.clear()
            self._closed[key] = [
                WorstCaseProblem(
                    each.loop,
                    controller,
                    WrittenClosedLoop(each.written, written),
                    self.limits,
                    self._needed if self.is_brief else None,
                )
                for each in self.loops
            ]
        return self._closed[key]

    @property
    def _needed(self) -> frozenset[str]:
        has_peaks = any(each.name.startswith("peaks") for each in self.gain_limits)
        return frozenset(["peaks"] * has_peaks + ["disk"] * bool(self.disk))


def across(controller: Controller, written: WrittenLoop) -> Controller:
    """With zeros for the other signals of a generalised plant, which moves no pole."""
    K, G = controller.system, written.plant
    rows, columns = (G.inputs - K.outputs, 0), (G.outputs - K.inputs, 0)
    B, C = np.pad(K.B, ((0, 0), columns)), np.pad(K.C, (rows, (0, 0)))
    return Controller(
        StateSpace(K.A, B, C, np.pad(K.D, (rows, columns)), K.dt), controller.feedback
    )
