"""Random modal plants whose resonances lie between the samples of a sweep, in NumPy alone."""

from dataclasses import dataclass

import numpy as np

from tests.methods.loopshape.oracle import Ratio


@dataclass(frozen=True)
class Modal:
    """Two lags and a dead time, times 1 + the sum of r w^2 / (s^2 + 2 zeta w s + w^2).

    A small r is a close pole-zero pair.
    """

    omega: np.ndarray
    damping: float
    modes: tuple
    rate: float = 1.0
    gain: float = 1.0
    delay: float = 0.0

    def __call__(self, omega):
        s = 1j * omega / self.rate
        flexible = sum(r * w**2 / (s**2 + 2 * zeta * w * s + w**2) for r, w, zeta in self.modes)
        return self.gain * np.exp(-self.delay * s) * (1 + flexible) / ((s + 1) * (s / 4 + 1))

    def table(self, omega=None, error=0.0):
        omega = self.omega if omega is None else omega
        G = self(omega) * (1 + error)
        samples = {"omega": omega.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}
        if np.any(error):
            samples["radius"] = np.abs(self(omega) * error).tolist()
        return {"samples": samples}

    def loop(self, result, share=0.0):
        """The true peaks within the band and a relative uncertainty, and whether it is stable."""
        omega = np.geomspace(*result["band"], 60_000)
        G, K = self(omega), Ratio.controller(result["controller"])(omega)
        rim = G * (1 + share * np.exp(2j * np.pi * np.arange(24 if share else 1) / 24))[:, None]
        S = 1 / abs(1 + rim * K)
        GS = S * abs(rim)
        sizes = {"S": S, "T": GS * abs(K), "KS": S * abs(K), "GS": GS}
        phase = np.unwrap(np.angle(1 + G * K))
        return {name: size.max() for name, size in sizes.items()}, abs(phase[-1]) < np.pi


def draw_modal(rng, apart=5):
    """The modes are at least `apart` samples from one another."""
    rate, per_decade = 10 ** rng.uniform(-2, 3), rng.choice([30, 50, 100])
    grid, damping = np.geomspace(0.01, 100, 4 * per_decade + 1), 10 ** rng.uniform(-2.3, -1.2)
    places = rng.permutation(np.arange(2 * per_decade, 3.5 * per_decade, apart, dtype=int))
    modes = tuple(
        (
            rng.choice([-1, 1]) * damping * 10 ** rng.uniform(-1.5, 1),
            grid[k] + rng.uniform(0.2, 0.8) * (grid[k + 1] - grid[k]),
            damping * rng.choice([1, 1, 2]),
        )
        for k in places[: rng.integers(1, 5)]
    )
    return Modal(rate * grid, damping, modes, rate, 10 ** rng.uniform(-4, 4), rng.uniform(0, 0.1))
