"""The Bode and Nyquist plots of a loop whose plant is a table, with its margins marked."""

import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import EngFormatter

from robustctl.algebra.arrays import RealArray
from robustctl.certify.margin.result import MarginResult
from robustctl.methods.margin.measured import MeasuredLoop
from robustctl.report.plots.figure import LIMIT, MAIN, MUTED, SAFE, SECOND, Plot

_MOST_DOTS, _MOST_DISCS = 200, 150
_HERTZ = EngFormatter("Hz", places=2)
_DEGREES = "\N{DEGREE SIGN}"


def measured_plots(loop: MeasuredLoop, result: MarginResult) -> list[Plot]:
    samples = loop.plant.samples.omega
    marked = [c.frequency for c in result.crossovers.gain] if result.crossovers else []
    omega = loop.grid[loop.grid >= min([samples[samples > 0][0], *(w / 2 for w in marked)])]
    if not marked or min(marked) >= samples[0]:
        omega = omega[omega >= samples[samples > 0][0]]
    return [
        Plot("bode", partial(_bode, loop, result, omega), (7.5, 6.5)),
        Plot("nyquist", partial(_nyquist, loop, result, omega), (6.5, 6.8)),
    ]


def _gain_marks(result: MarginResult) -> list[tuple[float, float, str, str]]:
    """Each gain margin that something limits, with its frequency, its label and its colour."""
    marks = []
    for side, colour in ("up", LIMIT), ("down", SECOND):
        name = f"gain_margin_{side}"
        if (w := getattr(result.classical, f"{name}_frequency", None)) is not None:
            k = getattr(result.classical, name)
            where = "end of the sweep" if name in result.unseen else _HERTZ(w / math.tau)
            marks.append((k, w, f"gain margin {20 * math.log10(k):+.3g} dB ({where})", colour))
    return marks


def _phase_label(result: MarginResult) -> tuple[float, str] | None:
    m = result.classical
    if m is None or (w := m.phase_margin_frequency) is None:
        return None
    return w, f"phase margin {m.phase_margin_deg:.3g}{_DEGREES} ({_HERTZ(w / math.tau)})"


def _bode(loop: MeasuredLoop, result: MarginResult, omega: RealArray, figure: Figure) -> None:
    gain, phase = figure.subplots(2, sharex=True)
    (L, radius), hz = loop.discs(omega), omega / math.tau
    decibels, degrees = 20 * np.log10(np.abs(L)), np.degrees(np.unwrap(np.angle(L)))
    degrees -= 360 * np.round((degrees[0] + 90 * loop.integrators + 45) / 360)
    is_sample = np.isin(omega, loop.plant.samples.omega)
    dots = {"marker": ".", "markevery": is_sample.tolist()} if is_sample.sum() <= _MOST_DOTS else {}
    for axes, values, level in (gain, decibels, 0), (phase, degrees, -180):
        axes.semilogx(hz, values, color=MAIN, **dots)
        axes.axhline(level, color=MUTED, lw=1)
    if radius.any():
        edges = (20 * np.log10((np.abs(L) + s * radius).clip(np.abs(L) / 10)) for s in (-1, 1))
        gain.fill_between(hz, *edges, color=MAIN, alpha=0.2, lw=0, label="allowed for")
    for k, w, label, colour in _gain_marks(result):
        at = np.clip(w / math.tau, hz[0], hz[-1])
        gain.plot([at, at], [0, -20 * math.log10(k)], color=colour, lw=2.5, label=label)
        phase.axvline(at, color=colour, ls=":")
    if mark := _phase_label(result):
        at = mark[0] / math.tau
        angle = float(np.interp(at, hz, degrees))
        edge = 360 * round((angle + 180) / 360) - 180
        phase.plot([at, at], [edge, angle], color=SAFE, lw=2.5, label=mark[1])
        gain.axvline(at, color=SAFE, ls=":")
    top = gain.secondary_xaxis("top", functions=(lambda f: f * math.tau, lambda w: w / math.tau))
    top.set_xlabel("frequency (rad/s)")
    gain.set_ylabel("loop gain (dB)")
    phase.set(xlabel="frequency (Hz)", ylabel="phase (deg)")
    phase.set_ylim(bottom=max(phase.get_ylim()[0], -720))
    if gain.get_legend_handles_labels()[0] or mark:
        figure.legend(loc="outside lower center", ncols=2)


def _nyquist(loop: MeasuredLoop, result: MarginResult, omega: RealArray, figure: Figure) -> None:
    axes, (L, radius), m = figure.subplots(), loop.discs(omega), result.classical
    axes.plot(L.real, L.imag, color=MAIN, label="L")
    shown = np.flatnonzero((radius > 0) & (np.abs(L) < 4))
    for k in shown[:: len(shown) // _MOST_DISCS + 1]:
        axes.add_patch(Circle((L[k].real, L[k].imag), radius[k], color=MAIN, alpha=0.08, lw=0))
    axes.add_patch(Circle((0, 0), 1, fill=False, color=MUTED, linestyle=":"))
    if m and m.modulus_margin:
        label = f"modulus margin {m.modulus_margin:.3g}"
        axes.add_patch(Circle((-1, 0), m.modulus_margin, color=MUTED, alpha=0.2, label=label))
    for factor, _, label, colour in _gain_marks(result):
        axes.plot([-1, -1 / factor], [0, 0], color=colour, lw=2.5, label=label)
    if m and (mark := _phase_label(result)):
        side = np.sign(np.angle(-loop.gain(np.array([mark[0]]))))
        arc = -np.exp(1j * side * np.linspace(0, math.radians(abs(m.phase_margin_deg))))
        axes.plot(arc.real, arc.imag, color=SAFE, lw=2.5, label=mark[1])
    axes.plot(-1, 0, "k+")
    left = max([2.5, *(min(1.2 / k, 6) for k, *_ in _gain_marks(result))])
    axes.set(xlim=(-left, 1.5), ylim=(-0.55 * (left + 1.5), 0.45 * (left + 1.5)), aspect="equal")
    axes.set(xlabel="real", ylabel="imaginary")
    figure.legend(loc="outside lower center", ncols=2)
