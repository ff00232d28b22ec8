"""Random families against sampling, and altered results against the check."""

from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from robustctl.methods.margin.check import check
from robustctl.methods.margin.solve import solve
from robustctl.outcome import Bracket, Effort, Status
from robustctl.uncertain.polynomial.family import Norm
from robustctl.uncertain.polynomial.region import Cone, Disc, HalfPlane, Region
from tests.methods.margin.families import problem_of, random_rows


def confirmed(problem):
    outcome = solve(problem, Effort())
    assert [c for c in check(problem, outcome.result, outcome.status) if not c.passed] == []
    for bounds in (outcome.result.radius, outcome.result.box):
        assert bounds.lower >= bounds.upper * (1 - 1e-6)
    return outcome.result


def abscissa(rows, q):
    return np.roots(rows[0] + q @ rows[1:]).real.max()


@pytest.mark.parametrize("seed", range(8))
def test_no_sample_inside_is_unstable_and_the_witness_is_sharp(seed):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng, order=rng.integers(3, 9), count=1 + seed % 4)
    result = confirmed(problem_of(rows))
    for q in rng.normal(size=(60, len(rows) - 1)):
        assert abscissa(rows, 0.999 * result.radius.lower * q / np.linalg.norm(q)) < 0
        assert abscissa(rows, 0.999 * result.box.lower * np.clip(9 * q, -1, 1)) < 0
    for witness in (result.witness, result.box_witness):
        assert abscissa(rows, 1.0001 * np.array(list(witness.parameters.values()))) > 0


@pytest.mark.parametrize("seed", range(4))
def test_radius_is_never_above_a_least_squares_sweep(seed):
    rows = random_rows(np.random.default_rng(seed), order=8, count=4, damping=0.5)
    values = np.array([np.polyval(row, 1j * np.geomspace(1e-2, 1e2, 4000)) for row in rows]).T
    equations = np.stack([values.real, values.imag], axis=1)
    swept = np.linalg.norm(np.linalg.pinv(equations[:, :, 1:]) @ equations[:, :, :1], axis=1).min()
    assert 0.99 * swept < confirmed(problem_of(rows)).distances.crossing <= swept


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.slow
def test_order_30_with_light_damping_over_many_decades(count):
    rows = random_rows(np.random.default_rng(count), 30, count, decades=3, damping=1e-4)
    result = confirmed(problem_of(rows))
    q = list(result.witness.parameters.values())
    with mpmath.workdps(60):
        delta = mpmath.matrix(rows).T * mpmath.matrix([1, *q])
        value, slope = 0, 0
        for coefficient in delta:
            slope = slope * 1j * result.witness.frequency + value
            value = value * 1j * result.witness.frequency + coefficient
    assert abs(value / slope) < 1e-9 * result.witness.frequency


@pytest.mark.parametrize("time_unit", [1e-7, 3e5])
def test_units_change_nothing_else(time_unit):
    rows = random_rows(np.random.default_rng(5), order=7, count=3)
    scaled = rows * time_unit ** np.arange(8)
    scaled[1:] *= 1e9
    plain, other = confirmed(problem_of(rows)), confirmed(problem_of(scaled, 1e-9))
    assert other.radius.lower * 1e9 == pytest.approx(plain.radius.lower)
    assert other.box.lower == pytest.approx(plain.box.lower)


REGIONS = {
    "left": (Region(), lambda s: s.real),
    "decay": (Region((HalfPlane(Fraction(1, 5)),)), lambda s: s.real + 0.2),
    "cone": (Region((Cone(Fraction(2, 5)),)), lambda s: s.real / abs(s) + 0.4),
    "all": (
        Region((HalfPlane(Fraction(1, 5)), Cone(Fraction(2, 5)), Disc(Fraction(3), Fraction(-1)))),
        lambda s: np.max([s.real + 0.2, s.real / abs(s) + 0.4, abs(s + 1) - 3], axis=0),
    ),
    "discrete": (Region((Disc(),), dt=0.1), lambda z: abs(z) - 1),
}


