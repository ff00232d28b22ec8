"""What a sweep costs beyond solving, how it scales with workers, and its memory."""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

from tests.benchmarks.harness import Row, duration, in_fresh_process, python, speed_row, timed
from tests.running import PROBLEMS, ROOT, invoke

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"
POINTS = 1000


def sweep(values, jobs):
    """Seconds for the whole process, and the part of them spent in solving and checking."""
    with tempfile.TemporaryDirectory() as out:
        log = Path(out, "seconds")
        Path(out, "sitecustomize.py").write_text("import tests.benchmarks.stopwatch")
        options = ("--vary", f"controller={values}", "-j", jobs, "--out", out)
        with patch.dict(os.environ, PYTHONPATH=f"{out}:{ROOT}", STOPWATCH=str(log)):
            whole = timed(lambda: python("-m", "robustctl", "sweep", SATELLITE, *options))[0]
        return whole, sum(map(float, log.read_text().split()))


def long_sweep(points):
    """The smallest problem there is, as the memory in question is the sweep's own."""
    with tempfile.TemporaryDirectory() as out:
        options = ("--vary", f"polynomial.1=1:2:{points}", "--out", out, "--quiet")
        run = invoke("sweep", "-", *options, stdin="{method: margin, polynomial: [1, 1]}")
    assert run.exit_code == 0


def rows():
    (one, solving), (two, _) = (sweep(f"0.5:2:{POINTS}", jobs) for jobs in (1, 2))
    start_up = min(whole - part for whole, part in (sweep(1, 1) for _ in range(3)))
    extra = (one - solving) / POINTS
    yield Row(
        "1,000 satellite margins on one worker, whole process: cost a point beyond solving",
        f"{duration(extra)}, of which start-up is {duration(start_up / POINTS)}",
        f"solving and checking: {duration(solving / POINTS)}",
        "1 ms",
        extra < 1e-3,
    )
    yield speed_row("the same on two workers", two, "one worker", one, 1.7)
    (_, small), (seconds, large) = (in_fresh_process(long_sweep, n) for n in (10_000, 100_000))
    ours = f"{small:.0f} MB to {large:.0f} MB, {duration(seconds)}"
    yield Row(
        "10,000 to 100,000 points, main process", ours, "", "flat (+10%)", large < 1.1 * small
    )
