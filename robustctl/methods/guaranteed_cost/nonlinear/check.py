"""Confirm the stored law against the true dynamics. No region rests on the series' equation."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from flint import ctx

from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import NonlinearLoop
from robustctl.methods.guaranteed_cost.nonlinear.ellipsoid import holds_in_region, is_within_region
from robustctl.methods.guaranteed_cost.nonlinear.problem import (
    COST_SHARE,
    NonlinearProblem,
    Terms,
    degree_in,
)
from robustctl.methods.guaranteed_cost.nonlinear.proof import Prover
from robustctl.methods.guaranteed_cost.nonlinear.referee import WrittenFeedback
from robustctl.methods.guaranteed_cost.nonlinear.taylor import BITS
from robustctl.methods.guaranteed_cost.problem import Bound, is_definite
from robustctl.methods.guaranteed_cost.result import (
    NONLINEAR_FIELDS,
    SHARED_FIELDS,
    GuaranteedCostResult,
    LevelSet,
    LinearLaw,
)
from robustctl.outcome import Check, Evidence

SAME = 1e-9
SOLVED = 1e-6  # what a degree's equation may leave, relative to its terms
SLACK_ROUNDINGS = -1e6  # since at half gain the fall at the origin can be zero


def check_nonlinear(problem: NonlinearProblem, result: GuaranteedCostResult) -> list[Check]:
    phi, law, attraction = result.value_function, result.control_law, result.attraction
    if stray := result.given() - NONLINEAR_FIELDS - SHARED_FIELDS:
        return [Check("design", False, f"a nonlinear design has no {', '.join(sorted(stray))}")]
    if not (
        (phi and law and attraction and attraction.level > 0)
        and _levels_agree(result)
        and law.keys() == set(problem.inputs)
        and _is_series(problem, phi, 2)
        and all(_is_series(problem, terms, 1) for terms in law.values())
    ):
        return [Check("design", False, "the law or its region is missing or misshapen")]
    loop = NonlinearLoop(problem, phi, law)
    origin = Check(
        "origin",
        loop.falls_at_origin(),
        "phi falls for the linearised loop throughout the ranges",
        Evidence.ENCLOSURE,
    )
    if not origin.passed:
        return [origin]
    checks = [
        origin,
        Check(
            "leading terms",
            _has_leading_terms(loop, result),
            "P, the cost, the gain and the controller are those of phi and the law",
        ),
        Check(
            "bound",
            _is_as_asked(problem, result),
            "the bound, delta and the cost's factor are any that the problem asks for",
        ),
    ]
    if not all(each.passed for each in checks):
        return checks
    checks += _series(loop.written, result)
    regions = _Regions(loop, attraction.surest)
    checks += [regions.check(*each) for each in _claims("region of attraction", attraction)]
    for name, half in _claims("region at half gain", result.half_gain):
        checks.append(_Regions(replace(loop, gain=0.5), half).check(name, half))
    for name, region, share in (
        ("region of the cost bound", result.cost_region, COST_SHARE),
        ("region of the relaxed cost bound", result.relaxed_cost_region, 1 / problem.cost_factor),
    ):
        for label, claim in _claims(name, region):
            inside = any(
                claim.level <= a.level and claim.proven <= a.proven for a in attraction.claims
            )
            beyond = Check(label, False, "it reaches beyond the region of attraction")
            checks.append(regions.check(label, claim, share) if inside else beyond)
    return checks + (_linear_checks(problem, result.linear) if result.linear else [])


def _claims(name: str, region: LevelSet | None) -> list[tuple[str, LevelSet]]:
    return list(zip((name, f"{name}, as sampled"), region.claims if region else [], strict=False))


def _levels_agree(result: GuaranteedCostResult) -> bool:
    sets = [result.attraction, result.half_gain, result.cost_region, result.relaxed_cost_region]
    if law := result.linear:
        sets += [law.attraction, law.half_gain, law.cost_region]
    return all(
        each == LevelSet.of(each.proven_level, 0.0 if each.proven else each.level)
        for each in sets
        if each and each.proven_level is not None
    )


def _is_as_asked(problem: NonlinearProblem, result: GuaranteedCostResult) -> bool:
    usable = (Bound.MATCHED, Bound.GENERAL) if problem.is_affine else (Bound.LMI,)
    delta = (result.delta or 0) > 0 and problem.delta in (None, result.delta)
    return (
        result.bound in ((problem.bound,) if problem.bound else usable)
        and (result.delta is None if result.bound is Bound.LMI else delta)
        and result.cost_factor == (problem.cost_factor if result.relaxed_cost_region else None)
    )


def _linear_checks(problem: NonlinearProblem, law: LinearLaw) -> list[Check]:
    P, K, n, m = law.P, law.gain, len(problem.states), len(problem.inputs)
    if not (
        problem.linear
        and (P.shape, K.shape) == ((n, n), (m, n))
        and law.lower.shape == law.upper.shape == (n, n + m)
        and np.isfinite(K).all()
        and np.array_equal(P, P.T)
        and is_definite(P)
    ):
        return [Check("linear law", False, "it is misshapen, or the problem asks for none")]
    loop, stack = NonlinearLoop.linear(problem, P, K), problem.region_vertices.astype(float)
    inner, ends = law.cost_region, np.array([stack.min(axis=0), stack.max(axis=0)])
    fault = None
    if not (np.abs(ends - [law.lower, law.upper]) <= SAME * np.abs(ends).max(axis=0)).all():
        fault = "the stated bounds are not those of the written dynamics"
    elif not (inner.proven and is_within_region(problem.linear, problem.states, P, inner.level)):
        fault = "its set reaches beyond the region"
    elif not holds_in_region(loop.written, K, with_cost=True):
        fault = "the inequality is not proven at every vertex"
    else:
        share = COST_SHARE * (degree_in(problem.state_cost, problem.states) <= 2)
        fault = loop.written.region_fault(inner.level, 1.0, share)
    detail = (
        f"x'Px falls faster than the cost accrues at all {len(stack)} vertices that enclose the "
        "written dynamics in the region, and the set lies in it"
    )
    checks = [Check.of("linear law", fault, detail, Evidence.ENCLOSURE)]
    for name, region, gain in (
        ("linear law's region of attraction", law.attraction, 1.0),
        ("linear law's region at half gain", law.half_gain, 0.5),
    ):
        for label, claim in _claims(name, None if fault else region):
            if 0 < claim.level <= inner.level and holds_in_region(loop.written, gain * K):
                checks.append(Check(label, True, "x'Px falls at every vertex", Evidence.ENCLOSURE))
            else:
                checks.append(_Regions(replace(loop, gain=gain), claim).check(label, claim))
    return checks


def _series(written: WrittenFeedback, result: GuaranteedCostResult) -> list[Check]:
    with ctx.workprec(BITS):
        errors = written.series_errors(result.bound or Bound.LMI, result.delta or 0.0)
    claims = {
        "value function": "the Hamilton-Jacobi equation of the written dynamics",
        "control law": "the formula that gives it from phi",
    }
    return [
        Check(name, error <= SOLVED, f"it meets {claim} to {error:.1g}", Evidence.SAMPLED)
        for (name, claim), error in zip(claims.items(), errors, strict=True)
    ]


def _is_series(problem: NonlinearProblem, terms: Terms, lowest: int) -> bool:
    places, degrees = problem.monomials, problem.space.degrees
    return all(
        name in places and degrees[places[name]] >= lowest and math.isfinite(value)
        for name, value in terms.items()
    )


def _has_leading_terms(loop: NonlinearLoop, result: GuaranteedCostResult) -> bool:
    P, K, controller = result.P, result.gain, result.controller
    if P is None or K is None or controller is None or P.shape != loop.P.shape:
        return False
    law = controller.negative
    return (
        bool(np.abs((P - loop.P) * np.outer(loop.units, loop.units)).max() <= SAME)
        and math.isclose(result.cost or 0, np.trace(loop.P), rel_tol=SAME)
        and np.array_equal(K, loop.K)
        and np.array_equal(K, law.D)
        and not law.order
        and law.dt is None
    )


class _Regions:
    """Sets of one loop, the `largest` of which sets the scale of the proofs."""

    def __init__(self, loop: NonlinearLoop, largest: LevelSet) -> None:
        self.loop, self.level = loop, largest.level

    @cached_property
    def _prover(self) -> Prover:
        return Prover(self.loop.written, self.loop.gain, self.level)

    def check(self, name: str, region: LevelSet, share: float = 0.0) -> Check:
        loop, level = self.loop, region.level
        if not (0 < level < math.inf and loop.falls_at_origin(SLACK_ROUNDINGS)):
            return Check(name, False, "no such set can exist")
        fault = loop.written.region_fault(level, loop.gain, share)
        if fault or not region.proven:
            confirmation = "it holds on the written dynamics along other rays, which is no proof"
            return Check.of(name, fault, confirmation, Evidence.SAMPLED)
        try:
            cells = self._prover.uses_cells(share)
            # A level that release 0.2.0 stored was proven in the states as they are.
            holds = self._prover.proves(level, share) or (
                cells and Prover(loop.written, loop.gain, level, whiten=False).proves(level, share)
            )
        except NumericalError as error:
            return Check(name, False, f"not proven: {error}", Evidence.ENCLOSURE)
        how = "Bernstein bounds" if cells else "Gram matrices"
        detail = f"{'not ' * (not holds)}proven by {how} on a Taylor model of the written dynamics"
        return Check(name, holds, detail, Evidence.ENCLOSURE)
