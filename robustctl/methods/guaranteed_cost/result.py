"""A gain with the matrix that proves its cost, or the reason why there is none."""

from dataclasses import dataclass, fields

from robustctl.algebra.arrays import RealArray
from robustctl.lti.interconnect import Controller
from robustctl.methods.guaranteed_cost.problem import Bound
from robustctl.outcome import Record
from robustctl.uncertain.model import Interval

CHEAPNESS = (1.0, 1e-1, 1e-2, 1e-3)  # the paper's epsilon and mu, of which `Existence` has the best


@dataclass(frozen=True)
class Attempt:
    """What one bound gave: tr P and the largest singular value of K, or the `reason` for none.

    Where the ranges were widened, `factor` is how far this bound took them.
    """

    bound: Bound
    cost: float | None = None
    gain_norm: float | None = None
    reason: str | None = None
    factor: float | None = None


@dataclass(frozen=True)
class FixedMode:
    """At `parameters`, A has a `mode` that B cannot move, with Re(mode) + shift >= 0."""

    parameters: dict[str, float]
    mode: complex
    shift: float


@dataclass(frozen=True)
class ContinuationStep:
    """A proven design for the ranges times `factor`."""

    factor: float
    cost: float
    gain_norm: float


@dataclass(frozen=True, eq=False)
class LowGain:
    """Theorem 8: if `needed`, the left side of (28), is at most `delta`, the condition `holds`.

    Chang and Peng's iterates then lie between `lower`, the regulator's P, and `upper`, that of (7).
    """

    delta: float
    needed: float
    holds: bool
    lower: RealArray
    upper: RealArray


@dataclass(frozen=True, eq=False)
class Existence:
    """Half-widths up to which (7) has a solution, and any reason why every size can be had.

    As the input becomes free, the solution of (10) tends to `cheap_P`, and alpha_1 to its limit.
    """

    alpha_1: float
    alpha_1_delta: float
    alpha_2: float
    unlimited: str | None
    alpha_2_delta: float | None = None
    alpha_1_limit: float | None = None
    cheap_P: RealArray | None = None
    low_gain: LowGain | None = None


@dataclass(frozen=True)
class LevelSet:
    """The part round the origin of the set where the value function is at most `level`.

    Unless it is `proven`, that level is an estimate. `proven_level` is the largest with a proof,
    or 0; results of release 0.2.0 lack it.
    """

    level: float
    proven: bool
    proven_level: float | None = None

    @classmethod
    def of(cls, proven: float, estimate: float = 0.0) -> "LevelSet":
        return cls(max(proven, estimate), proven > 0 and proven >= estimate, proven)

    @property
    def claims(self) -> list["LevelSet"]:
        """The proven set and then the estimated one, as far as there are any."""
        inner = [LevelSet(self.proven_level, True)] if self.proven_level and not self.proven else []
        return inner + [LevelSet(self.level, self.proven)] * (self.level != 0 or self.proven)

    @property
    def surest(self) -> "LevelSet":
        return (*self.claims, self)[0]


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """u = -gain x for a nonlinear plant, with level sets of x'Px.

    In the problem's region dx/dt = A x + B u, for an [A B] between `lower` and `upper`.
    """

    P: RealArray
    gain: RealArray
    lower: RealArray
    upper: RealArray
    cost_region: LevelSet
    half_gain: LevelSet
    attraction: LevelSet


@dataclass(frozen=True, eq=False)
class GuaranteedCostResult:
    """Under u = -gain x the cost from x0 is at most x0'P x0, and `cost` is tr P.

    `deltas` has each parameter's delta, and `delta` is their value where they share one. The
    `coordinates` stand for the parameters in the Riccati bounds, if A is not affine. For a
    nonlinear plant, `P` and `gain` are the leading terms of `value_function` and `control_law`.
    """

    bound: Bound | None = None
    P: RealArray | None = None
    gain: RealArray | None = None
    cost: float | None = None
    delta: float | None = None
    deltas: dict[str, float] | None = None
    controller: Controller | None = None
    attempts: Record[tuple[Attempt, ...]] = ()
    witness: FixedMode | None = None
    nominal_cost: float | None = None
    worst_cost: float | None = None
    existence: Existence | None = None
    max_uncertainty: float | None = None
    path: Record[tuple[ContinuationStep, ...]] = ()
    value_function: dict[str, float] | None = None
    control_law: dict[str, dict[str, float]] | None = None
    attraction: LevelSet | None = None
    half_gain: LevelSet | None = None
    cost_region: LevelSet | None = None
    cost_factor: float | None = None
    relaxed_cost_region: LevelSet | None = None
    linear: LinearLaw | None = None
    coordinates: dict[str, Interval] | None = None

    def given(self) -> set[str]:
        """The names of the fields that hold something."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name
            for name, value in values.items()
            if (value if isinstance(value, tuple) else value is not None)
        }


NONLINEAR_FIELDS = {"value_function", "control_law", "attraction", "half_gain", "cost_region"}
NONLINEAR_FIELDS |= {"cost_factor", "relaxed_cost_region", "linear"}
SHARED_FIELDS = {"bound", "P", "gain", "cost", "delta", "controller"}
