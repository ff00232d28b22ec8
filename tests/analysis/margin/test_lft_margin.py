"""The LFT route, against closed forms, the loop's own poles and the exact polynomial route."""

from dataclasses import replace
from math import factorial

import numpy as np
import pytest
from scipy.interpolate import pade
from scipy.signal import tf2ss

import robustctl
from robustctl.analysis.margin.lft import (
    find_witness,
    lft_margin,
    lft_reach,
    prove_level,
)
from robustctl.certify.margin.blocks import BlockBall, weighted
from robustctl.certify.margin.lft import (
    BoxProof,
    LftReach,
    certificate_fault,
    reach_fault,
    witness_fault,
)
from robustctl.lti.statespace import StateSpace
from robustctl.outcome import Effort
from robustctl.uncertain.blocks import BlockStructure, ComplexScalar, FullBlock, RealScalar

REAL = RealScalar(1)


def ball_of(*blocks, **options):
    return BlockBall(BlockStructure(blocks), **options)


def random_loop(seed, order, ball, dt=None, direct=0.2):
    random, structure = np.random.default_rng(seed), ball.structure
    A = random.normal(size=(order, order))
    poles = np.linalg.eigvals(A)
    A = A / (1.15 * abs(poles).max()) if dt else A - (poles.real.max() + 0.3) * np.eye(order)
    B, C = (
        random.normal(size=(order, structure.inputs)),
        random.normal(size=(structure.outputs, order)),
    )
    return StateSpace(A, B, C, direct * random.normal(size=(len(C), B.shape[1])), dt)


def chain(n, gain):
    """n masses and springs, each within 10%, under integral control of the far end."""
    T = np.eye(n) - np.eye(n, k=-1)
    acceleration = np.hstack([-T.T @ T, -0.3 * np.eye(n), np.eye(n, 1)])
    A = np.vstack([np.eye(n, 2 * n + 1, n), acceleration, -gain * np.eye(1, 2 * n + 1, n - 1)])
    force, none = np.hstack([-T.T, -np.eye(n)]), np.zeros((n, 2 * n))
    C = np.vstack([T @ np.eye(n, 2 * n + 1), acceleration])
    M = StateSpace(A, np.vstack([none, force, none[:1]]), C / 10, np.vstack([none, force]) / 10)
    return M, ball_of(*[REAL] * 2 * n)


def excess(M, Delta):
    """How far the worst pole of the perturbed loop lies beyond the boundary."""
    poles = np.linalg.eigvals(
        M.A + M.B @ Delta @ np.linalg.solve(np.eye(len(M.D)) - M.D @ Delta, M.C)
    )
    return abs(poles).max() - 1 if M.dt else poles.real.max()


def margin_fault(M, ball, margin):
    assert margin.bounds.lower <= margin.bounds.upper
    fault = margin.witness and witness_fault(M, ball, margin.witness)
    return fault or certificate_fault(M, ball, margin.certificate)


def checked(M, ball, closed=True, **options):
    margin = lft_margin(M, ball, Effort(), **options)
    assert margin_fault(M, ball, margin) is None
    assert not closed or margin.bounds.upper <= 1.001 * margin.bounds.lower
    return margin


def gap_loop():
    """A loop whose D-G bound is well above mu."""
    ball = ball_of(RealScalar(2), RealScalar(2), REAL)
    return random_loop(2, 4, ball), ball


@pytest.mark.slow
def test_five_masses_close_on_the_exact_margin():
    margin = checked(*chain(5, 0.03))
    assert margin.bounds.upper == pytest.approx(7.134672, rel=1e-6)


def test_a_crossing_at_one_frequency_alone_is_found():
    """s^2 + (0.002 + delta) s + 7 loses its damping at delta = -0.002."""
    M = StateSpace(
        np.array([[0, 1], [-7, -0.002]]),
        np.array([[0.0], [1]]),
        np.array([[0, -1.0]]),
        np.zeros((1, 1)),
    )
    witness = checked(M, ball_of(REAL)).witness
    assert (witness.blocks[0][0], witness.frequency) == pytest.approx((-0.002, 7**0.5))
    reach = lft_reach(M, ball_of(REAL).structure, 0)
    assert reach.up is None
    assert reach.down.size == pytest.approx(0.002)
    assert reach_fault(M, ball_of(REAL).structure, 0, reach) is None
    assert reach_fault(M, ball_of(REAL).structure, 0, LftReach(None, None))


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
@pytest.mark.slow
def test_the_radius_of_a_real_pole_is_the_distance_to_a_plane(norm, dual):
    """The pole is -1 + 0.3 a - 0.8 b, and b is measured in halves."""
    ball = ball_of(REAL, REAL, norm=norm)
    M = StateSpace(-np.eye(1), np.array([[0.3, -0.8]]), np.ones((2, 1)), np.zeros((2, 2)))
    margin = checked(weighted(M, ball.structure, [1, 0.5]), ball)
    assert margin.bounds.upper == pytest.approx(1 / np.linalg.norm([0.3, 0.4], dual))


