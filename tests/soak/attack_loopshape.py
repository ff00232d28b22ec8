"""Random loops, each design tried on the true plant: its poles, bounds and margins.

A table is drawn from a known plant, so that the encirclements counted on it can be judged too.
"""

from dataclasses import dataclass, replace

import numpy as np

from tests.running import solve

SLACK = 1 + 1e-6


@dataclass(frozen=True)
class Plant:
    """In s, or in z with `dt`. Its dynamics lie near `rate` rad/s, with about this `gain`."""

    zeros: np.ndarray
    poles: np.ndarray
    factor: float
    gain: float
    rate: float
    delay: float = 0.0
    dt: float | None = None

    @property
    def ratio(self):
        return self.factor * np.atleast_1d(np.poly(self.zeros).real), np.poly(self.poles).real

    def points(self, omega):
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def __call__(self, omega):
        num, den = (np.polyval(side, self.points(omega)) for side in self.ratio)
        return num / den * np.exp(-1j * omega * self.delay)


def draw_plant(rng, stable, discrete):
    rate, gain = 10 ** rng.uniform(-3, 4), rng.choice([1, 1, -1]) * 10 ** rng.uniform(-9, 9)
    poles = list(-(10 ** rng.uniform(-0.5, 1, rng.integers(2, 5))) + 0j)
    if not stable and rng.random() < 0.4:
        poles[0] = rng.choice([0, 10 ** rng.uniform(-3, -1.3)])
    if rng.random() < 0.35:
        damping = 10 ** rng.uniform(-1.3 if stable else -4, -0.5)
        poles += list(10 ** rng.uniform(0, 1) * (-damping + np.array([1j, -1j])))
    zeros = rng.choice([-1, 1], 1) * 10 ** rng.uniform(0, 1, 1) if rng.random() < 0.3 else []
    zeros, poles, dt = rate * np.array(zeros), rate * np.array(poles), None
    if discrete:
        dt = rng.uniform(0.1, 0.25) / rate
        zeros, poles = np.exp(zeros * dt), np.exp(poles * dt)
    delay = 10 ** rng.uniform(-2, 0) / rate if not discrete and rng.random() < 0.25 else 0.0
    plant = Plant(zeros, poles, 1.0, gain, rate, delay, dt)
    return replace(plant, factor=gain / abs(plant(0.3 * rate)))


def as_model(plant):
    num, den = plant.ratio
    keys = {"num": num.tolist(), "den": den.tolist(), "delay": plant.delay}
    if plant.dt and 1 in plant.poles:
        # Multiplied out, an integrator would be rounded off the unit circle.
        rest = np.poly(plant.poles[plant.poles != 1]).real
        return {"tf": f"({in_z(num)})/((z-1)*({in_z(rest)}))", "dt": plant.dt}
    return keys | ({"dt": plant.dt} if plant.dt else {})


def in_z(coefficients):
    return "+".join(f"({c:.17g})*z^{k}" for k, c in enumerate(coefficients[::-1]))


def as_table(rng, plant):
    omega = plant.rate * np.geomspace(1e-4, 10 ** rng.uniform(1.3, 2.5), rng.integers(60, 400))
    G = plant(omega)
    samples = {"omega": omega.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}
    unstable, integrators = np.sum(plant.poles.real > 0), np.sum(plant.poles == 0)
    return {"samples": samples, "unstable_poles": int(unstable), "integrators": int(integrators)}


