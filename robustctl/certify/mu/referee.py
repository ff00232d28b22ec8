"""A bracket on mu, set against the loop as it was written.

A certificate is about the solver's M, in which each parameter is a real block. Closed at given
values of those blocks, M must be what the referee finds for the plant with those parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.certify.enclosed import unexplained
from robustctl.certify.mu.certificate import (
    MuBracket,
    PeakCertificate,
    ScaledInterval,
    critical_eigenvalue,
)
from robustctl.certify.mu.rounding import NO_EFFECT
from robustctl.certify.mu.witness import witness_fault
from robustctl.certify.mu.written import Deltas, WrittenBlock, WrittenClosedLoop
from robustctl.certify.referee import seeded_frequencies
from robustctl.errors import NumericalError
from robustctl.lti.closed_response import closed_response
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Check, Evidence
from robustctl.uncertain.blocks import Block, ComplexScalar, FullBlock, RealScalar, View
from robustctl.uncertain.factors import row_gains
from robustctl.uncertain.lft import RealParameter
from robustctl.uncertain.loop import NEAR_POLE, UncertainLoop
from robustctl.uncertain.loop_views import EnclosedLoop, LoopViews

SAME_SYSTEM = 1e-4  # of the level
STIFF = 1e4 * EPS  # times the spread of time scales, the most that closing a loop can round it
SAME_BOUND = 1e-6
GAIN_TOLERANCE = 1e-9
INSIDE = 0.95  # of the size up to which stability is claimed; at that size M may have a pole
SEEDED_POINTS = 3
# A witness is singular if it is NEARER times as far from that as it is when STEP smaller.
STEP, NEARER = 1e-3, 0.02
_KINDS = {FullBlock: "full", ComplexScalar: "complex", RealScalar: "real"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The solver's `loop` under u = K y, and the blocks of the written loop that it stands for.

    `error` holds the size and level of `with_controller_error`, whose block it adds. Unless
    `varied`, the parameters stay at their centres. With `views`, `loop` is an approximation, until
    `on` puts the `enclosure` in its place.
    """

    closed: WrittenClosedLoop
    loop: UncertainLoop
    K: StateSpace
    parameters: tuple[RealParameter, ...]
    chosen: slice
    error: tuple[float, float] | None = None
    varied: bool = True
    views: LoopViews | None = None
    enclosure: EnclosedLoop | None = None

    @classmethod
    def of(cls, closed: WrittenClosedLoop, loop: UncertainLoop, K: StateSpace) -> "Comparison":
        return cls(closed, loop, K, loop.parameters, slice(None), views=loop.views)

    @property
    def varied_names(self) -> list[str]:
        return list(self.closed.loop.ranges) if self.varied else []

    @property
    def has_written_blocks(self) -> bool:
        return [*map(_as_written, self.loop.structure.blocks)] == self._blocks()

    def is_all_of(self, whole: "Comparison") -> bool:
        """Whether this part has the same bracket. A witness on views lists the parameters."""
        same = not self.views or self.varied_names == whole.varied_names
        return same and self.loop.structure == whole.loop.structure

    def on(self, view: View) -> "Comparison":
        """With the enclosure built again from the models as written."""
        assert self.views is not None
        found = self.views.enclosed(self.K, view)
        loop = found.loop
        return replace(self, loop=loop, K=found.K, parameters=loop.parameters, enclosure=found)

    def uncertainty_part(self) -> "Comparison | None":
        if (part := self.loop.uncertainty_part()) is None:
            return None
        chosen = slice(-1 if self.closed.loop.performance else None)
        views = self.views and self.views.uncertainty_part()
        return replace(self, loop=part, chosen=chosen, views=views)

    def performance_part(self) -> "Comparison | None":
        if (part := self.loop.performance_part()) is None:
            return None
        last, views = slice(-1, None), self.views and self.views.performance_part()
        return replace(self, loop=part, parameters=(), chosen=last, varied=False, views=views)

    def with_controller_error(self, size: float, level: float) -> "Comparison":
        return replace(self, loop=self.loop.with_controller_error(size, level), error=(size, level))

    def checks(self, name: str, mu: MuBracket) -> list[Check]:
        """For a bracket that holds for the solver's M."""
        upper = guarded(lambda: self.upper_fault(mu.certificate, mu.frequency))
        same = "M is the written loop, and within the bound"
        checks = [Check.of(f"{name}, as written", upper, same, Evidence.SAMPLED)]
        if upper is None and (self.views or mu.lower > NO_EFFECT * bool(self.parameters)):
            lower = guarded(lambda: self._lower_fault(mu))
            checks.append(Check.of(f"{name}, lower bound", lower, "attained by the written loop"))
        return checks

    def upper_fault(self, certificate: PeakCertificate, peak: float | None = None) -> str | None:
        if not self.has_written_blocks:
            return "the blocks are not those that were written"
        if self.views or self.closed.has_dead_time:
            # The errors do not shrink with the blocks, so only the full size proves anything.
            size = 1 / (certificate.level * self._factor or np.inf)
            if self.enclosure is None or not abs(size / self.enclosure.reach - 1) <= 8 * EPS:
                return "the level is not the inverse of an enclosure's reach"
        M = self.loop.closed(self.K)
        first = [] if peak is None else [peak]
        omega = first + seeded_frequencies(self._poles(M), self.closed.loop.plant.dt)
        omega = [w for w in omega if w < np.inf or not self.closed.has_dead_time]
        for deltas in self._points(certificate.level):
            some = omega[:4] if deltas else omega
            faults = [self.bound_fault(M, certificate, w, deltas) for w in some]
            if deltas and not self.closed.stability(deltas):
                faults.append("the written loop is unstable")
            elif deltas and self.closed.uncancelled(deltas, self.chosen):
                faults.append("the written loop does not cancel a weight's pole")
            if fault := next(filter(None, faults), None) or self.plant_fault(some, deltas):
                values = self.closed.loop.values(deltas).items()
                return ", ".join([fault, *(f"{name} = {value:.6g}" for name, value in values)])
        return None

    def deltas(self, Delta: ComplexArray) -> dict[str, float]:
        starts = np.cumsum([0, *(p.block.size for p in self.parameters)])
        return {
            p.name: float(Delta[k, k].real) for p, k in zip(self.parameters, starts, strict=False)
        }

    @property
    def _real(self) -> int:
        """The channels of the parameters and of the errors, which the written loop lacks."""
        return sum(p.block.size for p in self.parameters) + sum(b.rows for b in self.loop.errors)

    @property
    def _factor(self) -> float:
        """The scaling for a controller's error divides the other blocks' outputs by its level."""
        return self.error[1] if self.error else 1.0

    def _poles(self, M: StateSpace) -> ComplexArray:
        """They only place the samples, and a dead time has no end of them."""
        if self.closed.has_dead_time:
            return np.linalg.eigvals(M.A).astype(complex)
        return self.closed.nominal_poles

    def _blocks(self) -> list[WrittenBlock]:
        written = self.closed.loop
        real = [WrittenBlock("real", p.block.size, p.block.size) for p in self.parameters]
        error = [WrittenBlock("full", written.controls, written.measurements)] * bool(self.error)
        return [*real, *map(_as_written, self.loop.errors), *written.blocks[self.chosen], *error]

    def _points(self, level: float) -> Iterator[dict[str, float]]:
        """The centre, and seeded points that are inside both the ranges and the guarantee."""
        yield {}
        names = self.varied_names
        # An enclosure is tried as far as it reaches, since its errors are largest there.
        reach = INSIDE / max(level * self._factor, 0.0 if self.enclosure else INSIDE)
        shares = np.random.default_rng(0).uniform(-1, 1, (SEEDED_POINTS * bool(names), len(names)))
        shares[-1:] = np.sign(shares[-1:])
        for point in shares * reach:
            yield dict(zip(names, map(float, point), strict=True))

    def _written(self, omega: float, deltas: Deltas) -> ComplexArray:
        whole, blocks = self.closed.response(omega, deltas), self.closed.loop.blocks
        if self.error:
            size, level = self.error
            z, w = sum(b.columns for b in blocks), sum(b.rows for b in blocks)
            left = np.where(np.arange(whole.shape[0]) < z, 1 / level, np.sqrt(size))
            return left[:, None] * whole * np.where(np.arange(whole.shape[1]) < w, 1, np.sqrt(size))
        return self.closed.of_blocks(omega, deltas, self.chosen)

    def _unexplained(
        self, M: ComplexArray, omega: float, deltas: Deltas, written: ComplexArray
    ) -> RealArray:
        """How far `written` is from M, closed at these parameters and at the errors for them."""
        values: list[complex | None] = [deltas.get(p.name, 0.0) for p in self.parameters]
        blocks = [*(p.block for p in self.parameters), *self.loop.errors]
        reach = self.enclosure.reach if self.enclosure else 0.0
        if self.enclosure and self.views and omega < np.inf:
            point = self.views.centres | self.closed.loop.values(deltas)
            errors = self.enclosure.errors_at(omega, point)
            if not all(abs(x or 0) <= reach * (1 + SAME_BOUND) for x in errors):
                raise NumericalError(f"an error exceeds its block at {omega:.6g} rad/s")
            values += errors
        values = [x and self._factor * x for x in values] + [None] * (len(blocks) - len(values))
        return unexplained(M, blocks, values, self._factor * reach, written)

    def bound_fault(
        self, M: StateSpace, certificate: PeakCertificate, omega: float, deltas: Deltas
    ) -> str | None:
        r, level, written = self._real, certificate.level, self._written(omega, deltas)
        if not written.size:
            return None
        interval = next(each for each in certificate.intervals if each.low <= omega <= each.high)
        left, right, G = _scales(interval)
        N = left[r:, r:] @ written @ right[r:, r:]
        scale, gain = max(level, float(np.linalg.norm(N, 2))), scaled_gain(N, G[r:, r:])

        def error(response: ComplexArray) -> float:
            gaps = self._unexplained(left @ response @ right, omega, deltas, N)
            return float(np.linalg.norm(gaps, 2))

        difference = error(M.response(omega)[0])
        if difference <= SAME_SYSTEM * scale and gain <= level * (1 + GAIN_TOLERANCE):
            return None
        noise = self._noise(omega, left[r:, r:], right[r:, r:])
        slowest = np.abs(self._poles(M) - bool(M.dt)).min(initial=np.inf)
        if difference <= STIFF * np.abs(M.A).max(initial=0.0) / slowest * scale + noise:
            # Closing a stiff loop rounds it, and the bracket leaves room for that.
            accurate = self.loop.closed_response(self.K, np.array([omega]))[0]
            difference = min(difference, error(accurate))
        if not difference <= SAME_SYSTEM * scale + noise:
            return f"M is off by {difference / (scale or 1):.3g} of the bound at {omega:.6g} rad/s"
        if gain > level * (1 + GAIN_TOLERANCE) + noise:
            return f"the written loop's scaled gain is {gain:.9g} at {omega:.6g} rad/s"
        return None

    def _noise(self, omega: float, left: ComplexArray, right: ComplexArray) -> float:
        """Where feedback cancels the open loop's response, M has no digits below its rounding."""
        r, structure = self._real, self.loop.structure
        P = self.loop.plant.response(omega)[0, r : structure.outputs, r : structure.inputs]
        size = float((np.abs(left) @ np.abs(P) @ np.abs(right)).sum())
        return 16 * EPS * size if size < np.inf else 0.0

    def plant_fault(self, omega: list[float], deltas: Deltas) -> str | None:
        """Compare the response from u to y, which is there even if the parameters are all of M."""
        if self.error or not (deltas or self.enclosure):
            return None
        p, m = self.closed.loop.measurements, self.closed.loop.controls
        r, P = self._real, self.loop.with_controller_error().plant
        gains = row_gains([f for f in self.loop.factors if f.row < r], r, np.array(omega), P.dt)
        clear = np.abs(gains).max(axis=(1, 2), initial=0.0) <= NEAR_POLE
        if not (omega := np.array(omega)[clear].tolist()):
            return None
        M = closed_response(P, self.K, np.array(omega))
        M[:, :r] *= gains[clear]
        kept = M[:, np.r_[:r, -p:0]][:, :, np.r_[:r, -m:0]]
        written = np.array([self.closed.response(w, deltas)[-p:, -m:] for w in omega])
        allowed = SAME_SYSTEM * np.abs(written).max() + 4 * EPS * np.abs(M).max()
        gaps = [self._unexplained(kept[k], w, deltas, written[k]) for k, w in enumerate(omega)]
        if np.max(gaps) <= allowed:
            return None
        return "the parameters' blocks do not give the written plant"

    def _lower_fault(self, mu: MuBracket) -> str | None:
        if self.views:
            return witness_fault(self.closed, self.varied_names, self.chosen, mu)
        omega, structure = mu.frequency, self.loop.structure
        if not self.parameters:
            unit = (np.eye(size, dtype=complex) for size in (structure.outputs, structure.inputs))
            found = attained(self._written(omega, {}), mu.perturbation, structure.is_mixed)
            least = mu.lower * (1 - SAME_BOUND)
            if found >= least or found >= least - min(self._noise(omega, *unit), NO_EFFECT):
                return None
            return f"on the written loop the perturbation gives {found:.9g}, not {mu.lower:.9g}"
        M = self.loop.closed(self.K).response(omega)[0]
        Delta = mu.perturbation / (critical_eigenvalue(M, mu.perturbation, structure) or np.inf)
        if 0 < np.linalg.norm(Delta, 2) * mu.lower <= 1 + SAME_BOUND:
            for distance in (self._from_singular, self._from_pole, self._from_infinite_gain):
                # Just beyond the witness, since a leading coefficient may vanish at it.
                with suppress(NumericalError, ZeroDivisionError):
                    at, before = (
                        distance(omega, t * Delta) for t in (1 + GAIN_TOLERANCE, 1 - STEP)
                    )
                    if at < NEARER * before < np.inf:
                        return None
        return "the perturbation does not put a pole of the written loop at its frequency"

    def _from_singular(self, omega: float, Delta: ComplexArray) -> float:
        M = self._written(omega, self.deltas(Delta))
        values = np.linalg.eigvals(M @ Delta[self._real :, self._real :])
        return float(np.abs(1 - values).min(initial=np.inf))

    def _from_pole(self, omega: float, Delta: ComplexArray) -> float:
        """For parameters that suffice by themselves. A pole may also leave through infinity."""
        found, dt = self.closed.poles(self.deltas(Delta)), self.closed.loop.plant.dt
        if omega == np.inf:
            return 1 / float(np.abs(found).max(initial=0.0))
        point = np.exp(1j * omega * dt) if dt else 1j * omega
        return float(np.abs(found - point).min(initial=np.inf))

    def _from_infinite_gain(self, omega: float, Delta: ComplexArray) -> float:
        """For parameters that make an algebraic loop ill-posed."""
        return 1 / float(np.abs(self.closed.response(omega, self.deltas(Delta))).max())


