"""Confirm each bracket and the witness from the problem's data."""

from dataclasses import replace
from typing import cast

import numpy as np

from robustctl.methods.mu.problem import LoopProblem, MuProblem
from robustctl.methods.mu.result import MuResult, witness_of
from robustctl.methods.mu_claims import loop_check, status_check
from robustctl.methods.outcome import Bracket, Check, Status
from robustctl.mu.bracket import AGREEMENT, bracket_fault
from robustctl.mu.rounding import loop_bracket_fault
from robustctl.systems.arrays import RealArray
from robustctl.systems.statespace import StateSpace


def check(problem: MuProblem, result: MuResult, status: Status) -> list[Check]:
    if isinstance(problem, LoopProblem):
        checks = [loop_check("whole loop", problem.loop, problem.controller, result.mu)]
        checks += _parts(problem, result)
    else:
        constant = replace(StateSpace.static(problem.M.real), D=cast(RealArray, problem.M))
        fault = bracket_fault(constant, problem.structure, result.mu) if result.mu else "no bounds"
        checks = [Check.of("matrix", fault, "both bounds on mu hold")]
        parts = result.robust_stability or result.nominal_performance or result.robust_performance
        if parts or result.nominal_stable is not None:
            checks.append(Check("summary", False, "a matrix has no figures of a loop"))
    if result.witness and checks[0].passed:
        checks.append(_witness(problem, result))
    return [*checks, status_check(status, result.mu, problem.mu_max)]


def _parts(problem: LoopProblem, result: MuResult) -> list[Check]:
    loop, K, mu = problem.loop, problem.controller.positive, result.mu
    checks = []
    for name, part, bracket in (
        ("robust stability", loop.uncertainty_part(), result.robust_stability),
        ("nominal performance", loop.performance_part(), result.nominal_performance),
    ):
        if part and mu and bracket:
            fault = loop_bracket_fault(part, K, bracket)
            checks.append(Check.of(name, fault, "both bounds hold"))
        elif bracket or (part and mu):
            checks.append(Check(name, False, "it is missing, or the loop has no such figure"))
    both = result.robust_stability and result.nominal_performance
    whole = Bracket(mu.lower, mu.upper) if mu and both else None
    if (result.nominal_stable, result.robust_performance) != (mu is not None, whole):
        checks.append(Check("summary", False, "it does not follow from mu"))
    return checks


def _witness(problem: MuProblem, result: MuResult) -> Check:
    stated, due = result.witness, result.mu and witness_of(problem, result.mu)
    agrees = bool(
        stated
        and due
        and (stated.frequency, stated.parameters.keys()) == (due.frequency, due.parameters.keys())
        and stated.perturbation.shape == due.perturbation.shape
        and np.allclose(
            stated.perturbation, due.perturbation, 0, AGREEMENT * abs(due.perturbation).max()
        )
        and np.allclose([*stated.parameters.values()], [*due.parameters.values()], AGREEMENT, 0)
    )
    return Check("witness", agrees, "it must make I - M Delta singular")
