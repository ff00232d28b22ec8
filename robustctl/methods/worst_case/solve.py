"""Fit the cover of any list of plants, and then bound each figure."""

from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.analysis.worst_case.outcome import worst_case_outcome
from robustctl.certify.worst_case.problem import WorstCaseProblem
from robustctl.certify.worst_case.result import WorstCaseResult
from robustctl.design.cover import fitting_cover
from robustctl.outcome import Effort, Outcome


@fitting_cover
def solve(problem: WorstCaseProblem, effort: Effort) -> Outcome[WorstCaseResult]:
    return worst_case_outcome(problem, WorstCase(problem.analysed, effort))
