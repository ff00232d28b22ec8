"""Design at a few thousand of very many samples, and take in those others that are violated."""

from dataclasses import replace

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.lti.frequencies import FrequencySamples
from robustctl.lti.margins import Margins
from robustctl.methods.loopshape.iteration import Linearisation, diverges
from robustctl.methods.loopshape.problem import Case
from robustctl.methods.loopshape.sampling import Sampled

MANY = 20_000  # samples of one plant
KEPT = 1500  # evenly among the samples, and as many again evenly in the logarithm of frequency
MOST_TAKEN_IN = 1000  # for each block of constraints, in a round
ROUNDS = 6


def thinned_optimum(whole: Linearisation, first: list[RealArray]) -> tuple[list[RealArray], bool]:
    """Starts for the whole problem, and whether the one given is its optimum already.

    An optimum at some samples that violates none of the others is an optimum at all of them.
    That fails for a prior or margins, which constrain the chords between neighbouring samples.
    """
    has_chords = whole.prior or whole.problem.margins != Margins()
    if has_chords or all(len(each.omega) <= MANY for each in whole.data):
        return first, False
    problem = replace(whole.problem, plants=tuple(map(_thinned_table, whole.problem.plants)))
    kept, start = [_kept(each.omega) for each in whole.data], first
    for _ in range(ROUNDS):
        data = list(map(_part, whole.data, kept))
        best = Linearisation(problem, data, None, whole.effort).best(start)
        if best is None or best.excess or diverges(problem, data, best.x):
            return first, False
        start, missed = [best.x], _missed(whole, best.x)
        if missed is None or whole.effort.spent():
            break
        kept = [
            np.union1d(k, _near(d.omega, missed)) for k, d in zip(kept, whole.data, strict=True)
        ]
    if not whole.is_stabilised_by(start[0]):
        return first, False
    # The peak of robust performance is no constraint, and may lie at any sample.
    return start, missed is None and problem.objective == "integral-gain"


def _kept(omega: RealArray) -> np.ndarray:
    if len(omega) <= MANY:
        return np.arange(len(omega))
    even = np.linspace(0, len(omega) - 1, KEPT).astype(int)
    return np.union1d(even, np.searchsorted(omega, np.geomspace(omega[1], omega[-2], KEPT)))


def _thinned_table(case: Case) -> Case:
    if not case.table:
        return case
    table, k = case.table.samples, _kept(case.table.samples.omega)
    radius = None if table.radius is None else table.radius[k]
    samples = FrequencySamples(table.omega[k], table.values[k], radius)
    return replace(case, plant=replace(case.table, samples=samples), grid=samples.omega)


def _part(data: Sampled, k: np.ndarray) -> Sampled:
    arrays = {name: getattr(data, name)[k] for name in ("omega", "own", "plant", "radius", "basis")}
    return replace(data, **arrays, between={})


def _missed(whole: Linearisation, x: RealArray) -> list[RealArray] | None:
    """The frequencies at which each block of constraints is violated, the worst first."""
    found = []
    for rows in whole.constraints(x).values():
        excess = rows.excess(x)
        if len(places := np.flatnonzero(~(excess <= 0))):
            found.append(rows.places[places[np.argsort(-excess[places])[:MOST_TAKEN_IN]]])
    return found or None


def _near(omega: RealArray, missed: list[RealArray]) -> np.ndarray:
    """Those samples, and as a peak moves with the design, the ones around each worst."""
    reach = min(len(omega) // KEPT, MOST_TAKEN_IN)
    places = [np.searchsorted(omega, each) for each in missed]
    around = [each[0] + np.arange(-reach, reach + 1) for each in places]
    return np.concatenate(places + around).clip(0, len(omega) - 1)
