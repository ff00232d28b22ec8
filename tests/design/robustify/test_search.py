"""Redesign, against closed forms, the paper's satellite and sampling of the returned loop."""

import json
from dataclasses import replace

import numpy as np
import pytest

from robustctl.algebra.routh import are_hurwitz
from robustctl.design.robustify.estimates import affine_margins
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Bracket, Effort
from robustctl.pipeline import run_problem
from robustctl.reader.source import parse_source
from robustctl.registry import METHODS
from robustctl.uncertain.polynomial.family import Norm
from tests.running import ROOT, refusal, report, solve, solved
from tests.tampering import edited, holds


def loop(parameters, plant, controller, **robustify):
    keys = {"parameters": parameters, "plant": plant, "controller": controller}
    return {"method": "margin", **keys, "robustify": robustify}


def satellite(**robustify):
    parameters = {
        "k": {"nominal": 0.245, "range": [0.09, 0.4]},
        "d": {"nominal": 0.0218973, "range": [0.0037933, 0.0400013]},
    }
    return loop(parameters, "(s^2 + d*s + k)/(s^2*(s^2 + 2*d*s + 2*k))", 1, **robustify)


def lag(controller=2, **robustify):
    """With a gain K the pole is a - K, so the radius is K - 1."""
    return loop({"a": {"nominal": 1}}, "1/(s - a)", controller, **{"order": 0, **robustify})


def poles(result, num, den):
    K = result["controller"]
    return np.roots(np.polyadd(np.polymul(num, K["num"]), np.polymul(den, K["den"])))


def test_the_satellite_reaches_the_published_radius():
    result = solved("margin", satellite(order=1))
    radius = result["radius"]["lower"]
    assert 0.215 <= radius <= 0.245
    assert result["robustify"]["before"]["radius"]["upper"] == pytest.approx(0.0218973)
    for angle in np.linspace(0, 2 * np.pi, 200):
        k, d = 0.245 + 0.999 * radius * np.cos(angle), 0.0218973 + 0.999 * radius * np.sin(angle)
        assert poles(result, [1, d, k], [1, 2 * d, 2 * k, 0, 0]).real.max() < 0


def test_a_target_stops_the_order_rising():
    result = solved("margin", satellite(order=4, target=0.1))
    assert [stage["order"] for stage in result["robustify"]["orders"]] == [0, 1]
    assert result["radius"]["lower"] >= 0.1


def test_a_controller_that_meets_the_target_is_kept():
    assert solved("margin", lag(target=0.5))["controller"]["D"] == [[2]]


@pytest.mark.parametrize("start", [2, 0, -3, 50])
def test_the_gain_rises_to_its_limit_from_any_start(start):
    result = solved("margin", lag(start, max_gain=5))
    assert 4.99 < result["controller"]["D"][0][0] <= 5
    assert result["radius"]["lower"] == pytest.approx(4, abs=0.01)


@pytest.mark.slow
def test_what_is_not_found_is_not_ok():
    assert solve("margin", lag(max_gain=5, target=6))["status"] == "inconclusive"
    assert solve("margin", lag(max_gain=0.5))["status"] == "inconclusive"
    assert solve("margin", lag(0.5, max_gain=0.9))["status"] == "failed"


def test_a_seed_repeats():
    first, second = (solved("margin", lag(order=1, max_gain=5)) for _ in range(2))
    assert first["controller"] == second["controller"]


def test_declared_ranges_are_kept_at_the_cost_of_radius():
    """The loop is stable for 0 < K - a < 2; K = 1 would have the largest radius."""
    parameters = {"a": {"nominal": 0, "range": [0, 1.5]}}
    problem = loop(parameters, {"tf": "1/(z - a - 1)", "dt": 1}, 1.8, order=0)
    result = solved("margin", problem)
    assert result["box"]["lower"] > 1
    assert result["radius"]["lower"] == pytest.approx(0.5, abs=0.01)


