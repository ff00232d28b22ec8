"""reduce on random loops with LQG controllers, some with stiff filters added, and on models."""

import numpy as np

from tests.running import solve
from tests.soak import delayed_loops, reduced_models, single_loops
from tests.soak.loops import (
    attack,
    filtered,
    random_loop,
    sampled_peak,
    stored_controller,
    with_controller,
)


def problem(rng):
    loop = random_loop(rng, 3, wide=0.25, parametric=0.02)
    loop.controller = filtered(loop, rng)
    known = sampled_peak(loop, loop.plant, loop.controller, rng)
    keys = with_controller(loop) | {
        "mu_max": min(known, 1e6) * rng.choice([0.95, 1.05, 1.3, 1.3, 2, 2, 4]) + 1e-3,
        "strategy": str(rng.choice(["bound", "search", "optimize"], p=[0.35, 0.45, 0.2])),
    }
    if loop.changes:
        keys["time_limit"] = 15  # With real blocks the optimiser can take minutes.
    if rng.random() < 0.15:
        keys["order"] = len(loop.plant[0])
    elif loop.dt is None and rng.random() < 0.15:
        keys["max_pole"] = 1e3 * loop.speed
    return loop, keys


def trial(rng):
    if delayed_loops.is_drawn(rng):
        return delayed_loops.design_trial("reduce", rng)
    if rng.spawn(1)[0].random() < 0.4:
        return single_loops.reduce_trial(rng)
    if rng.spawn(1)[0].random() < 0.35:
        return reduced_models.trial(rng)
    loop, keys = problem(rng)
    document = solve("reduce", keys)
    result = document["result"]
    if document["status"] not in ("ok", "failed"):
        return document
    K = stored_controller(result["controller"])
    for controller, mu in ((K, result["mu"]), (loop.controller, result["full_mu"])):
        if mu:
            attack(loop, controller, mu, rng)
        else:
            assert sampled_peak(loop, loop.plant, controller, rng) == np.inf
    if document["status"] == "ok":
        assert result["mu"]["upper"] <= keys["mu_max"]
        assert len(K[0]) == result["order"] <= keys.get("order", np.inf)
        assert abs(np.linalg.eigvals(K[0])).max(initial=0) <= keys.get("max_pole", np.inf)
    if result["allowance"] and not loop.changes:
        error = rng.normal(size=K[3].shape)
        error *= result["allowance"]["size"] / np.linalg.norm(error, 2)
        moved = (*loop.controller[:3], loop.controller[3] + error)
        assert sampled_peak(loop, loop.plant, moved, rng) <= keys["mu_max"] * (1 + 1e-9)
    return document
