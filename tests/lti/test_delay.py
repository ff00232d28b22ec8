"""Systems with dead time, against closed forms, the crossing count and Lambert's W."""

from dataclasses import astuple
from fractions import Fraction

import control
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.signal import tf2ss
from scipy.special import lambertw

from robustctl.lti.classical import LoopGain, classical_margins
from robustctl.lti.delay import DelaySystem, delayed_feedback, delayed_series
from robustctl.lti.delay_margins import delayed_margins
from robustctl.lti.delay_stability import delay_stability, is_delay_stable
from robustctl.lti.interconnect import block_diagonal
from robustctl.lti.statespace import StateSpace
from tests.lti.crossings import delayed_loop_is_stable


def tf(num, den):
    return DelaySystem(StateSpace(*tf2ss(num, den)))


def gain(K):
    return DelaySystem(StateSpace.static(K))


def lags(*delays):
    return DelaySystem(StateSpace.static(np.kron([[0, 1], [1, 0]], np.eye(len(delays)))), delays)


def chain(first, *others):
    return delayed_series(first, chain(*others)) if others else first


def unity(L):
    return delayed_feedback(L, gain(np.eye(L.inputs)))


def test_a_loop_with_dead_time_on_both_sides_has_its_response():
    loop = delayed_feedback(chain(lags(1.0), tf([2], [1, 0])), chain(tf([1, 3], [1, 2]), lags(0.3)))
    s = 1j * np.array([0, 1e-9, 0.7, 40])
    expected = 2 * np.exp(-s) / (s + 2 * np.exp(-1.3 * s) * (s + 3) / (s + 2))
    np.testing.assert_allclose(loop.response(s.imag).ravel(), expected, rtol=1e-10)


@pytest.mark.parametrize(("k", "delay"), [(1, 1.57), (1, 1.571), (0.2, 1), (1e6, 1e-6), (500, 1)])
def test_the_rightmost_root_of_a_delayed_integrator_is_lamberts(k, delay):
    found = delay_stability(unity(chain(lags(delay), tf([k], [1, 0]))))
    assert found.root == pytest.approx(lambertw(-k * delay) / delay, rel=1e-9)
    assert found.stable is (k * delay < np.pi / 2)


def test_a_resonance_that_pade_factors_miss_is_found():
    resonance = tf([0.04, 0.0001, 1.1], [1, 0.03, 254.9])
    found = delay_stability(unity(chain(lags(1.0), resonance, tf([7.5, 0.15], [1, 1, 0.25]))))
    assert found.stable is False and found.root == pytest.approx(0.10345 + 15.944j, abs=5e-4)
    assert found.root.real == pytest.approx(0.10345, abs=1e-5)


@pytest.mark.parametrize("k", [1, 4])
def test_the_wood_berry_column(k):
    gains, times, delays = [12.8, -18.9, 6.6, -19.4], [16.7, 21, 10.9, 14.4], [1, 3, 7, 3]
    entries = block_diagonal(*(tf([g], [T, 1]).system for g, T in zip(gains, times, strict=True)))
    spread, add = gain(np.tile(np.eye(2), (2, 1))), gain(np.kron(np.eye(2), [1, 1]))
    kp, Ti = k * np.array([0.375, -0.075]), np.array([8.29, 23.6])
    K = DelaySystem(StateSpace(np.zeros((2, 2)), np.eye(2), np.diag(kp / Ti), np.diag(kp)))
    found = delay_stability(
        delayed_feedback(chain(spread, lags(*delays), DelaySystem(entries), add), K)
    )
    s = found.root
    G = (gains * np.exp(-s * np.array(delays)) / (np.array(times) * s + 1)).reshape(2, 2)
    assert abs(np.linalg.det(np.eye(2) + G * kp * (1 + 1 / (Ti * s)))) < 1e-8
    assert found.stable is (k == 1)


def test_a_neutral_loop_is_judged_over_all_phases():
    assert delay_stability(unity(chain(lags(1e-9), tf([2, 1], [1, 3])))).neutral
    # Stable while the dead times are exactly 1 and 2, but 0.75 + 0.5 is above 1.
    found = delay_stability(unity(chain(gain([[1], [1]]), lags(1, 2), gain([[0.75, 0.5]]))))
    assert found.stable is False and found.neutral and "1.25" in found.cause
    rotation = 0.65 * np.array([[1, 1], [-1, 1]])  # Its moduli alone have a radius of 1.3.
    lead = DelaySystem(block_diagonal(*[tf([1, 1], [1, 2]).system] * 2))
    assert delay_stability(unity(chain(lags(1, 2.2), gain(rotation), lead))).stable


@pytest.mark.parametrize(("pole", "stable"), [(1, False), (0, None), (-1, True)])
def test_a_hidden_mode_counts(pole, stable):
    L = chain(lags(0.1), tf([1], [1, -pole]), tf([1, -pole], [1, 2]))
    assert delay_stability(unity(L)).stable is stable


def random_loop(rng, modes):
    w, damping = 10 ** rng.uniform(-1, 1.5, modes), 10 ** rng.uniform(-3, 0, modes)
    parts = [
        tf([rng.normal() * z**0.5 * x * x / modes], [1, 2 * z * x, x * x]).system
        for x, z in zip(w, damping, strict=True)
    ]
    G = chain(
        gain(np.ones((modes, 1))), DelaySystem(block_diagonal(*parts)), gain(np.ones((1, modes)))
    )
    return chain(G, tf([rng.uniform(0, 1), rng.uniform(0, 0.3)], [1, rng.choice([0, 1])]))


