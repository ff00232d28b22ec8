"""The referee's bracket on the peak of sigma_max(G - H) over all frequencies, from samples.

A proper ratio p / q cannot fall from its peak M, at omega*, faster than its denominator turns:

    |p / q| >= M cos(phi(omega) - phi(omega*)),    phi = sum of atan((omega - Im pole) / |Re pole|).

This is M. Riesz's lemma: Re(c p) / |q| and cos(phi) are both real polynomials over |q|, so they
meet no more often than q has roots. It holds for u* (G - H) v, and so for sigma_max. Two samples
a and b therefore exclude a peak above M between them if acos(a/M) + acos(b/M) covers the turn.

Models are held in y = s, or y = z - 1. A discrete axis is s = j tan(omega dt / 2), where
z = (1 + s) / (1 - s).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from flint import acb, acb_mat, acb_poly, arb_poly, ctx, fmpq_poly

from robustctl.algebra.arrays import EPS, ComplexArray, RealArray
from robustctl.certify.balls import PRECISIONS, as_table, rational_polynomial
from robustctl.certify.large_loop import resolvent
from robustctl.certify.written import Written
from robustctl.errors import NumericalError
from robustctl.outcome import Bracket
from robustctl.uncertain.model import TransferForm

GAP = 4e-6
_MARGINAL = 1e-6  # of a pole's size, or of the slowest stable one's
_FAR = 1e30  # times the fastest pole: infinite frequency
_ROUNDS, _MOST_SAMPLES, _BATCH = 200, 1_000_000, 1000
_LARGE_HELD = 24  # a hold's polynomials are in balls, and cost far more than rational ones
_MOST_EXACT, _MOST_EXACT_HELD = 150, 64
_RESOLVED = 0.01  # the share of an error that LAPACK's rounding may be

Respond = Callable[[ComplexArray], tuple[ComplexArray, RealArray]]
"""From points y to the responses, and how far rounding may have moved each."""


@dataclass(frozen=True)
class PeakError(Bracket):
    """The error is at least `lower` at `frequency`, in rad/s, and nowhere above `upper`."""

    frequency: float


@dataclass(frozen=True)
class Term:
    respond: Respond
    poles: ComplexArray


class SplitModel:
    """A model with no continuous dead time, as its `kept` least stable poles and the rest."""

    def __init__(self, written: Written, order: int, kept: int) -> None:
        """`order` only guides the choice of arithmetic."""
        self.written, self.dt, self._order, self._kept = written, written.dt, order, kept
        is_held = written.zoh and not isinstance(written.form, TransferForm)
        self.is_floating = written.is_large or (is_held and order > _LARGE_HELD)
        self.can_be_exact = order <= (_MOST_EXACT_HELD if written.zoh else _MOST_EXACT)

    def terms(self, exact: bool = False) -> tuple[Term, Term]:
        """The kept part, and the stable part with the feedthrough."""
        return self._floating if self.is_floating and not exact else self._exact

    def excess(self, poles: ComplexArray) -> RealArray:
        """Re s, or (|z|^2 - 1) / 2."""
        return np.asarray(poles.real + np.abs(poles) ** 2 / 2 * bool(self.dt))

    def _threshold(self, poles: ComplexArray) -> float:
        """The excess that parts the kept poles from the stable ones."""
        ranked = [np.inf, *np.sort(self.excess(poles))[::-1], -np.inf]
        if not 0 <= self._kept <= len(poles):
            raise NumericalError(f"a model with {len(poles)} poles cannot keep {self._kept}")
        above, below = ranked[self._kept : self._kept + 2]
        if not below < min(above, 0):
            raise NumericalError(f"beyond the {self._kept} kept, a pole is not clearly stable")
        return float(below if below == -np.inf else (above + below) / 2)

    @cached_property
    def _exact(self) -> tuple[Term, Term]:
        bits = 2 * PRECISIONS[0] + 32 * self._order
        with ctx.workprec(bits):
            N, d = self.written.fraction()
            tops, d = [self._in_y(n) for n in N.flat], self._in_y(d)
        with ctx.workprec(bits if self._kept else PRECISIONS[0]):
            roots = [root for root, count in d.complex_roots() for _ in range(count)]
        poles = np.array(roots, dtype=complex)
        keep = self.excess(poles) > self._threshold(poles)
        with ctx.workprec(bits):
            tops = [acb_poly(top / d[d.degree()]) for top in tops]
            own, first = [acb_poly([])] * len(tops), acb_poly([1])
            second = acb_poly(d / d[d.degree()])
            if self._kept:
                first, second = (
                    acb_poly.from_roots([roots[k] for k in np.flatnonzero(side)])
                    for side in (keep, ~keep)
                )
                own = _partial_numerators(tops, first, second)
                tops = [(top - n * second) // first for top, n in zip(tops, own, strict=True)]
        return (
            Term(_ratios(own, first, N.shape, bits), poles[keep]),
            Term(_ratios(tops, second, N.shape, bits), poles[~keep]),
        )

    def _in_y(self, p: Any) -> Any:
        p = p(type(p)([1, 1])) if self.dt else p
        if isinstance(p, fmpq_poly):
            return p
        # Midpoints split a repeated pole, and the roots of a tighter cluster take longer to part.
        with ctx.workprec(2 * PRECISIONS[0] + 4 * self._order):
            return rational_polynomial(arb_poly([0 if c.contains(0) else +c for c in p.coeffs()]))

    @cached_property
    def _floating(self) -> tuple[Term, Term]:
        A, B, C, D = self.written.matrices(floating=True)
        A, scaling = scipy.linalg.matrix_balance(A - np.eye(len(A)) * bool(self.dt), permute=False)
        B, C, k = np.linalg.solve(scaling, B), C @ scaling, self._kept
        size = float(np.linalg.norm(A, 1)) + bool(self.dt)
        limit = self._threshold(np.linalg.eigvals(A).astype(complex))
        if k:
            A, U, found = scipy.linalg.schur(
                A, sort=lambda re, im: self.excess(np.array(re + 1j * im)) > limit
            )
            if found != k:
                raise NumericalError("the referee cannot part the kept poles from the rest")
            B, C = U.T @ B, C @ U
            if k < len(A):
                X = scipy.linalg.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
                B[:k] -= X @ B[k:]
                C[:, k:] += C[:, :k] @ X
        return (
            _by_lapack(A[:k, :k], B[:k], C[:, :k], 0 * D, size),
            _by_lapack(A[k:, k:], B[k:], C[:, k:], D, size),
        )


def _partial_numerators(tops: list[Any], first: Any, second: Any) -> list[Any]:
    """For each top, the n in top / (first second) = n / first + a ratio over `second`."""
    k = first.degree()

    def remainders(polynomials: list[Any]) -> Any:
        reduced = [p % first for p in polynomials]
        return acb_mat([[p[i] for p in reduced] for i in range(k)])

    shifted = [second * acb_poly([0] * power + [1]) for power in range(k)]
    try:
        found = as_table(remainders(shifted).solve(remainders(tops)))
    except ZeroDivisionError:
        raise NumericalError("the referee cannot part the kept poles from the rest") from None
    return [acb_poly(list(column)) for column in found.T]


def _ratios(tops: list[Any], bottom: Any, shape: tuple[int, ...], bits: int) -> Respond:
    def respond(points: ComplexArray) -> tuple[ComplexArray, RealArray]:
        balls = []
        with ctx.workprec(bits):
            for y in map(acb, points.tolist()):
                below = bottom(y)
                balls += [top(y) / below for top in tops]
        values = np.array(balls, dtype=complex).reshape(len(points), *shape)
        radii = np.array([float(ball.rad()) for ball in balls]).reshape(values.shape)
        return values, (radii + 4 * EPS * np.abs(values)).sum(axis=(1, 2))

    return respond


def _by_lapack(A: RealArray, B: RealArray, C: RealArray, D: RealArray, size: float) -> Term:
    """Rounding moves each pole by about EPS times `size`, the norm of the matrix it came from."""
    if not len(A):
        return Term(
            lambda y: (np.tile(D + 0j, (len(y), 1, 1)), np.zeros(len(y))), np.zeros(0, complex)
        )
    plain, poles = resolvent(A, B, C, 0 * D)

    def respond(points: ComplexArray) -> tuple[ComplexArray, RealArray]:
        values, nearest = plain(points), np.abs(points[:, None] - poles).min(axis=1)
        moved = _gains(values) * (len(A) + size / nearest)
        return values + D, 10 * EPS * (moved + np.abs(D).sum())

    return Term(respond, poles)


def _gains(values: ComplexArray) -> RealArray:
    if not np.isfinite(values).all():
        raise NumericalError("the referee cannot evaluate the model")
    return np.asarray(np.linalg.norm(values, 2, axis=(1, 2)))


class ModelError:
    """G - H, or the difference of their stable parts if `stable_only` or a pole is marginal.

    At a marginal pole the last digit of a residue makes G - H infinite; see `kept_mismatch`.
    """

    def __init__(self, G: SplitModel, H: SplitModel, stable_only: bool = False) -> None:
        self.dt = G.dt
        self._terms = [G.terms(), H.terms()]
        kept, stable = (term.poles for term in self._terms[0])
        self._slowest = float(
            np.abs(stable if len(stable) else kept[kept != 0]).min(initial=np.inf)
        )
        if self._slowest == np.inf:
            self._slowest = 1.0
        reach = _MARGINAL * np.maximum(np.abs(kept), self._slowest)
        self.keeps_stable_pole = bool((G.excess(kept) < -reach / np.sqrt(_MARGINAL)).any())
        self._parts = (1,) if stable_only or (G.excess(kept) <= reach).any() else (0, 1)
        if G.is_floating and G.can_be_exact and not stable_only:
            gains, rounding = self._sampled(self._first_grid())
            if rounding.max() > _RESOLVED * gains.max():
                self._terms = [G.terms(exact=True), H.terms(exact=True)]

    def at(self, omega: float) -> Bracket:
        s = min(abs(np.tan(omega * self.dt / 2)) if self.dt else omega, self._first_grid()[-1])
        (gain,), (rounding,) = self._sampled(np.array([s]))
        return Bracket(max(gain - rounding, 0.0), gain + rounding)

    def peak(self, gap: float = GAP) -> PeakError:
        """With room to spare, so that `is_below` confirms it on any machine."""
        s, gains, rounding = self._refined(lambda highest: highest * (1 + gap))
        best = int(np.argmax(gains - rounding))
        ends = (end for end in (0, len(s) - 1) if gains[end] >= gains[best] * (1 - gap / 100))
        best = next(ends, best)
        omega = np.inf if best == len(s) - 1 else s[best]
        return PeakError(
            float(max(gains[best] * (1 - gap / 10) - 2 * rounding[best], 0.0)),
            float((gains + rounding).max() * (1 + 2 * gap) + rounding.max()),
            float(2 * np.arctan(omega) / self.dt if self.dt else omega),
        )

    def is_below(self, level: float) -> bool:
        _, gains, rounding = self._refined(lambda highest: level)
        return bool((gains + rounding).max() <= level)

    def kept_mismatch(self) -> tuple[float, float]:
        """Near their poles, the kept parts' largest relative difference and least size."""
        (kept, stable), (other, _) = self._terms
        if not len(kept.poles):
            return 0.0, 0.0
        outward = np.exp(1j * np.angle(1 + kept.poles)) if self.dt else np.ones(len(kept.poles))
        beyond = np.abs(kept.poles) + self._slowest
        steps = np.concatenate([np.full_like(beyond, self._slowest), beyond, 10 * beyond])
        points = np.tile(kept.poles, 3) + 0.93 * np.tile(outward, 3) * steps
        ours, theirs, rest = (term.respond(points)[0] for term in (kept, other, stable))
        sizes = _gains(ours) + _gains(rest) + np.finfo(float).tiny
        return float((_gains(ours - theirs) / sizes).max()), float(_gains(ours).min())

    def _poles(self) -> ComplexArray:
        y = np.concatenate([terms[k].poles for terms in self._terms for k in self._parts])
        return np.asarray(y / (y + 2) if self.dt else y)

    def _first_grid(self) -> RealArray:
        poles = self._poles()
        far = _FAR * np.abs(poles).max(initial=1.0)
        return np.unique(np.concatenate([[0.0, far], np.abs(poles), np.abs(poles.imag)]))

    def _sampled(self, s: RealArray) -> tuple[RealArray, RealArray]:
        found: list[Any] = []
        for batch in np.array_split(1j * s, len(s) // _BATCH + 1):
            y = 2 * batch / (1 - batch) if self.dt else batch
            ours, theirs = ([terms[k].respond(y) for k in self._parts] for terms in self._terms)
            error = sum(a[0] - b[0] for a, b in zip(ours, theirs, strict=True))
            found.append([_gains(np.asarray(error)), sum(each[1] for each in ours + theirs)])
        gains, rounding = np.hstack(found)
        return gains, rounding

    def _refined(self, level_for: Callable[[float], float]) -> tuple[RealArray, ...]:
        """Samples that exclude a peak above the level, or of which one exceeds it."""
        poles, more = self._poles(), self._first_grid()
        table = np.zeros((4, 0))
        for _ in range(_ROUNDS):
            phase = sum((np.arctan2(more - p.imag, abs(p.real)) for p in poles), 0 * more)
            table = np.hstack([table, [more, *self._sampled(more), phase]])
            s, gains, rounding, phase = table = table[:, np.argsort(table[0])]
            highest = float((gains + rounding).max())
            level = level_for(highest)
            if not highest <= level or not level:
                return s, gains, rounding
            room = np.arccos((gains + rounding) / level)
            doubtful = np.flatnonzero(room[:-1] + room[1:] < np.diff(phase))
            if not len(doubtful):
                return s, gains, rounding
            low, high = s[doubtful], s[doubtful + 1]
            more = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 4)
            if len(s) > _MOST_SAMPLES:
                break
        raise NumericalError("the referee cannot bound the error between its samples")


def hankel_values(written: Written) -> RealArray:
    """Of a stable model that is close to balanced, so that its Gramians keep their digits."""
    A, B, C, _ = written.matrices(floating=True)
    if not len(A):
        return np.zeros(0)
    if written.dt:
        inverse = np.linalg.inv(A + np.eye(len(A)))
        A, B, C = inverse @ (A - np.eye(len(A))), np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse
    factors = []
    for M, drive in ((A, B), (A.T, C.T)):
        X = np.zeros_like(M)
        for _ in range(3):  # A stiff model needs the refinement.
            X += scipy.linalg.solve_continuous_lyapunov(M, -(M @ X + X @ M.T + drive @ drive.T))
        values, U = np.linalg.eigh((X + X.T) / 2)
        factors.append(U * np.sqrt(np.maximum(values, 0)))
    return np.linalg.svd(factors[1].T @ factors[0], compute_uv=False)
