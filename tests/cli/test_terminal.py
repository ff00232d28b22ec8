"""Terminals, pipes and shells."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.running import PROBLEMS, invoke, started

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"


def on_a_terminal(*arguments, **environment):
    reader, writer = pty.openpty()
    base = {name: value for name, value in os.environ.items() if name != "NO_COLOR"}
    shown = b""
    with started(
        *arguments, stdout=writer, stderr=writer, env=base | {"TERM": "xterm"} | environment
    ):
        os.close(writer)
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while chunk := os.read(reader, 65536):
                shown += chunk
    os.close(reader)
    return shown


def test_colour_on_a_terminal_and_plain_text_in_a_pipe():
    assert b"\x1b[1;32mOK" in on_a_terminal("margin", SATELLITE)
    assert b"32m" not in on_a_terminal("margin", SATELLITE, NO_COLOR="1")
    stdout, stderr = started("margin", SATELLITE).communicate()
    assert "\nOK: " in stdout
    assert "\x1b" not in stdout
    assert stderr == ""


def test_a_progress_bar_on_a_terminal_and_silence_in_a_pipe(tmp_path):
    sweep = ("sweep", SATELLITE, "--vary", "controller=1,2,3", "-j1", "--out")
    assert b"3/3" in on_a_terminal(*sweep, tmp_path / "a")
    assert started(*sweep, tmp_path / "b", "--quiet").communicate() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (("margin", SATELLITE, "--json"), 0),
        (("margin", SATELLITE, "--set", "controller=-1"), 1),
        (("init", "mu"), 0),
    ],
)
def test_a_closed_pipe_gives_no_traceback_and_the_true_status(arguments, code):
    reader, writer = os.pipe()
    os.close(reader)
    process = started(*arguments, stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", code)


def test_bash_completes_commands():
    script = invoke("completion", "bash").stdout
    script += "COMP_WORDS=(robustctl ver); COMP_CWORD=1\n"
    script += '_robustctl_completion robustctl; echo "$COMPREPLY"'
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    shell = subprocess.run(
        ["bash", "-c", script], env={"PATH": path}, capture_output=True, text=True
    )
    assert shell.stdout == "verify\n"
