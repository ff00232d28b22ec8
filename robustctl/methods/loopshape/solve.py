"""Fit the loop to the desired one under the sensitivity bound, then judge the design."""

from dataclasses import replace

from robustctl.methods.loopshape.analysis import LIMIT, UNITY, analyse, misses_between_samples
from robustctl.methods.loopshape.constraints import build_constraints, largest_delta
from robustctl.methods.loopshape.generation import compress, minimise
from robustctl.methods.loopshape.problem import LoopshapeProblem, MeasuredPlant, count_poles
from robustctl.methods.loopshape.result import Guarantee, LoopshapeResult
from robustctl.methods.loopshape.sampling import sample
from robustctl.methods.loopshape.stability import model_loop_stable
from robustctl.methods.outcome import Effort, Outcome, Status


def solve(problem: LoopshapeProblem, effort: Effort) -> Outcome[LoopshapeResult]:
    """Minimise the sum of |L - L_d|^2 over the samples, subject to `build_constraints`."""
    data = sample(problem)
    fit = compress(data.columns, data.desired)
    search = minimise(fit, build_constraints(problem, data), effort)
    result = LoopshapeResult(data.band, largest_delta(problem, data))
    warnings = _doubts(problem)
    if search.conflicts:
        result = replace(result, conflicts=search.conflicts)
        return Outcome(Status.FAILED, _infeasible(result), result, warnings)
    controller = problem.controller(search.x)
    result = replace(result, parameters=search.x, controller=controller)
    result = analyse(problem, data, controller.negative, result)
    if not search.feasible:
        message = (
            "The search stopped with neither a design nor a proof that there is none. "
            "The last attempt, which misses a constraint, is shown."
        )
        return Outcome(Status.INCONCLUSIVE, message, result, warnings)
    if objection := _objection(problem, result):
        return Outcome(*objection, result, warnings)
    guarantee = Guarantee.INTERGRID if problem.envelope else Guarantee.SAMPLES
    result = replace(result, guarantee=guarantee)
    return Outcome(Status.OK, _success(problem, result), result, warnings + _excess(result))


def _infeasible(result: LoopshapeResult) -> str:
    message = (
        "The constraints are infeasible. This rules out only the linearisation about this "
        "desired_loop, with this basis; another may succeed."
    )
    if result.delta is None:
        return message
    return (
        f"{message} The allowance between samples is delta = {result.delta:.3g}, "
        "and twice the samples make it a quarter of that."
    )


def _objection(problem: LoopshapeProblem, result: LoopshapeResult) -> tuple[Status, str] | None:
    """Why a design that meets its constraints still cannot be used."""
    if result.stable is None:
        reason = "it is too near the stability boundary, with or without its dead time"
        if isinstance(problem.plant, MeasuredPlant):
            reason = (
                "to count encirclements, the samples must start on the low-frequency asymptote, "
                "resolve each resonance and each turn about -1, end with |L| < 1, and agree with "
                "unstable_poles and integrators"
            )
        return Status.INCONCLUSIVE, f"The stability of the loop is not established: {reason}."
    if not result.stable:
        return Status.FAILED, (
            "The design meets the constraints at the samples, but its closed loop is unstable. "
            "Look for a hidden unstable mode, a grid that misses a resonance or a crossover, "
            "or a desired_loop that does not encircle -1 as the plant demands."
        )
    if result.band_peak and misses_between_samples(problem, result):
        return Status.FAILED, (
            f"Between the samples |W S| reaches {result.band_peak.value:.6g} at "
            f"{result.band_peak.frequency:.6g} rad/s: the true impulse response leaves the "
            "envelope. Use a beta nearer 1, and more samples."
        )
    return None


def _success(problem: LoopshapeProblem, result: LoopshapeResult) -> str:
    band = "from {:.6g} to {:.6g} rad/s".format(*result.band)
    measured = isinstance(problem.plant, MeasuredPlant)
    stable = "The loop is stable" + (" by the Nyquist count on the samples" if measured else "")
    if problem.envelope is None:
        peak, only = result.model_peak, ""
        if peak and peak.value > LIMIT:
            only = f", but elsewhere it reaches {peak.value:.7g}"
        return f"{stable}, and |W S| <= 1 at the samples {band}{only}."
    proviso = ", if its impulse response keeps within the envelope" if measured else ""
    return f"{stable}, and |W S| <= 1 at and between the samples {band}{proviso}."


def _excess(result: LoopshapeResult) -> tuple[str, ...]:
    peak = result.model_peak
    if peak is None or peak.value <= LIMIT:
        return ()
    return (
        f"Away from the samples |W S| exceeds 1 by {peak.value - 1:.3g}, at "
        f"{peak.frequency:.6g} rad/s. Add samples there if that matters.",
    )


def _doubts(problem: LoopshapeProblem) -> tuple[str, ...]:
    """The constraints make L encircle -1 as L_d does, which is right only for some L_d."""
    desired, needed = count_poles(problem.desired_loop), count_poles(problem.plant).unstable
    doubts = []
    if (desired.unstable, desired.integrators) != (needed, problem.integrators):
        doubts.append(
            f"desired_loop has {desired.unstable} unstable pole(s) and {desired.integrators} "
            f"integrator(s), but the loop has {needed} and {problem.integrators}; give it the same."
        )
    if not model_loop_stable(problem.desired_loop, UNITY):
        doubts.append("desired_loop does not itself give a stable closed loop.")
    models = (problem.plant, problem.desired_loop, problem.weight, *problem.basis)
    names = {p.name for m in models if not isinstance(m, MeasuredPlant) for p in m.parameters}
    if names:
        doubts.append(
            f"The design holds only for the nominal value of {', '.join(sorted(names))}; "
            "test it over a range with `robustctl margin`."
        )
    return tuple(doubts)