def test_an_ill_posed_loop_is_a_witness():
    M = StateSpace(-np.eye(1), np.ones((1, 1)), -0.25 * np.ones((1, 1)), np.array([[0.5]]))
    witness = checked(M, ball_of(REAL)).witness
    assert (witness.size, witness.frequency) == (pytest.approx(2), np.inf)


@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_blocks_outside_the_loop_have_no_witness(coupling):
    M = StateSpace(-np.eye(1), np.array([[0, coupling]]), np.array([[1.0], [0]]), np.zeros((2, 2)))
    margin = checked(M, ball_of(REAL, REAL), closed=False)
    assert margin.witness is None
    assert margin.bounds.lower > 100


@pytest.mark.parametrize("seed", range(6))
def test_the_polynomial_route_agrees(seed):
    """Each parameter has rank one, so the loop is multilinear; with one output it is affine."""
    ball, dt = ball_of(REAL, REAL, REAL), 0.1 if seed % 3 == 2 else None
    M = random_loop(seed, 3, ball, dt, direct=0)
    C = M.C if seed % 2 else M.C[[0, 0, 0]]
    M = StateSpace(M.A.round(3), M.B.round(2), C.round(2), M.D, dt)
    A = [
        [
            f"{M.A[i, j]}" + "".join(f" + ({M.B[i, k]})*({M.C[k, j]})*p{k}" for k in range(3))
            for j in range(3)
        ]
        for i in range(3)
    ]
    exact = robustctl.solve(
        method="margin",
        parameters={f"p{k}": {"nominal": 0, "range": [-1, 1]} for k in range(3)},
        plant={"A": A, "B": [[1], [0], [0]], "C": [[1, 0, 0]], **({"dt": dt} if dt else {})},
        controller=0,
    )["box"]
    bounds = checked(M, ball).bounds
    assert bounds.lower <= exact["upper"]
    assert exact["lower"] <= bounds.upper * (1 + 1e-8)


@pytest.mark.parametrize(
    ("seed", "blocks", "dt"),
    [
        (0, (RealScalar(3), FullBlock(1, 1)), None),
        (1, (RealScalar(6), REAL, FullBlock(1, 1)), None),
        (2, (RealScalar(4), FullBlock(2, 1), ComplexScalar(2)), 0.5),
    ],
)
@pytest.mark.slow
def test_repeated_and_complex_blocks_agree_with_the_poles(seed, blocks, dt):
    ball, random = ball_of(*blocks), np.random.default_rng(seed)
    M = random_loop(seed, 6, ball, dt)
    margin = checked(M, ball)
    Delta = margin.witness.perturbation(ball.structure)
    assert excess(M, Delta) == pytest.approx(0, abs=1e-8)
    for _ in range(100):
        trial = Delta * margin.bounds.lower / margin.bounds.upper
        for block, z, w in ball.structure.placed():
            real = isinstance(block, RealScalar)
            trial[w, z] *= (
                random.choice([1, random.uniform(-1, 1)]) if real else np.exp(1j * random.normal())
            )
        assert excess(M, trial) < 0


@pytest.mark.parametrize("order", [3, 6])
def test_an_uncertain_pade_factor_gives_the_delay_margin(order):
    """1 / s behind the dead time 1 + delta, within 0.01% times the level, fails near pi / 2."""
    a, b, c, d = tf2ss(
        *(
            p.coeffs
            for p in pade([(-1) ** k / factorial(k) for k in range(2 * order + 1)], order, order)
        )
    )
    # (1 + delta) q' = a q + b u, with u = e - x for the integrator's state x.
    rate = np.hstack([a, -b])
    A = np.vstack([rate, np.hstack([c, -d])])
    B = np.block([[-np.eye(order), b], [np.zeros((1, order)), d]])
    C = np.vstack([rate, 1e-4 * np.eye(1, order + 1, order)])
    M = StateSpace(A, B, C, np.vstack([B[:order], np.zeros(order + 1)]))
    margin = checked(M, ball_of(RealScalar(order), FullBlock(1, 1), errors=(1,)))
    assert margin.bounds.upper == pytest.approx(np.pi / 2 - 1, rel=1e-3)


@pytest.mark.slow
def test_bisection_closes_the_gap_that_the_scales_leave():
    M, ball = gap_loop()
    margin = checked(M, ball)
    assert len(margin.certificate.boxes) > 1
    assert excess(M, margin.witness.perturbation(ball.structure)) == pytest.approx(0, abs=1e-8)
    assert certificate_fault(M, replace(ball, norm=2), margin.certificate) is None
    capped = prove_level(M, ball, margin.bounds.lower, Effort(), splits=0)
    assert margin_fault(M, ball, capped) is None
    assert 0.5 < capped.bounds.lower / margin.bounds.lower < 0.99


