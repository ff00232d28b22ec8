"""The dead times that can stand outside a reduced model, where they change no singular value."""

from dataclasses import replace

import numpy as np

from robustctl.certify.written import Written
from robustctl.errors import ProblemError
from robustctl.lti.delay import DeadTimes
from robustctl.lti.hold import in_samples
from robustctl.reader.dead_time import without_dead_time
from robustctl.uncertain.model import Model

INTERNAL = (
    "only a dead time at an input or an output can be kept outside the reduced model, and this one "
    "lies in a loop or differs between paths; with `zoh` it becomes states of the sampled model, "
    "and that model is then the one reduced"
)


def separated(model: Model) -> tuple[Model, DeadTimes]:
    """The model with a finite order, and the dead times round it."""
    if model.dt:
        whole, fraction = divmod(in_samples(model.delay, model.dt), 1)
        outside = whole * model.dt if fraction else model.delay
        return replace(model, delay=float(fraction) * model.dt), DeadTimes(outside)
    if not model.form_has_dead_time:
        return model.without_delay(), DeadTimes(model.delay)
    N, d, _ = Written(model).quasi_fraction()
    terms = {place: [*n.by_delay()] for place, n in np.ndenumerate(N)}
    if any(d.by_delay().keys()) or any(len(delays) > 1 for delays in terms.values()):
        raise ProblemError(INTERNAL)
    entries = {place: delays[0] for place, delays in terms.items() if delays}
    if len(distinct := set(entries.values())) <= 1:
        return without_dead_time(model), DeadTimes(float(sum(distinct)))
    for first in (1, 0):
        left, sides = dict(entries), {}
        for axis in (first, 1 - first):
            sides[axis] = [
                min((delay for place, delay in left.items() if place[axis] == k), default=0)
                for k in range(N.shape[axis])
            ]
            left = {place: delay - sides[axis][place[axis]] for place, delay in left.items()}
        if not any(left.values()):
            inputs, outputs = (tuple(map(float, sides[axis])) for axis in (1, 0))
            return without_dead_time(model), DeadTimes(0.0, inputs, outputs)
    raise ProblemError(INTERNAL)
