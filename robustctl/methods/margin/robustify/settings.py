"""What a redesign is asked for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """`order` counts the `integrators`, which are poles held at s = 0 or z = 1.

    `max_gain` bounds the peak gain of the controller without its integral terms.
    """

    order: int
    integrators: int = 0
    target: float | None = None
    max_gain: float | None = None
