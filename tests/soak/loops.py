"""Random loops for mu, reduce and musyn, and an attack on a bound on their mu.

Each is drawn at 1 rad/s and unit gain, and then moved to another time scale and other units.
"""

from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg

DIGITS = 80
exact = np.vectorize(mpmath.mpmathify, otypes=[object])


@dataclass
class Loop:
    """`blocks` holds Delta's (rows, columns), with no columns for a repeated complex scalar."""

    keys: dict
    plant: tuple
    controller: tuple
    blocks: list
    weights: dict
    changes: list
    speed: float
    dt: float | None


def random_poles(rng, order):
    found = []
    while len(found) < order:
        size = 10 ** rng.uniform(-1, 1)
        if order - len(found) > 1 and rng.random() < 0.4:
            damping = rng.choice([0.0, -0.1, 10 ** rng.uniform(-5, -1), 0.3, 0.7])
            found += [size * (1j - damping), size * (-1j - damping)]
        else:
            found.append(size * rng.choice([-1, -1, -1, 0, 0.2]))
    return found


def random_plant(rng, order, outputs, inputs):
    A = scipy.linalg.companion(np.poly(random_poles(rng, order)).real)
    A = scipy.linalg.matrix_balance(A, permute=False)[0]
    D = 0.1 * rng.normal(size=(outputs, inputs)) * (rng.random() < 0.2)
    return A, rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order)), D


def observer_controller(A, B, C, D, dt):
    """The LQG controller, for u = K y."""

    def gain(A, B):
        Q, R = np.eye(len(A)), np.eye(B.shape[1])
        if dt is None:
            return B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R)
        X = scipy.linalg.solve_discrete_are(A, B, Q, R)
        return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)

    F, L = gain(A, B), gain(A.T, C.T).T
    return A - B @ F - L @ (C - D @ F), L, -F, np.zeros(D.T.shape)


def matrices(system):
    return dict(zip("ABCD", (M.tolist() for M in system), strict=True))


def random_loop(rng, most_states, wide=0.4, parametric=0.0):
    """`wide` is the chance of several inputs or outputs, and `parametric` of real parameters."""
    speed, gain = 10 ** rng.uniform(-4, 5), 10 ** rng.uniform(-6, 6)
    step = 10 ** rng.uniform(-2, -0.7) if rng.random() < 0.2 else None
    dt, rate = (step / speed, 1.0) if step else (None, speed)
    p, m = map(int, rng.integers(1, 3, 2)) if rng.random() < wide else (1, 1)
    n, blocks = int(rng.integers(1, most_states + 1)), []
    if generalised := rng.random() < 0.2:
        shapes = [(1, 1), (1, 1), (1, 2), (2, 1), (2, 0)]
        blocks = [shapes[k] for k in rng.integers(len(shapes), size=rng.integers(0, 2))]
        blocks.append(tuple(map(int, rng.integers(1, 3, 2))))
    w, z = sum(rows for rows, _ in blocks), sum(columns or rows for rows, columns in blocks)
    A, B, C, D = random_plant(rng, n, z + p, w + m)
    if generalised:
        D[:z, w:], D[z:, :w] = rng.normal(size=(z, m)), rng.normal(size=(p, w))
    if step:
        held = scipy.linalg.expm(step * np.block([[A, B], [np.zeros((w + m, n + w + m))]]))
        A, B = held[:n, :n], held[:n, n:]
    AK, BK, CK, DK = observer_controller(A, B[:, w:], C[z:], D[z:, w:], step)
    states, on_u = 10 ** rng.uniform(-2, 2, n), np.r_[np.ones(w), np.full(m, gain)]
    similarity = rate * states / states[:, None]
    plant = A * similarity, rate * B * on_u / states[:, None], C * states, D * on_u
    count = int(rng.integers(1, 3)) if rng.random() < parametric else 0
    changes = [
        0.05 * (step or 1) * similarity * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.4)
        for _ in range(count)
    ]
    changes = [change for change in changes if change.any()]
    model, keys, weights = matrices(plant) | ({"dt": dt} if dt else {}), {}, {}
    if changes:
        keys["parameters"] = {f"p{k}": {"range": [-1, 1]} for k in range(len(changes))}
        for i, j in np.ndindex(n, n):
            terms = [f"({change[i, j]:.17g})*p{k}" for k, change in enumerate(changes)]
            model["A"][i][j] = "+".join([f"{plant[0][i, j]:.17g}", *terms])

    if generalised:
        keys["generalized_plant"] = model | {"controls": m, "measurements": p}
        keys["blocks"] = [
            {"type": "full", "size": [rows, columns]}
            if columns
            else {"type": "complex", "size": rows}
            for rows, columns in blocks
        ]
    else:
        keys |= {"plant": model, "uncertainty": [], "weights": {}}
        weights, blocks = add_weights(rng, keys, p, m, gain, speed, step)
    controller = rate * AK, rate * BK, CK / gain, DK
    return Loop(keys, plant, controller, blocks, weights, changes, speed, dt)


