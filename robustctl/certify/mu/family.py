"""The referee's checks of a cover: it holds each listed plant, and each loop is as stated.

G = (I + Delta w) G_0 for some Delta of size at most 1 just if, by Douglas's lemma,

    (G - G_0)* (G - G_0) <= |w|^2 G_0* G_0.

That Delta need not be stable. But if G has as many unstable poles as G_0, and the same marginal
ones, the Nyquist criterion carries a bound on mu over to it (Doyle and Stein, 1981).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce, wraps
from typing import Any

import numpy as np
from flint import acb, acb_poly, arb, ctx, fmpq, fmpq_poly

from robustctl.certify import referee
from robustctl.certify.balls import PRECISIONS, rational, rational_polynomial
from robustctl.certify.mu.boundary import unstable_poles
from robustctl.certify.mu.certificate import MuBracket
from robustctl.certify.mu.referee import SAME_BOUND, guarded
from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController
from robustctl.certify.roots import bilinear_image
from robustctl.certify.written import Written
from robustctl.outcome import Check, Evidence, Status
from robustctl.uncertain.family import Cover, FamilyProblem, ListedTable
from robustctl.uncertain.model import Model

_SAME_FREQUENCY = fmpq(2) ** -500
_END = arb(2) ** 100  # rounding a held model's 512 bits leaves false roots only beyond this
_TURN, _TAYLOR_TERMS = fmpq(4), 26  # radians, at which the next term is 1e-11
_MIRROR = fmpq_poly([0, -1])

Checks = Callable[[Any, Any, Status], list[Check]]


def checking_cover(check: Checks) -> Checks:
    """A method's check, which for a family runs on the stored cover, once that is confirmed."""

    @wraps(check)
    def checked(problem: Any, result: Any, status: Status) -> list[Check]:
        cover = result.cover
        if isinstance(problem, FamilyProblem) != (cover is not None):
            return [Check("cover", False, "there is one just if the problem has `plants`")]
        if cover is None:
            return check(problem, result, status)
        checks = cover_checks(problem, cover)
        if not all(each.passed for each in checks):
            return checks
        inner = problem.covered(cover)
        closed = inner.written if isinstance(inner.written, WrittenClosedLoop) else None
        if K := getattr(result, "controller", None):
            loop = closed.loop if closed else inner.written
            closed = WrittenClosedLoop(loop, WrittenController(K.system, K.feedback))
        gain = getattr(result, "gain", result.mu)
        fault = guarded(lambda: _listed_fault(problem, cover, closed, result.mu, gain, status))
        agrees = "each model's own loop agrees with the bound"
        checks.append(Check.of("listed plants", fault, agrees, Evidence.SAMPLED))
        # An unstable plant fails the problem whatever mu is.
        is_witnessed = False in cover.stable and result.mu is not None
        return checks + check(inner, result, Status.INCONCLUSIVE if is_witnessed else status)

    return checked


def cover_checks(problem: FamilyProblem, cover: Cover) -> list[Check]:
    family, nominal = problem.family, problem.nominal(cover)
    if cover.type not in family.places:
        return [Check("cover", False, f"this problem allows no {cover.type} cover")]
    weight, checks = cover.weight.model(family.dt), []
    for number, member in enumerate(family.members, 1):
        fault = pole_fault(member, nominal)
        with ctx.workprec(PRECISIONS[1]):
            if isinstance(member, ListedTable):
                fault = fault or _table_fault(member, nominal, weight, cover.type)
                where, evidence = "at its samples only", Evidence.SAMPLED
            else:
                fault = fault or _model_fault(member, nominal, weight, cover.type)
                where = "at every frequency"
                evidence = Evidence.FLOATING if member.zoh or nominal.zoh else Evidence.EXACT
        checks.append(Check.of(f"cover of plant {number}", fault, f"it holds {where}", evidence))
    return checks


def pole_fault(member: Model | ListedTable, nominal: Model) -> str | None:
    """Why no cover round `nominal` says anything of the stability of `member`."""
    due = unstable_poles(nominal)
    if isinstance(member, ListedTable):
        beyond, marginal = member.unstable_poles, (fmpq(),) * member.integrators
    else:
        beyond, marginal = (found := unstable_poles(member)).beyond, found.frequencies
    if beyond != due.beyond:
        return f"it has {beyond} unstable pole(s), and the nominal plant has {due.beyond}"
    pairs = zip(marginal, due.frequencies, strict=False)
    if len(marginal) != len(due.frequencies) or any(abs(a - b) > _SAME_FREQUENCY for a, b in pairs):
        return "its integrators and undamped poles are not those of the nominal plant"
    return None


