"""Bugs in the code that guaranteed-cost's solver relies on."""

import numpy as np

from tests.soak.seeding import Bug

PLANT = {"A": [[0, 1], ["-k", 0]], "B": [[0], [1]]}
RANGES = {"parameters": {"k": {"range": [0.5, 2]}}}
SPRING = RANGES | {"plant": PLANT, "bound": "petersen-hollot"}
SAMPLED = RANGES | {"plant": {"A": [[1, 0.001], ["-k/1000", 1]], "B": [[0], [0.001]], "dt": 0.001}}
NONLINEAR = RANGES | {
    "plant": {"states": ["x"], "inputs": ["u"], "dynamics": ["k*x/4 + sin(x)^2 + u"]},
    "delta": 0.5,
}


def times(factor):
    return lambda original, *arguments: original(*arguments) * factor


def bug(name, target, wrong, problem, quick=False):
    return Bug(f"guaranteed-cost: {name}", target, wrong, "guaranteed-cost", problem, quick)


BUGS = [
    bug(
        "matrices read 3% low",
        "robustctl.uncertain.model:ExpressionMatrix.at",
        times(0.97),
        SPRING,
        True,
    ),
    bug(
        "sampled matrices 0.01% low",
        "robustctl.uncertain.model:ExpressionMatrix.at",
        times(0.9999),
        SAMPLED,
    ),
    bug(
        "an entry's sign",
        "robustctl.algebra.expression:evaluate",
        times(-1),
        SPRING,
    ),
    bug("Lyapunov's cost halved", "robustctl.linalg.lyapunov:solve_lyapunov", times(0.5), SPRING),
    bug("Riccati 2% low", "robustctl.linalg.riccati:solve_riccati", times(0.98), SPRING),
    bug(
        "the last corner left out",
        "robustctl.uncertain.polytope:Polytope.corners",
        lambda f, self: f(self)[:-1],
        SPRING | {"bound": "lmi"},
    ),
    bug(
        "the ranges widened 5% less",
        "robustctl.uncertain.model:Interval.scaled",
        lambda f, self, factor: f(self, 0.95 * factor),
        SPRING | {"maximize": "uncertainty", "delta": 0.5},
    ),
    bug(
        "a cone 10% narrow",
        "robustctl.uncertain.polytope:Polytope._cone_slopes.func",
        lambda f, self: {name: 0.9 * D for name, D in f(self).items()},
        SPRING | {"plant": PLANT | {"cone": [[[0, 0], [0, 0.3]]]}},
    ),
    bug(
        "a reachable mode taken for fixed",
        "robustctl.linalg.reachability:unreachable_modes",
        lambda f, A, B, dt=None: f(A, np.zeros_like(B), dt),
        {"parameters": {"k": {"range": [-1, 2]}}, "plant": {"A": [[1]], "B": [["k"]]}},
    ),
    bug(
        "only the outer control points kept",
        "robustctl.uncertain.control_points:control_points",
        lambda f, *arguments: f(*arguments)[[0, -1]],
        RANGES | {"plant": {"A": "1/(1 + (20*k - 12)^2)", "B": 1}, "bound": "chang-peng"},
    ),
    bug(
        "the equation solved at another delta",
        "robustctl.methods.guaranteed_cost.equations:RiccatiFamily.equation",
        lambda f, self, deltas: f(self, 1.5 * deltas),
        SPRING | {"delta": 0.1},
    ),
    bug("a sine's series 3% low", "robustctl.algebra.series:call", times(0.97), NONLINEAR, True),
    bug(
        "the law 3% weak",
        "robustctl.methods.guaranteed_cost.nonlinear.solve:HamiltonJacobi.law",
        lambda f, self, phi: [u * 0.97 for u in f(self, phi)],
        NONLINEAR,
    ),
    bug(
        "the running cost halved",
        "robustctl.methods.guaranteed_cost.nonlinear.closed_loop:NonlinearLoop.running_cost",
        times(0.5),
        NONLINEAR | {"cost": {"state": "x^2 + 50*x^6"}},
    ),
    bug(
        "the sampled rates ignore the parameter",
        "robustctl.methods.guaranteed_cost.nonlinear.closed_loop:NonlinearLoop.rates",
        lambda f, self, x, u, q: f(self, x, u, {"k": 1.25}),
        NONLINEAR | {"plant": NONLINEAR["plant"] | {"dynamics": ["(k - 1.25)*x^5 + sin(x) + u"]}},
    ),
    bug(
        "the vertices span 10% too little",
        "robustctl.methods.guaranteed_cost.nonlinear.vertices:_to_bernstein",
        lambda f, span, *rest: f((span[0], 0.9 * span[1] + 0.1 * span[0]), *rest),
        NONLINEAR
        | {
            "plant": NONLINEAR["plant"] | {"dynamics": ["k*x^2 + u"]},
            "linear": {"region": {"x": 1}},
        },
    ),
]
