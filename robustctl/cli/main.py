"""The command group."""

import click

from robustctl import __version__
from robustctl.cli.solve import MethodCommand
from robustctl.registry import METHODS


@click.group(
    commands=[MethodCommand(method) for method in METHODS.values()],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def robustctl() -> None:
    """Robust control design and analysis from YAML problem files.

    `robustctl COMMAND --help` shows a complete problem to start from.

    \b
    Exit status:
      0  ok            solved, checked, every requirement met
      1  failed        shown not to hold: infeasible, unstable, or a requirement missed
      2  error         bad input or usage
      3  inconclusive  no answer within the limits
    """
