"""Dead time as it is written: exp(-L*s) within an expression, and a `delay` with parameters."""

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

from flint import arb, fmpq

from robustctl.algebra.expression import (
    ONE,
    ZERO,
    Call,
    Chain,
    Expression,
    Name,
    Number,
    Power,
    children,
    interpret,
    names,
)
from robustctl.algebra.linear import NonlinearError, linear_terms
from robustctl.algebra.rational import rational
from robustctl.errors import ProblemError
from robustctl.uncertain.model import (
    ConnectedForm,
    Model,
    Parameter,
    Part,
    TransferForm,
    nominal_values,
)

SAMPLE_IT = "write the continuous model with `zoh`, which takes any dead time"
_MOST_CORNERS, _MOST_BOXES = 256, 100


def require_sound_entry(entry: Expression, variable: str, parameters: Sequence[Parameter]) -> None:
    """Refuse a function of the variable other than a dead time, and a division by zero."""
    nominal = nominal_values(parameters)
    calls = {}
    for call in _calls_of(entry, variable):
        if call.function != "exp" or variable != "s":
            raise ProblemError(
                f"{call.function}() of {variable} is not a ratio of polynomials; the only other "
                "function that a model may hold is the dead time exp(-L*s)"
            )
        calls[call] = _dead_time(call)
        require_not_negative(calls[call], parameters)
    if not calls:
        rational(entry, nominal)
        return
    # Far into the right half-plane every dead time vanishes, and a causal model is still defined.
    limits = {call: ZERO if names(L) or _value(L, {}) else ONE for call, L in calls.items()}
    try:
        rational(_replaced(entry, limits), nominal)
    except ProblemError:
        rational(_replaced(entry, {c: Name(f"delay {k}") for k, c in enumerate(calls)}), nominal)
        raise ProblemError(
            "dividing by exp(-L*s) makes a dead time negative; where that only shortens another, "
            "write one exp() of their difference"
        ) from None


def hides_integrator(entry: Expression, parameters: Sequence[Parameter]) -> bool:
    """Whether dead times cancel a pole at s = 0 of a sound entry, as in (1 - exp(-s))/s."""
    stand_ins: dict[Call, Expression] = {}
    for k, call in enumerate(_calls_of(entry, "s")):
        constant = linear_terms(call.argument, {"s"}).get(None)
        size = Call("exp", constant) if constant else ONE
        stand_ins[call] = Chain(Name(f"delay {k}"), (("*", size),))
    if not stand_ins:
        return False
    ratio = rational(_replaced(entry, stand_ins), nominal_values(parameters))
    top, bottom = (
        [c for monomial, c in side.terms.items() if "s" not in dict(monomial)]
        for side in (ratio.numerator, ratio.denominator)
    )
    return bool(top) and not sum(top) and not bottom


def require_not_negative(dead_time: Expression, parameters: Sequence[Parameter]) -> None:
    own = [parameter for parameter in parameters if parameter.name in names(dead_time)]
    for point in _lowest_points(dead_time, own):
        if (value := _value(dead_time, point)) < 0:
            where = ", ".join(f"{name} = {x:g}" for name, x in point.items())
            raise ProblemError(
                f"a dead time, the L of exp(-L*s), is never negative, but this is {float(value):g}"
                + (f" at {where}" if where else "")
            )


def common_delay(form: TransferForm) -> tuple[TransferForm, Fraction]:
    """The form without a known factor exp(-L*s) that all its entries have, and L."""
    split = [[_factored(entry) for entry in row] for row in form.entries]
    delays = {delay for row in split for rest, delay in row if rest != ZERO}
    if len(delays) != 1:
        return form, Fraction(0)
    entries = tuple(tuple(rest for rest, _ in row) for row in split)
    return replace(form, entries=entries), delays.pop()


def without_dead_time(model: Model) -> Model:
    """A continuous model with each of its dead times set to zero."""
    form = model.form
    if isinstance(form, TransferForm):
        entries = tuple(
            tuple(_replaced(entry, dict.fromkeys(_calls_of(entry, "s"), ONE)) for entry in row)
            for row in form.entries
        )
        form = replace(form, entries=entries)
    elif isinstance(form, ConnectedForm):
        parts = (replace(part, model=without_dead_time(part.model)) for part in form.parts)
        form = replace(form, parts=tuple(parts))
    return replace(model, form=form, delay=0.0)


