"""Whether a loop is stable: True, False, or None where that cannot be decided."""

import numpy as np

from robustctl.methods.loopshape.poles import ON_AXIS
from robustctl.methods.loopshape.problem import LoopshapeProblem, MeasuredPlant
from robustctl.methods.loopshape.sampling import response
from robustctl.systems.arrays import EPS, ComplexArray, RealArray
from robustctl.systems.grid import frequency_grid, with_midpoints
from robustctl.systems.interconnect import feedback, series
from robustctl.systems.model import Model
from robustctl.systems.norms import level_crossings
from robustctl.systems.stability import loop_is_stable, poles
from robustctl.systems.statespace import StateSpace

BISECTIONS = 60
CLEAR_PHASE = 1e-7  # in turns: a crossover nearer than this to -1 is undecided
LARGEST_TURN = np.pi / 2  # of 1 + L between samples, beyond which its direction is in doubt
SETTLED_PHASE = np.pi / 3  # how far the first sample may be from its low-frequency asymptote
SETTLED_SLOPE = 1.0  # the same for the magnitude, in decades per decade
LARGEST_BULGE = 20.0  # in chords; noise, too, can turn a small L by half a circle
EXTENSION = np.geomspace(1e-12, 1, 600, endpoint=False)
WHOLE_COUNT = 0.1  # how near to a whole number a count of poles must come


def all_stable(problem: LoopshapeProblem, K: StateSpace) -> bool | None:
    """The verdict on the first plant whose loop is not shown stable, if there is one."""
    for case in problem.cases:
        if isinstance(case.plant, MeasuredPlant):
            verdict = _stable_by_samples(case.plant, K, problem.integrators(case))
        else:
            verdict = model_loop_stable(case.plant, K)
        if not verdict:
            return verdict
    return True


def model_loop_stable(plant: Model, K: StateSpace) -> bool | None:
    """Internal stability under u = -K y, hidden modes included."""
    G = (plant if plant.dt else plant.without_delay()).state_space()
    stable = loop_is_stable(G, -K)
    if plant.dt or not plant.delay:
        return stable
    L = series(K, G)
    if abs(L.D.item()) >= 1:
        return False
    closed = poles(feedback(G, K).A)
    doubt = ON_AXIS * np.abs(closed) + 100 * EPS * np.abs(closed).max(initial=0.0)
    gained = _poles_gained(L, plant.delay)
    if gained is None or (not stable and (np.abs(closed.real) <= doubt).any()):
        return None
    count = gained + (0 if stable else int(np.sum(closed.real > 0)))
    return None if count < 0 else count == 0


def _poles_gained(L: StateSpace, delay: float) -> int | None:
    """Twice the clockwise encirclements of -1 that a dead time adds to L, with no grid.

    As the dead time grows, L passes through -1 only at its gain crossovers. A pair of poles
    then moves right if |L| is falling there, and left if it is rising.
    """
    omega, falling = _crossovers(L)
    margin = np.angle(-response(L, omega)) / (2 * np.pi) % 1
    turns = omega * delay / (2 * np.pi) - margin
    if (np.abs(turns - np.round(turns)) < CLEAR_PHASE).any():
        return None
    return int(2 * np.sum(np.where(falling, 1, -1) * np.ceil(turns)))


def _crossovers(L: StateSpace) -> tuple[RealArray, np.ndarray]:
    """The frequencies at which |L| passes through 1, and whether it falls at each."""
    marks = np.union1d(level_crossings(L, 1.0), frequency_grid(L))
    marks = marks[marks > 0]
    grid = with_midpoints(np.concatenate([marks[:1] / 2, marks, marks[-1:] * 2]))
    above = np.abs(response(L, grid)) > 1
    changes = np.flatnonzero(above[:-1] != above[1:])
    low, high, falling = grid[changes], grid[changes + 1], above[changes]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        before = (np.abs(response(L, middle)) > 1) == falling
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return low, falling


def _stable_by_samples(plant: MeasuredPlant, K: StateSpace, integrators: int) -> bool | None:
    """Nyquist: unstable closed-loop poles = P + integrators / 2 - (turn of 1 + L) / pi.

    The turn is taken from 0 to infinity, and |L| is assumed to stay below 1 after the samples.
    """
    extended = _extended_to_zero(plant)
    if extended is None:
        return None
    omega, G = extended
    L = response(K, omega) * G
    steps = np.angle(np.append(1 + L[1:], 1) / (1 + L))
    if not (abs(L[-1]) < 1 and (np.abs(steps) <= LARGEST_TURN).all() and _arcs_are_clear(L)):
        return None
    count = plant.unstable_poles + integrators / 2 - steps.sum() / np.pi
    if abs(count - round(count)) > WHOLE_COUNT or round(count) < 0:
        return None
    return bool(round(count) == 0)


def _arcs_are_clear(L: ComplexArray) -> bool:
    """Whether -1 is well out of the reach of a resonance that the samples barely resolve.

    A mode traces a circle through 0. Where L turns by phi between two samples, that circle
    bulges from their chord by tan(phi / 2) / 2 of its length. Twice as much is allowed for.
    """
    turns = np.abs(np.angle(L[1:] * L[:-1].conj()))
    bulges = np.abs(np.diff(L)) * np.minimum(np.tan(turns / 2), LARGEST_BULGE)
    return bool((bulges < np.minimum(np.abs(1 + L[1:]), np.abs(1 + L[:-1]))).all())


def _extended_to_zero(plant: MeasuredPlant) -> tuple[RealArray, ComplexArray] | None:
    """The samples, led in from the asymptote c / s^integrators; None if they are far from it."""
    omega, G = plant.samples.omega, plant.samples.values
    if omega[0] == 0:
        share = EXTENSION * omega[1]
        lead = G[0].real + EXTENSION * (G[1] - G[0].real)
        return np.append(share, omega[1:]), np.append(lead, G[1:])
    level = G * (1j * omega) ** plant.integrators
    octave = min(int(np.searchsorted(omega, 2 * omega[0])), len(omega) - 1)
    slope = np.log(np.abs(level[octave] / level[0])) / np.log(omega[octave] / omega[0])
    offset = np.angle(level[0] ** 2) / 2
    if not (abs(offset) <= SETTLED_PHASE and abs(slope) <= SETTLED_SLOPE):
        return None
    lead = G[0] * np.exp(1j * offset * (EXTENSION - 1)) / EXTENSION**plant.integrators
    return np.append(EXTENSION * omega[0], omega), np.append(lead, G)
