"""Bugs in what loopshape's solver computes with."""

from dataclasses import replace

import numpy as np

from tests.running import PROBLEMS
from tests.soak.seeding import Bug

RATIONAL = {
    "plant": "1/(s+1)^3",
    "structure": {"type": "pi"},
    "desired_loop": "0.6/(s*(s+1))",
    "limits": {"S": 1.4},
}
DELAYED = RATIONAL | {"plant": {"tf": "1/(s+1)^2", "delay": 0.7}}
UNCERTAIN = RATIONAL | {"plant": {"tf": "1/(s+1)^3", "uncertainty": 0.1}}
HELD = RATIONAL | {
    "plant": {"tf": "1/(s+1)^3", "zoh": 0.2},
    "desired_loop": {"tf": "0.6/(s*(s+1))", "zoh": 0.2},
}
RANGED = DELAYED | {
    "parameters": {"a": {"nominal": 0, "range": [0, 1]}},
    "plant": {"tf": "(1+a*(1-a))/(s+1)^2", "delay": 0.7},
}
ECHO = RATIONAL | {"plant": "(exp(-0.3*s) + 0.5*exp(-s))/(s+1)^2"}
PERTURBED = RATIONAL | {"uncertainty": [{"type": "additive", "weight": 0.05}]}
OMEGA = np.geomspace(0.01, 30, 200)
G = 1 / (1j * OMEGA + 1) ** 3
TABLE = RATIONAL | {
    "plant": {"samples": {"omega": OMEGA.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}}
}
DAMPED = TABLE | {"intergrid": {"damping": 0.02}}
CLASH = RATIONAL | {"limits": {"S": 1.4, "T": 1.4}}
TOO_FEW = PROBLEMS / "loopshape" / "pd-too-few-samples.yaml"


def times(factor):
    return lambda f, *arguments, **keywords: factor * f(*arguments, **keywords)


def scaled_output(f, *arguments, **keywords):
    system = f(*arguments, **keywords)
    return replace(system, C=1.03 * system.C)


def plant_times(gain, radius):
    return lambda f, *arguments: tuple(
        k * part for k, part in zip((gain, radius), f(*arguments), strict=True)
    )


def wider_phase(f, *arguments):
    found = f(*arguments)
    return found | {"phase": replace(found["phase"], value=1.02 * found["phase"].value)}


def bug(name, target, wrong, problem, quick=False):
    return Bug(f"loopshape: {name}", target, wrong, "loopshape", problem, quick)


BUGS = [
    bug(
        "a weight times 0.8",
        "robustctl.methods.loopshape.sampling:weight",
        times(0.8),
        RATIONAL,
        quick=True,
    ),
    bug("a weight times 0.98", "robustctl.methods.loopshape.sampling:weight", times(0.98), TABLE),
    bug("bounds seem to clash", "robustctl.methods.loopshape.sampling:weight", times(3), CLASH),
    bug(
        "bounds seem infeasible", "robustctl.methods.loopshape.sampling:weight", times(30), RATIONAL
    ),
    bug(
        "a table 2% low",
        "robustctl.methods.loopshape.sampling:plant_response",
        plant_times(0.98, 1),
        TABLE,
        quick=True,
    ),
    bug(
        "a radius 5% low",
        "robustctl.methods.loopshape.sampling:plant_response",
        plant_times(1, 0.95),
        UNCERTAIN,
    ),
    bug(
        "an additive uncertainty 10% low",
        "robustctl.methods.loopshape.sampling:radius_about",
        times(0.9),
        PERTURBED,
    ),
    bug(
        "parallel dead times 3% short",
        "robustctl.uncertain.dead_time:_lag",
        lambda f, omega, delay: f(omega, 0.97 * delay),
        ECHO,
    ),
    bug(
        "a loop with dead times called unstable",
        "robustctl.lti.delay_stability:is_delay_stable",
        lambda f, system: False,
        ECHO,
    ),
    bug(
        "dead time 3% short",
        "robustctl.uncertain.model:Model.response",
        lambda f, model, omega: f(replace(model, delay=0.97 * model.delay), omega),
        DELAYED,
    ),
    bug(
        "the hold's period 3% long",
        "robustctl.lti.statespace:StateSpace.sampled",
        lambda f, system, dt: replace(f(system, 1.03 * dt), dt=dt),
        HELD,
        quick=True,
    ),
    bug("a realisation 3% high", "robustctl.lti.realisation:realise", scaled_output, RATIONAL),
    bug("a response 2% low", "robustctl.lti.transfer:Transfer.response", times(0.98), DELAYED),
    bug(
        "the controller's sign",
        "robustctl.uncertain.tunable:Basis.controller",
        lambda f, basis, x: replace(f(basis, x), feedback="positive"),
        RATIONAL,
    ),
    bug(
        "the integrator's text",
        "robustctl.reader.pid:PidSpec.expression",
        lambda f, pid, scope, dt: f(pid, scope, 1.03 * dt),
        HELD,
    ),
    bug(
        "T for S",
        "robustctl.lti.margins:closed_loop_gains",
        lambda f, *a: f(*a) | {"T": f(*a)["S"]},
        RATIONAL,
    ),
    bug(
        "a phase margin 2% wide",
        "robustctl.lti.margins:curve_margins",
        wider_phase,
        DELAYED,
    ),
    bug(
        "an exact phase margin 2% wide",
        "robustctl.methods.loopshape.figures:exact_margins",
        wider_phase,
        RATIONAL,
    ),
    bug("an H2 norm 3% low", "robustctl.methods.loopshape.figures:_loop_error", times(0.97), TABLE),
    bug(
        "a stable loop called unstable",
        "robustctl.methods.loopshape.sampling:all_stable",
        lambda f, *a: False,
        RATIONAL,
    ),
    bug(
        "ranges not searched",
        "robustctl.methods.loopshape.ranges:plant_ranges",
        lambda f, problem: [],
        RANGED,
    ),
    bug(
        "a schedule's shares 2% low",
        "robustctl.methods.loopshape.problem:Scheduling.shares",
        times(0.98),
        PROBLEMS / "loopshape" / "scheduled-pi.yaml",
    ),
    bug(
        "delta 5% high",
        "robustctl.methods.loopshape.envelope:interpolation_error",
        times(1.05),
        TOO_FEW,
    ),
    bug(
        "a tenth of the error of a chord",
        "robustctl.methods.loopshape.damping:chord_error",
        times(0.1),
        DAMPED,
    ),
    bug(
        "rows that ask 30 times the bound",
        "robustctl.methods.loopshape.constraints:summed_rows",
        lambda f, bounds, data, normal, scale: f(bounds, data, normal, 30 * scale),
        RATIONAL,
    ),
]
