"""Stability of a system with any number of dead times, and its rightmost root.

With M(s) the response round the dead times and E(s) = diag(exp(-s tau)), the roots are those of
det(sI - A) det(I - M(s) E(s)). Newton's method finds them, and the argument principle counts them
along a line. Each step along it is bounded beforehand, so no resonance can hide between two points.
The arithmetic is floating point.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.linalg.conditioning import complex_schur
from robustctl.lti.delay import DelaySystem
from robustctl.lti.frequencies import grid_for_poles, log_grid
from robustctl.lti.response import batches
from robustctl.lti.statespace import StateSpace

ON_BOUNDARY = 1e-9  # the damping of a root, or the distance of a radius from 1, that is undecided
STEP_GAIN = 0.8  # any bound below 1 keeps the phase of a step on its principal branch
FIRST_PER_DECADE, MOST_INTERVALS, MOST_HALVINGS = 8, 100_000, 120
NEWTON_STEPS, MOST_STARTS, SEARCHES = 50, 200, 6
CONVERGED, ACCEPTED = 1e-13, 1e-7  # the last of Newton's steps; a double root stalls at sqrt(eps)
CONFIRMED = 1e-4  # relatively; a triple root is known only to the cube root of eps
LARGEST_MULTIPLIER, WORST_CONDITION = 100.0, 1e6
REACH = 0.937  # of a count, in inverse dead times; a round figure would often meet a pole
BESIDE = 1e-3  # how far to the right of a root, relatively, the others are counted
INTEGRATING = 1e-4  # a pole this much slower than any of the closed loop acts as an integrator
PHASE_STARTS, PHASE_STEPS = 20, 50


@dataclass(frozen=True)
class DelayStability:
    """`stable` is None where rounding or a cap leaves it open. `cause` says why it is not True.

    `root` is the rightmost root found, which witnesses instability unless the system is `neutral`:
    then its delayed feedthrough alone makes it unstable, and there may be no rightmost root.
    """

    stable: bool | None
    root: complex | None = None
    neutral: bool = False
    cause: str = ""


def delay_stability(system: DelaySystem) -> DelayStability:
    """Internal stability that survives a small enough change of each dead time."""
    system = system.without_zero_delays()
    d = len(system.delays)
    lower, upper, scales = neutral_radius(system.system.D[:d, :d])
    if upper >= 1 - ON_BOUNDARY:
        cause = (
            "the loop is neutral: at infinite frequency its gain round the dead times "
            f"reaches {lower:.6g}, not below 1, so however short they are it is unstable, "
            "or an arbitrarily small change of them makes it so"
        )
        if lower >= 1 - 8 * EPS:
            return DelayStability(False, None, True, cause)
        cause = (
            f"the loop is neutral, with a gain from {lower:.6g} to {upper:.6g} round its dead times"
        )
        return DelayStability(None, None, True, f"{cause} at infinite frequency")
    if not system.system.order:
        return DelayStability(True)
    with np.errstate(all="ignore"):
        return _verdict(_Characteristic(system, scales), upper)


def is_delay_stable(system: DelaySystem) -> bool | None:
    """The verdict of `delay_stability`, sooner where one count settles it and no root is needed.

    With several dead times, a line this near to an integrator would take very many steps.
    """
    system = system.without_zero_delays()
    G = system.system
    if len(system.delays) == 1 and G.order and abs(G.D[0, 0]) < 1 - BESIDE:
        with np.errstate(all="ignore"):
            function = _Characteristic(system, np.ones(1))
            doubt = function.doubt(-REACH / function.delays.max())
            if function.count(-doubt)[0] == 0:
                return True
            if function.count(doubt)[0]:
                return False
    return delay_stability(system).stable


def characteristic_roots(system: DelaySystem) -> ComplexArray:
    """Some roots with Im s >= 0, the rightmost first: those that Newton's method comes to."""
    system = system.without_zero_delays()
    if not system.system.order:
        return np.zeros(0, complex)
    with np.errstate(all="ignore"):
        function = _Characteristic(system, np.ones(len(system.delays)))
        return function.roots(function.starts())


