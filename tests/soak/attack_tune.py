"""tune on random process loops: the returned controller must keep every claim on drawn plants."""

import control
import numpy as np

from tests.running import solve

SLACK = 1e-6
OMEGA = np.geomspace(1e-4, 300, 1500)
WRITTEN = "k*(1 + 1/(Ti*s))*(s + a)/(s + b)"


def trial(rng):
    """The plant is drawn at 1 rad/s and unit gain, and then moved to other scales."""
    speed, unit = (10 ** rng.uniform(-3, 3, 2)).tolist()
    unit *= float(rng.choice([-1, 1]))
    pole, damping = float(rng.choice([1.0, 0.2, 0.0, -0.2])), rng.uniform(0.05, 1)
    spread, size = rng.uniform(0.02, 0.25) * (rng.random() < 0.6), 0.15 * (rng.random() < 0.3)
    kind, s = rng.random(), f"(s/{speed!r})"
    delay, dt = 0.3 * (kind < 0.25), 10 ** rng.uniform(-3, -1) if kind > 0.75 else None
    text = f"{unit!r}*g/(({s} + {pole})*({s}^2/16 + {damping!r}*{s}/2 + 1))"
    keys = {"plant": {"tf": text, "delay": delay / speed, "zoh": dt and dt / speed}}
    keys |= {"parameters": {"g": [1 - spread, 1 + spread]}} if spread else {"constants": {"g": 1}}
    keys |= {"uncertainty": [{"type": "input", "weight": size}]} if size else {}
    keys |= {"limits": {"S": rng.uniform(1.5, 3), "KS": 30 / abs(unit)}, "figures": "demands"}
    keys |= (
        {"weights": {"S": 0.5, "GS": 0.3 / abs(unit), "input_scale": 1 / abs(unit)}}
        if rng.random() < 0.3
        else {}
    )
    keys |= {"margins": {"phase": 35, "gain": 2}} if rng.random() < 0.3 else {}
    keys |= {"region": {"decay": 0.03 * speed}} if rng.random() < 0.3 else {}
    structure = ["pi", "pid", {"order": 1}, None][rng.integers(3 if dt else 4)]
    named = {"tunable": {x: {} for x in ("k", "Ti", "a", "b")}, "controller": WRITTEN}
    keys |= {"structure": structure} if structure else named
    document = solve("tune", keys | {"restarts": 1})
    assert document["status"] in ("ok", "inconclusive"), document["message"]
    assert "internally" not in document["message"], document["message"]
    if document["status"] != "ok":
        return document
    result, top = document["result"], np.pi / dt if dt else np.inf
    A, B, C, D = (np.array(result["controller"][x], dtype=float) for x in "ABCD")
    K = (
        control.ss(A, B, C * unit, D * unit, dt)
        if dt
        else control.ss(A / speed, B / speed, C * unit, D * unit)
    )
    G = control.ss(control.tf(1, np.polymul([1, pole], [1 / 16, damping / 2, 1])))
    G, omega = G.sample(dt) if dt else G, OMEGA[top > OMEGA]
    x = np.exp(1j * omega * dt) if dt else 1j * omega
    gains, nominal = K(x), G(x) * np.exp(-1j * omega * delay)
    G = G * control.ss(control.tf(*control.pade(delay, 5))) if delay else G
    for g in (1 - spread, 1 + spread, *rng.uniform(1 - spread, 1 + spread, 2)):
        poles = control.feedback(g * G * K).poles()
        worst = np.log(abs(poles).max()) / dt if dt else poles.real.max()
        assert worst < (-0.03 if "region" in keys else 0)
        for turn in np.exp(2j * np.pi * rng.random(4)):
            S = 1 / (1 + g * nominal * (1 + size * turn) * gains)
            assert abs(S).max() <= float(result["peaks"]["S"]["upper"]) * (1 + SLACK)
            assert abs(S).max() <= keys["limits"]["S"]
            assert abs(gains * S).max() <= 30
        if "margins" in keys:
            L = g * nominal * gains
            crossings = np.flatnonzero(np.diff(abs(L) > 1))
            angles = np.degrees(abs(np.angle(-L)))
            assert (np.maximum(angles[crossings], angles[crossings + 1]) >= 35).all()
            poles = control.feedback(2 * g * G * K).poles()
            assert (abs(poles) < 1 if dt else poles.real < 0).all()
    return document
