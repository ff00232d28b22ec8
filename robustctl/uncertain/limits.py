"""A limit on a gain, as the weight that is its inverse."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import dropwhile

from robustctl.algebra.expression import Chain, Expression, Name, Number, Power
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import common_sample_time
from robustctl.lti.statespace import StateSpace
from robustctl.uncertain.factors import factored_weight
from robustctl.uncertain.model import Model, TransferForm


def limit_as_weight(model: Model, dt: float | None) -> tuple[float, Model | None]:
    """|X| <= |`model`| as a bound on the peak of |W X|: the number, and W unless that is 1."""
    if model.form.shape != (1, 1):
        raise ProblemError("a limit is on the largest singular value; give one for all channels")
    if model.delay or model.has_dead_time:
        raise ProblemError("a limit is a gain, which a dead time does not change; leave it out")
    num, den = (_without_leading_zeros(each) for each in model.transfer().ratio)
    if not num:
        raise ProblemError("a limit of zero cannot be met")
    if len(num) == len(den) == 1:
        return abs(float(num[0] / den[0])), None
    common_sample_time(*(replace(StateSpace.static(0.0), dt=t) for t in (dt, model.dt)))
    if bool(dt) != bool(model.dt):
        wanted = f"in z, or give it `zoh: {dt:g}`" if dt else "in s"
        raise ProblemError(f"the limit must have the loop's timing; write it {wanted}")
    x = Name("z" if dt else "s")
    num += [Fraction(0)] * (len(den) - len(num)) * bool(dt)  # A delay keeps W causal.
    inverse = Chain(polynomial_in(den, x), (("/", polynomial_in(num, x)),))
    weight = Model(TransferForm(((inverse,),), x.name), dt=dt)
    try:
        factored_weight(weight)
    except ProblemError:
        cause = "this limit has an unstable zero; mirror it, which keeps the shape of the gain"
        raise ProblemError(cause) from None
    return 1.0, weight


def _without_leading_zeros(falling: Sequence[Fraction]) -> list[Fraction]:
    return list(dropwhile(lambda value: not value, falling))


def polynomial_in(falling: Sequence[Fraction], x: Name) -> Expression:
    terms = (Chain(Number(c), (("*", Power(x, k)),)) for k, c in enumerate(falling[::-1]))
    return Chain(Number(Fraction(0)), tuple(("+", term) for term in terms))
