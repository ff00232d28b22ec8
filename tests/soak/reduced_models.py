"""reduce on random models whose parts are known, written in coordinates that hide them."""

import numpy as np
import scipy.linalg

from tests.running import solve

KEPT = [[], [], [], [[[0.0]]], [[[0.7]]], [[[0, 1.0], [0, 0]]], [[[0, 2.0], [-2, 0]]]]


def response(A, B, C, D, points):
    if not len(A):
        return np.tile(D, (len(points), 1, 1))
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D


def trial(rng):
    speed, gain = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)
    kept = [np.array(block) for block in KEPT[rng.integers(len(KEPT))]]
    blocks, k = list(kept), sum(map(len, kept))
    for w in 10 ** rng.uniform(-1, 1.5, rng.integers(2, 7)):
        decay = w * 10 ** rng.uniform(-3, 0)
        blocks.append([[-decay, w], [-w, -decay]] if rng.random() < 0.5 else [[-w]])
    A = speed * scipy.linalg.block_diag(*blocks)
    n, (p, m) = len(A), rng.integers(1, 4, 2)
    B, C = speed * rng.normal(size=(n, m)), gain * rng.normal(size=(p, n))
    D = gain * rng.normal(size=(p, m)) * (rng.random() < 0.3)
    if rng.random() < 0.3:
        B[-len(blocks[-1]) :] = 0
    poles = np.linalg.eigvals(A[k:, k:])
    near = np.abs(poles.imag)[:, None] + poles.real[:, None] * np.linspace(-3, 3, 61)
    omega = np.append(speed * np.geomspace(0.021, 1e4, 600), near[poles.imag > 0])
    points, dt = 1j * omega, None
    if rng.random() < 0.4:
        dt = 10 ** rng.uniform(-5, -1) / speed
        A, B, points = scipy.linalg.expm(A * dt), B * dt, np.exp(points * dt)
    T = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.6 else np.eye(n)
    matrices = T @ A @ T.T, T @ B, C @ T.T, D
    keys = {"model": {key: M.tolist() for key, M in zip("ABCD", matrices, strict=True)}}
    keys["model"]["dt"] = dt
    keys["reduction"] = str(rng.choice(["best", "truncation", "residualisation"]))
    if rng.random() < 0.6:
        keys["order"] = int(rng.integers(k, n))
    if "order" not in keys or rng.random() < 0.3:
        keys["error"] = gain * 10 ** rng.uniform(-3, 1)
    document = solve("reduce", keys)
    if document["status"] not in ("ok", "failed"):
        return document
    result = document["result"]
    reduced = [np.array(result["model"][key], dtype=float) for key in "ABCD"]
    full = response(A, B, C, D, points)
    errors = np.linalg.norm(full - response(*reduced, points), 2, axis=(1, 2))
    rounding = (1e-4 if k else 1e-7) * np.linalg.norm(full, 2, axis=(1, 2))
    error = result["error"]
    assert (result["kept_order"], len(reduced[0])) == (k, result["order"])
    assert (errors <= error["upper"] + rounding).all()
    assert (errors + rounding).max() >= 0.9 * error["lower"]
    assert result["least_error"] <= error["upper"]
    assert error["lower"] <= result["error_bound"] + rounding.max()
    assert (document["status"] == "ok") == (error["upper"] <= keys.get("error", np.inf))
    return document
