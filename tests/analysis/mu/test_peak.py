from dataclasses import replace

import control
import numpy as np
import pytest
from slycot import ab13md

from robustctl.analysis.mu import peak as peak_module
from robustctl.analysis.mu.peak import peak_bound
from robustctl.certify.mu.certificate import certificate_fault
from robustctl.errors import NumericalError
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.blocks import BlockStructure, ComplexScalar, FullBlock
from tests.reference_data import reference_json

SCALAR = FullBlock(1, 1)
TWO_SCALARS = BlockStructure((SCALAR, SCALAR))
s = control.tf("s")


def model(A, B, C, D, dt=None):
    return StateSpace(*(np.array(X, dtype=float) for X in (A, B, C, D)), dt)


def from_entries(entries):
    return model(*control.ssdata(control.ss(control.combine_tf(entries))))


def certified(system, structure, **options):
    peak = peak_bound(system, structure, **options)
    assert certificate_fault(system, structure, peak.certificate) is None
    assert peak.attained <= peak.upper <= peak.attained * (1 + options.get("tolerance", 1e-3))
    return peak


def resonant(damping=1e-5, omega=1.2345):
    """[[0, a], [b, 0]] has mu = sqrt(|a b|). Far from the resonance that is about 1."""
    a = (s**2 + 8 * damping * omega * s + omega**2) / (s**2 + 2 * damping * omega * s + omega**2)
    return from_entries([[0, 100 * a * (s + 1) / (s + 10)], [0.01 * (s + 10) / (s + 1), 0]])


def random_system(structure, seed, dt=None):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 6))
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-3, 0)) * np.eye(6)
    shapes = (6, structure.inputs), (structure.outputs, 6), (structure.outputs, structure.inputs)
    system = StateSpace(A, *(rng.normal(size=shape) for shape in shapes))
    return system if dt is None else system.sampled(dt)


@pytest.fixture
def blind_grid(monkeypatch):
    grid = np.array([0, 0.01, 0.1, 1, 10, 100, np.inf])
    monkeypatch.setattr(peak_module, "whole_axis_grid", lambda system: grid)


def test_a_resonance_with_damping_1e_5():
    peak = certified(resonant(), TWO_SCALARS)
    assert peak.attained == pytest.approx(2, rel=1e-6)
    assert peak.frequency == pytest.approx(1.2345, rel=1e-6)


def test_a_resonance_between_grid_points_is_found_by_the_cover(blind_grid):
    assert 2 <= certified(resonant(), TWO_SCALARS).upper <= 2.0021


@pytest.mark.parametrize(
    ("system", "value", "frequency"),
    [
        (model([[-1]], [[1]], [[3]], [[0]]), 3, 0),
        (model([[-1]], [[1]], [[-1]], [[2]]), 2, np.inf),
        (model([[-0.5]], [[1]], [[1]], [[0]], 0.1), 2, np.pi / 0.1),
        (model([[0.5]], [[1]], [[1]], [[0]], 0.1), 2, 0),
        (model([[-1]], [[1]], [[0]], [[0]]), 0, 0),
        (StateSpace.static(4), 4, 0),
    ],
)
def test_peaks_at_the_ends_of_the_axis(system, value, frequency):
    peak = certified(system, BlockStructure((SCALAR,)))
    assert (peak.attained, peak.frequency) == pytest.approx((value, frequency))


def test_a_triangular_loop_has_the_peak_of_its_diagonal():
    system = from_entries([[1 / (s + 1), 1e3 * s / (s + 5)], [0, 2 * s / (s**2 + s + 4)]])
    assert certified(system, TWO_SCALARS).attained == pytest.approx(2, rel=1e-5)


def test_a_nilpotent_loop_has_no_mu_to_speak_of():
    assert certified(from_entries([[0, 1 / (s + 1)], [0, 0]]), TWO_SCALARS).upper < 1e-12


def responses(system, omega):
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    shifted = points[:, None, None] * np.eye(system.order) - system.A
    return system.C @ np.linalg.solve(shifted, system.B[None]) + system.D


