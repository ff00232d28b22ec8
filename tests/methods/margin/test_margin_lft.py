"""The LFT route, against closed forms, the polynomial route and mu."""

import math
from dataclasses import replace

import numpy as np
import pytest

from robustctl.analysis.margin.lft_route import analyse_lft
from robustctl.analysis.margin.margins import audit
from robustctl.certify.margin.check import audit_check, check_margins
from robustctl.lti.interconnect import Controller
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort, Status
from robustctl.report.controllers import factored
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.route import as_feedback
from tests.methods.margin.families import chain
from tests.running import problem_of, refusal, report, saved, solve, solved
from tests.soak.enclosed_margin import enclosed_trial
from tests.tampering import edited, holds, unchecked_figures

GAIN = {"k": {"nominal": 1, "percent": 20}}
LATE = {"parameters": GAIN, "plant": "k*exp(-s)/s", "controller": 1}
BLOCK = {"uncertainty": [{"type": "input", "weight": 0.25}]}
CUBE = {"parameters": GAIN, "plant": "k/(s + 1)^3", "controller": 2}


def brackets(found, value, width=1e-3):
    return found["lower"] <= value <= found["upper"] <= found["lower"] * (1 + width)


@pytest.mark.slow
def test_an_integrator_behind_a_dead_time(tmp_path):
    """k exp(-s) / s is stable for 0 < k < pi / 2."""
    document = saved("margin", LATE, tmp_path)
    result, limit = document["result"], math.pi / 2
    assert (document["status"], result["route"]) == ("ok", "lft")
    assert brackets(result["box"], (limit - 1) / 0.2) and brackets(result["radius"], limit - 1)
    assert [result["reach"]["k"][end] for end in ("low", "high")] == pytest.approx([0, limit])
    assert result["classical"]["delay_margin"] == pytest.approx(limit - 1)
    assert {"poles.png", "reach.png"} <= {path.name for path in tmp_path.iterdir()}
    assert holds(document)
    reach = result["box_lft_certificate"]["reach"]
    for path, value in (
        (("box", "lower"), result["box"]["upper"]),
        (("box_lft_certificate", "reach"), 0.9 * reach),
        (("box_witness", "frequency"), 1.0),
        (("neutral",), True),
    ):
        assert not holds(edited(document, path, value))


@pytest.mark.slow
def test_an_uncertain_dead_time_beyond_its_limit_fails():
    document = solve("margin", LATE, "parameters={L: {range: [1, 2]}}", "plant=exp(-L*s)/s")
    assert document["status"] == "failed"
    assert brackets(document["result"]["box"], (math.pi / 2 - 1.5) / 0.5)
    assert document["result"]["counterexample"] == {"L": 2}


def test_a_range_may_start_at_no_dead_time():
    document = solve("margin", LATE, "parameters={L: {range: [0, 0.4]}}", "plant=exp(-L*s)/s")
    assert document["status"] == "ok" and document["result"]["box"]["lower"] == 1
    assert "turns negative" in document["message"]


def test_a_radius_without_ranges_ends_with_the_domain_of_a_function():
    keys = {"parameters": {"k": {"nominal": 2}}, "plant": "1/(s + 1 + sqrt(k))", "controller": 1}
    result = solved("margin", keys)
    assert brackets(result["radius"], 2) and result["box"] is None
    assert result["domain_limit"] == "sqrt(k) leaves its domain"


def test_a_resonance_that_pade_factors_miss():
    plant = "(0.04s^2+0.0001s+1.1)/(s^2+0.03s+254.9) * 0.25/(s^2+s+0.25) * exp(-s)"
    document = solve("margin", {"plant": plant, "controller": "0.6 + 30s"})
    assert document["status"] == "failed" and "0.103454 +/- 15.9441j" in document["message"]


def test_a_gain_of_one_at_infinity_is_named_with_and_without_dead_time():
    keys = {"plant": "(s + 2)/(s + 1)", "controller": 1.5}
    assert any("Any delay" in warning for warning in solve("margin", keys)["warnings"])
    document = solve("margin", keys, "plant=exp(-0.01*s)*(s + 2)/(s + 1)")
    assert document["status"] == "failed" and document["result"]["neutral"]


def test_a_smith_predictor_keeps_its_integrator_once():
    """With a perfect model the loop is exp(-2 s) / (s + 1), whatever the dead time."""
    law = "(1 + 1/s)/(1 + (1 + 1/s)*(1 - exp(-2*s))/(s + 1))"
    keys = {"plant": "exp(-2*s)/(s + 1)", "controller": law} | BLOCK
    assert brackets(solved("margin", keys)["box"], 4)


