"""What a redesign maximises at one order, and the limits that keep its controller buildable.

A margin often keeps growing as a pole runs off to infinity, or as a cancelling pair creeps to the
boundary. So the poles are held within a band about those of the given loop. For a stable plant it
grows as the controller is switched off, so the gain has a floor too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustctl.algebra.expression import exact
from robustctl.algebra.polynomial import substituted
from robustctl.analysis.margin.witness import FAR, stacked_roots
from robustctl.certify.margin.result import MarginWitness
from robustctl.design.robustify.estimates import MarginEstimate, MoebiusMap, moebius_map, on_axis
from robustctl.design.robustify.structure import FreeCoefficients, structure_of
from robustctl.lti.frequencies import resonance_grid
from robustctl.uncertain.model import Model
from robustctl.uncertain.polynomial.characteristic import characteristic, vector_fraction
from robustctl.uncertain.polynomial.controller import RationalController, without_integrals
from robustctl.uncertain.polynomial.family import Family, MarginProblem
from robustctl.uncertain.polynomial.hold import discretised
from robustctl.uncertain.polynomial.loop import (
    freed_plant,
    in_axes,
    measured_sets,
    nominal_fraction,
)
from robustctl.uncertain.polynomial.region import Disc, HalfPlane

SPEED_RATIO = 20
_LEAST_POLE_DAMPING = 0.02
GAIN_RATIO = 100
_NEGLIGIBLE = 1e-7
_GAIN_GRID = np.concatenate([[0.0], np.logspace(-3, 3, 120), [1e6]])
_RESONANCE_OFFSETS = np.linspace(-1, 1, 9)


@dataclass(frozen=True)
class PoleBand:
    """slow <= |w| <= fast and -Re w >= damping |w|, where `moebius` takes w to a pole."""

    moebius: MoebiusMap
    slow: float
    fast: float
    damping: float

    def excess(self, poles: np.ndarray) -> np.ndarray:
        w = self.moebius.inverse(poles)
        size = np.maximum(np.abs(w), 1 / FAR)
        parts = [np.log(self.slow / size), np.log(size / self.fast), self.damping + w.real / size]
        return np.asarray(np.maximum(parts, 0).sum(axis=(0, 2)))


def _moduli(values: np.ndarray) -> np.ndarray:
    """The moduli that are not zero or infinite but for rounding; 1 if there are none."""
    sizes = np.abs(values)
    sizes = sizes[sizes < FAR * _NEGLIGIBLE]
    sizes = sizes[sizes > _NEGLIGIBLE**2 * sizes.max(initial=0)]
    return sizes if sizes.size else np.ones(1)


def _band_about(moebius: MoebiusMap, held: np.ndarray, others: np.ndarray) -> PoleBand:
    """A band that holds the stable poles among `held`, and is as fast as the `others` too."""
    w = moebius.inverse(held)
    stable = (w.real < 0).all()
    damping = (-w.real / np.abs(w)).min(initial=1) / 2 if stable else 1
    sizes = _moduli(moebius.inverse(np.concatenate([held, others])))
    slow = (_moduli(w) if len(w) and stable else sizes).min() / SPEED_RATIO
    return PoleBand(moebius, slow, sizes.max() * SPEED_RATIO, min(damping, _LEAST_POLE_DAMPING))


@dataclass(frozen=True)
class DesignLimits:
    """`axis` is the map for plain stability. With no `own`, the controller may be unstable."""

    loop: Sequence[PoleBand]
    own: PoleBand | None
    fastest: float
    axis: MoebiusMap
    integrators: int
    shape: tuple[int, int]
    least_gain: float = 0.0

    def excess(self, members: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """Zero for the controllers that are within the limits, given their closed-loop poles."""
        own = stacked_roots(members[:, -1, self.integrators :])
        total = np.log(np.maximum(np.abs(own) / self.fastest, 1)).sum(axis=1)
        total += sum(band.excess(poles) for band in self.loop)
        return np.asarray(total + (self.own.excess(own) if self.own else 0))

    def gains(self, members: np.ndarray) -> np.ndarray:
        """Estimates of `RationalController.gain`."""
        rows = without_integrals(members, self.integrators)
        w = self.axis.inverse(stacked_roots(rows[:, -1]))
        near = resonance_grid(w, _RESONANCE_OFFSETS)
        omega = np.hstack([np.tile(_GAIN_GRID, (len(rows), 1)), near])
        values = on_axis(self.axis.mapped(rows), omega)
        if min(self.shape) == 1:
            sizes = np.linalg.norm(np.abs(values[..., :-1]), axis=2)
        else:
            N = values[..., : math.prod(self.shape)].reshape(*omega.shape, *self.shape)
            gram = np.nan_to_num(N @ N.conj().swapaxes(2, 3), nan=FAR, posinf=FAR, neginf=FAR)
            sizes = np.sqrt(_largest_eigenvalue(gram))
        return np.asarray((sizes / np.abs(values[..., -1])).max(axis=1))


def _largest_eigenvalue(H: np.ndarray) -> np.ndarray:
    """Of stacked Hermitian matrices. The closed form for two rows is many times quicker."""
    if H.shape[-1] > 2:
        return np.linalg.eigvalsh(H)[..., -1]
    a, d = H[..., 0, 0].real, H[..., 1, 1].real
    return np.asarray((a + d) / 2 + np.hypot((a - d) / 2, np.abs(H[..., 0, 1])))


@dataclass(frozen=True)
class Goal:
    """Raise margin `raised` (0 the radius, 1 the box) up to `enough`, keeping all the `floors`."""

    raised: int
    enough: float
    floors: tuple[float, ...]
    max_gain: float | None


class FixedOrderCosts:
    """The estimated margins, and the ranked costs, of the controllers of one order."""

    def __init__(self, problem: MarginProblem, structure: FreeCoefficients, seed: int) -> None:
        self.structure = structure
        pairs = zip(_symbolic_families(problem, structure), measured_sets(problem), strict=False)
        self.estimates = [
            MarginEstimate(family, ball, problem.region, structure, seed)
            for family, (_, _, ball) in pairs
        ]
        self.radius = self.estimates[0]

    def add_witnesses(self, witnesses: Sequence[MarginWitness | None]) -> None:
        for each, witness in zip(self.estimates, witnesses, strict=True):
            each.add_witness(witness)

    def typical_gain(self) -> float:
        """A gain at which the plant's numerators weigh as much as its denominator."""
        sizes = np.abs(self.radius.terms[:, 0]).sum(axis=1)
        count = math.prod(self.structure.shape) * (self.structure.order + 1)
        return float(sizes[-1] / (sizes[:count].max() or sizes[-1]))

    def limits(self, given: RationalController, stabilises: bool) -> DesignLimits:
        """Limits about the given controller, whose order must be the structure's."""
        structure, maps, member = self.structure, self.radius.maps, self.structure.in_v(given)
        (poles,) = self.radius.poles(member[None])
        (own,) = stacked_roots(member[-1:, given.integrators :])
        # With K = 0 / v^n, the loop has the plant's poles and n more at v = 0.
        (plant,) = stacked_roots(self.radius.terms[-1:, 0, structure.order :])
        others = np.concatenate([plant, own])
        axis = moebius_map(Disc() if structure.dt else HalfPlane(), structure)
        bands = [_band_about(each, poles, others) for each in maps]
        known = np.concatenate([poles, others, [each.a for each in maps]])
        stays_stable = stabilises and (axis.inverse(own).real < 0).all()
        own_band = _band_about(axis, np.concatenate([own, poles]), known) if stays_stable else None
        fastest = SPEED_RATIO * _moduli(known).max()
        return DesignLimits(bands, own_band, fastest, axis, structure.integrators, structure.shape)

    def costs(self, members: np.ndarray, goal: Goal, limits: DesignLimits) -> np.ndarray:
        """Instability, excess gain, excess over the limits, shortfall, and minus the log margin."""
        members = self.structure.coefficients(members)
        poles = [each.poles(members) for each in self.estimates]
        margins = [each.margins(members, p) for each, p in zip(self.estimates, poles, strict=True)]
        gains = limits.gains(members)
        too_weak = np.log(np.fmax(limits.least_gain / gains, 1))
        shortfall = sum(
            np.maximum(1 - margin / floor, 0)
            for margin, floor in zip(margins, goal.floors, strict=True)
            if floor
        )
        raised = np.minimum(margins[goal.raised], min(goal.enough, FAR))
        columns = [
            np.maximum(-margins[0], 0),
            np.log(np.fmax(gains / (goal.max_gain or math.inf), 1)),
            limits.excess(members, poles[0]) + too_weak,
            shortfall + np.maximum(-raised, 0),
            -np.log(np.maximum(raised, 1 / FAR)),
        ]
        return np.nan_to_num(np.transpose(columns), nan=FAR, posinf=FAR)


def _symbolic_families(
    problem: MarginProblem, structure: FreeCoefficients
) -> tuple[Family, Family]:
    """The families of the radius and of the box, with the controller's coefficients in them."""
    K, own = structure.symbolic(), in_axes(problem)

    def family(given: Family, plant: Model | None) -> Family:
        assert plant is not None
        G = vector_fraction(discretised(plant))
        if given is problem.coefficients:
            G, _ = freed_plant(nominal_fraction(plant))
        polynomial = characteristic(G, K, problem.positive_feedback)
        kept = {p.name for p in given.parameters}
        fixed = {p.name: exact(p.nominal) for p in plant.parameters if p.name not in kept}
        return replace(given, polynomial=substituted(polynomial, fixed))

    return family(own.perturbed, own.plant), family(problem.declared, problem.plant)


def pole_scale(problem: MarginProblem, given: RationalController) -> float:
    """The power of two nearest to the geometric mean of the given loop's poles in u."""
    structure = structure_of(given, 0, 1.0)
    poles = FixedOrderCosts(problem, structure, 0).radius.poles(structure.in_v(given)[None])
    return math.ldexp(1, round(np.log2(_moduli(poles)).mean()))
