"""Where a written model ceases to exist: outside a function's domain, or at a zero divisor."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from robustctl.algebra.expression import Call, Chain, Expression, Power, children, evaluate, names
from robustctl.errors import ProblemError
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.polynomial.family import MarginProblem
from robustctl.uncertain.rewriting import text
from robustctl.uncertain.substitution import expressions

# A quantity vanishes at a point if it is NEARER times its value one STEP before, along the ray.
STEP, NEARER = 1e-3, 1e-3
_HALVINGS = 52
Point = Mapping[str, float]


class ModelLimit(NamedTuple):
    """A result's `vanishing_denominator` and `domain_limit`."""

    denominator: str | None = None
    domain: str | None = None


def along(centre: Point, point: Point, share: float) -> dict[str, float]:
    return {name: value + share * (point[name] - value) for name, value in centre.items()}


class Domain:
    """The calls and the divisors of a loop that hold parameters, inner ones first."""

    def __init__(self, loop: FeedbackLoop | MarginProblem) -> None:
        known = {p.name for p in loop.parameters}
        models = [loop.polynomial] if loop.polynomial else [loop.plant, loop.controller]
        nodes = [node for m in models if m for e in expressions(m) for node in _nodes(e)]
        calls = (node for node in nodes if isinstance(node, Call) and names(node) & known)
        divisors = (d for node in nodes for d in _divisors(node) if names(d) and names(d) <= known)
        self.calls, self.divisors = list(dict.fromkeys(calls)), list(dict.fromkeys(divisors))

    def limit(self, centre: Point, point: Point) -> ModelLimit | None:
        """What ends the model at `point`, on the way from `centre`; None if nothing does."""
        for call in self.calls:
            try:
                if "s" not in names(call):
                    evaluate(call, point)
                elif evaluate(call.argument, {**point, "s": 2.0**60}) > evaluate(
                    call.argument, {**point, "s": 0.0}
                ):
                    return ModelLimit(domain=f"the dead time in {text(call)} turns negative")
            except ProblemError:
                return ModelLimit(domain=f"{text(call)} leaves its domain")
        before = along(centre, point, 1 - STEP)
        for divisor in self.divisors:
            try:
                if abs(evaluate(divisor, point)) <= NEARER * abs(evaluate(divisor, before)):
                    return ModelLimit(denominator=text(divisor))
            except ProblemError:
                return ModelLimit(denominator=text(divisor))
        return None

    def zero_between(self, start: Point, end: Point) -> dict[str, float] | None:
        """The nearest zero of the divisors that differ in sign at the two ends."""
        shares = []
        for divisor in self.divisors:
            with suppress(ProblemError):
                sign, low, high = evaluate(divisor, start) > 0, 0.0, 1.0
                if (evaluate(divisor, end) > 0) == sign:
                    continue
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    is_before = (evaluate(divisor, along(start, end, middle)) > 0) == sign
                    low, high = (middle, high) if is_before else (low, middle)
                shares.append(high)
        return along(start, end, min(shares)) if shares else None


def _nodes(node: Expression) -> Iterator[Expression]:
    for child in children(node):
        yield from _nodes(child)
    yield node


def _divisors(node: Expression) -> Iterator[Expression]:
    if isinstance(node, Chain):
        yield from (f for symbol, operand in node.rest if symbol == "/" for f in _factors(operand))
    elif isinstance(node, Power) and node.exponent < 0:
        yield from _factors(node.base)
    elif isinstance(node, Call) and node.function == "tan":
        yield Call("cos", node.argument)


def _factors(node: Expression) -> Iterator[Expression]:
    if isinstance(node, Power):
        yield from _factors(node.base) if node.exponent > 0 else ()
    elif isinstance(node, Chain) and all(symbol in "*/" for symbol, _ in node.rest):
        for factor in (node.first, *(x for symbol, x in node.rest if symbol == "*")):
            yield from _factors(factor)
    else:
        yield node