def neutral_radius(D: RealArray) -> tuple[float, float, RealArray]:
    """Bounds on the spectral radius of D diag(exp(j theta)) over all theta, and scales of D.

    The difference equation is stable for all dead times exactly if that is below 1 (Hale and
    Verduyn Lunel, 2002). The upper bound is the radius of |D|, or the norm of D in those scales.
    """
    upper, scales = float(_radius(np.abs(D))), np.ones(len(D))
    if upper < 1 - ON_BOUNDARY or _radius(D) >= upper:
        return float(_radius(D)), upper, scales

    def norm(logs: RealArray) -> float:
        x = np.exp(logs.clip(-50, 50))
        return float(np.linalg.norm(D * x[:, None] / x, 2))

    best = scipy.optimize.minimize(lambda x: np.log(norm(x)), np.zeros(len(D)), method="BFGS").x
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((PHASE_STARTS, len(D))))
    lower = float(_radius(D))
    for phase in phases:
        for _ in range(PHASE_STEPS):
            values, left, right = scipy.linalg.eig(D * phase, left=True)
            k = np.abs(values).argmax()
            lower = max(lower, float(abs(values[k])))
            # The eigenvalue is the sum of these terms; it grows as they come into line.
            terms = left[:, k].conj() * right[:, k]
            phase = phase * np.exp(-0.5j * np.angle(terms * terms.sum().conj()))
    return lower, max(lower, min(upper, norm(best))), np.exp(best.clip(-50, 50))


def _verdict(function: "_Characteristic", neutral_gain: float) -> DelayStability:
    # Further left the dead times amplify so much that a count is slow, or the roots are endless.
    reach = min(REACH, -np.log(neutral_gain) / 2 if neutral_gain else REACH)
    leftmost = -reach / function.delays.max(initial=np.finfo(float).tiny)
    root, count, line = function.rightmost(function.starts()), None, leftmost
    for _ in range(SEARCHES):
        if root is not None:
            line = max(root.real + max(BESIDE * abs(root.real), function.doubt(root)), leftmost)
        count, near = function.count(line)
        further = function.rightmost(near) if count != 0 else None
        if further is None or further.real <= line:
            break
        root = further
    if count == 0 and line < 0:
        return DelayStability(True, root)
    if root is not None and root.real >= -(doubt := function.doubt(root)):
        where = f"it has a root at {root.real:.6g}" + (f" + {root.imag:.6g}j" if root.imag else "")
        if root.real > doubt:
            return DelayStability(False, root, cause=where)
        return DelayStability(None, root, cause=f"{where}, within rounding of the imaginary axis")
    doubt = function.doubt(leftmost if len(function.delays) else 0.0)
    if any(function.count(nearer)[0] == 0 for nearer in (min(line / 3, -doubt), -doubt)):
        return DelayStability(True, root)
    if count := function.count(doubt)[0]:
        return DelayStability(False, cause=f"it has {count} root(s) in the right half-plane")
    return DelayStability(None, cause="its roots near the imaginary axis could not be counted")


