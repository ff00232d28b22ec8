"""Exported controllers against SciPy's discretisation and simulation."""

import ctypes
import json
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat

from tests.running import ROOT, invoke, solved

STORED = ROOT / "tests" / "released" / "format-1"
STRICT = ["-std=c89", "-pedantic", "-Wall", "-Wextra", "-Wmissing-prototypes", "-Werror"]
AWKWARD_TITLE = 'a */ b ??/\n""" \\N{x} \N{DEGREE SIGN} \\'


def document_with(folder, order, inputs=2, outputs=3, feedback="negative", dt=None, **keys):
    rng = np.random.default_rng(order)
    K = {
        "A": rng.normal(size=(order, order)) - 3 * np.eye(order),
        "B": rng.normal(size=(order, inputs)),
        "C": rng.normal(size=(outputs, order)),
        "D": rng.normal(size=(outputs, inputs)),
    }
    controller = {key: M.tolist() for key, M in K.items()} | {"feedback": feedback, "dt": dt}
    document = json.loads((STORED / "reduce-unstable-plant.json").read_text()) | keys
    document["result"]["controller"], document["problem"]["title"] = controller, AWKWARD_TITLE
    (folder / "result.json").write_text(json.dumps(document))
    return folder / "result.json", tuple(K.values())


def run_c(path, y, outputs, *options):
    if not shutil.which("gcc"):
        pytest.skip("no C compiler")
    source, library = path.parent / "k.c", path.parent / "k.so"
    assert (
        invoke("export", path, "--to", "c", "--name", "k", "--out", source, *options).exit_code == 0
    )
    subprocess.run(["gcc", *STRICT, "-shared", "-fPIC", "-o", library, source], check=True)
    code, state, u = ctypes.CDLL(str(library)), np.full(64, np.nan), np.zeros((len(y), outputs))
    code.k_init(state.ctypes)
    for measured, control in zip(y, u, strict=True):
        code.k_step(state.ctypes, measured.ctypes, control.ctypes)
    return u


def run_python(path, y, outputs, *options):
    (path.parent / "k.py").write_text(invoke("export", path, "--to", "python", *options).stdout)
    controller = runpy.run_path(str(path.parent / "k.py"))["Controller"]()
    return np.array([controller.step(measured) for measured in y.tolist()])


@pytest.mark.parametrize("run", [run_c, run_python])
@pytest.mark.parametrize(
    ("rule", "theirs", "feedback"), [("tustin", "bilinear", "negative"), ("zoh", "zoh", "positive")]
)
def test_the_step_function_follows_the_model(tmp_path, run, rule, theirs, feedback):
    path, K = document_with(tmp_path, 5, feedback=feedback)
    y = np.random.default_rng(0).normal(size=(200, 2))
    expected = signal.dlsim(signal.cont2discrete(K, 0.05, theirs), y)[1]
    u = run(path, y, 3, "--dt", 0.05, "--rule", rule)
    assert u == pytest.approx(expected if feedback == "positive" else -expected, abs=1e-12)


@pytest.mark.parametrize("run", [run_c, run_python])
def test_a_gain_needs_no_sample_time(tmp_path, run):
    path, K = document_with(tmp_path, 0)
    assert run(path, np.eye(2), 3) == pytest.approx(-K[3].T)