@pytest.mark.parametrize("modes", [1, 2, 3, 60])
@pytest.mark.slow
def test_verdicts_and_margins_agree_with_the_count_of_crossings(modes):
    rng = np.random.default_rng(modes)
    for _ in range(1 if modes > 3 else 6):
        G, delay = random_loop(rng, modes), 10 ** rng.uniform(-1.5, 0.7)
        G = chain(G, gain(np.sign(G.response(1e-6).real.item())))

        def is_stable(k=1.0, more=0.0, G=G, delay=delay):
            return delayed_loop_is_stable(G.system, StateSpace.static(k), delay + more)

        L = chain(lags(delay), G)
        assert delay_stability(unity(L)).stable is is_stable()
        assert is_delay_stable(unity(L)) is is_stable()
        if found := delayed_margins(L):
            assert is_stable(0.999 * found.gain_margin_up) and not is_stable(
                1.001 * found.gain_margin_up
            )
            if (more := found.delay_margin) < np.inf:
                assert is_stable(more=0.999 * more) and not is_stable(more=1.001 * more)


def test_the_margins_of_a_lag_with_dead_time():
    found = delayed_margins(chain(lags(1.0), tf([2], [5, 1])))
    w, crossover = brentq(lambda w: w + np.arctan(5 * w) - np.pi, 1, 2), 3**0.5 / 5
    assert found.gain_margin_up == pytest.approx(np.hypot(1, 5 * w) / 2, rel=1e-9)
    assert found.phase_margin_deg == pytest.approx(120 - np.degrees(crossover), rel=1e-9)
    assert found.delay_margin == pytest.approx(2 * np.pi / 3 / crossover - 1, rel=1e-9)
    assert (found.gain_margin_down, found.gain_margin_down_frequency) == (0, None)


def test_a_feedthrough_sets_margins_at_infinite_frequency():
    found = delayed_margins(chain(lags(1.0), tf([0.8, 0.4], [1, 1])))
    assert (found.gain_margin_up, found.modulus_margin) == pytest.approx((1.25, 0.2), rel=1e-9)
    assert found.gain_margin_up_frequency == np.inf


@pytest.mark.parametrize(
    ("num", "den"), [([0, 0, 0, 4], [1, 3, 3, 1]), ([0, 0, 15, 10], [1, 4, -5, 0.1])]
)
def test_a_vanishing_dead_time_leaves_the_rational_margins(num, den):
    exact = classical_margins(LoopGain(*(tuple(map(Fraction, p[::-1])) for p in (num, den))))
    found = delayed_margins(chain(lags(0.0), tf(np.trim_zeros(num, "f"), den)))
    ours, theirs = (np.array(astuple(margins), dtype=float) for margins in (found, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def pade(delay, sections=12):
    x = delay / sections
    return chain(
        *[tf([-(x**3), 12 * x * x, -60 * x, 120], [x**3, 12 * x * x, 60 * x, 120])] * sections
    )


@pytest.mark.parametrize("seed", [*range(5), 32])
def test_several_dead_times_round_integrators_agree_with_a_long_pade_chain(seed):
    rng = np.random.default_rng(seed)
    delays, weights = rng.uniform(0.05, 1, 3), rng.dirichlet(np.ones(3))
    k, integrators = 10 ** rng.uniform(-2, 0.5), 1 + seed % 3
    G = tf(
        k * np.poly([-k / 4] * (integrators - 1)),
        np.poly([0] * integrators + [-rng.uniform(0.5, 3)]),
    )
    exact, rational = (
        unity(chain(G, gain(np.ones((3, 1))), lines, gain(weights)))
        for lines in (lags(*delays), DelaySystem(block_diagonal(*(pade(x).system for x in delays))))
    )
    found, expected = delay_stability(exact), np.linalg.eigvals(rational.system.A).real.max()
    assert found.stable is bool(expected < 0)
    assert found.root.real == pytest.approx(expected, rel=1e-4)


def test_the_margins_of_a_smith_predictor_are_where_its_loop_turns_unstable():
    G, model = chain(lags(1.0), tf([2], [5, 1])), tf([2], [5, 1])
    unlagged = DelaySystem(StateSpace.static([[0, 1], [-1, 1]]), (0.9,))  # 1 - exp(-0.9 s)
    L = chain(delayed_feedback(tf([12, 3], [1, 0]), chain(model, unlagged)), G)
    found = delayed_margins(L)
    for factor in (0.999, 1.001):
        for change in gain(factor * found.gain_margin_up), lags(factor * found.delay_margin):
            assert delay_stability(unity(chain(L, change))).stable is (factor < 1)


@pytest.mark.parametrize(("delay", "stable"), [(0.001, True), (0.008, False)])
def test_a_rigid_body_under_integral_action_is_decided(delay, stable):
    """Rounding parts the double integrator of two inertias and a PI."""
    A = np.array([[0, 1, -1, 0], [-3e4, -10, 10, 0], [1.2e4, 4, -4, 0], [0, 1, 0, 0]])
    B, C = np.array([[0], [100.0], [0], [0]]), np.array([[0, -1.5, 0, -20]])
    lag = control.tf(*control.pade(delay, 6))
    assert (control.feedback(control.ss(A, B, -C, 0) * lag).poles().real.max() < 0) == stable
    system = DelaySystem(StateSpace(A, B, C, np.zeros((1, 1))), (delay,))
    assert delay_stability(system).stable is stable
