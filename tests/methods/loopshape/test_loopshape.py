from dataclasses import replace

import numpy as np
import pytest

from robustctl.methods.loopshape.check import check
from robustctl.methods.loopshape.envelope import impulse_response, interval_peaks
from robustctl.methods.loopshape.problem import GainBound
from robustctl.methods.loopshape.schema import Schema
from robustctl.methods.loopshape.solve import solve as design
from robustctl.outcome import Effort, Status
from robustctl.reader.loader import load
from robustctl.reader.models import ModelSpec
from robustctl.reader.schema import validate
from robustctl.reader.scope import Scope
from tests.running import PROBLEMS, refusal, report, solve, solved

PD, INTERGRID, TOO_FEW, PI = (
    PROBLEMS / "loopshape" / f"{name}.yaml"
    for name in ("pd-samples", "pd-intergrid", "pd-too-few-samples", "pi-intergrid")
)


def built(schema, data):
    return validate(schema, data, {}).build(Scope({}, {}))


def measured(G, omega, **facts):
    values = G(1j * omega)
    samples = {"omega": omega.tolist(), "re": values.real.tolist(), "im": values.imag.tolist()}
    return {"samples": samples, **facts}


def pi_problem(plant, desired, weight=0.5):
    structure = {"basis": [1, "1/s"]}
    return {
        "plant": plant,
        "structure": structure,
        "desired_loop": desired,
        "weights": {"S": weight},
    }


@pytest.mark.parametrize(
    ("path", "points", "rho_0", "error"),
    [
        (PD, 100, 1.8978, 0.1967),
        (PD, 1000, 1.8533, 0.1961),
        (PD, 10000, 1.8469, 0.1961),
        (PD, 100000, 1.8462, 0.1961),
        (INTERGRID, 100000, 1.8462, 0.1961),
        # Printed as (1.2094, 1.2371), but delta = 0.0318 leaves every constraint slack.
        (INTERGRID, 10000, 1.8469, 0.1961),
    ],
)
def test_published_tables(path, points, rho_0, error):
    result = solved("loopshape", path, f"frequencies.points={points}")
    assert [*result["parameters"], result["loop_error"]] == pytest.approx(
        [1.2, rho_0, error], abs=5e-5
    )


@pytest.mark.parametrize("points", [100, 1000])
def test_published_infeasible_rows(points):
    document = solve("loopshape", INTERGRID, f"frequencies.points={points}")
    assert document["status"] == "failed"
    assert "only the linearisation" in document["message"]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_integrator_design_is_the_optimum_of_the_whole_cone_programme():
    import cvxpy as cp

    w = np.linspace(0, 20, 1001)[1:]
    s = 1j * w
    rho = cp.Variable(2)
    L = np.column_stack([1 / (s + 1) ** 3, 1 / (s * (s + 1) ** 3)]) @ rho
    desired = 0.4 / (s * (s + 1))
    u = np.conj((1 + desired) / abs(1 + desired))[:-1]
    spread = 0.02 / (np.sqrt(w[:-1]) + np.sqrt(w[1:])) ** 2
    radius = cp.multiply(spread, cp.abs(L[1:] - L[:-1])) + 1e-4 / np.log(1.3) ** 3 / w[:-1]
    rows = [cp.real(cp.multiply(u, 1 + end)) >= 1 / 1.4 + radius for end in (L[:-1], L[1:])]
    cp.Problem(cp.Minimize(cp.norm(L - desired)), rows).solve(cp.CLARABEL)
    result = solved("loopshape", PI, "frequencies.points=1001")
    assert result["parameters"] == pytest.approx(rho.value, rel=1e-4)
    assert result["band"] == pytest.approx([0.02, 20])
    assert 1.35 < result["peaks"]["S"] <= 1.4


def test_inverse_transform_has_the_right_scale():
    times, values = impulse_response(1 / (1j * np.linspace(0, 200, 4001)[:, None] + 1) ** 2, 200)
    assert values[:, 0] == pytest.approx(times * np.exp(-times), abs=2e-3)


def test_weight_peak_inside_an_interval():
    peaks = interval_peaks(
        GainBound("S", built(ModelSpec, "1/(s^2+0.2*s+1)")), np.array([0.0, 2.0, 3.0])
    )
    assert peaks[0] == pytest.approx(1 / (0.2 * np.sqrt(0.99)))


