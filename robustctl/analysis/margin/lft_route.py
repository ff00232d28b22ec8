"""Every margin of a loop by the LFT route: the box, the radius, each reach, and the classical."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from robustctl.algebra.expression import exact
from robustctl.analysis.margin.lft import find_witness, lft_reach
from robustctl.analysis.margin.lft_growth import Growth, GrowthSearch
from robustctl.analysis.margin.written_witness import Found, PointLoop, centre_of, least
from robustctl.certify.margin.blocks import Box, alone
from robustctl.certify.margin.domain import ModelLimit, along
from robustctl.certify.margin.figures import shares
from robustctl.certify.margin.lft_check import radius_within_box
from robustctl.certify.margin.result import TOUCHING, MarginResult, Reach
from robustctl.certify.margin.view import EXACT, LoopView
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.classical import Classical, LoopGain, classical_margins
from robustctl.lti.delay import delayed_series
from robustctl.lti.delay_margins import delayed_margins
from robustctl.lti.delay_stability import delay_stability
from robustctl.lti.transfer import exact_ratio
from robustctl.outcome import Bracket, Effort
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.model import Parameter
from robustctl.uncertain.polynomial.family import Ball, Norm
from robustctl.uncertain.polynomial.region import Region

# The changes of one parameter, beside its value, at which a loop that is not rational is tried.
TRIAL_CHANGES = (0.1, 0.3, 0.6, 0.9, 0.999, 1.3, 2.0, 4.0, 10.0, 30.0, 100.0, 1e3, 1e4)
REACH_ACCURACY = 4
INNER_SPANS = (4.0, 100.0)  # A view of a wide interval is too coarse near the nominal value.
PEAK_STEPS, GOLDEN = 24, 0.382
PLAIN_PEAK = 1e-6  # relative; a lower one may be the rounding of a pole that does not move
AT_NOMINAL = 1e-14  # of a parameter's scale; bisection towards a nominal 0 stops below this
# Classical margins are exact up to this order times bits of a coefficient, and else in floating
# point up to this many states. Beyond either they take longer than all the rest.
MOST_EXACT_SIZE, MOST_SWEPT_STATES = 400_000, 130
ROUNDED_POLE = 1e11  # a gain margin beyond this comes of rounding a pole or zero off the boundary


def analyse_lft(loop: FeedbackLoop, effort: Effort, ranges_only: bool = False) -> MarginResult:
    """With `ranges_only`, the radius is only what the box implies, and nothing follows it."""
    points = PointLoop(loop)
    result = _nominal(points)
    box, radius, exact_view = Growth(), Growth(), None
    if loop.box is not None:
        effort.progress("bounding the box")
        result, box = _with_box(points, loop.box, result, effort)
        if result.box:
            effort.headway.best = f"box in [{result.box.lower:.5g}, {result.box.upper:.5g}]"
    ends: dict[str, list[Found | None]] = {}
    if result.nominal_stable:
        known = radius_within_box(loop, result.box)
        if not (loop.parameters or loop.uncertainty):
            known = math.inf
        elif loop.covariance:  # Its radius is found afterwards.
            known = 0.0
            with suppress(ProblemError):
                exact_view = LoopView(loop, loop.ball, math.inf, EXACT)
        elif loop.box is None or not (ranges_only or effort.spent()):
            effort.progress("bounding the radius")
            search = GrowthSearch(points, loop.ball, loop.tolerance, effort, known)
            radius, exact_view = search.run(box.found), search.exact
        if not ranges_only:
            effort.progress("moving each parameter alone")
            ends = _ends(points, exact_view, [box.found, radius.found], effort)
        nearest = least([radius.found, *(end for pair in ends.values() for end in pair)])
        stands = radius.found and nearest and radius.found.size <= nearest.size * (1 + TOUCHING)
        if not (stands or loop.covariance):
            radius = replace(radius, found=nearest)
        witness = radius.found.witness if radius.found else None
        parts = shares(loop.ball, witness)
        result = replace(
            result,
            radius=_bracket(radius, known),
            witness=witness,
            lft_certificate=radius.proof,
            reach={
                p.name: _reach(p, ends[p.name], parts) for p in loop.parameters if p.name in ends
            },
        )
    if loop.has_classical_margins and not (ranges_only or effort.spent()):
        result = replace(result, classical=nominal_margins(loop, effort))
    deciding = radius if loop.box is None else box
    limit = (deciding.found and deciding.found.limit) or ModelLimit()
    return replace(
        result,
        blocks=(deciding.proof and deciding.sizes) or {},
        vanishing_denominator=limit.denominator,
        domain_limit=limit.domain,
    )


def box_gives_radius(loop: FeedbackLoop, box: Bracket | None, effort: Effort) -> bool:
    """Whether a rational loop has a witness just outside the largest ball in its proven box."""
    most = radius_within_box(loop, box) * (1 + loop.tolerance)
    try:
        pieces = LoopView(loop, loop.ball, math.inf, EXACT).pieces if most else []
    except ProblemError:
        return False
    witnesses = (find_witness(*piece, effort) for piece in pieces)
    return any(each and each.size <= most for each in witnesses)


def _nominal(points: PointLoop) -> MarginResult:
    closed, roots = points.loop.proper.closed({}), points.roots({})
    if closed.delays:
        verdict = delay_stability(closed)
        stable, neutral = verdict.stable, verdict.neutral
        if stable is None and verdict.root is None:
            raise NumericalError(f"the nominal loop's stability is undecided, as {verdict.cause}")
        if verdict.root is not None and roots is not None:
            shift = points.loop.proper.shift
            found = np.append(verdict.root, roots[roots.imag >= 0] + shift)
            roots = points.listed(found, rightmost=True)
    else:
        stable, neutral = points.is_stable({}), False
    return MarginResult(
        nominal_stable=bool(stable),
        poles=np.zeros(0, dtype=complex) if roots is None else roots,
        radius=Bracket(0.0, 0.0),
        route="lft",
        neutral=neutral,
    )


def _bracket(growth: Growth, known: float = 0.0) -> Bracket:
    lower = max(growth.proof.lower if growth.proof else 0.0, known)
    return Bracket(lower, growth.found.size if growth.found else math.inf)


def _with_box(
    points: PointLoop, box: Ball, result: MarginResult, effort: Effort
) -> tuple[MarginResult, Growth]:
    loop, centre = points.loop, centre_of(box)
    if not (result.nominal_stable if box.centre == loop.ball.centre else points.is_stable(centre)):
        return replace(result, box=Bracket(0.0, 0.0), counterexample=centre), Growth()
    if not (box.scales or loop.uncertainty):
        return replace(result, box=Bracket(math.inf, math.inf)), Growth()
    growth = GrowthSearch(points, box, loop.tolerance, effort).run()
    found = growth.found
    return replace(
        result,
        box=_bracket(growth),
        box_witness=found.witness if found else None,
        box_lft_certificate=growth.proof,
        counterexample=_counterexample(points, box, found) if found else None,
    ), growth


def _counterexample(points: PointLoop, box: Ball, found: Found) -> dict[str, float] | None:
    """A point of the declared ranges that is not stable, on the ray through the witness."""
    if found.size > 1 + TOUCHING or found.witness.perturbation:
        return None
    centre, ranges = centre_of(box), {p.name: p.range for p in points.loop.parameters if p.range}
    for stretch in (1 / found.size, 1.1, 1.001, 1.0):
        point = along(centre, found.witness.parameters, stretch)
        for name, ends in ranges.items():
            room = TOUCHING * ends.half_width
            point[name] = ends.low if point[name] < ends.low + room else point[name]
            point[name] = ends.high if point[name] > ends.high - room else point[name]
        if points.domain.limit(point, point) or points.is_stable(point) is False:
            return point
    return None


def _ends(
    points: PointLoop, view: LoopView | None, known: list[Found | None], effort: Effort
) -> dict[str, list[Found | None]]:
    """Where stability ends as each parameter alone falls and rises. One in doubt is left out."""
    found, parameters = {}, points.loop.parameters
    for p in effort.counted(parameters, len(parameters), "parameters"):
        if effort.spent():
            break
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            if view:
                found[p.name] = _exact_ends(points, view, p)
            else:
                hints = [each.witness.parameters[p.name] - p.nominal for each in known if each]
                found[p.name] = [_end(points, p, sign, hints) for sign in (-1, 1)]
    return found


def _moved(points: PointLoop, p: Parameter, change: float) -> dict[str, float]:
    return centre_of(points.loop.ball) | {p.name: p.nominal + change}


def _exact_ends(points: PointLoop, view: LoopView, p: Parameter) -> list[Found | None]:
    sizes: list[list[float]] = [[], []]
    for M, ball in view.pieces if p.name in view.names else ():
        reach = lft_reach(M, ball.structure, view.names.index(p.name))
        for side, end in zip(sizes, (reach.down, reach.up), strict=True):
            side += [end.size] if end else []
    ends = []
    for sign, side in zip((-1, 1), sizes, strict=True):
        point = _moved(points, p, sign * p.weight * min(side, default=0.0))
        ends.append(points.on_ray(view.ball, point) if side else None)
        if side and not ends[-1]:
            raise NumericalError("the view is ill-posed where the written loop is not")
    return ends


def _scale(p: Parameter) -> float:
    return abs(p.nominal) or (p.range.high - p.range.low if p.range else 0.0) or p.weight


def _end(points: PointLoop, p: Parameter, sign: int, hints: list[float]) -> Found | None:
    """Trial values bound the interval, and views of it find the crossings that they step over.

    `hints` are the changes of this parameter at witnesses that are known.
    """

    def excess(size: float) -> float:
        point = _moved(points, p, sign * size)
        return math.inf if points.domain.limit(centre, point) else points.excess(point)

    centre = centre_of(points.loop.ball)
    scale, end, tried = _scale(p), None, [(0.0, excess(0.0))]
    sizes = {scale * each for each in TRIAL_CHANGES}
    sizes |= {sign * each for each in hints if sign * each > TOUCHING * scale}
    for size in sorted(sizes):
        ends = (_moved(points, p, sign * each) for each in (tried[-1][0], size))
        if zero := points.domain.zero_between(*ends):
            size = abs(zero[p.name] - p.nominal)
        tried.append((size, excess(size)))
        size, value = tried[-1] if tried[-1][1] > 0 else _peak(excess, tried[-3:])
        if value > 0:
            if not (end := points.on_ray(points.loop.ball, _moved(points, p, sign * size))):
                raise NumericalError("the end of a reach could not be confirmed")
            tried.pop()
            break
    last = tried[-1][0]
    widest = end.size * p.weight * 0.99 if end else last
    for span in (scale * each for each in INNER_SPANS if 2 * scale * each < widest):
        with suppress(NumericalError, ProblemError):
            if nearer := _crossing_within(points, p, sign * span):
                return least([end, nearer])
    for span in (widest, last, last / 30) if widest > AT_NOMINAL * scale else ():
        with suppress(NumericalError, ProblemError):
            return least([end, _crossing_within(points, p, sign * span) if span else None])
    return end


def _peak(
    excess: Callable[[float], float], samples: list[tuple[float, float]]
) -> tuple[float, float]:
    """Where a pole that nears the boundary turns back, it may have crossed between the samples."""
    if len(samples) < 3:
        return samples[-1]
    (low, before), (at, value), (high, after) = samples
    for _ in range(PEAK_STEPS if value - max(before, after) > PLAIN_PEAK * abs(value) else 0):
        trial = at + GOLDEN * max(low - at, high - at, key=abs)
        if (found := excess(trial)) > value:
            low, high = (at, high) if trial > at else (low, at)
            at, value = trial, found
        else:
            low, high = (low, trial) if trial > at else (trial, high)
        if value > 0:
            break
    return at, value


def _crossing_within(points: PointLoop, p: Parameter, span: float) -> Found | None:
    loop, sign = points.loop, math.copysign(1, span)
    centre = {**loop.ball.centre, p.name: exact(p.nominal + span / 2)}
    ball = Ball(centre, {p.name: exact(abs(span) / 2)}, Norm.BOX)
    view = LoopView(replace(loop, uncertainty=()), ball, 1.0, REACH_ACCURACY)
    found = []
    for M, blocks in view.pieces if view.names else ():
        part, one = alone(M, blocks.structure, 0)
        # The loop as seen from the nominal value, which is at one end of the view's range.
        nominal = Box(one.structure, np.array([-sign - 1]), np.array([-sign + 1])).system(part)
        reach = lft_reach(nominal, one.structure, 0)
        if (first := reach.up if sign > 0 else reach.down) and first.size < 2:
            found.append(points.on_ray(loop.ball, _moved(points, p, first.size * span / 2)))
    return least(found)


def _reach(p: Parameter, ends: list[Found | None], parts: dict[str, float]) -> Reach:
    low, high = (
        end.witness.parameters[p.name] if end else sign * math.inf
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    # An end lies just past the boundary, which would make a mass of zero look negative.
    least_size = TOUCHING / 5 * abs(p.nominal) or AT_NOMINAL * _scale(p)
    low, high = (0.0 if abs(x) < least_size else x for x in (low, high))
    return Reach(low, high, min(p.nominal - low, high - p.nominal) / p.weight, parts.get(p.name))


def nominal_margins(loop: FeedbackLoop, effort: Effort) -> Classical | None:
    dt = loop.region.dt
    G, K = (replace(loop, region=Region()) if loop.proper.shift else loop).proper.systems({})
    L = delayed_series(G, K) if G.inputs == 1 else delayed_series(K, G)
    order = L.system.order
    bits = (max(exact(x).denominator.bit_length() for x in np.unique(row)) for row in L.system.A)
    is_long = order * sum(bits) > MOST_EXACT_SIZE
    if L.delays or (is_long and not dt):
        return delayed_margins(L) if order <= MOST_SWEPT_STATES else None
    if order > MOST_SWEPT_STATES and (effort.time_limit or is_long):
        return None  # Exact algebra cannot be interrupted.
    top, bottom = exact_ratio(L.system, exact)
    top = [Fraction(0)] * (len(bottom) - len(top)) + top
    found = classical_margins(LoopGain(tuple(top[::-1]), tuple(bottom[::-1]), dt))
    if found and found.gain_margin_up > ROUNDED_POLE:
        found = replace(found, gain_margin_up=math.inf, gain_margin_up_frequency=None)
    if found and found.gain_margin_down < 1 / ROUNDED_POLE:
        found = replace(found, gain_margin_down=0.0, gain_margin_down_frequency=None)
    return found
