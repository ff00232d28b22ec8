"""How a long run says where it is: one line on a terminal, and a line now and then in a log."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from robustctl.cli.terminal import emit, interruptible, print_error

if TYPE_CHECKING:
    from robustctl.outcome import Effort, Headway

# Seconds to the first line, and the most between two. Each wait is twice the last.
ON_TERMINAL, IN_LOG = (1.0, 0.25), (30.0, 300.0)
STOPPING = "stopping at the best answer so far; Ctrl-C again aborts"


@contextmanager
def watched(quiet: bool) -> Iterator["Effort"]:
    """Show a solver's progress. Ctrl-C asks for the best answer so far."""
    from dataclasses import replace

    with shown(quiet) as effort, interruptible() as cancelled:
        effort.headway.is_stopping = cancelled
        yield replace(effort, cancelled=cancelled)


@contextmanager
def shown(quiet: bool) -> Iterator["Effort"]:
    """Nothing is shown before a stage is named."""
    from robustctl.outcome import Effort, Headway

    display = _Display(Headway())
    thread = threading.Thread(target=display.run, daemon=True)
    if not quiet:
        thread.start()
    try:
        yield Effort(progress=display.name_stage, warn=display.warn, headway=display.headway)
    finally:
        display.ended.set()
        if not quiet:
            thread.join()


def status_line(stage: str, headway: "Headway", now: float, width: int = sys.maxsize) -> str:
    """Where it is too long, the stage gives way to the figures."""
    parts = [headway.best] if headway.best else []
    if steps := headway.steps:
        parts.append(f"{steps.done}/{steps.total} {steps.noun}")
        if steps.end > now:
            parts[-1] += f", about {_clock(steps.end - now)} to go"
    if headway.deadline is not None:
        left = headway.deadline - now
        parts.append(f"limit in {_clock(left)}" if left > 0 else "past the time limit")
    room = max(width - sum(len(part) + 2 for part in parts), width // 4)
    if headway.is_stopping():
        stage = STOPPING
    elif len(stage) > room:
        stage = f"{stage[: room - 3]}..."
    while parts and len("; ".join([stage, *parts])) > width:
        parts.pop()  # Half a number would mislead.
    return "; ".join([stage, *parts])[:width]


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(min(seconds, 1e9)), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes > 59 else f"{minutes}:{rest:02}"
    )


class _Display:
    def __init__(self, headway: "Headway") -> None:
        self.headway, self.ended = headway, threading.Event()
        self._stage, self._drawn, self._lock = "", 0, threading.Lock()
        self._started = time.monotonic()

    def name_stage(self, stage: str) -> None:
        self._stage = stage

    def warn(self, text: str) -> None:
        with self._lock:
            self._erase()
            print_error(text, "warning")

    def run(self) -> None:
        is_log = os.environ.get("CI") or os.environ.get("TERM") == "dumb"
        in_place = not is_log and sys.stderr is not None and sys.stderr.isatty()
        pause, longest = ON_TERMINAL if in_place else IN_LOG
        while not self.ended.wait(pause):
            pause = min(2 * pause, longest)
            if self._stage:
                with self._lock:
                    self._draw(in_place)
        with self._lock:
            self._erase()

    def _draw(self, in_place: bool) -> None:
        now = time.monotonic()
        lead = f"[{_clock(now - self._started)}] "
        if not in_place:
            emit(f"{lead}{status_line(self._stage, self.headway, now)}\n", err=True)
            return
        columns = 80
        with suppress(OSError):
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or columns
        text = lead + status_line(self._stage, self.headway, now, max(columns - 1 - len(lead), 12))
        emit(f"\r{text.ljust(min(self._drawn, columns - 1))}", err=True)
        self._drawn = len(text)

    def _erase(self) -> None:
        if self._drawn:
            emit(f"\r{' ' * (self._drawn + len('^C'))}\r", err=True)
        self._drawn = 0
