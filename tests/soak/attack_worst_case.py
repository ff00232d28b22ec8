"""worst-case on random process loops, against frequency responses and simulations made here.

A plant is a constant matrix times a lag with a resonance on each input, perhaps behind a dead time
or a hold. Each is drawn at 1 rad/s and unit gain, and then moved to another time scale and unit.
"""

from dataclasses import dataclass

import control
import numpy as np

from tests.running import solve

SLACK = 1e-6


@dataclass
class Process:
    """`nominal` has the gain k, the time constant a and the dead time L, in units of 1 / speed."""

    mixing: np.ndarray
    damping: float
    nominal: dict
    spreads: dict
    place: str | None
    size: float
    kp: float
    ki: float
    speed: float
    dt: float | None

    def keys(self):
        s, n = f"(s/{self.speed!r})", len(self.mixing)
        names = {x: x if x in self.spreads else repr(value) for x, value in self.nominal.items()}
        lag = f"{names['k']}/(({names['a']}*{s} + 1)*({s}^2/16 + {self.damping!r}*{s}/2 + 1))"
        lag += f"*exp(-{names['L']}*{s})" * bool(self.nominal["L"])
        integrator = f"{self.dt!r}/(z - 1)" if self.dt else f"1/{s}"
        law = f"({self.kp!r} + {self.ki!r}*{integrator})"
        keys = {
            "plant": {"tf": [[f"{x!r}*{lag}" for x in row] for row in self.mixing.tolist()]},
            "controller": [[f"{x!r}*{law}" for x in row] for row in self.decoupler.tolist()],
            "weights": {"S": 0.5, "T": 0.25},
            "parameters": {
                x: {"nominal": self.nominal[x], "percent": 100 * y} for x, y in self.spreads.items()
            },
        }
        keys["plant"] |= {"zoh": self.dt / self.speed} if self.dt else {}
        if self.place:
            structure = "diagonal" if n > 1 and self.place == "input" else "full"
            keys["uncertainty"] = [
                {"type": self.place, "weight": self.size, "structure": structure}
            ]
        return keys

    @property
    def decoupler(self):
        return np.linalg.inv(self.mixing)

    def systems(self, values):
        """The scalar plant, any dead time as a Pade factor, and the scalar controller."""
        k, a, L = (self.nominal | values).values()
        g = control.ss(control.tf(k, np.polymul([a, 1], [1 / 16, self.damping / 2, 1])))
        if self.dt:
            c = control.tf([self.kp, self.ki * self.dt - self.kp], [1, -1], self.dt)
            return g.sample(self.dt), control.ss(c)
        for _ in range(4 * bool(L)):
            g = g * control.ss(control.tf(*control.pade(L / 4, 4)))
        return g, control.ss(control.tf([self.kp, self.ki], [1, 0]))

    def functions(self, values, Delta, omega):
        x = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        g, c = (np.atleast_1d(each(x)) for each in self.systems(values | {"L": 0}))
        g = g * np.exp(-1j * omega * (self.nominal | values)["L"])
        G, K = g[:, None, None] * self.mixing, c[:, None, None] * self.decoupler
        unit = np.eye(len(self.mixing))
        G = G @ (unit + self.size * Delta) if self.place == "input" else G
        G = (unit + self.size * Delta) @ G if self.place == "output" else G
        S = np.linalg.inv(unit + G @ K)
        found = {"S": S, "T": unit - S, "KS": K @ S, "GS": S @ G}
        found["gain"] = np.concatenate([S / 2, (unit - S) / 4], axis=1)
        found["disk"] = S - unit / 2
        return found

    def loop(self, values, Delta):
        """From the reference to the output, for a system Delta."""
        n, static = len(self.mixing), lambda M: control.ss([], [], [], M, self.dt or 0)
        g, c = (control.append(*[each] * n) for each in self.systems(values))
        G, error = (
            static(self.mixing) * g,
            static(np.eye(n)) + static(self.size * np.eye(n)) * Delta,
        )
        G = G * error if self.place == "input" else error * G
        return control.feedback(G * static(self.decoupler) * c, static(np.eye(n)))

    def system_of(self, blocks):
        """The blocks of a result, in this time scale."""
        rate, n = 1 if self.dt else self.speed, len(self.mixing)
        found = [
            control.ss(
                np.divide(x["A"], rate), np.divide(x["B"], rate), x["C"], x["D"], self.dt or 0
            )
            if x["A"]
            else control.ss([], [], [], x["D"], self.dt or 0)
            for x in blocks or [{"A": [], "D": np.zeros((n, n))}]
        ]
        return control.append(*found)

    def drawn(self, rng, reach=1.0):
        """A point of the family, with a complex Delta."""
        shares = reach * np.clip(rng.uniform(-2, 2, 3), -1, 1)
        ends = zip(self.spreads.items(), shares, strict=False)
        values = {x: self.nominal[x] * (1 + spread * share) for (x, spread), share in ends}
        n = len(self.mixing)
        Delta = np.diag(np.exp(2j * np.pi * rng.random(n)))
        if self.place == "output":
            Delta = Delta @ np.linalg.qr(rng.normal(size=(n, n, 2)) @ [1, 1j])[0]
        return values, reach * Delta


