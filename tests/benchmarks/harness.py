"""What the benchmarks share. Each `bench_NAME.py` has `rows()`, which yields `Row`s."""

import subprocess
import sys
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    task: str
    ours: str
    peer: str
    target: str
    met: bool


def timed(work, repeats=1):
    """The least wall time in seconds over `repeats` calls, and the last call's value."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def speed_row(task, ours, peer_name, peer, factor, agrees=True):
    """A race against a peer, which counts only if the answers agree as the task demands."""
    ratio = f"{peer / ours:.3g}x as fast" + ("" if agrees else ", answers differ")
    met = agrees and peer >= factor * ours
    return Row(
        task, f"{duration(ours)} ({ratio})", f"{peer_name}: {duration(peer)}", f"{factor}x", met
    )


def python(*arguments):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True
    )


def in_fresh_process(function, *arguments):
    """Seconds and peak megabytes of a module-level function, called in a process of its own."""
    # VmHWM starts afresh with the new program; ru_maxrss would inherit this process's peak.
    script = (
        f"from {function.__module__} import {function.__name__} as work\n"
        "from tests.benchmarks.harness import timed\n"
        f"seconds = timed(lambda: work(*{arguments!r}))[0]\n"
        "print(seconds, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    seconds, kilobytes = python("-c", script).stdout.split()[-2:]
    return float(seconds), int(kilobytes) / 1000


def memory_row(task, limit_megabytes, function, *arguments):
    seconds, megabytes = in_fresh_process(function, *arguments)
    ours = f"{megabytes:.0f} MB, {duration(seconds)}"
    return Row(task, ours, "", f"{limit_megabytes} MB", megabytes < limit_megabytes)
