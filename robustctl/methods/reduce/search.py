"""Try reduced controllers order by order: screen each on a grid, and prove only a winner."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import inf

from robustctl.errors import NumericalError, ProblemError
from robustctl.methods.outcome import Effort
from robustctl.methods.reduce.problem import ReduceProblem
from robustctl.methods.reduce.result import Trial
from robustctl.mu.analysis import proven_peak, sampled_peak
from robustctl.mu.bracket import MuBracket
from robustctl.systems.interconnect import Controller
from robustctl.systems.statespace import StateSpace

Reducers = Mapping[str, Callable[[int], StateSpace]]
"""Named ways to a controller of a given order, in the original's sign convention."""


@dataclass(frozen=True, eq=False)
class Design:
    """A controller and its proven mu, which is None if its loop is unstable."""

    controller: Controller
    method: str
    mu: MuBracket | None

    def meets(self, mu_max: float) -> bool:
        return self.mu is not None and self.mu.upper <= mu_max


def proven_design(problem: ReduceProblem, controller: Controller, method: str) -> Design:
    loop, K = problem.loop, controller.positive
    if not loop.is_stabilised_by(K):
        return Design(controller, method, None)
    return Design(controller, method, proven_peak(loop.closed(K), loop.structure, problem.mu_max))


@dataclass(frozen=True, eq=False)
class _Candidate:
    controller: Controller
    method: str
    sampled_mu: float


@dataclass
class Search:
    """Keeps a record of every trial, and of whether time ran out."""

    problem: ReduceProblem
    reducers: Reducers
    effort: Effort
    trials: dict[tuple[int, str], Trial] = field(default_factory=dict)
    interrupted: bool = False

    def lowest(self, orders: Iterable[int]) -> Design | None:
        """The first design to meet mu_max. No order is skipped: mu is not monotone in the order."""
        mu_max = self.problem.mu_max
        for order in orders:
            if self.effort.spent():
                self.interrupted = True
                break
            for candidate in self._screened(order):
                design = self._proven(order, candidate) if candidate.sampled_mu <= mu_max else None
                if design and design.meets(mu_max):
                    return design
        return None

    def best_at(self, order: int) -> Design:
        """The design of this order with the least proven mu, whether or not that meets mu_max."""
        best, least = None, inf
        for candidate in self._screened(order):
            # A proof can only raise the sampled figure.
            if best and candidate.sampled_mu >= least:
                break
            design = self._proven(order, candidate)
            upper = design.mu.upper if design and design.mu else inf
            if best is None or upper < least:
                best, least = design, upper
        if best is None:
            raise NumericalError(f"no controller of order {order} could be analysed")
        return best

    def _screened(self, order: int) -> list[_Candidate]:
        """The well-posed candidates, the most promising first."""
        self.effort.progress(f"trying order {order}")
        loop, candidates = self.problem.loop, []
        for method, reducer in self.reducers.items():
            mu: float | None = inf
            try:
                controller = replace(self.problem.controller, system=reducer(order))
                K = controller.positive
                stable = loop.is_stabilised_by(K)
                mu = sampled_peak(loop.closed(K), loop.structure) if stable else inf
                candidates.append(_Candidate(controller, method, mu))
            except NumericalError:
                mu = None
            except ProblemError:
                pass  # The new feedthrough makes the loop ill-posed: no fault of the input.
            self.trials[order, method] = Trial(order, method, mu)
        return sorted(candidates, key=lambda candidate: candidate.sampled_mu)

    def _proven(self, order: int, candidate: _Candidate) -> Design | None:
        method = candidate.method
        self.effort.progress(f"proving mu for {method} to order {order}")
        try:
            design = proven_design(self.problem, candidate.controller, method)
        except NumericalError:
            self.trials[order, method] = Trial(order, method, None)
            return None
        self.trials[order, method] = Trial(order, method, design.mu.upper if design.mu else inf)
        return design
