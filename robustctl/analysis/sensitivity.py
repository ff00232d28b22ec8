"""How much each uncertain element matters to a worst case.

A worst case is an extremum, so to first order it changes with an element's size just as its value
at the witness does when that element alone is scaled (Danskin, 1967). No second search is needed.
Each figure is the per cent by which the worst case improves for one per cent less of the element.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from robustctl.certify.members import BESIDE, members_of
from robustctl.certify.mu.written import WrittenClosedLoop
from robustctl.certify.worst_case.figures import BOX, vanishing
from robustctl.certify.worst_case.written import deltas_of, elements, measured_loop
from robustctl.errors import NumericalError
from robustctl.lti.step import PADE_ORDER, modes, with_pade
from robustctl.uncertain.members import Member, Perturbation, closed_functions

STEP = 1e-5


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
        M = closed.of_blocks(at.frequency, deltas_of(loop, each.parameters), slice(None))
        Delta = scipy.linalg.block_diag(np.zeros((0, 0)), *each.blocks)
        w, z = Delta.shape
        inner = np.linalg.solve(np.eye(z) - M[:z, :w] @ Delta, M[:z, w:])
        return float(np.log(np.linalg.norm(M[z:, w:] + M[z:, :w] @ Delta @ inner, 2)))

    return _slopes(closed, at, gain if name == "gain" else peak)


def of_stability(closed: WrittenClosedLoop, at: Perturbation) -> dict[str, float]:
    """For the stability factor, from the motion of the pole at the witness. They sum to 1."""
    members = members_of(closed)
    omega = members.matched_frequency(at)
    zero = vanishing(closed.loop.ranges, at.parameters, at.frequency)
    if zero and not any(each.any() for each in at.blocks):
        return {name: (name in zero) / len(zero) for name in elements(closed.loop)}

    def drift(each: Perturbation) -> float:
        loop = members.closed(members.member(each))
        turns = max(loop.delays, default=0) * omega if omega < np.inf else 0
        s = modes(with_pade(loop, PADE_ORDER + int(min(turns, 40))))
        if not s.size or (loop.delays and omega == np.inf):
            raise NumericalError("the loop turns unstable at infinite frequency")
        if omega == np.inf:
            return -1 / float(np.abs(s).max())
        return float(s[np.abs(s.real + 1j * (np.abs(s.imag) - omega)).argmin()].real)

    def radius(each: Perturbation) -> float:
        deltas = deltas_of(closed.loop, each.parameters)
        M = measured_loop(closed, BOX).of_blocks(at.frequency, deltas, slice(None))
        return float(np.abs(np.linalg.eigvals(M @ scipy.linalg.block_diag(*each.blocks))).max())

    # At infinite frequency a block makes the loop ill-posed, and there is no pole to follow.
    is_ill_posed = at.frequency > members.rates[-1] / BESIDE and any(
        each.any() for each in at.blocks
    )
    # Just inside, since at the witness itself the loop may be ill-posed.
    slopes = _slopes(closed, _scaled(members.centre, at, None), radius if is_ill_posed else drift)
    if not (total := sum(slopes.values())) > 0:
        raise NumericalError("the pole at the witness does not move")
    return {name: slope / total for name, slope in slopes.items()}


def _slopes(
    closed: WrittenClosedLoop, at: Perturbation, function: Callable[[Perturbation], float]
) -> dict[str, float]:
    """A negative slope is rounding, or a search that stopped short of the extremum."""
    names, centre, whole = elements(closed.loop), members_of(closed).centre, function(at)
    slopes = [(whole - function(_scaled(centre, at, k))) / STEP for k in range(len(names))]
    if not np.isfinite(slopes).all():
        raise NumericalError("the worst case is not finite")
    return {name: max(slope, 0.0) for name, slope in zip(names, slopes, strict=True)}


def _scaled(middle: Member, at: Perturbation, index: int | None) -> Perturbation:
    """With one element a little smaller, or all of them."""
    count = len(at.parameters) + len(at.blocks)
    shares: Iterator[float] = (STEP * (index in (k, None)) for k in range(count))
    values = {
        x: at.parameters[x] - next(shares) * (at.parameters[x] - centre)
        for x, centre in middle.parameters.items()
    }
    return replace(at, parameters=values, blocks=tuple(x * (1 - next(shares)) for x in at.blocks))
