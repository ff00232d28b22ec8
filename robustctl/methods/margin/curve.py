"""r(w): the distance to a pair of poles at each point of the boundary, for tables and plots."""

import math
from dataclasses import dataclass

import numpy as np

from robustctl.methods.margin.boundary import central_octave, evaluated, roots
from robustctl.methods.margin.distance import crossing_distance
from robustctl.methods.margin.isolated import isolated_points
from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.redesigned import analysed
from robustctl.methods.margin.result import MarginResult
from robustctl.systems.arrays import RealArray

POINTS = 300
_DECADES_BEYOND = 1.5
_ROUND_A_POLE = np.array([-3, -1, -0.3, 0, 0.3, 1, 3])


@dataclass(frozen=True)
class Curve:
    """Along one piece of the region. The distance is infinite where no parameters reach."""

    piece: int
    label: str
    frequency: RealArray
    distance: RealArray


def curves(problem: MarginProblem, result: MarginResult) -> list[Curve]:
    """Empty unless the dependence is affine and the nominal loop is stable."""
    problem = analysed(problem, result)
    family, region = problem.perturbed, problem.region
    if not (result.nominal_stable and family.is_affine and family.order and family.parameters):
        return []
    rows, found = family.about(problem.ball), []
    for index, piece in enumerate(region.pieces):
        mapped = piece.mapped(rows)
        octave = central_octave(mapped[0])
        equations = piece.equations(mapped, octave)
        distances = {
            place: crossing_distance(evaluated(equations, piece.t(place, octave)), problem.norm)
            for place in _places(mapped[0])
        }
        # Where the equations lose rank, r is finite at one place, which no float is exactly.
        for t, distance in isolated_points(equations, problem.norm).items():
            distances[piece.place(t, octave)] = distance
        if (witness := result.witness) and witness.piece == index and 0 < witness.place < math.inf:
            distances = {w: r for w, r in distances.items() if not math.isclose(w, witness.place)}
            distances[witness.place] = result.radius.upper
        places = sorted(distances)
        frequency = np.array([region.frequency(index, place) for place in places])
        label = piece.describe(region.variable)
        found.append(Curve(index, label, frequency, np.array([distances[w] for w in places])))
    return found


def _places(centre: np.ndarray) -> list[float]:
    """A logarithmic grid round the poles, made denser at those that are lightly damped."""
    poles = roots(centre)
    decades = np.log10(np.abs(poles[poles != 0]))
    grid = np.logspace(decades.min() - _DECADES_BEYOND, decades.max() + _DECADES_BEYOND, POINTS)
    dips = [pole.imag + pole.real * _ROUND_A_POLE for pole in poles if pole.imag > 0]
    return [float(place) for place in np.concatenate([grid, *dips]) if place > 0]
