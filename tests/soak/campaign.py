"""Random problems, each answer attacked by code that shares nothing with robustctl.

Each `attack_NAME.py` has `trial(rng)`, which draws a problem, solves it with `tests.running.solve`,
asserts that what the answer claims is true, and returns the result document.
"""

from importlib import import_module
from pathlib import Path

import numpy as np

NAMES = sorted(
    path.stem.removeprefix("attack_") for path in Path(__file__).parent.glob("attack_*.py")
)


def trial(name, seed):
    return import_module(f"tests.soak.attack_{name}").trial(np.random.default_rng(seed))
