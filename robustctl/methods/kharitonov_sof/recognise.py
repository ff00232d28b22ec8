"""Find the interval plant in a model, or say why four plants would not stand for it."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.methods.kharitonov_sof.interval import Ends, IntervalPlant
from robustctl.systems.expression import exact, names
from robustctl.systems.model import Model, StateForm, TransferForm
from robustctl.systems.parameters import Interval
from robustctl.systems.polynomial import Polynomial
from robustctl.systems.rational import rational
from robustctl.systems.statespace import StateSpace

Ranges = Mapping[str, Interval]
_REMEDY = "design for fixed values, then test that controller over the ranges with `margin`"


def recognise(model: Model) -> IntervalPlant | StateSpace:
    """An interval plant if any parameter has a range, and otherwise the one model."""
    if model.dt is not None:
        raise ProblemError(
            "this method needs a continuous-time plant; Kharitonov's theorem fails in z",
            "zoh" if model.zoh else "dt",
        )
    nominal = model.state_space()
    if not nominal.order:
        raise ProblemError("the plant has no dynamics, so there is no state to regulate")
    ranges = {p.name: p.range for p in model.parameters if p.range and p.range.half_width}
    fixed = {p.name: p.nominal for p in model.parameters if p.name not in ranges}
    if isinstance(model.form, StateForm):
        return _from_matrices(model.form, nominal, ranges, fixed) if ranges else nominal
    if not ranges and model.form.shape != (1, 1):
        return nominal
    plant = _from_transfer(model.form, ranges, fixed)
    # The cost depends on the state, so a fixed plant gets the state of an interval one.
    return plant if ranges else plant.member([low for low, _ in plant.beta])


def _from_transfer(form: TransferForm, ranges: Ranges, fixed: Mapping[str, float]) -> IntervalPlant:
    if form.shape != (1, 1):
        raise ProblemError(
            "an uncertain plant with several inputs or outputs must be written as matrices A, B "
            "and C in companion form, with the ranges in the last row of A"
        )
    ratio = rational(form.entries[0][0], fixed)
    if uncertain := ratio.numerator.variables - {form.variable}:
        raise ProblemError(
            f"the numerator is uncertain (through {', '.join(sorted(uncertain))}), and the four "
            f"Kharitonov plants cover an uncertain denominator only; {_REMEDY}"
        )
    leading, *rest = ratio.denominator.coefficients(form.variable)
    if leading.variables:
        raise ProblemError(
            "the denominator's leading coefficient is uncertain (through "
            f"{', '.join(sorted(leading.variables))}), which in effect makes the numerator "
            f"uncertain too; {_REMEDY}"
        )
    monic = 1 / leading.constant_term
    numerator = ratio.numerator.scaled(monic).coefficients(form.variable)
    N = np.zeros((1, len(rest) + 1))
    N[0, : len(numerator)] = [float(term.constant_term) for term in reversed(numerator)]
    beta = _independent([term.scaled(monic) for term in reversed(rest)], ranges)
    return IntervalPlant(beta, np.ones((1, 1)), N, np.zeros((1, 1)))


def _from_matrices(
    form: StateForm, nominal: StateSpace, ranges: Ranges, fixed: Mapping[str, float]
) -> IntervalPlant:
    n = nominal.order
    for name in "ABCD":
        for place, entry in getattr(form, name).varying.items():
            if names(entry) & ranges.keys() and (name, place[0]) != ("A", n - 1):
                cause = "Kharitonov's theorem covers ranges in the last row of A only"
                raise ProblemError(f"{cause}; {_REMEDY}", name, *place)
    for name, strays, shape in (
        ("A", nominal.A - np.eye(n, k=1), "ones just above the diagonal and zeros elsewhere"),
        ("B", nominal.B, "zeros"),
    ):
        for place in np.argwhere(strays[:-1]).tolist():
            cause = f"an uncertain plant must be in companion form: above its last row {name} has"
            raise ProblemError(f"{cause} {shape}; otherwise {_REMEDY}", name, *place)
    with under("A", n - 1):
        row = [(-rational(form.A.entry(n - 1, j), fixed)).as_polynomial() for j in range(n)]
        beta = _independent(row, ranges)
    N = np.hstack([nominal.C, np.zeros((nominal.outputs, 1))])
    return IntervalPlant(beta, nominal.B[-1:], N, nominal.D)


def _independent(coefficients: Sequence[Polynomial | None], ranges: Ranges) -> tuple[Ends, ...]:
    """The exact range of each coefficient, lowest power first, if together they fill a box."""
    owners: dict[str, int] = {}
    beta = []
    for power, coefficient in enumerate(coefficients):
        if coefficient is None or coefficient.degree() > 1:
            raise ProblemError(
                f"the denominator's coefficient of s^{power} is not affine in the parameters; "
                "give that coefficient a range of its own"
            )
        for name in sorted(coefficient.variables):
            if owners.setdefault(name, power) != power:
                raise ProblemError(
                    f"{name} moves the denominator's coefficients of both s^{owners[name]} and "
                    f"s^{power}, but Kharitonov's theorem needs them independent; give each a "
                    "range of its own, which is safe but conservative"
                )
        beta.append(_ends(coefficient, ranges))
    return tuple(beta)


def _ends(affine: Polynomial, ranges: Ranges) -> Ends:
    terms: list[list[Fraction]] = [
        [affine.coefficient_of(name) * exact(end) for end in (ranges[name].low, ranges[name].high)]
        for name in affine.variables
    ]
    return sum(map(min, terms), affine.constant_term), sum(map(max, terms), affine.constant_term)
