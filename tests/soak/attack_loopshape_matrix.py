"""Random plants with several inputs and outputs, each design tried on the true plant."""

import numpy as np

from tests.methods.loopshape.multivariable.matrix_oracle import (
    Lags,
    closed_loops,
    controller_of,
    is_stable,
    peak,
)
from tests.running import solve

SHAPES = [(2, 2)] * 4 + [(1, 2), (2, 1), (2, 3), (3, 3)]


def draw(rng):
    """The problem, the plant, and the frequencies at which its bounds are claimed."""
    p, m = shape = SHAPES[rng.integers(len(SHAPES))]
    rate, size = 10 ** rng.uniform(-2, 2, 2)
    kind = rng.choice(
        ["model", "table", "held", "ranges", "uncertain"], p=[0.3, 0.35, 0.15, 0.1, 0.1]
    )
    a = rate * rng.uniform(0.3, 2, shape)
    a[0, 0] *= rng.choice([1, 0, -0.2], p=[0.6, 0.2, 0.2])
    gain = size * rate**2 * (np.eye(p, m) + 0.3 * rng.normal(size=shape)) * rng.choice([1, -1], m)
    is_delayed = kind in ("model", "table") and p * m <= 4 and rng.random() < 0.4
    delay = rng.uniform(0, 0.4, shape) / rate * is_delayed
    plant = Lags.of(gain, a, rate * rng.uniform(2.5, 5, shape), delay)
    structure = {"type": str(rng.choice(["pi", "pid"], p=[0.7, 0.3]))}
    if p == m and rng.random() < 0.5:
        structure["pattern"] = "diagonal"
    limits = {"S": rng.uniform(1.4, 2.5), "KS": rng.uniform(8, 30) / size}
    problem = {"plant": plant.text(), "structure": structure, "limits": limits, "time_limit": 60}
    omega = rate * np.geomspace(1e-4, 1e3, 2000)
    if kind == "table":
        omega = rate * np.geomspace(0.01, 50, rng.integers(60, 200))
        problem["plant"] = plant.table(omega)
    elif kind == "held":
        problem["plant"], omega = {"tf": plant.text(), "zoh": 0.1 / rate}, omega[omega < 31 * rate]
    elif kind == "ranges":
        problem |= {"plant": plant.text("k"), "parameters": {"k": [0.7, 1.3]}}
    elif kind == "uncertain":
        problem["uncertainty"] = [{"type": "input", "weight": 0.1}]
    return problem, plant, omega


def trial(rng):
    problem, plant, omega = draw(rng)
    document = solve("loopshape", problem)
    assert document["status"] in ("ok", "inconclusive"), document["message"]
    for words in ("unconfirmed", "internally"):
        assert words not in document["message"], document["message"]
    if document["status"] != "ok":
        return document
    result, m = document["result"], plant.gain.shape[1]
    for k in (0.7, 1.3, *rng.uniform(0.7, 1.3, 3)) if "parameters" in problem else (1,):
        assert is_stable(plant.scaled(k), controller_of(result), result["controller"]["dt"])
        turns = np.linalg.qr(rng.normal(size=(8, m, 2 * m)).view(complex))[0]
        for factor in np.eye(m) + 0.1 * turns if "uncertainty" in problem else [None]:
            for name, loop in closed_loops(plant.scaled(k), result, omega, factor).items():
                most = min(problem["limits"].get(name, np.inf), result["peak_bounds"][name])
                assert peak(loop) <= most * (1 + 1e-6), name
    return document
