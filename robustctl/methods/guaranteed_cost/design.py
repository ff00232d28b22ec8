"""One bound's proven design, and the widest ranges for which it has one."""

from dataclasses import replace

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.riccati import solve_riccati_general
from robustctl.linalg.stability import poles
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.methods.guaranteed_cost.equations import RiccatiFamily
from robustctl.methods.guaranteed_cost.iteration import (
    TunedSolution,
    retune,
    solve_equation,
    solve_near,
    tune,
)
from robustctl.methods.guaranteed_cost.lmi import lmi_design
from robustctl.methods.guaranteed_cost.problem import (
    Bound,
    GuaranteedCostProblem,
    is_proven,
    rounding_allowance,
)
from robustctl.methods.guaranteed_cost.result import Attempt, ContinuationStep, GuaranteedCostResult
from robustctl.outcome import Effort

UNSEEN_WEIGHT = 1e-10  # on every state, relative to its size in the cost
MARGINS = (1e2, 1e4, 1e6, 1e8, 1e10)  # multiples of the check's allowance for rounding
FIRST_FACTORS = (1 / 4, 1 / 64, 1 / 4096)
LEAST_STRIDE = 1 / 1024  # in octaves
MAX_STEPS = 80


def design(
    problem: GuaranteedCostProblem,
    bound: Bound,
    effort: Effort,
    near: GuaranteedCostResult | None = None,
) -> GuaranteedCostResult:
    """Raises NumericalError if there is none. `near` is a design for slightly narrower ranges."""
    values: list[float] = []
    if bound is Bound.LMI:
        P, K = lmi_design(problem, effort)
    else:
        solution = _riccati_solution(problem, bound, effort, near)
        P, K, values = solution.P, _gain(problem, solution.P), solution.deltas.tolist()
    cost, names = float(np.trace(P)), tuple(problem.plant.coordinates) if values else ()
    if len(values) != len(names):
        names = tuple(f"unmatched {k + 1}" for k in range(len(values)))
    return GuaranteedCostResult(
        bound=bound,
        P=P,
        gain=K,
        cost=cost,
        delta=values[0] if len(set(values)) == 1 else None,
        deltas=dict(zip(names, values, strict=True)) or None,
        controller=Controller(StateSpace.static(K, problem.plant.dt), "negative"),
        attempts=(Attempt(bound, cost, float(np.linalg.norm(K, 2))),),
    )


def _riccati_solution(
    problem: GuaranteedCostProblem, bound: Bound, effort: Effort, near: GuaranteedCostResult | None
) -> TunedSolution:
    family = _detectable(RiccatiFamily.of(problem)).for_bound(problem, bound)
    start = None if near is None else near.P
    if not family.delta_count or problem.delta:
        deltas = np.full(family.delta_count, problem.delta or 1.0)
        equation = family.equation(deltas)
        if start is None or not equation.term:
            found = TunedSolution(deltas, solve_equation(equation, effort))
        elif (P := solve_near(equation, start)) is not None:
            found = TunedSolution(deltas, P)
        else:
            raise NumericalError("the solution diverges")
    elif start is not None and near and near.deltas:
        found = retune(family, TunedSolution(np.array([*near.deltas.values()]), start), effort)
    else:
        found = tune(family, effort)
    return TunedSolution(found.deltas, _made_strict(problem, family, found, effort))


def _detectable(family: RiccatiFamily) -> RiccatiFamily:
    """Add a trace of weight to Q, so that P > 0 and unseen modes are stabilised too.

    The weight on a state is a tiny part of P_ii times a slow rate, which suits any units.
    """
    A, G, Q = family.centre.A, family.centre.G, family.centre.Q
    try:
        P = solve_riccati_general(A, G, Q)
        sizes = np.diag(P) * np.abs(poles(A - G @ P)).min()
    except NumericalError:
        # A mode on the axis that the cost does not see leaves no P to take the sizes from.
        sizes = np.diag(Q)
    seen = sizes > UNSEEN_WEIGHT**2 * sizes.max()
    least = sizes[seen].min() if seen.any() else 1.0
    return family.with_margin(UNSEEN_WEIGHT * np.where(seen, sizes, least))


def _made_strict(
    problem: GuaranteedCostProblem, family: RiccatiFamily, found: TunedSolution, effort: Effort
) -> RealArray:
    """A bound can be tight at a corner, so Q is raised until rounding cannot decide the check."""
    P = found.P
    allowance = rounding_allowance(problem, P, _gain(problem, P))
    margins = iter(MARGINS)
    while not is_proven(problem, P, _gain(problem, P)):
        if (margin := next(margins, None)) is None:
            raise NumericalError("a solution was found, but it is too ill-conditioned to prove")
        equation = family.with_margin(margin * allowance).equation(found.deltas)
        near = solve_near(equation, P)
        P = solve_equation(equation, effort) if near is None else near
    return P


def _gain(problem: GuaranteedCostProblem, P: RealArray) -> RealArray:
    return np.linalg.solve(problem.cost.R, problem.plant.B.T @ P + problem.cost.N.T).astype(float)


def widest(
    problem: GuaranteedCostProblem, bound: Bound, limit: float, effort: Effort
) -> GuaranteedCostResult | None:
    """The design for the largest factor found, at most `limit`, with the path that led to it."""

    def attempt(factor: float, near: GuaranteedCostResult | None) -> GuaranteedCostResult | None:
        effort.progress(f"{bound}: ranges times {factor:.5g}")
        try:
            found = design(problem.scaled(factor), bound, effort, near)
        except (NumericalError, ProblemError, np.linalg.LinAlgError):
            return None
        point = ContinuationStep(factor, found.cost or 0.0, found.attempts[0].gain_norm or 0.0)
        path, own = (*(near.path if near else ()), point), replace(found.attempts[0], factor=factor)
        return replace(found, max_uncertainty=factor, path=path, attempts=(own,))

    best, stride = next(filter(None, (attempt(f, None) for f in FIRST_FACTORS)), None), 0.5
    for _ in range(MAX_STEPS):
        if best is None or best.path[-1].factor >= limit or stride < LEAST_STRIDE or effort.spent():
            break
        effort.headway.best = f"best factor {best.path[-1].factor:.5g}"
        found = attempt(min(limit, best.path[-1].factor * 2**stride), best)
        best, stride = found or best, min(1.0, 1.3 * stride) if found else stride / 3
    return best
