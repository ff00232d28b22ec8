"""The plots of a margin, and the numbers that are drawn in them."""

import csv
from fractions import Fraction

import numpy as np
import pytest

from robustctl.algebra.expression import Name
from robustctl.algebra.parser import parse
from robustctl.algebra.rational import rational
from robustctl.methods.margin.curves import isolated_points, stable_points
from robustctl.uncertain.polynomial.family import Family, Norm
from robustctl.uncertain.polynomial.region import Cone, Disc, HalfPlane, Region
from tests.running import saved

ISLAND = "s^3 + (a+b+1)*s^2 + (a+b+3)*s + 1.01 + 6*a + 6*b + 2*a*b"
RANGES = {"a": {"range": [0.3, 2.5]}, "b": {"range": [0, 1.7]}}


def family(text):
    return Family(rational(parse(text, {name: Name(name) for name in "sab"})).numerator, ())


@pytest.mark.parametrize(
    ("text", "pieces"),
    [
        (ISLAND, (HalfPlane(),)),
        ("(a-1)*s^2 + (b-1)*s + a*b - 1", (HalfPlane(),)),
        ("s^3 + 3*s^2 + 2*a*s + b", (HalfPlane(Fraction(1, 10)), Cone(Fraction(1, 2)))),
        ("(s-1)^3 + 1e-8*(s-1)^2 + 1e-16*a*(s-1) + 1e-24*b", (Disc(),)),
    ],
)
def test_the_shading_agrees_with_the_exact_test(text, pieces):
    a, b = np.random.default_rng(0).uniform(0.7, 1.3, (2, 200))
    loop, region = family(text), Region(pieces)
    points = [{"a": Fraction(x), "b": Fraction(y)} for x, y in zip(a, b, strict=True)]
    expected = [loop.is_stable(point, region) for point in points]
    assert 0 < sum(expected) < len(expected)
    assert stable_points(loop, region, {"a": a, "b": b}).tolist() == expected


@pytest.mark.parametrize(
    ("slopes", "expected"),
    [
        ([[1, 0, 0, 0]], {2 / 3: 4}),
        ([[3, 0, 0, 0], [0, 0, -2, 0]], {2 / 3: 0.8}),
        ([[3, 0, 0, 0], [4, 2, 0, 1]], {2 / 3: 0.8}),
        ([[1, 0, 0, 0], [0, 1, 0, 0]], {}),
        ([[3, 0, 1, 0]], {2 / 3: 4}),
    ],
)
def test_isolated_points_of_a_cubic(slopes, expected):
    """s^3 + 3 s^2 + 2 s + 2 is real, and -4, at w^2 = 2, where t is 2/3."""
    rows = np.array([[2, 2, 3, 1], *slopes], dtype=object)
    found = isolated_points(HalfPlane().equations(rows, 0), Norm.EUCLIDEAN)
    assert {float(t): r for t, r in found.items()} == pytest.approx(expected)


@pytest.mark.slow
def test_an_isolated_point_that_is_not_the_witness_is_in_the_curve(tmp_path):
    problem = {"parameters": {"k": {"nominal": 2}}, "polynomial": "s^3 + 3*s^2 + 2*s + k"}
    saved("margin", problem, tmp_path)
    with (tmp_path / "distance.csv").open() as file:
        rows = [[float(value) for value in row[:2]] for row in list(csv.reader(file))[1:]]
    assert [row for row in rows if np.isfinite(row[1])] == [pytest.approx([2**0.5, 4])]
    assert {path.name for path in tmp_path.glob("*.png")} == {"radius.png"}


@pytest.mark.parametrize(
    ("polynomial", "names"),
    [
        (ISLAND, {"region"}),
        ("s^2 + (a+1)*s + b + 1", {"radius", "region"}),
        ("s^2 + (a-2)*s + b", {"region"}),
    ],
)
@pytest.mark.slow
def test_two_parameters_get_a_region_whatever_the_verdict(polynomial, names, tmp_path):
    saved("margin", {"parameters": RANGES, "polynomial": polynomial}, tmp_path)
    assert {path.stem for path in tmp_path.glob("*.svg")} == names
    assert "declared ranges" in (tmp_path / "region.svg").read_text()
