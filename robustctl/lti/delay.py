"""Continuous systems with dead time, kept exact: their connections and their responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import block_diagonal, lower_lft
from robustctl.lti.response import CANCELLATION
from robustctl.lti.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class DelaySystem:
    """The first outputs of `system` return to its first inputs, each through one of `delays`."""

    system: StateSpace
    delays: tuple[float, ...] = ()

    @property
    def inputs(self) -> int:
        return self.system.inputs - len(self.delays)

    @property
    def outputs(self) -> int:
        return self.system.outputs - len(self.delays)

    def __neg__(self) -> "DelaySystem":
        G = self.system
        signs = np.repeat([1.0, -1.0], [len(self.delays), self.outputs])[:, None]
        return DelaySystem(StateSpace(G.A, G.B, signs * G.C, signs * G.D, G.dt), self.delays)

    def without_zero_delays(self) -> "DelaySystem":
        """The same system, with each dead time of zero closed as a wire."""
        G, wires = self.system, [k for k, delay in enumerate(self.delays) if not delay]
        kept = tuple(delay for delay in self.delays if delay)
        return DelaySystem(_wired(G, wires, wires), kept) if wires else self

    @cached_property
    def undelayed(self) -> StateSpace:
        """With every dead time closed as a wire."""
        return DelaySystem(self.system, (0.0,) * len(self.delays)).without_zero_delays().system

    @cached_property
    def _links(self) -> np.ndarray:
        """Which inputs of `system` reach which of its outputs, by the pattern of zeros."""
        G = self.system
        reached, steps = G.B != 0, G.A != 0
        for _ in range(G.order if self.delays else 0):
            if (more := reached | (steps @ reached)).sum() == reached.sum():
                break
            reached = more
        return np.asarray((G.D != 0) | ((G.C != 0) @ reached))

    @property
    def has_delayed_loop(self) -> bool:
        """Whether a dead time may lie in a feedback loop. If not, the poles are those of A."""
        d = len(self.delays)
        return bool(np.linalg.matrix_power(self._links[:d, :d], d).any())

    @cached_property
    def is_series(self) -> bool:
        """Whether a single loop is, by its pattern of zeros, `undelayed` times one dead time."""
        is_chain = all((self._links.sum(axis=axis) == 1).all() for axis in (0, 1))
        return not self.delays or (is_chain and not self.has_delayed_loop)

    def response(self, omega: ArrayLike) -> ComplexArray:
        """As `StateSpace.response`. At an infinite frequency the dead times have no phase."""
        frequencies, d = np.atleast_1d(np.asarray(omega, dtype=float)), len(self.delays)
        M = self.system.response(frequencies)
        if not d:
            return M
        lags = np.exp(-1j * np.outer(np.where(np.isinf(frequencies), 0, frequencies), self.delays))
        with np.errstate(all="ignore"):
            M[:, :, :d] *= lags[:, None, :]
            loop = np.eye(d) - M[:, :d, :d]
            size = np.abs(np.linalg.det(loop))
            is_regular = np.isfinite(size) & (size > 0)
            loop[~is_regular] = np.eye(d)
            values = M[:, d:, d:] + M[:, d:, :d] @ np.linalg.solve(loop, M[:, :d, d:])
            terms, sums = (np.abs(X).max(axis=(1, 2), initial=0) for X in (M[:, d:, d:], values))
        # A pole of `system`, such as an integrator, is no pole of a loop that a dead time closes.
        for k in np.flatnonzero(~(is_regular & (terms <= CANCELLATION * sums))):
            if np.isfinite(frequencies[k]):
                values[k] = self._solved(frequencies[k], lags[k])
        values[~np.isfinite(values).all(axis=(1, 2))] = np.inf
        return values

    def _solved(self, omega: float, lags: ComplexArray) -> ComplexArray:
        """The response from the equations of the states and of the dead times together."""
        n, k = self.system.order, self.system.order + len(lags)
        M = self.system.matrix.astype(complex)
        M[:, n:k] *= lags
        pencil = np.diag(np.repeat([1j * omega, 1], [n, len(lags)])) - M[:k, :k]
        try:
            return M[k:, k:] + M[k:, :k] @ np.linalg.solve(pencil, M[:k, k:])
        except np.linalg.LinAlgError:
            return np.full((self.outputs, self.inputs), np.inf + 0j)


@dataclass(frozen=True)
class DeadTimes:
    """In seconds: one `common` to all channels, or else one for each input and each output."""

    common: float = 0.0
    inputs: tuple[float, ...] = ()
    outputs: tuple[float, ...] = ()

    def by_entry(self, outputs: int, inputs: int) -> RealArray:
        return self.common + np.add.outer(
            self.outputs or [0.0] * outputs, self.inputs or [0.0] * inputs
        )


@dataclass(frozen=True, eq=False)
class DelayedModel:
    """A model as a result holds it: matrices, with any dead times outside them."""

    system: StateSpace
    dead_times: DeadTimes


def delayed_series(first: DelaySystem, second: DelaySystem) -> DelaySystem:
    """The signal passes through `first` and then `second`: the product second * first."""
    if first.outputs != second.inputs:
        raise ProblemError(
            f"a system with {first.outputs} output(s) cannot drive one with "
            f"{second.inputs} input(s)"
        )
    return _joined(first, second, first.outputs, 0)


def delayed_lft(plant: DelaySystem, controller: DelaySystem) -> DelaySystem:
    """`lower_lft` with dead times: u = K y on the plant's last inputs and last outputs."""
    if controller.outputs > plant.inputs or controller.inputs > plant.outputs:
        raise ProblemError(
            f"the controller has {controller.inputs} input(s) and {controller.outputs} output(s), "
            f"which does not fit a plant with {plant.inputs} and {plant.outputs}"
        )
    return _joined(plant, controller, controller.inputs, controller.outputs)


