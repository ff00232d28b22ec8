"""The referee's verdict on a linear design, from the model and the cones as written."""

from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.certify.lq import (
    ball_matrix,
    cost_matrix,
    estimated_cost,
    floats,
    is_positive,
    lyapunov_residual,
    regulator_cost,
    working_precision,
)
from robustctl.certify.ranges import ends, seeded_points, vertex_count, vertices
from robustctl.errors import NumericalError
from robustctl.linalg.riccati import solve_riccati
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult
from robustctl.methods.guaranteed_cost.written import AffinePlant, WrittenBox
from robustctl.outcome import Check, Evidence, close, weakest
from robustctl.uncertain.polytope import MAX_PARAMETERS

VERTICES, SEEDED, COSTLIEST = 64, 2, 4
MOST_STATES = 30  # for that many points; a larger plant gets an eighth of the vertices
SAME_COST = 1e-5
SOLVED = 1e-4  # what a bound's equation may leave, relative to its terms


def design_checks(
    box: WrittenBox, result: GuaranteedCostResult, P: RealArray, K: RealArray
) -> list[Check]:
    """`box` has the ranges that the design covers."""
    cost = box.problem.cost
    most = VERTICES if len(P) <= MOST_STATES else VERTICES // 8
    with working_precision(len(P)):
        bound, gain, Q, R, N = map(ball_matrix, (P, K, cost.Q, cost.R, cost.N))
        W = Q + gain.transpose() * R * gain - 2 * N * gain
        W = (W + W.transpose()) / 2

        def falls(F: Any) -> bool:
            return is_positive(-lyapunov_residual(F, bound, W, box.discrete))

        corners, inner = vertices(box.parameters, most), seeded_points(box.parameters, SEEDED)
        faults = (
            f"not proven at {q}" for q in (*corners, *inner) if not falls(box.closed(q, gain))
        )
        fault = next(faults, None) if is_positive(bound) else "P is not proven positive"
        every = len(corners) == vertex_count(box.parameters) or not box.hull.is_affine
        checks = [
            Check.of(
                "plant as written",
                fault,
                f"x'Px proves stability and the bound at {len(corners)} corner(s), and inside",
                Evidence.ENCLOSURE if every else Evidence.SAMPLED,
            )
        ]
        if not (fault or box.hull.is_affine):
            law = ball_matrix(np.vstack([np.eye(len(P)), -K]))
            count = box.hull.vertices_that_satisfy(lambda AB: falls(ball_matrix(AB) * law))
            fault = None if count else "not proven between the corners"
            detail = f"and at the {count} vertices of the referee's own polytope round every plant"
            checks.append(Check.of("enclosure", fault, detail, Evidence.ENCLOSURE))
        if fault:
            return checks
        try:
            checks.append(_actual_costs(box, result, gain, W, inner))
            if result.nominal_cost is not None:
                checks.append(_nominal_cost(box, result.nominal_cost))
        except NumericalError as error:
            checks.append(Check("actual costs", False, str(error)))
    return checks


def _actual_costs(
    box: WrittenBox, result: GuaranteedCostResult, K: Any, W: Any, inner: list[dict[str, float]]
) -> Check:
    listed = _costliest(box, K, W)
    found = [cost_matrix(box.closed(q, K), W, box.discrete) for q in (*listed, *inner)]
    costs = [float(each.P.trace()) for each in found]
    worst, bounded = max(costs[: len(listed)]), max(costs) <= (result.cost or 0) * (1 + SAME_COST)
    return Check(
        "actual costs",
        bounded and (result.worst_cost is None or close(result.worst_cost, worst, SAME_COST)),
        f"the referee finds at most {worst:.7g} at the centre and the corners, and "
        f"{max(costs[len(listed) :]):.7g} at the nominal and seeded points",
        weakest(*(each.evidence for each in found)),
    )


