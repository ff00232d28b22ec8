"""The report and tables of `reduce`."""

from math import inf

from robustctl.methods.outcome import Status
from robustctl.methods.reduce.problem import ReduceProblem
from robustctl.methods.reduce.result import ReduceResult, Trial, status_of
from robustctl.mu.bracket import MuBracket
from robustctl.report.content import Section, Table
from robustctl.report.formats import at_least, at_most, controller_section, number

_MOST_ORDERS_SHOWN = 8


def describe(problem: ReduceProblem, result: ReduceResult) -> list[Section]:
    sections = [controller_section(result.controller), _figures(problem, result)]
    if result.trials:
        sections.append(_trials(result.trials))
    return [*sections, Section("Guarantee", notes=_guarantee(problem, result))]


def _figures(problem: ReduceProblem, result: ReduceResult) -> Section:
    figures = [
        ("states", f"{result.order} of {result.full_order} ({result.method})"),
        ("peak mu", _mu(result.mu)),
        ("peak mu, original", _mu(result.full_mu)),
        ("mu_max", number(problem.mu_max)),
    ]
    if result.kept_order:
        figures.append(("unstable or marginal states", f"{result.kept_order}, always kept"))
    if result.bound_order is not None:
        figures += [
            ("a-priori order", f"{result.bound_order} (proven)"),
            ("by the paper's rule", f"{result.unproven_bound_order} (unproven)"),
        ]
    return Section("Reduction", figures=figures)


def _mu(mu: MuBracket | None) -> str:
    if mu is None:
        return "none: the nominal loop is unstable"
    return f"{at_least(mu.lower)} to {at_most(mu.upper)}, at {mu.frequency:.4g} rad/s"


def _trials(trials: tuple[Trial, ...]) -> Section:
    orders = sorted({trial.order for trial in trials})
    shown = orders[-_MOST_ORDERS_SHOWN:]
    columns = {"order": [str(order) for order in shown]}
    for trial in trials:
        if trial.order in shown:
            mu = trial.mu
            cell = "no answer" if mu is None else "unstable" if mu == inf else number(mu)
            columns.setdefault(trial.method, []).append(cell)
    notes = [] if shown == orders else ["The lower orders failed too: see trials.csv."]
    return Section("Estimated mu of the orders tried", table=Table("trials", columns), notes=notes)


def _guarantee(problem: ReduceProblem, result: ReduceResult) -> list[str]:
    if result.mu is None:
        return ["None. This controller does not stabilise the nominal plant; do not use it."]
    upper = at_most(result.mu.upper)
    size = at_least(1 / result.mu.upper) if result.mu.upper else "any bound"
    axis = "from 0 to " + ("infinity" if problem.loop.plant.dt is None else "the Nyquist frequency")
    notes = [
        f"The nominal loop is stable, and mu is at most {upper} at every frequency {axis}. So the "
        "loop stays stable for every stable, linear, time-invariant perturbation with the stated "
        f"structure and a size below {size}, where 1 is the size that the weights describe, and "
        f"any weighted performance gain stays at most {upper}.",
        "This holds for the controller in the JSON result; check again after rounding it.",
    ]
    if status_of(result.mu, problem.mu_max) is not Status.OK:
        notes.insert(0, f"The requirement mu <= {number(problem.mu_max)} is not guaranteed.")
    elif result.mu.upper > 1:
        notes.insert(0, "The bound is above 1, so the full stated uncertainty is not covered.")
    return notes


def tables(problem: ReduceProblem, result: ReduceResult) -> list[Table]:
    values, trials = result.hankel_singular_values, result.trials
    states = list(range(result.kept_order + 1, problem.full_order + 1))
    tried = {key: [getattr(trial, key) for trial in trials] for key in ("order", "method", "mu")}
    found = [
        Table("hankel", {"state": states, "hankel_singular_value": values}),
        Table("trials", tried),
    ]
    if curves := result.curves:
        columns = {key: getattr(curves, key) for key in ("full_mu", "mu", "alpha_max", "error")}
        found.append(Table("frequency", {"omega_rad_s": curves.omega, **columns}))
    return found
