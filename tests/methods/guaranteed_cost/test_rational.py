"""Plants that are rational in their parameters, against closed forms and sampled plants."""

import numpy as np
import pytest
from scipy.optimize import nnls

from robustctl.methods.guaranteed_cost.referee import design_checks
from robustctl.methods.guaranteed_cost.result import GuaranteedCostResult
from robustctl.methods.guaranteed_cost.written import WrittenBox
from tests.running import PROBLEMS, problem_of, refusal, solve, solved
from tests.tampering import unchecked_figures

METHOD = "guaranteed-cost"
BOUNDS = ["chang-peng", "petersen-hollot", "kosmidou-bertrand", "lmi"]


def keys(plant, **ranges):
    return {"parameters": {name: {"range": q} for name, q in ranges.items()}, "plant": plant}


@pytest.mark.parametrize("plant", [{"A": "k/m", "B": "1/m"}, {"E": "m", "A": "k", "B": 1}])
def test_a_mass_costs_what_the_heaviest_does(plant):
    # 2 k P / m - P^2 / m^2 + 1 = 0
    cost = solved(METHOD, keys(plant, m=[0.5, 3], k=[1, 2]))["cost"]
    assert cost == pytest.approx(3 * (2 + 5**0.5), rel=1e-4)


@pytest.mark.parametrize("bound", BOUNDS)
def test_the_worst_plant_may_lie_between_the_corners(bound):
    problem = keys({"A": "2*q/(1 + q^2)", "B": 1}, q=[0, 3]) | {"bound": bound}
    assert 1 < solved(METHOD, problem)["cost"] / (1 + 2**0.5) < 1.003


def test_the_referee_refuses_a_design_for_the_corners_alone():
    # The peak of A is 1 at q = 0.03, and it is below 0.02 wherever the referee samples.
    problem = problem_of(METHOD, keys({"A": "1/(1 + (100*q - 3)^2)", "B": 1}, q=[-1, 1]))
    P = np.array([[2.4]])
    checks = design_checks(WrittenBox(problem), GuaranteedCostResult(), P, P)
    assert [(each.name, each.passed) for each in checks] == [
        ("plant as written", True),
        ("enclosure", False),
    ]


@pytest.mark.parametrize(
    ("A", "coordinates"),
    [
        ([["-2/m", "1/m"], ["3/m", "1 - 1/m"]], {"1/m": (0.5, 1)}),
        ([["-(k + 1)/m", "k/m"], [0, "1/m"]], {"k/m": (1.5, 4), "1/m": (0.5, 1)}),
        ([["m/(m + k)", 0], [0, "k/(m + k)"]], {"m/(m + k)": (0.2, 0.4)}),
    ],
)
def test_a_quantity_is_one_coordinate_however_many_entries_hold_it(A, coordinates):
    plant = problem_of(METHOD, keys({"A": A, "B": [[1], [1]]}, m=[1, 2], k=[3, 4])).plant
    assert {name: (q.low, q.high) for name, q in plant.coordinates.items()} == coordinates
    assert plant.vertex_count <= 4


@pytest.mark.parametrize("seed", range(2))
def test_sampled_plants_are_convex_combinations_of_the_vertices(seed):
    rng = np.random.default_rng(seed)
    shapes = ["a*b", "a^2", "1/b", "a/(b + a^2)", "a", "b^2/(3 + a)"]
    E, A = (
        [
            [f"{one * (i == j)} + {rng.random() / 9:.3f}*{rng.choice(shapes)}" for j in "01"]
            for i in "01"
        ]
        for one in (1, 0)
    )
    written = {"E": E, "A": A, "B": [[0], [1]]}
    plant = problem_of(METHOD, keys(written, a=[-1, 1], b=[1, 2])).plant
    hull = np.array([[*np.hstack(pair).flat, 1] for pair in plant.vertices()]).T
    for a, b in rng.uniform([-1, 1], [1, 2], (5, 2)):
        e, f = (
            np.array(eval(str(M).replace("'", "").replace("^", "**"), {"a": a, "b": b}))
            for M in (E, A)
        )
        member = np.linalg.solve(e, np.hstack([f, [[0], [1]]]))
        assert nnls(hull, [*member.flat, 1])[1] < 1e-12


