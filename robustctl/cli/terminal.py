"""What differs between a terminal and a pipe: colour, progress, and Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from robustctl.methods.outcome import Effort
    from robustctl.report.text import Line


def print_error(message: str) -> None:
    for fault in message.splitlines():
        click.echo(f"error: {''.join(filter(str.isprintable, fault))}", err=True)


def print_report(lines: Sequence["Line"]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    texts = [line.text.encode(encoding, "replace").decode(encoding) for line in lines]
    if not sys.stdout.isatty():
        click.echo("\n".join(texts))
        return
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    for text, line in zip(texts, lines, strict=True):
        console.print(text, style=line.style or None)


@contextmanager
def watched(quiet: bool) -> Iterator["Effort"]:
    """Show progress on a terminal. One Ctrl-C asks for the best answer so far; a second aborts."""
    from robustctl.methods.outcome import Effort

    cancelled = threading.Event()
    with _spinner(shown=not quiet and sys.stderr.isatty()) as progress:

        def cancel(*_: object) -> None:
            cancelled.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            progress("stopping at the best answer so far; Ctrl-C again aborts")

        earlier = signal.signal(signal.SIGINT, cancel)
        try:
            yield Effort(progress=progress, cancelled=cancelled.is_set)
        finally:
            signal.signal(signal.SIGINT, earlier)


@contextmanager
def _spinner(shown: bool) -> Iterator[Callable[[str], None]]:
    if not shown:
        yield lambda message: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("solving") as status:
        yield lambda message: status.update(Text(message))
