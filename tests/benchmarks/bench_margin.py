"""The exact radius against a frequency sweep, and whole runs against python-control's import and
against an earlier commit, whose exact arithmetic was in pure Python.
"""

import json
import math
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from robustctl.analysis.margin.affine import affine_margin
from robustctl.outcome import Effort
from tests.benchmarks.harness import (
    RELEASE,
    Row,
    duration,
    memory_row,
    python,
    speed_row,
    timed,
    unpack_release,
    whole_process,
)
from tests.methods.margin.families import chain, problem_of, random_rows
from tests.running import PROBLEMS, ROOT, solve

FAMILIES = 5
SATELLITE = PROBLEMS / "margin" / "satellite.yaml"
GAIN = {"k": {"nominal": 1, "range": [0.8, 1.2]}}
DELAYED = {
    "parameters": GAIN,
    "plant": {"tf": "0.1*k/(z - 0.9)", "dt": 0.1, "delay": 5},
    "controller": 0.5,
}


def dense(states):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(states, states)) / math.sqrt(states) - 2 * np.eye(states)).tolist()
    A[0][0] = f"{A[0][0]}*k"
    B, C = rng.normal(size=(states, 1)).tolist(), rng.normal(size=(1, states)).tolist()
    return {"parameters": GAIN, "plant": {"A": A, "B": B, "C": C}, "controller": "0.1/(s + 1)"}


def whole_run(source, problem, folder):
    """The status and radius from the package under `source`, with bytecode kept in `folder`."""
    document = whole_process(source, folder, "margin", problem, "--json").document
    return document["status"], document["result"]["radius"]["lower"]


def against_earlier(folder):
    if not unpack_release(folder):
        return
    for name, keys in (("dense", dense(30)), ("delayed", DELAYED)):
        (folder / f"{name}.yaml").write_text(json.dumps({"method": "margin"} | keys))
    for source in (ROOT, folder):
        whole_run(source, SATELLITE, folder)  # Compiles the bytecode.
    for task, problem, factor, repeats in (
        ("the satellite", SATELLITE, 1, 5),
        ("a dense plant of 30 states with one parameter", folder / "dense.yaml", 5, 1),
        ("a first-order plant with 50 samples of delay", folder / "delayed.yaml", 5, 1),
    ):
        (ours, found), (earlier, due) = (
            timed(lambda s=source, p=problem: whole_run(s, p, folder), repeats)
            for source in (ROOT, folder)
        )
        agrees = found[0] == due[0] and math.isclose(found[1], due[1], rel_tol=1e-7)
        yield speed_row(f"{task}, whole process", ours, RELEASE, earlier, factor, agrees)


def sweep(polynomials):
    """The polynomials are evaluated on the whole grid at once; each point then costs one solve."""
    grid = 1j * np.geomspace(1e-2, 1e2, 10_000)
    values = np.array([np.polyval(row, grid) for row in polynomials]).T
    equations = np.stack([values.real, values.imag], axis=1)
    steps = [np.linalg.lstsq(pair[:, 1:], -pair[:, 0], rcond=None)[0] for pair in equations]
    return np.linalg.norm(steps, axis=1).min()


def radius(polynomials):
    problem = problem_of(polynomials)
    return timed(lambda: affine_margin(problem.declared, problem.ball, problem.region, Effort()), 5)


def chain_rows(folder):
    """Whole processes, checks included. `mu` is given the same file."""
    for masses, springs, limit in ((5, 5, 3), (10, 10, 15), (25, 2, 5)):
        path = folder / f"chain-of-{masses}.yaml"
        path.write_text(json.dumps(chain(masses, springs, springs if springs == masses else 0)))
        (ours, found), (peer, due) = (
            timed(lambda m=method, p=path: python("-m", "robustctl", m, p, "--json").stdout)
            for method in ("margin", "mu")
        )
        box, mu = json.loads(found)["result"]["box"], json.loads(due)["result"]["mu"]
        closed = box["upper"] <= 1.001 * box["lower"] and len(found) < 2e6
        agrees = box["lower"] * mu["lower"] <= 1 + 1e-6 and box["upper"] * mu["upper"] >= 1 - 1e-6
        yield Row(
            f"a chain of {masses} masses, closed to 0.1%, whole process",
            f"{duration(ours)}, {len(found) / 1000:.0f} kB",
            f"mu: {duration(peer)}",
            f"{limit} s",
            closed and agrees and ours <= limit,
        )


def solve_chain(*counts):
    assert solve("margin", chain(*counts))["status"] == "ok"


def rows():
    ours, peer, agrees = 0.0, 0.0, True
    for seed in range(FAMILIES):
        polynomials = random_rows(np.random.default_rng(seed), order=20, count=10)
        seconds, found = radius(polynomials)
        swept_seconds, swept = timed(lambda p=polynomials: sweep(p), 3)
        ours, peer = ours + seconds / FAMILIES, peer + swept_seconds / FAMILIES
        agrees &= max(found.bounds.upper, found.distances.crossing) <= swept
    task = "radius at order 20 with 10 parameters"
    yield speed_row(task, ours, "10,000-point least-squares sweep", peer, 10, agrees)

    run, _ = timed(lambda: python("-m", "robustctl", "margin", SATELLITE), 5)
    imported, _ = timed(lambda: python("-c", "import control"), 5)
    yield speed_row("the satellite, whole process", run, "import control", imported, 2)

    with TemporaryDirectory() as folder:
        yield from against_earlier(Path(folder))
        yield from chain_rows(Path(folder))
    yield memory_row("200 states with 5 parameters", 1000, solve_chain, 100, 5, 0)
    yield memory_row("40 states with 40 parameters", 1000, solve_chain, 20, 20, 20)
