"""Confirm a loop-shaping result from the problem and the stored fields, with no optimiser."""

from dataclasses import replace

import numpy as np

from robustctl.methods.loopshape.analysis import LIMIT, analyse, misses_between_samples
from robustctl.methods.loopshape.constraints import build_constraints, largest_delta
from robustctl.methods.loopshape.problem import LoopshapeProblem
from robustctl.methods.loopshape.result import Guarantee, LoopshapeResult
from robustctl.methods.loopshape.rows import proves_infeasible
from robustctl.methods.loopshape.sampling import Sampled, sample
from robustctl.methods.outcome import Check, Status
from robustctl.systems.statespace import StateSpace

AGREEMENT = 1e-7  # relative, between a stored figure and the same one found again


def check(problem: LoopshapeProblem, result: LoopshapeResult, status: Status) -> list[Check]:
    data = sample(problem)
    wanted = Guarantee.INTERGRID if problem.envelope else Guarantee.SAMPLES
    scope = Check(
        "scope",
        result.guarantee == (wanted if status is Status.OK else None)
        and _agree([*result.band, result.delta], [*data.band, largest_delta(problem, data)]),
        "the guarantee, its band and delta must follow from the problem and the status",
    )
    if result.controller is None or result.parameters is None:
        proved = proves_infeasible(build_constraints(problem, data), result.conflicts)
        detail = f"{len(result.conflicts)} constraints must add up to a contradiction"
        return [scope, Check("infeasibility", proved and status is Status.FAILED, detail)]
    K = result.controller.negative
    found = analyse(problem, data, K, result)
    same = found.stable == result.stable and _agree(_figures(result), _figures(found))
    checks = [
        scope,
        Check(
            "controller",
            _is_combination(problem, result.parameters, K) and not result.conflicts,
            "it must be the basis times the parameters",
        ),
        Check("figures", same, "the controller must give the stored peaks, error and stability"),
    ]
    if status is Status.OK:
        checks += _claims(problem, data, K, found)
    elif status is Status.FAILED:
        broken = found.stable is False or misses_between_samples(problem, found)
        checks.append(Check("failure", broken, "the loop must be unstable, or miss the bound"))
    return checks


def _claims(
    problem: LoopshapeProblem, data: Sampled, K: StateSpace, found: LoopshapeResult
) -> list[Check]:
    L = data.loop(K)
    peak = float(np.max(data.weight / np.abs(1 + L)))
    checks = [
        Check("stability", found.stable is True, "the closed loop must have no unstable pole"),
        Check("bound at the samples", peak <= LIMIT, f"the largest |W S| is {peak:.9g}"),
    ]
    if problem.envelope is None:
        return checks
    own = build_constraints(problem, replace(data, columns=L[:, None]))
    excess = max(float(rows.excess(np.ones(1)).max(initial=-np.inf)) for rows in own.values())
    detail = f"the least slack in the envelope and the intervals is {-excess:.3g}"
    checks.append(Check("inter-grid constraints", excess <= LIMIT - 1, detail))
    if found.band_peak:
        detail = f"the model's largest |W S| in the band is {found.band_peak.value:.9g}"
        checks.append(Check("bound between the samples", found.band_peak.value <= LIMIT, detail))
    return checks


def _is_combination(problem: LoopshapeProblem, parameters: np.ndarray, K: StateSpace) -> bool:
    if parameters.shape != (len(problem.basis),) or K.dt is not None:
        return False
    ours = problem.controller(parameters).negative
    pairs = [(getattr(K, name), getattr(ours, name)) for name in "ABCD"]
    return all(a.shape == b.shape and np.allclose(a, b, AGREEMENT, 0) for a, b in pairs)


def _figures(result: LoopshapeResult) -> list[float | None]:
    figures = [result.objective, result.loop_error]
    for peaks in (result.peaks or {}, result.weighted_peaks or {}):
        figures += [peaks.get("S"), peaks.get("T")]
    for peak in (result.band_peak, result.model_peak):
        figures += [peak.value, peak.frequency] if peak else [None, None]
    return figures


def _agree(stored: list[float | None], found: list[float | None]) -> bool:
    return np.allclose(np.array(stored, float), np.array(found, float), AGREEMENT, 0, True)
