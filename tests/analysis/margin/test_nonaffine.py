"""Non-affine margins against closed forms, eigenvalues of samples and tampered evidence."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from robustctl.analysis.margin.nonaffine import nonaffine_margin
from robustctl.certify.margin.bounds import is_witness, vanishing_denominator
from robustctl.certify.margin.cover import proves
from robustctl.certify.margin.result import LEAF, Cover, Tree
from robustctl.outcome import Effort
from robustctl.reader.scope import Scope
from robustctl.uncertain.model import Parameter
from robustctl.uncertain.polynomial.characteristic import cleared
from robustctl.uncertain.polynomial.family import Family, Norm
from robustctl.uncertain.polynomial.region import Cone, Disc, HalfPlane, Region

STABLE = Region()
ISLAND = "s^3 + (a+b+1)*s^2 + (a+b+3)*s + 1.01 + 6*a + 6*b + 2*a*b"


def family(text, **nominal):
    parameters = {name: Parameter(name, value) for name, value in nominal.items()}
    delta = cleared(Scope({}, parameters).parse(text, ["s"]))
    return Family(delta.polynomial, tuple(parameters.values()), delta.denominators)


def checked(delta, norm=Norm.EUCLIDEAN, region=STABLE, **options):
    ball = delta.hypersphere(norm)
    found = nonaffine_margin(delta, ball, region, 1e-3, Effort(), **options)
    assert proves(delta, ball, region, found.bounds.lower, found.cover)
    if math.isfinite(found.bounds.upper):
        assert is_witness(delta, ball, region, found.bounds.upper, found.witness)
    return found


def assert_closes_on(found, value):
    assert value / 1.001 <= found.bounds.lower < value
    assert found.bounds.upper == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    "norm, value",
    [
        (Norm.EUCLIDEAN, math.sqrt(2) - 0.1),
        (Norm.BOX, 1 - 0.1 / math.sqrt(2)),
        (Norm.SUM, 2 - 0.1 * math.sqrt(2)),
    ],
)
def test_the_nearest_point_of_an_unstable_disc_is_found(norm, value):
    assert_closes_on(checked(family(ISLAND, a=2, b=2), norm), value)


def test_an_island_that_no_ray_meets_is_found():
    delta = family("s^2 + ((a-1.3)^2 + (b-0.7)^2 - 1e-8)*s + 1", a=0, b=0)
    assert checked(delta).bounds.upper == pytest.approx(math.hypot(1.3, 0.7) - 1e-4, rel=1e-6)


@pytest.mark.parametrize(
    "text, pieces, value",
    [
        ("s^2 + a*b*s + 9", (HalfPlane(Fraction(1, 2)),), 1),
        ("s^2 + a*b*s + 9", (HalfPlane(), Cone(Fraction(3, 8))), 0.5),
        ("s^2 + s/2 + a*b/9", (Disc(),), 1),
        ("s + a*b/9", (Disc(Fraction(1), Fraction(-1, 100)),), math.sqrt(9.09) - 2),
    ],
)
def test_regions(text, pieces, value):
    assert_closes_on(checked(family(text, a=2, b=2), Norm.BOX, Region(pieces)), value)


def test_light_damping_and_parameters_of_very_different_size():
    found = checked(family("s^2 + (c/m)*s + k/m", m=1e3, c=1e-4, k=1e9))
    assert_closes_on(found, 1e-4)
    assert found.witness.frequency == pytest.approx(1e3)


def test_a_boundary_that_is_only_touched():
    assert_closes_on(checked(family("s^2 + (a-1)^2*s + b", a=2, b=5)), 1)


def test_a_denominator_that_the_polynomial_no_longer_shows_is_named():
    delta = family("s + 1 + 1/(1 + 1/(a-1)^2)", a=3)
    found = checked(delta)
    assert_closes_on(found, 2)
    assert vanishing_denominator(delta, delta.hypersphere(), found.witness) == "a - 1"


def test_an_unbounded_margin_is_capped():
    found = checked(family("s + 1 + a^2", a=1))
    assert 1e3 < found.bounds.lower < found.bounds.upper == math.inf


def test_short_of_work_the_declared_box_is_settled_first():
    found = checked(family(ISLAND, a=4, b=4), Norm.BOX, work=6e4)
    assert 1 < found.bounds.lower < found.bounds.upper / 1.001


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_no_sample_within_the_lower_bound_is_unstable(seed):
    rng = np.random.default_rng(seed)
    norm = list(Norm)[seed % 3]
    centre = np.poly(-rng.uniform(0.3, 3, size=4))[1:].round(3)
    slopes = rng.normal(size=(4, 4)).round(2)
    terms = (
        f"({c} + ({w})*a*b + ({x})*b*c^2 + ({y})*a + ({z})*c)*s^{3 - k}"
        for k, (c, (w, x, y, z)) in enumerate(zip(centre, slopes, strict=True))
    )
    found = checked(family("s^4 + " + " + ".join(terms), a=0, b=0, c=0), norm)
    assert found.bounds.upper <= 1.001 * found.bounds.lower

    def abscissa(a, b, c):
        return np.roots([1, *(centre + slopes @ [a * b, b * c**2, a, c])]).real.max()

    assert abscissa(**found.witness.parameters) == pytest.approx(0, abs=1e-7)
    for q in rng.normal(size=(200, 3)):
        assert abscissa(*q * found.bounds.lower / np.linalg.norm(q, float(norm.value))) < 0


@pytest.mark.parametrize("norm", list(Norm))
def test_tampered_evidence_is_refused(norm):
    delta = family(ISLAND, a=2, b=2)
    ball, found = delta.hypersphere(norm), checked(delta, norm)
    lower, upper, witness = found.bounds.lower, found.bounds.upper, found.witness
    *ends, tree = found.cover.trees
    assert not proves(delta, ball, STABLE, upper * 1.0001, found.cover)
    assert not proves(delta, ball, STABLE, lower, Cover(tuple(ends)))
    for forged in (
        Tree((LEAF,), tree.separators[:1]),
        Tree(tree.cuts[:-1], tree.separators[:-1]),
        Tree(tree.cuts, tuple((math.nan,) * len(row) for row in tree.separators)),
        Tree(tree.cuts, tuple((0.0,) * len(row) for row in tree.separators)),
    ):
        assert not proves(delta, ball, STABLE, lower, Cover((*ends, forged)))
    assert not is_witness(delta, ball, STABLE, lower, witness)
    assert not is_witness(delta, ball, STABLE, upper, replace(witness, frequency=1.0, place=1.0))
    assert not is_witness(delta, ball, STABLE, upper, replace(witness, parameters={"a": 2, "b": 2}))
