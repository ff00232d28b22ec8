from fractions import Fraction

import control
import numpy as np
import pytest
from scipy import signal

import robustctl
from tests.running import PROBLEMS, ROOT, solved

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"
G = control.tf([2], [1, 3, 3, 1])


def test_the_public_surface():
    assert robustctl.__all__ == ["InputError", "Result", "__version__", "load", "solve"]
    members = {name for name in vars(robustctl.Result) if not name.startswith("_")}
    assert members == {
        *("status", "message", "document", "report", "save", "verify", "export"),
        *("to_control", "to_scipy"),
    }


def test_a_file_gives_what_the_command_gives(tmp_path):
    result = robustctl.solve(SATELLITE, controller=2)
    assert result.document["result"] == solved("margin", SATELLITE, "controller=2")
    assert result["distances.degree"] == np.inf
    result.save(tmp_path)
    again = robustctl.load(tmp_path)
    assert (again.verify(), again.report()) == ([], result.report())


@pytest.mark.parametrize(
    "plant",
    [
        G,
        control.ss(G),
        signal.lti([2], [1, 3, 3, 1]),
        signal.lti([2], [1, 3, 3, 1]).to_ss(),
        signal.lti([2], [1, 3, 3, 1]).to_zpk(),
        {"num": np.array([2]), "den": (1, 3, Fraction(3), np.float32(1))},
    ],
)
def test_systems_of_either_library_are_plants(plant):
    result = robustctl.solve(method="margin", plant=plant, controller=1)
    assert result["classical.gain_margin_up"] == pytest.approx(4)


def test_sample_times_signs_and_transfer_matrices_carry_over():
    discrete = control.c2d(G, 0.1)
    controller = {"system": signal.dlti([-1], [1], dt=0.1), "feedback": "positive"}
    result = robustctl.solve(method="margin", plant=discrete, controller=controller)
    assert result["classical.gain_margin_up"] == pytest.approx(
        control.stability_margins(discrete, method="frd")[0], 1e-4
    )
    wide = control.tf([[[1], [2]], [[0], [1, 3]]], [[[1, 1], [1, 2]], [[1], [1, 1, 4]]])
    result = robustctl.solve(method="mu", plant=wide, controller=np.eye(2), weights={"T": 1})
    peak = control.linfnorm(control.feedback(control.ss(wide), np.eye(2)))[0]
    assert result["mu.lower"] <= peak * (1 + 1e-9) <= result["mu.upper"] * (1 + 1e-9)


def test_a_design_comes_back_with_the_sign_that_feedback_expects():
    design = robustctl.solve(method="kharitonov-sof", plant=G, structure="pi")
    poles = np.sort(control.feedback(G * design.to_control()).poles().real)
    assert poles == pytest.approx(np.sort(design["plants.0.poles.re"]))
    assert design.to_scipy("positive").D == -design.to_control().D
    assert robustctl.solve(method="margin", plant=G, controller=design)


def test_a_gain_matrix_takes_a_sign_and_a_nonlinear_law_is_not_cut_short_in_silence():
    plant = {"A": [[0, 1], [1, 0]], "B": [[0], [1]], "C": np.eye(2)}
    gain = {"system": np.array([[-2, -1]]), "feedback": "positive"}
    assert robustctl.solve(method="margin", plant=plant, controller=gain)
    law = robustctl.load(ROOT / "tests/released/format-1/guaranteed-cost-example-3-nonlinear.json")
    assert "linear part" in robustctl.solve(method="margin", plant=plant, controller=law).report()


def test_measured_data_is_a_plant():
    data = control.frd(G, np.geomspace(0.01, 100, 200))
    design = robustctl.solve(
        method="loopshape", plant=data, structure={"type": "pi"}, limits={"S": 1.5}
    )
    S = control.feedback(1, G * design.to_control())
    assert abs(S(1j * data.omega)).max() == pytest.approx(1.5, 1e-4)


def test_bad_input_raises_and_a_failure_is_false():
    assert not robustctl.solve(SATELLITE, controller=-1)
    for plant, says in [
        (object(), "has no place"),
        ("1/", "plant"),
        (control.frd(np.ones((2, 2, 3)), [1, 2, 3]), "one input and one output"),
        (control.tf(1, [1, 0], True), "sample time"),
    ]:
        with pytest.raises(robustctl.InputError, match=says):
            robustctl.solve(method="margin", plant=plant, controller=1)
    with pytest.raises(robustctl.InputError, match="plant=G"):
        robustctl.solve(G)
    with pytest.raises(ValueError, match="no controller"):
        robustctl.solve(SATELLITE).to_scipy()
