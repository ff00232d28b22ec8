"""The keys that state the controller: `structure`, or `tunable` with a `controller`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import model_validator

from robustctl.certify.mu.written import WrittenLoop
from robustctl.errors import ProblemError, under
from robustctl.lti.interconnect import common_sample_time
from robustctl.methods.tune.tunables import (
    BasisGains,
    MatrixEntries,
    ModelParameters,
    Tunables,
    free_state_space,
)
from robustctl.reader.models import ControllerSpec
from robustctl.reader.schema import Count, Keyword, Real, Spec
from robustctl.reader.scope import Scope, require_free_name
from robustctl.reader.structure import StructureSpec, free_entries, single_loop
from robustctl.uncertain.loop import UncertainLoop
from robustctl.uncertain.model import Parameter

FILTER_REACH = 20.0  # by default a derivative is filtered this far beyond the plant's last corner
MAX_TUNABLES = 400
_Type = Literal["pi", "pd", "pid", "laguerre", "orthonormal", "fir", "static", "state-space"]


class TunableSpec(Spec):
    hints: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("nominal", "value", "initial", "init"), "the first guess is `start`"),
        **dict.fromkeys(
            ("min", "max", "low", "high", "lower", "upper", "bounds"),
            "write the two ends as `range: [low, high]`, with null for one that is open",
        ),
    }

    start: Real | None = None
    range: tuple[Real | None, Real | None] = (None, None)

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        return (
            data if isinstance(data, dict) else {"range" if type(data) is list else "start": data}
        )

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.range
        return -np.inf if low is None else low, np.inf if high is None else high

    def typical(self, place: int) -> float:
        """An odd value within the range, which is unlikely to make any expression singular."""
        (low, high), share = self.ends, 0.3 + (0.618 * (place + 1)) % 0.5
        value = self.start * (1 - share / 64) if self.start else share
        if low < value < high:
            return value
        if np.isfinite(high - low):
            return low + share * (high - low)
        return low + share * (abs(low) or 1) if value <= low else high - share * (abs(high) or 1)


class TunedStructureSpec(StructureSpec):
    type: Annotated[_Type, Keyword] | None = None  # type: ignore[assignment]
    order: Count | None = None

    def tunables(self, scope: Scope, loops: Sequence[WrittenLoop]) -> Tunables:
        dt, sizes = loops[0].plant.dt, (loops[0].controls, loops[0].measurements)
        if self.dt and not (dt and np.isclose(self.dt, dt, 1e-12, 0)):
            remedy = f"it is {dt:g} s" if dt else f"give the plant `zoh: {self.dt:g}`"
            raise ProblemError(f"this is not the plant's sample time; {remedy}", "structure", "dt")
        is_implied = self.order is not None and not (self.type or self.basis)
        if self.type in ("static", "state-space") or is_implied:
            found = self._entries(scope, dt, *sizes)
        else:
            if self.order == 0:
                raise ProblemError("this must be at least 1", "structure", "order")
            is_unfiltered = self.type in ("pd", "pid") and not self.filter
            fastest = FILTER_REACH * _last_corner(loops) if is_unfiltered else 1.0
            basis = self.build_matrix(scope, dt, fastest, *sizes)
            if any(p.range for each in basis.basis.functions for p in each.parameters):
                raise ProblemError("a function of the structure cannot have ranges", "structure")
            if is_unfiltered:
                scope.notes.read.append(f"structure: the derivative's filter is {1 / fastest:g} s.")
            names = [x.partition("[")[0] if sizes == (1, 1) else x for x in basis.names]
            found = BasisGains(tuple(names), basis.lower, basis.upper, basis)
        _require_few(len(found.names), "structure")
        return found

    def _entries(
        self, scope: Scope, dt: float | None, controls: int, measurements: int
    ) -> Tunables:
        with under("structure"):
            for key in ("basis", "filter", "pole", "poles", *["order"] * (self.type == "static")):
                if getattr(self, key):
                    raise ProblemError("this does not apply to the chosen structure", key)
            if self.type == "state-space" and self.order is None:
                raise ProblemError("the type state-space needs this key", "order")
        _require_few(self.order or 0, "structure")
        pattern = free_entries(self.pattern, scope, controls, measurements)
        free, names = free_state_space(pattern, self.order or 0)
        fixed = single_loop(self.fixed, scope, "structure", "fixed", dt=dt) if self.fixed else None
        if fixed and (fixed.dt != dt or any(p.range for p in fixed.parameters)):
            cause = f"write it in {f'z, with dt: {dt:g}' if dt else 's'}, and without ranges"
            raise ProblemError(cause, "structure", "fixed")
        ends = self._ends(1, len(names))
        return MatrixEntries(tuple(names), *ends, free, len(free) - controls, dt, fixed)


def widened(scope: Scope, stated: Mapping[str, TunableSpec]) -> Scope:
    """With each tunable as a parameter without a range."""
    own = {name: Parameter(name, each.typical(k)) for k, (name, each) in enumerate(stated.items())}
    return replace(scope, parameters={**scope.parameters, **own})


def in_tunables(
    written: ControllerSpec, stated: Mapping[str, TunableSpec], scope: Scope, loop: UncertainLoop
) -> Tunables:
    _require_few(len(stated), "tunable")
    for name, each in stated.items():
        with under("tunable", name):
            require_free_name(name, [*scope.constants, *scope.parameters])
            low, high = each.ends
            if not low < high:
                cause = "expected [low, high] with low < high; a fixed value goes under `constants`"
                raise ProblemError(cause, "range")
            if each.start is not None and not low <= each.start <= high:
                raise ProblemError(f"this is outside the range [{low:g}, {high:g}]", "start")
    model = written.build(widened(scope, stated), "controller", dt=loop.plant.dt)
    for name in stated.keys() - {p.name for p in model.parameters}:
        raise ProblemError("the controller does not use this name", "tunable", name)
    with under("controller"):
        for name in (p.name for p in model.parameters if p.range):
            raise ProblemError(
                f"{name} is uncertain, so the controller cannot know it; a tolerance of the "
                "controller's own belongs in the plant, and a free number under `tunable`"
            )
        if model.has_dead_time:
            raise ProblemError(
                "a tuned controller is a state-space model, which has no dead time; a delay in "
                "series belongs in the plant, and a predictor can be written in z"
            )
        loop.require_fit(K := model.state_space())
        common_sample_time(loop.plant, K)
    lower, upper = np.array([each.ends for each in stated.values()]).T
    start = np.array([np.nan if each.start is None else each.start for each in stated.values()])
    return ModelParameters(tuple(stated), lower, upper, model, start)


def _require_few(count: int, key: str) -> None:
    if count > MAX_TUNABLES:
        raise ProblemError(f"there are more than the limit of {MAX_TUNABLES} free numbers", key)


def _last_corner(loops: Sequence[WrittenLoop]) -> float:
    """Of the plants' poles and dead times, to two digits so that every machine has the same."""
    rates = []
    for G in (each.plant.delay_system() for each in loops):
        poles, dt = np.linalg.eigvals(G.system.A) + 0j, G.system.dt
        rates += [*np.abs(np.log(poles[np.abs(poles) > 1e-3]) / dt if dt else poles)]
        rates += [1 / delay for delay in G.delays if delay]
    return float(f"{max(rates, default=0.0):.2g}") or 1.0