@pytest.mark.parametrize("name", REGIONS)
def test_the_exact_test_of_a_region_agrees_with_the_roots(name):
    region, outside = REGIONS[name]
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(150):
        pairs = rng.normal(-0.5, 0.5, 2) + 1j * rng.normal(0, 0.7, 2)
        poles = np.array([*pairs, *pairs.conj(), rng.normal(-0.5, 0.5)])[: rng.choice([4, 5])]
        coefficients = np.array([int(c * 1e15) for c in np.poly(poles).real[::-1]], dtype=object)
        verdicts.append(region.contains(coefficients))
        assert verdicts[-1] == (outside(poles).max() < 0)
    assert 5 < sum(verdicts) < 145


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("norm", Norm)
@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.slow
def test_every_norm_and_region_against_sampling(name, norm, count):
    region, outside = REGIONS[name]
    rng = np.random.default_rng([count, len(name), list(Norm).index(norm)])
    pairs = -rng.uniform(0.4, 1.5, 2) * np.exp(1j * rng.uniform(0.3, 1, 2))
    poles = np.array([*pairs, *pairs.conj(), -1.0])
    centre = np.poly(np.exp(poles) if region.dt else poles).real
    rows = np.vstack([centre, centre * rng.normal(size=(count, 6)) * (rng.random(6) < 0.8)])
    result = confirmed(problem_of(rows, region=region, norm=norm))

    def stable(q):
        return outside(np.roots(rows[0] + q @ rows[1:])).max() < 0

    order = float(norm.value)
    for q in rng.normal(size=(40, count)) ** 3:
        assert stable(0.999 * result.radius.lower * q / np.linalg.norm(q, order))
    witness = np.array(list(result.witness.parameters.values()))
    assert np.linalg.norm(witness, order) == pytest.approx(result.radius.upper)
    assert stable(0.9999 * witness)
    assert not stable(1.0001 * witness)
    assert sum(reach.share for reach in result.reach.values()) == pytest.approx(1)
    for axis, reach in zip(np.eye(count), result.reach.values(), strict=True):
        assert reach.distance >= result.radius.lower
        for end in filter(np.isfinite, (reach.low, reach.high)):
            assert all(stable(part * end * axis) for part in np.linspace(0.1, 0.9999, 6))
            assert not stable(1.0001 * end * axis)


def alterations(result):
    raised = Bracket(result.radius.upper * 1.00001, result.radius.upper * 1.00001)
    yield {"radius": raised}
    yield {"radius": raised, "distances": replace(result.distances, crossing=raised.lower)}
    yield {"distances": replace(result.distances, zero=result.distances.zero * 1.00001)}
    yield {"distances": replace(result.distances, degree=np.inf)}
    yield {"radius": Bracket(0.5 * raised.lower, 0.9 * raised.lower)}
    yield {"box": Bracket(result.box.upper * 1.00001, result.box.upper * 1.00001)}
    yield {"box": None}
    yield {"ellipsoid_box": 1.1 * result.box.upper}
    yield {"nominal_stable": False}
    yield {"witness": replace(result.witness, frequency=1.001 * result.witness.frequency)}
    yield {"witness": None}
    yield {"box_certificate": None}
    (cells,) = result.certificate
    short = replace(cells, depths=cells.depths[:-1], separators=cells.separators[:-1])
    yield {"certificate": (short,)}
    yield {"certificate": (replace(cells, separators=(0,) * len(cells.depths)),)}
    yield {"witness": replace(result.witness, place=1.001 * result.witness.place)}
    yield {"witness": replace(result.witness, piece=1)}
    reach = result.reach["p1"]
    for change in ({"low": 1.001 * reach.low}, {"share": 0.123}, {"distance": 9.0}):
        yield {"reach": {"p1": replace(reach, **change)}}


def test_the_check_catches_altered_results():
    problem = problem_of(np.array([[1, 2, 2, 3], [0.1, 1, 0, 0], [0, 0, 0.7, 0.3]]), 0.1)
    result = confirmed(problem)
    for change in alterations(result):
        assert not all(c.passed for c in check(problem, replace(result, **change), Status.OK)), (
            change
        )
    invented = replace(result, counterexample={"p1": 0.1, "p2": 0.1})
    for claim in (result, invented):
        assert not all(c.passed for c in check(problem, claim, Status.FAILED))
