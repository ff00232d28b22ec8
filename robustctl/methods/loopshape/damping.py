"""The prior that the plant's poles are damped: how far G can leave a chord, and its refutation.

Damping alone bounds nothing, since enough modes can cancel one another at every sample. So on the
four samples about an interval [w0, w1], G(j w) is taken to be r / (w - a) + R(w), where

- the mode has any residue r, and any pole a with |Im a| >= zeta |a|;
- the rest has |R''| / 2 <= B, which is the larger second divided difference of those samples plus
  g / (OTHER_MODES w0)^2, for their largest gain g.

G leaves its chord by (w - w0) (w - w1) G[w0, w1, w]. For a third sample w2, the mode's part of that
divided difference is exactly (w2 - a) / (w - a) times its part of the measured G[w0, w1, w2]. As
|w - a| >= zeta w,

    |G[w0, w1, w]| <= B + (1 + |w2 - w| / (zeta w)) (|G[w0, w1, w2]| + B).

More than OTHER_MODES below any `lowest_mode` there is only the rest, with g / w0^2 for its second
term, which is the curvature of an integrator.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.methods.loopshape.problem import OTHER_MODES, Damping
from robustctl.methods.loopshape.sampling import Sampled

NOISE_WINDOW = 15  # samples on each side
NOISE_FACTOR = 3.0  # times the median departure from a chord
CLEARLY_LESS = 0.8  # a damping read from samples counts only below this share of the stated one
RESONANT = 0.5  # the damping below which a pole counts against `lowest_mode`
ROUNDED = 1 - 1e-6


def second_differences(omega: RealArray, values: np.ndarray) -> np.ndarray:
    """The divided differences of each three consecutive values, or rows of them."""
    slopes = np.diff(values.T) / np.diff(omega)
    return (np.diff(slopes) / (omega[2:] - omega[:-2])).T


def _difference_error(omega: RealArray, radius: RealArray) -> RealArray:
    """Errors of alternating sign move a divided difference the most."""
    return np.abs(second_differences(omega, radius * (-1.0) ** np.arange(len(omega))))


def chord_error(
    data: Sampled,
    prior: Damping,
    k: NDArray[np.intp],
    low: RealArray,
    high: RealArray,
    share: float,
) -> RealArray:
    """The most that G leaves the chord of interval k, on the piece of it from `low` to `high`.

    A `share` below 1 stands for a step that is shorter by its square root.
    """
    omega, G = data.omega, data.plant
    bends = np.abs(second_differences(omega, G))
    doubts = _difference_error(omega, data.measurement_error)
    # An interval at an end of the sweep has a third sample on one side only.
    before, after = np.maximum(k - 1, 0), np.minimum(k, len(bends) - 1)
    gain = sliding_window_view(np.pad(np.abs(G), 1), 4).max(axis=1)[k]
    is_smooth = omega[k + 1] < (1 - OTHER_MODES) * (prior.lowest_mode or 0)
    rest = gain / (np.where(is_smooth, 1.0, OTHER_MODES) * omega[k]) ** 2
    rest += np.maximum(bends[before], bends[after])
    hidden = []
    for triple in (before, after):
        third = omega[np.where(triple < k, k - 1, triple + 2)]
        reach = np.maximum(np.abs(third / low - 1), np.abs(third / high - 1))
        growth = 1 + np.sqrt(share) * reach / prior.ratio
        hidden.append(growth * (bends[triple] + doubts[triple] + rest))
    mode = np.where(is_smooth, np.maximum(doubts[before], doubts[after]), np.minimum(*hidden))
    widest = np.clip((omega[k] + omega[k + 1]) / 2, low, high)
    return share * (widest - omega[k]) * (omega[k + 1] - widest) * (rest + mode)


def holds_mode(data: Sampled) -> NDArray[np.bool_]:
    """The intervals in which the curvature peaks, at more than the smooth rest could give."""
    bends = np.pad(np.abs(second_differences(data.omega, data.plant)), 1)
    both = np.pad(bends[:-1] + bends[1:], 1)
    rest = np.abs(data.plant[1:]) / (OTHER_MODES * data.omega[1:]) ** 2
    return both[1:-1] >= np.max([both[:-2], both[2:], 2 * rest], axis=0)


def contradiction(data: list[Sampled], prior: Damping) -> str | None:
    """Words for a mode against the prior, that a model has within its band or a table shows."""
    claims = [("damping", prior.ratio, prior.ratio, np.inf)]
    if prior.lowest_mode:
        claims.append(("lowest_mode", prior.lowest_mode, RESONANT, prior.lowest_mode))
    for each, (key, stated, damping, top) in product(data, claims):
        if each.case.model:
            poles = each.case.roots.poles
            poles = poles[(poles.imag >= each.omega[0]) & (poles.imag <= each.omega[-1])]
        else:
            poles, top = _poles_shown(each, min(damping, OTHER_MODES)), CLEARLY_LESS * top
        poles = poles[np.abs(poles) < ROUNDED * top]
        ratios = np.abs(poles.real) / np.abs(poles)
        if ratios.min(initial=1.0) < ROUNDED * damping:
            plant = "the plant" if data[-1].case.number == 1 else f"plant {each.case.number}"
            where = f" at {each.case.point.where}" if each.case.family else ""
            found = (
                f"a mode near {abs(poles[ratios.argmin()]):.4g} rad/s with a damping of about "
                f"{ratios.min():.2g}, which contradicts intergrid.{key} = {stated:g}. State a "
                "lower value"
            )
            if each.case.model:
                return f"The model of {plant}{where} has {found}."
            return (
                f"The samples of {plant} show {found}; or, if that is noise, measure again there "
                "or give the table a `radius`."
            )
    return None


def _poles_shown(data: Sampled, damping: float) -> ComplexArray:
    """Poles in s, each fitted to four samples, that neither noise nor a smooth rest explains.

    A mode on a straight background has (w0 - a) G[w0, w1, w2] = (w3 - a) G[w1, w2, w3]. The four
    are at least half of the stated mode's half-width apart, as closer ones would show only noise.
    """
    omega, G = data.omega, data.plant
    departures = np.abs(second_differences(omega, G)) * np.diff(omega)[1:] * np.diff(omega)[:-1]
    around = sliding_window_view(
        np.pad(departures, NOISE_WINDOW + 1, "reflect"), 2 * NOISE_WINDOW + 1
    )
    noise = np.maximum(data.measurement_error, NOISE_FACTOR * np.median(around, axis=1))
    following = np.append(np.searchsorted(omega, omega * (1 + damping / 2)), len(omega))
    picks = [np.arange(len(omega))]
    for _ in range(3):
        picks.append(following[picks[-1]])
    four = np.array(picks)[:, picks[-1] < len(omega)]
    w, values = omega[four], G[four]
    bends, doubts = [], []
    for part in (slice(3), slice(1, 4)):
        x = w[part]
        shares = 1 / ((x - np.roll(x, 1, axis=0)) * (x - np.roll(x, 2, axis=0)))
        bends.append((shares * values[part]).sum(axis=0))
        doubts.append((np.abs(shares) * noise[four[part]]).sum(axis=0))
    rest = np.abs(values).max(axis=0) / (OTHER_MODES * w[1]) ** 2
    with np.errstate(all="ignore"):
        change = bends[1] - bends[0]
        a = (w[3] * bends[1] - w[0] * bends[0]) / change
        slack = np.abs(w[0] - a) * (doubts[0] + rest) + np.abs(w[3] - a) * (doubts[1] + rest)
        is_light = np.abs(a.imag) + slack / np.abs(change) < CLEARLY_LESS * damping * np.abs(a)
    # Where the curvatures of two modes cancel, the fit has a pole but the curvature has no peak.
    curvature = np.pad(np.abs(bends).max(axis=0), (0, len(omega) + 1 - len(a)))
    earlier = (np.searchsorted(omega, w[0] * (1 - damping), "right") - 1).clip(0)
    is_peak = curvature[: len(a)] >= np.maximum(curvature[earlier], curvature[four[2]])
    return 1j * a[is_light & is_peak & (w[0] <= a.real) & (a.real <= w[3])]
