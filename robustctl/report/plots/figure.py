"""The look that all plots share, and their rendering to files."""

import io
import os
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from robustctl.errors import NumericalError, ProblemError, internal_fault
from robustctl.report.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From the Okabe-Ito palette, whose colours differ under every common colour blindness.
MAIN, LIMIT, SAFE, SECOND, MUTED = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#7F7F7F"
_DRAWING = threading.RLock()  # Matplotlib's settings belong to the whole process.


@dataclass(frozen=True)
class Plot:
    """Saved as `name`.svg and `name`.png. `size` is in inches."""

    name: str
    draw: Callable[["Figure"], None]
    size: tuple[float, float] = (7.5, 4.8)


@dataclass
class Images:
    """The plots that were `drawn`, each with its title, and `warnings` about the others."""

    files: dict[str, bytes] = field(default_factory=dict)
    drawn: list[tuple[Plot, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def literal(text: str) -> str:
    """Matplotlib would read a user's $...$ as a formula."""
    return printable(text).replace("$", r"\$")


def import_matplotlib() -> None:
    """It refuses to load if MPLBACKEND names a notebook's backend that is not installed here.

    Files need no backend. The caller's own plots still get theirs.
    """
    with _DRAWING:
        if "matplotlib" in sys.modules or not (backend := os.environ.get("MPLBACKEND")):
            return
        del os.environ["MPLBACKEND"]
        try:
            import matplotlib
        finally:
            os.environ["MPLBACKEND"] = backend
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def images(plots: Callable[[], Iterable[Plot]]) -> Images:
    """Whatever can be drawn. Only a run that plots waits for matplotlib, so it is imported here."""
    found = Images()
    try:
        import_matplotlib()
        for plot in plots():
            try:
                title, files = _drawn(plot)
                found.drawn.append((plot, title))
                found.files |= files
            except Exception as error:
                found.warnings.append(f"No plot of {plot.name} could be drawn: {_cause(error)}")
    except Exception as error:
        found.warnings.append(f"Some plots could not be made: {_cause(error)}")
    return found


def _cause(error: Exception) -> str:
    is_known = isinstance(error, NumericalError | ProblemError)
    return f"{error}." if is_known else internal_fault(error)


def _drawn(plot: Plot) -> tuple[str, dict[str, bytes]]:
    import matplotlib
    from matplotlib.figure import Figure

    files = {}
    with _DRAWING, matplotlib.rc_context():
        matplotlib.rcdefaults()  # The user's own may ask for LaTeX, or for white text.
        matplotlib.rcParams.update(
            {
                "axes.grid": True,
                "axes.axisbelow": True,
                "axes.prop_cycle": f"cycler(color={[MAIN, SECOND, SAFE, '#CC79A7', '#56B4E9']})",
                "grid.alpha": 0.3,
                "legend.fontsize": "small",
                # A fixed salt, and no date below, make the same plot the same file.
                "svg.hashsalt": "robustctl",
            }
        )
        figure = Figure(figsize=plot.size, layout="constrained")
        plot.draw(figure)
        for kind in ("svg", "png"):
            stream = io.BytesIO()
            figure.savefig(stream, format=kind, dpi=130, metadata={"Date": None})
            files[f"{plot.name}.{kind}"] = stream.getvalue()
            figure.set_layout_engine("none")  # It is the same for both, and the slowest step.
    title = figure.get_suptitle() or figure.axes[0].get_title()
    return title.replace(r"\$", "$"), files