def _fraction(model: Model) -> tuple[np.ndarray, Any]:
    """Without any continuous dead time."""
    N, d = Written(model if model.dt else replace(model, delay=0.0)).fraction()
    return _each(rational_polynomial, N), rational_polynomial(d)


def _each(function: Callable[[Any], Any], matrix: np.ndarray) -> np.ndarray:
    mapped = np.empty(matrix.shape, dtype=object)
    for place, entry in np.ndenumerate(matrix):
        mapped[place] = function(entry)
    return mapped


def _table_fault(table: ListedTable, nominal: Model, weight: Model, place: str) -> str | None:
    (N, d), (M, e), samples = _fraction(nominal), _fraction(weight), table.samples
    polynomials = [acb_poly(p) for p in (N[0, 0], d, M[0, 0], e)]
    radii = np.zeros(len(samples.omega)) if samples.radius is None else samples.radius
    dt = rational(nominal.dt or 0.0)
    for omega, value, radius in zip(
        samples.omega.tolist(), samples.values.tolist(), radii.tolist(), strict=True
    ):
        x = (acb(0, omega) * dt).exp() if dt else acb(0, omega)
        num, den, above, below = (p(x) for p in polynomials)
        num *= 1 if dt else (-x * rational(nominal.delay)).exp()
        allowed = abs(above / below) * (1 if place == "additive" else abs(num / den))
        if not abs(acb(value) - num / den) + radius <= allowed:
            return f"the sample at {omega:.6g} rad/s lies outside it"
    return None


def _model_fault(member: Model, nominal: Model, weight: Model, place: str) -> str | None:
    (N, d), (N0, d0), (M, e) = map(_fraction, (member, nominal, weight))
    error = _each(lambda p: p * d0, N) - _each(lambda p: p * d, N0)
    reference = _each(lambda p: p * d, N0)
    if place == "additive":
        reference = _each(lambda unit: d * d0 * int(unit), np.eye(N.shape[1]))
    elif place == "input":
        error, reference = error.T, reference.T
    if lag := 0 if nominal.dt else rational(member.delay) - rational(nominal.delay):
        parts = [_each(lambda p: p * d0 * e, N), _each(lambda p: p * d * e, N0)]
        parts.append(_each(lambda p: p * M[0, 0], reference))
        a, b, bound = (each[0, 0] for each in _on_axis(parts, None))
        return None if _covers_delayed(a, b, bound, lag) else "at some frequency it lies outside"
    if not any(error.flat):
        return None
    error, reference = _on_axis([error, reference], nominal.dt)
    above, below = (p[0, 0] for p in _on_axis([M, _each(lambda _: e, M)], nominal.dt))
    allowed, found = _gram(reference, above), _gram(error, below)
    inexact = member.zoh or nominal.zoh
    if all(_is_positive(minor, inexact) for minor in _leading_minors(allowed - found)):
        return None
    return "at some frequency it lies outside"


def _covers_delayed(a: Any, b: Any, bound: Any, lag: Any) -> bool:
    """Whether |a exp(-lag s) - b| <= |bound| on the axis, where P + A cos + B sin >= 0.

    Up to a phase of _TURN, the cosine and the sine lie within the next term of their Taylor
    polynomials, and the inequality is linear in both. Beyond, it must hold for every phase.
    """
    P = _parts(bound * bound(_MIRROR) - a * a(_MIRROR) - b * b(_MIRROR))[0]
    A, B = _parts(2 * a * b(_MIRROR))
    *terms, last = (lag**k / math.factorial(k) for k in range(_TAYLOR_TERMS + 1))
    cosine, sine = _parts(fmpq_poly(terms))
    rest, end = fmpq_poly([0] * _TAYLOR_TERMS + [last]), _TURN / abs(lag)
    near = (P + A * (cosine + i * rest) + B * (sine + k * rest) for i in (1, -1) for k in (1, -1))
    is_near = all(_stays_positive(p, fmpq(0), end) for p in near)
    return is_near and all(_stays_positive(p, end, None) for p in (P, P * P - A * A - B * B))


