"""The law as a step function in C and in Python, neither with any dependency.

The feedback sign is built in: the function takes the measurement and gives the control.
"""

import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from robustctl.errors import ProblemError
from robustctl.lti.interconnect import block_diagonal, delay_line, series
from robustctl.lti.statespace import StateSpace
from robustctl.report.export.law import Law

_WIDTH = 96
_MOST_DELAY_STATES = 2000
_USE = "Pass the measurement y, and apply u as it is, with no minus."


def c_source(law: Law, name: str) -> bytes:
    K, macro = _system(law), name.upper()
    y, u, use = _signals(law)
    if K.order and not K.dt:
        raise ProblemError("C code runs in discrete time; give the sample time with --dt")
    outputs, updates = _equations(law, "state->x")
    signature = f"void {name}_step({name}_state *state, const double *{y}, double *{u})"
    body = [
        *([f"double next[{K.order}];"] if K.order else []),
        f"double out[{K.outputs}];",
        "(void)state;",
        f"(void){y};",
        *(f"out[{i}] = {value};" for i, value in enumerate(outputs)),
        *(f"next[{i}] = {value};" for i, value in enumerate(updates)),
        *(f"state->x[{i}] = next[{i}];" for i in range(K.order)),
        *(f"{u}[{i}] = out[{i}];" for i in range(K.outputs)),
    ]
    calls = f"Call {name}_init once, then {name}_step{_period(K)}."
    lines = [
        *("/*", *(f" * {line}" for line in _comment([*law.notes, calls, use])), " */", ""),
        f"#define {macro}_INPUTS {K.inputs}",
        f"#define {macro}_OUTPUTS {K.outputs}",
        f"#define {macro}_STATES {K.order}",
        *([f"#define {macro}_DT {K.dt!r}"] if K.dt else []),
        *("", "typedef struct {", f"    double x[{max(K.order, 1)}];", f"}} {name}_state;", ""),
        *(f"void {name}_init({name}_state *state);", f"{signature};", ""),
        *(f"void {name}_init({name}_state *state)", "{"),
        *(f"    state->x[{i}] = 0.0;" for i in range(max(K.order, 1))),
        *("}", "", signature, "{", *_indented(body, 4), "}"),
    ]
    return _joined(lines)


def python_source(law: Law, name: str) -> bytes:
    K, (y, u, usage) = _system(law), _signals(law)
    steps = bool(K.dt) or not K.order
    use = [f"Call step{_period(K)}.", usage] if steps else ["Export with --dt for a step function."]
    lines = ['"""', *_comment([*law.notes, *use]), '"""', "", f"DT = {K.dt!r}"]
    if not law.polynomials:
        update = "next x" if K.dt else "dx/dt"
        sign = "" if law.model else ", with the feedback sign included"
        lines.append(f"# {update} = A x + B {y}, {u} = C x + D {y}{sign}")
        lines += _indented([f"{key} = {(getattr(K, key) + 0.0).tolist()!r}" for key in "ABCD"], 0)
    if steps:
        outputs, updates = _equations(law, "self.x")
        lines += ["", "", f"class {name[0].upper()}{name[1:]}:", "    def __init__(self):"]
        lines += [f"        self.x = [0.0] * {K.order}", "", f"    def step(self, {y}):"]
        body = [f"{u} = [{', '.join(outputs)}]", f"self.x = [{', '.join(updates)}]", f"return {u}"]
        lines += _indented(body, 8)
    return _joined(lines)


def _signals(law: Law) -> tuple[str, str, str]:
    """The names of the step function's input and output, and how to use them."""
    return ("u", "y", "Pass the input u, and read the output y.") if law.model else ("y", "u", _USE)


def _system(law: Law) -> StateSpace:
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


def _period(K: StateSpace) -> str:
    return f" every {K.dt!r} s" if K.dt else " for each measurement"


def _equations(law: Law, state: str) -> tuple[list[str], list[str]]:
    """The outputs and the next states, as expressions that read the same in both languages."""
    K = _system(law)
    inputs = [f"{_signals(law)[0]}[{j}]" for j in range(K.inputs)]
    if law.polynomials:
        terms = ["*".join(np.repeat(inputs, powers)) for powers in law.polynomials.powers]
        return [_sum(row, terms) for row in law.polynomials.coefficients], []
    terms = [*(f"{state}[{j}]" for j in range(K.order)), *inputs]
    outputs, updates = np.hstack([K.C, K.D]), np.hstack([K.A, K.B])
    return [_sum(row, terms) for row in outputs], [_sum(row, terms) for row in updates]


def _sum(coefficients: Iterable[float], terms: Sequence[str]) -> str:
    products = [f"{float(c)!r}*{term}" for c, term in zip(coefficients, terms, strict=True) if c]
    return " + ".join(products).replace("+ -", "- ") or "0.0"


def _comment(paragraphs: Sequence[str]) -> list[str]:
    """A title must not be able to end the comment that it is in."""
    safe = (re.sub(r"[^\w .,:;()+=<>'`%/-]", " ", text, flags=re.ASCII) for text in paragraphs)
    return [line for text in safe for line in textwrap.wrap(text, _WIDTH)]


def _indented(statements: Sequence[str], depth: int) -> list[str]:
    wrapper = textwrap.TextWrapper(
        _WIDTH, " " * depth, " " * (depth + 4), break_long_words=False, break_on_hyphens=False
    )
    return [line for statement in statements for line in wrapper.wrap(statement)]


def _joined(lines: Sequence[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode("ascii")
