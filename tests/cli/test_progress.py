"""What a long run says of itself."""

import json
import sys
import threading

import pytest

from robustctl.cli import progress
from robustctl.outcome import Effort, Headway, Steps
from robustctl.registry import METHODS
from tests.running import PROBLEMS, invoke


def test_the_time_left_follows_the_pace_of_the_outermost_steps(monkeypatch):
    effort, clock, lines = Effort(), [100.0], []
    monkeypatch.setattr("robustctl.outcome.time.monotonic", lambda: clock[0])
    for _ in effort.counted(range(3), 3, "starts"):
        for _ in effort.counted(range(2), 2, "inner"):
            lines.append(progress.status_line("tuning", effort.headway, clock[0]))
            clock[0] += 20
    assert lines[1:4] == [
        "tuning; 0/3 starts",
        "tuning; 1/3 starts, about 1:20 to go",
        "tuning; 1/3 starts, about 1:00 to go",
    ]
    assert effort.headway.steps is None


def test_an_overdue_estimate_is_dropped_and_the_stage_gives_way_to_the_figures():
    headway = Headway("best mu 1.2", Steps("starts", 1, 3, 50.0), deadline=3760.0)
    tail = "; best mu 1.2; 1/3 starts; limit in 1:01:40"
    assert progress.status_line("tuning", headway, 60) == f"tuning{tail}"
    assert progress.status_line("x" * 50, headway, 60, 70) == f"{'x' * 24}...{tail}"
    assert progress.status_line("tuning", headway, 4000).endswith("past the time limit")
    assert progress.status_line("tuning", headway, 60, 40) == "tuning; best mu 1.2; 1/3 starts"
    headway.is_stopping = lambda: True
    assert "Ctrl-C again aborts" in progress.status_line("tuning", headway, 60)


@pytest.fixture
def drawn(monkeypatch):
    """Set when a line has been written, which happens at once."""
    event, emit = threading.Event(), progress.emit
    monkeypatch.setattr(progress, "emit", lambda *a, **k: (emit(*a, **k), event.set()))
    monkeypatch.setattr(progress, "ON_TERMINAL", (0.01, 0.01))
    monkeypatch.setattr(progress, "IN_LOG", (0.01, 0.01))
    return event


@pytest.mark.parametrize("quiet", [False, True])
def test_a_log_gets_plain_lines_on_stderr_during_the_checks(drawn, monkeypatch, quiet):
    stages = METHODS["margin"].load()

    def check(*arguments):
        for _ in range(2):  # The first line may have been composed earlier.
            drawn.clear()
            drawn.wait(0.05 if quiet else 60)
        return stages.check(*arguments)

    slow = type("Slow", (), {"__getattr__": lambda _, x: getattr(stages, x)})()
    slow.check = check
    monkeypatch.setattr(type(METHODS["margin"]), "load", lambda _: slow)
    run = invoke("margin", PROBLEMS / "margin/satellite.yaml", "--json", *["--quiet"] * quiet)
    assert json.loads(run.stdout)["status"] == "ok"
    assert run.stderr == "" if quiet else "] checking the answer" in run.stderr
    assert "\r" not in run.stderr


def test_a_terminal_gets_one_line_which_is_erased(drawn, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    with progress.shown(quiet=False) as effort:
        effort.progress("tuning")
        assert drawn.wait(60)
    out, err = capsys.readouterr()
    _, first, *_, blank, end = err.split("\r")
    assert (out, first[-8:], blank.strip(), end) == ("", "] tuning", "", "")
    assert len(blank) >= len(first)
    assert "\n" not in err
