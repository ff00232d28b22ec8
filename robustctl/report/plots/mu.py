"""The plot of `mu`."""

from robustctl.methods.mu.curves import curves
from robustctl.methods.mu.problem import MuProblem
from robustctl.methods.mu.result import MuResult
from robustctl.report.plots.figure import Plot
from robustctl.report.plots.mu_axes import mu_plot


def plots(problem: MuProblem, result: MuResult) -> list[Plot]:
    if not (found := dict(curves(problem, result))):
        return []
    omega, whole = found.pop("omega_rad_s"), found.pop("mu")
    labelled = {"robust performance" if found else "mu": whole}
    labelled |= {name.replace("_", " "): values for name, values in found.items()}
    return [mu_plot(omega, labelled, problem.mu_max)]