def test_a_level_that_is_too_high_gives_way_to_a_witness():
    M, ball = chain(2, 0.1)
    margin = prove_level(M, ball, 50.0, Effort())
    assert margin_fault(M, ball, margin) is None
    assert margin.bounds.lower == pytest.approx(find_witness(M, ball, Effort()).size, rel=1e-3)


def test_an_error_block_lowers_the_proof_but_is_not_in_the_witness():
    """The pole is -1 + a + 0.25 e."""
    M = StateSpace(-np.eye(1), np.array([[1, 0.25]]), np.ones((2, 1)), np.zeros((2, 2)))
    margin = checked(M, ball_of(REAL, FullBlock(1, 1), errors=(1,)), closed=False)
    assert margin.witness.blocks == (pytest.approx((1,)), (0, 0))
    assert 0.798 < margin.bounds.lower <= 0.8
    assert len(margin.certificate.boxes) == 1


def test_a_fixed_block_gives_skewed_mu():
    """The gain of 1 / (s + 1 - 0.6 a) is at most 2.5 for |a| <= 1."""
    M = StateSpace(-np.eye(1), np.array([[0.6, 1]]), np.ones((2, 1)), np.zeros((2, 2)))
    margin = checked(M, ball_of(REAL, FullBlock(1, 1), fixed=(0,)))
    assert 1 / margin.bounds.upper == pytest.approx(2.5)


@pytest.mark.parametrize("grace", [-1.0, 1e3])
def test_a_spent_effort_still_gives_a_proof(grace, monkeypatch):
    monkeypatch.setattr("robustctl.analysis.margin.lft_cover.GRACE", grace)
    M, ball = chain(3, 0.05)
    margin = lft_margin(M, ball, Effort(cancelled=lambda: True))
    assert margin_fault(M, ball, margin) is None
    assert 0 < margin.bounds.lower < margin.bounds.upper < np.inf


@pytest.mark.slow
def test_the_box_certificate_serves_the_radius_of_many_parameters():
    M, box = chain(4, 0.04)
    known = checked(M, box).certificate
    margin = checked(M, replace(box, norm=2), closed=False, known=known)
    assert known.level == margin.bounds.lower < margin.bounds.upper < 10.001


@pytest.mark.parametrize("seed", range(6))
def test_the_reach_is_where_the_poles_first_cross(seed):
    ball = ball_of(RealScalar(1 + seed % 3))
    M = random_loop(seed, 6, ball, 0.1 if seed % 2 else None, direct=0)
    reach, unit = lft_reach(M, ball.structure, 0), np.eye(M.inputs)
    assert reach_fault(M, ball.structure, 0, reach) is None
    for sign, end in ((-1, reach.down), (1, reach.up)):
        size = end.size if end else 100.0
        assert all(excess(M, sign * size * x * unit) < 0 for x in np.linspace(0, 0.9999, 100))
        assert not end or excess(M, sign * size * unit) == pytest.approx(0, abs=1e-8)


def test_altered_proofs_are_refused():
    M, ball = gap_loop()
    margin = checked(M, ball)
    proof, witness = margin.certificate, margin.witness

    def with_each(**changes):
        boxes = [
            replace(box, **{key: tuple(map(f, getattr(box, key))) for key, f in changes.items()})
            for box in proof.boxes
        ]
        return replace(proof, boxes=tuple(boxes))

    higher = 1.001 * witness.size
    for altered in (
        replace(proof, level=higher),
        replace(proof, norm=2),
        replace(with_each(bands=lambda band: replace(band, level=higher)), level=higher),
        replace(proof, boxes=proof.boxes[:-1]),
        replace(proof, boxes=(proof.boxes[0], BoxProof(), *proof.boxes[2:])),
        with_each(bands=lambda band: replace(band, G=())),
        with_each(bands=lambda band: replace(band, D=band.D[:-1])),
        with_each(bands=lambda band: replace(band, D=(0.0, *band.D[1:]))),
        with_each(splits=lambda split: replace(split, first=0)),
        with_each(splits=lambda split: replace(split, at=np.nan)),
        with_each(splits=lambda split: replace(split, block=-1)),
    ):
        assert certificate_fault(M, ball, altered)
    assert certificate_fault(replace(M, A=-M.A, B=-M.B), ball, proof)
    for altered in (
        replace(witness, size=0.99 * witness.size),
        replace(witness, frequency=witness.frequency + 0.01),
        replace(witness, blocks=witness.blocks[1:]),
    ):
        assert witness_fault(M, ball, altered)
    assert witness_fault(M, replace(ball, errors=(0,)), witness)
