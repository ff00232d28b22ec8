import csv
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize

from robustctl.methods.guaranteed_cost.check import check
from robustctl.methods.guaranteed_cost.nonlinear.proof import Prover
from robustctl.methods.guaranteed_cost.result import LevelSet
from robustctl.methods.guaranteed_cost.solve import solve
from robustctl.outcome import Effort, Status
from tests.running import PROBLEMS, problem_of, refusal, report, saved, solved

METHOD = "guaranteed-cost"
REGIONS = ("attraction", "half_gain", "cost_region", "relaxed_cost_region")
OSCILLATOR, GLAD, PENDULUM = (
    PROBLEMS / METHOD / f"{name}.yaml"
    for name in ("example-3-nonlinear", "example-4-nonlinear", "pendulum")
)


@pytest.mark.parametrize(
    ("bound", "published"),
    [
        ("matched", [4.9491, 0.16600, 0.40661, -0.09034]),
        ("general", [5.1602, 1.4458, 1.8585, -0.14223]),
    ],
)
def test_the_published_oscillator(bound, published):
    result = solved(METHOD, OSCILLATOR, f"bound={bound}")
    phi, u = result["value_function"], result["control_law"]["u"]
    assert [phi["x1^2"], phi["x1^6"], phi["x1^4*x2^2"], u["x1*x2^4"]] == pytest.approx(
        published, rel=1e-4
    )


@cache
def glad():
    problem = problem_of(METHOD, GLAD)
    return problem, solve(problem, Effort()).result


def test_glads_region_is_proven_and_nothing_larger_passes():
    problem, result = glad()
    assert result.value_function["x1^4"] == pytest.approx(8.71474, rel=1e-5)
    assert result.attraction.proven
    assert 0.95 * 9.398 < result.attraction.level < 9.398
    for change, passes in (
        ({}, True),
        ({"attraction": LevelSet(9.45, True)}, False),
        ({"control_law": {"u": result.control_law["u"] | {"x1^3": 5.0}}}, False),
        ({"cost_region": LevelSet(50.0, False)}, False),
    ):
        assert all(c.passed for c in check(problem, replace(result, **change), Status.OK)) is passes


def polynomial(terms, x):
    """In the states a, b and c, from names like a^2*c."""
    total = 0
    for name, value in terms.items():
        for state, _, power in (factor.partition("^") for factor in name.split("*")):
            value = value * x["abc".index(state)] ** int(power or 1)
        total = total + value
    return total


@pytest.mark.slow
def test_three_states_with_a_state_dependent_input_are_proven_within_five_percent():
    plant = {
        "states": ["a", "b", "c"],
        "inputs": ["u"],
        "dynamics": ["b + q*a^2", "c - a*b", "-c + (1 + 0.2*a)*u"],
    }
    result = solved(METHOD, {"parameters": {"q": {"range": [0, 1]}}, "plant": plant})
    phi, region = partial(polynomial, result["value_function"]), result["attraction"]

    def growth(x):
        """The larger of dphi/dt and -x . grad phi, over phi, by complex steps."""
        (a, b, c), u = x, polynomial(result["control_law"]["u"], x)
        rates = [np.array([b + q * a**2, c - a * b, -c + (1 + 0.2 * a) * u]) for q in (0, 1)]
        return np.max([phi(x + 1e-20j * v).imag for v in (*rates, -x)], axis=0) / 1e-20 / phi(x)

    points = np.random.default_rng(0).uniform(-1, 1, (3, 20_000))
    points = points[:, (growth(points) > 0) & (phi(points) > 0)]
    start = points[:, phi(points).argmin()]
    best = minimize(phi, start, constraints={"type": "ineq", "fun": growth}).fun
    assert region["proven"]
    assert 0.95 * best < region["level"] < best


