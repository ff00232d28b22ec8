"""The figures of step responses, and their check.

A simulation is not taken on trust: its Laplace transform must be the referee's response of the
written loop. The figures are then read off it again. That no plant is worse is not claimed.
"""

from dataclasses import dataclass, fields

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.certify.members import (
    blocks_fault,
    members_of,
    value_at,
    written_plant,
)
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.certify.written import Written
from robustctl.lti.statespace import StateSpace
from robustctl.lti.step import StepResponse
from robustctl.outcome import Record, close
from robustctl.uncertain.members import Member

RISE = (0.1, 0.9)  # of the final value
SETTLED = 0.02
ZERO = 1e-6  # of a signal's peak
SIMULATED = 2e-3  # of a signal's peak: how far its transform may be from the referee's
TRANSFORM_POINTS = 5


@dataclass(frozen=True, eq=False)
class StepFigure:
    """The largest over the channels. `worst` is the largest found, on the plant described.

    It is None unless the loop is robustly stable.
    """

    nominal: float | None
    worst: float | None
    parameters: dict[str, float]
    blocks: tuple[StateSpace, ...]

    @property
    def member(self) -> Member:
        return Member(self.parameters, self.blocks)


@dataclass(frozen=True, eq=False)
class StepFigures:
    """Rise time and overshoot are None where the final value is zero."""

    rise_time: StepFigure
    overshoot: StepFigure
    settling_time: StepFigure
    peak: StepFigure
    peak_control: StepFigure
    final_error: StepFigure


@dataclass(frozen=True, eq=False)
class Steps:
    """For a unit step in each reference, and in a load at each of the plant's inputs."""

    reference: StepFigures
    load: StepFigures
    plants_tried: Record[int]

    def figures(self) -> dict[tuple[str, str], StepFigure]:
        return {
            (kind, item.name): getattr(getattr(self, kind), item.name)
            for kind in ("reference", "load")
            for item in fields(StepFigures)
        }


def steps_fault(closed: WrittenClosedLoop, steps: Steps, is_robust: bool) -> str | None:
    loop, members, readings = closed.loop, members_of(closed), {}
    plants = (members.nominal, *(figure.member for figure in steps.figures().values()))
    for key, member in {each.key: each for each in plants}.items():
        if fault := blocks_fault(loop, member, [1.0] * len(uncertain_blocks(loop))):
            return f"of a plant, {fault}"
        if not all(low <= member.parameters[x] <= high for x, (low, high) in loop.ranges.items()):
            return "a parameter is outside its range"
        if fault := _transform_fault(closed, member, members.steps(member)):
            return fault
        readings[key] = _read_off(members.steps(member), loop.measurements)
    for name, figure in steps.figures().items():
        nominal, worst = (readings[x.key].get(name) for x in (members.nominal, figure.member))
        for stored, due in (
            (figure.nominal, nominal),
            (figure.worst, worst if is_robust else None),
        ):
            if not close(stored, due, 1e-5):
                return f"the {' '.join(name).replace('_', ' ')} is {due}, not {stored}"
        if (worst or 0) < (nominal or 0) * (1 - 1e-5):
            return "a worst figure is better than the nominal one"
    return None


def _transform_fault(closed: WrittenClosedLoop, member: Member, found: StepResponse) -> str | None:
    """s Y(s) of the simulated curve is the transfer function, at points across its time scales."""
    loop, t = closed.loop, found.times
    p, m, dt = loop.measurements, loop.controls, loop.plant.dt
    controller = Written(closed.controller.model, member.parameters)
    h, rises = np.diff(t), np.diff(found.values, axis=0)
    fastest = 0.02 / h[h > 0][0] if not dt else 1 / dt
    points = [*(np.geomspace(1 / t[-1], fastest, TRANSFORM_POINTS) * complex(1, 1.5)).tolist()]
    peaks = np.abs(found.values).max(axis=0)
    allowed = SIMULATED * (peaks + ZERO * np.nanmax(peaks, axis=1, keepdims=True))
    for s, P in zip(points, written_plant(loop, member, points), strict=True):
        G, K = P[-p:, -m:], value_at(controller, s) * (-1 if closed.positive else 1)
        y = np.linalg.solve(np.eye(p) + G @ K, np.hstack([G @ K, G]))
        u = np.linalg.solve(np.eye(m) + K @ G, np.hstack([K, -K @ G]))
        means = np.where(h > 0, -np.expm1(-s * h) / (s * np.where(h > 0, h, 1)), 1)
        transform = np.tensordot(np.exp(-s * t[:-1]) * means, rises, 1)
        if dt:  # Joining the samples by lines is a filter with this gain.
            transform /= np.expm1(s * dt) / (s * dt)
        due = np.vstack([y, u])
        if ((np.abs(transform - due) > allowed + 1e-9 * np.abs(due).max()) | np.isnan(due)).any():
            return f"a simulation is not that of the written loop at s = {s:.3g}"
    return None


def _read_off(found: StepResponse, p: int) -> dict[tuple[str, str], float]:
    t, read = found.times, dict[tuple[str, str], float]()
    for kind, values in (("reference", found.values[:, :, :p]), ("load", found.values[:, :, p:])):
        peaks = np.abs(values).max(axis=0)
        control = np.inf if np.isnan(peaks[p:]).any() else peaks[p:].max()
        entries = [("peak", peaks[:p].max()), ("peak_control", control)]
        for i, j in np.ndindex(p, values.shape[2]):
            y, peak = values[:, i, j], peaks[i, j]
            if kind == "reference" and i != j:
                continue
            error = abs(y[-1] - (kind == "reference"))
            entries.append(("final_error", error if error > ZERO * peak else 0.0))
            if peak <= ZERO * peaks[:p].max():
                continue
            has_final = i == j and abs(y[-1]) > ZERO * peak
            band = SETTLED * (abs(y[-1]) if has_final and kind == "reference" else peak)
            side = np.sign(y - y[-1])[np.abs(y - y[-1]) > band][-1]
            leaves = _first_time(t[::-1], side * (y - y[-1])[::-1], band)
            entries.append(("settling_time", max(leaves, 0.0)))
            if has_final:
                low, high = (_first_time(t, y / y[-1], level) for level in RISE)
                excess = np.max(y / y[-1]) - 1
                entries += [("rise_time", high - low), ("overshoot", excess * (excess > ZERO))]
        for name, value in entries:
            read[kind, name] = max(read.get((kind, name), 0.0), float(value))
    return read


def _first_time(t: RealArray, y: RealArray, level: float) -> float:
    k = int(np.searchsorted(np.maximum.accumulate(y), level))
    return float(np.interp(level, y[k - 1 : k + 1], t[k - 1 : k + 1]))
