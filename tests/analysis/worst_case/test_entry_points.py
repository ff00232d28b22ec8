"""What a designer calls: the searches without proof, and the proof of single figures."""

import numpy as np
import pytest

from robustctl.analysis.worst_case.bounds import WorstCase
from robustctl.analysis.worst_case.search import highest_gain, least_stable
from robustctl.certify.mu.written import WrittenClosedLoop, WrittenController
from robustctl.certify.worst_case.check import figure_checks
from robustctl.certify.worst_case.figures import Question
from robustctl.certify.worst_case.loop import WorstCaseLoop
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort
from tests.running import problem_of

# The lightest damping lies inside the range, at no vertex.
INTERIOR = {"parameters": {"a": {"range": [0, 1]}}, "plant": "1/(s^2 + (0.1 + (a-0.3)^2)*s + 1)"}
LAG = {"parameters": {"k": {"range": [1, 3]}}, "plant": "k/(s+1)^3"}


def loop_of(problem, gain):
    written = problem_of("worst-case", problem | {"controller": 0}).written.loop
    controller = WrittenController(StateSpace.static(gain), "negative")
    return WorstCaseLoop(WrittenClosedLoop(written, controller))


@pytest.mark.parametrize("gain", [1.0, 4.0])
def test_the_least_stable_point(gain):
    point = least_stable(loop_of(LAG, gain), Effort())
    assert point.parameters == {"k": 3}
    assert point.value == pytest.approx((3 * gain) ** (1 / 3) / 2 - 1)


def test_a_dynamic_block_that_destabilises_is_returned():
    problem = LAG | {"uncertainty": [{"type": "input", "weight": 0.9}]}
    point = least_stable(loop_of(problem, 2.0), Effort())
    L = 2 * point.parameters["k"] / (1j * point.frequency + 1) ** 3
    Delta = point.perturbation[0].item()
    assert point.value >= 0
    assert abs(Delta) <= 1
    assert L * (1 + 0.9 * Delta) == pytest.approx(-1)


def test_the_highest_gain_inside_a_range_is_found_and_proven():
    loop, question = loop_of(INTERIOR, 1.0), Question("GS")
    peak = 1 / (0.1 * np.sqrt(2 - 0.1**2 / 4))
    point = highest_gain(loop, Effort(), question)
    assert point.value == pytest.approx(peak, 1e-5)
    assert point.parameters["a"] == pytest.approx(0.3, abs=1e-2)
    figure = WorstCase(loop, Effort()).figure(question)
    assert figure.lower * (1 - 1e-9) <= peak <= figure.upper <= 1.002 * figure.lower
    assert all(check.passed for check in figure_checks(loop, [(question, figure)]))


def test_no_gain_is_proven_for_a_loop_that_is_not_robustly_stable():
    figure = WorstCase(loop_of(LAG, 3.0), Effort()).figure(Question("S"))
    assert figure.upper == np.inf