def _costliest(box: WrittenBox, K: Any, W: Any) -> list[dict[str, float]]:
    """Those among the centre and the corners at which LAPACK finds the most cost."""
    discrete, centre = box.discrete, box.centre
    middle, weight = box.closed(centre, K), floats(W)
    steps = {
        p.name: floats(box.closed(centre | {p.name: ends(p)[-1]}, K) - middle)
        for p in box.parameters
    }
    moving = [p for p in box.parameters if steps[p.name].any() or not box.hull.is_affine]
    points = [centre, *(centre | q for q in vertices(moving, 2**MAX_PARAMETERS) if q)]
    change = floats(middle - ball_matrix(np.eye(len(weight))) if discrete else middle)

    def estimate(q: dict[str, float]) -> float:
        if box.hull.is_affine:
            moved = change + sum(np.sign(q[name] - centre[name]) * D for name, D in steps.items())
        else:
            moved = change + floats(box.closed(q, K) - middle)
        return float(np.trace(estimated_cost(moved, weight, discrete)))

    return points if len(points) <= COSTLIEST else sorted(points, key=estimate)[-COSTLIEST:]


def _nominal_cost(box: WrittenBox, stated: float) -> Check:
    """The solver's Riccati solution is a guess, which the referee confirms."""
    A, B, Q, R = box.without_cross_term(*map(ball_matrix, box.matrices(box.centre)))
    guess = solve_riccati(floats(A), floats(B), floats(Q), floats(R), box.problem.plant.dt)
    initial = ball_matrix(np.eye(len(guess)))
    due = regulator_cost(A, B, Q, R, guess, box.discrete, initial, SAME_COST)
    same = close(stated, due, SAME_COST)
    return Check("nominal cost", same, f"the written plant's regulator costs {due:.7g}")


def modulus(M: RealArray) -> RealArray:
    """(M M')^(1/2)."""
    U, values, _ = np.linalg.svd(M)
    return np.asarray(U * values @ U.T)


def bound_residual(
    plant: AffinePlant, bound: Bound, deltas: dict[str, float], P: RealArray
) -> RealArray:
    """The eigenvalues of A'P + PA - PGP + Q + Phi(P), relative to the size of its terms."""
    terms, parts, G = plant.terms, [plant.Q], plant.G
    if bound == Bound.MATCHED and terms:
        G, rests = G / 2, {}
        for name, (r, D) in terms.items():
            W = np.linalg.lstsq(plant.B, D)[0]
            parts.append(2 * len(terms) * r**2 * W.T @ plant.R @ W)
            rests[name] = r, D - plant.B @ W
        # Whether a rest is only rounding can differ between machines; the largest have the deltas.
        share = {x: np.abs(rests[x][1]).max() / np.abs(terms[x][1]).max() for x in terms}
        kept = sorted(terms, key=share.__getitem__, reverse=True)[: len(deltas)]
        if len(deltas) < len(terms):
            deltas = dict(zip((x for x in terms if x in kept), deltas.values(), strict=True))
        terms = rests
    due = () if bound == Bound.CHANG_PENG else deltas if bound == Bound.MATCHED else terms
    if deltas.keys() != set(due) or deltas.keys() - terms.keys():
        raise NumericalError("the deltas are not those of the bound")
    for name, (r, D) in terms.items():
        if (delta := deltas.get(name)) is None:
            parts.append(r * modulus(P @ D + D.T @ P))
        elif bound == Bound.PETERSEN_HOLLOT:
            parts += [delta * P @ modulus(D) @ P, r**2 / delta * modulus(D.T)]
        else:
            parts += [delta * P, r**2 / delta * D.T @ P @ D]
    units = np.sqrt(np.outer(np.diag(P), np.diag(P)))
    sizes = (units @ np.abs(plant.A), np.abs(P) @ np.abs(G) @ np.abs(P), *parts)
    residual = (P @ plant.A + plant.A.T @ P - P @ G @ P + sum(parts)) / units
    if not np.isfinite(residual).all():
        raise NumericalError("the bound's equation overflows")
    return np.asarray(np.linalg.eigvalsh(residual) / sum(np.abs(M / units).max() for M in sizes))