def add_weights(rng, keys, p, m, gain, speed, step):
    """Write the uncertainty and the weights into `keys`; return their models and the blocks."""
    dt, weights, blocks = step and step / speed, {}, []

    def weight(name, low, high, corner):
        """Gain `low` below the corner, and `high` above it."""
        pole = np.exp(-corner * step) if step else -corner * speed
        residue = (low - high) * ((1 if step else 0) - pole)
        if low == high:
            weights[name] = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[low]])
            return low
        weights[name] = tuple(np.array([[x]]) for x in (pole, 1.0, residue, high))
        return matrices(weights[name]) | ({"dt": dt} if dt else {})

    for place, shape in (("input", (m, m)), ("additive", (p, m)), ("output", (p, p))):
        if rng.random() < 0.25:
            unit, diagonal = gain if place == "additive" else 1, place != "additive"
            diagonal = diagonal and rng.random() < 0.5
            high = rng.choice([0.1, 0.3 if place == "additive" else 2.0])
            entry = {"type": place, "weight": weight(place, 0.1 * unit, high * unit, 30.0)}
            keys["uncertainty"].append(entry | {"structure": "diagonal"} if diagonal else entry)
            blocks += [(1, 1)] * shape[0] if diagonal else [shape]
    bandwidth, effort = 10 ** rng.uniform(-1.5, 0), gain * 10 ** rng.uniform(-2, -0.5)
    droop = 10 ** rng.uniform(1, 4) if p <= m else 1.5
    for name, chance, *shape in (
        ("S", 0.85, droop, 0.5, bandwidth / droop),
        ("KS", 0.6, effort, effort * rng.choice([1, 10]), 50.0),
        ("T", 0.3, 0.3, 10.0, 100.0),
    ):
        if rng.random() < chance:
            keys["weights"][name] = weight(name, *shape)
    if not weights:
        keys["weights"]["T"] = weight("T", 1.0, 1.0, 1.0)
    if keys["weights"]:
        blocks.append((p, sum(m if name == "KS" else p for name in keys["weights"])))
    return weights, blocks


def filtered(loop, rng):
    """The controller behind a lag, which may be far faster and mixed into every state."""
    (A, B, C, D), m = loop.controller, len(loop.controller[2])
    if rng.random() < 0.3:
        return loop.controller
    rate = 0.999 if loop.dt else loop.speed * 10 ** rng.uniform(3, 10)
    pole, n = (1 if loop.dt else 0) - rate, len(A)
    unit = np.abs(C).max() or 1.0
    A = np.block([[A, np.zeros((n, m))], [rate * C / unit, pole * np.eye(m)]])
    B, C = np.vstack([B, np.zeros(D.shape)]), np.hstack([0 * C, unit * np.eye(m)])
    T = np.linalg.qr(rng.normal(size=A.shape))[0] if rng.random() < 0.5 else np.eye(n + m)
    return T.T @ A @ T, T.T @ B, C @ T, D


def with_controller(loop):
    sampling = {"dt": loop.dt} if loop.dt else {}
    return loop.keys | {
        "controller": matrices(loop.controller) | sampling | {"feedback": "positive"}
    }


def stored_controller(stored):
    """For u = K y."""
    D, n = np.array(stored["D"]), len(stored["A"])
    shapes = {"A": (n, n), "B": (n, D.shape[1]), "C": (len(D), n)}
    A, B, C = (np.reshape(stored[name], shape) for name, shape in shapes.items())
    sign = 1 if stored["feedback"] == "positive" else -1
    return A, B, sign * C, sign * D


def solved(X, Y):
    if X.dtype != object:
        return np.linalg.solve(X, Y)
    inverse = mpmath.inverse(mpmath.matrix(X.reshape(X.shape[-2:]).tolist()))
    return np.array(inverse.tolist()) @ Y


