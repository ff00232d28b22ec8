"""COMPleib beside five plain SciPy BFGS starts, and memory at 200 states."""

import csv
import warnings

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize

from tests.benchmarks.harness import Row, memory_row, speed_row, timed
from tests.reference_data import FOLDER, reference_json
from tests.running import solve, solved


def plain_bfgs(A, B, C):
    """The least cost from five starts, each stabilised by walking a shift down to zero."""
    rng, identity, shape, costs = np.random.default_rng(0), np.eye(len(A)), (B.shape[1], len(C)), []

    def abscissa(k):
        return np.linalg.eigvals(A + B @ k.reshape(shape) @ C).real.max()

    def cost(k, shift):
        if not np.isfinite(k).all() or abscissa(k) >= shift:
            return 1e30, 0 * k
        KC = k.reshape(shape) @ C
        F = A + B @ KC - shift * identity
        P = solve_continuous_lyapunov(F.T, -identity - KC.T @ KC)
        X = solve_continuous_lyapunov(F, -identity)
        return P.trace(), (2 * (KC + B.T @ P) @ X @ C.T).ravel()

    for start in range(5):
        k = rng.normal(size=shape).ravel() * bool(start)
        for _ in range(30):
            if abscissa(k) < 0:
                costs.append(minimize(cost, k, (0.0,), "BFGS", True).fun)
                break
            k = minimize(
                cost, k, (1.1 * abscissa(k) + 1e-3,), "BFGS", True, options={"maxiter": 40}
            ).x
    return min(costs, default=np.inf)


def large_plant():
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) / 200**0.5 for shape in ((200, 200), (200, 3), (3, 200)))
    solved(
        "kharitonov-sof",
        {"plant": {"A": (A - 1.1 * np.eye(200)).tolist(), "B": B.tolist(), "C": C.tolist()}},
    )


def rows():
    yield memory_row("200 states", 500, large_plant)
    if not (table := FOLDER / "compleib" / "reference-costs.csv").exists():
        return
    listed = {row["plant"]: row["cost"] for row in csv.DictReader(table.read_text().splitlines())}
    plants = {
        name: {key: reference_json(f"compleib/{name}.json")[key] for key in "ABC"}
        for name in listed
    }
    ours, found = timed(
        lambda: {name: solve("kharitonov-sof", {"plant": plants[name]}) for name in listed}
    )
    costs = {
        name: document["result"]["cost"]
        for name, document in found.items()
        if document["status"] == "ok"
    }
    missed = [
        name
        for name, cost in listed.items()
        if cost and costs.get(name, np.inf) > 1.001 * float(cost)
    ]
    yield Row(
        "COMPleib plants within 0.1% of the listed cost, or below",
        f"{99 - len(missed)} {' '.join(f'(not {name})' for name in missed)}",
        "",
        "99",
        not missed,
    )
    others = ", ".join(
        f"{name} {found[name]['status']}" for name, cost in listed.items() if not cost
    )
    yield Row("the three without a listed cost", others, "", "tried", True)
    with warnings.catch_warnings(action="ignore"):
        peer = timed(
            lambda: [plain_bfgs(*map(np.array, plant.values())) for plant in plants.values()]
        )[0]
    yield speed_row("all 102 plants, checks included", ours, "five SciPy BFGS starts", peer, 5)
