"""What must not vanish in a ball, if a loop that is stable at its centre is to stay stable."""

import math
from dataclasses import dataclass

import numpy as np

from robustctl.errors import ProblemError
from robustctl.methods.margin.boundary import central_octave
from robustctl.methods.margin.problem import Ball, Family
from robustctl.methods.margin.region import Region
from robustctl.systems.bernstein import Patches, degrees, from_form, on_interval, power_tensor
from robustctl.systems.divisors import substituted
from robustctl.systems.expression import exact
from robustctl.systems.integer_polynomials import integers
from robustctl.systems.polynomial import Polynomial

MAX_COEFFICIENTS = 600_000


@dataclass(frozen=True)
class Condition:
    """Equations with no common zero. Axes: equation; powers of each parameter; form in t."""

    equations: np.ndarray

    def patches(self, ball: Ball, level: float) -> Patches:
        """On the box that encloses the ball of radius `level`, and on 0 <= t <= 1."""
        tensor = from_form(self.equations)
        for axis, (name, scale) in enumerate(ball.scales.items(), 1):
            centre, reach = ball.centre[name], scale * exact(level)
            tensor = on_interval(tensor, axis, centre - reach, centre + reach)
        return Patches.whole(list(tensor))


def conditions(family: Family, ball: Ball, region: Region) -> list[Condition]:
    """Each denominator; then each piece's two ends, and the pairs of roots in between."""
    found = [Condition(tensor(divisor, ball)[None]) for divisor in family.denominators]
    delta = tensor(family.polynomial, ball, family.order)
    centre = integers(family.at(ball.centre))
    for piece in region.pieces:
        mapped = piece.mapped(delta)
        found += [Condition(mapped[None, ..., :1]), Condition(mapped[None, ..., -1:])]
        if family.order > 1:
            octave = central_octave(piece.mapped(centre))
            forms = piece.equations(mapped.reshape(-1, family.order + 1), octave)
            found.append(Condition(forms.reshape(2, *delta.shape[:-1], -1)))
    return found


def tensor(polynomial: Polynomial, ball: Ball, order: int = 0) -> np.ndarray:
    """Integer coefficients, by the powers of the parameters that move and then of s."""
    fixed = {name: value for name, value in ball.centre.items() if name not in ball.scales}
    polynomial, variables = substituted(polynomial, fixed), [*ball.scales, "s"]
    size = math.prod(degree + 1 for degree in degrees(polynomial, variables))
    if size > MAX_COEFFICIENTS:
        raise ProblemError(
            f"{len(ball.scales)} parameters that multiply one another need {size} coefficients, "
            f"above the limit of {MAX_COEFFICIENTS}; make the least important ones constants, "
            "or declare products and quotients as parameters themselves",
            "parameters",
        )
    return power_tensor(polynomial, variables)[..., : order + 1]
