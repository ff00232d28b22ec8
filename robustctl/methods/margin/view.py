"""The loop whose margins were found, as the shared views take it."""

import math
from dataclasses import replace

import numpy as np

from robustctl.certify.margin.result import MarginResult
from robustctl.certify.members import members_of
from robustctl.lti.frequencies import grid_for_poles
from robustctl.methods.margin.curves import Problem, in_coefficients
from robustctl.methods.margin.measured import MeasuredLoop
from robustctl.report.loop import FUNCTIONS, LoopSample, LoopView
from robustctl.report.sampled_loop import PER_DECADE, loop_view, written_loop
from robustctl.uncertain.feedback import FeedbackLoop, excess_of_zeros
from robustctl.uncertain.members import Perturbation


def measured_view(loop: MeasuredLoop, result: MarginResult) -> LoopView:
    """From the first sample, or from below a crossover that lies lower."""
    samples = loop.plant.samples.omega
    first = samples[samples > 0][0]
    found = [c.frequency for c in result.crossovers.gain] if result.crossovers else []
    omega = loop.grid[loop.grid >= min([first, *(w / 2 for w in found if w < first)])]
    K = loop.K.response(omega) * np.exp(-1j * loop.controller.delay * omega)[:, None, None]
    omega, K = omega[K.ravel() != 0], K[K.ravel() != 0]
    L, radius = loop.discs(omega)
    nominal = LoopSample(L[:, None, None] / K, K, radius=radius / abs(K.ravel()))
    is_loop_gain = (abs(K) == 1).all()  # Then KS and GS only repeat S and T.
    functions = FUNCTIONS[: 2 if is_loop_gain else None] if result.nominal_stable else ()
    view = LoopView(omega, nominal, functions=functions, nominal_label="measured")
    return _with_margins(view, result)


def model_view(problem: Problem, result: MarginResult) -> LoopView:
    G, K, region = problem.plant, problem.controller, problem.region
    if G is None or K is None or problem.polynomial or excess_of_zeros(G):
        return _nominal_view(problem, result)
    uncertainty = problem.uncertainty if isinstance(problem, FeedbackLoop) else ()
    closed = written_loop(G, K, problem.positive_feedback, uncertainty)
    witness = result.box_witness or (None if in_coefficients(problem) else result.witness)
    edge, marked = None, []
    if witness and witness.frequency < math.inf:
        at = Perturbation(witness.parameters, witness.perturbation, witness.frequency)
        # The blocks of a diagonal uncertainty come as one matrix.
        if uncertainty and at.blocks:
            blocks = [
                [np.array([[x]]) for x in Delta.diagonal()] if is_diagonal else [Delta]
                for Delta, (*_, is_diagonal) in zip(at.blocks, uncertainty, strict=True)
            ]
            at = replace(at, blocks=tuple(Delta for each in blocks for Delta in each))
        edge, marked = members_of(closed).member(at), [witness.frequency]
    if result.classical:
        marked += [w for x, w in vars(result.classical).items() if x.endswith("frequency") and w]
    is_robust = bool(result.holds_ranges)
    view = loop_view(closed, {}, marked, (), edge, _is_stable(problem, result), is_robust)
    return _with_margins(replace(view, region=region), result)


def _is_stable(problem: Problem, result: MarginResult) -> bool:
    """A loop that misses a region may be stable all the same."""
    excess = abs(result.poles) - 1 if problem.region.dt else result.poles.real
    return bool(result.nominal_stable or (not problem.region.plain and (excess < 0).all()))


def _with_margins(view: LoopView, result: MarginResult) -> LoopView:
    margins = result.classical if result.classical and result.classical.modulus_margin else None
    return replace(view, margins=margins, unseen=result.unseen)


def _nominal_view(problem: Problem, result: MarginResult) -> LoopView:
    """An improper plant cannot be simulated, and a polynomial has nothing but its roots."""
    region, poles = problem.region, result.poles.astype(complex)
    omega, G, K = np.zeros(0), np.zeros((0, 1, 1), complex), None
    if problem.plant and problem.controller and not problem.polynomial:
        omega = grid_for_poles(poles, None, PER_DECADE)
        omega = omega[(omega > 0) & (omega < math.inf)]
        G, K = problem.plant.response(omega), problem.controller.response(omega)
        K = -K if problem.positive_feedback else K
    view = LoopView(
        omega,
        LoopSample(G, G if K is None else K, poles),
        dt=region.dt,
        has_dead_time=isinstance(problem, FeedbackLoop) and problem.has_dead_time,
        functions=FUNCTIONS if omega.size and _is_stable(problem, result) else (),
        region=region,
    )
    witness = result.box_witness or result.witness
    if K is None and witness and witness.place < math.inf:
        pole = region.pieces[witness.piece].point(witness.place)
        return replace(view, edge=LoopSample(G, G, np.array([pole, pole.conjugate()])))
    return _with_margins(view, result)
