"""Confirm a margin of the LFT route: each proof on its view, and everything on the written loop."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from flint import fmpq_poly

from robustctl.algebra.arrays import ComplexArray
from robustctl.algebra.integer_polynomials import to_fraction
from robustctl.certify import referee
from robustctl.certify.delay_margins import check_margins as check_swept
from robustctl.certify.margin.classical import check_classical
from robustctl.certify.margin.domain import ModelLimit, along
from robustctl.certify.margin.figures import shares
from robustctl.certify.margin.lft import certificate_fault
from robustctl.certify.margin.result import (
    LftProof,
    Margin,
    MarginResult,
    MarginWitness,
    implied_status,
)
from robustctl.certify.margin.view import EXACT, LoopView
from robustctl.certify.margin.written_loop import RefereedLoop, witness_size
from robustctl.certify.mu.boundary import unstable_poles
from robustctl.certify.written import Written
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.classical import Classical, LoopGain
from robustctl.outcome import Bracket, Check, Evidence, Status, close
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.family import Ball

INWARDS = 1 - 1e-12
SEEDED_SHARES = (0.6, 0.95)  # of the level
SEEDED_FREQUENCIES = 5
REACH_SHARES = (0.5, 0.99)
ENDLESS_CHANGES = (0.6, 4.0)  # of a parameter's value, where its reach has no end
_SAME_POLES = 1e-5
_NEAR_ROOT = 1e-4


def radius_within_box(loop: FeedbackLoop, box: Bracket | None) -> float:
    """The largest ball about the nominal values that lies within the proven box."""
    if loop.box is None or box is None or loop.box.scales.keys() != loop.ball.scales.keys():
        return 0.0
    sizes = [box.lower] if loop.uncertainty else []
    for name, half in loop.box.scales.items():
        offset = abs(float(loop.ball.centre[name] - loop.box.centre[name]))
        sizes.append((box.lower * half * INWARDS - offset) / loop.ball.scales[name])
    return max(min(sizes, default=0.0), 0.0)


def check_lft(loop: FeedbackLoop, result: MarginResult, status: Status) -> list[Check]:
    claims = _Claims(loop, result)
    checks = [
        _check("nominal loop", claims.nominal_fault, "the referee agrees", claims.evidence),
        _check("poles", claims.poles_fault, "the referee finds them too"),
    ]
    if loop.box is not None and result.box is not None:
        proof, witness = result.box_lft_certificate, result.box_witness
        checks += claims.bounds("box", loop.box, result.box, proof, witness, 0.0)
    if result.nominal_stable and loop.covariance is None:
        known = radius_within_box(loop, result.box)
        proof, witness = result.lft_certificate, result.witness
        checks += claims.bounds("radius", loop.ball, result.radius, proof, witness, known)
    if result.counterexample is not None:
        detail = "it is in range, and not stable"
        checks.append(_check("counterexample", claims.counterexample_fault, detail))
    if result.reach:
        detail = "stability ends at each end, and not at the values tried between them"
        checks.append(_check("each parameter alone", claims.reach_fault, detail, Evidence.SAMPLED))
    if result.classical:
        G, K = claims.written.pair(claims.nominal)
        checks += check_nominal_margins(G, K, result.classical, loop.positive_feedback)
    implied = implied_status(result)
    fault = claims.fields_fault() or (None if status is implied else f"it must be '{implied}'")
    return [*checks, Check.of("status", fault, f"the bounds imply '{implied}'", Evidence.EXACT)]


def check_radius(
    loop: FeedbackLoop, result: MarginResult, claim: Margin, proof: LftProof | None
) -> list[Check]:
    """A radius by itself, of a loop that has the result's nominal poles."""
    claims = _Claims(loop, result)
    return claims.bounds("radius", loop.ball, claim.bounds, proof, claim.witness, 0.0)


