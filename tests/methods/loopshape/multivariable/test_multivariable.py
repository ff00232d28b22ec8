"""Designs for several loops, each tried on a plant that the oracle builds itself."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from robustctl.methods.loopshape.multivariable.scenarios import Scenario
from tests.methods.loopshape.multivariable.matrix_oracle import (
    WOOD_BERRY,
    Lags,
    closed_loops,
    controller_of,
    is_stable,
    peak,
)
from tests.running import PROBLEMS, invoke, refusal, report, saved, solve, solved
from tests.tampering import unchecked_figures

OMEGA = np.geomspace(1e-4, 1e3, 3000)
SAMPLES = np.geomspace(0.01, 60, 120)
SQUARE = Lags.of([[1, 0.5], [-0.4, 2]], [[1, 0.7], [0.5, 2]], [[1.5, 3], [4, 2.5]])
UNSTABLE = replace(SQUARE, a=np.array([[-0.3, 0.7], [0.5, 2]]))
INTEGRATING = replace(SQUARE, a=np.array([[0, 0.7], [0.5, 2]]))
WIDE = Lags.of([[1, 0.5]], [[1, 0.3]], [[2, 3]])
TALL = Lags.of([[1], [0.4]], [[1], [0.5]], 2)
LIMITS = {"S": 1.8, "KS": 12}
DIAGONAL = {"type": "pi", "pattern": "diagonal"}
slow = pytest.mark.slow


def problem(plant, **keys):
    return {"plant": plant, "structure": DIAGONAL, "limits": LIMITS} | keys


def assert_holds(plant, result, omega=OMEGA, limits=LIMITS):
    assert is_stable(plant, controller_of(result), result["controller"]["dt"])
    found = {x: peak(each) for x, each in closed_loops(plant, result, omega).items()}
    for name, value in found.items():
        assert value <= min(limits.get(name, np.inf), result["peak_bounds"][name] * (1 + 1e-7))
    return found


@pytest.mark.parametrize(
    ("plant", "structure"),
    [
        (UNSTABLE, DIAGONAL),
        pytest.param(WIDE, "pi", marks=slow),
        pytest.param(INTEGRATING, "pi", marks=slow),
        pytest.param(TALL, "pid", marks=slow),
        pytest.param(SQUARE, {"type": "pi", "pattern": [[1, 1], [0, 1]]}, marks=slow),
        pytest.param(
            SQUARE, {"type": "laguerre", "pole": 2, "order": 2, "fixed": "1/s"}, marks=slow
        ),
        pytest.param(replace(SQUARE, delay=np.array([[0.2, 1], [0.5, 0.3]])), "pi", marks=slow),
    ],
)
def test_a_models_peaks_are_the_true_ones(plant, structure):
    result = solved("loopshape", problem(plant.text(), structure=structure))
    assert result["guarantee"] == "all-frequencies"
    assert assert_holds(plant, result) == approx(result["peaks"], rel=2e-3)
    assert max(result["weighted_peaks"].values()) > 0.99


def test_uncoupled_loops_get_the_gain_of_a_single_one():
    G = "1/(s+1)^3"
    one = solved("loopshape", {"plant": G, "structure": "pi", "limits": {"S": 1.4}})
    both = solved("loopshape", problem([[G, 0], [0, f"-4*{G}"]], limits={"S": 1.4}))
    assert both["integral_gain"] == approx(one["parameters"][1], rel=5e-3)
    assert both["gains"]["ki"][0][1] == 0 > both["gains"]["ki"][1][1]


@slow
@pytest.mark.parametrize(("pattern", "least"), [("full", 1 / 2.26), ("diagonal", 0.0775)])
def test_wood_and_berry(pattern, least):
    """Boyd, Hast and Astrom report 1 / 2.25, on 300 frequencies and with no proof."""
    result = solved(
        "loopshape", PROBLEMS / "loopshape/wood-berry.yaml", f"structure.pattern={pattern}"
    )
    G0 = np.array([[12.8, -18.9], [6.6, -19.4]])
    gain = np.linalg.svd(G0 @ result["gains"]["ki"], compute_uv=False)[-1]
    assert least < gain == approx(result["integral_gain"])
    assert_holds(WOOD_BERRY, result, limits={"S": 1.4, "T": 1.4, "KS": 0.738})


@slow
def test_a_sampled_loop_with_a_limit_for_each_channel():
    plant = {"tf": SQUARE.text(), "zoh": 0.1}
    result = solved("loopshape", problem(plant, limits={"S": [1.3, 2], "KS": 12}))
    loops = closed_loops(SQUARE, result, OMEGA[10 * np.pi > OMEGA])
    assert is_stable(SQUARE, controller_of(result), 0.1)
    assert 0.99 < peak(np.diag([1 / 1.3, 1 / 2]) @ loops["S"]) <= 1
    G0 = SQUARE.response(np.zeros(1))[0].real
    assert result["integral_gain"] == approx(np.linalg.svd(G0 @ result["gains"]["ki"])[1][-1])


@slow
def test_bounds_hold_over_the_ranges_and_the_uncertainty():
    uncertainty = [{"type": "input", "weight": 0.1, "structure": "diagonal"}]
    keys = {"parameters": {"k": [0.6, 1.5]}, "uncertainty": uncertainty}
    result = solved("loopshape", problem(SQUARE.text("k"), **keys))
    phases = np.exp(2j * np.pi * np.arange(8) / 8)
    factors = [np.diag(1 + 0.1 * np.array([a, b])) for a in phases for b in phases]
    loops = (
        closed_loops(SQUARE.scaled(k), result, OMEGA[::5], F)
        for k in (0.6, 1, 1.5)
        for F in factors
    )
    assert 0.97 * 1.8 < max(peak(each["S"]) for each in loops) <= 1.8


@slow
def test_a_witness_inside_a_range_joins_the_design():
    plant = SQUARE.text("(1+3*p^2*(1-p))")
    result = solved("loopshape", problem(plant, parameters={"p": [0, 1]}))
    assert result["interior"][0]["parameters"]["p"] == approx(2 / 3, abs=0.02)
    assert_holds(SQUARE.scaled(1 + 4 / 9), result)


@slow
def test_a_tall_plant_gets_the_gain_of_its_one_direction():
    """A plant of rank one is a single loop, once its outputs are turned."""
    one = solved("loopshape", {"plant": "1/(s+1)^3", "structure": "pi", "limits": {"S": 1.4}})
    plant = [["0.6/(s+1)^3"], ["0.8/(s+1)^3"]]
    both = solved("loopshape", problem(plant, structure="pi", limits={"S": 1.4}))
    assert both["integral_gain"] == approx(one["parameters"][1], rel=5e-3)


@slow
def test_the_start_of_an_unstable_plant_is_searched_for():
    """Each loop alone has the wrong sign for the pairing."""
    plant = Lags.of([[0.2, 1], [1, 0.3]], [[0.5, -0.2], [0.7, 1]], 5)
    document = solve("loopshape", problem(plant.text(), limits={"S": 30, "KS": 500}))
    assert is_stable(plant, controller_of(document["result"]))


@pytest.mark.parametrize("plant", [UNSTABLE, pytest.param(INTEGRATING, marks=slow)])
def test_a_tables_peaks_are_those_of_its_samples(plant):
    result = solved("loopshape", problem(plant.table(SAMPLES)))
    assert result["guarantee"] == "samples"
    assert assert_holds(plant, result, SAMPLES) == approx(result["peaks"])


@slow
def test_several_tables_with_a_radius():
    plants = [SQUARE, SQUARE.scaled(1.6)]
    tables = [each.table(SAMPLES) for each in plants]
    radius = 0.1 / (1 + SAMPLES**2)
    tables[1]["responses"][0][0]["samples"]["radius"] = radius.tolist()
    document = solve("loopshape", problem(None, plants=tables))
    for plant in plants:
        assert_holds(plant, document["result"], SAMPLES)
    loops = closed_loops(plants[1], document["result"], SAMPLES)
    for phase in np.exp(2j * np.pi * np.arange(12) / 12):
        error = phase * radius[:, None, None] * np.diag([1, 0])
        assert peak(loops["S"] @ np.linalg.inv(np.eye(2) + error @ loops["KS"])) <= 1.8
    assert unchecked_figures(document) == []


def test_a_match_that_is_exact_is_found():
    plant = [["1/(s+1)", "2/(s+1)"], [0, "1/(s+1)"]]
    keys = {
        "structure": "pi",
        "desired_loop": "0.5/s",
        "frequencies": {"from": 0.1, "to": 9, "points": 5},
    }
    document = solve("loopshape", {"plant": plant} | keys)
    for gain in document["result"]["gains"].values():
        assert np.array(gain) == approx(np.array([[0.5, -1], [0, 0.5]]), abs=1e-6)


@slow
def test_every_figure_is_checked():
    document = solve("loopshape", problem(SQUARE.text(), weights={"T": ["s/20", 0.5]}))
    assert unchecked_figures(document) == []


@slow
def test_gains_keep_within_their_bounds():
    structure = DIAGONAL | {"bounds": [[None, 1], [0, 0.5]]}
    result = solved("loopshape", problem(SQUARE.table(SAMPLES), structure=structure))
    assert max(result["parameters"][:2]) <= 1
    assert max(result["parameters"][2:]) == approx(0.5, abs=1e-4)
    assert max(result["parameters"][2:]) <= 0.5


@slow
@pytest.mark.parametrize("plant", [SQUARE.text(), SQUARE.table(SAMPLES)])
def test_a_bug_in_the_solvers_sampling_is_no_false_guarantee(plant, monkeypatch):
    sampled = Scenario.sampled
    monkeypatch.setattr(Scenario, "sampled", lambda self, b, most: sampled(self, b, 1.1 * most))
    document = solve("loopshape", problem(plant))
    if document["status"] == "ok":
        assert_holds(SQUARE, document["result"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"plant": [["1/(s+1)"] * 2] * 2}, "G(0) has a rank below"),
        ({"plant": None, "plants": [SQUARE.text(), SQUARE.scaled(-1).text()]}, "another sign"),
        ({"limits": {"KS": 1}}, "K S is the inverse of G at frequency 0"),
        ({"plant": INTEGRATING.table(SAMPLES) | {"integrators": 0}}, "correct `integrators`"),
        ({"plant": [["1/(s+1)", 0], [0, "1/(s+2)"]], "limits": {"S": 2}}, "seem not to limit"),
        pytest.param({"limits": {"S": 0.9}}, "times the limit on S", marks=slow),
    ],
)
def test_what_cannot_be_designed_says_why(keys, words):
    document = solve("loopshape", problem(SQUARE.text()) | keys)
    assert document["status"] == "inconclusive"
    assert words in document["message"]
    assert document["result"]["guarantee"] is None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"margins": {"phase": 45}}, "margins: this is for a plant with one input"),
        ({"intergrid": "auto"}, "intergrid: this is for a plant with one input"),
        ({"objective": "robust-performance"}, "objective: this is for a plant with one input"),
        ({"plant": {"tf": SQUARE.text(), "uncertainty": 0.1}}, "plant.uncertainty: this is for"),
        ({"plant": None, "plants": [SQUARE.text(), WIDE.text()]}, "the first is 2 x 2"),
        ({"limits": {"S": [1, 2, 3]}}, "for 3 channel(s), but S has 2"),
        ({"uncertainty": [{"type": "input", "weight": [0.1] * 3}]}, "uncertainty"),
        ({"plant": {"tf": SQUARE.text(), "zoh": 1}, "weights": {"S": "1/(s+1)"}}, "timing"),
        ({"plant": "1/(s+1)", "limits": {"S": [1, 2]}}, "one channel"),
        ({"limits": None}, "nothing limits the gain"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(keys, words):
    assert words in refusal("loopshape", problem(SQUARE.text()) | keys)


@slow
@pytest.mark.parametrize("plant", [SQUARE.text(), SQUARE.table(SAMPLES)])
def test_the_output_folder_verifies_and_exports(plant, tmp_path):
    assert not saved("loopshape", problem(plant), tmp_path)["warnings"]
    assert {"gains.csv", "sensitivities.png"} <= {path.name for path in tmp_path.iterdir()}
    assert "ki = [[" in report("loopshape", problem(plant))
    assert invoke("verify", tmp_path).exit_code == 0
    assert invoke("export", tmp_path, "--to", "c", "--dt", 0.01).exit_code == 0
