"""What a hold and a sampler do to a measured response.

The sampled plant is the sum over k of G H at omega + 2 pi k / dt, where the hold H is a delay of
half a sample times sin(x) / x, with x = omega dt / 2.
"""

import math

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import ProblemError

_MOST_BANDS = 20_000


def held_table(omega: RealArray, size: RealArray, dt: float) -> tuple[RealArray, RealArray]:
    """The hold's gain, and a bound on the terms with k other than 0, for a table with |G| <= size.

    Both hold up to the Nyquist frequency. A peak that folds between two samples counts at both.
    """
    nyquist = math.pi / dt
    low, bands = omega[omega <= nyquist], int(omega[-1] / nyquist)
    if len(low) < 2 or bands > _MOST_BANDS:
        raise ProblemError("the table lies almost wholly above the Nyquist frequency")
    aliases, band_of = np.zeros(len(omega)), omega // nyquist
    for band in range(1, bands + 1):
        centre = (band + 1) // 2 * 2 * nyquist
        images = centre - low if band % 2 else centre + low
        peaks, inside = np.interp(images, omega, size, right=0), band_of == band
        after = np.searchsorted(low, np.abs(omega[inside] - centre))
        for neighbour in (after - 1, after):
            np.maximum.at(peaks, neighbour.clip(0, len(low) - 1), size[inside])
        aliases[: len(low)] += peaks * np.sin(low * dt / 2) / (images * dt / 2)
    return np.sinc(omega / (2 * nyquist)), aliases
