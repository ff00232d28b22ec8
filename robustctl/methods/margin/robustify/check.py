"""The claims of a redesign, tested again without the search.

The final margins are not among them: the analysis of the stored controller's loop proves those.
"""

import math
from itertools import pairwise

import numpy as np

from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.robustify.law import law_of
from robustctl.methods.margin.robustify.record import Record, Stage
from robustctl.methods.margin.robustify.settings import Settings
from robustctl.methods.margin.robustify.stored import as_model, proven
from robustctl.methods.margin.robustify.verdict import admits, unmet
from robustctl.methods.outcome import Bracket, Check, Effort
from robustctl.systems.interconnect import Controller

_ROUNDING = 1e-6
# A bracket that is cut short is wider, and still has to meet the recorded one.
_SECONDS_PER_STAGE = 2.0


def checks(
    problem: MarginProblem,
    settings: Settings,
    controller: Controller,
    record: Record,
    radius: Bracket,
    box: Bracket | None,
) -> list[Check]:
    """`radius` and `box` are the margins claimed for `controller`."""
    assert problem.controller is not None
    positive, dt = problem.positive_feedback, problem.region.dt
    given, law = law_of(problem.controller, dt), law_of(as_model(controller, positive), dt)
    first = law_of(as_model(record.before.controller, positive), dt)
    before, after = record.before, record.after
    stages = (before, *record.orders)
    as_asked = (
        controller.system.dt == dt
        and law.order <= after.order <= settings.order
        and math.isclose(law.gain(), record.gain, rel_tol=_ROUNDING)
        and record.missed == unmet(settings, after.radius.lower, law)
    )
    recorded = (
        first.rows.shape == given.rows.shape
        and all(map(math.isclose, first.rows.flat, given.rows.flat))
        and np.array_equal(law_of(as_model(after.controller, positive), dt).rows, law.rows)
        and _meet(after.radius, radius)
        and _meet(after.box, box)
        and all(stage.controller.system.order <= stage.order for stage in stages)
        and before.order == before.controller.system.order
        and all(earlier.order <= later.order for earlier, later in pairwise(stages))
        and all(_recurs(problem, stage) for stage in (before, *record.orders[:-1]))
    )
    no_worse = not admits(settings, given) or (
        after.radius.lower >= before.radius.lower
        and (before.misses_ranges or not after.misses_ranges)
    )
    return [
        Check(
            "redesign limits",
            as_asked,
            f"order {law.order}, {law.integrators} integrator(s), peak gain {law.gain():.6g}",
        ),
        Check("redesign record", recorded, "each stage's margins belong to its controller"),
        Check(
            "redesign no worse",
            no_worse,
            f"radius {before.radius.lower:.6g} before and {after.radius.lower:.6g} after",
        ),
    ]


def _recurs(problem: MarginProblem, stage: Stage) -> bool:
    again, _ = proven(problem, stage.controller, Effort(time_limit=_SECONDS_PER_STAGE))
    return _meet(stage.radius, again.radius) and _meet(stage.box, again.box)


def _meet(first: Bracket | None, second: Bracket | None) -> bool:
    if first is None or second is None:
        return first is second
    return max(first.lower, second.lower) <= min(first.upper, second.upper) * (1 + _ROUNDING)