def draw_structure(rng, plant):
    kind, rate = rng.choice(["pi", "pi", "pid", "pid", "pd", "series"]), plant.rate
    if kind == "series" and plant.dt:
        return {"type": "fir", "order": 2, "fixed": "z/(z-1)"}
    if kind == "series" and rng.random() < 0.5:
        return {"type": "laguerre", "pole": 3 * rate, "order": 2, "fixed": f"(s+{rate})/s"}
    if kind == "series":
        pole = rate * 10 ** rng.uniform(0, 2) * complex(-(10 ** rng.uniform(-4, 0)), 1)
        pair = [f"{pole.real:.17g}{side}{pole.imag:.17g}j" for side in "+-"]
        return {"type": "orthonormal", "poles": pair, "fixed": f"(s+{rate})/s"}
    structure = {"type": str(kind)}
    if kind != "pi" and rng.random() < 0.7:
        structure["filter"] = 10 ** rng.uniform(-2, -0.7) / rate
    if rng.random() < 0.25:
        structure["bounds"] = [[0, None] if plant.gain > 0 else [None, 0]] * len(kind)
        if not plant.dt and np.sum(plant.zeros > 0) % 2:
            del structure["bounds"]
    return structure


def draw(rng):
    """A problem, and the true plants that its answer speaks for."""
    kind = rng.choice(["own start", "performance", "match", "intergrid"], p=[0.15, 0.05, 0.7, 0.1])
    form = rng.choice(["model", "table", "discrete"], p=[0.35, 0.5, 0.15])
    form = "model" if kind == "intergrid" else form
    plant = draw_plant(rng, kind == "intergrid", form == "discrete")
    plants = [plant, replace(plant, factor=plant.factor * 1.2)][: 1 + (rng.random() < 0.15)]
    written = [as_table(rng, G) if form == "table" else as_model(G) for G in plants]
    problem = {"plants": written, "structure": draw_structure(rng, plant)}
    problem["limits"], rate = {"S": rng.uniform(1.4, 2.5)}, plant.rate
    if kind == "intergrid":
        problem["structure"] = {"type": "pi"}
        problem["frequencies"] = {"from": 0, "to": 50 * rate, "points": 3000}
        problem["intergrid"] = "auto"
    else:
        add_demands(rng, problem, plant)
    if form == "model" and len(plants) == 1 and kind == "match" and rng.random() < 0.15:
        written[0]["num"] = [f"({c:.17g})*k" for c in written[0]["num"]]
        problem["parameters"] = {"k": {"range": [0.8, 1.2]}}
        plants += [replace(plant, factor=plant.factor * k) for k in (0.8, 1.2)]
    if kind == "performance":
        problem["objective"] = "robust-performance"
        slow = {"num": [0.3, 0.1 * rate], "den": [1, 0.01 * rate]}
        problem["weights"] = {"S": 0.4 if plant.dt else slow, "T": 0.3}
    if kind in ("match", "intergrid"):
        problem["desired_loop"] = desired_loop(rng, plant, problem["structure"])
    return problem, plants


def add_demands(rng, problem, plant):
    for name, size in (("T", 1.5), ("KS", 20 / abs(plant.gain)), ("GS", 1e4 * abs(plant.gain))):
        if rng.random() < 0.25:
            problem["limits"][name] = size * rng.uniform(1, 2)
    if rng.random() < 0.15:
        problem["margins"] = {"gain": rng.uniform(1.5, 4), "phase": rng.uniform(20, 50)}
    if rng.random() < 0.15:
        for each in problem["plants"]:
            each["uncertainty"] = rng.uniform(0.01, 0.2)


def desired_loop(rng, plant, structure):
    """A stabilising loop with the right poles: 1 + L_d = (s + a)^n over the n unstable factors."""
    speed = plant.rate * 10 ** rng.uniform(-1, 0)
    rest, target = (1.0, np.exp(-speed * plant.dt)) if plant.dt else (0.0, -speed)
    unstable = abs(plant.poles) >= 1 if plant.dt else plant.poles.real >= 0
    poles = [*plant.poles[unstable].real, *[rest] * (structure["type"] != "pd")]
    poles = poles or [target**0.1 if plant.dt else target / 10]
    den = np.poly(poles)
    keys = {"num": (np.poly([target] * len(poles)) - den)[1:].tolist(), "den": den.tolist()}
    return keys | ({"dt": plant.dt} if plant.dt else {})


