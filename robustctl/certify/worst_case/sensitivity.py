"""The check of sensitivities, by differences of the referee's responses round each witness."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from robustctl.certify.members import WorstPlant, members_of, value_at, written_plant
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.worst_case.figures import BOX, Question, vanishing
from robustctl.certify.worst_case.written import (
    deltas_of,
    elements,
    measured_loop,
    perturbed_response,
)
from robustctl.certify.written import Written
from robustctl.uncertain.members import Member, Perturbation

SENSITIVE = {each.kind: each for each in (BOX, Question("gain"), Question("S"), Question("T"))}
STEP = 2e-6
SHARE, FLOOR = 0.02, 2e-3  # by which two differences may disagree
IS_ROOT = 1e-3  # the longest Newton step, relative to the frequency


def sensitivity_fault(
    closed: WrittenClosedLoop,
    name: str,
    stated: Mapping[str, float],
    at: Perturbation,
    plant: WorstPlant | None,
) -> str | None:
    names = elements(closed.loop)
    if name not in SENSITIVE or stated.keys() != {*names}:
        return "it is not one figure for each element"
    slopes = np.array([stated[x] for x in names])
    due: np.ndarray | None
    if name != "box":
        due = _of_peak(closed, SENSITIVE[name], at)
    elif (due := _of_stability(closed, at, plant)) is None:
        due = slopes.clip(0) / (slopes.sum() or 1)
        due[0] += not slopes.any()
    if (np.abs(slopes - due) <= FLOOR + SHARE * due).all():
        return None
    return "the written loop does not confirm it"


def _narrowed(count: int) -> Iterator[list[float]]:
    """Factors on the elements: all 1, and then each alone a little less."""
    yield from (1 - STEP * np.eye(count + 1, count, -1)).tolist()


def _of_peak(closed: WrittenClosedLoop, question: Question, at: Perturbation) -> np.ndarray:
    measured, deltas = measured_loop(closed, question), deltas_of(closed.loop, at.parameters)
    gains = []
    for factors in map(iter, _narrowed(len(deltas) + len(at.blocks))):
        moved = {x: next(factors) * delta for x, delta in deltas.items()}
        blocks = tuple(next(factors) * each for each in at.blocks)
        gains.append(np.linalg.norm(perturbed_response(measured, at.frequency, moved, blocks), 2))
    return np.asarray(np.log(gains[0] / np.array(gains[1:])).clip(0) / STEP)


def _of_stability(
    closed: WrittenClosedLoop, at: Perturbation, plant: WorstPlant | None
) -> np.ndarray | None:
    """From the root of det(I + G K) at the witness. None if it has none there: the pole is then
    at infinity, or is also one of the open loop.
    """
    loop, names = closed.loop, elements(closed.loop)
    zero = vanishing(loop.ranges, at.parameters, at.frequency)
    if zero and not any(each.any() for each in at.blocks):
        return np.isin(names, zero) / len(zero)
    if plant is None or plant.frequency == np.inf:
        return None
    deltas, rate = deltas_of(loop, plant.parameters), plant.frequency or members_of(closed).rates[0]

    def determinant(factors: Iterator[float], s: complex) -> complex:
        values = loop.values({x: next(factors) * delta for x, delta in deltas.items()})
        blocks = tuple(
            replace(B, C=f * B.C, D=f * B.D) for B, f in zip(plant.blocks, factors, strict=False)
        )
        G = written_plant(loop, Member(values, blocks), [s])[0][-loop.measurements :]
        K = value_at(Written(closed.controller.model, values), s) * (-1 if closed.positive else 1)
        return complex(np.linalg.det(np.eye(len(G)) + G[:, -loop.controls :] @ K))

    s, h = complex(STEP**2 * rate, plant.frequency), STEP * rate
    whole, *moved = (determinant(iter(each), s) for each in _narrowed(len(names)))
    slope = (determinant(iter([1.0] * len(names)), s + h) - whole) / h
    if not abs(whole) < IS_ROOT * min(rate * abs(slope), 1):
        return None
    drifts = ((np.array(moved) - whole) / slope).real.clip(0)
    return np.asarray(drifts / drifts.sum()) if drifts.any() else None