def process(rng):
    n, kind = 1 + (rng.random() < 0.2), rng.choice(["delayed", "held", "plain", "plain"])
    mixing = (np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n))) * 10 ** rng.uniform(-4, 4)
    nominal = {"k": 1.0, "a": rng.uniform(1, 4), "L": rng.uniform(0.1, 1) * (kind == "delayed")}
    nominal = {name: float(value) for name, value in nominal.items()}
    varied = [x for x in nominal if nominal[x] and rng.random() < 0.6 / n]
    spreads = {x: rng.uniform(0.05, 0.4) for x in varied[: 3 - n]}
    place = (
        rng.choice([None, "input", "output"]) if spreads else str(rng.choice(["input", "output"]))
    )
    kp, size = 10 ** rng.uniform(-0.5, 0.4), rng.uniform(0.05, 0.5) * bool(place)
    speed, dt = 10 ** rng.uniform(-3, 4), rng.uniform(0.02, 0.3) if kind == "held" else None
    damping, ki = 10 ** rng.uniform(-0.9, 0), kp * rng.uniform(0.1, 0.8)
    return Process(mixing, damping, nominal, spreads, place, size, kp, ki, speed, dt)


def excess(loop):
    return abs(loop.poles()).max() - 1 if loop.dt else loop.poles().real.max()


def norm(M):
    return np.linalg.norm(M, 2, axis=(1, 2))


def trial(rng):
    plant = process(rng)
    document = solve("worst-case", plant.keys())
    result, status = document["result"], document["status"]
    if status not in ("ok", "failed"):
        return document
    assert result["nominal_stable"] == (excess(plant.loop({}, plant.system_of([]))) < 0)
    if result["nominal_stable"]:
        attack_stability(plant, result, rng)
        assert (status == "ok") == (float(result["box"]["lower"]) >= 1)
    if status == "ok":
        attack_gains(plant, result, rng)
        attack_steps(plant, result["step"]["reference"])
    return document


def attack_stability(plant, result, rng):
    for _ in range(6):
        values, Delta = plant.drawn(rng, min(0.9999 * float(result["box"]["lower"]), 2))
        assert excess(plant.loop(values, plant.system_of([{"A": [], "D": Delta.real}]))) < 0
    edge = result["worst_plants"].get("box")
    if edge and float(result["box"]["upper"]) < 2:
        assert excess(plant.loop(edge["parameters"], plant.system_of(edge["blocks"]))) > -1e-4


def attack_gains(plant, result, rng):
    figures = result["peaks"] | {"gain": result["gain"]}
    omega = np.geomspace(1e-3, np.pi / plant.dt if plant.dt else 1e2, 500)
    for _ in range(12):
        found = plant.functions(*plant.drawn(rng), omega)
        for name, figure in figures.items():
            assert norm(found[name]).max() <= float(figure["upper"]) * (1 + SLACK), name
        radius = abs(np.linalg.eigvals(found["disk"])).max()
        assert float(result["disk"]["outputs"]["lower"]) * radius <= 1 + SLACK
    for name, figure in figures.items():
        worst = result["worst_plants"][name]
        at = np.clip([float(worst["frequency"]) / plant.speed], 1e-9, 1e9)
        system = plant.system_of(worst["blocks"])
        Delta = np.atleast_2d(system(np.exp(1j * at[0] * plant.dt) if plant.dt else 1j * at[0]))
        assert np.linalg.norm(Delta, 2) <= 1 + SLACK
        attained = norm(plant.functions(worst["parameters"], Delta, at)[name])[0]
        assert attained >= figure["lower"] * (1 - 1e-4), name


def attack_steps(plant, figures):
    """The stated plant has the stated overshoot."""
    figure = figures["overshoot"]
    loop = plant.loop(figure["parameters"], plant.system_of(figure["blocks"]))
    loop, n = loop if plant.dt else loop.sample(0.01), len(plant.mixing)
    x, peak = np.zeros((loop.nstates, n)), 1.0
    for _ in range(int(min(3 * figures["settling_time"]["worst"] * plant.speed / loop.dt, 20_000))):
        x = loop.A @ x + loop.B
        peak = max(peak, *np.diag(loop.C @ x))
    assert abs(peak - 1 - figure["worst"]) <= 0.005 * peak
