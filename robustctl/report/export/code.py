"""The law as Python and MATLAB source, and what those share with C.

The feedback sign is built in: the function takes the measurement and gives the control.
"""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from robustctl.errors import ProblemError
from robustctl.lti.interconnect import block_diagonal, delay_line, series
from robustctl.lti.statespace import StateSpace
from robustctl.report.export.law import Law
from robustctl.report.export.modal import in_float

_WIDTH = 96
_MOST_DELAY_STATES = 2000
_USE = "Pass the measurement y, and apply u as it is, with no minus."


def python_source(law: Law, name: str) -> bytes:
    K, (y, u, usage) = stepped_system(law), signals(law)
    steps = bool(K.dt) or not K.order
    use = [f"Call step{period(K)}.", usage] if steps else ["Export with --dt for a step function."]
    lines = ['"""', *comment([*law.heading, *use]), '"""', "", f"DT = {K.dt!r}"]
    if not law.polynomials:
        update = "next x" if K.dt else "dx/dt"
        sign = "" if law.model else ", with the feedback sign included"
        lines.append(f"# {update} = A x + B {y}, {u} = C x + D {y}{sign}")
        lines += indented([f"{key} = {(getattr(K, key) + 0.0).tolist()!r}" for key in "ABCD"], 0)
    if steps:
        outputs, updates = equations(law, "self.x")
        lines += ["", "", f"class {name[0].upper()}{name[1:]}:", "    def __init__(self):"]
        lines += [f"        self.x = [0.0] * {K.order}", "", f"    def step(self, {y}):"]
        body = [f"{u} = [{', '.join(outputs)}]", f"self.x = [{', '.join(updates)}]", f"return {u}"]
        lines += indented(body, 8)
    return joined(lines)


def matlab_source(law: Law, name: str) -> bytes:
    """A script that leaves one struct, and needs no toolbox."""
    K, (y, u, usage) = stepped_system(law), signals(law)
    fields: dict[str, Any] = {key: getattr(K, key) for key in "ABCD"}
    use = [
        f"{'next x' if K.dt else 'dx/dt'} = A x + B {y}, {u} = C x + D {y}. {usage}",
        f"With the Control System Toolbox: K = ss({', '.join(f'{name}.{x}' for x in 'ABCD')}, "
        f"{name}.Ts).",
    ]
    if law.follows_reference:
        use.append("The sign is in K, so the loop round G is feedback(G, K, +1).")
    if law.polynomials:
        fields = vars(law.polynomials)
        use = [
            f"u(i) is the sum over k of coefficients(i, k) times prod(y(:)'.^powers(k, :)). {usage}"
        ]
    # The sentence on a polynomial law is ours, and has signs that `comment` would take out.
    heading = comment(law.heading) + [line for text in use for line in textwrap.wrap(text, _WIDTH)]
    lines = [*(f"% {line}" for line in heading), "", f"{name} = struct();"]
    for key, M in fields.items():
        rows = ";\n    ".join(", ".join(map(repr, row)) for row in (M + 0.0).tolist())
        lines.append(f"{name}.{key} = {f'[{rows}]' if M.size else f'zeros{M.shape}'};")
    return joined([*lines, f"{name}.Ts = {K.dt or 0!r};"])


def signals(law: Law) -> tuple[str, str, str]:
    """The names of the step function's input and output, and how to use them."""
    return ("u", "y", "Pass the input u, and read the output y.") if law.model else ("y", "u", _USE)


def stepped_system(law: Law) -> StateSpace:
    """A model's dead times become states."""
    G = law.controller.positive
    if not (law.model and (dead := law.model.dead_times).by_entry(*G.D.shape).any()):
        return G
    if not (dt := G.dt):
        raise ProblemError("code holds a dead time as samples; give the sample time with --dt")
    sides = dead.inputs or (dead.common,) * G.inputs, dead.outputs or (0.0,) * G.outputs
    if sum(map(sum, sides)) / dt > _MOST_DELAY_STATES:
        raise ProblemError(f"the dead time needs over {_MOST_DELAY_STATES} states; export as mat")
    before, after = (
        block_diagonal(*(delay_line(round(delay / dt), 1, dt) for delay in side)) for side in sides
    )
    return series(series(before, G), after)


def period(K: StateSpace) -> str:
    return f" every {K.dt!r} s" if K.dt else " for each measurement"


def equations(law: Law, state: str) -> tuple[list[str], list[str]]:
    """The outputs, and the next states or in modal form their changes, for C and Python alike."""
    K = stepped_system(law)
    inputs = [f"{signals(law)[0]}[{j}]" for j in range(K.inputs)]
    if law.polynomials:
        terms = ["*".join(np.repeat(inputs, powers)) for powers in law.polynomials.powers]
        return [weighted_sum(row, terms, law.is_single) for row in law.polynomials.coefficients], []
    terms = [*(f"{state}[{j}]" for j in range(K.order)), *inputs]
    A = K.A - np.eye(K.order) if law.is_modal else K.A
    outputs, updates = (
        [weighted_sum(row, terms, law.is_single) for row in np.hstack(pair)]
        for pair in ((K.C, K.D), (A, K.B))
    )
    return outputs, updates


def weighted_sum(coefficients: Iterable[float], terms: Sequence[str], single: bool) -> str:
    pairs = zip(coefficients, terms, strict=True)
    products = [f"{literal(c, single)}*{term}" for c, term in pairs if c]
    return " + ".join(products).replace("+ -", "- ") or literal(0.0, single)


def literal(value: float, single: bool) -> str:
    """Digits that read back as exactly this double, or as the nearest float."""
    return f"{in_float(np.array(value)):.8e}f" if single else repr(float(value))


def comment(paragraphs: Sequence[str]) -> list[str]:
    """A title must not be able to end the comment that it is in."""
    safe = (re.sub(r"[^\w .,:;()+=<>'`%/-]", " ", text, flags=re.ASCII) for text in paragraphs)
    return [line for text in safe for line in textwrap.wrap(text, _WIDTH)]


def indented(statements: Sequence[str], depth: int) -> list[str]:
    wrapper = textwrap.TextWrapper(
        _WIDTH, " " * depth, " " * (depth + 4), break_long_words=False, break_on_hyphens=False
    )
    return [line for statement in statements for line in wrapper.wrap(statement)]


def joined(lines: Sequence[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode("ascii")