def simulate(result, states, plant, ends, Q, R, starts=3):
    """From the edges of two sets, with the parameter at whichever end is worse for phi."""
    (law,) = result["control_law"].values()
    phi, law = (
        eval(
            f"lambda {', '.join(states)}: {'+'.join(f'{v}*{k}' for k, v in t.items())}".replace(
                "^", "**"
            )
        )
        for t in (result["value_function"], law)
    )

    def motion(_, state):
        x, u = state[:-1], law(*state[:-1])
        rates = [np.array(plant(x, u, q)) for q in ends]
        rises = [phi(*(x + 1e-30j * v)).imag * 1e30 for v in rates]
        share = 0.5 + 0.5 * np.tanh(50 * (rises[1] - rises[0]) / (abs(rises[0]) + abs(rises[1])))
        return [*(rates[0] + share * (rates[1] - rates[0])), x @ Q @ x + R * u**2]

    for ray in np.random.default_rng(0).normal(size=(starts, len(states))):
        for name, factor in (("attraction", np.inf), ("relaxed_cost_region", 1.1)):
            level, radii = result[name]["proven_level"], np.geomspace(1e-3, 10, 2000)
            start = ray * radii[np.argmax(phi(*np.outer(ray, radii)) > level) - 1]
            path = solve_ivp(motion, (0, 6), [*start, 0], "LSODA", rtol=1e-5, atol=1e-9).y
            assert phi(*path[:-1]).max() <= level
            assert phi(*path[:-1, -1]) < 1e-2 * level
            assert path[-1, -1] <= factor * level


@pytest.mark.slow
def test_the_cart_and_pole_is_proven_and_returns():
    result = solved(METHOD, PROBLEMS / METHOD / "cart-pole.yaml")

    def cart_and_pole(x, u, cart):
        sin, cos = np.sin(x[0]), np.cos(x[0])
        inertia = [[0.5, cos], [0.1 * cos, cart + 0.2]]
        turn, push = np.linalg.solve(inertia, [9.81 * sin, u + 0.1 * x[1] ** 2 * sin])
        return [x[1], turn, x[3], push]

    assert result["relaxed_cost_region"]["proven_level"] > 0
    assert result["attraction"]["proven_level"] > 3
    states = ["angle", "rate", "position", "speed"]
    simulate(result, states, cart_and_pole, (0.8, 1.2), np.eye(4), 0.1, starts=2)


def test_a_cross_term_gives_the_optimal_law():
    # With the cost x^2 + x u + u^2 and dx/dt = x^2 + u, u = -x^2 - x sqrt(1 - x + x^2).
    result = solved(METHOD, {"plant": plant_of("x^2 + u"), "cost": {"N": 0.5}})
    law = result["control_law"]["u"]
    assert [law[key] for key in ("x", "x^2", "x^3")] == pytest.approx([-1, -0.5, -0.375])


def test_an_uncertain_input_gain_is_designed_for_its_weakest_value():
    # For dx/dt = x + b u and b >= 1, the least bound is the regulator's for b = 1.
    keys = {"parameters": {"b": {"range": [1, 3]}}, "plant": plant_of("sin(x) + b*u"), "degree": 2}
    result = solved(METHOD, keys)
    assert result["cost"] == pytest.approx(1 + 2**0.5, rel=1e-4)
    assert result["attraction"]["proven_level"] > 0


def test_theorem_4_finds_the_published_bound_law_and_region():
    problem, result = glad()
    law = result.linear
    assert (law.lower[0, 0], law.upper[0, 0]) == (-1, 1)
    assert law.gain[0] == pytest.approx([6.36, 3.1014], rel=1e-4)
    # The largest ellipse of the published P in |x1| <= 1.
    assert law.half_gain.level == pytest.approx(19.725 - 6.36**2 / 3.1014, rel=1e-3)
    assert law.attraction.proven
    assert law.attraction.level > 2 * law.half_gain.level
    for change in (
        {"cost_region": LevelSet(1.001 * law.cost_region.level, True)},
        {"attraction": LevelSet(1.05 * law.attraction.level, True)},
        {"half_gain": law.attraction},
        {"gain": 0.7 * law.gain},
        {"upper": 0.9 * law.upper},
    ):
        checks = check(problem, replace(result, linear=replace(law, **change)), Status.OK)
        assert not all(c.passed for c in checks), change


