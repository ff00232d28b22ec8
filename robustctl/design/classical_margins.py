"""How far a single loop falls short of its classical margins, with gradients, for an optimiser.

In the Nichols plane, l = log(-L), the gain margins forbid a piece of the real axis and the phase
margin a piece of the imaginary one. Each crossing of an axis gives a function. So does each turn
of the curve towards a forbidden piece, as a crossing would otherwise appear there without warning.
"""

from collections.abc import Iterator

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.lti.frequencies import grid_for_poles, highest_frequency
from robustctl.lti.margins import Margins
from robustctl.lti.statespace import StateSpace

PER_DECADE = 25
CLEARANCE = 0.02  # in l, of a turn: the grid finds it only roughly
AT_REST = 0.05  # radians from the negative real axis, at an end of the grid
SECANT_STEPS, STEP = 2, 1e-6


class NicholsCurve:
    """G under u = K y, where K has the matrix M = [[A, B], [C, D]] with these `slopes` in theta."""

    def __init__(self, G: StateSpace, M: RealArray, slopes: RealArray, poles: ComplexArray) -> None:
        """`poles` are those of the closed loop, in s or z."""
        self.G, self.M, self.slopes, self.order = G, M, slopes, len(M) - 1
        K = M[:-1, :-1]
        zeros = K - np.outer(M[:-1, -1], M[-1, :-1]) / M[-1, -1] if M[-1, -1] else K
        roots = np.concatenate([poles, *map(np.linalg.eigvals, (G.A, K, zeros))]) + 0j
        sizes = np.abs(roots - bool(G.dt))
        self.grid = grid_for_poles(roots[sizes > 1e-9 * sizes.max(initial=0)], G.dt, PER_DECADE)
        self.on_grid = self.at(self.grid)

    def at(self, omega: RealArray) -> ComplexArray:
        return np.log(self.G.response(omega).ravel() * (self._states(omega)[0] @ self.M[-1]))

    def _states(self, omega: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """K's states and its input, for an input of 1, and its resolvent."""
        M, dt = self.M, self.G.dt
        x = np.exp(1j * omega * dt) if dt else 1j * omega
        inverse: np.ndarray = np.linalg.inv(x[:, None, None] * np.eye(self.order) - M[:-1, :-1])
        return np.column_stack([inverse @ M[:-1, -1], np.ones(len(x))]), inverse

    def gradients(self, omega: RealArray) -> ComplexArray:
        right, inverse = self._states(omega)
        left = np.column_stack([self.M[-1, :-1] @ inverse, np.ones(len(omega))])
        found = np.einsum("wi,kij,wj->wk", left, self.slopes, right)
        return np.asarray(found / (right @ self.M[-1])[:, None])

    def shortfalls(self, wanted: Margins) -> tuple[RealArray, RealArray, ComplexArray]:
        """Functions that must be at most zero, their gradients, and their places."""
        found: list[tuple[RealArray, RealArray, RealArray]] = []
        if wanted.gain or wanted.gain_down:
            found += self._along(1, -np.log(wanted.gain or 1), -np.log(wanted.gain_down or 1))
        if wanted.phase:
            found += self._along(-1j, -np.radians(wanted.phase), np.radians(wanted.phase))
        if wanted.crossover:
            below = self.grid < wanted.crossover
            omega = np.append(self.grid[below], wanted.crossover)
            sizes = np.append(self.on_grid[below], self.at(omega[-1:])).real
            omega = omega[np.unique([sizes.argmin(), len(omega) - 1])]
            room = CLEARANCE * (omega < wanted.crossover) * (omega > self.grid[0])
            found.append((room - self.at(omega).real, -self.gradients(omega).real, omega))
        values, gradients, places = zip(*found, strict=True)
        kinds = np.repeat(range(len(places)), [len(each) for each in places])
        places_in_plane = np.log(np.concatenate(places)) + 100j * kinds
        return np.concatenate(values), np.concatenate(gradients), places_in_plane

    def _along(
        self, turn: complex, low: float, high: float
    ) -> Iterator[tuple[RealArray, RealArray, RealArray]]:
        """For the piece from `low` to `high` of the axis that `turn` makes the real one."""
        curve = turn * self.on_grid
        omega, places, gradients = self._crossings(turn)
        if turn == 1:  # At either end of the axis L may come to rest on the piece.
            ends = np.array([0, -1])[np.abs(curve.imag[[0, -1]]) < AT_REST]
            omega, places = np.append(omega, self.grid[ends]), np.append(places, curve.real[ends])
            gradients = np.vstack([gradients, self.gradients(self.grid[ends]).real])
        # A stable loop cannot pass through 0, so a crossing leaves by its own side.
        sides, limits = np.where(places < 0, 1.0, -1.0), np.where(places < 0, low, high)
        kept = limits != 0
        yield (sides * (places - limits))[kept], (sides[:, None] * gradients)[kept], omega[kept]
        gap, inner = np.abs(curve.imag), curve[1:-1]
        is_turn = (gap[1:-1] < gap[:-2]) & (gap[1:-1] <= gap[2:])
        is_turn &= (inner.imag * curve.imag[:-2] > 0) & (inner.imag * curve.imag[2:] > 0)
        turns = 1 + np.flatnonzero(is_turn & (low < inner.real) & (inner.real < high))
        rises = (turn * self.gradients(self.grid[turns])).imag * np.sign(curve.imag[turns, None])
        yield CLEARANCE - gap[turns], -rises, self.grid[turns]

    def _crossings(self, turn: complex) -> tuple[RealArray, RealArray, RealArray]:
        """The frequencies, the places on the axis, and the gradients of those."""
        across = (turn * self.on_grid).imag
        is_wrapped = (turn == 1) & (np.abs(np.diff(across)) > np.pi)
        k = np.flatnonzero((across[:-1] * across[1:] < 0) & ~is_wrapped)
        w, y = np.array([self.grid[k], self.grid[k + 1]]), np.array([across[k], across[k + 1]])
        for _ in range(SECANT_STEPS + 1):
            omega = w[0] - y[0] * (w[1] - w[0]) / (y[1] - y[0])
            here = turn * self.at(omega)
            replaced = (here.imag * y[0] <= 0).astype(int), np.arange(len(k))
            w[replaced], y[replaced] = omega, here.imag
        step = turn * self.at(omega * (1 - STEP)) - here
        lean, slopes = step.real / step.imag, turn * self.gradients(omega)
        places, gradients = (x.real - (lean * x.imag.T).T for x in (here, slopes))
        kept = np.isfinite(places) & (omega < highest_frequency(self.G.dt) * (1 - STEP))
        return omega[kept], places[kept], gradients[kept]
