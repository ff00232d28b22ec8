"""The plants that a design is made on, sampled, and the weighted closed loops of each.

With uncertainty a bound holds where D M D^-1 has a gain of at most 1, for M the closed loop that
the blocks see and D a scale for each block at each frequency (Doyle, 1982).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.linalg.semidefinite import adjoint
from robustctl.lti.delay import DelaySystem, delayed_feedback
from robustctl.lti.delay_stability import is_delay_stable
from robustctl.lti.frequencies import grid_for_poles, highest_frequency, log_grid
from robustctl.lti.interconnect import loop_is_stable
from robustctl.lti.matrix_nyquist import generalised_count
from robustctl.lti.nyquist import NyquistCount
from robustctl.lti.pole_zero import poles_in_s
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import with_pade
from robustctl.methods.loopshape.multivariable.problem import (
    MatrixPlant,
    MultivariableProblem,
    SingularValueBound,
)
from robustctl.methods.loopshape.problem import PlantPoint
from robustctl.uncertain.model import Model, TransferForm

PER_DECADE, SPARSE_PER_DECADE, SPARSE_REACH = 30, 5, 3e3
DELAY_LAGS = np.arange(1, 100) / 4  # radians
OFF_ROUND = 1.00123  # keeps a grid off undamped poles at round frequencies
BALANCING_STEPS, SKEWING_STEPS = 12, 8
BALANCED_ABOVE = 0.7  # of the level that matters; a lower gain needs no better scales
SOFTNESS = 60  # the order of the Schatten norm that stands for the largest singular value
LARGEST_SCALE = 14.0  # a logarithm
UNSEEN_GAIN = 0.9  # round what a table does not show, so that encirclements can be counted


def corners_of(model: Model, values: Mapping[str, float] | None = None) -> ComplexArray:
    """Poles in s and inverse dead times, but for those at 0. A hold moves neither."""
    unheld = replace(model, delay=0.0, zoh=False, dt=None if model.zoh else model.dt)
    model.delay_system(values)  # Refuses an improper model, and a hold that has no finite form.
    G = unheld.delay_system(values)
    delays = np.array([*filter(None, (model.delay, *G.delays))])
    roots = np.r_[poles_in_s(G.system), poles_in_s(G.undelayed), -1 / delays] + 0j
    return np.unique(roots[roots != 0])


def grid_of(
    model: Model, roots: ComplexArray, values: Mapping[str, float] | None = None
) -> RealArray:
    """Two decades beyond its corners and these `roots`, and even in the lag of a dead time."""
    top, corners = highest_frequency(model.dt), corners_of(model, values)
    if model.dt:
        corners = np.append(corners, -top / 10)
        corners = corners.real + 1j * np.angle(np.exp(1j * corners.imag * model.dt)) / model.dt
    corners = np.append(corners, roots[roots != 0])
    omega = grid_for_poles(corners * OFF_ROUND, None, PER_DECADE)
    omega = np.union1d(omega, grid_for_poles(corners[corners.imag > 0], None, 0)[1:])
    if lag := max(model.delay_system(values).delays, default=model.delay):
        omega = np.union1d(omega, OFF_ROUND * DELAY_LAGS / lag)
    return np.union1d(omega[omega < top], np.linspace(0, top, 51)[1:]) if model.dt else omega


def weight_response(W: Model, omega: RealArray) -> ComplexArray:
    """Entry by entry where it has entries, since one may be improper."""
    if not isinstance(form := W.form, TransferForm) or W.zoh:
        return W.response(omega)
    rows = ([replace(form, entries=((entry,),)) for entry in row] for row in form.entries)
    return np.block([[replace(W, form=each).response(omega) for each in row] for row in rows])


def largest_gains(stack: np.ndarray) -> RealArray:
    gram = stack @ adjoint(stack) if stack.shape[-2] < stack.shape[-1] else adjoint(stack) @ stack
    return np.sqrt(np.linalg.eigvalsh(gram)[..., -1].clip(0))


@dataclass(eq=False)
class SampledBound:
    """M = P11 - P12 K (I + G K)^-1 P21 at each frequency, whose scaled gain is to be at most 1.

    `rows` and `columns` give the block of each; the last block is the bound's own. `scales` are
    logarithms, and that of the last block is 0. `basis` has the responses of K's functions.
    A loop with no `bound` is a table's guard, and is never eased.
    """

    bound: SingularValueBound | None
    omega: RealArray
    basis: ComplexArray
    G: ComplexArray
    P11: ComplexArray
    P12: ComplexArray
    P21: ComplexArray
    rows: np.ndarray
    columns: np.ndarray
    scales: RealArray

    @property
    def is_uncertain(self) -> bool:
        return self.scales.shape[1] > 1

    @property
    def is_tall(self) -> bool:
        return self.G.shape[1] > self.G.shape[2]

    @property
    def is_at_input(self) -> bool:
        return bool(self.bound and self.bound.function == "GS")

    def closed(self, gains: RealArray) -> ComplexArray:
        """M, unscaled. The smaller return difference keeps its digits at a high gain."""
        K, unit = np.tensordot(self.basis, gains, 1), np.eye(min(self.G.shape[1:]))
        if self.is_tall:
            return np.asarray(
                self.P11 - self.P12 @ np.linalg.solve(unit + K @ self.G, K @ self.P21)
            )
        return np.asarray(self.P11 - self.P12 @ K @ np.linalg.solve(unit + self.G @ K, self.P21))

    def scaled(self, M: ComplexArray, scales: RealArray) -> ComplexArray:
        if not self.is_uncertain:
            return M
        return np.asarray(M * np.exp(scales[:, self.rows, None] - scales[:, None, self.columns]))

    def levels(self, gains: RealArray) -> RealArray:
        """The scaled gains, once the scales have been improved where that matters."""
        M = self.closed(gains)
        levels = largest_gains(self.scaled(M, self.scales))
        stale = np.full(len(M), self.is_uncertain)
        for _ in range(2 * self.is_uncertain):  # The highest level may fall below the others.
            at = stale & (levels > BALANCED_ABOVE * max(1, levels.max()))
            self.scales[at], levels[at] = self._balanced(M[at], self.scales[at])
            stale &= ~at
        return levels

    def rough_level(self, gains: RealArray) -> float:
        """With one scale for all the uncertainty, which balances it against the bound."""
        M, own = self.closed(gains), self.rows[-1]
        out, into = self.rows < own, self.columns < own
        sides = M[:, ~out][..., into], M[:, out][..., ~into]
        down, up = (np.log(np.linalg.norm(side, axis=(1, 2)) + 1e-100) for side in sides)
        scales = np.outer((down - up) / 2, np.arange(own + 1) < own)
        return float(largest_gains(self.scaled(M, scales)).max())

    def _balanced(self, M: ComplexArray, scales: RealArray) -> tuple[RealArray, RealArray]:
        """Descent on the logarithms, in which the gain is convex. No gain rises."""
        owners = np.eye(scales.shape[1])

        def at(trial: RealArray) -> tuple[RealArray, RealArray]:
            U, sizes, Vh = np.linalg.svd(self.scaled(M, trial), full_matrices=False)
            shares = (sizes / sizes[:, :1].clip(1e-300))[:, None] ** SOFTNESS
            out, into = ((np.abs(side) ** 2 * shares).sum(axis=2) for side in (U, adjoint(Vh)))
            slopes = np.log((out @ owners[self.rows] + 1e-9) / (into @ owners[self.columns] + 1e-9))
            return sizes[:, 0], slopes - slopes[:, -1:]

        (levels, slopes), steps = at(scales), np.full((len(M), 1), 0.1)
        for _ in range(BALANCING_STEPS * bool(len(M))):
            trial = (scales - steps * slopes).clip(-LARGEST_SCALE, LARGEST_SCALE)
            found, there = at(trial)
            is_lower = (found < levels)[:, None]
            scales, slopes = np.where(is_lower, trial, scales), np.where(is_lower, there, slopes)
            levels, steps = np.minimum(found, levels), steps * np.where(is_lower, 1.3, 0.35)
        return scales, levels

    def worst_gains(self, gains: RealArray) -> tuple[RealArray, RealArray]:
        """Bounds on the gain of the last block with the others at size 1, and their scales."""
        M, is_own = self.closed(gains), self.rows == self.rows[-1]

        def bound(scales: RealArray) -> RealArray:
            scaled = self.scaled(M, scales)
            room, V = np.linalg.eigh(adjoint(held := scaled[:, ~is_own]) @ held)
            found = largest_gains(scaled[:, is_own] @ V / np.sqrt((1 - room).clip(1e-12))[:, None])
            return np.where(room[:, -1] < 1 - 1e-9, found, np.inf)

        best, kept = bound(self.scales), self.scales.copy()
        guess, scales = 2 * largest_gains(M[:, is_own]) + 1e-300, self.scales
        for _ in range(SKEWING_STEPS * self.is_uncertain):
            guess = np.where(best < np.inf, best + 1e-300, 4 * guess)
            skewed = M / np.where(is_own, guess[:, None], 1)[..., None]
            # The scales are for the last block's rows divided by the guess, which `bound` undoes.
            scales = self._balanced(skewed, scales)[0]
            is_lower = (found := bound(scales)) < best
            best[is_lower], kept[is_lower] = found[is_lower], scales[is_lower]
        return best, kept


@dataclass(frozen=True, eq=False)
class Scenario:
    """Plant `number`, from 1, with its parameters at `values`, or else at their nominal ones."""

    problem: MultivariableProblem
    number: int
    omega: RealArray
    values: Mapping[str, float] | None = None

    @classmethod
    def of(
        cls, problem: MultivariableProblem, number: int, values: Mapping[str, float] | None = None
    ) -> "Scenario":
        """A model's grid goes far beyond the one that it was given, as its bounds must."""
        case = problem.plants[number - 1]
        if isinstance(G := case.plant, Model):
            omega = np.union1d(case.omega, grid_of(G, problem.structure.basis.roots, values))
            high = min(omega[-1] * SPARSE_REACH, highest_frequency(G.dt))
            wide = log_grid(omega[0] / SPARSE_REACH, high, SPARSE_PER_DECADE)
            omega = np.union1d(omega, wide[(wide < omega[0]) | (wide > omega[-1])])
            return cls(problem, number, omega, values).with_frequencies(np.zeros(0))
        return cls(problem, number, G.filled.frequencies)

    def with_frequencies(self, added: RealArray) -> "Scenario":
        """For a model. Any on a pole are left out."""
        omega = np.union1d(self.omega, added)
        omega = omega[np.append(True, np.diff(omega) > 1e-9 * omega[1:])]
        is_finite = np.isfinite(replace(self, omega=omega).G).all(axis=(1, 2))
        return replace(self, omega=omega[is_finite])

    @property
    def case(self) -> MatrixPlant:
        return self.problem.plants[self.number - 1]

    @property
    def name(self) -> str:
        where = PlantPoint(self.number, dict(self.values or {})).where
        return f"plant {self.number}" + f" at {where}" * bool(where)

    @cached_property
    def G(self) -> ComplexArray:
        plant = self.case.plant
        if isinstance(plant, Model):
            return plant.response(self.omega, self.values)
        return plant.filled.values

    @cached_property
    def system(self) -> DelaySystem:
        assert self.case.model
        return self.case.model.delay_system(self.values)

    @cached_property
    def rational(self) -> StateSpace:
        """With Pade factors, for the search of a start."""
        return with_pade(self.system, 6)

    def stability(self, x: RealArray) -> NyquistCount:
        structure = self.problem.structure
        K = structure.controller(x).negative
        if table := self.case.table:
            return generalised_count(table, K, structure.roots)
        if self.system.delays:
            return NyquistCount(is_delay_stable(delayed_feedback(self.system, DelaySystem(K))))
        return NyquistCount(loop_is_stable(self.system.system, -K))

    def sampled(self, bound: SingularValueBound, most: float) -> SampledBound:
        """The loop whose scaled gain is at most 1 where the bounded function is at most `most`."""
        (count, p, m), table, name = self.G.shape, self.case.table, bound.function
        blocks = [
            (at, weight_response(W, self.omega), each) for at, W, each in self.problem.uncertainty
        ]
        if table and (radius := table.filled.radius) is not None:
            blocks.append(("additive", largest_gains(radius).astype(complex)[:, None, None], False))
        sizes = [m if at == "input" else p for at, *_ in blocks] + [m if name == "GS" else p]
        unit = np.tile(np.eye(sum(sizes) + m, dtype=complex), (count, 1, 1))
        *w, d, u = np.split(unit, np.cumsum(sizes), axis=1)

        def added(place: str) -> ComplexArray | int:
            return sum(each for each, (at, *_) in zip(w, blocks, strict=True) if at == place)

        read = {"input": u + d if name == "GS" else u, "KS": u}
        read["additive"] = read["input"] + added("input")
        read["output"] = self.G @ read["additive"] + added("additive")
        read["T"] = read["GS"] = read["output"] + added("output")
        read["S"] = y = read["T"] if name == "GS" else read["T"] + d
        own = (
            weight_response(bound.weight, self.omega)
            if bound.weight
            else np.ones((1, 1, 1), complex)
        )
        z, rows, columns = [], list[int](), list[int]()
        for (at, W, is_diagonal), size in zip(
            [*blocks, (name, own / most, False)], sizes, strict=True
        ):
            z.append(W * read[at] if W.shape[1:] == (1, 1) else W @ read[at])
            first = rows[-1] + 1 if rows else 0
            rows += [first + k * is_diagonal for k in range(z[-1].shape[1])]
            columns += [first + k * is_diagonal for k in range(size)]
        P, basis = np.hstack(z), self.problem.structure.basis.response(self.omega)
        parts = P[..., :-m], P[..., -m:], y[..., :-m], np.array(rows), np.array(columns)
        return SampledBound(
            bound, self.omega, basis, self.G, *parts, np.zeros((count, rows[-1] + 1))
        )

    def guards(self) -> list[SampledBound]:
        """For a table, |W K S| <= 1, where W bounds what the samples do not show of the plant.

        That is all of it beyond them, and between them how far it may leave each chord.
        """
        if (table := self.case.table) is None:
            return []
        basis, roots = self.problem.structure.basis, self.problem.structure.roots
        (inside, G, stray), (above, size) = table.continued(roots), table.above(roots, basis.dt)
        kept, (p, m) = stray.any(axis=(1, 2)), G.shape[1:]
        omega, W = np.append(inside[kept], above), np.vstack([stray[kept], size]) / UNSEEN_GAIN
        G = np.vstack([G[kept], np.zeros((len(above), p, m))])
        unit = np.tile(np.eye(p) + 0j, (len(G), 1, 1))
        parts = 0 * G.swapaxes(1, 2), W + 0j, unit, np.zeros(m, int), np.zeros(p, int)
        return [SampledBound(None, omega, basis.response(omega), G, *parts, np.zeros((len(G), 1)))]
