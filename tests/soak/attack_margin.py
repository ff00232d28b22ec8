"""Random uncertain loops; each proven ball is sampled, and each witness is substituted."""

from dataclasses import dataclass
from functools import partial

import mpmath
import numpy as np

from tests.running import solve
from tests.soak.enclosed_margin import enclosed_trial
from tests.soak.measured_margin import gains_trial, table_trial
from tests.soak.sampled_margin import sampled_trial

NORMS = {"1": 1, "2": 2, "inf": np.inf}


@dataclass
class Drawn:
    """`polynomial(p)` is the characteristic polynomial, highest power first."""

    keys: dict
    polynomial: object
    loop: object = None


def trial(rng):
    if (draw := rng.random()) < 0.4:
        return sampled_trial(rng)
    if 0.75 < draw <= 0.93:
        return (gains_trial if draw < 0.83 else table_trial)(rng)
    if draw > 0.93:
        return enclosed_trial(rng)
    count, speed = rng.integers(1, 5), 10 ** rng.uniform(-3, 3)
    dt = 10 ** rng.uniform(-1.2, -0.5) / speed if rng.random() < 0.25 else None
    units = 10 ** rng.uniform(-4, 4, count)
    kind = rng.choice([polynomial, loop, matrices], p=[0.45, 0.4, 0.15])
    drawn = kind(rng, Terms(rng, units), speed, dt)
    weights, keys = units * 10 ** rng.uniform(-1, 1, count), drawn.keys
    ranges = units[:, None] * (1 + 10 ** rng.uniform(-2.5, -0.3, (count, 2)) * [-1, 1])
    ranged = rng.random() < 0.7
    keys["parameters"] = {
        f"p{k}": {"nominal": units[k], "weight": weights[k]}
        | ({"range": ranges[k].tolist()} if ranged else {})
        for k in range(count)
    }
    keys["norm"] = str(rng.choice(list(NORMS)))
    regions = [{"decay": 1e-3 * speed}, {"disc": 0.9999 if dt else 20 * speed}]
    if rng.random() < 0.25:
        keys["region"] = rng.choice(regions + ([] if dt else [{"damping": 0.02}]))
    if kind is loop and count < 3 and keys["affine"] and rng.random() < 0.06:
        keys["robustify"] = {"order": 1, "target": 1e-2}
    keys.pop("affine", None)
    if kind is matrices and count < 3 and rng.random() < 0.15:
        keys["robustify"] = {"order": 0, "target": 1.2}
    if ranged and "robustify" in keys and rng.random() < 0.5:
        keys["robustify"] |= {"goal": "ranges", "target": 1.2}
    axes = np.diag(weights)
    if keys["norm"] == "2" and rng.random() < 0.5:
        axes = axes @ (np.eye(count) + rng.normal(size=(count, count)))
        keys["covariance"] = (axes @ axes.T).tolist()
        for parameter in keys["parameters"].values():
            del parameter["weight"]
    document = solve("margin", keys)
    if result := document["result"]:
        attack(rng, drawn, document["status"], result, units, axes, ranges if ranged else None)
    return document


class Terms:
    """Functions of the parameters that vanish at their nominal values, as text and as code."""

    def __init__(self, rng, units):
        self.units, count = units, len(units)
        self.affine = count > 2 or rng.random() < 0.6
        self.kinds = ["x"] * count if self.affine else rng.choice(["x", "x*y", "x^2", "x/y"], count)
        self.kinds = ["x^2" if count == 1 and "y" in kind else kind for kind in self.kinds]

    def written(self, constant, slopes):
        names = [f"(p{k}/{unit:.17g})" for k, unit in enumerate(self.units)]
        terms = (
            f" + ({slope:.17g})*({kind.replace('x', names[k]).replace('y', names[k - 1])} - 1)"
            for k, (kind, slope) in enumerate(zip(self.kinds, slopes, strict=True))
            if slope
        )
        return f"{constant:.17g}{''.join(terms)}"

    def table(self, constants, slopes):
        return [self.written(*pair) for pair in zip(constants, slopes, strict=True)]

    def at(self, p):
        pairs = zip(self.kinds, p / self.units, np.roll(p / self.units, 1), strict=True)
        return np.array(
            [{"x": x, "x*y": x * y, "x^2": x * x, "x/y": x / y}[k] - 1 for k, x, y in pairs]
        )


