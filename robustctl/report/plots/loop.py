"""The views of a feedback loop that every method with one can show, from a neutral description."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.step import StepResponse
from robustctl.report.content import Table
from robustctl.report.plots.figure import LIMIT, MAIN, MUTED, SAFE, Plot
from robustctl.uncertain.members import closed_functions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FUNCTIONS = {
    "S": "sensitivity S",
    "T": "complementary sensitivity T",
    "KS": "control effort KS",
    "GS": "load sensitivity GS",
}
STEP_POINTS, MOST_CHANNELS = 500, 4
_NYQUIST_REACH, _DB_SHOWN = 3.0, 70.0


@dataclass(frozen=True, eq=False)
class LoopSample:
    """One plant's loop u = -K y: responses at the view's frequencies, and closed-loop poles.

    `steps` go from each reference and then each load to each output and then each control.
    `gain` is the weighted one. What a method does not know is None.
    """

    G: ComplexArray
    K: ComplexArray
    poles: ComplexArray | None = None
    steps: StepResponse | None = None
    gain: RealArray | None = None

    @cached_property
    def gains(self) -> dict[str, RealArray]:
        """Largest singular values."""
        functions = closed_functions(self.G, self.K)
        found = {x: np.linalg.norm(functions[x], 2, axis=(1, 2)) for x in FUNCTIONS}
        return found if self.gain is None else found | {"gain": self.gain}

    @cached_property
    def L(self) -> ComplexArray:
        """The loop gain, broken where there are fewer signals."""
        return self.G @ self.K if self.G.shape[1] <= self.G.shape[2] else self.K @ self.G


@dataclass(frozen=True, eq=False)
class LoopView:
    """`omega` is in rad/s, and `hertz` shows it in Hz.

    `worst` has the sample to mark in a view, by its name: S, T, KS, GS, gain, reference or load.
    That of S serves the open loop and the poles too, unless `box` has one at the edge of stability.
    `limits` are curves that gains should stay
    below, by their labels, and `bounds` the levels that they are proven to.
    """

    omega: RealArray
    nominal: LoopSample
    family: Sequence[LoopSample] = ()
    worst: Mapping[str, LoopSample] = field(default_factory=dict)
    limits: Mapping[str, Mapping[str, RealArray]] = field(default_factory=dict)
    bounds: Mapping[str, float] = field(default_factory=dict)
    dt: float | None = None
    hertz: bool = False
    has_dead_time: bool = False

    @cached_property
    def samples(self) -> list[LoopSample]:
        return [*dict.fromkeys([self.nominal, *self.family, *self.worst.values()])]

    @property
    def mark(self) -> tuple[str, str]:
        """The name and the label of the sample marked in the open loop and among the poles."""
        return ("box", "edge of stability") if "box" in self.worst else ("S", "worst for S")

    @property
    def frequencies(self) -> RealArray:
        return self.omega / (2 * np.pi) if self.hertz else self.omega

    @property
    def frequency_label(self) -> str:
        return f"frequency ({'Hz' if self.hertz else 'rad/s'})"

    def step_curves(self, kind: str) -> tuple[RealArray, dict[LoopSample, RealArray]]:
        """Times until every output has about settled, and each sample's signals at them."""
        p = self.nominal.G.shape[1]
        steps = {each: each.steps for each in self.samples if each.steps}
        columns, ends = slice(p) if kind == "reference" else slice(p, None), []
        for found in steps.values():
            y = found.values[:, :p, columns]
            outside = np.abs(y - y[-1]) > 0.02 * np.abs(y).max(axis=(0, 1))
            ends.append(
                found.times[
                    min(np.flatnonzero(outside.any(axis=(1, 2))).max(initial=0) + 1, len(y) - 1)
                ]
            )
        end = min(1.25 * max(ends), 8 * np.median(ends)) or next(iter(steps.values())).times[-1]
        # The nominal's own times show a spike that even ones would miss.
        own = next(iter(steps.values())).times
        own = own[(own >= 0) & (own < end)]
        times = np.union1d(np.linspace(0, end, STEP_POINTS), own[:: len(own) // STEP_POINTS + 1])
        if self.dt:
            times = np.unique(np.round(times / self.dt)) * self.dt
        return times, {each: found.at(times)[:, :, columns] for each, found in steps.items()}


def loop_tables(view: LoopView) -> list[Table]:
    """The nominal curves, and the envelopes of the sampled plants."""
    columns = {"omega_rad_s": view.omega}
    for name, nominal in view.nominal.gains.items():
        worst = np.max([each.gains[name] for each in view.samples], axis=0)
        columns |= {f"{name}_nominal": nominal, f"{name}_worst_sampled": worst}
    tables, p = [Table("gains", columns)], view.nominal.G.shape[1]
    for kind in ("reference", "load") if view.nominal.steps else ():
        times, curves = view.step_curves(kind)
        columns, every = {"time_s": times}, np.array([*curves.values()])
        for j, i in np.ndindex(every.shape[:1:-1]):
            name = f"{'r' if kind == 'reference' else 'd'}{j + 1}_to_{_signal(i, p)}"
            y = every[:, :, i, j]
            columns |= {f"{name}_nominal": y[0], f"{name}_min": y.min(0), f"{name}_max": y.max(0)}
        tables.append(Table(f"step_{kind}", columns))
    return tables


def loop_plots(view: LoopView) -> list[Plot]:
    nominal = view.nominal
    plots = [Plot("sensitivities", partial(_sensitivities, view), (9.5, 6.8))]
    if nominal.gain is not None:
        plots.append(Plot("gain", partial(_weighted_gain, view)))
    plots.append(Plot("open_loop", partial(_open_loop, view), (7.5, 6)))
    plots.append(Plot("nyquist", partial(_nyquist, view), (6.4, 6)))
    if nominal.poles is not None and nominal.poles.size:
        plots.append(Plot("poles", partial(_poles, view), (6.4, 5.6)))
    for kind, count in zip(("reference", "load"), nominal.G.shape[1:], strict=True):
        if nominal.steps:
            rows = sum(min(size, MOST_CHANNELS) for size in nominal.G.shape[1:])
            size = 3.5 + 3.5 * min(count, MOST_CHANNELS), 2 + 1.8 * rows
            plots.append(Plot(f"step_{kind}", partial(_steps, view, kind), size))
    return plots


def _signal(index: int, outputs: int) -> str:
    return f"y{index + 1}" if index < outputs else f"u{index - outputs + 1}"


def _decibels(gains: Any) -> RealArray:
    return np.asarray(20 * np.log10(np.maximum(gains, 1e-300)))


def _band(
    axes: "Axes",
    view: LoopView,
    x: RealArray,
    curve: Callable[[LoopSample], RealArray | None],
    worst: str,
    label: str = "worst case",
    is_held: bool = False,
) -> None:
    """The family shaded, the nominal loop in it, and the worst case marked."""
    curves = {each: y for each in view.samples if (y := curve(each)) is not None}
    style: dict[str, Any] = {"drawstyle": "steps-post"} if is_held else {}
    if len(curves) > 1:
        low, high = (f([*curves.values()], axis=0) for f in (np.min, np.max))
        shade: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "step": "post" if is_held else None}
        axes.fill_between(x, low, high, color=MAIN, label="sampled plants", **shade)
        if (marked := view.worst.get(worst)) in curves:
            axes.plot(x, curves[marked], color=LIMIT, linewidth=1.2, label=label, **style)
    axes.plot(x, curves[view.nominal], color=MAIN, label="nominal", **style)
    axes.set_xlim(x[0], x[-1])


def _finish(figure: "Figure", title: str) -> None:
    """One legend, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for pair in pairs for handle, label in pair}
    figure.suptitle(title)
    columns = min(len(handles), int(figure.get_figwidth() / 1.55))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns)


def _gain(axes: "Axes", view: LoopView, name: str) -> None:
    x = view.frequencies
    _band(axes, view, x, lambda each: _decibels(each.gains[name]), name)
    top = max(_decibels(each.gains[name]).max() for each in view.samples)
    bottom = max(axes.get_ylim()[0], top - _DB_SHOWN)
    for label, limit in view.limits.get(name, {}).items():
        dashes = "-." if label == "limit" else "--"
        axes.plot(x, _decibels(limit), color="black", linestyle=dashes, linewidth=1, label=label)
        top = max(top, min(_decibels(limit).min(), top + _DB_SHOWN))
    if 0 < view.bounds.get(name, 0) < np.inf:
        level = float(_decibels(view.bounds[name]))
        axes.axhline(level, color=SAFE, linestyle=":", label="proven bound")
        top = max(top, level)
    room = 0.12 * (top - bottom) + 0.1
    axes.set(xscale="log", xlabel=view.frequency_label, ylabel="dB", ylim=(bottom, top + room))


def _sensitivities(view: LoopView, figure: "Figure") -> None:
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, FUNCTIONS.items(), strict=True):
        _gain(axes, view, name)
        axes.set_title(title, fontsize="medium")
    is_single = view.nominal.G[0].size == 1
    _finish(figure, "Closed-loop gains" + " (largest singular values)" * (not is_single))


def _weighted_gain(view: LoopView, figure: "Figure") -> None:
    _gain(figure.subplots(), view, "gain")
    _finish(figure, "Weighted gain")


def _open_loop(view: LoopView, figure: "Figure") -> None:
    x, size = view.frequencies, view.nominal.L.shape[1]
    panels = figure.subplots(1 + (size == 1), 1, sharex=True, squeeze=False)[:, 0]
    values = {each: _decibels(np.linalg.svd(each.L, compute_uv=False)) for each in view.samples}
    for k in range(size):
        _band(panels[0], view, x, {a: b[:, k] for a, b in values.items()}.get, *view.mark)
    panels[0].axhline(0, color=MUTED, linewidth=1)
    panels[0].set(xscale="log", ylabel="gain (dB)")
    if size == 1:
        crossover = np.abs(1 + view.nominal.L[:, 0, 0]).argmin()
        crossover = np.abs(values[view.nominal][: crossover + 1, 0]).argmin()

        def phase(each: LoopSample) -> RealArray:
            """On the turn that is nearest to -180 degrees at the crossover."""
            degrees = np.degrees(np.unwrap(np.angle(each.L[:, 0, 0])))
            return np.asarray(degrees - 360 * np.round((degrees[crossover] + 150) / 360))

        _band(panels[1], view, x, phase, *view.mark)
        panels[1].axhline(-180, color=MUTED, linewidth=1)
        low, high = panels[1].get_ylim()
        panels[1].set(
            ylabel="phase (deg)",
            ylim=(
                max(low, -450),
                high if low > -450 else max(phase(view.nominal).max(), -180) + 45,
            ),
        )
        panels[1].locator_params(axis="y", steps=[1, 1.5, 3, 4.5, 9, 10])
    panels[-1].set_xlabel(view.frequency_label)
    _finish(
        figure, "Bode plot of the loop gain" if size == 1 else "Singular values of the loop gain"
    )


def _each(view: LoopView, draw: Callable[..., object]) -> None:
    """`draw(sample, style)`, with the nominal last and so on top."""
    for each in view.samples[1:]:
        draw(each, {"color": MAIN, "alpha": 0.2, "label": "sampled plants"})
    name, label = view.mark
    if name in view.worst:
        draw(view.worst[name], {"color": LIMIT, "label": label})
    draw(view.nominal, {"color": MAIN, "label": "nominal"})


def _nyquist(view: LoopView, figure: "Figure") -> None:
    axes, is_single = figure.subplots(), view.nominal.L.shape[1] == 1

    def draw(each: LoopSample, style: dict[str, Any]) -> None:
        loci = np.linalg.eigvals(each.L)
        for k in range(1, len(loci) * (not is_single)):  # Each follows the nearest before it.
            left = [*loci[k]]
            loci[k] = [left.pop(int(np.abs(np.array(left) - x).argmin())) for x in loci[k - 1]]
        # A locus passes through infinity at an undamped pole, and not through the picture.
        is_far = np.minimum(abs(loci[1:]), abs(loci[:-1])) > _NYQUIST_REACH
        loci[1:][is_far & ((loci[1:] * loci[:-1].conj()).real < 0)] = np.nan
        for locus in loci.T:
            axes.plot(locus.real, locus.imag, linewidth=1.2, **style)

    _each(view, draw)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axes.plot(circle.real, circle.imag, color=MUTED, linewidth=0.7)
    if 0 < view.bounds.get("S", 0) < np.inf:
        kept = circle / view.bounds["S"] - 1
        axes.plot(kept.real, kept.imag, color=SAFE, linestyle=":", label="proven distance from -1")
    axes.plot(-1, 0, "+", color="black", markersize=10)
    reach = _NYQUIST_REACH
    axes.set(xlim=(-reach, reach / 2), ylim=(-0.8 * reach, 0.6 * reach), aspect="equal")
    axes.set(xlabel="real part", ylabel="imaginary part")
    name = "Nyquist plot" if is_single else "Eigenvalues of the loop gain"
    _finish(figure, f"{name}, for positive frequencies")


def _poles(view: LoopView, figure: "Figure") -> None:
    axes = figure.subplots()

    def draw(each: LoopSample, style: dict[str, Any]) -> None:
        if each.poles is not None:
            axes.plot(each.poles.real, each.poles.imag, "." if "alpha" in style else "x", **style)

    _each(view, draw)
    if view.dt:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
        axes.plot(circle.real, circle.imag, color="black", linewidth=1)
        axes.set(xlabel="Re z", ylabel="Im z", aspect="equal")
    else:
        assert view.nominal.poles is not None
        slowest = np.abs(view.nominal.poles[view.nominal.poles != 0]).min(initial=np.inf)
        every = np.concatenate([each.poles for each in view.samples if each.poles is not None])
        for scale, part in ((axes.set_xscale, every.real), (axes.set_yscale, every.imag)):
            if np.abs(part).max() > 50 * slowest:
                scale("symlog", linthresh=10 ** np.ceil(np.log10(slowest)))
        axes.axvline(0, color="black", linewidth=1)
        axes.set(xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
    _finish(figure, "Closed-loop poles" + " (the slowest of infinitely many)" * view.has_dead_time)


def _make_room(axes: "Axes", times: RealArray, signals: list[RealArray]) -> None:
    """A derivative's kick would flatten the rest, so beyond that the scale is logarithmic."""
    later = np.abs(np.array(signals)[:, times > times[-1] / 100]).max()
    if np.abs(signals).max() > 10 * later > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(later)), linscale=2)
        axes.autoscale(axis="y")