def test_a_law_that_attracts_every_state_has_a_proof_beside_its_vast_sampled_level():
    keys = {"plant": plant_of("(sin(x) - x)/3 + u"), "cost": {"state": "x^2 + 9*x^4"}}
    region = solved(METHOD, keys)["attraction"]
    assert not region["proven"]
    assert 100 < region["proven_level"] < region["level"]


def test_a_smaller_proof_stands_beside_the_sampled_level_and_both_are_checked():
    # phi = x^2 and u = -x. The series of tanh ends at pi / 8, far inside the true region.
    keys = {"plant": plant_of("x^3 - x*tanh(4*x)^2 + u"), "degree": 2}
    problem, edge = problem_of(METHOD, keys), brentq(lambda x: x**2 - np.tanh(4 * x) ** 2 - 1, 1, 2)
    outcome = solve(problem, Effort())
    region = outcome.result.attraction
    assert (region.level, region.proven) == (pytest.approx(0.8 * edge**2, rel=1e-3), False)
    assert 0.03 < region.proven_level < (np.pi / 8) ** 2
    assert f"{region.proven_level:.4g}, as is proven" in outcome.message
    for change in ({}, {"level": 2.1}, {"proven_level": 1.0}, {"proven": True}, {"level": 0.01}):
        result = replace(outcome.result, attraction=replace(region, **change))
        assert all(c.passed for c in check(problem, result, Status.OK)) is (not change), change


def test_a_narrow_peak_inside_a_range_bounds_the_estimate_and_exposes_a_faulty_prover(monkeypatch):
    # phi = x^2 and u = -x, and at q = 0.7 the set ends at x^2 = 1 / 1.01.
    plant = plant_of("x^3*(0.01 + exp(-(100*(q - 0.7))^2)) + u")
    keys = {"parameters": {"q": {"range": [0, 1]}}, "plant": plant, "degree": 2}
    problem = problem_of(METHOD, keys)
    result = solve(problem, Effort()).result
    assert 0 < result.attraction.level < 1 / 1.01
    assert all(c.passed for c in check(problem, result, Status.OK))
    monkeypatch.setattr(Prover, "proves", lambda *_: True)
    false = replace(result, attraction=LevelSet.of(1.05))
    assert not all(c.passed for c in check(problem, false, Status.OK))


def test_a_cost_bound_that_fails_only_inside_a_range_leaves_the_law_standing():
    # The term in x^2 vanishes at the ends and the centre, and elsewhere exceeds the cost bound.
    keys = {"plant": plant_of("9*q*(1 - q)*(q - 0.5)*x^2 + u"), "degree": 2}
    result = solved(METHOD, keys | {"parameters": {"q": {"range": [0, 1]}}})
    assert result["cost_region"]["level"] < 1e-10
    assert 1 < result["attraction"]["proven_level"] < 16 / 3


def test_a_region_without_a_linear_law_is_told():
    # The input loses its effect at x = 1.
    keys = {"plant": plant_of("x + (1 - x)*u"), "linear": {"region": {"x": 2}}, "degree": 2}
    assert "No linear law was found" in report(METHOD, keys)


def test_a_certain_plant_gives_the_optimal_law():
    # For dx/dt = x^2 + u and the cost x^2 + u^2, u = -x^2 - x sqrt(1 + x^2).
    keys = {"plant": {"states": ["x"], "inputs": ["u"], "dynamics": ["x^2 + u"]}, "degree": 6}
    law = solved(METHOD, keys)["control_law"]["u"]
    assert [law[key] for key in ("x", "x^2", "x^3", "x^5")] == pytest.approx([-1, -1, -0.5, 0.125])