def _parts(p: Any) -> tuple[Any, Any]:
    """The real and the imaginary part of p(j omega), as polynomials in omega."""
    turned = [(k % 2, -c if k % 4 > 1 else c) for k, c in enumerate(p.coeffs())]
    real, imaginary = (fmpq_poly([c * int(odd == part) for odd, c in turned]) for part in (0, 1))
    return real, imaginary


def _stays_positive(p: Any, low: Any, high: Any | None) -> bool:
    """Between the ends, of which the upper may be infinite."""
    if not p(low + 1 if high is None else (low + high) / 2) > 0:
        return False
    with ctx.workprec(64):
        real = [root.real for root, _ in p.complex_roots() if root.imag.is_zero()]
        return all(x <= low or (high is not None and x > high) for x in real)


def _on_axis(matrices: list[np.ndarray], dt: float | None) -> list[np.ndarray]:
    """Without their common factor, and in a variable that is imaginary on the boundary."""
    entries = [p for matrix in matrices for p in matrix.flat]
    common = reduce(lambda a, b: a.gcd(b), entries)
    degree = max(p.degree() for p in entries) - common.degree()
    return [
        _each(lambda p: bilinear_image(p // common, degree) if dt else p // common, matrix)
        for matrix in matrices
    ]


def _gram(matrix: np.ndarray, factor: Any) -> np.ndarray:
    """|factor|^2 matrix* matrix, for an imaginary argument."""
    scaled = _each(lambda p: p * factor, matrix)
    return _each(lambda p: p(_MIRROR), scaled).T @ scaled


def _leading_minors(H: np.ndarray) -> list[Any]:
    """By fraction-free elimination (Bareiss, 1968), up to the first that is zero."""
    minors = [fmpq_poly([1])]
    for k in range(len(H)):
        minors.append(H[k, k])
        if H[k, k].is_zero():
            break
        for i, j in np.ndindex(H.shape):
            if min(i, j) > k:
                H[i, j] = (H[i, j] * H[k, k] - H[i, k] * H[k, j]) // minors[-2]
    return minors[1:]


def _is_positive(even: Any, inexact: bool) -> bool:
    """Whether p(j v) > 0 for all real v but a few, at which it touches zero."""
    p = fmpq_poly(even.coeffs()[0::2])(_MIRROR)
    if p.is_zero() or all(c >= 0 for c in p.coeffs()):
        return not p.is_zero()
    content, factors = p.factor_squarefree()
    odd = reduce(lambda a, b: a * b, (f for f, count in factors if count % 2), fmpq_poly([content]))
    with ctx.workprec(64):
        real = [root.real for root, _ in odd.complex_roots() if root.imag.is_zero()]
    crossings = [x for x in real if not x <= 0 and not (inexact and (x > _END or x * _END < 1))]
    return not crossings and odd(1) > 0


def _listed_fault(
    problem: FamilyProblem,
    cover: Cover,
    closed: WrittenClosedLoop | None,
    mu: MuBracket | None,
    gain: MuBracket | None,
    status: Status,
) -> str | None:
    """`gain` bounds that of the performance block, for every plant in the cover, if mu < 1."""
    members = problem.family.members
    if len(cover.stable) != len(members):
        return "there is not one verdict for each"
    for number, (member, stated) in enumerate(zip(members, cover.stable, strict=True), 1):
        own = None
        if closed and isinstance(member, Model):
            own = WrittenClosedLoop(replace(closed.loop, plant=member), closed.controller)
        if stated != (own and bool(own.stability({}))):
            return f"the verdict on the stability of plant {number} is wrong"
        if stated is False and (status is Status.OK or (mu and mu.upper < 1)):
            return f"the loop round plant {number} is unstable"
        if own and mu and gain and mu.upper < 1 and own.loop.performance:
            _, disturbances, errors = own.loop.blocks[-1]
            p, m = own.loop.measurements, own.loop.controls
            found = (
                np.array([-(gain.frequency or 1.0) + 0j])
                if own.has_dead_time
                else own.nominal_poles
            )
            seeded = referee.seeded_frequencies(found, problem.family.dt)
            for omega in (gain.frequency or 0.0, *seeded[:4]):
                if omega == np.inf and own.has_dead_time:
                    continue
                block = own.response(omega, {})[-p - errors : -p, -m - disturbances : -m]
                if np.linalg.norm(block, 2) > gain.upper * (1 + SAME_BOUND):
                    return f"the gain of plant {number} exceeds the bound at {omega:.6g} rad/s"
    return None
