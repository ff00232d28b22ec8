"""Lists of plants, and the covers that stand for them."""

from dataclasses import replace

import numpy as np
import pytest

from robustctl.certify.mu.family import cover_checks
from robustctl.uncertain.family import Cover, FittedModel
from tests.running import problem_of, refusal, saved, solve, solved
from tests.tampering import edited, holds, unchecked_figures

OMEGA = np.geomspace(1e-4, 1e5, 4001)
LAGS = {
    "plants": ["1/(s+1)", "1.2/((s+1)*(0.05*s+1))", "0.9/(1.3*s+1)"],
    "controller": "(s+1)/s",
    "weights": {"S": "(0.3*s+0.4)/s"},
}


def response(fit, x):
    zeros, poles = (np.add(fit[k]["re"], np.multiply(1j, fit[k]["im"])) for k in ("zeros", "poles"))
    return fit["gain"] * (x[:, None] - zeros).prod(axis=1) / (x[:, None] - poles).prod(axis=1)


def table(G, omega, **keys):
    values = G(1j * omega)
    samples = {"omega": omega.tolist(), "re": values.real.tolist(), "im": values.imag.tolist()}
    return {"samples": samples} | keys


@pytest.mark.slow
def test_a_cover_is_drawn_beside_mu_and_the_loop(tmp_path):
    files = saved("mu", LAGS, tmp_path)["provenance"]["files"]
    assert {"cover.png", "mu.png", "sensitivities.png"} <= set(files)


def test_a_cover_is_tight_stored_and_checked(tmp_path, monkeypatch):
    document, s = saved("mu", LAGS, tmp_path, plot=False), 1j * OMEGA
    assert document["status"] == "ok", document["message"]
    assert "cover.csv" in document["provenance"]["files"]
    cover = document["result"]["cover"]
    errors = np.maximum(abs(1.2 / (0.05 * s + 1) - 1), abs(0.9 * (s + 1) / (1.3 * s + 1) - 1))
    W = abs(response(cover["weight"], s))
    assert (errors <= W).all()
    assert (1.3 * errors > W).all()
    peak = (W / abs(s + 1) + abs((0.3 * s + 0.4) / (s + 1))).max()
    assert document["result"]["mu"]["upper"] == pytest.approx(peak, rel=2e-3)
    assert cover["stable"] == [True] * 3

    monkeypatch.setattr("robustctl.design.cover.fitted_cover", None)
    assert holds(document)
    assert not holds(edited(document, ("cover",), None))
    others = [key for key in document["result"] if key != "cover"]
    assert not unchecked_figures(document, skip=(*others, "im", "zeros", "poles"))


@pytest.mark.parametrize(
    ("plants", "place", "least"),
    [
        (["1/(s+1)", "(s^2+3e-9*s+7)/(s^2+1e-9*s+7)/(s+1)"], "input", 2),
        (["1/s", "1.5/s"], "output", 0.5),
        (["1/(s+1)", "1/(s+2)"], "additive", 0.5),
        ([{"tf": "1/z", "dt": 1}, {"tf": "1/z^2", "dt": 1}], "input", 2),
        ([{"tf": f"{k}/(s*(s+1))", "zoh": 0.1} for k in (1, 1.25)], "input", 0.25),
        ([[[1, 0], [0, 10]], [[1, 2], [0, 10]]], "input", 2),
        ([[[1, 0], [0, 10]], [[1, 2], [0, 10]]], "output", 0.2),
        ([[[1, 0], [0, 1]], [["(s+3)/(s+1)", 0], [0, "(s+3)/(s+1)"]]], "output", 2),
    ],
)
def test_the_referee_finds_the_least_constant_weight(plants, place, least):
    problem = problem_of("musyn", {"plants": plants, "cover": {"type": place}})
    none = np.zeros(0, dtype=complex)
    cover = Cover(place, FittedModel(least * 1.0001, none, none))
    assert all(check.passed for check in cover_checks(problem, cover))
    smaller = replace(cover, weight=FittedModel(least * 0.9999, none, none))
    assert not cover_checks(problem, smaller)[1].passed


@pytest.mark.parametrize(
    ("plants", "controller", "place"),
    [
        (["1/(s-1)", "1.1/(s-1.2)"], 5, "input"),
        (["1/(s+1)^2", "0.3/(s+1)"], 0.5, "additive"),
        ([{"tf": f"1/(s*(s+{a}))", "zoh": 0.1} for a in (1, 1.2)], 0.5, "input"),
        ([[["1/(s+1)", k], [0, "2/(s+2)"]] for k in (0, "0.1/(s+3)")], {"diag": [1, 1]}, "output"),
        ([f"{w}/(s^2+0.1*s+{w})" for w in (100, 90, 110)], "0.005/s", "input"),
    ],
)
def test_ordinary_families_are_covered(plants, controller, place):
    result = solved("mu", {"plants": plants, "controller": controller})
    assert (result["cover"]["type"], result["mu"]["upper"] < 1) == (place, True)


def test_tables_get_a_fitted_nominal_model():
    omega = np.geomspace(0.1, 100, 80)
    plants = [lambda s, k=k: k * 25 / (s * (s**2 + 2 * s + 25)) for k in (0.8, 1.25)]
    problem = {"plants": [table(G, omega, integrators=1) for G in plants], "controller": 0.5}
    document = solve("mu", problem)
    assert (document["status"], "samples only" in document["warnings"][0]) == ("ok", True)
    cover, s = document["result"]["cover"], 1j * omega
    assert response(cover["nominal"], s) == pytest.approx(plants[0](s) / 0.8, rel=1e-4)
    assert abs(response(cover["weight"], s)) == pytest.approx(0.25, rel=0.01)
    assert not holds(edited(document, ("cover", "weight", "gain"), 0.24))


def test_an_unstable_listed_plant_fails_the_problem():
    document = solve("mu", {"plants": ["1/(s+1)^3", "10/(s+1)^3"], "controller": 1})
    assert (document["status"], "listed plant 2" in document["message"]) == ("failed", True)
    assert holds(document)
    assert not holds(document | {"status": "ok"})


@pytest.mark.slow
def test_designs_hold_for_each_plant():
    reduced = solved("reduce", LAGS | {"controller": "(s+1)/s*100/(s+100)", "strategy": "search"})
    designed = solved("musyn", LAGS | {"mu_max": 1}, "controller=")
    for result in (reduced, designed):
        assert (result["order"], result["cover"]["stable"]) == (1, [True] * 3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"plants": ["1/(s+0.01)", "1/(s-0.01)"]}, "plants.1: it has 1 unstable pole(s)"),
        ({"plants": ["1/s", "1/(s+1)"]}, "integrators and undamped poles"),
        ({"plants": ["1/s^2", "(s+1)/s^2"]}, "weight is large enough"),
        ({"plants": ["1/(s+1)", [[1, 2]]]}, "1 x 2"),
        ({"plants": ["1/(s+1)", {"tf": "1/z", "dt": 1}]}, "sample time"),
        ({"plants": ["1/(s+1)", "k/(s+1)"], "parameters": {"k": [1, 2]}}, "fixed plants"),
        ({"cover": {"nominal": 4}}, "from 1 to 3"),
        ({"cover": {"type": "input"}, "uncertainty": [{"type": "input", "weight": 1}]}, "beside"),
    ],
)
def test_bad_families_are_refused(change, words):
    assert words in refusal("mu", LAGS | change)