def check_nominal_margins(
    G: Written, K: Written, margins: Classical, positive: bool
) -> list[Check]:
    """A loop of rational numbers has an exact test, and any other is swept."""
    try:
        if G.has_dead_time or K.has_dead_time or min(G.shape) > 1:
            return [check_swept(G, K, margins, positive)]
        (N, d), (M, e) = G.fraction(), K.fraction()
        top, bottom = (N * M.T).sum() * (-1 if positive else 1), d * e
        if not isinstance(top, fmpq_poly) or not isinstance(bottom, fmpq_poly):
            return [check_swept(G, K, margins, positive)]
    except NumericalError as error:
        return [Check("classical margins", False, str(error))]
    n, d = (tuple(to_fraction(p[k]) for k in range(len(bottom))) for p in (top, bottom))
    return check_classical(LoopGain(n, d, G.dt or K.dt), margins)


def _check(
    name: str, test: Callable[[], str | None], detail: str, evidence: Evidence = Evidence.FLOATING
) -> Check:
    """A referee that cannot answer confirms nothing."""
    try:
        fault = test()
    except (ArithmeticError, ProblemError, np.linalg.LinAlgError) as error:
        fault = f"it could not be tested: {error}"
    return Check.of(name, fault, detail, evidence)


class _Claims:
    def __init__(self, loop: FeedbackLoop, result: MarginResult) -> None:
        self.loop, self.result, self.written = loop, result, RefereedLoop(loop)
        self.nominal = {p.name: p.nominal for p in loop.parameters}
        self.views: dict[str, LoopView] = {}
        distances = np.abs(result.poles - bool(loop.region.dt))
        self.slowest = float(distances.min()) if len(distances) else 1.0
        is_large = any(model.is_large for model in self.written.pair(self.nominal))
        by_poles = is_large or not (loop.region.plain or loop.has_dead_time)
        self.evidence = Evidence.FLOATING if by_poles else Evidence.ENCLOSURE

    def nominal_fault(self) -> str | None:
        for _, weight, _ in self.loop.uncertainty:
            if (found := unstable_poles(weight)).beyond or found.frequencies:
                return "the weight of an uncertainty is not stable"
        if self.written.is_stable(self.nominal) != self.result.nominal_stable:
            return "the referee's verdict is the opposite"
        if self.result.neutral:
            first, pair = self.loop.proper.shift, self.written.pair(self.nominal)
            if not referee.stability(*pair, self.loop.positive_feedback, first).delay_sensitive:
                return "the referee does not find it neutral and sensitive to its dead times"
        return None

    def poles_fault(self) -> str | None:
        listed, positive = self.result.poles, self.loop.positive_feedback
        if listed.ndim != 1 or not np.isfinite(listed).all():
            return "they are not a list of numbers"
        if not self.written.is_delayed(self.nominal):
            same = _same_roots(listed, self.written.poles(self.nominal), bool(self.loop.region.dt))
            return None if same else "the referee finds others"
        if not np.array_equal(np.sort(listed), np.sort(listed.conj())):
            return "they are not in conjugate pairs"
        floor = _NEAR_ROOT * np.abs(listed).max(initial=0.0) or _NEAR_ROOT
        for root in listed[listed.imag >= 0].tolist():
            reach = _NEAR_ROOT * max(abs(root), floor)
            if not referee.has_pole_near(*self.written.pair(self.nominal), root, reach, positive):
                return f"the referee finds none at {root:.6g}"
        return None

    def _declared(self, label: str) -> tuple[dict[str, float], dict[str, float]]:
        """The centre and the units, read from the parameters again."""
        parameters = self.loop.parameters
        if label == "radius":
            return self.nominal, {p.name: p.weight for p in parameters}
        ranges = {p.name: p.range for p in parameters if p.range}
        centre = self.nominal | {x: (each.low + each.high) / 2 for x, each in ranges.items()}
        return centre, {x: (r.high - r.low) / 2 for x, r in ranges.items() if r.low < r.high}

    def bounds(
        self,
        label: str,
        ball: Ball,
        bounds: Bracket,
        proof: LftProof | None,
        witness: MarginWitness | None,
        known: float,
    ) -> list[Check]:
        centre, units = self._declared(label)
        proven = "its scales hold on the whole boundary" if proof else "it follows from the rest"
        lower = _check(
            f"{label} lower bound",
            lambda: self._lower_fault(label, ball, bounds, proof, known),
            proven,
        )
        upper = _check(
            f"{label} upper bound",
            lambda: self._upper_fault(ball, centre, units, bounds, witness),
            "the written loop is not stable there",
        )
        if not (proof and lower.passed and upper.passed):
            return [lower, upper]
        written = _check(
            f"{label}, as written",
            lambda: self._written_fault(label, proof.lower, witness),
            "at seeded points the view holds the written loop, and that is stable",
            Evidence.SAMPLED,
        )
        return [lower, upper, written]

    def _lower_fault(
        self, label: str, ball: Ball, bounds: Bracket, proof: LftProof | None, known: float
    ) -> str | None:
        """The errors are fixed blocks, so they are covered in full whatever the level."""
        centre, units = self._declared(label)
        if not 0 <= bounds.lower <= bounds.upper:
            return "the bracket is empty"
        if bounds.lower and not self.written.is_stable(centre):
            return "the loop is not stable at the centre"
        if proof is None:
            is_proven = bounds.lower <= known or not (units or self.loop.uncertainty)
            return None if is_proven else "it has no proof"
        if not bounds.lower <= max(proof.lower, known):
            return f"the proof reaches only {proof.lower:.9g}"
        if proof.accuracy == EXACT and proof.reach < math.inf:
            return "an exact view has no reach"
        view = self.views[label] = LoopView(self.loop, ball, proof.reach, proof.accuracy)
        if len(view.pieces) != len(proof.certificates):
            return "each piece of the region needs a certificate"
        pairs = zip(view.pieces, proof.certificates, strict=True)
        return next(filter(None, (certificate_fault(*p, each) for p, each in pairs)), None)

    def _written_fault(self, label: str, level: float, witness: MarginWitness | None) -> str | None:
        """The last of the points lies towards the witness."""
        view, (centre, units) = self.views[label], self._declared(label)
        steps = np.random.default_rng(0).uniform(-1, 1, (len(SEEDED_SHARES), len(units)))
        towards = [(witness.parameters[x] - centre[x]) / units[x] for x in units] if witness else []
        steps[-1] = towards if any(towards) else np.sign(steps[-1])
        points = []
        for share, step in zip(SEEDED_SHARES, steps, strict=True):
            size = share * (level if level < math.inf else 1.0)
            scaled = step * size / (view.ball.norm.of(step) if units else 1)
            offsets = dict(zip(units, scaled.tolist(), strict=True))
            point = centre | {x: centre[x] + units[x] * q for x, q in offsets.items()}
            if not self.written.is_stable(point):
                return f"the written loop is not stable at {point}"
            points.append((point, offsets))
        found = np.linalg.eigvals(view.system.A).astype(complex)
        omega = [witness.frequency] if witness and witness.frequency else []
        omega += referee.seeded_frequencies(found, self.loop.region.dt)[:-1] or [1.0]
        omega = [w for w in omega if w < math.inf][:SEEDED_FREQUENCIES]
        return self.written.view_fault(view, points, omega)

    def _upper_fault(
        self,
        ball: Ball,
        centre: dict[str, float],
        units: dict[str, float],
        bounds: Bracket,
        witness: MarginWitness | None,
    ) -> str | None:
        if witness is None:
            if bounds.upper == math.inf or not (bounds.upper or self.written.is_stable(centre)):
                return None
            return "it has no witness"
        point = witness.parameters
        if point.keys() != centre.keys() or not all(map(math.isfinite, point.values())):
            return "the witness does not give each parameter a value"
        if not all(np.isfinite(each).all() and each.ndim == 2 for each in witness.perturbation):
            return "the witness's perturbation is not made of matrices"
        if not all(math.isclose(point[x], centre[x]) for x in centre.keys() - units.keys()):
            return "the witness moves a parameter that is fixed"
        if not close(bounds.upper, size := witness_size(ball, witness)):
            return f"the witness has the size {size:.9g}"
        return self.written.witness_fault(centre, witness, self.slowest)

    def counterexample_fault(self) -> str | None:
        point = self.result.counterexample or {}
        if point.keys() != self.nominal.keys() or not all(
            p.range.low <= point[p.name] <= p.range.high if p.range else point[p.name] == p.nominal
            for p in self.loop.parameters
        ):
            return "it is not within the ranges"
        return "the written loop is stable there" if self.written.is_stable(point) else None

    def reach_fault(self) -> str | None:
        return next(self._reach_faults(), None)

    def _reach_faults(self) -> Iterator[str]:
        parameters = {p.name: p for p in self.loop.parameters}
        trials: tuple[float, ...]
        witness = self.result.witness
        fits = witness and witness.parameters.keys() == parameters.keys()
        parts = shares(self.loop.ball, witness if fits else None)
        for name, reach in self.result.reach.items():
            if (p := parameters.get(name)) is None or reach.share != parts.get(name):
                yield f"the share of {name} is not the witness's"
                continue
            nearer = min(p.nominal - reach.low, reach.high - p.nominal)
            if not (nearer >= 0 and close(reach.distance, nearer / p.weight)):
                yield f"the distance of {name} is not that to its nearer end"
            for sign, end in ((-1, reach.low), (1, reach.high)):
                if math.isinf(end):
                    end, trials = p.nominal + sign * (abs(p.nominal) or p.weight), ENDLESS_CHANGES
                elif end == p.nominal:
                    trials, step = (), sign * _NEAR_ROOT**2 * p.weight
                    if self.written.is_stable(self.nominal | {name: end + step}):
                        yield f"the loop is stable beyond the reach of {name}"
                elif self.written.stays_stable(self.nominal, self.nominal | {name: end}):
                    yield f"the loop is stable beyond the reach of {name}"
                    continue
                else:
                    trials = REACH_SHARES
                for share in trials if abs(end - p.nominal) else ():
                    if not self.written.is_stable(
                        along(self.nominal, self.nominal | {name: end}, share)
                    ):
                        yield f"the loop is unstable within the reach of {name}"

    def fields_fault(self) -> str | None:
        """A figure that does not apply to the problem would otherwise go untested."""
        loop, r = self.loop, self.result
        absent: list[object] = [r.distances, r.ellipsoid_box, r.inscribed_box, r.ellipsoid]
        absent += [
            r.certificate,
            r.box_certificate,
            r.cover,
            r.box_cover,
            r.controller,
            r.robustify,
            r.covariance,
        ]
        if loop.box is None:
            absent += [r.box, r.box_witness, r.counterexample, r.box_lft_certificate]
        if not r.nominal_stable:
            absent += [r.witness, r.lft_certificate, r.reach or None, r.radius.lower or None]
            absent.append(r.radius.upper or None)
        if not loop.has_classical_margins:
            absent.append(r.classical)
        if any(each is not None for each in absent) or (loop.box is None) != (r.box is None):
            return "a figure is given that does not apply"
        label, witness = ("radius", r.witness) if loop.box is None else ("box", r.box_witness)
        if r.blocks != (self.views[label].sizes if label in self.views else {}):
            return "the blocks are not those of the view"
        limit = None
        if witness and witness.parameters.keys() == self.nominal.keys():
            limit = self.written.domain.limit(self._declared(label)[0], witness.parameters)
        if (limit or ModelLimit()) != (r.vanishing_denominator, r.domain_limit):
            return "the model does not end at the witness as is stated"
        return None


def _same_roots(listed: ComplexArray, found: ComplexArray, discrete: bool) -> bool:
    """By their products at points beside each, which unlike repeated roots are well conditioned."""
    if discrete and len(listed) < len(found):
        # Entries with unequal dead times can share their stored samples, and the referee's
        # further copies of those are poles at z = 0.
        listed = np.pad(listed, (0, len(found) - len(listed)))
    if len(listed) != len(found) or not len(found):
        return len(listed) == len(found)
    sizes = np.abs(found - discrete)
    x = discrete + np.maximum(sizes, 1e-7 * sizes.max() or 1.0)[:, None] * np.exp(0.7j)
    return bool((np.abs(np.prod((x - listed) / (x - found), axis=1) - 1) <= _SAME_POLES).all())
