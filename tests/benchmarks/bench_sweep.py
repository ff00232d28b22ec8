"""What a sweep costs beyond solving, how it scales with workers, and its memory."""

import tempfile

import numpy as np

from robustctl.methods.outcome import Effort
from robustctl.registry import METHODS
from tests.benchmarks.harness import Row, duration, in_fresh_process, python, speed_row, timed
from tests.running import PROBLEMS, invoke, problem_of

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"
POINTS = 1000


def sweep(jobs):
    with tempfile.TemporaryDirectory() as out:
        vary = f"controller=0.5:2:{POINTS}"
        python("-m", "robustctl", "sweep", SATELLITE, "--vary", vary, "-j", jobs, "--out", out)


def solve_and_check(problems):
    stages = METHODS["margin"].load()
    for problem in problems:
        outcome = stages.solve(problem, Effort())
        stages.check(problem, outcome.result, outcome.status)


def solving_time(gains):
    problems = [problem_of("margin", SATELLITE, f"controller={gain}") for gain in gains]
    return timed(lambda: solve_and_check(problems))[0]


def long_sweep(points):
    """The smallest problem there is, as the memory in question is the sweep's own."""
    with tempfile.TemporaryDirectory() as out:
        options = ("--vary", f"polynomial.1=1:2:{points}", "--out", out, "--quiet")
        run = invoke("sweep", "-", *options, stdin="{method: margin, polynomial: [1, 1]}")
    assert run.exit_code == 0


def rows():
    gains = np.linspace(0.5, 2, POINTS).round(14)
    solving = min(solving_time(gains) for _ in range(3))
    one, two = (timed(lambda jobs=jobs: sweep(jobs), 3)[0] for jobs in (1, 2))
    extra = (one - solving) / POINTS
    yield Row(
        "1,000 satellite margins, whole process on one worker",
        f"{duration(one)}: {duration(extra)} a point more",
        f"solve and check in a loop: {duration(solving)}",
        "1 ms",
        extra < 1e-3,
    )
    yield speed_row("the same on two workers", two, "one worker", one, 1.7)
    (_, small), (seconds, large) = (in_fresh_process(long_sweep, n) for n in (10_000, 100_000))
    ours = f"{small:.0f} MB to {large:.0f} MB, {duration(seconds)}"
    yield Row(
        "10,000 to 100,000 points, main process", ours, "", "flat (+10%)", large < 1.1 * small
    )
