"""Real parameters of a model."""

from collections.abc import Iterable
from dataclasses import dataclass

from robustctl.errors import ProblemError


@dataclass(frozen=True)
class Interval:
    low: float
    high: float

    def __post_init__(self) -> None:
        if self.low > self.high:
            raise ProblemError(
                f"the interval [{self.low:g}, {self.high:g}] is reversed; write the lower end first"
            )

    @property
    def centre(self) -> float:
        return self.low / 2 + self.high / 2

    @property
    def half_width(self) -> float:
        return self.high / 2 - self.low / 2

    def scaled(self, factor: float) -> "Interval":
        """`factor` times as wide, about the same centre."""
        return Interval(
            self.centre - factor * self.half_width, self.centre + factor * self.half_width
        )


@dataclass(frozen=True)
class Parameter:
    """An unknown constant. A change of size `weight` counts as a distance of one."""

    name: str
    nominal: float
    range: Interval | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.range and not self.range.low <= self.nominal <= self.range.high:
            raise ProblemError(
                f"the nominal value {self.nominal:g} is outside the range "
                f"[{self.range.low:g}, {self.range.high:g}]",
                "nominal",
            )


def nominal_values(parameters: Iterable[Parameter]) -> dict[str, float]:
    return {parameter.name: parameter.nominal for parameter in parameters}
