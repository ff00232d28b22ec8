"""Nominal stability, nominal performance, robust stability and robust performance."""

from robustctl.analysis.mu.enclosed import (
    instability_hint,
    is_stable,
    nominal_stability,
    proven_bracket,
)
from robustctl.analysis.mu.peak import matrix_bracket
from robustctl.analysis.mu.workload import structure_warnings
from robustctl.certify.mu.certificate import MuBracket
from robustctl.certify.mu.claims import (
    at_centres,
    centre_warnings,
    claim,
    infinite_cause,
    reach_warnings,
    status_of,
)
from robustctl.certify.mu.referee import Comparison
from robustctl.design.cover import fitting_cover
from robustctl.methods.mu.problem import (
    LoopProblem,
    MatrixProblem,
    MuProblem,
    MuResult,
    WorstPerturbation,
    witness_of,
)
from robustctl.outcome import Bracket, Effort, Outcome, Status


@fitting_cover
def solve(problem: MuProblem, effort: Effort) -> Outcome[MuResult]:
    return (
        _matrix(problem, effort) if isinstance(problem, MatrixProblem) else _loop(problem, effort)
    )


def _witness(problem: MuProblem, mu: MuBracket) -> WorstPerturbation | None:
    """None at a lower bound of 0, where any eigenvalue that is left is rounding."""
    return witness_of(problem, mu) if mu.lower else None


def _matrix(problem: MatrixProblem, effort: Effort) -> Outcome[MuResult]:
    for warning in structure_warnings(problem.structure, can_stop=False):
        effort.warn(warning)
    mu = matrix_bracket(problem.M, problem.structure)
    status = status_of(mu, problem.mu_max)
    message = f"mu of the matrix lies between {mu.lower:.7g} and {mu.upper:.7g}"
    if problem.mu_max:
        relation = {Status.OK: "within", Status.FAILED: "above"}.get(status, "either side of")
        message += f", {relation} mu_max = {problem.mu_max:g}"
    return Outcome(status, f"{message}.", MuResult(None, mu, _witness(problem, mu)))


def _loop(problem: LoopProblem, effort: Effort) -> Outcome[MuResult]:
    loop, K = problem.loop, problem.controller.positive
    notes = centre_warnings(problem.written.loop)
    if problem.written.lead[1]:
        notes += (
            "The controller is improper, so it cannot be built as written. "
            "Give it the filter that it will have, as that changes mu.",
        )
    if not is_stable(verdict := nominal_stability(loop, K)):
        hint = instability_hint(loop, problem.controller, verdict)
        hint = hint or f"So {loop.measure} has no meaning."
        where, sign = at_centres(problem.written.loop), problem.controller.feedback
        message = f"The nominal loop{where} is unstable in {sign} feedback. {hint}"
        result = MuResult(False, root=verdict.root, neutral=verdict.neutral)
        return Outcome(Status.FAILED, message, result, notes)
    if cause := infinite_cause(loop, problem.written):
        return Outcome(Status.FAILED, cause, MuResult(True), notes)
    # The blocks of an enclosure are settled only by the search.
    for warning in () if loop.views else structure_warnings(loop.structure):
        effort.warn(warning)
    effort.progress(f"bounding {loop.measure} over the whole axis")
    whole = problem.comparison()
    mu = proven_bracket(whole, problem.mu_max or 1.0, effort.spent)
    effort.headway.best = f"{loop.measure} in [{mu.lower:.5g}, {mu.upper:.5g}]"
    effort.progress("bounding stability and performance apart")

    def of(part: Comparison | None) -> MuBracket | None:
        if part is None:
            return None
        return mu if part.is_all_of(whole) else proven_bracket(part, 1.0, effort.spent)

    stability, performance = of(whole.uncertainty_part()), of(whole.performance_part())
    both = Bracket(mu.lower, mu.upper) if stability and performance else None
    result = MuResult(True, mu, _witness(problem, mu), performance, stability, both)
    notes += reach_warnings(loop, mu) or reach_warnings(loop, stability, "mu for stability")
    text = claim(loop, mu, problem.mu_max)
    message = f"{text[0].upper() if text[:2] != 'mu' else 'm'}{text[1:]}."
    return Outcome(status_of(mu, problem.mu_max), message, result, notes)
