"""Whole processes against an earlier release, in CPU seconds, with the quality of both answers.

A row counts only if the answer is as good. Rows whose data or commit is missing are left out.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks import problems
from tests.benchmarks.harness import (
    RELEASE,
    ROOT,
    Row,
    compile_package,
    duration,
    problem_file,
    unpack_release,
    whole_process,
)
from tests.reference_data import FOLDER
from tests.running import csv_rows

AS_GOOD = 1.003
PATIENCE = 120  # CPU seconds
POINTS = 200
SATELLITE = ROOT / "problems" / "margin" / "satellite.yaml"
SPRING = {
    "method": "musyn",
    "parameters": {
        "m": {"nominal": 3, "percent": 40},
        "c": {"nominal": 1, "percent": 20},
        "k": {"nominal": 2, "percent": 30},
    },
    "plant": "1/(m*s^2 + c*s + k)",
    "weights": {"S": "(0.5*s+0.3)/(s+0.003)", "KS": 0.02},
}
AIRCRAFT_FILE = FOLDER / "mu" / "aircraft_generalized_plant.json"
AIRCRAFT = {
    "method": "musyn",
    "generalized_plant": {"file": str(AIRCRAFT_FILE), "controls": 2, "measurements": 5},
    "blocks": [{"type": "full", "size": 2}, {"type": "full", "size": [7, 8]}],
    "mu_max": 1,
}
HIMAT_FILE = FOLDER / "controllers" / "himat-input.json"
HIMAT = problems.HIMAT | {
    "method": "reduce",
    "controller": {"file": str(HIMAT_FILE)},
    "mu_max": 1.03,
}
DISTILLATION = problems.DISTILLATION | {"method": "musyn", "mu_max": 1}


@dataclass(frozen=True)
class Answer:
    """Of `cost` and `order`, less is better. A run that is not ok has an infinite cost."""

    seconds: float
    words: str
    cost: float = math.inf
    order: int = 0


def solved(source, folder, path):
    method = json.loads(path.read_text())["method"]
    run = whole_process(source, folder, method, path, "--json", limit=PATIENCE)
    if run.exit_code < 0:
        return Answer(run.seconds, "stopped")
    status, result = run.document["status"], run.document["result"]
    if status != "ok":
        return Answer(run.seconds, status)
    if "mu" not in result:
        words = f"integral gain {result['objective']:.6g}, peak of S {result['peaks']['S']:.5f}"
        return Answer(run.seconds, words, 1 / result["objective"])
    mu, order = result["mu"]["upper"], result.get("order") or 0
    return Answer(run.seconds, f"mu {mu:.4f}" + f", {order} states" * bool(order), mu, order)


def validated(source, folder, path):
    run = whole_process(source, folder, "validate", path, limit=PATIENCE // 2)
    if run.exit_code:
        return Answer(run.seconds, "stopped" if run.exit_code < 0 else "refused")
    return Answer(run.seconds, "valid", 1.0)


def swept(source, folder, _):
    with TemporaryDirectory() as out:
        options = "--vary", f"controller=0.5:2:{POINTS}", "-j", 1, "--out", out, "--quiet"
        run = whole_process(source, folder, "sweep", SATELLITE, *options)
        points = csv_rows(Path(out, "sweep.csv"))
    least = min(float(point["radius.lower"]) for point in points)
    words = f"{duration(run.seconds / POINTS)} a point, least radius {least:.6g}"
    return Answer(run.seconds, words, math.inf if run.exit_code else 1 / least)


@dataclass(frozen=True)
class Race:
    """`problem(folder)` gives the keys. The target is `factor` times as fast, or else `seconds`."""

    task: str
    problem: Callable[[Path], dict]
    factor: float = 0.0
    seconds: float = math.inf
    run: Callable[[Path, Path, Path], Answer] = solved
    needs: Path = ROOT


ROWS = {
    "spring": Race("`musyn`, three real parameters", lambda _: SPRING, 5),
    "distillation": Race("`musyn`, the distillation column", lambda _: DISTILLATION, 3),
    "aircraft": Race("`musyn`, the aircraft", lambda _: AIRCRAFT, 3, needs=AIRCRAFT_FILE),
    "himat": Race("`reduce`, HIMAT to 3 states", lambda _: HIMAT, 3, needs=HIMAT_FILE),
    "csv": Race("`loopshape`, PI on 300,000 rows", lambda at: problems.bode_file(at, 300_000), 3),
    "rod": Race("`loopshape`, a heat rod of 50 states", lambda _: problems.heat_rod(50), 5),
    "validate": Race(
        "`validate`, a rod of 2,000 states in the problem file",
        lambda _: problems.heat_rod(2000),
        seconds=10,
        run=validated,
    ),
    "mu": Race("`mu` on 200 states", lambda _: problems.flexible_structure(200), 3),
    "sweep": Race(f"{POINTS} points of the satellite", lambda _: {}, 5, run=swept),
}


def rows(*names):
    with TemporaryDirectory() as name:
        folder = Path(name)
        if not unpack_release(release := folder / "release"):
            return
        for source in (ROOT, release):
            compile_package(source, folder)
            solved(source, folder, problem_file(folder, problems.heat_rod(3)))
        for race in (ROWS[name] for name in names or ROWS if ROWS[name].needs.exists()):
            path = problem_file(folder, race.problem(folder))
            yield _compared(race, *(race.run(source, folder, path) for source in (ROOT, release)))


def _compared(race, ours, theirs):
    has_more_states = ours.order > theirs.order and theirs.cost < math.inf
    as_good = ours.cost <= AS_GOOD * theirs.cost and ours.cost < math.inf and not has_more_states
    ratio = theirs.seconds / ours.seconds
    return Row(
        race.task,
        f"{duration(ours.seconds)} ({ratio:.3g}x as fast), {ours.words}",
        f"{RELEASE}: {duration(theirs.seconds)}, {theirs.words}",
        f"{race.factor}x" if race.factor else duration(race.seconds),
        as_good and ratio >= race.factor and ours.seconds <= race.seconds,
    )
