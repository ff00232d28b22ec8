"""Standard loops and problems of any size, as keys. Any data file is written in `folder`."""

import numpy as np
from scipy.linalg import block_diag

HIMAT = {
    "plant": {
        "A": [
            [-0.0226, -36.6, -18.9, -32.1],
            [0, -1.9, 0.983, 0],
            [0.0123, -11.7, -2.63, 0],
            [0, 0, 1, 0],
        ],
        "B": [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]],
        "C": [[0, 57.3, 0, 0], [0, 0, 0, 57.3]],
    },
    "uncertainty": [{"type": "input", "weight": "50*(s+100)/(s+10000)"}],
    "weights": {"S": "0.5*(s+3)/(s+0.03)"},
}
DISTILLATION = {
    "plant": [["87.8/(75*s+1)", "-86.4/(75*s+1)"], ["108.2/(75*s+1)", "-109.6/(75*s+1)"]],
    "uncertainty": [{"type": "input", "weight": "(s+0.2)/(0.5*s+1)", "structure": "diagonal"}],
    "weights": {"S": "(0.5*s+0.05)/(s+0.0001)"},
}
PI = {"method": "loopshape", "structure": {"type": "pi"}, "limits": {"S": 1.4}}


def rod(states):
    """A unit rod in equal cells, heated at one end and measured at the insulated other."""
    A = (np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states)) * states**2
    A[-1, -1] /= 2
    return {"A": A, "B": states**2 * np.eye(states, 1), "C": np.eye(1, states, states - 1)}


def heat_rod(states):
    return PI | {"plant": {name: M.tolist() for name, M in rod(states).items()}}


def rod_in_file(folder, states):
    np.savez(path := folder / f"rod-{states}.npz", **rod(states), D=np.zeros((1, 1)))
    return PI | {"plant": {"file": str(path)}}


def bode_file(folder, rows):
    """Three lags and a dead time, from 0.01 to 100 rad/s."""
    omega = np.geomspace(1e-2, 1e2, rows)
    G = np.exp(-0.2j * omega) / (1j * omega + 1) ** 3
    table = np.column_stack([omega / (2 * np.pi), 20 * np.log10(abs(G)), np.angle(G, deg=True)])
    path, heading = folder / f"bode-{rows}.csv", "Frequency (Hz),Magnitude (dB),Phase (deg)"
    np.savetxt(path, table, "%.9g", ",", header=heading, comments="")
    return PI | {"plant": {"file": str(path)}}


def flexible_structure(states, channels=4):
    """Lightly damped modes in dense coordinates, with uncertainty at both ends, for `mu`."""
    rng = np.random.default_rng(0)
    omega, damping = np.geomspace(0.5, 200, states // 2), rng.uniform(0.01, 0.05, states // 2)
    A = block_diag(*([[-w * z, w], [-w, -w * z]] for w, z in zip(omega, damping, strict=True)))
    Q, sizes = np.linalg.qr(rng.normal(size=A.shape))[0], np.repeat(omega * damping, 2) ** 0.5
    B = 0.4 * rng.normal(size=(states, channels)) * sizes[:, None]
    C = 0.4 * rng.normal(size=(channels, states)) * sizes
    return {
        "method": "mu",
        "plant": {"A": (Q @ A @ Q.T).tolist(), "B": (Q @ B).tolist(), "C": (C @ Q.T).tolist()},
        "uncertainty": [
            {"type": "input", "weight": "(0.05*s+0.3)/(0.025*s+1)"},
            {"type": "output", "weight": "(0.05*s+0.2)/(0.1*s+1)"},
        ],
        "weights": {"S": "(0.4*s+0.05)/(s+0.1)"},
        "controller": np.where(np.eye(channels), "4/(s+10)", "0").tolist(),
    }


def affine_polynomial(parameters):
    """Of order 10, with a seeded direction for each parameter."""
    nominal, rng = np.poly(-np.linspace(1, 3, 10)), np.random.default_rng(0)
    slopes = rng.normal(size=(10, parameters)) * nominal[1:, None] / (50 * parameters)
    terms = (" ".join(f"{slope:+.3g}*p{k}" for k, slope in enumerate(row)) for row in slopes)
    return {
        "method": "margin",
        "parameters": {f"p{k}": {"nominal": 0, "range": [-1, 1]} for k in range(parameters)},
        "polynomial": [1, *(f"{c:.6g} {rest}" for c, rest in zip(nominal[1:], terms, strict=True))],
    }


def many_plants(count):
    lags = np.linspace(0.5, 2, count)
    return PI | {"plants": [f"1/(({lag:.6g}*s + 1)*(s + 1)^2)" for lag in lags]}
