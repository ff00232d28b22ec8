"""Transfer functions with one input and one output."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from robustctl.systems.arrays import ComplexArray, RealArray
from robustctl.systems.statespace import boundary_points


@dataclass(frozen=True, eq=False)
class Transfer:
    """num / den in s, or in z if `dt` is set, highest power first. It may be improper."""

    num: RealArray
    den: RealArray
    dt: float | None = None

    def response(self, omega: ArrayLike) -> ComplexArray:
        """The value at each frequency in rad/s; infinite at a pole."""
        points = boundary_points(omega, self.dt)
        # Powers of 1/s stand in for powers of s outside the unit circle, where those overflow.
        far = np.abs(points) > 1
        with np.errstate(all="ignore"):
            x = np.where(far, 1 / points, points)
            top, bottom = (
                np.where(far, np.polyval(p[::-1], x), np.polyval(p, x))
                for p in (self.num, self.den)
            )
            values = top / bottom * np.where(far, x ** (len(self.den) - len(self.num)), 1)
        return np.where(bottom == 0, np.inf, values)