def test_a_controller_with_dead_time_is_printed_so_that_it_reads_back():
    for law in ("(2 + 1/s)*exp(-0.1*s)", "1/(s + 1 - 0.5*exp(-s))"):
        keys = {"plant": "1/(s + 1)", "controller": law}
        K = problem_of("margin", keys).controller
        again = problem_of("margin", keys | {"controller": factored(K)}).controller
        assert again.response([0.3, 4]) == pytest.approx(K.response([0.3, 4]))


def test_an_improper_weight_beside_a_gain():
    """T = k / (s + k), so f (s + 1) T reaches 1 at infinite frequency, for k = 1 + 0.2 f."""
    keys = {"parameters": {"k": {"range": [0.8, 1.2]}}, "plant": "k/s", "controller": 1}
    block = {"uncertainty": [{"type": "output", "weight": "s + 1"}]}
    box = solve("margin", keys | block)["result"]["box"]
    assert brackets(box, (math.sqrt(1.8) - 1) / 0.4 * (1 - 1e-9))


def test_an_uncertainty_alone():
    """T = 1 / (s + 1) peaks at 1."""
    keys = {"plant": "1/s", "controller": 1} | BLOCK
    assert brackets(solved("margin", keys)["box"], 4 * (1 - 1e-12))
    assert "Delta of uncertainty 0" in report("margin", keys)


@pytest.mark.slow
def test_every_figure_is_checked():
    document = solve("margin", CUBE | BLOCK)
    skip = ("lft_certificate", "box_lft_certificate")
    assert not unchecked_figures(document, skip)


@pytest.mark.parametrize(
    "keys",
    [
        {"controller": "2 + 0.5*s"},
        {"region": {"decay": 0.1, "disc": 3}},
        {"region": {"damping": 0.1}},
        {"plant": {"tf": "k/(s + 1)^3", "zoh": 0.1, "delay": 0.2}, "norm": 1},
        {"plant": {"A": [[0, 1], ["-k", -1]], "B": [[0], [1]], "C": [[1, 0]]}, "controller": "s"},
    ],
)
def test_the_routes_agree(keys):
    routes_agree(CUBE | keys)


def routes_agree(keys):
    due, loop = solved("margin", keys), as_feedback(problem_of("margin", keys))
    found = analyse_lft(loop, Effort())
    assert all(check.passed for check in check_margins(loop, found, Status.OK))
    for name in ("box", "radius"):
        ours = getattr(found, name)
        assert ours.lower <= due[name]["upper"] and due[name]["lower"] <= ours.upper
    assert found.box.upper <= 1.001 * found.box.lower
    for name, reach in due["reach"].items():
        ends = [float(reach["low"]), float(reach["high"])]
        assert [found.reach[name].low, found.reach[name].high] == pytest.approx(ends, abs=1e-6)
    assert found.classical.disk_margin == pytest.approx(due["classical"]["disk_margin"])
    return found


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 3, 4))]
)
@pytest.mark.slow
def test_the_routes_and_mu_agree_on_random_loops(seed):
    rng = np.random.default_rng(seed)
    keys = {
        "parameters": {
            x: {"nominal": rng.uniform(0.8, 2), "percent": rng.uniform(2, 8)} for x in "km"
        },
        "plant": f"k/((m*s^2 + {rng.uniform(1, 2)}*s + k)*(s + 1))",
        "controller": f"{rng.uniform(0.3, 1)} + 0.1/s",
    }
    box, mu = routes_agree(keys).box, solved("mu", keys)["mu"]
    assert box.lower * mu["lower"] <= 1 + 1e-6 and box.upper * mu["upper"] >= 1 - 1e-6
    box, mu = solved("margin", keys | BLOCK)["box"], solved("mu", keys | BLOCK)["mu"]
    assert box["lower"] * mu["lower"] <= 1 + 1e-6 and box["upper"] * mu["upper"] >= 1 - 1e-6


@pytest.mark.slow
def test_a_held_loop_against_its_own_oracle():
    assert enclosed_trial(np.random.default_rng(4))["status"] == "ok"


def test_the_route_follows_from_counts_and_a_document_keeps_its_own():
    assert not isinstance(problem_of("margin", chain(3, 3, 3)), FeedbackLoop)
    for counts in ((5, 5, 5), (10, 10, 10), (31, 1, 0)):
        assert isinstance(problem_of("margin", chain(*counts)), FeedbackLoop)
    assert not holds(edited(solve("margin", CUBE), ("route",), "lft"))


