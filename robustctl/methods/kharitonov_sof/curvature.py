"""The cost's second derivatives, which steer the descent and on which no claim rests.

With M = R F C + B'P, a change E in F changes P by the solution of A'dP + dP A + C'E'M + M'E C = 0,
and the second derivative along E is 2 tr(E'R E Y) + 4 tr(E'B' dP X C'). Along the eigenvectors of A
each of those Lyapunov equations is a division, so the whole Hessian costs a few evaluations.
"""

import numpy as np

from robustctl.methods.kharitonov_sof.objective import WORST_POWER, Objective, Point, Term
from robustctl.systems.arrays import RealArray
from robustctl.systems.statespace import StateSpace

# Above this many gains, diagonalising the Hessian costs more than the steps that it saves.
_MOST_GAINS = 200
_DEFECTIVE = 1e6  # the condition number of a pole at which its eigenvectors are of no use
_DAMPING = 0.1
_FLATTEST = 1e-9  # relative to the curvature with P and X frozen


def inverse_hessian(objective: Objective, point: Point) -> RealArray | None:
    """With negative curvature taken as positive; None where it cannot be had cheaply."""
    if point.F.size > _MOST_GAINS:
        return None
    try:
        if (H := hessian(objective, point)) is None:
            return None
        root = objective.metric_root(point)
        values, vectors = np.linalg.eigh(root.T @ H @ root)
    except np.linalg.LinAlgError:
        return None
    root = root @ vectors
    # Levenberg's damping, which fades near a minimum, keeps a flat direction from owning the step.
    slopes = point.gradient.ravel() @ root
    damping = _DAMPING * np.abs(slopes) / point.cost**0.5
    return (root / np.maximum(np.abs(values) + damping, _FLATTEST)) @ root.T


def hessian(objective: Objective, point: Point) -> RealArray | None:
    """Over the entries of F, row by row, whatever the pattern."""
    total = np.zeros((point.F.size, point.F.size))
    for plant, term, share in zip(objective.plants, point.terms, point.shares, strict=True):
        if (H := _of_plant(objective, plant, term)) is None:
            return None
        if objective.worst and term.cost:
            g = term.gradient.ravel() / term.cost - point.gradient.ravel() / point.cost
            H += (WORST_POWER - 1) * term.cost * np.outer(g, g)
        total += share * H
    return total if np.isfinite(total).all() else None


def _of_plant(objective: Objective, plant: StateSpace, term: Term) -> RealArray | None:
    values, V = np.linalg.eig(term.A)
    W = np.linalg.inv(V)
    if not (np.abs(W) @ np.abs(V)).max() < _DEFECTIVE:
        return None
    B, R, XC = plant.B, objective.weights.R, term.XC
    if plant.dt:
        B = B / (1 + objective.shift)
        R, XC = R + B.T @ term.P @ B, term.A @ XC
        division = 1 / (1 - values[:, None] * values)
    else:
        division = -1 / (values[:, None] + values)
    b, x, c, m = (W @ B).T[:, None], (W @ XC).T, plant.C @ V, term.M @ V
    (inputs, outputs), n = term.gradient.shape, len(V)
    first = (b * c).reshape(-1, n) @ division @ (m[:, None] * x).reshape(-1, n).T
    second = (b * m).reshape(-1, n) @ division @ (c[:, None] * x).reshape(-1, n).T
    half = (
        2 * first.real.reshape(inputs, outputs, inputs, outputs).transpose(0, 3, 2, 1)
        + 2 * second.real.reshape(inputs, inputs, outputs, outputs).transpose(0, 3, 1, 2)
        + R[:, None, :, None] * term.Y[:, None]
    ).reshape(inputs * outputs, -1)
    return half + half.T
