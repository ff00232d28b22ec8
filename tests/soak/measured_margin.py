"""Random loops, as models and as tables; their stable gains are tried on a count of roots."""

import numpy as np

from tests.running import solve


def drawn_loop(rng):
    """N, D and the dead time of a plant with its unstable poles and integrators, and a speed."""
    speed, integrators = 10 ** rng.uniform(-2, 4), int(rng.choice([0, 0, 1, 2]))
    unstable = int(not integrators and rng.random() < 0.25)
    poles = [*(-(10 ** rng.uniform(-0.5, 1, rng.integers(1, 4)))), *[0.3] * unstable]
    if rng.random() < 0.5:
        mode = 10 ** rng.uniform(0, 1) * (1j - 10 ** rng.uniform(-2, -0.5))
        poles += [mode, mode.conjugate()]
    zeros = -(10 ** rng.uniform(-1, 0.5, rng.integers(integrators > 1, 2)))
    N = np.atleast_1d(np.poly(speed * zeros))
    D = np.poly(speed * np.array(poles + [0] * integrators)).real
    N *= 10 ** rng.uniform(-0.5, 0.7) * abs(np.polyval(D, 1j * speed) / np.polyval(N, 1j * speed))
    delay = 10 ** rng.uniform(-2, 0) / speed * (rng.random() < 0.5)
    return N, D, delay, {"unstable_poles": unstable, "integrators": integrators}, speed


def is_stable(N, D, delay, speed):
    """Mikhailov's criterion, for a loop gain N / D that rolls off."""
    if not delay:
        return np.roots(np.polyadd(D, N)).real.max() < 0
    s = 1j * speed * np.append(0, np.geomspace(1e-5, 1e4, 40_000))
    turn = np.unwrap(np.angle(np.polyval(D, s) + np.polyval(N, s) * np.exp(-s * delay)))
    return abs((turn[-1] - turn[0]) / (np.pi / 2) - (len(D) - 1)) < 1


def factors(rng, intervals, room):
    for low, high in np.clip(np.array(intervals, float).reshape(-1, 2), 1e-3, 1e2):
        if low * room < high / room:
            yield from (low * room, high / room, np.exp(rng.uniform(*np.log([low, high]))))


def gains_trial(rng):
    N, D, delay, _, speed = drawn_loop(rng)
    plant = {"num": N.tolist(), "den": D.tolist(), "delay": delay}
    document = solve("margin", {"plant": plant, "controller": 1})
    stable = [tuple(map(float, each)) for each in document["result"]["stable_gains"]]
    for k in [*factors(rng, stable, 1.01), *10 ** rng.uniform(-2, 2, 8)]:
        assert is_stable(k * N, D, delay, speed) == any(a < k < b for a, b in stable), k
    return document


def table_trial(rng):
    """The sweep may be short or coarse, but starts on the asymptote and can show the mode."""
    N, D, delay, poles, speed = drawn_loop(rng)
    s = 1j * speed * np.geomspace(0.01, 10 ** rng.uniform(1.2, 3), rng.integers(60, 500))
    G = np.polyval(N, s) / np.polyval(D, s)
    samples = {"omega": s.imag.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}
    if share := rng.choice([0, 0.05]):
        samples["radius"] = (share * np.abs(G)).tolist()
    top, bottom = [1, 0.2 * speed], [1, rng.choice([0, 0.2, 2]) * speed]
    keys = {"plant": {"samples": samples, "delay": delay} | poles}
    document = solve("margin", keys | {"controller": {"num": top, "den": bottom}})
    result, N, D = document["result"], np.convolve(N, top), np.convolve(D, bottom)
    assert "unconfirmed" not in document["message"], document["message"]
    assert result["nominal_stable"] in (None, is_stable(N, D, delay, speed))
    for k in factors(rng, result["stable_gains"] or [], 1.2):
        assert is_stable(k * N, D, delay, speed), k
    if document["status"] == "ok":
        s = 1j * speed * np.geomspace(0.01, 1e3, 20_000)
        L = np.polyval(N, s) / np.polyval(D, s) * np.exp(-s * delay)
        least = (np.abs(1 + L) - share * np.abs(L)).min()
        assert least > result["classical"]["modulus_margin"] - 0.1
        if (more := float(result["classical"]["delay_margin"])) < np.inf:
            assert is_stable(N, D, delay + 0.8 * more, speed)
    return document
