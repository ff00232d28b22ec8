"""Loops to be closed by one controller of a given structure, and the demands on them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController, WrittenLoop
from robustctl.certify.worst_case.figures import Question
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.tune.tunables import Tunables
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.loop_views import LoopViews
from robustctl.uncertain.polynomial.region import Region

DISKS = Question("inputs"), Question("outputs")


@dataclass(frozen=True, eq=False)
class TunedLoop:
    views: LoopViews
    loop: UncertainLoop
    written: WrittenLoop


@dataclass(frozen=True, eq=False)
class TuneProblem:
    """`limits` are as for `worst-case`. `disk` is the least disk margin that holds the margins."""

    loops: tuple[TunedLoop, ...]
    tunables: Tunables
    feedback: Literal["negative", "positive"]
    limits: dict[Question, float]
    disk: float | None
    region: Region | None
    restarts: int
    is_brief: bool
    hertz: bool
    _closed: dict[bytes, list[WorstCaseProblem]] = field(default_factory=dict)

    @property
    def loop(self) -> UncertainLoop:
        return self.loops[0].loop

    @property
    def written(self) -> WrittenLoop:
        return self.loops[0].written

    @property
    def gain_limits(self) -> dict[Question, float]:
        """With the disks, inverted. A single loop has the same one at its input and its output."""
        is_single = self.written.controls == self.written.measurements == 1
        disks = dict.fromkeys(DISKS[: 2 - is_single], 1 / self.disk) if self.disk else {}
        return self.limits | disks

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
                    self.hertz,
                    self._needed if self.is_brief else None,
                )
                for each in self.loops
            ]
        return self._closed[key]

    @property
    def _needed(self) -> frozenset[str]:
        has_peaks = any(each.name.startswith("peaks") for each in self.limits)
        return frozenset(["peaks"] * has_peaks + ["disk"] * bool(self.disk))


def across(controller: Controller, written: WrittenLoop) -> Controller:
    """With zeros for the other signals of a generalised plant, which moves no pole."""
    K, G = controller.system, written.plant
    rows, columns = (G.inputs - K.outputs, 0), (G.outputs - K.inputs, 0)
    B, C = np.pad(K.B, ((0, 0), columns)), np.pad(K.C, (rows, (0, 0)))
    return Controller(
        StateSpace(K.A, B, C, np.pad(K.D, (rows, columns)), K.dt), controller.feedback
    )
