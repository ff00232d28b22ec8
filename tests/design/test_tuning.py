"""The tuner's optimiser on known problems, and its gradients against differences."""

import numpy as np
import pytest

from robustctl.analysis.mu.skewed import SkewedGain
from robustctl.certify.worst_case.figures import GAIN
from robustctl.design.minimax import Minimax, Pieces
from robustctl.design.poles import smoothed_excess
from robustctl.design.robust_tuning import RobustTuning
from robustctl.design.scenario_tuning import Demands
from robustctl.design.scenarios import DesignPlant
from robustctl.methods.tune.solve import structure_of
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import ComplexScalar, FullBlock
from tests.running import problem_of


def test_minimax_solves_a_problem_with_a_kink_a_constraint_and_a_bound():
    def at(x):
        values = np.array([-x[0] - x[2], -x[1] - x[2], x[0] ** 2 + x[1] ** 2 - 2])
        gradients = np.array([[-1, 0, -1], [0, -1, -1], [2 * x[0], 2 * x[1], 0]])
        return Pieces(x, values, gradients, np.arange(3) == 2, np.arange(3), np.zeros(3) + 0j)

    search = Minimax(at, np.ones_like, np.full(3, -np.inf), np.array([np.inf, np.inf, 0.5]))
    assert search.run(at(np.array([3.0, -2, 0])), 1e-9, 50).x == pytest.approx([1, 1, 0.5])


def test_the_skewed_gain_of_rank_one_has_its_closed_form():
    rng = np.random.default_rng(0)
    p, q = 0.3 * np.exp(2j * np.pi * rng.random((2, 9, 5))) * rng.random((2, 9, 5))
    found = SkewedGain([ComplexScalar(2), FullBlock(1, 1), FullBlock(2, 2)], 2)
    held = abs((p * q)[:, :2].sum(axis=1)) + abs(p * q)[:, 2]
    gain = np.linalg.norm(p[:, 3:], axis=1) * np.linalg.norm(q[:, 3:], axis=1) / (1 - held)
    assert found.gains(p[:, :, None] * q[:, None, :]) == pytest.approx(gain)


@pytest.mark.parametrize("zoh", [None, 0.05])
def test_every_gradient_is_that_of_its_function(zoh):
    keys = {
        "plant": {"tf": "(0.1*s^2 + 2)/(s^2 + 0.6*s + 1)", "zoh": zoh},
        "uncertainty": [{"type": "input", "weight": 0.1}],
        "tunable": {"k": {}, "T": {}, "w": {}},
        "controller": {"tf": "k*(1 + 1/(T*s))*(s + 1)/(s + sqrt(w))", "zoh": zoh},
        "weights": {"S": 0.5, "KS": 0.2},
        "limits": {"T": 2, "GS": 3},
        "margins": {"gain": 2},
        "region": {"decay": 0.1, "disc": 0.999} if zoh else {"decay": 0.1, "damping": 0.2},
    }
    problem, theta = problem_of("tune", keys), np.array([0.7, 4.0, 9.0])
    K, plant = structure_of(problem), DesignPlant(problem.written, problem.loops[0].views.build)
    assert -K.system(theta).response(0.7) == pytest.approx(
        problem.tunables.written_response(theta, [0.7])
    )
    demands = Demands(GAIN, problem.gain_limits, problem.region)
    tuning = RobustTuning([plant], K, demands, Effort(), 0).tuning

    def functions(x):
        point = tuning._pieces(tuning._performance, x)
        loop = tuning.nominal.closed(*K.matrices(x), K.order, is_bare=True)
        smooth = [smoothed_excess(loop, piece, 1.0, 0.3) for piece in problem.region.pieces]
        values, gradients = zip(*smooth, strict=True)
        return np.r_[point.values, values], np.vstack([point.gradients, *gradients])

    step = 1e-5 * np.array([1, -2, 3])
    change = (functions(theta + step)[0] - functions(theta - step)[0]) / 2
    assert functions(theta)[1] @ step == pytest.approx(change, rel=0.02, abs=2e-8)