def guarded(test: Callable[[], str | None]) -> str | None:
    """A referee that cannot answer confirms nothing."""
    try:
        return test()
    except (NumericalError, np.linalg.LinAlgError, ZeroDivisionError) as error:
        return f"it could not be tested: {error}"


def matrix_fault(M: ComplexArray, mu: MuBracket, mixed: bool) -> str | None:
    """The bounds of one matrix, by formulas that the search does not use."""
    left, right, G = _scales(mu.certificate.intervals[0])
    N = left @ M @ right
    if (gain := scaled_gain(N, G)) > mu.upper * (1 + GAIN_TOLERANCE):
        return f"the scaled gain is {gain:.9g}"
    found = attained(M, mu.perturbation, mixed)
    return None if found >= mu.lower * (1 - SAME_BOUND) else f"the perturbation gives {found:.9g}"


def scaled_gain(N: ComplexArray, G: ComplexArray) -> float:
    """The root of lambda_max(N* N + j (G N - N* G*)), less the rounding of its terms."""
    size = float(np.abs(N).max()) or 1.0
    N, G = N / size, G / size
    largest = np.linalg.eigvalsh(N.conj().T @ N + 1j * (G @ N - (G @ N).conj().T))[-1]
    rounding = 8 * EPS * (np.abs(N).sum() ** 2 + (np.abs(G) @ np.abs(N)).sum())
    return size * float(np.sqrt(max(largest - rounding, 0.0)))


def attained(M: ComplexArray, Delta: ComplexArray, mixed: bool) -> float:
    """The lower bound on mu that a structured Delta gives."""
    values = np.linalg.eigvals(M @ Delta)
    usable = np.abs(values.imag) <= (STEP * NEARER if mixed else 1) * np.abs(values)
    return float(np.abs(values[usable]).max(initial=0.0) / np.linalg.norm(Delta, 2))


def _scales(interval: ScaledInterval) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The factors to the left and right of M, and G."""
    left = interval.left_real + 1j * interval.left_imag
    right = np.linalg.inv(interval.right_real + 1j * interval.right_imag).astype(complex)
    if interval.G_real is None or interval.G_imag is None:
        return left, right, np.zeros((len(right), len(left)), dtype=complex)
    return left, right, interval.G_real + 1j * interval.G_imag


def _as_written(block: Block) -> WrittenBlock:
    return WrittenBlock(_KINDS[type(block)], block.rows, block.columns)