def test_the_controller_is_not_switched_off():
    document = solve("margin", loop({"k": {"nominal": 1}}, "k/(s + 1)^3", 4, order=0))
    assert document["result"]["controller"]["D"][0][0] == pytest.approx(0.04, rel=0.01)
    assert "weakens the feedback" in " ".join(document["warnings"])


def test_a_sampled_integrator_stays_exact():
    plant, K = {"tf": "1/(z*(z - a))", "dt": 0.1}, {"tf": "0.1*(z - 0.5)/(z - 1)", "dt": 0.1}
    result = solved("margin", loop({"a": {"nominal": 0.8}}, plant, K, order=1))
    assert result["controller"]["A"] == [[1]]
    radius = result["radius"]["lower"]
    assert radius > 1.5 * result["robustify"]["before"]["radius"]["upper"]
    for a in 0.8 + 0.999 * radius * np.linspace(-1, 1, 50):
        assert np.abs(poles(result, [1], [1, -a, 0])).max() < 1


@pytest.mark.slow
def test_an_integrator_is_added():
    result = solved("margin", lag(order=1, integrator=True, max_gain=5))
    assert result["controller"]["den"] == [1, 0]
    assert result["radius"]["lower"] == pytest.approx(4, abs=0.02)


def test_a_decay_rate_takes_its_share_of_the_radius():
    result = solved("margin", lag(max_gain=5), "region={decay: 3}")
    assert result["radius"]["lower"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("plant", "K"),
    [([["1/(s - a)"], ["1/(s - a)"]], [[2, 0]]), ([["1/(s - a)", "1/(s - a)"]], [[2], [0]])],
)
def test_two_channels_share_the_gain_limit(plant, K):
    problem = loop({"a": {"nominal": 1}}, {"tf": plant}, {"tf": K}, order=0, max_gain=5)
    assert solved("margin", problem)["radius"]["lower"] == pytest.approx(50**0.5 - 1, abs=0.02)


def test_a_product_of_parameters():
    """Stable while a b < K, and the nearest point of a b = 4 to (1, 1) is (2, 2)."""
    parameters = {"a": {"nominal": 1}, "b": {"nominal": 1}}
    result = solved("margin", loop(parameters, "1/(s - a*b)", 2, order=0, max_gain=4))
    assert result["radius"]["lower"] == pytest.approx(2**0.5, rel=0.005)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lag("2/(s + 1)"), "never lowers"),
        (lag(integrator=True), "integrator added"),
        (lag("2*a"), "depends on a"),
        (lag(order=99), "limit"),
        (loop({}, "1/s", 1, order=0), "nothing is uncertain"),
        ({"method": "margin", "polynomial": "s + 1", "robustify": {"order": 1}}, "no controller"),
    ],
)
def test_refusals(problem, words):
    assert words in refusal("margin", problem)


def test_the_report_shows_before_and_after():
    text = report("margin", lag(max_gain=5))
    assert "Before and after" in text
    assert "best up to order 0" in text


def test_the_batched_routh_test_agrees_with_the_roots():
    rng = np.random.default_rng(0)
    for n in range(1, 7):
        zeros = rng.normal(-1, 1, (50, n)) + 1j * rng.normal(size=(50, n))
        coefficients = np.array([np.poly(row)[::-1] for row in zeros])
        assert (are_hurwitz(coefficients) == (zeros.real.max(axis=1) < 0)).all()


@pytest.mark.parametrize(("norm", "size"), [("1", 1), ("2", 2**0.5), ("inf", 2)])
def test_the_sweep_sees_a_rank_drop(norm, size):
    """(s + 1)^3 + 6 + q1 + q2 reaches the axis at q1 + q2 = 2, at one frequency alone."""
    rows = np.array([[[7.0, 3, 3, 1], [1, 0, 0, 0], [1, 0, 0, 0]]])
    with np.errstate(all="ignore"):
        found = affine_margins(rows, np.roots([1, 3, 3, 7])[None], Norm(norm))
    assert found[0] == pytest.approx(2 / size, rel=1e-3)