class _Characteristic:
    """M(s) = C (sI - T)^-1 B + D, with T triangular and as nearly diagonal as is safe."""

    def __init__(self, system: DelaySystem, scales: RealArray) -> None:
        d, G = len(system.delays), _conditioned(system)
        T, Z = complex_schur(G.A)
        self.T, V = _decoupled(T)
        self.B = scipy.linalg.solve_triangular(V, Z.conj().T @ G.B[:, :d]) / scales
        self.C = scales[:, None] * G.C[:d] @ Z @ V
        self.D = scales[:, None] * G.D[:d, :d] / scales
        self.poles, self.delays = np.diag(self.T), np.array(system.delays)
        self.identity = np.eye(d)
        self.given = G
        self.undelayed = self._frozen_poles(0.0)
        self.rounding = 100 * EPS * max(np.abs(T).max(), np.abs(self.undelayed).max(), EPS**4)

    def doubt(self, root: complex) -> float:
        return float(ON_BOUNDARY * abs(root) + self.rounding)

    def starts(self) -> ComplexArray:
        """The poles with the dead times cut and with them closed, and a sweep of the axis."""
        known = np.concatenate([self.poles, self.undelayed])
        known = known[known.imag >= -ACCEPTED * np.abs(known)]
        corners = -np.abs(np.append(known, 1 / self.delays))
        sweep = grid_for_poles(corners[corners < -self.rounding] + 0j, None, 4)
        return np.concatenate([known * (1 + 1e-6j) + self.rounding, 1j * sweep, sweep[::4]])

    def roots(self, starts: ComplexArray) -> ComplexArray:
        s, steps = starts.astype(complex), np.full(len(starts), np.inf)
        for _ in range(NEWTON_STEPS):
            moving = np.flatnonzero(
                np.isfinite(s) & (steps > CONVERGED * np.abs(s) + self.rounding / 100)
            )
            if not len(moving):
                break
            step = self._newton_step(s[moving])
            s[moving] -= step
            steps[moving] = np.abs(step)
        s = s[np.isfinite(s) & (steps <= ACCEPTED * np.abs(s) + self.rounding)]
        s = s.real + 1j * np.where(np.abs(s.imag) > ACCEPTED * np.abs(s), np.abs(s.imag), 0)
        return s[np.argsort(-s.real)]

    def rightmost(self, starts: ComplexArray) -> complex | None:
        """Beside a pole of M, cancellation can stall Newton's method, so each root is confirmed."""
        refuted: list[complex] = []
        for s in map(complex, self.roots(starts)):
            slack = CONFIRMED * abs(s) + self.rounding
            if all(abs(s - other) > slack for other in refuted):
                if (np.abs(self._frozen_poles(s) - s) <= slack).any():
                    return s
                refuted.append(s)
        return None

    def _frozen_poles(self, s: complex) -> ComplexArray:
        """The poles with each dead time replaced by its gain at s. A root s is one of its own."""
        G, d, E = self.given, len(self.delays), np.exp(-s * self.delays)
        try:
            closing = np.linalg.solve(self.identity - G.D[:d, :d] * E, G.C[:d])
            return np.linalg.eigvals(G.A + G.B[:, :d] * E @ closing).astype(complex)
        except np.linalg.LinAlgError:
            return np.full(1, np.nan + 0j)

    def _newton_step(self, s: ComplexArray) -> ComplexArray:
        s = np.where(np.isin(s, self.poles), s * (1 + 4 * EPS) + EPS * self.rounding, s)
        M, slope, _ = self._response(s)
        E = np.exp(-s[:, None, None] * self.delays)
        loop = self.identity - M * E
        size = np.abs(np.linalg.det(loop))
        loop[~(np.isfinite(size) & (size > 0))] = self.identity
        change = np.linalg.solve(loop, (slope - M * self.delays) * E)
        logarithmic = (1 / (s[:, None] - self.poles)).sum(axis=1) - np.trace(change, 0, 1, 2)
        # Far to the left, the terms of a determinant can cancel to nothing with no root there.
        is_lost = ~np.isfinite(size) | (np.abs(E).max(axis=(1, 2), initial=0) * EPS > ACCEPTED)
        return np.where(is_lost, np.nan, np.where(size == 0, 0, 1 / logarithmic))

    def count(self, line: float) -> tuple[int | None, ComplexArray]:
        """How many roots have Re s > `line`, and the points of that line that seem nearest one."""
        gains, nowhere = np.exp(-line * self.delays), np.zeros(0, complex)
        top = self._small_beyond(line, gains)
        if top is None:
            return None, nowhere
        # Beside an integrator, halving alone would take a round for each octave.
        nearest = min(max(np.abs(self.poles - line).min(), self.rounding), top) / 2
        edges = np.append(0, log_grid(nearest, top, FIRST_PER_DECADE))
        low, high, turn, spent = edges[:-1], edges[1:], 0.0, 0
        centres, sizes = [nowhere], [np.zeros(0)]
        for _ in range(MOST_HALVINGS):
            if not len(low) or (spent := spent + len(low)) > MOST_INTERVALS:
                break
            turns = np.empty(len(low))
            for batch in batches(np.arange(len(low)), max(self.B.size, 1)):
                turns[batch], size = self._turns(line, low[batch], high[batch], gains)
                sizes.append(size)
            middle, open_ = (low + high) / 2, np.isnan(turns)
            centres.append(line + 1j * middle)
            turn += np.nansum(turns)
            low, high = np.append(low[open_], middle[open_]), np.append(middle[open_], high[open_])
        points = np.concatenate(centres)
        order = np.argsort(points.imag)
        points, size = (
            points[order],
            np.pad(np.concatenate(sizes)[order], 1, constant_values=np.inf),
        )
        dips = np.flatnonzero((size[1:-1] <= size[:-2]) & (size[1:-1] <= size[2:]))
        near = points[dips[np.argsort(size[1:-1][dips])[:MOST_STARTS]]]
        turn -= _phase(self._return_difference(np.array([line + 1j * top]))).item()
        count = np.sum(self.poles.real > line) - turn / np.pi
        is_whole = not len(low) and abs(count - round(count)) < 0.01 and round(count) >= 0
        return round(count) if is_whole else None, near

    def _small_beyond(self, line: float, gains: RealArray) -> float | None:
        """A frequency above which the gain round the dead times is below 1, right of the line."""
        corners = np.append(np.abs(self.poles), [abs(line), *1 / self.delays])
        tops = 2 * corners.max() * 2.0 ** np.arange(80)
        distances = tops[:, None] - np.abs(self.poles.imag)
        bound = np.abs(self.C) @ _substituted(np.abs(self.T), distances, np.abs(self.B))
        small = _is_small(np.broadcast_to(self.D * gains, bound.shape), bound * gains)
        return float(tops[small.argmax()]) if small.any() else None

    def _turns(
        self, line: float, low: RealArray, high: RealArray, gains: RealArray
    ) -> tuple[RealArray, RealArray]:
        """The turn of det(I - M E) over each interval, or nan if that is too wide; and its size.

        With R = (sI - T)^-1, M(s + h) = M(s) - h C R^2 B + h^2 C R(s + h) R^2 B. The substitution
        in moduli, at each pole's least distance from the interval, bounds the last term.
        """
        s, h = line + 0.5j * (low + high), (high - low)[:, None, None] / 2
        M, slope, twice = self._response(s)
        nearest = self.poles.imag.clip(low[:, None], high[:, None])
        distances = np.abs(line + 1j * nearest - self.poles)
        rest = h**2 * _substituted(np.abs(self.T), distances, np.abs(twice))

        def drift(left: np.ndarray) -> RealArray:
            """A bound on `left` times the change of M, which keeps what cancels in that product."""
            rounding = 100 * EPS * np.abs(left) @ np.abs(M)
            return (h * np.abs(left @ slope) + np.abs(left @ self.C) @ rest + rounding) * gains

        loop = self.identity - M * np.exp(-s[:, None, None] * self.delays)
        size = np.abs(np.linalg.det(loop))
        is_regular = np.isfinite(size) & (size > 0)
        # Where the gain is below 1 for every phase, the dead times may turn as fast as they like.
        is_small = _is_small(M * gains, drift(self.identity))
        loop[is_small | ~is_regular] = self.identity
        inverse = np.linalg.inv(loop)
        change = drift(inverse) + np.abs(inverse @ M) * gains * np.minimum(h * self.delays, 2)
        done = is_small | (is_regular & (_radius(change) < STEP_GAIN))
        turns = np.full(len(s), np.nan)
        first, last = (
            _phase(inverse[done] @ self._return_difference(line + 1j * end[done]))
            for end in (low, high)
        )
        turns[done] = last - first
        return turns, size

    def _response(self, s: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """M, its derivative, and R^2 B."""
        once = _substituted(self.T, s[:, None] - self.poles, self.B)
        twice = _substituted(self.T, s[:, None] - self.poles, once)
        return self.C @ once + self.D, -self.C @ twice, twice

    def _return_difference(self, s: ComplexArray) -> ComplexArray:
        M = self.C @ _substituted(self.T, s[:, None] - self.poles, self.B) + self.D
        return self.identity - M * np.exp(-s[:, None, None] * self.delays)


def _conditioned(system: DelaySystem) -> StateSpace:
    """Rounding parts a double integrator into two poles whose huge residues cancel.

    Its states are then scaled as seen from the closed loop's slowest rate, where they are a chain.
    """
    G, d = system.system.conditioned(), len(system.delays)
    closing = np.linalg.pinv(np.eye(d) - G.D[:d, :d]) @ G.C[:d]
    rate = REACH * np.abs(np.linalg.eigvals(G.A + G.B[:, :d] @ closing)).min()
    sizes = np.abs(np.linalg.eigvals(G.A))
    slow = sizes[sizes < INTEGRATING * rate]
    if len(slow) < 2 or not slow.any():
        return G
    shift = rate * np.eye(G.order)
    G = replace(system.system, A=system.system.A - shift).conditioned()
    return replace(G, A=G.A + shift)


def _decoupled(T: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """U and V with T V = V U, where U couples only poles that are too close to part."""
    U, V = np.diag(np.diag(T)), np.eye(len(T), dtype=complex)
    coupled = np.zeros(len(T), dtype=bool)  # the columns of U that have more than their diagonal
    for i in reversed(range(len(T))):
        driven, gaps = T[i, i + 1 :] @ V[i + 1 :], T[i, i] - np.diag(T)
        plain = ~coupled & (np.abs(driven) < LARGEST_MULTIPLIER * np.abs(gaps))
        plain[: i + 1] = False
        V[i, plain] = -driven[plain] / gaps[plain]
        for j in i + 1 + np.flatnonzero(~plain[i + 1 :]):
            rest = V[i, i + 1 : j] @ U[i + 1 : j, j] - driven[j]
            if abs(rest) < LARGEST_MULTIPLIER * abs(gaps[j]):
                V[i, j] = rest / gaps[j]
            else:
                U[i, j], coupled[j] = -rest, True
    return (U, V) if np.linalg.cond(V) < WORST_CONDITION else (T, np.eye(len(T), dtype=complex))


def _substituted(T: np.ndarray, diagonals: np.ndarray, B: np.ndarray) -> np.ndarray:
    """(diag(d) - the part of T above its diagonal)^-1 B, for each row d of `diagonals`."""
    X = B / diagonals[:, :, None]
    for row in np.flatnonzero(np.triu(T, 1).any(axis=1))[::-1]:
        X[:, row] += T[row, row + 1 :] @ X[:, row + 1 :] / diagonals[:, row, None]
    return X


def _radius(M: np.ndarray) -> RealArray:
    is_finite = np.isfinite(M).all(axis=(-2, -1))
    values = _eigenvalues(np.where(is_finite[..., None, None], M, 0))
    return np.where(is_finite, np.abs(values).max(axis=-1, initial=0.0), np.inf)


def _is_small(M: np.ndarray, error: RealArray) -> np.ndarray:
    """Whether all within `error` of M have a spectral radius below 1, at any phases."""
    small = _radius(np.abs(M) + error) < 1
    rest = ~small & np.isfinite(np.abs(M) + error).all(axis=(1, 2))
    if M.shape[-1] > 1 and rest.any():
        small[rest] = sum(np.linalg.norm(X[rest], 2, axis=(1, 2)) for X in (M, error)) < 1
    return small


def _phase(M: ComplexArray) -> RealArray:
    """That of det M, continued from the identity through matrices with no negative eigenvalue."""
    return np.angle(_eigenvalues(M)).sum(axis=-1)


def _eigenvalues(M: np.ndarray) -> np.ndarray:
    return M[..., 0] if M.shape[-1] == 1 else np.linalg.eigvals(M)
