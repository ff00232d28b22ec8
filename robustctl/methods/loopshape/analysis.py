"""The figures of a loop, found from the controller itself and not from the optimisation."""

from dataclasses import astuple, replace

import numpy as np

from robustctl.methods.loopshape.margins import measured_margins
from robustctl.methods.loopshape.peaks import Truth, true_response
from robustctl.methods.loopshape.problem import LoopshapeProblem, Margins
from robustctl.methods.loopshape.result import LoopshapeResult, Pid
from robustctl.methods.loopshape.sampling import FUNCTIONS, Sampled, gains, response, weight
from robustctl.methods.loopshape.stability import all_stable
from robustctl.systems.arrays import RealArray
from robustctl.systems.interconnect import parallel, series
from robustctl.systems.model import Model
from robustctl.systems.norms import Peak, h2_norm
from robustctl.systems.statespace import StateSpace

LIMIT = 1 + 1e-9  # a weighted function is at most 1, but for rounding


def analyse(
    problem: LoopshapeProblem, data: list[Sampled], x: RealArray, result: LoopshapeResult
) -> LoopshapeResult:
    """`result` with the controller of the parameters x, and the worst figures over the plants."""
    controller = problem.basis.controller(x)
    K, stable = controller.negative, all_stable(problem, controller.negative)
    responses = [response(K, each.omega) for each in data]
    sizes = [gains(each.plant, each.radius, k) for each, k in zip(data, responses, strict=True)]
    truths = [true_response(problem, each, K) if stable else None for each in data]
    models = [truth for truth in truths if truth]
    peaks = {name: max(float(size[name].max()) for size in sizes) for name in FUNCTIONS}
    weighted = {
        bound.name: [
            size[bound.function] * weight(bound, each.omega)
            for each, size in zip(data, sizes, strict=True)
        ]
        for bound in problem.written_bounds
    }
    margins = [
        truth.margins if truth else measured_margins(each.omega, k * each.plant)
        for each, k, truth in zip(data, responses, truths, strict=True)
    ]
    errors = _squared_errors(problem, data, responses)
    if problem.objective == "match":
        objective = float(sum(error.sum() for error in errors))
    elif problem.objective == "integral-gain":
        objective = _steady_gain(problem, K)
    else:
        sums = zip(*(weighted[bound.name] for bound in problem.performance), strict=True)
        objective = max(
            [*(float(np.max(sum(terms))) for terms in sums), *(t.performance.value for t in models)]
        )
    return replace(
        result,
        parameters=x,
        controller=controller,
        pid=_pid(problem, x),
        stable=stable,
        objective=objective,
        loop_error=max(
            (_loop_error(problem, each, K, e) for each, e in zip(data, errors, strict=False)),
            default=None,
        ),
        peaks={
            name: max([peak, *(truth.peaks[name] for truth in models)])
            for name, peak in peaks.items()
        },
        weighted_peaks={
            name: max(float(v.max()) for v in values) for name, values in weighted.items()
        },
        margins=Margins(*np.min([astuple(each) for each in margins], axis=0).tolist()),
        band_peak=_worst(models, "in_band"),
        model_peak=_worst(models, "overall"),
    )


def misses_between_samples(result: LoopshapeResult) -> bool:
    """Whether a model's true response refutes the claim that the envelope was to give."""
    return bool(result.envelope and result.band_peak and result.band_peak.value > LIMIT)


def _worst(models: list[Truth], key: str) -> Peak | None:
    found = [peak for truth in models for peak in getattr(truth, key)]
    return max(found, key=lambda peak: peak.value, default=None)


def _steady_gain(problem: LoopshapeProblem, K: StateSpace) -> float:
    """The limit of |s^n K| at low frequency, for n integrators."""
    omega = 1e-6 * min(float(case.omega[1]) for case in problem.plants)
    omega = max(omega, 1e-7 / K.dt) if K.dt else omega
    return float(abs(K.response(omega).item()) * omega**problem.basis.poles.integrators)


def _pid(problem: LoopshapeProblem, x: RealArray) -> Pid | None:
    terms = dict(zip(problem.basis.terms, x.tolist(), strict=False))
    if not terms.get("kp"):
        return None
    Kp, ki = terms["kp"], terms.get("ki")
    return Pid(Kp, Kp / ki if ki else np.inf, terms.get("kd", 0.0) / Kp, problem.basis.filter)


def _squared_errors(
    problem: LoopshapeProblem, data: list[Sampled], responses: list[np.ndarray]
) -> list[RealArray]:
    if problem.desired_loop is None:
        return []
    return [
        np.abs(K * each.plant - response(problem.desired_loop, each.omega))[each.own] ** 2
        for each, K in zip(data, responses, strict=True)
    ]


def _loop_error(
    problem: LoopshapeProblem, data: Sampled, K: StateSpace, squares: RealArray
) -> float:
    """The H2 norm of L - L_d; with samples or dead time, the part of it within the band."""
    plant, desired = data.case.plant, problem.desired_loop
    if (
        isinstance(plant, Model)
        and desired
        and desired.dt == K.dt
        and not (plant.delay or desired.delay)
    ):
        return h2_norm(parallel(series(K, plant.state_space()), -desired.state_space()))
    area = np.diff(data.omega[data.own]) @ (squares[:-1] + squares[1:])
    return float(np.sqrt(area * (K.dt or 1.0) / (2 * np.pi)))
