"""Solve a bound's equation, and choose each parameter's delta for the least tr P.

The deltas are tuned by a compass search and continuation, not by a general optimiser: each solution
must start from its neighbour's, and near the limit of the ranges the feasible deltas are few.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.lyapunov import LyapunovSolver
from robustctl.linalg.riccati import estimate_riccati_general, solve_riccati_general
from robustctl.methods.guaranteed_cost.equations import (
    Absolute,
    Congruence,
    RiccatiEquation,
    RiccatiFamily,
)
from robustctl.methods.guaranteed_cost.problem import Bound, is_definite
from robustctl.outcome import Effort

MAX_STEPS = 257
NEWTON_AFTER = (0, 1, 4, 16, 64, 256)
NEWTON_STEPS = 15
CONVERGED = 1e-9  # a relative step; the error after Newton's step is about its square
STALLED = 1e-5  # a step this small that no longer shrinks is rounding noise
DIVERGED = 1e24  # growth of tr P, which may start from no more than the margin on Q
KRYLOV_TOLERANCE = 1e-3  # Newton corrects what each solve leaves
KRYLOV_STEPS = 60
# Where to look for a first solution, in octaves from the natural deltas.
OCTAVES = {
    # Far from them the cost is so large that Newton's method cannot find the way back.
    Bound.KOSMIDOU_BERTRAND: (0, -2, 2, -5, 5),
    # A smaller delta asks only for more gain, and one Riccati equation settles each.
    Bound.PETERSEN_HOLLOT: (0, -2, 2, -4, 4, -8, 8, -12, -16, -24),
}
FIRST_FRACTIONS = (1.0, 2.0**-2, 2.0**-6, 2.0**-16)  # of the ranges' widths
QUICK_STEPS = 2
COARSE_STRIDES = (1.0, 1 / 4, 1 / 16)  # these and the next two are in octaves
FINE_STRIDES = tuple(2.0**-k for k in range(-1, 9))
LEAST_WIDENING = 1 / 512
MAX_WIDENINGS = 40
WORTHWHILE = 1e-7  # a relative fall in cost; without it delta would drift where cost is flat
MAX_MOVES = 12  # for each stride


def reason_for_none(effort: Effort, otherwise: str) -> str:
    return effort.cut_short() if effort.spent() else otherwise


def solve_equation(equation: RiccatiEquation, effort: Effort, steps: int = MAX_STEPS) -> RealArray:
    """A solution P > 0, or a NumericalError that says how the search ended.

    From P_0 = 0, P_k+1 solves A'P + PA - PGP + Q + term(P_k) = 0. This converges only linearly,
    so Newton's method is tried from some of the iterates.
    """
    A, G, Q, term = equation.A, equation.G, equation.Q, equation.term
    rough = None
    if term and not effort.spent():
        # Newton's method corrects its start, so refining that first is nearly always wasted.
        rough = estimate_riccati_general(A, G, Q) if Q.any() else Q
        if is_definite(rough) and (solution := solve_near(equation, rough)) is not None:
            return solution
    first = P = solve_riccati_general(A, G, Q)
    if not is_definite(P):
        raise NumericalError("the Riccati equation's solution is not positive definite")
    if not term:
        return P
    tried = rough is not None and _relative(P - rough, P) <= STALLED
    newton_after = NEWTON_AFTER[1:] if tried else NEWTON_AFTER
    for step in range(steps):
        if effort.spent():
            raise NumericalError(effort.cut_short())
        if step in newton_after and (solution := solve_near(equation, P)) is not None:
            return solution
        previous = P
        try:
            P = solve_riccati_general(A, G, Q + term(P))
        except NumericalError:
            break
        if np.trace(P) > DIVERGED * np.trace(first):
            break
    if _relative(P - previous, P) <= CONVERGED and step == steps - 1:
        return P
    growth = np.trace(P) / np.trace(first)
    verdict = "diverges" if growth > DIVERGED else "does not settle"
    raise NumericalError(
        f"the iteration {verdict}: tr P grew {growth:.3g}-fold in {step + 1} steps"
    )


def solve_near(equation: RiccatiEquation, P: RealArray) -> RealArray | None:
    """Newton's method from P; None once an iterate is not positive and stabilising."""
    last = np.inf
    for _ in range(NEWTON_STEPS):
        solver = LyapunovSolver(equation.A - equation.G @ P)
        if not solver.stable:
            return None
        defect = solver.solve(equation.residual(P))
        step = _newton_step(solver, equation.term, P, defect) if equation.term else defect
        P = P + step
        if not is_definite(P):
            return None
        # A step can be small only because GMRES has stagnated, so the defect counts too.
        size = max(_relative(step, P), _relative(defect, P))
        if size <= CONVERGED or last <= size <= STALLED:
            return P
        last = size
    return None