def stable_polynomial(rng, order, speed, dt):
    sizes, pairs = speed * 10 ** rng.uniform(-0.7, 0.7, order), rng.integers(order // 2 + 1)
    damping = 10 ** rng.uniform(-4 if rng.random() < 0.2 else -1.2, -0.1, pairs)
    upper = sizes[:pairs] * (-damping + 1j * np.sqrt(1 - damping**2))
    poles = np.concatenate([upper, upper.conj(), -sizes[2 * pairs :]])
    return np.atleast_1d(np.poly(np.exp(poles * dt) if dt else poles).real)


def slopes_for(rng, coefficients, terms, dt):
    shape = len(coefficients), len(terms.units)
    slopes = coefficients[:, None] * rng.normal(size=shape) * (rng.random(shape) < 0.5)
    slopes[-1] += 0.1 * coefficients[-1] * ~slopes.any(axis=0)
    return slopes * 0.3 * (0.1 ** (len(coefficients) - 1) if dt else 1)


def polynomial(rng, terms, speed, dt):
    order = rng.integers(1, 9 if terms.affine and not dt else 5)
    centre = stable_polynomial(rng, order, speed, dt)
    slopes = slopes_for(rng, centre, terms, dt)
    keys = {"polynomial": terms.table(centre, slopes), "dt": dt}
    return Drawn(keys, lambda p, controller: centre + slopes @ terms.at(p))


def loop(rng, terms, speed, dt):
    order = rng.integers(1, 5 if terms.affine else 3)
    den, num = (stable_polynomial(rng, n, speed, dt) for n in (order, rng.integers(order)))
    lag, lead = (stable_polynomial(rng, 1, speed, dt) for _ in range(2))
    origin = 1 if dt else 0
    num = num * np.polyval(den, origin) / np.polyval(num, origin)
    lead = lead * rng.choice([-0.3, 1, 1]) * 10 ** rng.uniform(-2, 0)
    top, bottom = (slopes_for(rng, each, terms, dt) for each in (num, den))
    keys = {
        "plant": {"num": terms.table(num, top), "den": terms.table(den, bottom), "dt": dt},
        "controller": {"num": lead.tolist(), "den": lag.tolist(), "dt": dt},
        "affine": terms.affine,
    }

    def fraction(p, controller):
        K = controller or keys["controller"]
        sign = -1 if K.get("feedback") == "positive" else 1
        q = terms.at(p)
        return sign * np.convolve(num + top @ q, K["num"]), np.convolve(den + bottom @ q, K["den"])

    return Drawn(keys, lambda p, controller: np.polyadd(*fraction(p, controller)), fraction)


def matrices(rng, terms, speed, dt):
    n = rng.integers(2, 4)
    A, B, C, K = (rng.normal(size=shape) for shape in ((n, n), (n, 2), (2, n), (2, 2)))
    A -= (np.linalg.eigvals(A - B @ K @ C).real.max() + rng.uniform(0.05, 1)) * np.eye(n)
    step = speed * (dt / 4 if dt else 1)
    A, B = step * A + bool(dt) * np.eye(n), step * B
    slopes = np.zeros((n, n, len(terms.units)))
    for k in range(len(terms.units)):
        slopes[k % 2, rng.integers(n), k] = step * rng.normal()
    written = [terms.table(*pair) for pair in zip(A, slopes, strict=True)]
    keys = {
        "plant": {"A": written, "B": B.tolist(), "C": C.tolist(), "dt": dt},
        "controller": {"tf": K.tolist(), "dt": dt},
    }

    def polynomial(p, controller):
        gain = np.array(controller["D"]) if controller else K
        return np.poly(A + slopes @ terms.at(p) - B @ gain @ C)

    return Drawn(keys, polynomial)


def excess(keys, roots):
    """How far the worst root is outside the region, relative to its size."""
    region, size = keys.get("region", {}), np.abs(roots) + 1e-300
    if dt := keys.get("dt") or keys.get("plant", {}).get("dt"):
        return size.max(initial=0) - min(
            np.exp(-region.get("decay", 0) * dt), region.get("disc", 1)
        )
    limits = [(roots.real + region.get("decay", 0)) / size + region.get("damping", 0)]
    return np.max([*limits, size / region.get("disc", np.inf) - 1], initial=-1)


def attack(rng, drawn, status, result, nominal, axes, ranges):
    keys, count, weights = drawn.keys, len(nominal), np.linalg.norm(axes, axis=1)

    at = partial(drawn.polynomial, controller=result["controller"])

    def beyond(p):
        return excess(keys, np.roots(at(p)))

    def attack_ball(bounds, witness, centre, scales, norm):
        lower, upper = float(bounds["lower"]), float(bounds["upper"])
        assert lower <= upper
        steps = rng.normal(size=(60, count))
        steps[:20] = np.sign(steps[:20])
        if witness:
            p = np.array([witness["parameters"][f"p{k}"] for k in range(count)])
            offsets = np.linalg.solve(scales, p - centre)
            assert np.linalg.norm(offsets, norm) <= upper * (1 + 1e-6) + 1e-12
            # At the ends of the boundary a root may have no size to compare, or the loop no model.
            if witness["place"] not in ("inf", 0):
                assert beyond(p) > -1e-5, "the witness is stable"
            steps[20:30] = offsets * (1 + 0.05 * steps[20:30])
        sizes = min(lower, 1e6) * np.minimum(rng.uniform(0, 4, 60), 1 - 1e-5)
        for step, size in zip(steps, sizes, strict=True) if lower else ():
            assert_stable(keys, at(centre + scales @ step * size / np.linalg.norm(step, norm)))

    if not result["nominal_stable"]:
        assert status == "failed"
        assert beyond(nominal) > -1e-9
    attack_ball(result["radius"], result["witness"], nominal, axes, NORMS[keys["norm"]])
    if ranges is not None:
        centre, half = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
        attack_ball(result["box"], result["box_witness"], centre, np.diag(half), np.inf)
        assert status != "ok" or float(result["box"]["lower"]) > 1
        if found := result["counterexample"]:
            p = np.array([found[f"p{k}"] for k in range(count)])
            assert (np.abs(p - centre) <= half * (1 + 1e-9)).all()
            assert beyond(p) > -1e-6 or result["box_witness"]["place"] in ("inf", 0)
    for p in within_reach(rng, result["reach"], nominal, weights):
        assert_stable(keys, at(p))
    if drawn.loop and result["classical"] and result["classical"]["modulus_margin"]:
        attack_classical(rng, keys, result["classical"], *drawn.loop(nominal, result["controller"]))


def within_reach(rng, reaches, nominal, weights):
    for name, reach in reaches.items():
        k = int(name[1:])
        for end in (reach["low"], reach["high"]):
            step = np.clip(float(end) - nominal[k], -1e4 * weights[k], 1e4 * weights[k])
            for share in rng.uniform(0, 1 - 1e-5, 4):
                yield nominal + share * step * np.eye(len(nominal))[k]


def assert_stable(keys, coefficients):
    if excess(keys, np.roots(coefficients)) >= 0:
        roots = mpmath.polyroots(coefficients.tolist(), maxsteps=500, extraprec=500)
        assert excess(keys, np.array(roots, dtype=complex)) < 1e-9, f"{coefficients} is unstable"


def attack_classical(rng, keys, margins, N, D):
    dt, plain = keys["plant"]["dt"], {"plant": keys["plant"]}
    low, high = (
        np.log(np.clip(float(margins[f"gain_margin_{s}"]), 1e-4, 1e4)) for s in ("down", "up")
    )
    for gain in np.exp(low + (high - low) * rng.uniform(1e-3, 1 - 1e-3, 10)):
        assert excess(plain, np.roots(np.polyadd(D, gain * N))) < 1e-7, f"unstable at gain {gain}"
    sizes = np.abs(np.roots(np.polyadd(D, N)))
    points = 1j * np.geomspace(sizes.min() / 100, sizes.max() * 100, 500)
    points = np.exp(1j * np.geomspace(1e-3, np.pi, 500)) if dt else points
    L = np.polyval(N, points) / np.polyval(D, points)
    assert np.abs(1 + L).min() >= margins["modulus_margin"] * (1 - 1e-5)
    assert np.abs(2 * (1 + L) / (1 - L)).min() >= float(margins["disk_margin"]) * (1 - 1e-5)