@pytest.mark.slow
def test_the_cart_is_proven_at_little_more_than_its_corners_cost():
    import cvxpy as cp

    result = solved(METHOD, PROBLEMS / METHOD / "uncertain-mass.yaml")
    P, K = np.array(result["P"]), np.array(result["gain"])

    def plant(M, m, length):
        E, A = np.eye(4), np.eye(4, k=2)
        E[2:, 2:] = [[M + m, m * length], [m * length, 0.006 + m * length**2]]
        A[2, 2], A[3, 1] = -0.1, 9.81 * m * length
        return np.linalg.solve(E, A), np.linalg.inv(E)[:, 2:3]

    ranges = np.array([[0.9, 1.1], [0.15, 0.25], [0.45, 0.55]])
    for q in np.random.default_rng(0).uniform(*ranges.T, (200, 3)):
        A, B = plant(*q)
        assert np.linalg.eigvalsh((A - B @ K).T @ P + P @ (A - B @ K) + K.T @ K)[-1] < -1
    X, Y = cp.Variable((4, 4), symmetric=True), cp.Variable((1, 4))
    W, constraints = cp.vstack([X, Y]), []
    for corner in np.ndindex(2, 2, 2):
        A, B = plant(*ranges[range(3), corner])
        F = A @ X - B @ Y
        constraints.append(cp.bmat([[-F - F.T, W.T], [W, np.eye(5)]]) >> 0)
    least = cp.Problem(cp.Minimize(cp.matrix_frac(np.eye(4), X)), constraints).solve(cp.CLARABEL)
    assert result["cost"] == pytest.approx(least, rel=2e-3)


def test_failure_needs_a_member_of_the_family():
    # B goes most of the way round the unit circle, so its hull holds zero, and no plant does.
    circle = {"A": 1, "B": [["(1 - q^2)/(1 + q^2)", "2*q/(1 + q^2)"]]}
    problem = keys(circle, q=[-3, 3]) | {"time_limit": 0.3}
    assert solve(METHOD, problem)["status"] == "inconclusive"
    cut_off = {"A": [["1/m - 1", 0], [0, -1]], "B": [[0], [1]]}
    document = solve(METHOD, keys(cut_off, m=[0.5, 4]) | {"bound": "chang-peng"})
    assert (document["status"], document["result"]["witness"]["parameters"]) == (
        "failed",
        {"m": 0.5},
    )


def test_widening_stops_short_of_a_zero_mass():
    problem = keys({"A": "1/m", "B": 1}, m=[1, 2]) | {"bound": "chang-peng"}
    assert 2.98 < solved(METHOD, problem, "maximize=uncertainty")["max_uncertainty"] < 3


@pytest.mark.slow
def test_every_figure_is_checked():
    assert not unchecked_figures(solve(METHOD, PROBLEMS / METHOD / "cross-term.yaml"))


def test_the_referee_reads_a_cone_behind_an_uncertain_e():
    plant = {"E": [[1, 0], [0, "m"]], "A": [[0, 1], [-1, 0]], "B": [[1], [0]]}
    problem = keys(plant | {"cone": [[[0, 0], [0.1, 0]]]}, m=[1, 2]) | {"bound": "chang-peng"}
    result = solved(METHOD, problem)
    P, K = np.array(result["P"]), np.array(result["gain"])
    for m, theta in np.random.default_rng(0).uniform([1, -1], [2, 1], (20, 2)):
        F = np.array([[0, 1], [(0.1 * theta - 1) / m, 0]]) - [[1], [0]] @ K
        assert np.linalg.eigvalsh(F.T @ P + P @ F + K.T @ K)[-1] < -1


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ({"A": "1/(m - 1.3)", "B": 1}, "plant.A.0.0: this entry divides by zero"),
        ({"A": "1/(m - 1.3)^2", "B": 1}, "divides by zero"),
        ({"E": "m - 1.3", "A": "m - 1.3", "B": "m - 1.3"}, "plant.E: E is singular"),
        ({"A": "m^70*k^70", "B": 1}, "the limit is 4096"),
    ],
)
def test_a_plant_must_exist_throughout_its_ranges(plant, words):
    assert words in refusal(METHOD, keys(plant, m=[1, 2], k=[1, 2]))


def test_a_heavy_mass_on_a_stiff_spring_needs_no_choice_of_bound_or_units():
    plant = {"E": [[1, 0], [0, "m"]], "A": [[0, 1], ["-k", 0]], "B": [[0], [1]]}
    result = solved(METHOD, keys(plant, m=[800, 2000], k=[1e4, 4e4]))
    P, K = np.array(result["P"]), np.array(result["gain"])
    for m in (800, 1300, 2000):
        for k in (1e4, 4e4):
            F = np.array([[0, 1], [-k / m, 0]]) - np.array([[0], [1 / m]]) @ K
            assert np.linalg.eigvalsh(F.T @ P + P @ F + np.eye(2) + K.T @ K)[-1] < 0


def test_a_delta_that_no_bound_can_use_is_reported():
    problem = problem_of(METHOD, keys({"A": 1, "B": "1/m"}, m=[1, 2]) | {"delta": 1})
    assert any("delta is not used" in remark for remark in problem.remarks)
