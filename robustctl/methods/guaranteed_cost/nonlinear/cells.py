"""Positivity on a level set of up to three variables, by Bernstein bounds on cells of directions.

Points are z = r v with v on the faces of a cube. For each cell of directions there must be a radius
R at which phi exceeds the level, with z . grad phi and each function positive for 0 < r <= R. The
set is then star-shaped. Rounding and the models' errors are counted against the proof.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.bernstein import Patches, on_interval
from robustctl.methods.guaranteed_cost.nonlinear.taylor import RADII, UP, TaylorModel

MOST_HALVINGS = 24
MAX_BATCHES = 600
BATCH = 64
FAILING_TOGETHER = 16
PIECES = 16
ERROR_BOUND = 1e-11  # relative to a coefficient's terms; well above what the steps here can lose


def are_positive_within(
    functions: Sequence[TaylorModel],
    phi: TaylorModel,
    level: float,
    stop: Callable[[], bool],
    patient: bool,
) -> bool:
    """All start at degree two, and phi is a polynomial of the models' degree at most.

    False also where the cap on subdivisions, or `stop`, leaves the level undecided. Unless it is
    `patient`, the search also ends where many cells fail together, which halving seldom mends.
    """
    n, parts = phi.forms.n, {k: k * part for k, part in phi.parts.items()}
    rise = TaylorModel(
        phi.forms, parts, np.arange(len(phi.errors)) * phi.errors, np.zeros_like(RADII)
    )
    models = [phi, rise, *functions]
    pending = [_face(models, axis, sign) for axis, sign in product(range(n), (1, -1))]
    for _ in range(MAX_BATCHES):
        if not pending or stop():
            break
        cells = pending.pop()
        if len(cells) > BATCH:
            pending.append(cells[BATCH:])
        cells = cells[:BATCH]
        open_cells = cells[~_proven_cells(cells, models, level)]
        if not patient and len(open_cells) == len(cells) >= FAILING_TOGETHER:
            return False
        if len(open_cells) and (n == 1 or open_cells.halvings.max() > MOST_HALVINGS):
            return False
        if len(open_cells):
            pending.append(open_cells.halved(np.argmin(open_cells.halvings, axis=1)))
    return not pending


def _face(models: list[TaylorModel], axis: int, sign: int) -> Patches:
    """Bernstein coefficients on one face, for each model's part of each degree from 2 up."""
    forms = models[0].forms
    tensor = np.zeros((len(models), forms.degree - 1, *[forms.degree + 1] * (forms.n - 1)))
    for index, model in enumerate(models):
        for k, part in model.parts.items():
            powers = forms.powers[k].T
            place: tuple[Any, ...] = (index, np.full(len(part), k - 2), *np.delete(powers, axis, 0))
            tensor[place] = part * sign ** powers[axis]
    tensor = np.array([tensor, np.abs(tensor)])
    change = _to_bernstein(forms.degree, Fraction(-1), Fraction(1))
    for _ in range(forms.n - 1):
        parts = zip(tensor, (change, np.abs(change)), strict=True)
        tensor = np.array([np.tensordot(part, M, (2, 0)) for part, M in parts])
    origin = np.zeros((1, forms.n - 1))
    return Patches(tensor.reshape(1, 2, -1, *tensor.shape[3:]), origin, origin.astype(np.intp))


def _proven_cells(cells: Patches, models: list[TaylorModel], level: float) -> np.ndarray:
    orders = np.arange(models[0].forms.degree - 1)
    least = cells.values - ERROR_BOUND * cells.data[:, 1]
    least = least.reshape(len(cells), len(models), len(orders), -1)
    sizes = cells.data[:, 1].reshape(least.shape)
    farthest = np.abs([2 * cells.low - 1, 2 * (cells.low + cells.width) - 1]).max(axis=0)
    length = UP * np.sqrt(1 + (farthest**2).sum(axis=1))  # of v
    errors = np.array([model.errors[2:] for model in models])
    least -= (errors * length[:, None, None] ** (orders + 2))[..., None]

    def exceeds(r: RealArray) -> np.ndarray:
        return (r[..., None] ** (orders + 2) @ least[:, 0]).min(axis=2) > level

    above = exceeds(RADII[None])
    high = RADII[np.argmax(above, axis=1)]
    low = high * RADII[0] / RADII[1]
    for _ in range(10):
        good = exceeds((middle := (low + high) / 2)[:, None])[:, 0]
        low, high = np.where(good, low, middle), np.where(good, middle, high)
    # The remainder, of one degree more, is charged to the highest degree.
    tails = np.array([model.tail_within(high * length) for model in models[1:]])
    least[:, 1:, -1] -= (tails * high * length ** (len(orders) + 2)).T[..., None]
    along = _along_ray(len(orders) - 1) * (high[:, None] ** orders)[:, None, None]
    bounds = along @ (least - ERROR_BOUND * sizes)[:, 1:]
    return above.any(axis=1) & ((bounds > 0) & np.isfinite(bounds)).all(axis=(1, 2, 3))


@cache
def _along_ray(degree: int) -> RealArray:
    """From powers of r to the Bernstein coefficients on equal pieces of [0, 1]."""
    pieces = pairwise(Fraction(k, PIECES) for k in range(PIECES + 1))
    return np.hstack([_to_bernstein(degree, *ends) for ends in pieces]).T


@cache
def _to_bernstein(degree: int, low: Fraction, high: Fraction) -> RealArray:
    """Row k holds the Bernstein coefficients of x^k on [low, high], each rounded once."""
    rows = on_interval(np.eye(degree + 1, dtype=object), 1, low, high)
    return np.asarray(rows / rows[0, 0], dtype=float)
