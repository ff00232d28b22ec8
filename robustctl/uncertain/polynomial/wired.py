"""The minors of a model with E, or of a connection, from its polynomial system matrix.

With equations T(s) x = U(s) u, the modes are the roots of det T, and det T times an entry of the
transfer matrix is a bordered determinant (Rosenbrock, 1970).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from fractions import Fraction

from robustctl.algebra.expression import Number
from robustctl.algebra.minors import EMPTY, Minors, VectorFraction, with_larger_minors
from robustctl.algebra.polynomial import ONE, ZERO, Polynomial
from robustctl.algebra.rational import Factors, rational
from robustctl.errors import ProblemError, SizeError
from robustctl.uncertain.model import ConnectedForm, DescriptorForm, Model, TransferForm

Equation = list[tuple[Hashable, Polynomial]]
"""The terms of a sum that is zero: each a signal, and its coefficient."""
Fractions = Callable[[Model], VectorFraction]
MAX_UNKNOWNS, MAX_TERMS = 60, 20_000
_S = Polynomial.variable("s")


def wired_minors(model: Model, fraction: Fractions) -> Minors:
    """`fraction` gives that of a part. The model's own delay is left out."""
    inputs = [("input", k) for k in range(model.inputs)]
    outputs = [("output", k) for k in range(model.outputs)]
    equations = list(_equations(model.without_delay(), inputs, outputs, (), fraction))
    unknowns = list(dict.fromkeys(x for terms in equations for x, _ in terms if x not in inputs))
    if (n := len(unknowns)) > MAX_UNKNOWNS:
        raise SizeError(f"the model is above the limit of {MAX_UNKNOWNS} states and signals")
    rows = []
    borders: list[Equation] = [[(y, ONE)] for y in outputs]
    for terms in equations + borders:
        sums: defaultdict[Hashable, Polynomial] = defaultdict(lambda: ZERO)
        for signal, coefficient in terms:
            sums[signal] += coefficient
        rows.append([sums[x] for x in (*unknowns, *inputs)])
    # Bareiss's elimination leaves det T as the last pivot, and the bordered ones below it.
    d = ONE
    for left in range(n, 0, -1):
        candidates = [(len(rows[i][j].terms), i, j) for i in range(left) for j in range(left)]
        size, i, j = min((each for each in candidates if each[0]), default=(0, 0, 0))
        if not size:
            raise ProblemError("the equations of this model do not determine its signals")
        if size > MAX_TERMS:
            raise SizeError("too many products of parameters arise in this model")
        pivot = (top := rows.pop(i)).pop(j)
        for row in rows:
            first = row.pop(j)
            row[:] = [(pivot * a - first * b) / d for a, b in zip(row, top, strict=True)]
        d = pivot
    entries: Minors = {
        ((i,), (j,)): n_ij for i, row in enumerate(rows) for j, n_ij in enumerate(row)
    }
    return with_larger_minors({EMPTY: d, **entries}, model.outputs, model.inputs)


def _equations(
    model: Model, u: Sequence[Hashable], y: Sequence[Hashable], key: tuple[int, ...], of: Fractions
) -> Iterator[Equation]:
    """One for each output and each inner signal. `key` tells these from those of other parts."""
    form = model.form
    if lag := model.delay_samples():
        late = [(key, "delayed", k) for k in range(len(u))]
        yield from ([(v, _S**lag), (w, -ONE)] for v, w in zip(late, u, strict=True))
        u = late
    if isinstance(form, ConnectedForm):
        signals: dict[str, Hashable] = {name: (key, name) for name in form.signals}
        signals.update(zip(form.inputs, u, strict=True))
        for k, part in enumerate(form.parts):
            read, driven = ([signals[x] for x in side] for side in (part.inputs, part.outputs))
            yield from _equations(part.model, read, driven, (*key, k), of)
        yield from ([(v, ONE), (signals[x], -ONE)] for v, x in zip(y, form.outputs, strict=True))
    elif isinstance(form, TransferForm):
        G = of(model.without_delay())
        if len(y) == 1:
            yield [(y[0], -G.denominator), *zip(u, G.numerators, strict=True)]
        elif len(u) == 1:
            yield [(key, G.denominator), (u[0], -ONE)]
            yield from ([(v, -ONE), (key, n)] for v, n in zip(y, G.numerators, strict=True))
        else:
            raise ProblemError("here a part with several inputs and outputs needs A, B, C and D")
    else:
        x: list[Hashable] = [(key, k) for k in range(form.A.shape[0])]
        for i, own in enumerate([*x, *y]):
            is_state = i < len(x)
            M, N, k = (form.A, form.B, i) if is_state else (form.C, form.D, i - len(x))
            terms = [(v, ONE, M.entry(k, j)) for j, v in enumerate(x)]
            terms += [(v, ONE, N.entry(k, j)) for j, v in enumerate(u)]
            if is_state and isinstance(form, DescriptorForm):
                terms += [(v, -_S, form.E.entry(k, j)) for j, v in enumerate(x)]
            else:
                terms.append((own, -_S if is_state else -ONE, Number(Fraction(1))))
            ratios = [(v, factor, rational(entry)) for v, factor, entry in terms]
            divisors = Factors()
            for _, _, ratio in ratios:
                divisors |= ratio.below
            common = math.prod(divisors.elements(), start=ONE)
            yield [(v, c * r.numerator * common / r.denominator) for v, c, r in ratios]
