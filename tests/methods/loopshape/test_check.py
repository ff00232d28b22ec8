"""Every stored claim is tested by the check, and rounding is not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from robustctl.methods.loopshape.check import check
from robustctl.methods.loopshape.problem import Envelope
from robustctl.methods.loopshape.result import Guarantee
from robustctl.methods.loopshape.solve import solve
from robustctl.outcome import Effort, Status
from tests.running import PROBLEMS, problem_of
from tests.running import solve as run
from tests.tampering import edited, holds, unchecked_figures

DESIGN = {
    "plant": "1/(s+1)^3",
    "structure": {"type": "pi"},
    "desired_loop": "0.6/(s*(s+1))",
    "limits": {"S": 1.4},
}
PROBLEMS_BY_NAME = {
    "design": DESIGN,
    "exact": DESIGN | {"desired_loop": "(0.3+0.1/s)/(s+1)^3"},
    "infeasible": PROBLEMS / "loopshape" / "pd-too-few-samples.yaml",
}


@cache
def outcome(name):
    problem = problem_of("loopshape", PROBLEMS_BY_NAME[name])
    with np.errstate(all="ignore"):
        return problem, solve(problem, Effort())


def confirmed(name, status=None, **changes):
    problem, found = outcome(name)
    with np.errstate(all="ignore"):
        checks = check(problem, replace(found.result, **changes), status or found.status)
    return bool(checks) and all(each.passed for each in checks)


def scaled_figures(result, factor):
    yield "objective", result.objective * factor
    yield "band", (result.band[0], result.band[1] * factor)
    yield "peaks", result.peaks | {"KS": result.peaks["KS"] * factor}
    yield "weighted_peaks", {name: peak * factor for name, peak in result.weighted_peaks.items()}
    parts = {"pid": "Kp Ti", "margins": "gain phase crossover"}
    for field, names in (parts | {"band_peak": "value", "model_peak": "value frequency"}).items():
        part = getattr(result, field)
        for name in names.split():
            yield field, replace(part, **{name: getattr(part, name) * factor})


def test_a_changed_figure_fails():
    for field, value in scaled_figures(outcome("design")[1].result, 1.01):
        assert not confirmed("design", **{field: value}), field


def test_last_digits_may_differ():
    result = outcome("design")[1].result
    assert confirmed("design", **dict(scaled_figures(result, 1 + 1e-12)))
    # The top of a peak is flat, so its frequency has half the digits of its value.
    moved = replace(result.model_peak, frequency=result.model_peak.frequency * (1 + 1e-6))
    assert confirmed("design", model_peak=moved)
    assert confirmed("exact", objective=3 * outcome("exact")[1].result.objective + 1e-30)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("design", {"stable": None}),
        ("design", {"loop_error": 1.0}),
        ("design", {"guarantee": Guarantee.INTERGRID}),
        ("design", {"parameters": np.ones(3)}),
        ("design", {"controller": None}),
        ("design", {"samples_needed": 10}),
        ("design", {"witnesses": {}}),
        ("design", {"margins": None}),
        ("design", {"peaks": {}}),
        ("design", {"weighted_peaks": {}}),
        ("design", {"band_peak": None}),
        ("design", {"model_peak": None}),
        ("design", {"pid": None}),
        ("design", {"objective": None}),
        ("design", {"loop_error": None}),
        ("design", {"added": (np.ones(1), np.ones(1))}),
        ("infeasible", {"stable": True}),
        ("infeasible", {"objective": 1.0}),
        ("infeasible", {"linearised_about": np.array([1.2, 1.85])}),
        ("infeasible", {"envelope": Envelope(1.1, 1.0)}),
    ],
)
def test_a_changed_claim_fails(name, changes):
    assert confirmed(name)
    assert not confirmed(name, **changes)


def test_a_proof_holds_only_for_the_envelope_that_was_asked():
    result = outcome("infeasible")[1].result
    assert not confirmed("infeasible", envelope=Envelope(2.2, 1.1), delta=2 * result.delta)
    assert not confirmed("infeasible", Status.OK)


def test_a_renamed_peak_fails():
    peaks = outcome("design")[1].result.weighted_peaks
    assert not confirmed("design", weighted_peaks={"T limit": peaks["S limit"]})


def test_every_figure_is_checked():
    # Each peak of this loop is at a finite frequency, so that no other would do as its witness.
    plant = "2*(s+1)^2/(s^3*(0.1*s+1)^2)"
    grid = {"from": 0.1, "to": 100, "points": 30}
    keys = {"plant": plant, "desired_loop": plant, "frequencies": grid, "limits": {"S": 2.5}}
    document = run("loopshape", keys | {"structure": {"type": "pd", "filter": 0.1}})
    assert unchecked_figures(document) == []
    for name in ("gain", "gain_down", "phase", "crossover"):
        assert not holds(edited(document, ("margins", name), None))


def test_a_result_without_witnesses_is_held_to_its_figures():
    result = outcome("design")[1].result
    margins = replace(result.margins, gain_down=None)
    assert confirmed("design", witnesses=None, margins=margins)
    assert not confirmed("design", witnesses=None, margins=replace(margins, phase=np.inf))
    assert not confirmed("design", witnesses=None, peaks=result.peaks | {"S": 1.35})


@pytest.mark.parametrize(("wanted", "is_true"), [({}, True), ({"margins": {"phase": 80}}, False)])
def test_a_result_without_witnesses_has_margins_without_the_radius(wanted, is_true):
    """L = 1/s has a phase margin of 90 degrees, and of 90 - asin(0.3) = 72.5 within the radius."""
    plant = {"tf": "1/s", "uncertainty": 0.3}
    problem = {"plant": plant, "structure": {"basis": ["1"]}, "desired_loop": "1/s"}
    document = run("loopshape", problem | {"limits": {"S": 2}})
    document["problem"] |= wanted
    document["result"] |= {"proofs": [], "guarantee": "samples"}
    document = edited(document, ("margins",), {"gain": "inf", "phase": 90.0, "crossover": 1.0})
    assert not holds(document)
    assert holds(edited(document, ("witnesses",), None)) == is_true
