"""Step responses of stable systems, on times that follow their time scales, until they settle."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError
from robustctl.linalg.stability import poles
from robustctl.lti.delay import DelaySystem, delayed_lft
from robustctl.lti.frequencies import log_grid
from robustctl.lti.interconnect import block_diagonal
from robustctl.lti.statespace import StateSpace

TURN = 0.04  # radians of the fastest living mode in one step
LIFE = 16.0  # time constants, after which a mode has died
FEWEST_STEPS, MOST_STEPS = 128, 8192  # while the time doubles
MOST_DOUBLINGS = 200
PADE_ORDER, HIGHEST_PADE_ORDER = 8, 40
MOST_DELAYED_STEPS, MOST_REFINED_STEPS = 40_000, 4000
HANDOVER = 1e-3  # of a signal's peak


@dataclass(frozen=True, eq=False)
class StepResponse:
    """`values`, shaped (times, outputs, inputs), are joined by straight lines.

    The first is the rest before the step, at time 0 or one sample earlier, and the last is the
    final value. A time appears twice where a signal may jump.
    """

    times: RealArray
    values: RealArray

    def at(self, times: RealArray) -> RealArray:
        columns = self.values.reshape(len(self.times), -1).T
        found = [np.interp(times, self.times, column) for column in columns]
        return np.transpose(found).reshape(len(times), *self.values.shape[1:])


def step_response(system: DelaySystem) -> StepResponse:
    """A NumericalError unless the system settles.

    Dead times are exact, by the method of steps, until only modes are left that Pade factors
    reproduce. Those give the tail, which may be a million dead times long.
    """
    system = system.without_zero_delays()
    if not system.delays:
        return _rational_response(system.system)
    longest = max(system.delays)
    rate, echo = _activity(system)
    order = int(min(PADE_ORDER + rate * longest, HIGHEST_PADE_ORDER))
    tail = _rational_response(with_pade(system, order))
    for end in longest * np.array([12, 36, 108, 324, 972]):
        step = max(TURN / rate, end / MOST_DELAYED_STEPS)
        head = _method_of_steps(system, _delayed_times(system, end, step, echo))
        last, peaks = head.times > end - 2 * longest, np.abs(head.values).max(axis=0)
        peaks = np.maximum(peaks, np.abs(tail.values[tail.times > end]).max(axis=0, initial=0))
        allowed = HANDOVER * (peaks + 1e-6 * peaks.max(axis=1, keepdims=True))
        if (np.abs(head.values[last] - tail.at(head.times[last])) <= allowed).all():
            later = tail.times > end
            return StepResponse(
                np.r_[head.times, tail.times[later], 2 * max(end, tail.times[-1])],
                np.r_[head.values, tail.values[later], tail.values[-1:]],
            )
    raise NumericalError("the step response still rings after a thousand dead times")


def with_pade(system: DelaySystem, order: int = PADE_ORDER) -> StateSpace:
    """Each dead time as its Pade factor, from the continued fraction of coth(s L / 2)."""
    system = system.without_zero_delays()
    G, d = system.system, len(system.delays)
    if not d:
        return G
    F = np.eye(order, k=1) - np.eye(order, k=-1)
    F[0, 0] = 1
    inverse = np.linalg.inv(F)
    A = -inverse * (4.0 * np.arange(order) + 2)
    factors = (
        StateSpace(A / L, inverse[:, :1] / L, -2 * A[:1], 1 - 2 * inverse[:1, :1])
        for L in system.delays
    )
    B, C = np.roll(G.B, -d, axis=1), np.roll(G.C, -d, axis=0)
    last = DelaySystem(StateSpace(G.A, B, C, np.roll(G.D, (-d, -d), axis=(0, 1))))
    return delayed_lft(last, DelaySystem(block_diagonal(*factors))).system


def modes(G: StateSpace) -> np.ndarray:
    """The poles in s. One at z = 0 counts as a fast one."""
    found = poles(G.A, dt=G.dt).astype(complex)
    return np.log(np.where(np.abs(found) < 1e-3, 1e-3, found)) / G.dt if G.dt else found


def _rational_response(G: StateSpace) -> StepResponse:
    """Exact at each time. Steps double as fast modes die, which is cheap however stiff G is."""
    rest, start = np.zeros((1, *G.D.shape)), -(G.dt or 0.0)
    if not G.order:
        return StepResponse(np.array([start, 0.0, G.dt or 1.0]), np.r_[rest, [G.D, G.D]])
    s, F = modes(G), G.A - np.eye(G.order) * bool(G.dt)
    if not s.real.max() < 0:
        raise NumericalError("the step response does not settle")
    deaths = LIFE / -s.real + G.order * (G.dt or 0)
    # E is the transition over one step less I, which keeps the digits of the slow modes.
    h, E = G.dt or 1e-4 / np.abs(F).sum(axis=1).max(), F
    if not G.dt:
        E = h * F + h * F @ (h * F / 2 + h * F @ (h * F / 6))
    x = np.linalg.solve(F, G.B)
    final, now, m = G.D - G.C @ x, 0.0, G.inputs
    times, values = [np.array([start, 0.0])], [rest, G.D[None]]
    for _ in range(MOST_DOUBLINGS):
        if now >= deaths.max():
            return StepResponse(np.r_[*times, 2 * now], np.r_[*values, [final]])
        longest = TURN / np.abs(s[deaths > now]).max()
        wanted = max(min(longest, now / 64 or longest / 4), now / MOST_STEPS)
        for _ in range(int(max(math.log2(wanted / h), 0))):
            h, E = 2 * h, 2 * E + E @ E
        X, stride = x + E @ x, E
        for _ in range(math.ceil(math.log2(max(FEWEST_STEPS, now / h)))):
            X, stride = np.concatenate([X, X + stride @ X], axis=1), 2 * stride + stride @ stride
        times.append(now + h * np.arange(1, X.shape[1] // m + 1))
        values.append(final + (G.C @ X).reshape(G.outputs, -1, m).swapaxes(0, 1))
        x, now = X[:, -m:], times[-1][-1]
    raise NumericalError("the time scales of the step response are too far apart")


def _activity(system: DelaySystem) -> tuple[float, float]:
    """The frequency that even steps must follow, and the gain round the dead times above it."""
    G, d, longest = system.system, len(system.delays), max(system.delays)
    s = modes(G)
    ringing = s.imag[(s.imag > 3 * np.abs(s.real)) & (s.real * longest > -LIFE)]
    omega = log_grid(1 / longest, 10 * max(np.abs(s).max(initial=0), 10 / longest), 8)
    round_trip = np.nan_to_num(np.abs(G.response(omega)[:, :d, :d]), posinf=1e100)
    gains = np.abs(np.linalg.eigvals(round_trip)).max(axis=1)
    rate = max(1.5 / longest, *omega[gains > max(1, 1.5 * gains[-1])], *ringing / 3, 0)
    return rate, gains[omega >= min(5 * rate, omega[-1])].max()


def _delayed_times(system: DelaySystem, end: float, step: float, echo: float) -> RealArray:
    """Steps start short again at each sum of dead times, where a jump or a spike comes round."""
    fastest = np.clip(np.abs(modes(system.system)).max(initial=0), 1 / end, 1e9 / end)
    halvings = max(math.ceil(math.log2(step * fastest / TURN)), 0)
    short = np.repeat(step * 2.0 ** np.r_[-halvings, -halvings:0], 16)
    offsets = np.cumsum(np.r_[0, short, np.full(int(end / step) + 1, step)])
    corners = newest = np.zeros(1)
    for _ in range(2 + int(math.log(HANDOVER) / math.log(np.clip(echo, 1e-9, 0.95)))):
        newest = np.unique(np.add.outer(newest, system.delays))
        newest = newest[newest < end * (1 - 1e-9)][:MOST_STEPS]
        corners = np.sort(np.r_[corners, newest])
        corners = corners[np.diff(corners, prepend=-end) > 1e-12 * end]
        if len(corners) * (len(short) + 20) > MOST_REFINED_STEPS:
            break
    pieces = (
        np.r_[low + offsets[: max(np.searchsorted(offsets, high - low - 1e-12 * end), 1)], high]
        for low, high in zip(corners, [*corners[1:], end], strict=True)
    )
    return np.r_[-end, 0.0, *pieces]


def _method_of_steps(system: DelaySystem, times: RealArray) -> StepResponse:
    """The states are exact for delayed signals that are linear between two times."""
    G, d = system.system, len(system.delays)
    n, m, each, steps = G.order, G.inputs, np.arange(d), np.diff(times)
    _, first, kinds = np.unique(steps.astype(np.float32), return_index=True, return_inverse=True)
    generators = np.zeros((len(first), n + m + d, n + m + d))
    generators[:, :n, : n + m] = np.hstack([G.A, G.B]) * steps[first, None, None].clip(0)
    generators[first == 0] = 0
    generators[:, n : n + d, n + m :] = np.eye(d)
    Phi, held, ramp = np.split(scipy.linalg.expm(generators)[:, :n], [n, n + m], axis=2)
    falling, driven = held[:, :, :d] - ramp, held[:, :, d:]
    # Of a time that appears twice, the first looks up the value before a jump.
    sides = np.where(np.r_[steps, 1] == 0, -1e-13, 1e-13)[:, None] * times[-1]
    then = times[:, None] - np.array(system.delays)
    before = np.searchsorted(times, then + sides, "right") - 1
    before = before.clip(0, np.arange(len(times)).clip(1)[:, None] - 1)
    gaps = np.maximum(steps[before], np.finfo(float).tiny ** 0.5)
    shares = ((then - times[before]) / gaps).clip(0, 1)[:, :, None]
    # A dead time shorter than a step passes on some of the value that is being computed.
    own = shares * (before + 1 == np.arange(len(times))[:, None])[:, :, None]
    implicit = np.linalg.inv(np.eye(d) - own[1:] * (G.C[:d] @ ramp + G.D[:d, :d])[kinds])
    is_implicit = own.any(axis=(1, 2))
    x, w = np.zeros((n, m - d)), np.zeros((d, m - d))
    y, direct, through = np.zeros((len(times), G.outputs, m - d)), G.D[:, d:], G.D[:, :d]
    for k, kind in enumerate(kinds[1:], 2):
        x = Phi[kind] @ x + falling[kind] @ w + driven[kind]
        w = y[before[k], each]
        w += shares[k] * (y[before[k] + 1, each] - w)
        if is_implicit[k]:
            w = implicit[k - 1] @ (w + own[k] * (G.C[:d] @ x + direct[:d]))
        x += ramp[kind] @ w
        y[k] = G.C @ x + through @ w + direct
    return StepResponse(times[1:], y[1:, d:])
