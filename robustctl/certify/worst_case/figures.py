"""What can be asked of a loop's worst case, and the answers.

Every figure is one size: how large some blocks can be, with the others at size 1, before the
written loop is unstable (skewed mu; Fan and Tits, 1992). A margin is that size, and a gain its
inverse.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from robustctl.algebra.arrays import ComplexArray
from robustctl.certify.margin.lft import LftCertificate
from robustctl.outcome import close
from robustctl.uncertain.blocks import View
from robustctl.uncertain.model import Model

Function = Literal["S", "T", "KS", "GS"]
FUNCTIONS: tuple[Function, ...] = ("S", "T", "KS", "GS")
TOLERANCE = 2e-3  # the relative width to which a bracket is closed
TOUCHING = 1e-6  # a witness is rounded, so it must pass a limit by this share to miss it
ROUNDING = 1e-12  # of a size
VANISHED = 1e-4  # of its range: a witness takes a parameter no nearer to zero
FRAGILE = 0.3  # a disk margin that allows less than 2.6 dB, or 17 degrees


@dataclass(frozen=True)
class Question:
    """`box` grows the uncertainty until the loop is unstable, and `performance_margin` until the
    weighted gain is 1.

    The others hold the uncertainty at its stated size. `gain` is that of the performance block, and
    a function's is its peak, times any scalar `weight`. `inputs` and `outputs` are the disk margins
    there, of all loops at once or of one `channel`.
    """

    kind: Literal["box", "performance_margin", "gain", "inputs", "outputs"] | Function
    channel: int | None = None
    weight: Model | None = None

    @property
    def grows_uncertainty(self) -> bool:
        return self.kind in ("box", "performance_margin")

    @property
    def is_weighted(self) -> bool:
        """Whether it is about the loop's own performance block."""
        return self.kind in ("gain", "performance_margin")

    @property
    def is_disk(self) -> bool:
        return self.kind in ("inputs", "outputs")

    @property
    def is_gain(self) -> bool:
        return not (self.grows_uncertainty or self.is_disk)

    @property
    def name(self) -> str:
        """The figure's path in a result."""
        if self.is_disk:
            each = f"each_{self.kind[:-1]}.{self.channel}"
            return f"disk.{self.kind if self.channel is None else each}"
        if self.kind in FUNCTIONS:
            return f"{'limit_ratios' if self.weight else 'peaks'}.{self.kind}"
        return self.kind


BOX, GAIN, PERFORMANCE_MARGIN = Question("box"), Question("gain"), Question("performance_margin")


@dataclass(frozen=True)
class Proof:
    """A certificate for the exact LFT, or else for the enclosure `view` with its errors in full."""

    cover: LftCertificate
    view: View | None = None


@dataclass(frozen=True, eq=False)
class Figure:
    """A bracket. The witness attains the lower end of a gain, and the upper end of a margin.

    It has the `parameters`, a `frequency` in rad/s, and in `perturbation` the value there of each
    written block of uncertainty. `critical` is the performance block, or the diagonal matrix of the
    disks' deltas, that then makes the loop singular. The `certificate` proves the other end. A
    figure that equals an earlier one, as a single loop's disk margins do, does not repeat it.
    """

    lower: float
    upper: float
    frequency: float | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    perturbation: tuple[ComplexArray, ...] = ()
    critical: ComplexArray | None = None
    certificate: Proof | None = None

    def is_closed(self, tolerance: float = TOLERANCE) -> bool:
        return self.upper <= self.lower * (1 + tolerance)

    def is_copy_of(self, other: "Figure") -> bool:
        mine, theirs = (
            [*each.perturbation, np.zeros(0) if each.critical is None else each.critical]
            for each in (self, other)
        )
        return (
            close(self.lower, other.lower, ROUNDING)
            and close(self.upper, other.upper, ROUNDING)
            and (self.frequency, self.parameters) == (other.frequency, other.parameters)
            and len(mine) == len(theirs)
            and all(map(np.array_equal, mine, theirs))
            and self.certificate is None
        )

    def inverse(self) -> "Figure":
        """The gain that goes with a size, or the size that goes with a gain."""
        lower, upper = (1 / x if x else math.inf for x in (self.upper, self.lower))
        return replace(self, lower=lower, upper=upper)