@pytest.mark.parametrize("run", [run_c, run_python])
def test_a_nonlinear_law_keeps_its_higher_terms(tmp_path, run):
    text = (STORED / "guaranteed-cost-example-3-nonlinear.json").read_text()
    (tmp_path / "result.json").write_text(text)
    y = np.random.default_rng(0).normal(size=(9, 2))
    terms = json.loads(text)["result"]["control_law"]["u"].items()
    x = {"x1": y[:, 0], "x2": y[:, 1]}
    expected = sum(value * eval(term.replace("^", "**"), x) for term, value in terms)
    assert run(tmp_path / "result.json", y, 1)[:, 0] == pytest.approx(expected)
    assert "state (x1, x2)" in invoke("export", tmp_path, "--to", "c").stdout
    invoke("export", tmp_path, "--to", "npz", "--out", tmp_path / "k.npz")
    arrays = np.load(tmp_path / "k.npz")
    assert (y[:, None] ** arrays["powers"]).prod(2) @ arrays["coefficients"][0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("kind", ["mat", "npz"])
@pytest.mark.parametrize("name", ["reduce-unstable-plant", "kharitonov-sof-oblique-wing"])
def test_an_array_file_is_the_same_controller_with_its_sign(tmp_path, kind, name):
    document, out = json.loads((STORED / f"{name}.json").read_text()), tmp_path / f"k.{kind}"
    assert invoke("export", STORED / f"{name}.json", "--to", kind, "--out", out).exit_code == 0
    controller = document["result"]["controller"]
    assert (loadmat if kind == "mat" else np.load)(out)["D"].tolist() == controller["D"]
    loop = {"plant": document["problem"]["plant"], "perturb": "coefficients"}
    assert solved("margin", loop | {"controller": {"file": str(out)}}) == solved(
        "margin", loop | {"controller": controller}
    )


def test_a_stiff_controller_keeps_its_steady_gain_behind_a_hold(tmp_path):
    poles = -np.array([0.1, 10, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8])
    path, _ = document_with(tmp_path, 0)
    document, K = json.loads(path.read_text()), signal.tf2ss(np.poly(3 * poles), np.poly(poles))
    document["result"]["controller"] |= {key: M.tolist() for key, M in zip("ABCD", K, strict=True)}
    path.write_text(json.dumps(document))
    u = run_python(path, np.ones((400, 1)), 1, "--dt", 1, "--rule", "zoh", "--force")
    assert u[-1, 0] == pytest.approx(-(3**8), 1e-7)


def test_poles_beyond_nyquist_are_warned_of(tmp_path):
    path, K = document_with(tmp_path, 1)
    edge = np.pi / abs(K[0].item())
    assert "beyond the Nyquist" in invoke("export", path, "--to", "c", "--dt", 1.01 * edge).stderr
    assert (
        "beyond the Nyquist" not in invoke("export", path, "--to", "c", "--dt", 0.99 * edge).stderr
    )


@pytest.mark.parametrize(
    ("keys", "options", "says"),
    [
        ({}, [], "give the sample time with --dt"),
        ({"dt": 0.1}, ["--rule", "zoh"], "with --dt too"),
        ({}, ["--dt", "nan"], "positive number"),
        ({}, ["--dt", 1, "--name", "a b"], "letters, digits"),
        ({"dt": 0.1}, ["--dt", 0.2], "designed for dt = 0.1"),
        ({"dt": 0.1, "status": "inconclusive"}, [], "--force"),
    ],
)
def test_refusals(tmp_path, keys, options, says):
    run = invoke("export", document_with(tmp_path, 2, **keys)[0], "--to", "c", *options)
    assert (run.exit_code, run.stdout) == (2, "")
    assert says in run.stderr


def test_a_forced_export_says_so_in_the_code(tmp_path):
    path, _ = document_with(tmp_path, 0, status="failed")
    assert "NOT ok" in invoke("export", path, "--to", "c", "--force").stdout
    assert "no controller" in invoke("export", STORED / "margin-satellite.json", "--to", "c").stderr


def test_every_export_carries_the_results_warnings(tmp_path):
    path, _ = document_with(tmp_path, 0, warnings=["The table is sparse."])
    for kind in ("c", "python"):
        run = invoke("export", path, "--to", kind)
        assert "The table is sparse." in run.stdout and "The table is sparse." in run.stderr
    invoke("export", path, "--to", "mat", "--out", tmp_path / "k.mat")
    assert loadmat(tmp_path / "k.mat")["warnings"].item() == "The table is sparse."


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_the_warning_of_feedthrough_comes_just_when_the_code_diverges(tmp_path, gain):
    path, _ = document_with(tmp_path, 0, 1, 1)
    document = json.loads(path.read_text())
    document["problem"]["plant"], document["result"]["controller"]["D"] = "(s+2)/(s+1)", [[gain]]
    path.write_text(json.dumps(document))
    run = invoke("export", path, "--to", "python", "--out", tmp_path / "k.py")
    controller, x, u = runpy.run_path(str(tmp_path / "k.py"))["Controller"](), 1.0, 0.0
    for _ in range(500):
        x, (u,) = x + 0.01 * (u - x), controller.step([x + u])
    assert ("infinite frequency" in run.stderr) == (abs(u) > 1) == (gain > 1)
