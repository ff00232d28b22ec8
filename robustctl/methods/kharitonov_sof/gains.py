"""Every scalar gain that stabilises a list of plants, in exact arithmetic.

Stability of den - k num can change only where its first or last coefficient or its largest Hurwitz
minor vanishes. Sturm's theorem isolates those values of k, and Routh's test settles each gap.
"""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np

from robustctl.errors import NumericalError
from robustctl.methods.kharitonov_sof.interval import IntervalPlant
from robustctl.methods.kharitonov_sof.problem import SofProblem
from robustctl.methods.kharitonov_sof.proof import is_hurwitz
from robustctl.systems.expression import exact
from robustctl.systems.precise import transfer_coefficients
from robustctl.systems.realisation import Coefficients, divide

MOST_STATES = 10
RESOLUTION = Fraction(1, 2**55)  # relative; no floating-point gain fits in a narrower gap
MAX_HALVINGS = 5000

Gains = tuple[tuple[float, float], ...]
Span = tuple[Fraction, Fraction]


def stabilizing_gains(problem: SofProblem) -> Gains | None:
    """Open intervals of K in u = K y for the design plants; None where this does not apply."""
    plants = list(problem.design_plants().values())
    if problem.gain_shape != (1, 1) or plants[0].dt or plants[0].order > MOST_STATES:
        return None
    pairs = [[np.array([*map(exact, p)]) for p in transfer_coefficients(G)] for G in plants]
    pairs = [[np.append([Fraction(0)] * (len(den) - len(num)), num), den] for num, den in pairs]
    spans = sorted(span for num, den in pairs for span in _critical(num, den))
    merged: list[Span] = []
    for low, high in spans:
        joined = merged and low <= merged[-1][1]
        merged[len(merged) - bool(joined) :] = [
            (merged[-1][0], max(high, merged[-1][1])) if joined else (low, high)
        ]
    far = 2 + 2 * max((abs(end) for span in merged for end in span), default=0)
    gaps = pairwise([(-far, -far), *merged, (far, far)])
    return tuple(
        (-math.inf if low == -far else float(low), math.inf if high == far else float(high))
        for (_, low), (high, _) in gaps
        if all(is_hurwitz(list(den - (low + high) / 2 * num)) for num, den in pairs)
    )


def covers_family(problem: SofProblem) -> bool:
    """Whether a gain that suits the design plants suits every plant of the problem."""
    family = problem.family
    if family is None:
        return True
    return not problem.decay and (
        isinstance(family, IntervalPlant) or bool(family.kharitonov_points())
    )


def _critical(num: np.ndarray, den: np.ndarray) -> list[Span]:
    ends = [den[i] / num[i] for i in (0, -1) if num[i]]
    # The minor has a degree below len(den) in k, so that many values fix it.
    values = [_hurwitz_minor(list(den - k * num)) for k in range(len(den))]
    minor, basis = np.array([Fraction(0)]), np.array([Fraction(1)])
    for k in range(len(den)):
        minor = np.polyadd(minor, values[0] * basis)
        values, basis = [b - a for a, b in pairwise(values)], np.convolve(basis, [1, -k]) / (k + 1)
    return [(k, k) for k in ends] + _real_roots(divide(list(minor), [Fraction(1)])[0])


def _hurwitz_minor(a: Coefficients) -> Fraction:
    n, minor = len(a) - 1, Fraction(1)
    rows = [
        [a[k] if 0 <= (k := 2 * j - i + 1) <= n else Fraction(0) for j in range(n - 1)]
        for i in range(n - 1)
    ]
    while rows:
        place = next((i for i, row in enumerate(rows) if row[0]), None)
        if place is None:
            return Fraction(0)
        pivot = rows.pop(place)
        minor *= pivot[0] * (-1) ** place
        rows = [
            [v - row[0] / pivot[0] * p for v, p in zip(row[1:], pivot[1:], strict=True)]
            for row in rows
        ]
    return minor


def _real_roots(polynomial: Coefficients) -> list[Span]:
    """Narrow spans that hold all the real roots."""
    nonzero = [k for k, value in enumerate(polynomial) if value]
    if not nonzero:
        return []
    at_zero = [(Fraction(0), Fraction(0))] if nonzero[-1] < len(polynomial) - 1 else []
    p = polynomial[nonzero[0] : nonzero[-1] + 1]
    chain = [p, [value * (len(p) - 1 - k) for k, value in enumerate(p[:-1])]]
    while chain[-1]:
        chain.append([-value for value in divide(chain[-2], chain[-1])[1]])
    # Without the common factor, a repeated root cannot silence the whole chain.
    whole = [_integers(divide(each, chain[-2])[0]) for each in chain[:-1]]

    def changes(x: Fraction) -> int:
        signs = [value > 0 for each in whole if (value := _scaled_value(each, x))]
        return sum(a != b for a, b in pairwise(signs))

    bound = Fraction(2 ** (int(max(abs(value / p[0]) for value in p)) + 2).bit_length())
    found, pending = at_zero, [(-bound, bound, changes(-bound), changes(bound))]
    for _ in range(MAX_HALVINGS):
        if not pending:
            break
        low, high, before, after = pending.pop()
        if before > after and high - low <= RESOLUTION * abs(high):
            found.append((low, high))
        elif before > after:
            count = changes(middle := (low + high) / 2)
            pending += [(low, middle, before, count), (middle, high, count, after)]
    if pending:
        raise NumericalError("the critical gains could not be isolated")
    return found


def _integers(polynomial: Coefficients) -> list[int]:
    """A positive multiple; integers spare each evaluation the cost of reducing fractions."""
    common = math.lcm(*(value.denominator for value in polynomial))
    values = [int(value * common) for value in polynomial]
    divisor = math.gcd(*values)
    return [value // divisor for value in values]


def _scaled_value(polynomial: list[int], x: Fraction) -> int:
    """A positive multiple of the value at x."""
    total, scale = 0, 1
    for coefficient in polynomial:
        total, scale = total * x.numerator + coefficient * scale, scale * x.denominator
    return total