def response(system, s):
    A, B, C, D = system if s.dtype != object else map(exact, system)
    if not len(A):
        return D + 0 * s[:, None, None]
    return C @ solved(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def closed_response(loop, plant, K, s):
    """M at the points s, which are floats, or else one mpmath number."""
    G, K = response(plant, s), response(K, s)
    m, p = K.shape[1:]
    if loop.weights:
        G = weighted(loop, G, s)
    y = solved(np.eye(p) - G[:, -p:, -m:] @ K, G[:, -p:, :-m])
    return (G[:, :-p, :-m] + G[:, :-p, -m:] @ K @ y).astype(complex)


def weighted(loop, G, s):
    """Each signal is written as a map from all the inputs."""
    (p, m), has = G.shape[1:], loop.weights
    sizes = [m * ("input" in has), p * ("additive" in has), p * ("output" in has)]
    sizes += [p * bool(loop.keys["weights"]), m]
    parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    at_input, added, at_output, d, u = (part if len(part) else 0 for part in parts)
    v = G @ (u + at_input) + added
    y = v + at_output + d
    seen = {"input": u, "additive": u + at_input, "output": v, "S": y, "KS": u, "T": v + at_output}
    return np.concatenate([*(response(W, s) * seen[name] for name, W in has.items()), y], axis=1)


def closed_poles(plant, K):
    (A, B, C, D), (AK, BK, CK, DK) = map(exact, plant), map(exact, K)
    m, p = DK.shape
    B, C, D = B[:, -m:], C[-p:], D[-p:, -m:]
    y = solved(np.eye(p) - D @ DK, np.hstack([C, D @ CK]))
    u = DK @ y + np.hstack([np.zeros((m, len(A))), CK])
    closed = scipy.linalg.block_diag(A, AK) + np.vstack([B @ u, BK @ y])
    if len(closed) == 1:
        return closed[0]
    return np.array(mpmath.eig(mpmath.matrix(closed.tolist()), right=False))


def is_stable(found, dt):
    return all(abs(pole) < 1 if dt else pole.real < 0 for pole in found)


def witnessed(M, blocks, rng, steps=12):
    """A lower bound on mu of each matrix: align a unit Delta with the eigenvectors of M Delta."""
    if len(blocks) == 1 and blocks[0][1]:
        return np.linalg.norm(M, 2, axis=(1, 2))
    a, b = (rng.normal(size=(len(M), size)) + 0j for size in M.shape[1:])
    best = np.zeros(len(M))
    for _ in range(steps):
        Delta, i, j = np.zeros_like(M.swapaxes(1, 2)), 0, 0
        for rows, columns in blocks:
            inputs, outputs = slice(i, i := i + rows), slice(j, j := j + (columns or rows))
            part = b[:, inputs, None] * a[:, None, outputs].conj()
            if not columns:
                part = np.trace(part, axis1=1, axis2=2)[:, None, None] * np.eye(rows)
            size = np.linalg.norm(part, 2, axis=(1, 2), keepdims=True)
            Delta[:, inputs, outputs] = part / np.maximum(size, 1e-300)
        values, V = np.linalg.eig(M @ Delta)
        each, top = np.arange(len(M)), np.abs(values).argmax(axis=1)
        a, left = V[each, :, top], np.linalg.pinv(V)[each, top]
        b, best = (left[:, None] @ M)[:, 0].conj(), np.maximum(best, np.abs(values[each, top]))
    return best


def sampled_peak(loop, plant, K, rng, extra=()):
    """A lower bound on the peak of mu, exact at its frequency; inf if the loop is unstable."""
    with mpmath.workdps(DIGITS):
        found = closed_poles(plant, K)
        if not is_stable(found, loop.dt):
            return np.inf
        s = found.astype(complex)
        s = np.log(s[s != 0]) / loop.dt if loop.dt else s
        sweep = loop.speed * 10 ** np.r_[rng.uniform(-7, 9, 60), rng.uniform(-2, 2, 100)]
        near = np.abs(s.imag[:, None] + s.real[:, None] * rng.normal(size=4))
        omega = np.r_[sweep, near.ravel(), [x for x in map(float, extra) if 0 < x < np.inf]]
        points = np.exp(1j * omega * loop.dt) if loop.dt else 1j * omega
        values = witnessed(closed_response(loop, plant, K, points), loop.blocks, rng, 4)
        worst = 1j * exact(np.r_[omega[np.argsort(-values)[:2]], omega[-1]])
        worst = [mpmath.exp(x * loop.dt) for x in worst] if loop.dt else worst
        M = np.concatenate([closed_response(loop, plant, K, np.array([x])) for x in worst])
    return witnessed(M, loop.blocks, rng).max()


def attack(loop, K, mu, rng):
    """No admissible plant is unstable, and none has a mu above the bound."""
    upper, count = mu["upper"], len(loop.changes)
    corners = np.clip(rng.uniform(-2, 2, (4 if count else 0, count)), -1, 1)
    for values in (np.zeros(count), *(0.999999 * corners / max(upper, 1e-6))):
        A = loop.plant[0] + sum(x * change for x, change in zip(values, loop.changes, strict=True))
        peak = sampled_peak(loop, (A, *loop.plant[1:]), K, rng, [mu["frequency"]])
        assert peak <= upper * (1 + 1e-12) + 1e-30, f"mu reaches {peak}, above {upper}"
    # With one block the sample is mu itself, so it tests the lower bound too.
    if not count and len(loop.blocks) == 1 and 0 < float(mu["frequency"]) < np.inf:
        assert mu["lower"] <= peak * (1 + 2e-7) + 1e-12, f"mu is {peak}, not {mu['lower']}"