@pytest.mark.parametrize("dt", [None, 0.3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_slicot_finds_no_frequency_above_the_peak(seed, dt):
    structure, sizes = BlockStructure((SCALAR, SCALAR, FullBlock(2, 2))), np.array([1, 1, 2])
    system = random_system(structure, seed, dt)
    peak = certified(system, structure)
    stack = responses(system, np.append(np.linspace(0, 10, 100), min(peak.frequency, 1e9)))
    highest = max(ab13md(M, sizes, np.full(3, 2))[0] for M in stack)
    assert 0.998 * peak.upper < highest <= peak.upper


@pytest.mark.parametrize("dt", [None, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_repeated_scalar_and_a_full_block_meet_the_main_loop_theorem(seed, dt):
    """mu(M) < 1 just if rho(M11) < 1, and M closed by any |delta| = 1 has a gain below 1."""
    structure = BlockStructure((ComplexScalar(2), FullBlock(1, 2)))
    system = random_system(structure, seed, dt)
    peak = certified(system, structure)
    omega = np.append(np.linspace(0, 10, 100), min(peak.frequency, 1e9))
    circle = np.exp(2j * np.pi * np.arange(200) / 200)[:, None, None, None]

    def is_below(level):
        M = responses(system, omega) / level
        inner = np.linalg.solve(np.eye(2) - circle * M[:, :2, :2], M[None, :, :2, 2:])
        gains = np.linalg.norm(M[:, 2:, 2:] + circle * M[:, 2:, :2] @ inner, axis=(2, 3))
        return np.abs(np.linalg.eigvals(M[:, :2, :2])).max() < 1 and gains.max() < 1

    assert is_below(peak.upper)
    assert not is_below(0.98 * peak.upper)


@pytest.mark.parametrize("margin", [1e-4, 1e-5, -1e-6])
def test_a_close_threshold_is_settled(margin):
    threshold = 2 * (1 + margin)
    peak = certified(resonant(damping=0.1), TWO_SCALARS, threshold=threshold)
    assert peak.upper <= threshold if margin > 0 else peak.attained > threshold


def test_too_many_intervals_widen_the_bracket_but_keep_it_true(monkeypatch):
    monkeypatch.setattr(peak_module, "INTERVALS_PER_TOLERANCE", 3)
    peak = peak_bound(resonant(), TWO_SCALARS)
    assert certificate_fault(resonant(), TWO_SCALARS, peak.certificate) is None
    assert peak.upper > 2.003


def test_an_integrator_has_no_peak():
    with pytest.raises(NumericalError):
        peak_bound(model([[0]], [[1]], [[1]], [[0]]), BlockStructure((SCALAR,)))


def test_false_certificates_are_refused():
    system = resonant()
    sound = peak_bound(system, TWO_SCALARS).certificate
    first, *rest = sound.intervals

    def fault(**changes):
        return certificate_fault(system, TWO_SCALARS, replace(sound, **changes))

    def with_first(**changes):
        return fault(intervals=(replace(first, **changes), *rest))

    assert "above the level" in fault(level=1.9999)
    assert "finite" in fault(level=np.nan)
    assert "no interval covers" in fault(intervals=tuple(rest))
    assert "no interval covers" in fault(intervals=sound.intervals[:-1])
    assert "no interval covers" in fault(intervals=())
    assert "no interval of the axis" in with_first(high=np.nan)
    assert "above the level" in with_first(high=np.inf)
    assert "commute" in with_first(left_real=first.left_real / 2)
    assert "commute" in with_first(left_real=np.ones((2, 2)), right_real=np.ones((2, 2)))
    assert "singular" in with_first(left_real=np.zeros((2, 2)), right_real=np.zeros((2, 2)))
    assert "do not fit" in certificate_fault(system, BlockStructure((SCALAR,)), sound)


def test_the_check_does_not_rest_on_its_grid(monkeypatch):
    certificate = peak_bound(resonant(), TWO_SCALARS).certificate
    monkeypatch.setattr("robustctl.certify.mu.certificate.whole_axis_grid", lambda *_: np.zeros(1))
    overclaimed = replace(certificate, level=1.9999)
    assert "above the level" in certificate_fault(resonant(), TWO_SCALARS, overclaimed)


HIMAT = control.ss(
    [[-0.0226, -36.6, -18.9, -32.1], [0, -1.9, 0.983, 0], [0.0123, -11.7, -2.63, 0], [0, 0, 1, 0]],
    [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]],
    [[0, 57.3, 0, 0], [0, 0, 0, 57.3]],
    0,
)
COLUMN = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
HIMAT_WEIGHT = 50 * (s + 100) / (s + 10000)
LOOPS = {
    "himat-additive": (HIMAT, HIMAT_WEIGHT, 0.1 * (s + 0.3) / (s + 0.03), (2, 2), 0.1739, 0.176),
    "himat-input": (HIMAT, HIMAT_WEIGHT, 0.5 * (s + 3) / (s + 0.03), (2, 2), 1.009, 1.012),
    "himat-input-stiff": (HIMAT, HIMAT_WEIGHT, 0.5 * (s + 3) / (s + 0.03), (2, 2), 1.0104, 1.012),
    "distillation": (
        COLUMN,
        (s + 0.2) / (0.5 * s + 1),
        (0.5 * s + 0.05) / (s + 0.0001),
        (1, 1, 2),
        1.0353,
        1.037,
    ),
}


def benchmark_loop(name):
    """From (perturbation, disturbance) to (weighted u, weighted y), under u = -K y."""
    G, uncertainty, performance = LOOPS[name][:3]
    data = reference_json(f"controllers/{name}.json")
    K = control.ss(*(data[key] for key in "ABCD"))
    eye, zero = np.eye(2), np.zeros((2, 2))
    if name == "himat-additive":
        B, D = np.zeros_like(G.B), eye
    else:
        B, D = G.B, zero
    plant = control.ss(
        G.A,
        np.hstack([B, 0 * B, G.B]),
        np.vstack([0 * G.C, G.C, -G.C]),
        np.block([[zero, zero, eye], [D, eye, zero], [-D, -eye, zero]]),
    )
    weights = control.append(*map(control.ss, [uncertainty] * 2 + [performance] * 2))
    return model(*control.ssdata(weights * plant.lft(K, 2, 2)))


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.slow
def test_loops_with_d_k_controllers(name):
    sizes, low, high = LOOPS[name][3:]
    system = benchmark_loop(name)
    structure = BlockStructure(tuple(FullBlock(size, size) for size in sizes))
    # These curves are flat for decades, so a wider bracket takes far fewer intervals.
    peak = certified(system, structure, tolerance=0.03)
    assert low <= peak.attained <= high
    stack = system.response([peak.frequency, *np.geomspace(1e-4, 1e6, 200)])
    values = [ab13md(M, np.array(sizes), np.full(len(sizes), 2))[0] for M in stack]
    assert peak.attained == pytest.approx(values[0], rel=1e-5)
    assert max(values) <= peak.upper


def test_the_peak_of_a_large_system_matches_its_closed_form():
    """mu of [[0, a], [b, 0]] with two scalar blocks is sqrt(|a b|)."""
    rng, half = np.random.default_rng(0), 25
    rates = np.geomspace(0.1, 100, half) * [[1], [1.1]]
    residues = rates * rng.normal(size=rates.shape)
    B, C = np.kron([[0, 1], [1, 0]], np.ones((half, 1))), np.zeros((2, 2 * half))
    C[0, :half], C[1, half:] = residues
    system = StateSpace(np.diag(-rates.ravel()), B, C, np.zeros((2, 2)))
    structure = BlockStructure((FullBlock(1, 1),) * 2)
    s = 1j * np.append(0, np.geomspace(1e-3, 1e3, 5000))[:, None, None]
    due = np.sqrt(np.abs((residues / (s + rates)).sum(axis=2).prod(axis=1))).max()
    peak = peak_bound(system, structure)
    assert peak.attained == pytest.approx(due, rel=1e-5)
    assert due <= peak.upper <= 1.001 * due
    assert certificate_fault(system, structure, peak.certificate) is None
