"""The report and tables of `worst-case`."""

from robustctl.methods.worst_case.problem import WorstCaseProblem
from robustctl.methods.worst_case.result import WorstCaseResult, answers
from robustctl.report.content import Section, Table
from robustctl.report.family import cover_plot, cover_section, cover_table, with_cover
from robustctl.report.formats import at_least, at_most
from robustctl.report.plots.figure import Plot


@with_cover(cover_section)
def describe(problem: WorstCaseProblem, result: WorstCaseResult) -> list[Section]:
    figures = [
        (question.name, f"{at_least(figure.lower)} to {at_most(figure.upper)}")
        for question, figure in answers(problem, result)
    ]
    return [Section("Worst case", figures=figures)]


@with_cover(cover_table)
def tables(problem: WorstCaseProblem, result: WorstCaseResult) -> list[Table]:
    return []


@with_cover(cover_plot)
def plots(problem: WorstCaseProblem, result: WorstCaseResult) -> list[Plot]:
    return []
