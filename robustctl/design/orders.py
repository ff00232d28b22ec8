"""The search over controller orders, for `reduce` and `musyn`.

Candidates are screened and optimised on a grid, and only a winner is proven on the whole axis.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Literal

import numpy as np

from robustctl.analysis.mu.enclosed import is_stable, nominal_stability, proven_bracket
from robustctl.analysis.mu.peak import attained_peak
from robustctl.certify.mu.certificate import MuBracket
from robustctl.certify.mu.claims import Trial, returned
from robustctl.certify.mu.written import WrittenLoop
from robustctl.design.internal_model import admissible
from robustctl.design.mu_scenarios import GAP, has_scenarios, sampled_peak
from robustctl.design.mu_tuning import (
    FINE,
    LARGE_ORDER,
    OPTIMISED,
    TIE,
    Candidate,
    TuningGoal,
    curve,
    improves,
    judged,
    tune,
)
from robustctl.design.reducers import Reducer, all_reducers
from robustctl.design.static_gain import static_gain
from robustctl.errors import NumericalError, ProblemError
from robustctl.lti.frequencies import frequency_grid
from robustctl.lti.interconnect import Controller, parallel
from robustctl.lti.statespace import StateSpace, fastest_pole
from robustctl.outcome import Effort
from robustctl.uncertain.loop import UncertainLoop

PROOF_RISE = 1.002  # a proof can only raise a sampled peak, and does by up to its tolerance
MISLED = 1.01
DISTANCE_PER_DECADE = 4

# Low orders are cheap to optimise, so the search goes up through these and then back down.
OPTIMISED_ORDERS = (
    0,
    1,
    2,
    3,
    4,
    5,
    6,
    8,
    10,
    13,
    16,
    *(round(16 * 2 ** (k / 3)) for k in range(1, 22)),
)
STARTS = 2
ALIKE = 1e-3  # starts whose mu agree this well are taken for the same controller
PROOF_ROOM = 1.003
POLE_DRIFT = 100.0  # without max_pole, how far beyond the plant's fastest pole one may drift
LEVELLED = 0.99  # two more orders that leave mu above this share of its best end the search
QUICK_ROUNDS = 7
UNFINISHED = 1.05  # how far above its own least mu an order may have been left
NEGLIGIBLE_MU = (
    1e-4  # of mu_max: where gain is free mu has no least value, and the descent ends here
)


@dataclass(frozen=True, eq=False)
class ProvenDesign:
    """A controller for u = K y and its proven mu, which is None if its loop is unstable."""

    K: StateSpace
    method: str
    mu: MuBracket | None

    @property
    def upper(self) -> float:
        return self.mu.upper if self.mu else inf

    def controller(self, sign: Literal["negative", "positive"]) -> Controller:
        return Controller(self.K if sign == "positive" else -self.K, sign)


def proven_design(
    loop: UncertainLoop,
    written: WrittenLoop,
    K: StateSpace,
    method: str,
    mu_max: float | None,
    effort: Effort,
) -> ProvenDesign:
    """K with its bracket on mu over the whole axis, sharpened to clear `mu_max` if it can."""
    effort.progress(f"proving mu for the {K.order}-state controller ({method})")
    if not is_stable(nominal_stability(loop, K)):
        return ProvenDesign(K, method, None)
    both = returned(written, loop, Controller(K, "positive"))
    return ProvenDesign(K, method, proven_bracket(both, mu_max, effort.spent))


@dataclass
class OrderSearch:
    """Keeps a record of every trial, and of whether time ran out.

    Candidates are screened and optimised on `surrogate`, whose mu is no lower than that of `loop`.
    Of those with the same mu, the nearest to `original` is preferred. If `loop` is an
    approximation, `misled` says that a candidate did clearly worse on the `written` one.
    `spare_reducers` give the starts at an order where none of `reducers` stabilises the loop.
    """

    loop: UncertainLoop
    written: WrittenLoop
    surrogate: UncertainLoop
    reducers: Sequence[Reducer]
    mu_max: float | None
    max_pole: float | None
    effort: Effort
    original: StateSpace | None = None
    trials: dict[tuple[int, str], Trial] = field(default_factory=dict)
    unproven: dict[tuple[int, str], StateSpace] = field(default_factory=dict)
    interrupted: bool = False
    misled: bool = False
    by_scenarios: bool = False
    spare_reducers: Sequence[Reducer] = ()

    def out_of_time(self) -> bool:
        self.interrupted = self.interrupted or self.effort.spent()
        return self.interrupted

    def allows(self, K: StateSpace) -> bool:
        return self.max_pole is None or fastest_pole(K) <= self.max_pole

    def lowest(self, orders: Iterable[int]) -> ProvenDesign | None:
        """The first design to meet mu_max. No order is skipped: mu is not monotone in the order."""
        for order in orders:
            if self.out_of_time():
                break
            if design := self.first_to_qualify(self.screened(order)):
                return design
        return None

    def first_to_qualify(self, candidates: Iterable[Candidate]) -> ProvenDesign | None:
        limit = self.mu_max or inf
        for candidate in candidates:
            if candidate.peak <= limit and self.allows(candidate.K):
                design = self._proven(candidate)
                if design and design.mu and design.upper <= limit:
                    return design
        return None

    def best_of(self, candidates: Iterable[Candidate]) -> ProvenDesign | None:
        """The design with the least proven mu, whether or not that meets mu_max."""
        best = None
        for candidate in self.ranked(candidates):
            if best and candidate.peak * PROOF_RISE >= best.upper:
                break
            design = self._proven(candidate) if self.allows(candidate.K) else None
            if design and (best is None or design.upper < best.upper):
                best = design
        return best

    def screened(self, order: int, others: Sequence[Reducer] | None = None) -> list[Candidate]:
        """The well-posed candidates, the most promising first. `others` go unrecorded."""
        self.effort.progress(f"trying order {order}")
        candidates = []
        for reducer in self.reducers if others is None else others:
            if order < reducer.least_order:
                continue
            peak: float | None = inf
            K = None
            # The new feedthrough may make the loop ill-posed, which is no fault of the input.
            with suppress(ProblemError):
                try:
                    K = reducer.to_order(order)
                    found = judged(self.surrogate, K, self.by_scenarios)
                    peak = found.peak if found else inf
                    candidates.append(Candidate(K, reducer.name, peak))
                except (NumericalError, np.linalg.LinAlgError):
                    peak = None
            if others is None:
                self.record(order, reducer.name, peak, K)
        return self.ranked(candidates)

    def ranked(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """By mu, but those that tie for the least by their distance from the original."""
        found = sorted(candidates, key=lambda candidate: candidate.peak)
        tied = [each for each in found if each.peak <= found[0].peak * (1 + TIE) < inf]
        if self.original is None or len(tied) < 2:
            return found
        omega = frequency_grid(self.loop.closed(self.original), DISTANCE_PER_DECADE)
        wanted = self.original.response(omega)

        def distance(candidate: Candidate) -> float:
            errors = np.abs(candidate.K.response(omega) - wanted)
            return float(errors[np.isfinite(errors)].sum())

        return [*sorted(tied, key=distance), *found[len(tied) :]]

    def record(
        self, order: int, method: str, mu: float | None, K: StateSpace | None = None
    ) -> None:
        """`K` is given where `mu` is from a grid."""
        self.trials[order, method] = Trial(order, method, mu)
        self.unproven.pop((order, method), None)
        if K is not None:
            self.unproven[order, method] = K

    def corrected(self, peak: float, K: StateSpace, design: ProvenDesign | None) -> float:
        """A peak from a grid, sought on the whole axis if it seems to beat the design's.

        A grid can miss a resonance, and then shows a mu that no controller has.
        """
        beats = design and design.mu and peak * PROOF_RISE < design.upper
        if design and K.order > design.K.order and design.upper <= (self.mu_max or 0):
            beats = False  # That is to be expected of more states than mu_max needs.
        return self._on_whole_axis(peak, K) if beats else peak

    def correct_least(self) -> None:
        """Seek the least peak of each order on the whole axis, and the next if that one rises.

        An optimised one is left, whose fine grid follows the poles of the loop and its scenarios.
        """
        is_followed = not self.loop.structure.is_mixed or has_scenarios(self.loop)
        estimates = [(self.trials[key].mu or inf, key) for key in self.unproven]
        for peak, key in sorted(estimates):
            rivals = (t.mu or inf for t in self.trials.values() if t.order == key[0])
            if peak <= min(rivals) < inf and not (is_followed and key[1] == OPTIMISED):
                self.record(*key, self._on_whole_axis(peak, self.unproven[key]))

    def _on_whole_axis(self, peak: float, K: StateSpace) -> float:
        if not self.effort.spent():
            with suppress(NumericalError, np.linalg.LinAlgError):
                return max(peak, attained_peak(self.loop, K))
        return peak

    def table(self, design: ProvenDesign | None) -> tuple[Trial, ...]:
        for key, K in list(self.unproven.items()):
            if (peak := self.trials[key].mu) is not None:
                self.record(*key, self.corrected(peak, K, design))
        return tuple(sorted(self.trials.values(), key=lambda trial: trial.order))

    def cautions(self) -> tuple[str, ...]:
        notes = [
            "The search was stopped early; more time may find a better one."
        ] * self.interrupted
        if skipped := sorted({trial.order for trial in self.trials.values() if trial.mu is None}):
            orders = ", ".join(map(str, skipped))
            notes.append(
                f"The arithmetic gave up on a candidate of order {orders}; it may qualify."
            )
        return tuple(notes)

    def _proven(self, candidate: Candidate) -> ProvenDesign | None:
        K, method = candidate.K, candidate.method
        try:
            K = admissible(self.loop, K)
            if not self.loop.is_bounded_by(K):
                self.record(K.order, method, inf)
                return None
            design = proven_design(self.loop, self.written, K, method, self.mu_max, self.effort)
        except NumericalError:
            self.record(K.order, method, None)
            self.misled = self.loop.views is not None
            return None
        if self.loop.views and candidate.peak < inf:
            lower = design.mu.lower if design.mu else inf
            is_worse = lower > MISLED * candidate.peak
            self.misled |= is_worse and lower > MISLED * self._on_whole_axis(candidate.peak, K)
        self.record(K.order, method, design.upper)
        return design


@dataclass
class OrderOptimiser:
    """Chooses which orders to optimise, and from which starts; `best` has the least mu of each.

    `fallback` is the mu of a full-order controller, to be returned if none of these comes near it.
    """

    search: OrderSearch
    fallback: float = inf
    best: dict[int, Candidate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.search.by_scenarios = has_scenarios(self.search.surrogate)

    @property
    def target(self) -> float | None:
        return self.search.mu_max / PROOF_ROOM if self.search.mu_max else None

    def lowest(self, full_order: int, settled: float) -> ProvenDesign | None:
        """The lowest order that meets mu_max, or else the least mu found.

        The search also ends where mu levels off, if that is below `settled`.
        """
        order = self._first_to_meet(full_order, settled)
        while order is not None and self._meets(order - 1, self._stepped_down(order), self.target):
            order -= 1
        if order is not None:
            order = min(n for n, c in self.best.items() if c.peak <= (self.search.mu_max or inf))
            self._improve(order, [self.best[order]], None)
        else:
            # An order that no start could stabilise may yet be reached from the one above.
            for below in reversed(range(min(self.best, default=0))):
                self._improve(below, self._stepped_down(below + 1), None, QUICK_ROUNDS)
            # Each order was left as soon as the target was out of its reach.
            least = min((candidate.peak for candidate in self.best.values()), default=inf)
            for n in sorted(self.best) if self.target else ():
                if self.best[n].peak <= UNFINISHED * least:
                    self._improve(n, [self.best[n]], None, QUICK_ROUNDS)
        found = [self.best[order] for order in sorted(self.best)]
        least = min((candidate.peak for candidate in found), default=inf)
        # Of orders that do equally well, the lowest is wanted.
        lowest = [c for c in found if c.peak <= least * (1 + ALIKE)][:1]
        meeting = [c for c in found if c.peak <= (self.search.mu_max or -inf)]
        if self._leaves_scenarios([*meeting, *lowest][:1]):
            return self.lowest(full_order, settled)
        return self.search.first_to_qualify(meeting) or self.search.best_of(lowest)

    def at(self, order: int, full_order: int) -> ProvenDesign | None:
        """The least mu found with at most `order` states, approached from above and below."""
        if not order and self.search.loop.is_norm:
            return self._static_norm()
        for other in (order + 1, order - 1):
            if other > full_order:
                continue
            starts = self._starts(other)
            if other < order and all(start.peak == inf for start in starts):
                # Stabilising loses the slow poles, which a state added at the peak restores.
                self._improve(other - 1, self._starts(other - 1)[:1], None, QUICK_ROUNDS)
                starts = [*self._grown(other), *starts]
            self._improve(other, starts, None, QUICK_ROUNDS)
        self._improve(order, [*self._starts(order), *self._stepped_down(order + 1)], None)
        if not order and 0 not in self.best:
            self._improve(0, self._static(), None)
        found = self.search.ranked(c for n, c in self.best.items() if n <= order)
        if self._leaves_scenarios(found[:1]):
            return self.at(order, full_order)
        return self.search.best_of(found)

    def _static_norm(self) -> ProvenDesign | None:
        """A norm needs no scales, so `tune`'s search serves. The reductions may still beat it."""
        search, reduced = self.search, self.search.screened(0)
        tuned = self._static()
        for candidate in tuned:
            search.record(0, OPTIMISED, candidate.peak, candidate.K)
        self._keep(0, [*reduced, *tuned])
        return search.best_of(self.best.values()) or search.best_of([*tuned, *reduced])

    def _static(self) -> list[Candidate]:
        search = self.search
        with suppress(NumericalError, ProblemError, np.linalg.LinAlgError):
            K = static_gain(search.loop, search.written, search.effort)
            search.out_of_time()
            if K and (found := judged(search.loop, K, search.by_scenarios, FINE)):
                return [Candidate(K, OPTIMISED, found.peak)]
        return []

    def _leaves_scenarios(self, winners: list[Candidate]) -> bool:
        """If the bound lies above the scenarios' figure, it judges everything from now on."""
        search = self.search
        if not search.by_scenarios or search.out_of_time():
            return False
        with suppress(NumericalError, np.linalg.LinAlgError):
            if all(sampled_peak(search.surrogate, c.K, FINE) <= GAP * c.peak for c in winners):
                return False
        earlier, self.best, search.by_scenarios = self.best, {}, False
        for order, start in earlier.items():
            search.record(order, OPTIMISED, inf)
            self._improve(order, [replace(start, method=OPTIMISED)], self.target, QUICK_ROUNDS)
        self.best = self.best or earlier
        return True

    def _first_to_meet(self, full_order: int, settled: float) -> int | None:
        """The first order to meet the target."""
        history, least = [], min(reducer.least_order for reducer in self.search.reducers)
        for order in range(least, full_order + 1):
            if self.search.out_of_time():
                break
            if order not in (*OPTIMISED_ORDERS, least, full_order):
                self._keep(order, self.search.screened(order))
            else:
                rounds = TuningGoal.rounds if self.target else QUICK_ROUNDS
                self._improve(order, self._starts(order), self.target, rounds)
                history.append(min((c.peak for c in self.best.values()), default=inf))
            if self._meets(order, [], None):
                return order
            if len(history) > 4 and settled > history[-1] > LEVELLED * history[-3]:
                break
        return None

    def _meets(self, order: int, starts: list[Candidate], target: float | None) -> bool:
        self._improve(order, starts, target)
        return order in self.best and self.best[order].peak <= (self.target or -inf)

    def _starts(self, order: int) -> list[Candidate]:
        """Stabilising is slow, and seldom beats adding a state to a controller while that pays."""
        search = self.search
        starts, grown = _distinct(search.screened(order)), self._grown(order)
        if all(start.peak == inf for start in starts):
            # The last D-K steps can have too much gain to survive a reduction.
            spare = search.screened(order, search.spare_reducers)
            starts = _distinct([start for start in spare if start.peak < inf]) or starts
        peaks = [self.best[n].peak for n in sorted(self.best) if n < order]
        is_needed = not grown or len(peaks) < 2 or peaks[-1] > LEVELLED * peaks[-2]
        return [*(start for start in starts if is_needed or start.peak < inf), *grown]

    def _stepped_down(self, order: int) -> list[Candidate]:
        if order not in self.best or self.search.out_of_time():
            return []
        with suppress(NumericalError):
            reducers = all_reducers(self.search.surrogate, self.best[order].K)
            return _distinct(self.search.screened(order - 1, reducers))
        return []

    def _grown(self, order: int) -> list[Candidate]:
        """The best lower order, with idle states near the frequency where its mu peaks."""
        lower = [candidate for n, candidate in self.best.items() if n < order]
        if not lower:
            return []
        K = min(lower, key=lambda candidate: candidate.peak).K
        if (found := judged(self.search.surrogate, K, self.search.by_scenarios)) is None:
            return []
        values = curve(found)
        rng, extra = np.random.default_rng([self.search.effort.seed, order]), order - K.order
        high = found.omega[1:-1][values[1:-1] >= 0.98 * values[1:-1].max()]
        speeds = np.minimum(
            np.median(high) * np.exp(rng.normal(size=extra)), self._pole_limit(K) / 2
        )
        poles = -speeds if K.dt is None else np.exp(-speeds * K.dt)
        B, C = rng.normal(size=(extra, K.inputs)), np.zeros((K.outputs, extra))
        idle = StateSpace(np.diag(poles), B, C, np.zeros_like(K.D), K.dt)
        return [Candidate(parallel(K, idle), OPTIMISED, found.peak)]

    def _pole_limit(self, K: StateSpace) -> float:
        if K.dt is not None:
            return inf
        drift = POLE_DRIFT * (fastest_pole(self.search.surrogate.plant) or inf)
        return self.search.max_pole or max(drift, 2 * fastest_pole(K))

    def _improve(
        self,
        order: int,
        starts: list[Candidate],
        target: float | None,
        rounds: int = TuningGoal.rounds,
    ) -> None:
        search = self.search
        self._keep(order, [start for start in starts if start.method != OPTIMISED])
        if order > LARGE_ORDER:
            starts, rounds = (
                sorted(starts, key=lambda start: start.peak)[:1],
                min(rounds, QUICK_ROUNDS),
            )
        negligible, goal = NEGLIGIBLE_MU * (search.mu_max or 1.0), None
        for count in range(len(starts)):
            reached = self.best[order].peak if order in self.best else inf
            if search.out_of_time() or reached <= (target or -inf):
                break
            search.effort.progress(f"optimising order {order}")
            peaks = (c.peak for n, c in self.best.items() if n <= order)
            rival = inf if target else min([self.fallback, *peaks])
            if goal is None or rival != goal.rival:  # Work done ahead was for the former rival.
                stop = search.effort.spent
                goal = TuningGoal(target, inf, rounds, stop, negligible, rival, search.by_scenarios)
                runs = [
                    (x.K, replace(goal, max_pole=self._pole_limit(x.K))) for x in starts[count:]
                ]
                ends = search.effort.map(partial(_tuned, search.surrogate), runs, "starts")
            tuned = next(ends)
            search.out_of_time()  # This notes a descent that was cut short.
            earlier = search.trials.get((order, OPTIMISED))
            if earlier is None or tuned.peak < (earlier.mu or inf):
                search.record(order, OPTIMISED, tuned.peak, tuned.K)
            self._keep(order, [tuned])

    def _keep(self, order: int, candidates: list[Candidate]) -> None:
        for candidate in candidates:
            to_beat = self.best[order].peak if order in self.best else inf
            if improves(candidate.peak, to_beat, self.target) and self.search.allows(candidate.K):
                self.best[order] = candidate
                n, least = min(self.best.items(), key=lambda each: each[1].peak)
                self.search.effort.headway.best = f"best mu {least.peak:.4g} at order {n}"


def _tuned(loop: UncertainLoop, run: tuple[StateSpace, TuningGoal]) -> Candidate:
    return tune(loop, *run)


def _distinct(ranked: list[Candidate]) -> list[Candidate]:
    chosen: list[Candidate] = []
    for candidate in ranked:
        if not chosen or candidate.peak == inf or candidate.peak > chosen[-1].peak * (1 + ALIKE):
            chosen.append(candidate)
    return chosen[:STARTS]
