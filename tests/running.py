"""Run problems through the command line, as a user would."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

from click.testing import CliRunner

from robustctl.cli.common import EXIT_CODES
from robustctl.cli.main import robustctl
from robustctl.reader.problem import read_problem
from robustctl.reader.source import parse_source, read_source
from robustctl.registry import METHODS

ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = ROOT / "problems"


def invoke(*arguments, stdin=None):
    return CliRunner().invoke(robustctl, list(map(str, arguments)), stdin, catch_exceptions=False)


def _run(method, problem, overrides, *flags):
    options = [word for override in overrides for word in ("--set", override)]
    if isinstance(problem, Path):
        return invoke(method, problem, *options, *flags)
    text = problem if isinstance(problem, str) else json.dumps(problem)
    return invoke(method, "-", *options, *flags, stdin=text)


def solve(method, problem, *overrides):
    """The result document for a problem given as a path, as YAML text or as a dict."""
    run = _run(method, problem, overrides, "--json")
    document = json.loads(run.stdout)
    assert run.exit_code == EXIT_CODES[document["status"]]
    return document


def solved(method, problem, *overrides):
    """The `result` of a problem that must come out ok."""
    document = solve(method, problem, *overrides)
    assert document["status"] == "ok", document["message"]
    return document["result"]


def refusal(method, problem, *overrides):
    """The message for a problem that must be refused as bad input."""
    document = solve(method, problem, *overrides)
    assert document["status"] == "error", document["message"]
    return document["message"]


def report(method, problem, *overrides):
    return _run(method, problem, overrides).stdout


def saved(method, problem, folder, *overrides, plot=True):
    """The result document of a run whose tables and any plots are written to `folder`."""
    flags = "--json", *["--plot"] * plot, "--out", folder
    return json.loads(_run(method, problem, overrides, *flags).stdout)


def reading(method, problem, *overrides):
    """A problem as read and not solved, for a path, YAML text or a dict."""
    if isinstance(problem, Path):
        source = read_source(problem, overrides)
    else:
        text = problem if isinstance(problem, str) else json.dumps(problem)
        source = parse_source(text, "problem", ROOT, overrides)
    return read_problem(source, method, METHODS[method].load().schema)


def problem_of(method, problem, *overrides):
    """The method's own problem dataclass."""
    return reading(method, problem, *overrides).problem


def started(*arguments, **options):
    """robustctl as a process, in a group of its own as a shell would start it."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    command = [sys.executable, "-m", "robustctl", *map(str, arguments)]
    return subprocess.Popen(command, start_new_session=True, **(pipes | options))


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "gave up waiting"
        time.sleep(0.02)


def csv_rows(path):
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))