@pytest.fixture(scope="module")
def run():
    text = json.dumps(lag(max_gain=5))
    return run_problem(METHODS["margin"], lambda: parse_source(text, "lag", ROOT))


def test_a_changed_result_is_caught(run):
    result, record = run.result, run.result.robustify
    weaker = replace(result.controller, system=StateSpace.static(4.9))
    for changed in (
        replace(result, controller=weaker),
        replace(result, robustify=replace(record, gain=4.0)),
        replace(result, robustify=replace(record, missed="reaches the target")),
        replace(result, robustify=replace(record, before=record.after)),
        replace(
            result, robustify=replace(record, before=replace(record.before, radius=Bracket(0, 0)))
        ),
    ):
        assert not all(
            c.passed for c in run.stages.check(run.problem, changed, run.document.status)
        )


def test_a_cancelled_search_returns_the_given_controller(run):
    outcome = run.stages.solve(run.problem, Effort(cancelled=lambda: True))
    assert outcome.result.controller.system.D.item() == 2
    assert "ran out of time" in outcome.warnings[-1]


def test_the_goal_of_ranges_gives_up_radius():
    """Stable for 0 < K - a < 2. The given K = 1 has the largest radius, and misses the ranges."""
    parameters = {"a": {"nominal": 0, "range": [0, 1.5]}}
    problem = loop(parameters, {"tf": "1/(z - a - 1)", "dt": 1}, 1, order=2, goal="ranges")
    result = solved("margin", problem)
    assert 1.5 < result["controller"]["D"][0][0] < 2
    assert [stage["order"] for stage in result["robustify"]["orders"]] == [0]


def test_a_target_for_the_ranges():
    """The box is K - 1."""
    problem = loop({"a": [0, 2]}, "1/(s - a)", 1.5, order=0, goal="ranges", target=3)
    assert 4 <= solved("margin", problem)["controller"]["D"][0][0] < 4.2
    assert solve("margin", problem, "robustify.max_gain=3")["status"] == "inconclusive"
    assert "`range`" in refusal("margin", lag(goal="ranges"))


def two_lags(controller, **robustify):
    """Some pole is at or right of a - g under a static gain of norm g, and K = g I attains that."""
    plant = {"A": [["a", 0], [0, "a"]], "B": [[1, 0], [0, 1]], "C": [[1, 0], [0, 1]]}
    return loop({"a": {"nominal": 1}}, plant, {"tf": controller}, **robustify)


@pytest.mark.slow
def test_a_matrix_of_gains_rises_to_its_limit():
    document = solve("margin", two_lags([[2, 1], [0, 3]], order=0, max_gain=5))
    result = document["result"]
    assert document["status"] == "ok"
    for gain in (4.9, 5.1):
        assert not holds(edited(document, ("robustify", "gain"), gain))
    assert np.linalg.norm(result["controller"]["D"], 2) == pytest.approx(
        result["robustify"]["gain"]
    )
    assert 3.9 < result["radius"]["lower"] <= 4


@pytest.mark.slow
def test_a_matrix_keeps_its_integrators():
    K = [["2 + 1/s", "1/(s + 3)"], [0, "3 + 1/s"]]
    result = solved("margin", two_lags(K, order=3, target=3))
    A, B, C, D = (np.array(result["controller"][name]) for name in "ABCD")
    assert not A[:, :2].any()
    for a in 1 + np.linspace(-3, 3, 13):
        assert np.linalg.eigvals(np.block([[a * np.eye(2) - D, -C], [B, A]])).real.max() < 0


@pytest.mark.parametrize(
    "plant",
    [
        {"E": [[2, 0], [0, 0]], "A": [["2*a", 1], [0, -1]], "B": [[0], [2]], "C": [[1, 0]]},
        {"connect": ["y = 1/s*v", "v = u + a*y"], "inputs": "u", "outputs": "y"},
    ],
)
def test_a_plant_with_e_or_a_connection(plant):
    result = solved("margin", lag(max_gain=5) | {"plant": plant})
    assert result["radius"]["lower"] == pytest.approx(4, abs=0.01)
