"""Wood and Berry's column, beside the same iteration with all 300 frequencies in cvxpy."""

import cvxpy as cp
import numpy as np

from robustctl.methods.loopshape.multivariable.iteration import Iteration, Objective
from robustctl.methods.loopshape.multivariable.scenarios import Scenario
from robustctl.outcome import Effort
from tests.benchmarks.harness import speed_row, timed
from tests.running import PROBLEMS, problem_of, solved

PATH = PROBLEMS / "loopshape" / "wood-berry.yaml"
OMEGA = np.geomspace(1e-3, 1e3, 300)


class InCvxpy(Iteration):
    """Each inequality is one real affine map of the unknowns, which cvxpy compiles fastest."""

    def step(self, now, penalty):
        c, Q, blocks, linearised = self.subproblem(now, penalty)
        blocks += [each.blocks(np.arange(len(OMEGA)), self.places) for each in linearised]
        # Clarabel fails on these unless the unknowns are scaled and the cones are left whole.
        unit = 1 / np.max([np.abs(F).max(axis=(0, 2, 3)) for _, F in blocks], axis=0)
        y, constraints = cp.Variable(len(c)), []
        for stacks in blocks:
            F0, F = (np.block([[M.real, -M.imag], [M.imag, M.real]]) for M in stacks)
            maps = F.reshape(len(F), len(c), -1).swapaxes(1, 2) * unit
            constraints += [
                cp.reshape(slopes @ y, constant.shape, "C") + constant >> 0
                for constant, slopes in zip(F0, maps, strict=True)
            ]
        objective = c * unit @ y - cp.quad_form(y, cp.psd_wrap(Q * unit * unit[:, None])) / 2
        options = {"chordal_decomposition_enable": False, "accept_unknown": True}
        cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL, **options)
        return (unit * y.value)[:-2]


def integral_gain(kind, problem):
    """From the start of Boyd, Hast and Astrom, Ki = 0.01 G(0)^-1."""
    loops = [Scenario(problem, 1, OMEGA).sampled(bound, bound.most) for bound in problem.bounds]
    start = np.zeros((3, 2, 2))
    start[1] = 0.01 * np.linalg.inv(problem.plants[0].steady)
    return (
        -kind(problem, Objective(problem), loops, Effort()).run(start.ravel(), lambda x: True).cost
    )


def rows():
    problem = problem_of("loopshape", PATH)
    ours, gain = timed(lambda: integral_gain(Iteration, problem), 3)
    peer, other = timed(lambda: integral_gain(InCvxpy, problem))
    task = f"Wood-Berry on 300 frequencies, integral gains {gain:.4f} and {other:.4f}"
    yield speed_row(task, ours, "cvxpy", peer, 10, abs(gain / other - 1) < 1e-3)
    whole = timed(lambda: solved("loopshape", PATH))[0]
    yield speed_row("the whole run, with its starts, proof and checks", whole, "cvxpy", peer, 1)
