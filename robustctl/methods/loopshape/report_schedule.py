"""What the report and the tables say of a schedule."""

import numpy as np

from robustctl.methods.loopshape.problem import LoopshapeProblem
from robustctl.methods.loopshape.schedule import Schedule, position_text
from robustctl.report.content import ColumnValues, Section, Table
from robustctl.report.controllers import factored
from robustctl.report.formats import number

LOOKUP_ROWS = 101
MOST_STATES_SHOWN = 3


def parameter_names(problem: LoopshapeProblem) -> list[str]:
    return [*problem.basis.terms] or [f"rho{k + 1}" for k in range(len(problem.basis))]


def schedule_sections(problem: LoopshapeProblem, schedule: Schedule) -> list[Section]:
    basis, names, variable = problem.basis, parameter_names(problem), schedule.variable
    t = "x" if variable == "t" else "t"
    sampling = f", sampled every {number(basis.dt)} s" if basis.dt else ""
    formulas = [f"u = -K({'z' if basis.dt else 's'}) y    (negative feedback{sampling})"]
    terms = [
        f"{name} * {factored(f) if f.state_space().order <= MOST_STATES_SHOWN else f'function {k}'}"
        for k, (name, f) in enumerate(zip(names, basis.functions, strict=True), 1)
    ]
    formulas += [f"K = {' + '.join(terms)}", f"{t} = {position_text(variable, schedule.range)}"]
    for name, (first, *rest) in zip(names, schedule.coefficients.T.tolist(), strict=True):
        powers = (
            f" {'-' if c < 0 else '+'} {abs(c)!r} {t}" + f"^{k}" * (k > 1)
            for k, c in enumerate(rest, 1)
        )
        formulas.append(f"{name} = {first!r}{''.join(powers)}")
    at = np.array([point.at for point in schedule.points])
    shown: dict[str, ColumnValues] = {
        name: [*map(number, values)] for name, values in _columns(problem, schedule, at).items()
    }
    return [
        Section("Scheduled controller", formulas),
        Section("Operating points", table=Table("points", shown)),
    ]


def lookup(problem: LoopshapeProblem, schedule: Schedule) -> dict[str, np.ndarray]:
    """The variable and each parameter, in even steps over the range."""
    return _columns(problem, schedule, np.linspace(*schedule.range, LOOKUP_ROWS))


def _columns(
    problem: LoopshapeProblem, schedule: Schedule, at: np.ndarray
) -> dict[str, np.ndarray]:
    names, values = parameter_names(problem), np.transpose([*map(schedule.parameters_at, at)])
    first = "at" if schedule.variable in names else schedule.variable
    return {first: at, **dict(zip(names, values, strict=True))}
