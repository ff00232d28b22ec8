"""The outcome of a reduction in words."""

from robustctl.methods.outcome import Status
from robustctl.methods.reduce.problem import ReduceProblem
from robustctl.methods.reduce.result import ORIGINAL, ReduceResult, status_of
from robustctl.mu.bracket import MuBracket


def unstable_original(problem: ReduceProblem) -> str:
    sign = problem.controller.feedback
    hint = problem.loop.instability_hint(problem.controller)
    return (
        f"The original controller leaves the nominal loop unstable in {sign} feedback. "
        f"{hint or 'It has no robust performance to keep.'}"
    )


def verdict(problem: ReduceProblem, result: ReduceResult) -> str:
    claim = _claim(result.mu, problem.mu_max)
    if result.method != ORIGINAL:
        change = f"from {result.full_order} states to {result.order} by {result.method}"
        if status_of(result.mu, problem.mu_max) is Status.OK:
            return f"Reduced {change}: {claim}."
        return f"Reduced {change}, {claim}. Try another order, or leave order out."
    if problem.order is not None or not result.full_order:
        return f"The original controller is returned: {claim}."
    if problem.strategy == "bound":
        reason = "The a-priori bound allows no lower order (strategy: search may find one)"
    elif result.kept_order == result.full_order:
        reason = "No lower order qualifies, as unstable and marginal poles are always kept"
    else:
        reason = "No lower order qualifies by truncation or residualisation"
    return f"{reason}, so the original {result.full_order}-state controller is returned: {claim}."


def _claim(mu: MuBracket | None, mu_max: float) -> str:
    if mu is None:
        return "the nominal loop is unstable"
    return {
        Status.OK: f"the loop is stable and mu peaks at about {mu.upper:.6g}, within",
        Status.FAILED: f"mu reaches {mu.lower:.6g} at {mu.frequency:.4g} rad/s, which misses",
        Status.INCONCLUSIVE: f"mu lies between {mu.lower:.6g} and {mu.upper:.6g}, which straddles",
    }[status_of(mu, mu_max)] + f" mu_max = {mu_max:g}"


def cautions(problem: ReduceProblem, result: ReduceResult) -> tuple[str, ...]:
    notes = []
    if result.method != ORIGINAL and status_of(result.full_mu, problem.mu_max) is not Status.OK:
        notes.append(f"With the original controller {_claim(result.full_mu, problem.mu_max)}.")
    if skipped := sorted({trial.order for trial in result.trials if trial.mu is None}):
        orders = ", ".join(map(str, skipped))
        notes.append(f"The arithmetic gave up on a candidate of order {orders}; it may qualify.")
    return tuple(notes)
