"""A sweep's figures: curves against one varied key, or heat maps over two."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustctl.errors import ProblemError
from robustctl.methods.outcome import Status
from robustctl.report.figures import Figures
from robustctl.report.plots.figure import LIMIT, MAIN, MUTED, SECOND, Plot
from robustctl.report.text import printable
from robustctl.spec.axes import Range
from robustctl.spec.sweep import Axis, Grid
from robustctl.systems.arrays import RealArray

_MARKS = {
    Status.FAILED: ("x", LIMIT),
    Status.INCONCLUSIVE: ("^", SECOND),
    Status.ERROR: ("s", MUTED),
}
_MOST_LABELS = 30
_LONGEST_LABEL = 24
_MOST_VECTOR_POINTS = 2000


@dataclass(frozen=True)
class Point:
    index: int
    status: Status
    figures: Figures


@dataclass(frozen=True, eq=False)
class _Scale:
    """Where an axis's values go. Words, and a table's cases, are evenly spaced under labels."""

    name: str
    places: RealArray
    labels: Sequence[str] | None = None
    logarithmic: bool = False

    @property
    def edges(self) -> RealArray:
        x = np.sort(np.log(self.places) if self.logarithmic else self.places)
        middles = (x[1:] + x[:-1]) / 2
        edges = np.r_[2 * x[0] - middles[0], middles, 2 * x[-1] - middles[-1]]
        return np.exp(edges) if self.logarithmic else edges

    def dress(self, axes: Axes, direction: str) -> None:
        axes.set(**{f"{direction}label": self.name})
        if self.logarithmic:
            axes.set(**{f"{direction}scale": "log"})
        if self.labels:
            slant = {"rotation": 30, "ha": "right"} if direction == "x" else {}
            getattr(axes, f"set_{direction}ticks")(self.places, self.labels, **slant)


def plotted_axes(grid: Grid) -> list[Axis]:
    axes = [axis for axis in grid.axes if len(axis.values) > 1] or [grid.axes[0]]
    if len(axes) > 2:
        raise ProblemError(f"a plot shows one or two varied keys, but this sweep has {len(axes)}")
    return axes


def sweep_plot(grid: Grid, points: Iterable[Point], paths: Sequence[str], title: str) -> Plot:
    scales = [_scale(axis) for axis in plotted_axes(grid)]
    values = np.full((len(paths), grid.size), np.nan)
    marked = {status: np.zeros(grid.size, dtype=bool) for status in _MARKS}
    for point in points:
        found = map(point.figures.get, paths)
        values[:, point.index] = [v if isinstance(v, int | float) else np.nan for v in found]
        if point.status in marked:
            marked[point.status][point.index] = True

    def draw(figure: Figure) -> None:
        rcParams["text.parse_math"] = False  # Labels are the user's own text.
        panels = figure.subplots(len(paths), squeeze=False, sharex=True)[:, 0]
        for axes, path, row in zip(panels, paths, values, strict=True):
            (_curve if len(scales) == 1 else _heat_map)(axes, scales, path, row, marked)
            axes.label_outer()
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        figure.suptitle(printable(title))
        rcParams["text.parse_math"] = True

    return Plot("sweep", draw, (7.5, 1.6 + 3 * len(paths)))


def _scale(axis: Axis) -> _Scale:
    cases = [dict(axis.at(index)) for index in range(len(axis.values))]
    key = "title" if "title" in axis.keys else axis.keys[0]
    values: list[Any] = [case.get(key) for case in cases]
    is_numeric = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    if len(axis.keys) == 1 and is_numeric and len(set(values)) == len(values):
        logarithmic = isinstance(axis.values, Range) and axis.values.logarithmic and values[0] > 0
        return _Scale(key, np.array(values, dtype=float), None, logarithmic)
    named = len(values) <= _MOST_LABELS and (len(axis.keys) == 1 or key == "title")
    labels = [printable(str(value))[:_LONGEST_LABEL] for value in values] if named else None
    return _Scale(key if named else "case", np.arange(float(len(values))), labels)


def _curve(
    axes: Axes, scales: Sequence[_Scale], path: str, y: RealArray, marked: dict[Status, np.ndarray]
) -> None:
    (scale,) = scales
    x, order, many = scale.places, np.argsort(scale.places), len(y) > _MOST_VECTOR_POINTS
    axes.plot(x[order], y[order], "o" if scale.labels else "-" if many else ".-", color=MAIN)
    # Points with no finite value are marked along the edges, where they cannot be read as one.
    along_edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "rasterized": many}
    if (infinite := y == np.inf).any():
        axes.plot(x[infinite], 0.97 + 0 * x[infinite], "2", color=MAIN, label="inf", **along_edge)
    for status, chosen in marked.items():
        if chosen.any():
            marker, colour = _MARKS[status]
            blank = x[chosen & ~np.isfinite(y)]
            axes.plot(x[chosen], y[chosen], marker, color=colour, label=status, rasterized=many)
            axes.plot(blank, 0.03 + 0 * blank, marker, color=colour, **along_edge)
    axes.set_ylabel(path)
    scale.dress(axes, "x")


def _heat_map(
    axes: Axes, scales: Sequence[_Scale], path: str, z: RealArray, marked: dict[Status, np.ndarray]
) -> None:
    across, up = scales
    x, y = (each.ravel() for each in np.meshgrid(across.places, up.places, indexing="ij"))
    cells = z.reshape(len(across.places), -1)[np.ix_(across.places.argsort(), up.places.argsort())]
    axes.grid(False)
    mesh = axes.pcolormesh(across.edges, up.edges, np.ma.masked_invalid(cells.T), rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=path)
    size = float(np.clip(120 / max(cells.shape), 0.5, 6))
    groups = [(str(status), chosen, *_MARKS[status]) for status, chosen in marked.items()]
    for label, chosen, marker, colour in [*groups, ("inf", z == np.inf, "2", MAIN)]:
        if chosen.any():
            axes.plot(
                x[chosen], y[chosen], marker, color=colour, ms=size, label=label, rasterized=True
            )
    across.dress(axes, "x")
    up.dress(axes, "y")
