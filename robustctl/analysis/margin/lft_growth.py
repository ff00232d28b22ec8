"""How far one ball of parameters, with any complex uncertainty, can grow round a written loop.

A rational loop has one exact view. For any other, a view holds up to a reach only, and the level
that is proven is that reach. The accuracy rises until the errors leave room for the proof, and
where they never do, the reach falls.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from robustctl.algebra.expression import names
from robustctl.analysis.margin.lft import (
    FINEST_TOLERANCE,
    MOST_RADIUS_PARAMETERS,
    allowed_splits,
    find_witness,
    lft_margin,
    prove_level,
)
from robustctl.analysis.margin.lft_cover import LEVEL_SHARE
from robustctl.analysis.margin.written_witness import PAST, Found, PointLoop, centre_of, least
from robustctl.certify.margin.blocks import BlockBall, weighted
from robustctl.certify.margin.domain import STEP
from robustctl.certify.margin.lft import LftMargin
from robustctl.certify.margin.result import LftProof
from robustctl.certify.margin.view import EXACT, LoopView, domain_reach, natural_size
from robustctl.errors import NumericalError, ProblemError
from robustctl.linalg.stability import is_stable
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import BlockStructure, ComplexScalar, RealScalar
from robustctl.uncertain.enclosure import MOST_ACCURACY
from robustctl.uncertain.polynomial.family import Ball, Norm

MOST_VIEWS, MOST_RADIUS_VIEWS, MOST_PROOFS = 40, 16, 3
# The scales of a block that is repeated k times have 2 k^2 unknowns, and their inequality has an
# entry for each pair of channels. Beyond this many of both, and twice those of the coarsest view,
# a proof takes too long.
MOST_UNKNOWNS = 800
WITHOUT_WITNESS = 16.0  # the reach that is tried, in natural sizes, if no instability is found
BEYOND_REACH = 1e-6  # a level this far above a view's reach covers the edge of that reach too
ROOM_SHARE = 0.15  # of the tolerance, which the errors must leave for the scales
# The finest ladder of a dead time leaves little more than this, however far the reach falls.
LAST_ROOM = 6e-4
RETREAT, RETREAT_GROWTH, LONGEST_RETREAT = 0.97, 3, 0.3
PROVER_SHARE = 0.8  # of the slack; a view's own witness may lie a little below the written one
SAME_WITNESS = 1e-6
MOST_VERTICES = 1024


@dataclass(frozen=True)
class Growth:
    proof: LftProof | None = None
    found: Found | None = None
    sizes: dict[str, int] | None = None


class GrowthSearch:
    """The centre of the ball must be stable. A level up to `known` needs no proof."""

    def __init__(
        self, points: PointLoop, ball: Ball, tolerance: float, effort: Effort, known: float = 0.0
    ) -> None:
        self.points, self.loop, self.ball = points, points.loop, ball
        self.tolerance, self.effort, self.known = tolerance, effort, known
        self.is_box = ball is self.loop.box
        self.best = Growth()
        self.exact: LoopView | None = None
        self.accuracy, self.most_accuracy, self.unknowns = 1, MOST_ACCURACY, 0
        self.ceiling, self.retreat, self.proofs_left = math.inf, RETREAT, MOST_PROOFS

    def run(self, hint: Found | None = None) -> Growth:
        """`hint` is the witness of the box, which bounds the radius too."""
        try:
            self.exact = LoopView(self.loop, self.ball, math.inf, EXACT)
        except ProblemError:
            self._enclose(hint)
        else:
            self._prove_exact(self.exact)
        return self.best

    def _prove_exact(self, view: LoopView) -> None:
        self.best = Growth(sizes=view.sizes)
        if not all(is_stable(M.A, M.dt) for M, _ in view.pieces):
            return  # The loop is so near the boundary that rounding has moved a pole across.
        if self.known and self._is_known_enough(view):
            return
        self._keep(view, [lft_margin(*piece, self.effort, self.tolerance) for piece in view.pieces])
        upper = self.best.found.size if self.best.found else math.inf
        if self.is_box and self._lower <= 1 < upper < 1 + 2 * self.tolerance:
            finer = max((upper - 1) / 2, FINEST_TOLERANCE)
            self._keep(view, [lft_margin(*piece, self.effort, finer) for piece in view.pieces])

    def _is_known_enough(self, view: LoopView) -> bool:
        """With many parameters only a box would be proven, and `known` may be nearly that."""
        self._search(view)
        if not (found := self.best.found):
            return False
        if found.size <= self.known * (1 + self.tolerance):
            return True
        is_many = len(view.names) > MOST_RADIUS_PARAMETERS and self.ball.norm is not Norm.BOX
        return is_many and self.known >= found.size / len(view.names) ** (1 / self.ball.norm.power)

    def _enclose(self, hint: Found | None) -> None:
        self.ceiling = domain_reach(self.loop, self.ball)
        self._offer(self._end_of_domain(self.ceiling))
        if hint and not hint.witness.perturbation:
            self._offer(self.points.at(self.ball, hint.witness.parameters))
            if self.known and self._repeats_box():
                return
        self._search_divisors()
        self._search_axes()
        level: float | None = min(natural_size(self.loop, self.ball), self.ceiling)
        for _ in range(MOST_VIEWS if self.is_box or not self.known else MOST_RADIUS_VIEWS):
            if self.effort.spent() or not level or not self.proofs_left:
                break
            try:
                view = LoopView(self.loop, self.ball, level, self.accuracy)
            except (NumericalError, ProblemError) as error:
                if isinstance(error, ProblemError) and self.is_box and not self.unknowns:
                    raise  # No view of the declared ranges exists, for a reason worth telling.
                level = self._retreat(level, level)
            else:
                level = self._next_level(view)

    def _repeats_box(self) -> bool:
        box, is_one = self.loop.box, len(self.ball.scales) == 1 and not self.loop.uncertainty
        return is_one and box is not None and box.centre == self.ball.centre

    def _search_divisors(self) -> None:
        """A fit moves the zero of a divisor, and may leave no crossing there at all."""
        centre, domain = centre_of(self.ball), self.points.domain
        size = min(self.ceiling * RETREAT, WITHOUT_WITNESS * natural_size(self.loop, self.ball))
        for name, sign in product(self.ball.scales, (1, -1)):
            end = centre | {name: centre[name] + sign * size * float(self.ball.scales[name])}
            if (zero := domain.zero_between(centre, end)) and domain.limit(centre, zero):
                self._offer(self.points.at(self.ball, zero))

    def _search_axes(self) -> None:
        """A local search on a coarse view may settle on the farther side of a parameter."""
        centre = centre_of(self.ball)
        for name, sign in product(self.ball.scales, (1, -1)):
            if not self.best.found or self.effort.spent():
                return
            step = sign * self.best.found.size * float(self.ball.scales[name]) / (1 + STEP)
            point = centre | {name: centre[name] + step}
            if not self.points.domain.limit(point, point) and self.points.excess(point) > 0:
                self._offer(self.points.on_ray(self.ball, point))

    def _next_level(self, view: LoopView) -> float | None:
        """Use a view, and choose the reach and the accuracy of the next; None to stop."""
        level = view.reach
        unknowns = sum(2 * block.rows**2 for block in view.blocks if type(block) is RealScalar)
        unknowns += view.system.inputs**2
        self.unknowns = self.unknowns or max(MOST_UNKNOWNS, 2 * unknowns)
        if unknowns > self.unknowns and self.accuracy > 1:
            self.accuracy = self.most_accuracy = self.accuracy - 1
            return level
        if not all(is_stable(M.A, M.dt) for M, _ in view.pieces):
            return level if self._sharpened() else None
        before = self.best.found
        self._search(view)
        if self.best.found is not before:
            self._search_axes()
        target, is_undecided = self._target(), self.is_box and self._lower < 1
        if target <= max(self.known, self._lower) * (1 + self.tolerance / 10) and not (
            is_undecided and target >= 1
        ):
            return None
        if abs(1 - level / target) > ROOM_SHARE * self.tolerance / 3 or level < 1 == target:
            # Under a time limit, the verdict on the declared ranges comes first.
            is_first = is_undecided and level == 1 < target and self.effort.time_limit
            if is_first and self._with_errors(view) > 1 / RETREAT:
                self._prove(view)
            return target
        room = ROOM_SHARE * self._slack(level)
        room = room if self.accuracy < self.most_accuracy else min(room, LAST_ROOM)
        if (size := self._with_errors(view)) < level * (1 + room):
            return level if self._sharpened() else self._retreat(level, min(size, level))
        self.proofs_left -= 1
        ran_out = self._prove(view) and not self.is_box
        # Bisection that has run out does no better on a larger view.
        is_spent = self._target() >= level and size > level * (1 + self.tolerance)
        would_repeat = ran_out and self._target() * (1 + self.tolerance) >= level
        if self._lower >= level or is_spent or would_repeat:
            return None
        self._sharpened()
        return level

    def _sharpened(self) -> bool:
        """Raise the accuracy, if it can rise."""
        can = self.accuracy < self.most_accuracy
        self.accuracy += can
        return can

    @property
    def _lower(self) -> float:
        return self.best.proof.lower if self.best.proof else 0.0

    def _target(self) -> float:
        if not (found := self.best.found):
            return min(self.ceiling, WITHOUT_WITNESS * natural_size(self.loop, self.ball))
        below = found.size / (1 + LEVEL_SHARE * self.tolerance)
        return min(self.ceiling, max(below, 1.0) if self.is_box and found.size > 1 else below)

    def _slack(self, level: float) -> float:
        """The relative distance from the level to a witness that the view will meet too."""
        found = self.best.found
        if not found or (found.limit and found.limit.domain):
            return self.tolerance
        return min(max(found.size / level - 1, FINEST_TOLERANCE), self.tolerance)

    def _retreat(self, level: float, wanted: float) -> float:
        """Lower the ceiling to a level that does not pass the declared ranges by."""
        wanted = max(wanted * self.retreat, LONGEST_RETREAT * level)
        self.retreat **= RETREAT_GROWTH
        self.ceiling = 1.0 if self.is_box and wanted < 1 < level else wanted
        return self.ceiling

    def _with_errors(self, view: LoopView) -> float:
        """The least witness that may use the errors, which have their full size at the reach."""
        sizes = [math.inf]
        for M, ball in view.pieces if view.errors else ():
            blocks, units = list(ball.structure.blocks), np.ones(len(ball.structure.blocks))
            for k in view.errors:
                units[k] = 1 / view.reach
                if isinstance(blocks[k], RealScalar):
                    blocks[k] = ComplexScalar(blocks[k].rows)
            free = BlockBall(BlockStructure(tuple(blocks)), ball.norm)
            found = find_witness(weighted(M, free.structure, units), free, self.effort)
            sizes.append(found.size if found else math.inf)
        return min(sizes)

    def _search(self, view: LoopView) -> None:
        for M, ball in view.pieces:
            found = find_witness(M, ball, self.effort)
            ratio = found.size / self.best.found.size if found and self.best.found else 0.0
            if found and ratio < 2 and abs(ratio - 1) > SAME_WITNESS:
                self._offer(self.points.from_view(view, ball.structure, found))

    def _prove(self, view: LoopView) -> bool:
        """Returns whether every bisection that is allowed was used."""
        level, tolerance = view.reach * (1 + BEYOND_REACH), self._slack(view.reach) * PROVER_SHARE
        margins = [prove_level(*p, level, self.effort, tolerance) for p in view.pieces]
        self._keep(view, margins)
        pairs = zip(view.pieces, margins, strict=True)
        return any(len(m.certificate.boxes) > 2 * allowed_splits(*p) > 0 for p, m in pairs)

    def _keep(self, view: LoopView, margins: list[LftMargin]) -> None:
        for (_, ball), margin in zip(view.pieces, margins, strict=True):
            if margin.witness:
                self._offer(self.points.from_view(view, ball.structure, margin.witness))
        proof = LftProof(view.accuracy, view.reach, tuple(each.certificate for each in margins))
        if proof.lower > self._lower:
            self.best = replace(self.best, proof=proof, sizes=view.sizes)

    def _offer(self, found: Found | None) -> None:
        self.best = replace(self.best, found=least([self.best.found, found]))

    def _end_of_domain(self, reach: float) -> Found | None:
        """A point just beyond the reach at which a call is undefined: on an axis, or a vertex."""
        centre, domain = centre_of(self.ball), self.points.domain
        size = reach * (1 + PAST) or PAST * natural_size(self.loop, self.ball)
        found = []
        for call in domain.calls if math.isfinite(reach) else ():
            moving = sorted(names(call) & self.ball.scales.keys())
            axes = np.vstack([np.eye(len(moving)), -np.eye(len(moving))])
            for signs in (*axes, *islice(product((1, -1), repeat=len(moving)), MOST_VERTICES)):
                steps = zip(moving, map(float, signs), strict=True)
                point = centre | {
                    x: centre[x] + size * q * float(self.ball.scales[x]) for x, q in steps
                }
                if domain.limit(centre, point):
                    found.append(self.points.at(self.ball, point))
                    break
        return least(found)
