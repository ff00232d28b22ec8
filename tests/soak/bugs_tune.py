"""Bugs in tune's search, and in what turns its numbers into a controller and a verdict."""

from dataclasses import replace

from tests.soak.bugs_worst_case import TAPS, tapped_as
from tests.soak.seeding import Bug

QUICK = {"restarts": 0, "figures": "demands"}
PI = {"plant": "1/(s+1)^3", "structure": "pi"} | QUICK
LIMITED, MARGINS = PI | {"limits": {"S": 1.4}}, PI | {"margins": {"phase": 60, "crossover": 0.2}}
NAMED = {"plant": "1/(s+1)^3", "tunable": {"k": [0.1, 1]}, "controller": "k*(1 + 0.4/s)"}
NAMED |= {"limits": {"S": 3}} | QUICK
TUNE = "robustctl.methods.tune"


def changed(**changes):
    def wrong(original, *arguments):
        found = original(*arguments)
        return replace(found, **{x: change(getattr(found, x)) for x, change in changes.items()})

    return wrong


def unbounded(original, problem):
    found = original(problem)
    return replace(found, upper=10 * found.upper)


def bug(name, target, wrong, problem, quick=False):
    return Bug(f"tune: {name}", target, wrong, "tune", problem, quick)


BUGS = [
    bug("T is measured for S", TAPS, tapped_as(S="T"), LIMITED),
    bug(
        "the controller is not the tuned one",
        f"{TUNE}.tunables:BasisGains.system",
        changed(C=lambda C: 1.01 * C),
        LIMITED,
        quick=True,
    ),
    bug(
        "an integrator leaks",
        f"{TUNE}.tunables:ModelParameters.system",
        changed(A=lambda A: A - 1e-4),
        NAMED,
    ),
    bug("a range is wide", f"{TUNE}.solve:structure_of", unbounded, NAMED),
    bug(
        "the phase margin is high",
        "robustctl.lti.classical:classical_margins",
        changed(phase_margin_deg=lambda degrees: degrees + 1),
        MARGINS,
    ),
    bug("the crossover is high", f"{TUNE}.proof:_crossover", lambda f, L: 1.1 * f(L), MARGINS),
]
