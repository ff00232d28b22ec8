"""The command that each method gets."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from robustctl.cli.terminal import print_error, print_report, watched
from robustctl.registry import Method

if TYPE_CHECKING:
    from robustctl.spec.source import Source

EXIT_CODES = {"ok": 0, "failed": 1, "error": 2, "inconclusive": 3}
DEFAULT_OUT = Path("out")
EXAMPLES = Path(__file__).parent / "examples"


class MethodCommand(click.Command):
    def __init__(self, method: Method) -> None:
        self.method = method
        super().__init__(
            method.name,
            help=f"{method.summary}\n\nPROBLEM is a YAML file, or - for standard input.",
            short_help=method.summary,
            callback=self.solve,
            params=[
                click.Argument(["problem"], type=click.Path(allow_dash=True, readable=False)),
                click.Option(
                    ["--json", "as_json"], is_flag=True, help="Print the result document instead."
                ),
                click.Option(
                    ["--out"],
                    type=click.Path(path_type=Path),
                    metavar="DIR",
                    help="Write result.json, report.txt and CSV tables here.",
                ),
                click.Option(
                    ["--plot"], is_flag=True, help="Add SVG and PNG plots to --out (default: out)."
                ),
                click.Option(
                    ["--set", "overrides"],
                    multiple=True,
                    metavar="KEY.PATH=VALUE",
                    help="Add or replace a key with a YAML value. Repeatable.",
                ),
                click.Option(["--quiet", "-q"], is_flag=True, help="No report and no progress."),
            ],
        )

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        example = (EXAMPLES / f"{self.method.name}.yaml").read_text(encoding="utf-8")
        formatter.write(f"\nA complete problem:\n\n{textwrap.indent(example, '  ')}")

    def solve(
        self,
        problem: str,
        as_json: bool,
        out: Path | None,
        plot: bool,
        overrides: tuple[str, ...],
        quiet: bool,
    ) -> None:
        # Imported here so that --help does not wait for NumPy.
        from robustctl.methods.outcome import Status
        from robustctl.pipeline import Run, run_problem
        from robustctl.report.document import Document
        from robustctl.report.folder import prepare
        from robustctl.report.text import layout

        out = out or (DEFAULT_OUT if plot else None)
        try:
            if out:
                prepare(out)
            with watched(quiet) as effort:
                run = run_problem(self.method, lambda: _read(problem, overrides), effort)
            if out:
                run = run.save(out, plot)
        except OSError as error:
            message = f"--out {out}: cannot write there: {error.strerror}"
            run = Run(Document(self.method.name, Status.ERROR, message))
        except KeyboardInterrupt:
            run = Run(Document(self.method.name, Status.INCONCLUSIVE, "Interrupted."))

        document = run.document
        if document.status is Status.ERROR:
            print_error(document.message)
        if as_json:
            click.echo(document.to_json())
        elif not quiet and document.status is not Status.ERROR:
            print_report(layout(document, run.sections()))
        sys.exit(EXIT_CODES[document.status])


def _read(problem: str, overrides: tuple[str, ...]) -> "Source":
    from robustctl.spec.source import parse_source, read_source
    from robustctl.spec.text import decode

    if problem == "-":
        return parse_source(decode(sys.stdin.buffer.read()), "<stdin>", Path(), overrides)
    return read_source(Path(problem), overrides)
