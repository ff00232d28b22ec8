"""The convex-concave procedure of Boyd, Hast and Astrom (2016) and of Karimi and Kammer (2017).

A bounded loop is M = N Z^-1, with N and the return difference Z affine in the gains. With
E = Z Z0^-1 and Y = N Z0^-1 about the last design, its gain is at most sqrt(g) wherever

    [[E + E* - I, Y*], [Y, g I]] is semidefinite.

That also keeps E off the negative real axis, so a step leaves the encirclements as they are. The
solver sees the frequencies that are nearly active, and then those at which its answer fails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray, local_maxima
from robustctl.linalg.semidefinite import adjoint, maximise_under_lmis
from robustctl.methods.loopshape.multivariable.problem import MatrixPlant, MultivariableProblem
from robustctl.methods.loopshape.multivariable.scenarios import SampledBound, largest_gains
from robustctl.outcome import Effort

MAX_STEPS, MAX_ROUNDS, HALVINGS = 150, 30, 6
SETTLED, STALLED = 1e-4, 2e-4  # the relative gains, in objective and in level, that end it
MET = 1 + 1e-5
PENALTIES = (1e2, 1e4)  # the price of a missed bound; the next is tried if one stays missed
PROXIMITY = 1e-3  # the price of a step, by its mean square change in E
SHRINKING, GROWTH = 0.3, 10.0  # the range of the low-frequency gain in one step
ON_GRID, BELOW_TABLE = 30.0, 1e-2  # the least integral gain, over the first frequency
VIOLATED, NEARLY_ACTIVE = 2e-6, 2e-3
MOST_ADDED = 8  # peaks of one bound, in each round
PLAIN_STEPS, EXTRAPOLATED_LEVEL = 4, 1.2
METRIC_SAMPLES = 60
RUNAWAY_GAIN = 1e2  # of the loop, at the end of a grid that lies far beyond every corner

Blocks = tuple[ComplexArray, ComplexArray]
"""F0 and F of `maximise_under_lmis`. The unknowns are the step, the objective t, and g."""


@dataclass(frozen=True, order=True)
class Iterate:
    """`level` is the largest scaled gain, or 1 if all are met; it ranks before the `cost`."""

    level: float
    cost: float
    x: RealArray = field(compare=False)
    levels: Sequence[RealArray] = field(compare=False, default=())


def _steady_loop(case: MatrixPlant, gains: RealArray) -> RealArray:
    """G(0) times the gains, on the side with fewer signals.

    If G(0) is infinite, the projection on what G sees at the first frequency stands for it.
    """
    G, (m, p) = case.steady, gains.shape[1:]
    if G is None:
        first = case.response[0]
        inverse = np.linalg.pinv(first)
        G = np.eye(m) if m == p else (first @ inverse if p > m else inverse @ first).real
    return np.asarray(gains @ G if p > m else G @ gains)


class Objective:
    """The gain at low frequency of the worst nominal plant, or the match to a desired loop."""

    def __init__(self, problem: MultivariableProblem) -> None:
        self.problem, structure = problem, problem.structure
        units = np.array([*map(structure.gains, np.eye(len(structure)))])
        steady = np.tensordot(units, structure.basis.low_frequency_gains, (1, 0))
        self.steady = [_steady_loop(case, steady) for case in problem.plants]

    def low_frequency_gain(self, x: RealArray) -> float:
        sizes = (np.linalg.svd(np.tensordot(x, M, 1), compute_uv=False) for M in self.steady)
        return float(min(each[self.problem.structure.rank - 1] for each in sizes))

    @cached_property
    def triangle(self) -> RealArray:
        """R, for which the sum of |G K - L_d|^2 over the samples is |R [x, -1]|^2."""
        assert self.problem.desired_loop
        R = np.zeros((0, len(self.problem.structure) + 1))
        for case in self.problem.plants:
            G, parts = case.response, len(case.omega) // 200 + 1
            for at in np.array_split(np.arange(len(G)), parts):
                L = loop_columns(self.problem, case.omega[at], G[at])
                wanted = desired_response(self.problem, case.omega[at])
                rows = np.column_stack([L.reshape(-1, L.shape[-1]), wanted.ravel()])
                R = np.asarray(np.linalg.qr(np.vstack([R, rows.real, rows.imag]), mode="r"))
        return R

    def cost(self, x: RealArray) -> float:
        if self.problem.objective == "match":
            return float(np.sum((self.triangle @ np.append(x, -1)) ** 2))
        return -self.low_frequency_gain(x)

    def model(self, x: RealArray) -> tuple[RealArray, RealArray, list[Blocks]]:
        """c and Q for the relative improvement, and the inequalities that define t."""
        n, rank, cost = len(x), self.problem.structure.rank, abs(self.cost(x))
        c, Q, blocks = np.zeros(n + 2), np.zeros((n + 2, n + 2)), []
        if self.problem.objective == "match":
            R = self.triangle / np.sqrt(cost + 1e-12 * np.sum(self.triangle[:, -1] ** 2))
            c[:n], Q[:n, :n] = -2 * (R @ np.append(x, -1)) @ R[:, :n], 2 * R[:, :n].T @ R[:, :n]
        elif cost:
            c[n] = 1
            for M in self.steady:  # The symmetric part of U' M V bounds its singular values below.
                U, sizes, Vh = np.linalg.svd(np.tensordot(x, M, 1))
                root, F = np.sqrt(sizes[:rank]), np.zeros((1, n + 2, rank, rank), complex)
                turned = (U[:, :rank] / root).T @ M @ (Vh[:rank].T / root)
                F[0, :n], F[0, n] = (turned + adjoint(turned)) / 2, -np.diag(cost / sizes[:rank])
                blocks.append((np.eye(rank, dtype=complex)[None], F))
        return c, Q, blocks


def loop_columns(problem: MultivariableProblem, omega: RealArray, G: ComplexArray) -> ComplexArray:
    """G K is this @ the parameters."""
    return np.asarray(np.einsum("wpm,wmqn->wpqn", G, problem.structure.response(omega)))


def desired_response(problem: MultivariableProblem, omega: RealArray) -> ComplexArray:
    assert problem.desired_loop
    L = problem.desired_loop.response(omega)
    return L * np.eye(problem.structure.pattern.shape[1]) if L.shape[1] == 1 else L


class Linearisation:
    """E = I + F dK B and Y = M + A dK B for one loop, in its scales and divided by `level`.

    With more outputs than inputs S is not small at a high gain, and would magnify each dK. The
    loop `is_transposed` then, if its weight allows that.
    """

    def __init__(self, loop: SampledBound, gains: RealArray, level: float) -> None:
        out = np.exp(loop.scales[:, loop.rows, None]) / level
        into = np.exp(-loop.scales[:, None, loop.columns])
        parts = [loop.G, out * loop.P11 * into, out * loop.P12, loop.P21 * into]
        parts += [out * loop.closed(gains) * into, np.tensordot(loop.basis, gains, 1)]
        self.loop, self.is_transposed = loop, loop.is_tall
        if self.is_transposed:
            error = loop.G @ np.linalg.pinv(parts[2]) @ parts[2] - loop.G
            self.is_transposed = bool((largest_gains(error) <= 1e-8 * largest_gains(loop.G)).all())
        if self.is_transposed:
            parts = [parts[k].swapaxes(1, 2) for k in (0, 1, 3, 2, 4, 5)]
        G, P11, P12, P21, self.M, K = parts
        # Any F with G = P21 F will do, and the least allows the longest steps.
        is_plain = not (loop.is_uncertain or self.is_transposed or loop.is_at_input)
        self.F = G if is_plain else np.linalg.pinv(P21) @ G
        self.A, self.B = P11 @ self.F - P12, np.linalg.solve(np.eye(len(G[0])) + G @ K, P21)

    def blocks(self, at: np.ndarray, places: np.ndarray) -> Blocks:
        """`places` has the function, the row and the column of each parameter."""
        (k, i, j), (z, w), n = places.T, self.M.shape[1:], len(places)
        i, j = (j, i) if self.is_transposed else (i, j)
        left = np.hstack([self.F[at], self.A[at]])[:, :, i] * self.loop.basis[at][:, None, k]
        F = np.zeros((len(at), n + 2, w + z, w + z), complex)
        F[:, :n, :, :w] = left.swapaxes(1, 2)[..., None] * self.B[at][:, j, None]
        F0 = np.zeros_like(F[:, 0])
        F0[:, :w, :w], F0[:, w:, :w] = np.eye(w) / 2, self.M[at]
        (F[:, -1] if self.loop.bound else F0)[:, w:, w:] = np.eye(z) / 2
        return F0 + adjoint(F0), F + adjoint(F)

    def violations(self, step: RealArray, g: float) -> RealArray:
        step = step.swapaxes(1, 2) if self.is_transposed else step
        change = np.tensordot(self.loop.basis, step, 1) @ self.B
        E, Y = self.F @ change, self.M + self.A @ change
        excess = adjoint(Y) @ Y / (g if self.loop.bound else 1) - E - adjoint(E)
        return np.asarray(np.linalg.eigvalsh(excess)[:, -1] - 1)


class Iteration:
    def __init__(
        self,
        problem: MultivariableProblem,
        objective: Objective,
        loops: Sequence[SampledBound],
        effort: Effort,
    ) -> None:
        self.problem, self.objective, self.loops, self.effort = problem, objective, loops, effort
        structure = self.structure = problem.structure
        self.places = np.argwhere(structure.gains(np.ones(len(structure))))
        self.least_gain = loops[0].omega[0] * (BELOW_TABLE if problem.plants[0].table else ON_GRID)
        self.active = [np.zeros(0, int) for _ in loops]

    def at(self, x: RealArray) -> Iterate:
        levels = [loop.levels(self.structure.gains(x)) for loop in self.loops]
        level = max(each.max() for each, loop in zip(levels, self.loops, strict=True) if loop.bound)
        return Iterate(1.0 if level <= MET else float(level), self.objective.cost(x), x, levels)

    def run(
        self, x: RealArray, is_stable: Callable[[RealArray], bool], steps: int = MAX_STEPS
    ) -> Iterate:
        """From a stabilising x. Each step is tested only if the end turns out not to stabilise."""
        found = self._descent(x, lambda x: True, steps)
        return found if is_stable(found.x) else self._descent(x, is_stable, steps)

    def diverges(self, x: RealArray) -> bool:
        """Whether the gain has left the grid so far behind that evidently nothing limits it."""
        loop = self.loops[0]
        L = loop.G[-1] @ np.tensordot(loop.basis[-1], self.structure.gains(x), 1)
        return bool(largest_gains(L) > RUNAWAY_GAIN)

    def _descent(self, x: RealArray, is_stable: Callable[[RealArray], bool], steps: int) -> Iterate:
        """The inequalities are cautious, so after a few steps it linearises about a point ahead."""
        best = before = now = self.at(x)
        penalties, streak = [*PENALTIES], 0
        for _ in range(steps):
            if self.effort.spent() or self.diverges(now.x):
                break
            about = now
            if streak >= PLAIN_STEPS:
                ahead = self.at(self.within(now.x + streak / (streak + 3) * (now.x - before.x)))
                about = ahead if ahead.level < EXTRAPOLATED_LEVEL * now.level else now
            step = self.step(about, penalties[0])
            trials = (self.within(about.x + step / 2**k) for k in range(HALVINGS))
            found = self.at(next(filter(is_stable, trials), now.x))
            best = min(best, found)
            if max(now.level, found.level) == 1:
                is_progress = now.cost - found.cost > SETTLED * abs(found.cost)
            else:
                is_progress = found.level <= max(1, now.level * (1 - STALLED))
            if is_progress:
                before, now, streak = now, found, streak + 1
            elif about is not now:
                now, streak = self.at(best.x), 0
            elif found.level > 1 and len(penalties) > 1:
                now, streak, penalties = found, 0, penalties[1:]
            else:
                break
        return best

    def within(self, x: RealArray) -> RealArray:
        return x.clip(self.structure.lower, self.structure.upper)

    def step(self, now: Iterate, penalty: float) -> RealArray:
        c, Q, fixed, linearised = self.subproblem(now, penalty)
        for k, levels in enumerate(now.levels):
            tops = local_maxima(levels)[:MOST_ADDED]
            self.active[k] = np.union1d(self.active[k], tops[levels[tops] > 0.9 * now.level])
        for _ in range(MAX_ROUNDS):
            pairs = zip(linearised, self.active, strict=True)
            blocks = [each.blocks(at, self.places) for each, at in pairs]
            y = maximise_under_lmis(c, Q, *_padded(fixed + blocks))
            step = self.structure.gains(y[:-2])
            found = [each.violations(step, y[-1]) for each in linearised]
            fresh = [*map(_worst_violated, found, self.active)]
            self.active = [*map(np.union1d, self.active, fresh)]
            if not any(map(len, fresh)) or self.effort.spent():
                break
        ends = zip(found, self.active, strict=True)
        self.active = [at[each[at] > -NEARLY_ACTIVE] for each, at in ends]
        return y[:-2]

    def subproblem(
        self, now: Iterate, penalty: float
    ) -> tuple[RealArray, RealArray, list[Blocks], list[Linearisation]]:
        """c, Q, the inequalities that have no frequency, and the loops that give the others."""
        x, n, gains = now.x, len(now.x), self.structure.gains(now.x)
        c, Q, blocks = self.objective.model(x)
        metric = self._metric(gains)
        Q[:n, :n] += PROXIMITY * metric
        c[-1], shrinking = -penalty, SHRINKING
        if self.problem.states_integral_gain and c[n]:  # No bound is met by leaving the grid.
            shrinking = np.clip(self.least_gain / -now.cost, SHRINKING, 1 - SETTLED)
        lower = np.append(self.structure.lower - x, [shrinking, 1 / now.level**2])
        upper = np.append(self.structure.upper - x, [GROWTH, np.inf])
        units = np.tile(np.append(1 / np.sqrt(metric.diagonal()), [1, 1]), 2)
        rows, room = np.vstack([np.eye(n + 2), -np.eye(n + 2)]), np.append(-lower, upper)
        rows, room, units = (each[room < np.inf] for each in (rows, room, units))
        sizes = np.maximum(np.abs(room), units)
        F0, F = (np.asarray(each, complex) for each in (room / sizes, rows / sizes[:, None]))
        linearised = [
            Linearisation(loop, gains, now.level if loop.bound else max(1, levels.max()))
            for loop, levels in zip(self.loops, now.levels, strict=True)
        ]
        return c, Q, [*blocks, (F0[:, None, None], F[..., None, None])], linearised

    def _metric(self, gains: RealArray) -> RealArray:
        """The mean of |G dK S|^2, or else of |dK / K|^2 for what the plant does not see."""
        loop, (k, i, j) = self.loops[0], self.places.T
        at = slice(None, None, len(loop.G) // METRIC_SAMPLES + 1)
        G, f = loop.G[at], loop.basis[at]
        K = np.tensordot(f, gains, 1)
        if loop.is_tall:
            G, K, i, j = G.swapaxes(1, 2), K.swapaxes(1, 2), j, i
        S = np.linalg.inv(np.eye(G.shape[1]) + G @ K)
        functions = f.conj()[:, k, None] * f[:, None, k]
        seen = (adjoint(G) @ G)[:, i[:, None], i] * (S @ adjoint(S))[:, j, j[:, None]]
        metric = (functions * seen).real.mean(axis=0)
        sizes = np.linalg.norm(K, axis=(1, 2))[:, None].clip(1e-150)
        unseen = np.where(metric.diagonal(), 0, (np.abs(f[:, k] / sizes) ** 2).mean(axis=0))
        return np.asarray(metric + np.diag(1e-6 * metric.diagonal() + unseen))


def _worst_violated(violations: RealArray, known: np.ndarray) -> np.ndarray:
    """The highest peaks that the solver has not seen, and their neighbours."""
    violations = violations.copy()
    violations[known] = -np.inf
    tops = local_maxima(violations)[:MOST_ADDED]
    tops = tops[violations[tops] > VIOLATED]
    return np.setdiff1d((tops[:, None] + [-1, 0, 1]).clip(0, len(violations) - 1), known)


def _padded(blocks: list[Blocks]) -> Blocks:
    """All at one size, each filled up with an identity."""
    size, count = max(F0.shape[1] for F0, _ in blocks), sum(len(F0) for F0, _ in blocks)
    constant = np.tile(np.eye(size, dtype=complex), (count, 1, 1))
    slopes, first = np.zeros((count, blocks[0][1].shape[1], size, size), complex), 0
    for F0, F in blocks:
        at, own = slice(first, first := first + len(F0)), F0.shape[1]
        constant[at, :own, :own], slopes[at, :, :own, :own] = F0, F
    return constant, slopes
