"""`region`: where the closed loop's poles must lie."""

import math
from fractions import Fraction
from typing import Annotated, Any

from pydantic import Field, model_validator

from robustctl.algebra.arrays import EPS
from robustctl.algebra.expression import exact
from robustctl.errors import ProblemError
from robustctl.reader.schema import (
    InPlane,
    Rate,
    Share,
    Spec,
    refuse_unit_in_z,
)
from robustctl.uncertain.polynomial.hold import GUARD
from robustctl.uncertain.polynomial.region import Cone, Disc, HalfPlane, Piece, Region

_FASTEST_DECAY_PER_SAMPLE = 50


class DiscSpec(Spec):
    radius: Annotated[InPlane, Field(gt=0)]
    centre: InPlane = 0.0

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        return data if isinstance(data, dict) else {"radius": data}


class RegionSpec(Spec):
    decay: Rate = 0.0
    damping: Share = 0.0
    disc: DiscSpec | None = None

    def build(self, dt: float | None, held: bool) -> Region:
        """Stability is always part of the region. `held` says that a model was sampled here."""
        pieces = self._discrete(dt, held) if dt else self._continuous()
        if self.disc:
            for key, value in self.disc:
                refuse_unit_in_z(value, dt, "disc", key)
            disc = Disc(exact(self.disc.radius), exact(self.disc.centre))
            nearest = abs(disc.centre) - disc.radius if dt else disc.centre - disc.radius
            first = pieces[0]
            if nearest >= (first.radius if isinstance(first, Disc) else -exact(self.decay)):
                raise ProblemError(
                    f"this disc lies wholly outside {first.describe('z' if dt else 's')}, "
                    "so no loop can meet the region; move its centre",
                    "disc",
                )
            pieces.append(disc)
        return Region(tuple(pieces), dt, plain=not (self.decay or self.damping or self.disc))

    def refuse_for_dead_time(self) -> None:
        if self.damping or self.disc:
            raise ProblemError(
                "dead time in a loop gives it endless roots, ever further out and ever less "
                "damped, which no disc or cone holds; `decay` is the region that it can meet",
                "region",
                "damping" if self.damping else "disc",
            )

    def _continuous(self) -> list[Piece]:
        if self.damping >= 1:
            raise ProblemError("the least damping ratio must be below 1", "damping")
        cone: list[Piece] = [Cone(exact(self.damping))] if self.damping else []
        return [HalfPlane(exact(self.decay)), *cone] if self.decay or not cone else cone

    def _discrete(self, dt: float, held: bool) -> list[Piece]:
        if self.damping:
            raise ProblemError(
                "in discrete time a damping ratio bounds the poles by a spiral, which has no exact "
                "test; give a `disc` in the z-plane that lies inside it",
                "damping",
            )
        rate = self.decay * dt
        if rate > _FASTEST_DECAY_PER_SAMPLE:
            raise ProblemError(f"this asks for a decay of exp(-{rate:g}) in one sample", "decay")
        # Rounded inwards, and in a form that keeps its digits when the radius is close to 1.
        rate *= 1 + 8 * EPS
        radius = 1 + Fraction(math.expm1(-rate)) if rate < 1 else Fraction(math.exp(-rate))
        return [Disc(radius - GUARD if held and not rate else radius)]
