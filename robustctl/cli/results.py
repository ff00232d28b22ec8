"""The commands for a stored result: `verify` and `export`."""

import math
import os
import re
from pathlib import Path
from typing import Literal

import click

from robustctl.cli import common
from robustctl.cli.progress import shown
from robustctl.cli.terminal import emit, print_error, print_report

_result_argument = click.argument("result", type=common.PATH)


@click.command(short_help="Check a stored result again, without any optimiser.")
@_result_argument
@common.quiet_option
def verify(result: Path, quiet: bool) -> None:
    """Test the claims of RESULT, a result.json, against the problem stored in it.

    \b
    Exit status:
      0  the stored verdict holds, be it ok or failed
      1  a claim is broken
      2  the file is not a result document
      3  the run was inconclusive or an error, and claims nothing; or the checks broke down
    """
    from robustctl import stored
    from robustctl.report.text import STATUS_STYLES, check_lines, wrapped

    with common.reporting_errors(), shown(quiet) as effort:
        effort.progress("checking the stored result")
        path = stored.document_path(result)
        found = stored.verify(stored.read_document(path), str(path))
    if not quiet:
        label = {"ok": "VERIFIED: ", "failed": "BROKEN: "}.get(found.status, "NO CLAIM: ")
        verdict = wrapped(label, found.message, STATUS_STYLES[found.status])
        print_report(verdict + check_lines(found.checks))
    common.finish(found.status)


def _sample_time(context: click.Context, option: click.Parameter, dt: float | None) -> float | None:
    if dt is not None and not 0 < dt < math.inf:
        raise click.BadParameter("a sample time is a positive number of seconds")
    return dt


def _identifier(context: click.Context, option: click.Parameter, name: str) -> str:
    taken = name.lower() in ("a", "b", "c", "d", "dt", "none", "true", "false")
    if taken or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise click.BadParameter("give a word of letters, digits and _, such as pitch_loop")
    return name


@click.command(short_help="Write a designed controller as MAT, NPZ, C or Python.")
@_result_argument
@click.option(
    "--to",
    "kind",
    required=True,
    type=click.Choice(["mat", "npz", "c", "python"], case_sensitive=False),
)
@click.option(
    "--dt", type=float, callback=_sample_time, metavar="SECONDS", help="Discretise at this period."
)
@click.option(
    "--rule",
    type=click.Choice(["tustin", "zoh"], case_sensitive=False),
    help="How to discretise (default: tustin).",
)
@click.option(
    "--out",
    type=common.PATH,
    metavar="FILE",
    help="Default: standard output for code, and NAME.mat or NAME.npz.",
)
@click.option(
    "--name",
    default="controller",
    callback=_identifier,
    help="Of the C functions, the Python class or the file (default: controller).",
)
@click.option("--force", is_flag=True, help="Export even if the result's status is not ok.")
def export(
    result: Path,
    kind: str,
    dt: float | None,
    rule: Literal["tustin", "zoh"] | None,
    out: Path | None,
    name: str,
    force: bool,
) -> None:
    """Write the controller or reduced model in RESULT, a result.json, for use elsewhere.

    The code is a step function with no dependencies, and with the feedback sign built in.
    """
    from robustctl.errors import ProblemError, blaming_input
    from robustctl.reader.source import Source
    from robustctl.report import folder
    from robustctl.report.export import arrays, code
    from robustctl.report.export.law import law_of
    from robustctl.stored import document_path, plant_feedthroughs, read_document

    if rule and not dt:
        raise click.UsageError("--rule says how to discretise; give the sample time with --dt too")
    with common.reporting_errors():
        path = document_path(result)
        document = read_document(path)
        with blaming_input(str(path)), Source.of({}, str(path)).located():
            law = law_of(document, dt, rule or "tustin", plant_feedthroughs(document, str(path)))
            warnings = law.warnings
            if document.status != "ok" and not force:
                raise ProblemError(f"the run was {document.status}, not ok; --force exports it")
            if out and os.path.exists(out) and out.samefile(path):
                raise ProblemError("--out would overwrite this result")
            if kind in ("mat", "npz"):
                content = arrays.mat_bytes(law) if kind == "mat" else arrays.npz_bytes(law)
                out = out or Path(f"{name}.{kind}")
                warnings += arrays.omissions(law)
            else:
                content = (code.c_source if kind == "c" else code.python_source)(law, name)
        if out:
            folder.prepare_file(out)
            folder.write_atomically(out, content)
    for warning in warnings:
        print_error(warning, "warning")
    emit(f"Wrote {out}\n" if out else content)
