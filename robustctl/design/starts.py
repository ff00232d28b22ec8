"""Random values of a structure's tunables that suit a plant, whatever its units.

A draw picks a frequency among the plant's rates. It puts the controller's poles near that, and
sizes each gain so that its share of the loop gain there is about one.
"""

from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.design.structures import Structure
from robustctl.lti.frequencies import highest_frequency
from robustctl.lti.statespace import StateSpace

PASSES = 6  # each halves the error in the logarithm of a product of gains
OFF_AXIS = np.exp(1.3j)  # away from undamped poles
WIDE = 10.0  # the ratio of its ends from which a range is sampled in even ratios
LINEAR = 1e-7


class Starts:
    """`rates` are the sizes of the open loop's poles, in rad/s."""

    def __init__(self, structure: Structure, G: StateSpace, rates: RealArray) -> None:
        self.structure, self.G, self.rates = structure, G, rates

    def draw(self, rng: np.random.Generator, keeps_start: bool) -> tuple[RealArray, RealArray]:
        """A theta within the bounds, and a change in each tunable that matters."""
        K, count = self.structure, len(self.structure.lower)
        omega = np.exp(np.quantile(np.log(self.rates), rng.random()) + rng.normal())
        omega = min(omega, highest_frequency(K.dt) / 4)
        given = K.start * (1.0 if keeps_start else np.exp(0.7 * rng.normal(size=count)))
        given = given if keeps_start or rng.random() < 0.5 else np.full(count, np.nan)
        is_free = np.isnan(given)
        theta = np.where(is_free, K.typical, given.clip(K.lower, K.upper))
        units = np.abs(np.where(theta, theta, K.typical))
        for k in np.flatnonzero(~self.is_gain & is_free):
            theta[k], units[k] = self._corner(theta, int(k), omega, rng)
        theta = np.where(is_free & ~self.is_gain, self._within(theta, rng), theta)
        shares = 10 ** (rng.uniform(-2, 1.5) + 0.4 * rng.normal(size=count))
        shares /= np.sqrt(max(1, self.is_gain.sum() / 3))
        signs = rng.choice([-1.0, 1.0], count if rng.random() < 0.6 else 1)
        signs = np.where(K.lower >= 0, 1.0, np.where(K.upper <= 0, -1.0, signs))
        moved, G = self.is_gain & is_free, self._plant_at(omega)
        for _ in range(PASSES):
            effects = np.linalg.norm(G @ K.at(theta, self._point(omega))[1] @ G, axis=(1, 2))
            effects /= np.linalg.norm(G) or 1.0
            sizes = np.where(effects > 0, shares / np.where(effects > 0, effects, 1), units)
            units = np.where(self.is_gain, np.sqrt(units * sizes), units)
            theta = np.where(moved, signs * units, theta)
        return self._within(theta, rng), np.minimum(units, K.upper - K.lower)

    @cached_property
    def is_gain(self) -> np.ndarray:
        """Whether the response is affine in each tunable by itself."""
        K, n = self.structure, self.structure.order
        if K.is_affine:
            return np.asarray(~K.matrices(K.typical)[1][:, :n, :n].any(axis=(1, 2)))
        point = self._point(min(float(np.median(self.rates)), highest_frequency(K.dt) / 4))
        slopes, found = K.at(K.typical, point)[1], []
        for k, unit in enumerate(np.eye(len(K.typical))):
            moved = K.at(K.typical * (1 - 0.1 * unit), point)[1][k]
            found.append(np.abs(moved - slopes[k]).max() <= LINEAR * np.abs(slopes[k]).max())
        return np.array(found)

    def _corner(
        self, theta: RealArray, k: int, omega: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """An entry of A; or else a frequency, a time or a plain number, whichever shapes K most."""
        K, omega = self.structure, omega * np.exp(rng.normal())
        rate = -np.expm1(-omega * K.dt) if K.dt else omega
        if K.is_affine:
            is_pole = np.diagonal(K.matrices(theta)[1][k])[: K.order].any()
            return bool(K.dt) - rate if is_pole else 0.3 * rate * rng.normal(), rate
        options = [omega, 1 / omega, rng.uniform(0.1, 1), *([1 - rate, rate] if K.dt else [])]

        def bend(value: float) -> float:
            trial, logs = theta.copy(), []
            for factor in (1.0, 0.8):
                trial[k] = np.clip(factor * value, K.lower[k], K.upper[k])
                response, slopes = K.at(trial, self._point(omega))
                logs.append(trial[k] * np.vdot(response, slopes[k]) / np.vdot(response, response))
            return float(np.nan_to_num(abs(logs[0] - logs[1]))) * rng.uniform(0.3, 1)

        value = max(options, key=bend)
        return value, min(value, abs(1 - value)) if K.dt else value

    def _within(self, theta: RealArray, rng: np.random.Generator) -> RealArray:
        low, high, theta = self.structure.lower, self.structure.upper, theta.copy()
        for k in np.flatnonzero((theta < low) | (theta > high)):
            share = rng.random()
            if not np.isfinite(high[k] - low[k]):
                theta[k] = (
                    low[k] + share * abs(low[k])
                    if theta[k] < low[k]
                    else high[k] - share * abs(high[k])
                )
            elif low[k] > 0 and high[k] > WIDE * low[k]:
                theta[k] = low[k] * (high[k] / low[k]) ** share
            else:
                theta[k] = low[k] + share * (high[k] - low[k])
        return theta

    def _point(self, omega: float) -> complex:
        dt = self.G.dt
        return complex(np.exp(omega * OFF_AXIS * dt) if dt else omega * OFF_AXIS)

    def _plant_at(self, omega: float) -> np.ndarray:
        G = self.G
        return G.C @ np.linalg.solve(self._point(omega) * np.eye(G.order) - G.A, G.B) + G.D
