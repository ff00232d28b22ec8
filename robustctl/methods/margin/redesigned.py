"""The loop that a result describes, which after a redesign is not the one that was given."""

from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.result import MarginResult
from robustctl.methods.margin.robustify.stored import closed


def analysed(problem: MarginProblem, result: MarginResult) -> MarginProblem:
    return problem if result.controller is None else closed(problem, result.controller)
