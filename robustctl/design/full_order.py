"""The least H-infinity norm that a controller of any order gives a loop. It is an estimate."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustctl.design.hinf import HinfSynthesis
from robustctl.design.internal_model import synthesis_loop
from robustctl.design.regularisation import TermSizes, diagnose, regularised
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.conversions import undiscretised
from robustctl.uncertain.loop import UncertainLoop

TERM_SIZES = (1e-4, 1e-2)  # of the terms that make a singular problem regular, in turn
MOST_STATES = 150


def least_norm(loop: UncertainLoop) -> float | None:
    """Of the performance block alone. None if the synthesis breaks down."""
    if (part := loop.performance_part()) is None or loop.plant.order > MOST_STATES:
        return None
    for size in TERM_SIZES:
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            posed = synthesis_loop(part)
            posed = replace(posed, plant=undiscretised(posed.plant)) if posed.plant.dt else posed
            P = regularised(posed, diagnose(posed), posed.plant, TermSizes(size, size))
            return HinfSynthesis(P, loop.controls, loop.measurements).least_gamma()
    return None