def _newton_step(
    solver: LyapunovSolver, term: Congruence | Absolute, P: RealArray, defect: RealArray
) -> RealArray:
    """X in X - L(term'(P)[X]) = defect by GMRES, where L solves the loop's Lyapunov equation."""
    slope, scale = term.linearised(P), _scale(P)

    def apply(vector: RealArray) -> RealArray:
        X = vector.reshape(P.shape) * scale
        return ((X - solver.solve(slope(X))) / scale).ravel()

    operator = LinearOperator((P.size, P.size), apply, dtype=float)
    target = (defect / scale).ravel()
    vector, _ = gmres(operator, target, rtol=KRYLOV_TOLERANCE, restart=KRYLOV_STEPS, maxiter=1)
    X = vector.reshape(P.shape) * scale
    return (X + X.T) / 2


def _scale(P: RealArray) -> RealArray:
    """The size of each entry of P, whatever the units of the states."""
    roots = np.sqrt(np.diag(P))
    return np.outer(roots, roots)


def _relative(change: RealArray, P: RealArray) -> float:
    return float(np.abs(change / _scale(P)).max())


@dataclass(frozen=True, eq=False)
class TunedSolution:
    deltas: RealArray
    P: RealArray


def tune(family: RiccatiFamily, effort: Effort) -> TunedSolution:
    """The best solution found for the whole box, or a NumericalError with the part that has one."""
    nominal = solve_equation(family.centre, effort)
    for fraction in FIRST_FRACTIONS:
        if solution := _scan(family.scaled(fraction), nominal, effort):
            solution = _widen(family, solution, fraction, effort)
            return _improve(family, solution, FINE_STRIDES, effort)
    raise NumericalError(reason_for_none(effort, "no delta gave a solution"))


def _scan(family: RiccatiFamily, nominal: RealArray, effort: Effort) -> TunedSolution | None:
    natural = family.natural_deltas(nominal)
    for octave in OCTAVES[family.bound]:
        if effort.spent():
            break
        deltas = natural * 2.0**octave
        with suppress(NumericalError):
            P = solve_equation(family.equation(deltas), effort, QUICK_STEPS)
            return TunedSolution(deltas, P)
    return None


def _widen(
    family: RiccatiFamily, solution: TunedSolution, fraction: float, effort: Effort
) -> TunedSolution:
    """Follow a solution from a `fraction` of the ranges to the whole, tuning on the way.

    The deltas that work shrink to a point as the ranges near their limit; a scan would miss them.
    """
    octaves = 1.0
    for _ in range(MAX_WIDENINGS):
        if fraction == 1 or octaves < LEAST_WIDENING or effort.spent():
            break
        target = min(1.0, fraction * 2**octaves)
        wider, deltas = family.scaled(target), solution.deltas
        guesses = (deltas * factor for factor in (target / fraction, 1, 1 / 2))
        followed = (_follow(wider, guess, solution.P) for guess in guesses)
        if found := next(filter(None, followed), None):
            solution, fraction = _improve(wider, found, COARSE_STRIDES, effort), target
            octaves *= 1.5
        else:
            octaves = math.log2(target / fraction) / 3
    if fraction < 1:
        cause = reason_for_none(effort, "the solution diverges")
        raise NumericalError(f"{cause} at about {100 * fraction:.3g}% of the ranges' widths")
    return solution


def _improve(
    family: RiccatiFamily,
    best: TunedSolution,
    strides: tuple[float, ...],
    effort: Effort,
) -> TunedSolution:
    """A compass search in log delta, which needs no cost where there is no solution."""
    count = len(best.deltas)
    directions = np.vstack([np.ones(count), np.eye(count)]) if count > 1 else np.ones((1, 1))
    for stride in strides:
        for direction in directions:
            for factors in (2 ** (stride * direction), 2 ** (-stride * direction)):
                before, best = best, _descend(family, best, factors, effort)
                if best is not before:
                    break
    return best


def _descend(
    family: RiccatiFamily, best: TunedSolution, factors: RealArray, effort: Effort
) -> TunedSolution:
    """Multiply the deltas by `factors` for as long as the cost falls."""
    for _ in range(MAX_MOVES):
        if effort.spent():
            break
        found = _follow(family, best.deltas * factors, best.P)
        if not (found and np.trace(found.P) < (1 - WORTHWHILE) * np.trace(best.P)):
            break
        best = found
    return best


def _follow(family: RiccatiFamily, deltas: RealArray, near: RealArray) -> TunedSolution | None:
    equation = family.equation(deltas)
    P = solve_near(equation, near)
    if P is None and not equation.term:
        # Near its best delta this equation has almost a double root, which defeats Newton.
        with suppress(NumericalError):
            P = solve_equation(equation, Effort())
    return None if P is None else TunedSolution(deltas, P)


def retune(family: RiccatiFamily, near: TunedSolution, effort: Effort) -> TunedSolution:
    """Start from the solution for slightly narrower ranges."""
    for factor in (1, 1.25, 0.8, 2):
        if found := _follow(family, factor * near.deltas, near.P):
            return _improve(family, found, FINE_STRIDES[1::2], effort)
    raise NumericalError("the solution diverges")