def dense_grid(plant, K):
    """Clustered about every resonance of the plant, the controller and the rational closed loop."""
    num, den = plant.ratio
    closed = np.polyadd(np.convolve(den, K["den"]), np.convolve(num, K["num"]))
    roots = np.concatenate([plant.poles, np.roots(K["den"]), np.roots(closed)]) + 0j
    roots = np.log(roots[roots != 0]) / plant.dt if plant.dt else roots
    spread = np.tan(np.linspace(-1.565, 1.565, 600))
    clusters = [root.imag + root.real * spread for root in roots[roots.imag > 0]]
    low = 1e-4 if plant.dt else 1e-12
    top = np.pi / plant.dt if plant.dt else 1e3 * abs(roots).max()
    omega = np.unique(np.concatenate([np.geomspace(low * plant.rate, top, 20000), *clusters]))
    return omega[(omega >= low * plant.rate) & (omega <= top)], closed


def assert_stable(plant, K):
    omega, closed = dense_grid(plant, K)
    if plant.dt:
        assert abs(np.roots(closed)).max() < 1, "unstable"
    elif not plant.delay:
        assert np.roots(closed).real.max() < 0, "unstable"
    else:
        # Mikhailov: the characteristic function turns by a right angle for each of its degrees.
        opened = np.polyval(np.convolve(plant.ratio[1], K["den"]), 1j * omega)
        turn = np.unwrap(np.angle(opened * (1 + law(plant, K, omega) * plant(omega))))
        assert abs((turn[-1] - turn[0]) / (np.pi / 2) - (len(closed) - 1)) < 1, "unstable"


def law(plant, K, omega):
    return np.polyval(K["num"], plant.points(omega)) / np.polyval(K["den"], plant.points(omega))


def assert_limits(problem, plant, K, omega):
    share = problem["plants"][0].get("uncertainty", 0)
    k = law(plant, K, omega)
    for turn in np.exp(2j * np.pi * np.arange(12) / 12) if share else [0]:
        G = plant(omega) * (1 + share * turn)
        for name, top in (("S", 1), ("T", k * G), ("KS", k), ("GS", G)):
            peak = abs(top / (1 + k * G)).max()
            assert peak <= problem["limits"].get(name, np.inf) * SLACK, (name, peak)


def assert_margins(wanted, plant, K):
    omega = dense_grid(plant, K)[0]
    L = law(plant, K, omega) * plant(omega)
    crossovers = L[:-1][np.diff(abs(L) > 1)]
    assert (np.degrees(abs(np.angle(-crossovers))) > wanted["phase"] - 0.5).all(), "phase margin"
    for share in np.linspace(1, 0.999 * wanted["gain"], 4)[1:]:
        assert_stable(replace(plant, factor=plant.factor * share), K)


def trial(rng):
    problem, plants = draw(rng)
    document = solve("loopshape", problem)
    result, first = document["result"], problem["plants"][0]
    if document["status"] == "failed" and result["stable"] is False:
        assert not all(is_stable(plant, result["controller"]) for plant in plants), "stable"
    if document["status"] != "ok":
        return document
    K, (low, high) = result["controller"], result["band"]
    for index, plant in enumerate(plants):
        assert_stable(plant, K)
        omega = dense_grid(plant, K)[0]
        if "samples" in first:
            assert_limits(problem, plant, K, np.array(problem["plants"][index]["samples"]["omega"]))
            continue
        if result["guarantee"] != "all-frequencies":
            omega = omega[(omega >= low) & (omega <= high)]
        if result["guarantee"] != "samples":
            assert_limits(problem, plant, K, omega)
        S = abs(1 / (1 + law(plant, K, omega) * plant(omega)))
        assert S.max() <= float(result["peaks"]["S"]) * 1.001, "peak of S"
        if "margins" in problem:
            assert_margins(problem["margins"], plant, K)
    return document


def is_stable(plant, K):
    try:
        assert_stable(plant, K)
    except AssertionError:
        return False
    return True
