"""r(w), and the stable part of a plane of two parameters: for tables and plots, not proofs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.polynomial.polynomial import polyvander

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.bernstein import power_tensor
from robustctl.algebra.boundary import central_octave, evaluated, roots, time_scaled
from robustctl.algebra.integer_polynomials import positive_roots
from robustctl.algebra.routh import are_hurwitz
from robustctl.analysis.margin.least_norm import crossing_size, length
from robustctl.certify.margin.result import MarginResult
from robustctl.lti.frequencies import resonance_grid
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.family import Family, MarginProblem, Norm
from robustctl.uncertain.polynomial.loop import closed, in_axes
from robustctl.uncertain.polynomial.region import Cone, Region
from robustctl.uncertain.polynomial.route import on_route

Problem = MarginProblem | FeedbackLoop
# The roots have 128 bits, so what vanishes at one is smaller than its terms by far more than this.
_NEGLIGIBLE = 2**80
POINTS = 300
_DECADES_BEYOND = 1.5
_DIP_OFFSETS = np.array([-3, -1, -0.3, 0, 0.3, 1, 3])


def analysed(problem: Problem, result: MarginResult) -> Problem:
    """The loop that the result's figures belong to."""
    problem = on_route(problem, result.route)
    if isinstance(problem, FeedbackLoop) or result.controller is None:
        return problem
    return closed(problem, result.controller)


def in_coefficients(problem: Problem) -> bool:
    return not isinstance(problem, FeedbackLoop) and problem.coefficients is not None


def percent(probability: float) -> str:
    """Rounded down, and never to certainty."""
    return f"{min(math.floor(probability * 1e8), 10**8 - 1) / 1e6:.8g}%"


def isolated_points(equations: np.ndarray, norm: Norm) -> dict[Fraction, float]:
    """r at each t where every slope is parallel to the centre's value in the complex plane."""
    even, odd = equations
    crosses = (
        np.convolve(even[0], o) - np.convolve(odd[0], e)
        for e, o in zip(even[1:], odd[1:], strict=True)
    )
    points = {}
    for ratio in positive_roots(next(filter(any, crosses), even[0, :0])):
        t = ratio / (1 + ratio)
        real, imaginary = evaluated(equations, t)
        along = real[0] * real + imaginary[0] * imaginary
        across = real[0] * imaginary - imaginary[0] * real
        if max(along[0], _NEGLIGIBLE**2 * max(abs(across))) < _NEGLIGIBLE * max(abs(along[1:])):
            points[t] = length(crossing_size(np.array([along, 0 * along]), norm), norm)
    return points


@dataclass(frozen=True)
class Curve:
    """Along one piece of the region. The distance is infinite where no parameters reach."""

    piece: int
    label: str
    frequency: RealArray
    distance: RealArray


def curves(problem: Problem, result: MarginResult) -> list[Curve]:
    """Empty unless the dependence is affine and the nominal loop is stable."""
    problem = analysed(problem, result)
    if isinstance(problem, FeedbackLoop):
        return []
    if result.covariance and result.covariance.route == "lft":
        return []
    problem = in_axes(problem)
    family, region, norm = problem.perturbed, problem.region, problem.norm
    if not (result.nominal_stable and family.is_affine and family.order and family.parameters):
        return []
    rows, found = family.about(problem.ball), []
    for index, piece in enumerate(region.pieces):
        mapped = piece.mapped(rows)
        octave = central_octave(mapped[0])
        equations = piece.equations(mapped, octave)
        distances = {
            w: length(crossing_size(evaluated(equations, piece.t(w, octave)), norm), norm)
            for w in _places(mapped[0])
        }
        # Where the equations lose rank, r is finite at one place, which no float is exactly.
        for t, distance in isolated_points(equations, norm).items():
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
    dips = resonance_grid(poles[poles.imag > 0], _DIP_OFFSETS)
    return [float(place) for place in np.concatenate([grid, dips]) if place > 0]


def stable_points(family: Family, region: Region, grid: Mapping[str, RealArray]) -> np.ndarray:
    """`grid` holds two parameters' values, in arrays of one shape, which the answer has too.

    Each piece is mapped to the left half-plane before rounding, or fast sampling would blur it.
    """
    delta = power_tensor(family.polynomial, [*grid, "s"])[..., : family.order + 1]
    points, verdicts = [], []
    for axis, values in enumerate(grid.values()):
        octave = math.frexp(np.abs(values).max())[1]
        delta = time_scaled(delta.swapaxes(axis, -1), octave).swapaxes(axis, -1)
        points.append(np.ldexp(values, -octave))
    for piece in region.pieces:
        mapped = piece.mapped(delta)
        scaled = time_scaled(mapped, central_octave(np.abs(mapped).sum(axis=(0, 1))))
        terms = (scaled / np.abs(scaled).max()).astype(float)
        if isinstance(piece, Cone):  # Roots come in conjugate pairs, so one edge decides.
            terms = terms * np.exp(1j * math.asin(piece.damping) * np.arange(family.order + 1))
        powers = [polyvander(x, size - 1) for x, size in zip(points, terms.shape, strict=False)]
        with np.errstate(all="ignore"):
            verdicts.append(are_hurwitz(np.einsum("...i,...j,ijk", *powers, terms, optimize=True)))
    return np.logical_and.reduce(verdicts)
