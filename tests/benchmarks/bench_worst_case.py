"""One worst-case gain against bisection over `mu`, and the time of a whole report."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import robustctl
from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.certify.worst_case.check import figure_checks
from robustctl.certify.worst_case.figures import TOLERANCE, Question
from robustctl.outcome import Effort
from tests.benchmarks.harness import Row, duration, python, speed_row, timed
from tests.running import problem_of

MOST_RUNS = 40
SECONDS = 5
# Each loop, with the function whose peak is raced.
LOOPS = {
    "an integrator with additive uncertainty": (
        "S",
        {
            "plant": "1/s",
            "uncertainty": [{"type": "additive", "weight": 0.4}],
            "controller": "2 - 0.04*s/(0.02*s+1)",
            "weights": {"S": 1},
        },
    ),
    "a resonance with mixed uncertainty": (
        "S",
        {
            "parameters": {"k": {"nominal": 10, "percent": 40}},
            "plant": "18/(s^2 + 1.8*s + k)",
            "uncertainty": [{"type": "input", "weight": 0.5}],
            "controller": "2.3 + 3/s + 0.38*s/(0.001*s+1)",
            "weights": {"S": "1/1.5"},
        },
    ),
    "two carts": (
        "T",
        {
            "parameters": {name: {"nominal": 1, "percent": 20} for name in ("m1", "m2", "k")},
            "plant": {
                "A": "[0 0 1 0; 0 0 0 1; -k/m1 k/m1 0 0; k/m2 -k/m2 0 0]",
                "B": "[0; 0; 1/m1; 0]",
                "C": "[0 1 0 0]",
            },
            "controller": "100*(s+1)^3/(0.001*s+1)^3",
        },
    ),
    "a servo motor": (
        "S",
        {
            "parameters": {
                "R": {"nominal": 2, "percent": 40},
                "L": {"nominal": 0.5, "percent": 40},
                "K": {"nominal": 0.015, "range": [0.012, 0.019]},
                "Kf": {"nominal": 0.2, "percent": 50},
            },
            "plant": "K/((L*s+R)*(0.02*s+Kf) + K^2)",
            "controller": "84*(0.233*s+1)/(s*(0.0357*s+1))",
        },
    ),
}


def checked_peak(function, keys):
    """Read, bound and check, as each run of `mu` does."""
    loop, question = problem_of("worst-case", keys).analysed, Question(function)
    figure = WorstCase(loop, Effort()).figure(question)
    assert all(check.passed for check in figure_checks(loop, [(question, figure)]))
    return figure


def bisected_peak(function, keys):
    """The least level that `mu` proves, to the same tolerance, by doubling from 1 and halving."""
    low, high, level = 0.0, None, 1.0
    for _ in range(MOST_RUNS):
        run = robustctl.solve(keys | {"method": "mu", "weights": {function: 1 / level}})
        low, high = (low, level) if run["mu.upper"] <= 1 else (level, high)
        if high and high <= low * (1 + TOLERANCE):
            break
        level = (low + high) / 2 if high else 2 * level
    return high


def rows():
    checked_peak(*next(iter(LOOPS.values())))  # Imports what both sides need.
    for name, (function, keys) in LOOPS.items():
        ours, figure = timed(lambda f=function, k=keys: checked_peak(f, k), 3)
        peer, level = timed(lambda f=function, k=keys: bisected_peak(f, k))
        agrees = figure.lower <= level and figure.upper <= level * (1 + TOLERANCE)
        yield speed_row(
            f"worst peak of {function}, {name}", ours, "bisection over mu", peer, 5, agrees
        )
    with TemporaryDirectory() as folder:
        path = Path(folder) / "loop.yaml"
        for name, (_, keys) in LOOPS.items():
            path.write_text(json.dumps(keys))
            seconds, _ = timed(lambda: python("-m", "robustctl", "worst-case", path), 2)
            task = f"full report, whole process, {name}"
            yield Row(task, duration(seconds), "", f"{SECONDS} s", seconds < SECONDS)
