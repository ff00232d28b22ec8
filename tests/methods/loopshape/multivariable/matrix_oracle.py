"""Transfer matrices of lags and dead times, and their loops, with nothing from robustctl."""

from dataclasses import dataclass, replace

import control
import numpy as np
import scipy


@dataclass(frozen=True)
class Lags:
    """Each entry is gain exp(-delay s) / ((s + a)(s + b)); all four are matrices."""

    gain: np.ndarray
    a: np.ndarray
    b: np.ndarray
    delay: np.ndarray

    @classmethod
    def of(cls, gain, a, b, delay=0.0):
        return cls(*np.broadcast_arrays(*(np.array(x, float) for x in (gain, a, b, delay))))

    def scaled(self, k):
        """With its first input k times as strong."""
        return replace(self, gain=self.gain * np.append(k, np.ones(self.gain.shape[1] - 1)))

    def text(self, k=""):
        def entry(j, gain, a, b, delay):
            lag = f"*exp(-{delay!r}*s)" * bool(delay)
            return f"{k}*" * bool(k and not j) + f"({gain!r}){lag}/((s+({a!r}))*(s+({b!r})))"

        rows = np.dstack([self.gain, self.a, self.b, self.delay]).tolist()
        return [[entry(j, *each) for j, each in enumerate(row)] for row in rows]

    def response(self, omega):
        s = 1j * omega[:, None, None]
        return self.gain * np.exp(-self.delay * s) / ((s + self.a) * (s + self.b))

    def table(self, omega):
        poles = {"unstable_poles": int((self.a < 0).sum()), "integrators": int((self.a == 0).sum())}
        return {"responses": responses(omega, self.response(omega))} | poles

    def system(self, dt=None):
        """With Pade factors of order 10. Only one entry may have a pole that is not stable."""
        (p, m), parts = self.gain.shape, []
        for at in np.ndindex(p, m):
            A = [[-self.a[at], 0], [1, -self.b[at]]]
            parts.append(control.ss(A, [[1], [0]], [[0, self.gain[at]]], 0))
            if self.delay[at]:
                unit, L = control.ss(control.tf(*control.pade(1, 10))), self.delay[at]
                parts[-1] *= control.ss(unit.A / L, unit.B / L, unit.C, unit.D)
        G = control.append(*parts)
        into, out = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
        G = control.ss(G.A, G.B @ into, out @ G.C, np.zeros((p, m)))
        return G.sample(dt) if dt else G


def responses(omega, G):
    def table(g):
        return {"samples": {"omega": omega.tolist(), "re": g.real.tolist(), "im": g.imag.tolist()}}

    return [[table(g) for g in row] for row in G.transpose(1, 2, 0)]


def state_response(A, B, C, D, omega, dt=None):
    x = np.exp(1j * omega * dt) if dt else 1j * omega
    return C @ np.linalg.solve(x[:, None, None] * np.eye(len(A)) - A, B + 0j * x[:, None, None]) + D


def controller_of(result):
    return [np.array(result["controller"][name]) for name in "ABCD"]


def is_stable(plant, K, dt=None):
    G, (A, B, C, D) = plant.system(dt), K
    poles = scipy.linalg.eigvals(np.block([[G.A - G.B @ D @ G.C, -G.B @ C], [B @ G.C, A]]))
    return bool((np.abs(poles) < 1 if dt else poles.real < 0).all())


def closed_loops(plant, result, omega, factor=None):
    """S, T, KS and GS. A `factor` multiplies the plant at its inputs."""
    dt = result["controller"]["dt"]
    held = plant.system(dt) if dt else None
    G = state_response(held.A, held.B, held.C, held.D, omega, dt) if dt else plant.response(omega)
    G = G if factor is None else G @ factor
    K = state_response(*controller_of(result), omega, dt)
    S = np.linalg.inv(np.eye(G.shape[1]) + G @ K)
    return {"S": S, "T": G @ K @ S, "KS": K @ S, "GS": S @ G}


def peak(stack):
    return np.linalg.svd(stack, compute_uv=False).max()


WOOD_BERRY = Lags.of(
    1e9 * np.array([[12.8 / 16.7, -18.9 / 21], [6.6 / 10.9, -19.4 / 14.4]]),
    1 / np.array([[16.7, 21], [10.9, 14.4]]),
    1e9,
    [[1, 3], [7, 3]],
)
