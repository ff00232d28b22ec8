"""Random families against sampling, and altered results against the check."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest

from robustctl.methods.margin.check import check
from robustctl.methods.margin.problem import Family, MarginProblem
from robustctl.methods.margin.solve import solve
from robustctl.methods.outcome import Bracket, Effort, Status
from robustctl.systems.expression import exact
from robustctl.systems.parameters import Interval, Parameter
from robustctl.systems.polynomial import Polynomial


def problem_of(rows, width=1.0):
    """Rows hold d_0 and each slope, highest power first."""
    terms = {}
    for i, row in enumerate(rows):
        for power, value in enumerate(row[::-1]):
            monomial = ((f"p{i}", 1),) * (i > 0) + (("s", power),) * (power > 0)
            terms[monomial] = exact(value)
    ranges = (Parameter(f"p{i}", 0.0, Interval(-width, width)) for i in range(1, len(rows)))
    return MarginProblem(Family(Polynomial(terms), tuple(ranges)))


def random_rows(rng, order, count, decades=1.0, damping=0.05):
    centre = np.array([1.0, 1.0] if order % 2 else [1.0])
    for omega in 10 ** rng.uniform(-decades, decades, order // 2):
        centre = np.polymul(centre, [1, 2 * damping ** rng.uniform() * omega, omega**2])
    slopes = rng.normal(size=(count, order + 1)) * (rng.uniform(size=(count, order + 1)) < 0.6)
    return np.vstack([centre, slopes * centre])


def confirmed(problem):
    outcome = solve(problem, Effort())
    assert [c for c in check(problem, outcome.result, outcome.status) if not c.passed] == []
    for bounds in (outcome.result.radius, outcome.result.box):
        assert bounds.lower >= bounds.upper * (1 - 1e-6)
    return outcome.result


def abscissa(rows, q):
    return np.roots(rows[0] + q @ rows[1:]).real.max()


@pytest.mark.parametrize("seed", range(24))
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
    cells = result.certificate
    yield {
        "certificate": replace(cells, depths=cells.depths[:-1], separators=cells.separators[:-1])
    }
    yield {"certificate": replace(cells, separators=(0,) * len(cells.depths))}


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
