"""A static gain for a loop of `musyn` or `reduce`, from the search that `tune` makes."""

from dataclasses import replace

import numpy as np

from robustctl.certify.mu.written import WrittenLoop
from robustctl.certify.worst_case.figures import GAIN
from robustctl.design.poles import stable_region
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import Demands, Stage
from robustctl.design.scenarios import DesignPlant
from robustctl.design.structures import Structure
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort
from robustctl.uncertain.loop import UncertainLoop

RESTARTS = 4


def static_gain(loop: UncertainLoop, written: WrittenLoop, effort: Effort) -> StateSpace | None:
    """For u = K y, with the least norm if mu is one. Otherwise it only stabilises the loop."""
    shape, dt = (loop.controls, loop.measurements), loop.plant.dt
    limits = np.full(loop.controls * loop.measurements, np.inf)
    structure = Structure.affine(
        lambda x: replace(StateSpace.static(x.reshape(shape)), dt=dt), -limits, limits
    )
    if loop.is_norm:
        written, demands = replace(written, performance=True), Demands(GAIN)
    else:
        written = replace(written, blocks=(), performance=False)
        demands = Demands(None, {}, stable_region(dt))
    plant = DesignPlant(written, lambda _: replace(loop, performance=True))
    search = RobustTuning([plant], structure, demands, effort, RESTARTS)
    design = search.run()
    return None if design.stage is Stage.UNSTABLE else structure.system(design.theta)