def behind(model: Model, dead_time: Expression, own: tuple[Parameter, ...]) -> Model:
    """A continuous model behind a dead time in the parameters `own`."""
    lag = Call("exp", Chain(Number(Fraction(-1)), (("*", dead_time), ("*", Name("s")))))
    parameters = tuple(dict.fromkeys((*model.parameters, *own)))
    if isinstance(model.form, TransferForm):
        entries = tuple(
            tuple(entry if entry == ZERO else Chain(entry, (("*", lag),)) for entry in row)
            for row in model.form.entries
        )
        return replace(model, form=TransferForm(entries, "s"), parameters=parameters)
    u, v, y = (
        tuple(f"{letter}{k + 1}" for k in range(count))
        for letter, count in (("u", model.inputs), ("v", model.inputs), ("y", model.outputs))
    )
    line = Model(TransferForm(((lag,),), "s"), own)
    lines = (Part(line, (a,), (b,)) for a, b in zip(u, v, strict=True))
    form = ConnectedForm((*lines, Part(Model(model.form, model.parameters), v, y)), u, y)
    return replace(model, form=form, parameters=parameters)


def _calls_of(node: Expression, variable: str) -> Iterator[Call]:
    if isinstance(node, Call) and variable in names(node):
        yield node
    else:
        for child in children(node):
            yield from _calls_of(child, variable)


def _dead_time(call: Call) -> Expression:
    try:
        return Chain(ZERO, (("-", linear_terms(call.argument, {"s"})["s"]),))
    except NonlinearError:
        raise ProblemError("exp() of s must be a dead time exp(-L*s), with no s in L") from None


def _value(expression: Expression, point: Mapping[str, float]) -> Fraction:
    """In exact decimals, so that a dead time that just reaches zero is not taken for negative."""
    value = rational(expression, point)
    return value.top / value.bottom


def _lowest_points(L: Expression, parameters: Sequence[Parameter]) -> Iterator[dict[str, float]]:
    """The nominal point, the corners of the ranges, and a best-first search of their inside."""
    nominal = nominal_values(parameters)
    yield nominal
    whole = {p.name: (p.range.low, p.range.high) for p in parameters if p.range}
    for corner in itertools.islice(itertools.product(*whole.values()), _MOST_CORNERS):
        yield nominal | dict(zip(whole, corner, strict=True))

    def floor(box: Mapping[str, tuple[float, float]]) -> float:
        balls = {name: arb(value) for name, value in nominal.items()}
        balls |= {name: arb(low).union(arb(high)) for name, (low, high) in box.items()}
        ball = interpret(
            L, balls, lambda q: arb(fmpq(*q.as_integer_ratio())), lambda f, x: getattr(x, f)()
        )
        return float(ball.lower()) if ball.is_finite() else -math.inf

    order = itertools.count()
    boxes = [(floor(whole), next(order), 0, whole)]
    for _ in range(_MOST_BOXES if whole else 0):
        bound, _, depth, box = heapq.heappop(boxes)
        if bound >= 0:
            return
        centre = {name: low / 2 + high / 2 for name, (low, high) in box.items()}
        yield nominal | centre
        name = list(box)[depth % len(box)]
        for ends in (box[name][0], centre[name]), (centre[name], box[name][1]):
            half = box | {name: ends}
            heapq.heappush(boxes, (floor(half), next(order), depth + 1, half))


def _replaced(node: Expression, calls: Mapping[Call, Expression]) -> Expression:
    match node:
        case Chain(first, rest):
            operands = tuple((symbol, _replaced(operand, calls)) for symbol, operand in rest)
            return Chain(_replaced(first, calls), operands)
        case Power(base, exponent):
            return Power(_replaced(base, calls), exponent)
    return calls.get(node, node) if isinstance(node, Call) else node


def _factored(node: Expression) -> tuple[Expression, Fraction]:
    """R and a known L, perhaps 0, such that `node` is R exp(-L*s)."""
    match node:
        case Call("exp", argument) if "s" in names(argument) and not names(L := _dead_time(node)):
            constant = linear_terms(argument, {"s"}).get(None)
            return Call("exp", constant) if constant else ONE, _value(L, {})
        case Power(base, exponent) if exponent > 0:
            rest, delay = _factored(base)
            return Power(rest, exponent), delay * exponent
        case Chain(first, operations):
            head, delay = _factored(first)
            operands = []
            for symbol, operand in operations:
                rest, own = (operand, Fraction(0)) if symbol == "/" else _factored(operand)
                if symbol in "+-" and own != delay:
                    return node, Fraction(0)
                delay += own if symbol == "*" else 0
                operands.append((symbol, rest))
            return Chain(head, tuple(operands)), delay
    return node, Fraction(0)
