"""The `stable_gains` and crossovers of the nominal loop, and the margins of an unstable one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustctl.certify.margin.result import MarginResult
from robustctl.certify.margin.stable_gains import check_stable_gains
from robustctl.errors import ProblemError
from robustctl.lti.classical import open_loop
from robustctl.lti.delay import delayed_series
from robustctl.lti.stable_gains import (
    Crossovers,
    Intervals,
    distance_from_one,
    exact_gains,
    swept_gains,
    unstable_margins,
)
from robustctl.methods.margin.curves import Problem
from robustctl.outcome import Effort
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.loop import nominal_fraction

# Beyond these the referee's part takes longer than the margins themselves.
MOST_EXACT_ORDER, MOST_STATES, MOST_ENTRIES = 30, 40, 16


def with_gains(problem: Problem, result: MarginResult, effort: Effort) -> MarginResult:
    """Figures that the referee does not confirm are left out, as the verdict needs none of them."""
    G, K = problem.plant, problem.controller
    if G is None or K is None or problem.polynomial or effort.spent():
        return result
    with suppress(ArithmeticError, ProblemError, np.linalg.LinAlgError):
        if found := _found(problem, FeedbackLoop(G, K, problem.positive_feedback), result):
            (stable, crossovers), margins = found, result.classical
            if crossovers and not (margins or any(low < 1 < high for low, high in stable)):
                margins = unstable_margins(stable, crossovers)
            stated = stable, crossovers, margins
            if check_stable_gains(G, K, problem.positive_feedback, stated).passed:
                return replace(
                    result, stable_gains=stable, crossovers=crossovers, classical=margins
                )
    return result


def _found(
    problem: Problem, loop: FeedbackLoop, result: MarginResult
) -> tuple[Intervals, Crossovers | None] | None:
    if loop.plant.inputs * loop.plant.outputs > MOST_ENTRIES or len(result.poles) > MOST_STATES:
        return None
    is_exact = loop.has_classical_margins and not isinstance(problem, FeedbackLoop)
    if is_exact and len(result.poles) <= MOST_EXACT_ORDER:
        plant, controller = map(nominal_fraction, (loop.plant, loop.controller))
        return exact_gains(
            open_loop(plant, controller, {}, loop.positive_feedback, problem.region.dt)
        )
    G, K = loop.proper.systems({})
    L = delayed_series(G, K) if G.inputs <= G.outputs else delayed_series(K, G)
    m = result.classical
    known = ((m.gain_margin_down, m.gain_margin_up),) if m else ()
    return swept_gains(L, known) if L.system.order <= MOST_STATES else None


def interval_text(low: str, high: str) -> str:
    """From the ends as they are to be shown."""
    if high == "inf":
        return f"above {low}"
    return f"below {high}" if low == "0" else f"between {low} and {high}"


def remedy(result: MarginResult) -> str:
    """What would stabilise an unstable loop, as sentences that follow the verdict."""
    stable, m = result.stable_gains, result.classical
    if stable is None or any(low < 1 < high for low, high in stable):
        return "It has no margin."
    phase = ""
    if m and m.phase_margin_frequency is not None:
        phase = f"Its phase margin is {m.phase_margin_deg:.4g} deg. "
    if not stable:
        return f"{phase}No positive factor on the loop gain was found that would stabilise it."
    nearest = interval_text(*(f"{end:.6g}" for end in min(stable, key=distance_from_one)))
    whose = "the loop gain" if result.crossovers else "the gain of all its loops"
    return f"{phase}A factor {nearest} on {whose} would stabilise it."
