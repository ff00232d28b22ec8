"""What H-infinity synthesis tells a tuner: the least norm at any order, and where to start."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustctl.design.dk_iteration import dk_iteration
from robustctl.design.hinf import HinfSynthesis
from robustctl.design.internal_model import synthesis_loop
from robustctl.design.reducers import all_reducers
from robustctl.design.regularisation import TermSizes, diagnose, regularised
from robustctl.design.structures import modal_form
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.conversions import undiscretised
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort
from robustctl.uncertain.loop import UncertainLoop

TERM_SIZES = (1e-4, 1e-2)  # of the terms that make a singular problem regular, in turn
MOST_STATES = 150


def least_norm(loop: UncertainLoop) -> float | None:
    """An estimate, for the performance block alone. None if the synthesis breaks down."""
    if (part := loop.performance_part()) is None or loop.plant.order > MOST_STATES:
        return None
    for size in TERM_SIZES:
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            posed = synthesis_loop(part)
            posed = replace(posed, plant=undiscretised(posed.plant)) if posed.plant.dt else posed
            P = regularised(posed, diagnose(posed), posed.plant, TermSizes(size, size))
            return HinfSynthesis(P, loop.controls, loop.measurements).least_gamma()
    return None


def reduced_controllers(loop: UncertainLoop, order: int) -> Iterator[StateSpace]:
    """Reductions of one H-infinity controller for u = K y, with a tridiagonal A, up to `order`."""
    if loop.plant.order > MOST_STATES:
        return
    reducers = []
    with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
        if first := dk_iteration(loop, None, Effort(cancelled=lambda: True)).best:
            order, reducers = min(order, first.K.order), all_reducers(loop, first.K)
    for reducer in (each for each in reducers if each.least_order <= order):
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            if K := modal_form(reducer.to_order(order)):
                yield K
