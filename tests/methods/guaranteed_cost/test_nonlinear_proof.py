"""The enclosures and the prover by themselves, with no sampling to keep them honest."""

import numpy as np
import pytest
from scipy.optimize import brentq

from robustctl.methods.guaranteed_cost.nonlinear.proof import Prover
from robustctl.methods.guaranteed_cost.nonlinear.referee import WrittenFeedback
from robustctl.methods.guaranteed_cost.nonlinear.taylor import Forms, model_of
from tests.running import problem_of

# A bound that does not exist is inf or NaN, which the pipeline too lets pass in silence.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
FUNCTIONS = {
    name: getattr(np, name)
    for name in ["sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh"]
}


def value(text, **values):
    return eval(text.replace("^", "**"), FUNCTIONS | {"atan": np.arctan}, values)


def problem(states, dynamics, **keys):
    plant = {"states": states, "inputs": ["u"], "dynamics": dynamics}
    ranges = {"q": {"range": [0.5, 1]}} if "q" in "".join(dynamics).replace("sqrt", "") else {}
    return problem_of("guaranteed-cost", {"plant": plant, "parameters": ranges} | keys)


@pytest.mark.parametrize("function", [*FUNCTIONS, "atan", "1/"])
@pytest.mark.parametrize("degree", [2, 7])
def test_a_taylor_model_holds_its_function(function, degree):
    text = f"(x - y^2)*{function}(0.7 + x - 0.3*y + x*y)"
    expression, forms = problem(["x", "y"], [text, "u"]).dynamics[0], Forms(2, degree)
    model = model_of(expression, dict(zip("xy", map(forms.linear, np.eye(2)), strict=True)), forms)
    angles, r = np.meshgrid(np.linspace(0, 2 * np.pi, 60), np.geomspace(0.02, 3, 40))
    x, y = r * np.cos(angles), r * np.sin(angles)
    polynomial = sum(
        c * x**i * y**j
        for k, part in model.parts.items()
        for c, (i, j) in zip(part, forms.powers[k], strict=True)
    )
    with np.errstate(all="ignore"):
        miss = np.abs(value(text, x=x, y=y) - polynomial)
    bound = np.polynomial.polynomial.polyval(r, model.errors) + model.tail_within(r) * r ** (
        degree + 1
    )
    claimed = np.isfinite(bound)
    assert claimed[r < 0.3].all()
    assert (miss <= bound + 1e-15)[claimed].all()


@pytest.mark.parametrize(
    "rate",
    [
        "(q*sin(x) - cos(x)*(u + y^2*sin(x)))/(q + sin(x)^2)",
        "tanh(x/q)*y + sin(q + x) - sin(q) + sqrt(q)*u",
        "exp(x*y) - 1 + x^2*y/(1 + q^2*x^2) + u",
    ],
)
def test_the_vertices_hold_the_dynamics(rate):
    found = problem(["x", "y"], ["y + q*x^2", rate], linear={"region": {"x": 1, "y": 0.5}})
    rng = np.random.default_rng(0)
    x, y, u, q = rng.uniform([-1, -0.5, -1, 0.5], [1, 0.5, 1, 1], (1000, 4)).T
    true, weights = (
        np.array([y + q * x**2, value(rate, x=x, y=y, u=u, q=q)]),
        rng.normal(size=(2, 1000)),
    )
    hull = (found.region_vertices.astype(float) @ np.array([x, y, u]) * weights).sum(axis=1)
    assert ((true * weights).sum(axis=0) <= hull.max(axis=0)).all()


@pytest.mark.parametrize(
    ("n", "term", "share", "part"),
    [
        (1, "q*tan({s})", 0, 0.8),
        (2, "sinh(q*{s})", 0, 0.7),
        (2, "q*{s}*cosh({s})", 0.5, 0.98),
        (3, "q*{s}^3", 0, 0.98),
        (3, "{s}/(2*q - {s}/2)", 0.5, 0.9),
        (4, "q*(exp({s}) - 1)", 0, 0.8),
        (4, "{s}^3/(2*q)", 0.5, 0.8),
        (6, "q*sinh({s})", 0, 0.8),
    ],
)
def test_a_level_known_in_closed_form_is_approached_and_never_passed(n, term, share, part):
    # Along the diagonal s, ds/dt = -2 s + term(s); across it the states only decay.
    states = [f"x{i}" for i in range(n)]
    written = term.format(s=f"(({' + '.join(states)})/sqrt({n}))")
    found = problem(states, [f"-2*{x} + {written}/sqrt({n}) + u" for x in states])
    loop = WrittenFeedback(found, {f"{x}^2": 1.0 for x in states}, {"u": {"x0": 0.0}}, np.eye(n))

    def rise(s):
        return max(2 * value(term.format(s="s"), s=s, q=q) / s for q in (0.5, 1)) - 4 + share

    steps = np.arange(0.01, 3, 0.01)
    end = next(s for s in steps if rise(s) > 0)
    level = brentq(rise, end - 0.01, end) ** 2
    prover = Prover(loop, 1.0, level)
    assert prover.proves(part * level, share)
    assert not any(prover.proves(excess * level, share) for excess in (1.001, 100))


def test_an_origin_that_is_an_equilibrium_only_to_rounding_is_proven():
    found = problem(["x"], ["sin(3.141592653589793 + x) + u"])
    prover = Prover(WrittenFeedback(found, {"x^2": 1.0}, {"u": {"x": 0.0}}, np.eye(1)), 1.0, 9.0)
    assert [prover.proves(level, 0) for level in (1e-20, 9.0, 9.9)] == [False, True, False]
