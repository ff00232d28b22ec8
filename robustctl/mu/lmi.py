"""The upper bound for one matrix by bisection on an LMI: slow, but apart from the rest."""

import warnings

import numpy as np

from robustctl.mu.blocks import Structure
from robustctl.mu.centres import scales_of
from robustctl.mu.scales import Scales, adjoint, g_basis, scale_basis
from robustctl.systems.arrays import ComplexArray

BISECTIONS = 18
WORTHWHILE = 1e-4  # the least relative gain for which the bisection is begun
LARGEST_G = 1e4


def lmi_scales(M: ComplexArray, structure: Structure, start: Scales) -> Scales:
    """Scales at least as good as `start`. The solver's answers count only by their own gain."""
    import cvxpy as cp

    bound = float(start.gain(M))
    N = start.apply(M) / bound
    D, G = scale_basis(structure), g_basis(structure)
    forms = np.concatenate([adjoint(N) @ D.left @ N, 1j * (G @ N - adjoint(G @ N))])
    x, margin, level = cp.Variable(len(forms)), cp.Variable(), cp.Parameter(nonneg=True)

    def combined(basis: ComplexArray) -> cp.Expression:
        real = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])
        return sum(x[k] * (part + part.T) / 2 for k, part in enumerate(real))

    right, slack = combined(D.right), margin * np.eye(2 * structure.inputs)
    constraints = [level * right - combined(forms) >> slack, right >> slack]
    constraints += [cp.trace(right) == 2 * structure.inputs, cp.abs(x) <= LARGEST_G]
    problem = cp.Problem(cp.Maximize(margin), constraints)

    best, low, trial = start, 0.0, bound * (1 - WORTHWHILE)
    for _ in range(BISECTIONS):
        level.value = (trial / bound) ** 2
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=cp.CLARABEL)
            values = np.array(x.value, dtype=float).reshape(1, -1)
            on_D, on_G = values[:, : len(D.right)], values[:, len(D.right) :]
            part = scales_of(np.tensordot(on_D, D.right, 1), np.tensordot(on_G, G, 1), structure)[0]
            scaled_G = None if part.G is None else part.G * bound
            found = Scales(part.left @ start.left, part.right @ start.right, scaled_G)
        except (cp.SolverError, ValueError):
            found = best
        best = found if found.gain(M) < best.gain(M) else best
        low = low if best.gain(M) <= trial else trial
        if low >= best.gain(M) * (1 - 2 * WORTHWHILE) and best is start:
            break
        trial = (low + float(best.gain(M))) / 2
    return best
