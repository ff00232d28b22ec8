"""Controllers order by order, for `reduce` and `musyn`: screen on a grid, prove only a winner."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import Literal

import numpy as np

from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.outcome import Effort
from robustctl.mu.analysis import proven_mu
from robustctl.mu.bracket import MuBracket
from robustctl.mu.loop import Loop
from robustctl.mu.reducers import Reducer
from robustctl.mu.sampling import estimate
from robustctl.mu.tuning import fastest_pole
from robustctl.systems.interconnect import Controller
from robustctl.systems.statespace import StateSpace


@dataclass(frozen=True)
class Trial:
    """One controller that was tried. `mu` is the largest upper bound seen, and is no proof.

    It is inf for a loop that is unstable or ill-posed, and None where the arithmetic gave up.
    """

    order: int
    method: str
    mu: float | None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller for u = K y, and the peak of mu on a grid."""

    K: StateSpace
    method: str
    peak: float


@dataclass(frozen=True, eq=False)
class Design:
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
    loop: Loop, K: StateSpace, method: str, mu_max: float | None, effort: Effort
) -> Design:
    effort.progress(f"proving mu for the {K.order}-state controller ({method})")
    if not loop.is_stabilised_by(K):
        return Design(K, method, None)
    return Design(K, method, proven_mu(loop, K, mu_max, effort.spent))


@dataclass
class Search:
    """Keeps a record of every trial, and of whether time ran out.

    Candidates are screened and optimised on `guide`, whose mu is no lower than that of `loop`.
    """

    loop: Loop
    guide: Loop
    reducers: Sequence[Reducer]
    mu_max: float | None
    max_pole: float | None
    effort: Effort
    trials: dict[tuple[int, str], Trial] = field(default_factory=dict)
    interrupted: bool = False

    def out_of_time(self) -> bool:
        self.interrupted = self.interrupted or self.effort.spent()
        return self.interrupted

    def allows(self, K: StateSpace) -> bool:
        return self.max_pole is None or fastest_pole(K) <= self.max_pole

    def lowest(self, orders: Iterable[int]) -> Design | None:
        """The first design to meet mu_max. No order is skipped: mu is not monotone in the order."""
        for order in orders:
            if self.out_of_time():
                break
            if design := self.first_to_qualify(self.screened(order)):
                return design
        return None

    def first_to_qualify(self, candidates: Iterable[Candidate]) -> Design | None:
        limit = self.mu_max or inf
        for candidate in candidates:
            if candidate.peak <= limit and self.allows(candidate.K):
                design = self._proven(candidate)
                if design and design.mu and design.upper <= limit:
                    return design
        return None

    def best_of(self, candidates: Iterable[Candidate]) -> Design | None:
        """The design with the least proven mu, whether or not that meets mu_max."""
        best = None
        for candidate in sorted(candidates, key=lambda candidate: candidate.peak):
            # A proof can only raise the sampled figure, and does by up to its tolerance.
            if best and candidate.peak * 1.002 >= best.upper:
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
            # The new feedthrough may make the loop ill-posed, which is no fault of the input.
            with suppress(ProblemError):
                try:
                    K = reducer.to_order(order)
                    peak = found.peak if (found := estimate(self.guide, K)) else inf
                    candidates.append(Candidate(K, reducer.name, peak))
                except (NumericalError, np.linalg.LinAlgError):
                    peak = None
            if others is None:
                self.record(order, reducer.name, peak)
        return sorted(candidates, key=lambda candidate: candidate.peak)

    def record(self, order: int, method: str, mu: float | None) -> None:
        self.trials[order, method] = Trial(order, method, mu)

    def table(self) -> tuple[Trial, ...]:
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

    def _proven(self, candidate: Candidate) -> Design | None:
        K, method = candidate.K, candidate.method
        try:
            design = proven_design(self.loop, K, method, self.mu_max, self.effort)
        except NumericalError:
            self.record(K.order, method, None)
            return None
        self.record(K.order, method, design.upper)
        return design
