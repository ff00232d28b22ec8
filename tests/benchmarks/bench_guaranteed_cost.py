"""RiccatiEquation (7) beside the paper's iteration, and the series beside sympy."""

from itertools import pairwise

import numpy as np
import scipy
import sympy

from robustctl.methods.guaranteed_cost.equations import Congruence, RiccatiEquation
from robustctl.methods.guaranteed_cost.iteration import solve_equation
from robustctl.methods.guaranteed_cost.nonlinear.solve import HamiltonJacobi
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.outcome import Effort
from tests.benchmarks.harness import memory_row, speed_row, timed
from tests.running import problem_of

SYMPY_PATIENCE = 4.0  # seconds; the first size to take longer is the last one tried


def equation(n):
    rng = np.random.default_rng(0)
    A, B, D = (rng.normal(size=shape) / n**0.5 for shape in ((n, n), (n, n // 4), (n, n)))
    return RiccatiEquation(A - 0.75 * np.eye(n), B @ B.T, np.eye(n), Congruence(0.85 * D[None])), B


def solve_random(n):
    return solve_equation(equation(n)[0], Effort())


def iteration(n):
    found, B = equation(n)
    P = np.zeros((n, n))
    for _ in range(500):
        Q = found.Q + found.term(P)
        last, P = (
            P,
            scipy.linalg.solve_continuous_are(found.A, B, (Q + Q.T) / 2, np.eye(B.shape[1])),
        )
        if np.abs(P - last).max() < 1e-9 * np.abs(P).max():
            break
    return P


def chain(n, degree):
    """A chain of lags with quadratic coupling, and its solution from (24) with delta = 1."""
    x = [f"x{k}" for k in range(n)]
    rates = [f"-{a} + {b} + q*{a}*{b}" for a, b in pairwise(x)] + [f"x0^2 - {x[-1]} + u"]
    keys = {"parameters": {"q": {"range": [-1, 1]}}, "degree": degree}
    plant = problem_of(
        "guaranteed-cost", keys | {"plant": {"states": x, "inputs": ["u"], "dynamics": rates}}
    )
    problem = HamiltonJacobi(plant, plant.cost.offset)
    P = solve_equation(problem.quadratic(Bound.GENERAL, 1.0), Effort())
    return P, problem.value_function(Bound.GENERAL, 1.0, P)


def chain_in_sympy(P, degree):
    x = sympy.symbols(f"x:{len(P)}")
    f = [b - a / 2 for a, b in pairwise(x)] + [x[0] ** 2 - x[-1] / 2]
    term = dict(zip(x, [a * b for a, b in pairwise(x)] + [0], strict=True))
    phi = sum(float(v) * x[i] * x[j] for (i, j), v in np.ndenumerate(P))
    for k in range(3, degree + 1):
        monomials = list(sympy.itermonomials(x, k, k))
        unknowns = sympy.symbols(f"c:{len(monomials)}")
        phi += sum(c * m for c, m in zip(unknowns, monomials, strict=True))
        slope = {v: phi.diff(v) for v in x}
        residual = sum(
            slope[v] * rate + term[v] * slope[v].xreplace(term) / 2
            for v, rate in zip(x, f, strict=True)
        )
        terms = sympy.Poly(residual - slope[x[-1]] ** 2 / 4, *x).terms()
        M, b = sympy.linear_eq_to_matrix([c for powers, c in terms if sum(powers) == k], unknowns)
        values = np.linalg.solve(np.array(M, dtype=float), np.array(b, dtype=float))[:, 0]
        phi = phi.xreplace(dict(zip(unknowns, map(sympy.Float, values), strict=True)))
    return float(sympy.Poly(phi, *x).coeff_monomial(x[0] ** degree))


def rows():
    (ours, P), (peer, reference) = (
        timed(lambda: solve_random(100), 3),
        timed(lambda: iteration(100)),
    )
    agrees = np.abs(P - reference).max() < 1e-8 * np.abs(P).max()
    yield speed_row(
        "equation (7) at 100 states, P within 1e-8",
        ours,
        "iteration (8) with SciPy",
        peer,
        10,
        agrees,
    )
    yield memory_row("equation (7) at 300 states", 1000, solve_random, 300)
    for n, degree in ((3, 6), (4, 6), (5, 6), (6, 6)):
        P, phi = chain(n, degree)
        peer, coefficient = timed(lambda P=P, degree=degree: chain_in_sympy(P, degree))
        if peer > SYMPY_PATIENCE:
            break
    agrees = np.isclose(coefficient, phi.values[phi.space.powers[:, 0] == degree].item(), rtol=1e-6)
    ours = timed(lambda: chain(6, 6), 3)[0]
    yield speed_row(
        "the series for 6 states at degree 6", ours, f"sympy at {n} states", peer, 20, agrees
    )