def test_a_radius_that_boxes_cannot_close_returns_to_the_polynomial(monkeypatch):
    """The gains are equal at the nearest point of a b c = 2, where s + 1 - a b c / 2 is lost."""
    monkeypatch.setattr("robustctl.uncertain.polynomial.route.HIGHEST_ORDER", 0)
    keys = CUBE | {"parameters": dict.fromkeys("abc", GAIN["k"]), "plant": "-a*b*c/(4*s + 4)"}
    assert isinstance(problem_of("margin", keys), FeedbackLoop)
    document = solve("margin", keys)
    assert document["result"]["route"] == "polynomial" and holds(document)
    assert brackets(document["result"]["radius"], math.sqrt(3) * (2 ** (1 / 3) - 1))


@pytest.mark.parametrize(
    ("parameter", "plant", "ends"),
    [
        ({"nominal": 0, "range": [0, 0.1]}, "2*exp(-a*s)/(s + 1)", [0, 2 * math.pi / 27**0.5]),
        (GAIN["k"], "1/(s^2 + ((sqrt(a) - 1.5)^2 - 1e-6)*s + 1)", [0, 1.499**2]),
        (GAIN["k"], "1/(s + 1 + tan(a)^2)", [pytest.approx(-math.pi / 2), math.pi / 2]),
        (GAIN["k"], {"tf": "1/((a*s + 1)*(s + 1))", "zoh": 1e-5}, [0, math.inf]),
    ],
    ids=[
        "no nominal dead time",
        "a narrow island",
        "the pole of a tangent",
        "a held pole that jumps",
    ],
)
def test_the_reach_on_an_enclosure(parameter, plant, ends):
    keys = {"parameters": {"a": parameter}, "plant": plant, "controller": 1, "tolerance": 0.1}
    document = solve("margin", keys)
    reach = document["result"]["reach"]["a"]
    assert document["status"] == "ok" and reach["low"] == ends[0]
    assert float(reach["high"]) == pytest.approx(ends[1])


@pytest.mark.slow
def test_a_divisor_that_holds_a_function_ends_the_box():
    keys = {"parameters": {"a": [2, 3]}, "plant": "1/(s + 1/(sqrt(a) - 1.5)^2)", "controller": 1}
    document = solve("margin", keys | {"tolerance": 0.1})
    assert document["status"] == "failed" and brackets(document["result"]["box"], 0.5 - 1e-9, 0.1)


@pytest.mark.slow
def test_a_loose_tolerance_still_proves_a_neutral_loop():
    """The gain round the dead time is d at high frequency, and below 1 at every other."""
    keys = {"parameters": {"d": [-0.3, 1.1]}, "plant": "(d*s + 0.2)*exp(-s)/(s + 1)"}
    result = solve("margin", keys | {"controller": 1, "tolerance": 0.02})["result"]
    assert brackets(result["box"], 6 / 7, 0.1)


def test_an_audit_takes_dead_time_and_an_uncertainty():
    loop = problem_of("margin", LATE | BLOCK)
    for gain, status in ((0.5, Status.OK), (1.2, Status.FAILED)):
        K = Controller(StateSpace.static(gain), "negative")
        found = audit(loop.plant, K, Effort(), loop.uncertainty)
        assert found.status is status
        assert audit_check(loop.plant, K, found, loop.uncertainty).passed
        assert not audit_check(replace(loop.plant, delay=0.7), K, found, loop.uncertainty).passed


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"perturb": "coefficients"}, "this loop has dead time"),
        ({"robustify": {"order": 1}}, "this loop has dead time"),
        ({"region": {"damping": 0.1}}, "endless roots"),
        ({"region": {"decay": 0.1}} | BLOCK, "any stable poles"),
        ({"controller": "s^2"}, "improper"),
        ({"controller": [[1, 2]]}, "controller"),
        ({"uncertainty": [{"type": "input", "weight": [[1, 2]]}]}, "uncertainty.0.weight"),
    ],
)
def test_refusals(change, cause):
    assert cause in refusal("margin", LATE | change)


@pytest.mark.slow
def test_a_held_matrix_whose_entries_have_unequal_dead_times():
    """Only the diagonal is in the loop, where z^n (z - a) + (1 - a)/2 = 0 for n samples."""
    result = solved(
        "margin",
        "plant: {tf: [[exp(-s)/(s+1), exp(-3*s)/(s+2)], [0, exp(-2*s)/(s+1)]], zoh: 1}\n"
        "controller: [[0.5, 0], [0, 0.5]]",
    )
    a = np.exp(-1)
    poles = np.array(result["poles"]["re"]) + 1j * np.array(result["poles"]["im"])
    for root in [*np.roots([1, -a, (1 - a) / 2]), *np.roots([1, -a, 0, (1 - a) / 2])]:
        assert np.abs(poles - root).min() < 1e-8