def _steps(view: LoopView, kind: str, figure: "Figure") -> None:
    (times, curves), (p, m) = view.step_curves(kind), view.nominal.G.shape[1:]
    rows = [*range(p)[:MOST_CHANNELS], *range(p, p + m)[:MOST_CHANNELS]]
    count = min(curves[view.nominal].shape[2], MOST_CHANNELS)
    panels = figure.subplots(len(rows), count, sharex=True, squeeze=False)
    label = "worst overshoot" if kind == "reference" else "worst peak"
    for (row, j), axes in np.ndenumerate(panels):
        i = rows[row]
        signals = {each: y[:, i, j] for each, y in curves.items()}
        _band(axes, view, times, signals.get, kind, label, is_held=bool(view.dt) and i >= p)
        if i < p:
            axes.axhline(kind == "reference" and i == j, color=MUTED, linewidth=1)
        elif np.isnan(signals[view.nominal]).all():
            axes.text(0.5, 0.5, "an impulse: K is improper", ha="center", transform=axes.transAxes)
        else:
            _make_room(axes, times, [*signals.values()])
        if not j:
            axes.set_ylabel(("output" if i < p else "control") + f" {_signal(i, p)}" * (p * m > 1))
        if not row and count > 1:
            axes.set_title(f"{kind} {j + 1}", fontsize="medium")
    for axes in panels[-1]:
        axes.set_xlabel("time (s)")
    where = "the reference" if kind == "reference" else "a load at the plant's input"
    cut = f" (the first {MOST_CHANNELS} channels)" * (max(p, m) > MOST_CHANNELS)
    _finish(figure, f"Unit step in {where}{cut}")
