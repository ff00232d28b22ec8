"""Written models made from others: with new ranges, with a factor, or in a shifted variable."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np

from robustctl.algebra.expression import Call, Chain, Expression, Name, Number, Power, exact, names
from robustctl.uncertain.model import (
    ConnectedForm,
    DescriptorForm,
    ExpressionMatrix,
    Model,
    Parameter,
    Part,
    TransferForm,
)


def expressions(model: Model) -> Iterator[Expression]:
    """Every entry that is more than a number, those of its parts included."""
    form = model.form
    if isinstance(form, TransferForm):
        yield from (entry for row in form.entries for entry in row)
    elif isinstance(form, ConnectedForm):
        for part in form.parts:
            yield from expressions(part.model)
    else:
        for field in fields(form):
            yield from getattr(form, field.name).varying.values()


def with_parameters(model: Model, parameters: Mapping[str, Parameter]) -> Model:
    """Each parameter is replaced by the one of its name."""
    form = model.form
    if isinstance(form, ConnectedForm):
        parts = (replace(p, model=with_parameters(p.model, parameters)) for p in form.parts)
        form = replace(form, parts=tuple(parts))
    return replace(model, form=form, parameters=tuple(parameters[p.name] for p in model.parameters))


def replaced(node: Expression, values: Mapping[str, Expression]) -> Expression:
    """With an expression in the place of each of these names."""
    match node:
        case Name(name):
            return values.get(name, node)
        case Chain(first, rest):
            terms = tuple((op, replaced(x, values)) for op, x in rest)
            return Chain(replaced(first, values), terms)
        case Power(base, exponent):
            return Power(replaced(base, values), exponent)
        case Call(function, argument):
            return Call(function, replaced(argument, values))
    return node


def in_terms_of(
    model: Model, values: Mapping[str, Expression], parameters: Sequence[Parameter]
) -> Model:
    """`values` gives each of the model's parameters as an expression in these new ones."""
    return rewritten(model, lambda entry: replaced(entry, values), parameters)


def rewritten(
    model: Model, rewrite: Callable[[Expression], Expression], parameters: Sequence[Parameter]
) -> Model:
    """Each entry of a part with parameters is rewritten, in terms of these new ones."""
    form = model.form
    if not model.parameters:
        return model
    if isinstance(form, TransferForm):
        form = replace(form, entries=tuple(tuple(map(rewrite, row)) for row in form.entries))
    elif isinstance(form, ConnectedForm):
        parts = (replace(p, model=rewritten(p.model, rewrite, parameters)) for p in form.parts)
        form = replace(form, parts=tuple(parts))
    else:
        matrices = (getattr(form, field.name) for field in fields(form))
        form = type(form)(
            *(replace(M, varying={at: rewrite(x) for at, x in M.varying.items()}) for M in matrices)
        )
    model = replace(model, form=form)
    used = frozenset().union(*map(names, expressions(model)))
    return replace(model, parameters=tuple(p for p in parameters if p.name in used))


def times(model: Model, factor: Expression) -> Model:
    """A transfer form with each entry multiplied."""
    assert isinstance(model.form, TransferForm)
    rows = (tuple(Chain(entry, (("*", factor),)) for entry in row) for row in model.form.entries)
    return replace(model, form=replace(model.form, entries=tuple(rows)))


def shifted(model: Model, decay: float) -> Model:
    """G(s - decay) of a continuous model, whose poles are those of G moved right by `decay`."""
    form, a = model.form, Number(exact(decay))

    def moved(node: Expression) -> Expression:
        return replaced(node, {"s": Chain(Name("s"), (("-", a),))})

    if isinstance(form, TransferForm):
        form = replace(form, entries=tuple(tuple(map(moved, row)) for row in form.entries))
    elif isinstance(form, ConnectedForm):
        parts = (replace(part, model=shifted(part.model, decay)) for part in form.parts)
        form = replace(form, parts=tuple(parts))
    else:
        E = (
            form.E
            if isinstance(form, DescriptorForm)
            else ExpressionMatrix(np.eye(form.A.shape[0]))
        )
        varying = {
            place: Chain(form.A.entry(*place), (("+", Chain(a, (("*", E.entry(*place)),))),))
            for place in {*form.A.varying, *E.varying}
        }
        form = replace(form, A=ExpressionMatrix(form.A.numbers + decay * E.numbers, varying))
    result, gain = replace(model, form=form), Number(exact(math.exp(decay * model.delay)))
    if not model.delay:
        return result
    return times(result, gain) if isinstance(form, TransferForm) else _amplified(result, gain)


def _amplified(model: Model, gain: Expression) -> Model:
    u, v, y = (
        tuple(f"{letter}{k}" for k in range(count))
        for letter, count in (("u", model.inputs), ("v", model.outputs), ("y", model.outputs))
    )
    factor = Model(TransferForm(((gain,),), "s"))
    parts = [Part(factor, (a,), (b,)) for a, b in zip(v, y, strict=True)]
    form = ConnectedForm((Part(model.without_delay(), u, v), *parts), u, y)
    return Model(form, model.parameters, delay=model.delay)
