"""A mode of one of the plants that no output feedback can move."""

from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.systems.reachability import unreachable_modes


def fixed_mode(problem: SofProblem) -> str | None:
    for name, G in problem.design_plants().items():
        for fault, A, B in (("uncontrollable", G.A, G.B), ("unobservable", G.A.T, G.C.T)):
            for mode in unreachable_modes(A, B, G.dt):
                pole = problem.unshifted(mode)
                return f"the mode at {pole if pole.imag else pole.real:.6g} of '{name}' is {fault}"
    return None
