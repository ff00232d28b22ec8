"""What the benchmarks share. Each `bench_NAME.py` has `rows()`, which yields `Row`s."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "c359b91"


@dataclass(frozen=True)
class Row:
    task: str
    ours: str
    peer: str
    target: str
    met: bool | None  # None where there is nothing to compare with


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


class PeerError(Exception):
    """The peer gave no answer. The message says why."""


def peer_answer(function, *arguments):
    """The value of a module-level function, from a process that may panic or abort on its own."""
    try:
        with ProcessPoolExecutor(1) as pool:
            return pool.submit(_guarded, function, *arguments).result()
    except BrokenProcessPool:
        raise PeerError("its process died") from None


def _guarded(function, *arguments):
    try:
        return function(*arguments)
    except BaseException as error:  # A panic in Rust is no Exception, and cannot be pickled.
        raise PeerError(one_line(error)) from None


def one_line(error):
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:120]


def unpack_release(folder):
    """Put the package of RELEASE in `folder`. False without git or the commit, as in a tarball."""
    try:
        command = ["git", "archive", RELEASE, "robustctl"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    return True


@dataclass(frozen=True)
class Process:
    """`seconds` are those of the CPU, and include any workers'."""

    seconds: float
    megabytes: float
    exit_code: int
    output: str

    @property
    def document(self):
        return json.loads(self.output)


# Run by a small parent of its own, as a child's peak memory starts from its parent's.
_METER = """
import os, resource, subprocess, sys
limit = int(sys.argv[1])
child = subprocess.Popen(
    sys.argv[2:], preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
)
_, status, used = os.wait4(child.pid, 0)
figures = used.ru_utime + used.ru_stime, used.ru_maxrss / 1000, os.waitstatus_to_exitcode(status)
print("", *figures, file=sys.stderr)
"""


def _environment(source, scratch):
    return os.environ | {
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPATH": str(source),
    }


def compile_package(source, scratch):
    """As installing would, so that no timed run pays for it. It includes the libraries."""
    script = (
        "import compileall, flint, scipy.optimize, robustctl.cli.main, robustctl.pipeline\n"
        "compileall.compile_dir('robustctl', quiet=2)"
    )
    environment = _environment(source, scratch)
    subprocess.run([sys.executable, "-c", script], cwd=source, env=environment, check=True)


def whole_process(source, scratch, *arguments, limit=600):
    """Run the package under `source`, with its bytecode in `scratch`, for at most `limit` s."""
    environment = _environment(source, scratch)
    command = [sys.executable, "-m", "robustctl", *map(str, arguments)]
    meter = [sys.executable, "-S", "-c", _METER, str(limit), *command]
    run = subprocess.run(meter, cwd=source, env=environment, capture_output=True, text=True)
    seconds, megabytes, code = run.stderr.split()[-3:]
    return Process(float(seconds), float(megabytes), int(code), run.stdout)


def problem_file(folder, keys):
    (path := folder / "problem.yaml").write_text(json.dumps(keys))
    return path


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