@pytest.mark.slow
def test_the_pendulum_keeps_its_promises_while_its_mass_jumps(tmp_path):
    document = saved(METHOD, PENDULUM, tmp_path)
    result = document["result"]
    assert result["bound"] == "lmi"
    assert all(result[name]["proven_level"] for name in REGIONS)

    def pendulum(x, u, mass):
        return [x[1], (mass * 9.81 * 0.5 * np.sin(x[0]) - 0.1 * x[1] + u) / (mass * 0.25)]

    simulate(result, ["angle", "rate"], pendulum, (0.7, 1.3), np.diag([10, 1]), 0.1, starts=1)
    runs = csv.DictReader((tmp_path / "simulation.csv").read_text().splitlines())
    costs = [float(run["cost"]) for run in runs if run["law"] == "series"]
    assert len(costs) == 12
    assert np.isfinite(costs).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("plant.dynamics.0=x2 + q*cos(x1)", "not an equilibrium: this is -1 there"),
        ("plant.dynamics.1=u^2", "affine in the inputs"),
        ("plant.dynamics.1=u + sqrt(x1)", "not analytic"),
        ("cost.state=-x1^2", "semidefinite"),
        ("bound=matched", "use general"),
        ("bound=chang-peng", "linear plant"),
        ("plant.dynamics.1=u/q", "at q = 0"),
        ("plant.dynamics.1=u/(q - 0.3)", "a denominator is zero"),
        ("plant.dynamics.1=u + q^3 - q", "equilibrium throughout the ranges"),
        ("plant.dynamics.1=u + x2^3", "unless x2 has a limit"),
        ("plant.dynamics.1=u + log(1 + 2*x1)", "cannot be bounded"),
        ("plant.dynamics.1=(2 + q)*u", "the bound lmi can"),
        ("linear.region.x3=1", "not one of the states"),
        ("cost.N=[[2], [0]]", "the cost can be negative"),
        ("cost_factor=1", "cost_factor"),
    ],
)
def test_refusals(change, words):
    assert words in refusal(METHOD, GLAD, change)


def plant_of(*dynamics):
    return {"states": list("xyz"[: len(dynamics)]), "inputs": ["u"], "dynamics": list(dynamics)}


@pytest.mark.parametrize("price", [1e-14, 1e14])
def test_the_region_does_not_depend_on_the_unit_of_the_cost(price):
    # phi = price x^2 and u = -x, so dx/dt = x^3 - x attracts |x| < 1.
    keys = {"plant": plant_of("x^3 + u"), "cost": {"Q": price, "R": price}, "degree": 2}
    region = solved(METHOD, keys)["attraction"]
    assert region["proven"]
    assert 0.95 < region["level"] / price < 1


def test_a_fault_between_the_rays_lowers_the_level_and_keeps_the_proof():
    # phi rises only where |x - 2| < 0.002, and the samples step over that.
    keys = {"plant": plant_of("x - x*((x - 2)^2 - 4e-6)/(4 - 4e-6) + u"), "degree": 2}
    region = solved(METHOD, keys)["attraction"]
    assert region["proven"]
    assert 3.8 < region["level"] < 1.998**2


def test_an_equality_at_the_origin_leaves_a_region_for_the_cost():
    # The law is the regulator's, so the cost is phi exactly and rounding alone has a sign.
    result = solved(METHOD, {"plant": plant_of("y", "x + u"), "degree": 2})
    assert result["cost_region"]["level"] > 1e6


def test_no_region_is_claimed_where_phi_is_level_along_a_line():
    keys = {"plant": plant_of("y", "z", "u"), "cost": {"state": "x^2"}, "degree": 2}
    assert "Weigh every state" in report(METHOD, keys)


def test_an_unreachable_mode_is_named():
    assert "mode at s = 2" in report(METHOD, {"plant": plant_of("2*x + y^2", "u")})


def test_many_parameters_are_proven_a_group_of_corners_at_a_time():
    # The worst corner, which is the last, gives dx/dt = 4 x^3 - K x.
    ranges = {name: {"range": [0, 1]} for name in "abcd"}
    keys = {"parameters": ranges, "plant": plant_of("(a + b + c + d)*x^3 + u"), "degree": 2}
    result = solved(METHOD, keys)
    best = result["cost"] * result["gain"][0][0] / 4
    assert result["attraction"]["proven"]
    assert 0.95 * best < result["attraction"]["level"] < best


def test_sampling_stops_when_asked():
    outcome = solve(problem_of(METHOD, GLAD), Effort(cancelled=lambda: True))
    assert (outcome.status, "time limit" in outcome.message) == (Status.INCONCLUSIVE, True)
