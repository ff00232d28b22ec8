"""Regions of attraction: level sets of phi, estimated on rays and then proven if they can be."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.errors import NumericalError
from robustctl.methods.guaranteed_cost.nonlinear.closed_loop import NonlinearLoop
from robustctl.methods.guaranteed_cost.nonlinear.proof import Prover
from robustctl.methods.guaranteed_cost.result import LevelSet
from robustctl.outcome import Effort
from robustctl.uncertain.polytope import centre, corners

PROVEN_SHARES = (0.98, 0.955, 0.9)  # of the sampled level, tried in turn
# The level then falls by each of these until one is proven. A law that attracts every state has a
# vast sampled level, the more so the higher the degree of phi.
DESCENTS = (2, 4, 16, 256, 1e4, 1e6, 1e12, 1e24, 1e48)
NEAR_ENOUGH, NEAR_FOR_COST = 1.04, 1.1  # the ratio of the levels that end a bisection
SAMPLED_SHARE = 0.8  # for what the rays may have missed
RETREATS = (2, 2, 4, 16, 256)  # of an estimate that the referee refutes
NO_REGION = LevelSet.of(0.0)
DIRECTIONS = 1500
BISECTIONS = 14
# The worst rays are then scattered by these amounts, in turn, to find the true least level.
SCATTERS = (0.3, 0.1, 0.1, 0.03, 0.03, 0.01, 0.003)
WORST_RAYS, COPIES = 10, 30
MOST_TIGHT_CORNERS = 64
MOST_CORNERS = 32  # of ranges in which the rates are not affine
FAR_ABOVE = 10.0  # times the least level so far, at which a ray is of no more interest


class RegionSearch:
    """The level sets of one loop. NumericalError is raised if time runs out while sampling."""

    def __init__(self, loop: NonlinearLoop, effort: Effort) -> None:
        self.loop, self.effort = loop, effort
        self._prover: Prover | None = None

    def attraction(self) -> LevelSet:
        """A level set within which phi falls for every q."""
        if not self.loop.falls_at_origin():
            return NO_REGION
        if (sampled := sampled_level(self.loop, 0, stop=self.effort.spent)) > 0:
            with suppress(NumericalError):
                self._prover = Prover(self.loop.written, self.loop.gain, sampled)
        return self._level_set(0.0, sampled, LevelSet.of(math.inf))

    def cost_region(self, share: float, attraction: LevelSet) -> LevelSet:
        """One in which it falls as fast as `share` of the cost accrues."""
        sampled = sampled_level(self.loop, 0, share, self.effort.spent)
        return self._level_set(share, sampled, attraction)

    def _level_set(self, share: float, sampled: float, within: LevelSet) -> LevelSet:
        estimate, proven = min(SAMPLED_SHARE * sampled, within.level), 0.0
        if sampled > 0 and self._prover and within.proven_level:
            with suppress(NumericalError):
                proven = self._proven_level(self._prover, share, sampled, within.proven_level)
            if proven and self._prover.is_sharp(share):
                return LevelSet.of(proven)
        if proven or not self.loop.problem.is_affine_in_parameters:
            # The samples can miss a narrow fault, or worst parameters inside their ranges.
            levels = (estimate / np.cumprod([1, *RETREATS])).tolist()
            fault = partial(self.loop.written.region_fault, gain=self.loop.gain, cost_share=share)
            estimate = next((each for each in levels if each <= proven or not fault(each)), 0.0)
        return LevelSet.of(proven, estimate)

    def _proven_level(self, prover: Prover, share: float, sampled: float, limit: float) -> float:
        ratio = NEAR_FOR_COST if share else NEAR_ENOUGH
        near = [min(part * sampled, limit) for part in PROVEN_SHARES]
        # The rays may have missed a narrow band where phi rises, so the level can be far lower.
        levels = [*dict.fromkeys(near), *(near[-1] / np.cumprod(DESCENTS)).tolist()]
        for high, low in pairwise([levels[0], *levels]):
            if not prover.proves(low, share, self.effort.spent):
                continue
            while high > ratio * low and low < near[-1] and not self.effort.spent():
                middle = math.sqrt(low * high)
                holds = prover.proves(middle, share, self.effort.spent)
                low, high = (middle, high) if holds else (low, middle)
            return low
        return 0.0


def sampled_level(
    loop: NonlinearLoop,
    seed: int,
    cost_share: float = 0.0,
    stop: Callable[[], bool] = lambda: False,
) -> float:
    """The least phi at which some ray stops rising, or phi stops falling along the motion.

    It must fall at least as fast as `cost_share` of the cost accrues. The search also
    looks where a fault is narrow: along the level sets' long axes, and where phi falls slowest.
    """
    rng = np.random.default_rng(seed)
    rays, radii = rng.normal(size=(len(loop.P), DIRECTIONS)), loop.radii
    basis = np.diag(loop.units)
    whitening = np.linalg.inv(np.linalg.cholesky(basis @ loop.P @ basis)).T
    rays[:, DIRECTIONS // 2 :] = np.linalg.solve(whitening, rays[:, DIRECTIONS // 2 :])
    basis = basis @ whitening
    rays = np.hstack([rays, _tightest(loop, basis, cost_share)])
    for scatter in (*SCATTERS, 0.0):
        rays /= np.linalg.norm(rays, axis=0)
        # Every search ends on the same outer sphere, so all agree on a set that reaches it.
        aimed = basis @ rays / np.linalg.norm(basis @ rays / loop.units[:, None], axis=0)
        levels, reach = _ray_levels(loop, aimed, radii, cost_share, stop)
        if not reach.all() and len(radii) < len(loop.radii):
            levels, reach = _ray_levels(loop, aimed, loop.radii, cost_share, stop)
        worst = np.argsort(levels)[:WORST_RAYS]
        nearby = np.repeat(rays[:, worst], COPIES, axis=1)
        rays = np.hstack([rays[:, worst], nearby + scatter * rng.normal(size=nearby.shape)])
        radii = loop.radii[reach[worst].min() / 4 <= loop.radii]
    return float(levels.min())


def _tightest(loop: NonlinearLoop, basis: RealArray, cost_share: float) -> RealArray:
    """The directions in which the linearised loop comes nearest to breaking the inequality."""
    cost = loop.problem.cost.under(loop.K)
    values, vectors = np.linalg.eigh(basis.T @ (loop.quadratic_fall() - cost_share * cost) @ basis)
    directions = vectors[np.argsort(values[:, 0])[:MOST_TIGHT_CORNERS], :, 0].T
    return np.hstack([directions, -directions])


def _holds(loop: NonlinearLoop, x: RealArray, cost_share: float) -> tuple[np.ndarray, RealArray]:
    """Whether each point is good, and phi there."""
    phi, slope, u = loop.at(x)
    ranges = loop.problem.ranges
    middle = loop.rates(x, u, centre(ranges))
    rise = (slope * middle).sum(axis=0)
    if loop.problem.is_affine_in_parameters:  # The worst corner then needs no visit to them all.
        for name, limits in ranges.items():
            change = loop.rates(x, u, centre(ranges) | {name: limits.high}) - middle
            rise += np.abs((slope * change).sum(axis=0))
    else:
        for q in corners(ranges, MOST_CORNERS):
            rise = np.maximum(rise, (slope * loop.rates(x, u, q)).sum(axis=0))
    if cost_share:
        rise += cost_share * loop.running_cost(x, u)
    return (rise < 0) & ((slope * x).sum(axis=0) > 0), phi


def _ray_levels(
    loop: NonlinearLoop,
    rays: RealArray,
    radii: RealArray,
    cost_share: float,
    stop: Callable[[], bool],
) -> tuple[RealArray, RealArray]:
    """phi and the radius at the last good point of each ray."""
    levels, low = np.zeros((2, rays.shape[1]))
    high = np.full_like(low, np.inf)
    for radius in radii:
        if stop():
            raise NumericalError("the time limit or Ctrl-C cut the sampling of the region short")
        open_rays, (good, phi) = np.isinf(high), _holds(loop, rays * radius, cost_share)
        low[open_rays & good], high[open_rays & ~good] = radius, radius
        levels[open_rays & good] = phi[open_rays & good]
        ended = np.isfinite(high)
        if ended.any() and levels[~ended].min(initial=np.inf) > FAR_ABOVE * levels[ended].min():
            break
    high = np.where(np.isinf(high), low, high)
    for _ in range(BISECTIONS):
        good, phi = _holds(loop, rays * (middle := (low + high) / 2), cost_share)
        good &= low > 0
        levels = np.where(good, phi, levels)
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return levels, low