@dataclass(frozen=True, eq=False)
class DiskMargin(Figure):
    """Each loop may be multiplied by (2 + d) / (2 - d), for any complex |d| <= `lower`.

    That disk holds these gains, or this change of phase (Seiler, Packard and Gahinet, 2020).
    """

    gain_margin_down: float = 1.0
    gain_margin_up: float = 1.0
    phase_margin_deg: float = 0.0

    @classmethod
    def of(cls, figure: Figure) -> "DiskMargin":
        size = figure.lower
        up = (2 + size) / (2 - size) if size < 2 else math.inf
        return cls(
            **{each.name: getattr(figure, each.name) for each in fields(Figure)},
            gain_margin_down=1 / up,
            gain_margin_up=up,
            phase_margin_deg=math.degrees(2 * math.atan(size / 2)),
        )

    @property
    def has_its_variations(self) -> bool:
        """Whether (2 + d) / (2 - d) reaches each of them at |d| = `lower`."""
        size, phase = min(self.lower, 2.0), math.radians(self.phase_margin_deg)
        ends = self.gain_margin_down, 1 / (self.gain_margin_up or math.nan)
        fits = all(close((2 - size) / (2 + size), each, floor=ROUNDING) for each in ends)
        return fits and close(phase, 2 * math.atan2(self.lower, 2))


@dataclass(frozen=True, eq=False)
class Disk:
    """1 / mu(S - I/2) at the plant's inputs and outputs: for all loops at once, and each alone."""

    inputs: DiskMargin
    outputs: DiskMargin
    each_input: tuple[DiskMargin, ...]
    each_output: tuple[DiskMargin, ...]

    @classmethod
    def of(cls, answer: Callable[[Question], Figure], inputs: int, outputs: int) -> "Disk":
        def margin(kind: Literal["inputs", "outputs"], channel: int | None = None) -> DiskMargin:
            return DiskMargin.of(answer(Question(kind, channel)))

        return cls(
            margin("inputs"),
            margin("outputs"),
            tuple(margin("inputs", k) for k in range(inputs)),
            tuple(margin("outputs", k) for k in range(outputs)),
        )

    def fault(self, inputs: int, outputs: int) -> str | None:
        """Why these are not one margin for each loop, with the variations that it allows."""
        if (len(self.each_input), len(self.each_output)) != (inputs, outputs):
            return "there is not one margin for each input and output"
        for question, margin in self.answers():
            if not margin.has_its_variations:
                return f"the gain or phase of {question.name} does not follow from its size"
        return None

    def answers(self) -> Iterator[tuple[Question, DiskMargin]]:
        yield Question("inputs"), self.inputs
        yield Question("outputs"), self.outputs
        yield from ((Question("inputs", k), each) for k, each in enumerate(self.each_input))
        yield from ((Question("outputs", k), each) for k, each in enumerate(self.each_output))


def is_destabilised(box: Figure) -> bool:
    """Whether the witness lies within the uncertainty. Parameters alone are tested exactly."""
    is_dynamic = any(each.any() for each in box.perturbation)
    return box.upper <= 1 - TOUCHING * is_dynamic


def vanishing(
    ranges: Mapping[str, tuple[float, float]], values: Mapping[str, float], omega: float | None
) -> list[str]:
    """The parameters that are zero where a pole passes through infinity, as an inertia may be."""
    if omega != math.inf:
        return []
    return [x for x, (low, high) in ranges.items() if abs(values[x]) <= VANISHED * (high - low)]


def reaching_zero(box: Figure, ranges: Mapping[str, tuple[float, float]]) -> str:
    """Those of the witness of a stability factor, in words."""
    if not box.upper or any(each.any() for each in box.perturbation):
        return ""
    names = vanishing(ranges, box.parameters, box.frequency)
    return f"{' and '.join(names)} reach{'es' * (len(names) == 1)} 0" if names else ""


def fragility_warnings(disk: Disk | None) -> tuple[str, ...]:
    """Where the loops together stand far less than any of them does alone."""
    if disk is None:
        return ()
    sides = (("inputs", disk.inputs, disk.each_input), ("outputs", disk.outputs, disk.each_output))
    side, together, each = min(sides, key=lambda found: found[1].upper)
    alone = min(margin.lower for margin in each)
    if not together.upper < min(FRAGILE, alone / 2):
        return ()
    return (
        f"The loop is fragile. Each of the plant's {side} alone has a disk margin of at least "
        f"{alone:.3g}, but together they have {together.upper:.3g}: changes of gain and phase of "
        f"about {together.upper:.0%} in several loops at once destabilise it.",
    )
