"""How much each uncertain element matters to a worst case.

A worst case is an extremum, so to first order it changes with an element's size just as its value
at the witness does when that element alone is scaled (Danskin, 1967). No second search is needed.
Each figure is the per cent by which the worst case improves for one per cent less of the element.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from robustctl.certify.members import members_of
from robustctl.certify.mu.written import WeightedLoop, WrittenClosedLoop, WrittenLoop
from robustctl.certify.worst_case.written import uncertain_blocks
from robustctl.errors import NumericalError
from robustctl.lti.step import PADE_ORDER, modes, with_pade
from robustctl.uncertain.members import Member, Perturbation, closed_functions

STEP = 1e-5


def elements(loop: WrittenLoop) -> list[str]:
    """The parameters with ranges, and then each block by its key in the problem."""
    if not isinstance(loop, WeightedLoop):
        return [*loop.ranges, *(f"blocks[{k}]" for k in range(len(uncertain_blocks(loop))))]
    names = [*loop.ranges]
    for k, (place, _, is_diagonal) in enumerate(loop.uncertainty):
        count = (loop.controls if place == "input" else loop.measurements) if is_diagonal else 1
        names += [f"uncertainty[{k}]" + f"[{j}]" * (count > 1) for j in range(count)]
    return names


def of_peak(closed: WrittenClosedLoop, name: str, at: Perturbation) -> dict[str, float]:
    """For S, T, KS or GS, or the weighted `gain`."""
    members, loop = members_of(closed), closed.loop
    omega = members.matched_frequency(at)

    def peak(each: Perturbation) -> float:
        # At a pole of the plant or of the controller only the closed loop has a response.
        beside = np.array([np.clip(omega, 1e-7 * members.rates[0], 1e7 * members.rates[-1])])
        found = closed_functions(*members.responses(members.member(each), beside))[name][0]
        return float(np.log(np.linalg.norm(found, 2)))

    def gain(each: Perturbation) -> float:
        deltas = {
            x: (2 * each.parameters[x] - a - b) / (b - a) for x, (a, b) in loop.ranges.items()
        }
        M = closed.of_blocks(at.frequency, deltas, slice(None))
        Delta = scipy.linalg.block_diag(np.zeros((0, 0)), *each.blocks)
        w, z = Delta.shape
        inner = np.linalg.solve(np.eye(z) - M[:z, :w] @ Delta, M[:z, w:])
        return float(np.log(np.linalg.norm(M[z:, w:] + M[z:, :w] @ Delta @ inner, 2)))

    return _slopes(closed, at, gain if name == "gain" else peak)


def of_stability(closed: WrittenClosedLoop, at: Perturbation) -> dict[str, float]:
    """For the stability factor, from the motion of the pole at the witness. They sum to 1."""
    members = members_of(closed)
    omega = members.matched_frequency(at)

    def drift(each: Perturbation) -> float:
        loop = members.closed(members.member(each))
        turns = max(loop.delays, default=0) * omega if omega < np.inf else 0
        s = modes(with_pade(loop, PADE_ORDER + int(min(turns, 40))))
        if not s.size or (loop.delays and omega == np.inf):
            raise NumericalError("no single pole crosses the boundary")
        if omega == np.inf:
            return -1 / float(np.abs(s).max())
        return float(s[np.abs(s.real + 1j * (np.abs(s.imag) - omega)).argmin()].real)

    # Just inside, since at the witness itself the loop may be ill-posed.
    slopes = _slopes(closed, _scaled(members.nominal, at, None), drift)
    if not (total := sum(slopes.values())) > 0:
        raise NumericalError("the pole at the witness does not move")
    return {name: slope / total for name, slope in slopes.items()}


def _slopes(
    closed: WrittenClosedLoop, at: Perturbation, function: Callable[[Perturbation], float]
) -> dict[str, float]:
    """A negative slope is rounding, or a search that stopped short of the extremum."""
    names, nominal, whole = elements(closed.loop), members_of(closed).nominal, function(at)
    slopes = [(whole - function(_scaled(nominal, at, k))) / STEP for k in range(len(names))]
    if not np.isfinite(slopes).all():
        raise NumericalError("the worst case is not finite")
    return {name: max(slope, 0.0) for name, slope in zip(names, slopes, strict=True)}


def _scaled(nominal: Member, at: Perturbation, index: int | None) -> Perturbation:
    """With one element a little smaller, or all of them."""
    count = len(at.parameters) + len(at.blocks)
    shares: Iterator[float] = (STEP * (index in (k, None)) for k in range(count))
    values = {
        x: at.parameters[x] - next(shares) * (at.parameters[x] - centre)
        for x, centre in nominal.parameters.items()
    }
    return replace(at, parameters=values, blocks=tuple(x * (1 - next(shares)) for x in at.blocks))
