"""The a-priori order: where balancing's error bound fits inside what the loop tolerates.

    alpha_max(omega) = the largest sigma_max(K - K_0) that keeps mu <= mu_max, whatever its phase
    order            = the least r with 2 (h_r+1 + ... + h_n) <= min alpha_max

The paper bounds Delta in K_0 (I + Delta) instead, and multiplies that bound by sigma_max(K_0).
With several inputs or outputs an error of that size need not have this form.
"""

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.analysis.mu.enclosed import proof_of
from robustctl.analysis.mu.upper import upper_bound
from robustctl.errors import NumericalError
from robustctl.lti.frequencies import frequency_grid
from robustctl.lti.norms import largest_gain
from robustctl.lti.reduction import Balanced
from robustctl.methods.reduce.problem import ErrorAllowance, ReduceProblem
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import BlockStructure, FullBlock, View

# alpha_max is sought within e^REACH of a first guess, to 2 REACH / 2^BISECTIONS, or 0.08%.
REACH = 25.0
BISECTIONS = 16
MU_TOLERANCE = 1e-4


def sample_frequencies(problem: ReduceProblem, *peaks: float) -> RealArray:
    """The closed loop's grid with its worst frequencies, less any pole of the controller."""
    K = problem.controller.positive
    omega = np.union1d(frequency_grid(problem.loop.closed(K)), peaks)
    return omega[np.isfinite(omega) & np.isfinite(K.response(omega)).all(axis=(1, 2))]


def alpha_max(problem: ReduceProblem, omega: RealArray) -> RealArray:
    """Assumes a stable loop, and a controller with a finite response at every `omega`."""
    return largest_last_block(*_with_error(problem, omega))


def paper_bound(problem: ReduceProblem, omega: RealArray, least_only: bool = False) -> RealArray:
    """sigma_max(K_0) times the largest Delta in K_0 (I + Delta): the right side of its (18)."""
    T, K = _with_error(problem, omega)[0], problem.controller.positive
    K0, w = K.response(omega), problem.loop.structure.inputs
    gain, bound = largest_gain(K0), np.full(len(omega), np.inf)
    relative = np.concatenate([T[:, :, :w], T[:, :, w:] @ K0], axis=2)[gain > 0]
    relative[:, :, w:] /= gain[gain > 0, None, None]
    square = BlockStructure((*problem.loop.structure.blocks, FullBlock(K.inputs, K.inputs)))
    if gain.any():
        bound[gain > 0] = largest_last_block(relative, square, least_only)
    return bound


def least_tolerances(problem: ReduceProblem, omega: RealArray) -> tuple[float, float]:
    """The least alpha_max, and the least value of the paper's bound."""
    additive = largest_last_block(*_with_error(problem, omega), True)
    return float(additive.min()), float(paper_bound(problem, omega, True).min())


def _with_error(problem: ReduceProblem, omega: RealArray) -> tuple[ComplexArray, BlockStructure]:
    widened = problem.loop.with_controller_error(level=problem.mu_max)
    return widened.closed(problem.controller.positive).response(omega), widened.structure


def largest_last_block(
    T: ComplexArray, structure: BlockStructure, least_only: bool = False
) -> RealArray:
    """For each matrix, how large the last block may be with the bound on mu at most 1.

    With `least_only`, a size is left too small once it is known not to be the least.
    """
    z, w = (part.start for part in structure.placed()[-1][1:])
    reach = largest_gain(T[:, z:, w:]) + largest_gain(T[:, z:, :w]) * largest_gain(T[:, :z, w:])
    guess = -np.log(np.where(reach > 0, reach, 1.0))
    low, high = guess - REACH, guess + REACH
    for _ in range(BISECTIONS):
        going = np.flatnonzero(low < (high[reach > 0].min(initial=np.inf) if least_only else high))
        middle = (low + high)[going] / 2
        root = np.exp(middle / 2)[:, None, None]
        scaled = T[going]
        scaled[:, z:] *= root
        scaled[:, :, w:] *= root
        holds = upper_bound(scaled, structure, tolerance=MU_TOLERANCE, enough=1.0).values <= 1
        low[going[holds]], high[going[~holds]] = middle[holds], middle[~holds]
    hopeless = (low == guess - REACH) & (high - low < 1)
    return np.where(hopeless, 0.0, np.where(reach > 0, np.exp(low), np.inf))


def order_within(balanced: Balanced, error: float) -> int:
    """The lowest order whose error bound is at most `error`; the full order has no error."""
    full_order = balanced.kept_order + len(balanced.hankel_singular_values)
    orders = range(balanced.kept_order, full_order)
    return next((order for order in orders if balanced.error_bound(order) <= error), full_order)


def proven_order(
    problem: ReduceProblem, balanced: Balanced, sampled: float, view: View | None, effort: Effort
) -> tuple[int, ErrorAllowance | None]:
    """The a-priori order for the whole axis, on which alpha_max may dip below `sampled`.

    `view` is that of the original's proof, if the loop has no exact LFT.
    """
    loop, K = problem.loop, problem.controller.positive
    if loop.views and view:
        view = View(min(1 / problem.mu_max, view.reach), view.accuracy)
        try:
            loop = loop.views.enclosed(K, view).loop
        except NumericalError:
            return problem.full_order, None
    for order in range(order_within(balanced, sampled), problem.full_order):
        if effort.spent():
            break
        size = balanced.error_bound(order)
        try:
            proof, _ = proof_of(
                loop.with_controller_error(size, problem.mu_max), K, 1.0, effort.spent
            )
        except NumericalError:
            continue
        if proof:
            return order, ErrorAllowance(size, proof, view)
    return problem.full_order, None