def delayed_feedback(plant: DelaySystem, controller: DelaySystem) -> DelaySystem:
    """(I + G K)^-1 G, from r to y when u = r - K y."""
    if (controller.outputs, controller.inputs) != (plant.inputs, plant.outputs):
        raise ProblemError(
            f"the controller needs {plant.outputs} input(s) and {plant.inputs} output(s), "
            f"but has {controller.inputs} and {controller.outputs}"
        )
    G, d = plant.system, len(plant.delays)
    rows, columns = ([*range(size), *range(d, size)] for size in (G.outputs, G.inputs))
    return delayed_lft(DelaySystem(_picked(G, rows, columns), plant.delays), -controller)


def _joined(a: DelaySystem, b: DelaySystem, forward: int, back: int) -> DelaySystem:
    """The last `forward` outputs of a drive b, whose last `back` outputs drive a's last inputs."""
    both = block_diagonal(a.system, b.system)
    p, m, P, M = a.system.outputs, a.system.inputs, both.outputs, both.inputs
    sources = [*range(p - forward, p), *range(P - back, P)]
    G = _wired(both, sources, [*range(M - forward, M), *range(m - back, m)])

    def delays_first(start: int, size: int) -> list[int]:
        lines = [*range(len(a.delays)), *range(start, start + len(b.delays))]
        return lines + [k for k in range(size) if k not in lines]

    G = _picked(G, delays_first(p - forward, G.outputs), delays_first(m - back, G.inputs))
    return DelaySystem(G, a.delays + b.delays)


def _wired(G: StateSpace, sources: list[int], sinks: list[int]) -> StateSpace:
    """Each of the outputs `sources` drives one of the inputs `sinks`; the others remain."""
    rows = [k for k in range(G.outputs) if k not in sources] + sources
    columns = [k for k in range(G.inputs) if k not in sinks] + sinks
    return lower_lft(_picked(G, rows, columns), StateSpace.static(np.eye(len(sinks))))


def _picked(G: StateSpace, rows: list[int], columns: list[int]) -> StateSpace:
    return StateSpace(G.A, G.B[:, columns], G.C[rows], G.D[rows][:, columns], G.dt)