def test_hidden_unstable_mode_fails():
    document = solve("loopshape", PD, "plant=(s-3)/((s-3)*(s+1)*(s+2))")
    assert (document["status"], document["result"]["stable"]) == ("failed", False)


def test_resonance_between_samples_is_never_ok():
    plant = "plant=1/((s+1)*(s+2)) + 0.0002*s/(s^2+0.00002*s+9.03)*(-1)"
    assert solve("loopshape", INTERGRID, plant, "frequencies.points=10001")["status"] == "failed"


def test_encirclements_of_an_unstable_measured_plant():
    plant = measured(lambda s: 1 / (s - 1), np.geomspace(0.01, 100, 200), unstable_poles=1)
    result = solved("loopshape", pi_problem(plant, "(4*s+2)/(s*(s-1))"))
    assert result["parameters"] == pytest.approx([4, 2])
    assert solve("loopshape", pi_problem(plant, "1/s"))["status"] == "failed"


def test_barely_resolved_resonance_leaves_stability_undecided():
    # The loop is unstable, but the samples on either side of 1 rad/s do not encircle -1.
    omega = np.concatenate([np.geomspace(0.01, 0.9985, 200), np.geomspace(1.0015, 100, 200)])
    plant = measured(lambda s: 0.003 / ((s**2 + 0.001 * s + 1) * (s + 1)), omega)
    problem = pi_problem(plant, "0.003/((s^2+0.001*s+1)*(s+1))", 0.01)
    document = solve("loopshape", problem, "structure.basis=[1]")
    assert (document["status"], document["result"]["stable"]) == ("inconclusive", None)


def test_random_designs_hold_on_the_true_plant():
    rng, passed = np.random.default_rng(0), 0
    for _ in range(12):
        gain, rate = 10 ** rng.uniform(-5, 5), 10 ** rng.uniform(-3, 3)
        den = np.poly(-rate * rng.uniform(0.5, 5, 3))
        omega = rate * np.geomspace(0.01, 100, 300)
        plant = measured(lambda s, k=gain, d=den: k * d[-1] / np.polyval(d, s), omega)
        document = solve("loopshape", pi_problem(plant, f"{rate}/s", 0.75))
        assert document["status"] in ("ok", "failed"), document["message"]
        if document["status"] == "ok":
            num = gain * den[-1] * np.array(document["result"]["parameters"])
            closed = np.polyadd(np.append(den, 0), num)
            S = np.polyval(np.append(den, 0), 1j * omega) / np.polyval(closed, 1j * omega)
            assert np.roots(closed).real.max() < 0
            assert abs(S).max() <= 1 / 0.75 + 1e-8
            passed += 1
    assert passed >= 6


def test_check_catches_changed_results():
    def confirmed(problem, result, status):
        return all(each.passed for each in check(problem, result, status))

    problem = built(Schema, load(PI.read_text()).plain())
    result = design(problem, Effort()).result
    assert confirmed(problem, result, Status.OK)
    assert not confirmed(problem, result, Status.FAILED)
    for change in (
        {"parameters": result.parameters * 1.01},
        {"controller": problem.basis.controller(result.parameters * 1.01)},
        {"peaks": {"S": 1.0, "T": 1.0}},
        {"band": (0.0, 20.0)},
    ):
        assert not confirmed(problem, replace(result, **change), Status.OK)

    problem = built(Schema, load(TOO_FEW.read_text()).plain())
    result = design(problem, Effort()).result
    assert confirmed(problem, result, Status.FAILED)
    assert not confirmed(problem, replace(result, conflicts=result.conflicts[1:]), Status.FAILED)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("structure={type: fir, order: 2}", "sample time"),
        ("structure={type: pi, filter: 1}", "does not apply"),
        ("structure.basis=[1, 2]", "independent"),
        ("structure.basis=[s]", "improper"),
        ("plant=1/(s-1)", "envelope"),
        ("intergrid.damping=0.1", "either"),
    ],
)
def test_refusals(change, words):
    assert words in refusal("loopshape", TOO_FEW, change)


@pytest.mark.parametrize(("path", "words"), [(PI, "true response"), (TOO_FEW, "contradiction")])
def test_reports(path, words):
    assert words in " ".join(report("loopshape", path).split())
