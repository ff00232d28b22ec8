"""The disk margins of the nominal loop."""

from dataclasses import replace

import numpy as np

from robustctl.certify.margin.result import MarginResult
from robustctl.certify.worst_case.figures import fragility_warnings
from robustctl.certify.worst_case.nominal import classical_disk, nominal_loop
from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.margin.curves import Problem
from robustctl.outcome import Effort, Outcome


def with_disk(
    problem: Problem, outcome: Outcome[MarginResult], effort: Effort
) -> Outcome[MarginResult]:
    """They do not bear on the status, so margins that cannot be confirmed are left out."""
    G, K, result = problem.plant, problem.controller, outcome.result
    if G is None or K is None or problem.polynomial or not result.nominal_stable:
        return outcome
    if disk := classical_disk(G, result.classical):
        return replace(outcome, result=replace(result, disk=disk))

    def left_out(cause: object) -> Outcome[MarginResult]:
        note = f"The disk margins are left out: {cause}."
        return replace(outcome, warnings=(*outcome.warnings, note))

    if effort.spent():
        return left_out(effort.cut_short("the analysis"))
    from robustctl.analysis.worst_case.bounds import WorstCase
    from robustctl.certify.worst_case.check import figure_checks

    try:
        analysis = WorstCase(nominal_loop(G, K, problem.positive_feedback), effort)
        disk = analysis.disk()
        checks = figure_checks(analysis.loop, disk.answers())
    except (NumericalError, ProblemError, np.linalg.LinAlgError) as error:
        return left_out(error)
    if fault := next((each for each in checks if not each.passed), None):
        return left_out(fault.detail)
    message = " ".join([outcome.message, *fragility_warnings(disk)])
    notes = (*outcome.warnings, *analysis.shortfalls())
    return Outcome(outcome.status, message, replace(result, disk=disk), notes)
