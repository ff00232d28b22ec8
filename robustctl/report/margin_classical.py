"""The report's section on the classical margins of the nominal loop."""

import math

from robustctl.report.content import Section
from robustctl.report.formats import at_least, at_most, number
from robustctl.systems.classical import Classical


def classical_section(margins: Classical, dt: float | None) -> Section:
    def figure(text: str, w: float | None) -> str:
        if w is None:
            return "unlimited"
        if math.isinf(w):
            return f"{text} at infinite frequency"
        return f"{text} at {number(w)} rad/s" + (" (Nyquist)" if dt and w == math.pi / dt else "")

    m = margins
    up, down = m.gain_margin_up, m.gain_margin_down
    delay = f"{at_least(m.delay_margin)} s"
    delay += f" ({m.delay_margin / dt:.4g} samples)" if dt else ""
    figures = [
        ("gain margin up", figure(_gain(at_least(up), up), m.gain_margin_up_frequency)),
        ("gain margin down", figure(_gain(at_most(down), down), m.gain_margin_down_frequency)),
        ("phase margin", figure(f"{at_least(m.phase_margin_deg)} deg", m.phase_margin_frequency)),
        ("delay margin", figure(delay, m.delay_margin_frequency)),
        ("modulus margin", figure(at_least(m.modulus_margin), m.modulus_margin_frequency)),
        ("disk margin", figure(at_least(m.disk_margin), m.disk_margin_frequency)),
        ("  which allows", _disk(m.disk_margin)),
    ]
    notes = ["Each holds for that change alone, with the parameters at their nominal values."]
    if not m.delay_margin:
        notes.append("The loop gain does not roll off below 1, so no added delay is safe.")
    return Section("Classical margins of the nominal loop", figures=figures, notes=notes)


def _gain(text: str, ratio: float) -> str:
    return f"x {text} ({20 * math.log10(ratio):+.4g} dB)" if ratio else text


def _disk(size: float) -> str:
    """The disk holds the factors (2 + d) / (2 - d) with |d| < size."""
    phase = f"+/- {at_least(math.degrees(2 * math.atan(size / 2)))} deg"
    if size >= 2:
        return f"any positive gain, or {phase}"
    ratio = (2 + size) / (2 - size)
    return f"gain x {at_most(1 / ratio)} to x {at_least(ratio)}, or {phase}"
