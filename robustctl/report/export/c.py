"""The law in C89, with no library and no allocation. The feedback sign is built in."""

import numpy as np

from robustctl.errors import ProblemError
from robustctl.report.export.code import (
    comment,
    equations,
    indented,
    joined,
    literal,
    period,
    signals,
    stepped_system,
    weighted_sum,
)
from robustctl.report.export.law import Law


def c_source(law: Law, name: str, header: str | None = None) -> bytes:
    """It stands alone unless it is given the name of its `header`."""
    K, real = stepped_system(law), law.precision
    init, step, *follow = _signatures(law, name)
    fields = ("x", "carry") if law.is_single else ("x",)
    zero = literal(0.0, law.is_single)
    cleared = [f"state->{x}[{i}] = {zero};" for x in fields for i in range(max(K.order, 1))]
    lines = [
        *_heading(law, name),
        *([f'#include "{header}"'] if header else _declarations(law, name)),
        *_function(init, cleared),
        *_function(step, _step(law)),
    ]
    for signature in follow:
        offsets = (f"offset[{j}] = y[{j}] - r[{j}];" for j in range(K.inputs))
        body = [f"{real} offset[{K.inputs}];", *offsets, f"{name}_step(state, offset, u);"]
        lines += _function(signature, body)
    return joined(lines)


def c_header(law: Law, name: str) -> bytes:
    guard = f"ROBUSTCTL_{name}_H"
    return joined(
        [
            *_heading(law, name),
            *(f"#ifndef {guard}", f"#define {guard}", ""),
            *("#ifdef __cplusplus", 'extern "C" {', "#endif", ""),
            *_declarations(law, name),
            *("", "#ifdef __cplusplus", "}", "#endif", "", "#endif"),
        ]
    )


def _heading(law: Law, name: str) -> list[str]:
    K = stepped_system(law)
    if K.order and not K.dt:
        raise ProblemError("C code runs in discrete time; give the sample time with --dt")
    use = [f"Call {name}_init once, then {name}_step{period(K)}.", signals(law)[2]]
    if law.follows_reference:
        use.append(
            f"To follow a reference r, call {name}_step_reference in its place. "
            "Pass neither function the error r-y, which would reverse the feedback."
        )
    if law.is_single and K.order:
        use.append("Compile without -ffast-math, which drops the carry of the states' sums.")
    return ["/*", *(f" * {line}" for line in comment([*law.heading, *use])), " */", ""]


def _signatures(law: Law, name: str) -> list[str]:
    (y, u, _), real, state = signals(law), law.precision, f"{name}_state *state"
    ends = f"const {real} *{y}, {real} *{u}"
    follow = f"void {name}_step_reference({state}, const {real} *r, {ends})"
    both = [f"void {name}_init({state})", f"void {name}_step({state}, {ends})"]
    return [*both, follow] if law.follows_reference else both


def _declarations(law: Law, name: str) -> list[str]:
    K, macro = stepped_system(law), name.upper()
    size = max(K.order, 1)
    carry = f"    float carry[{size}]; /* what rounding has kept out of x so far */"
    return [
        f"#define {macro}_INPUTS {K.inputs}",
        f"#define {macro}_OUTPUTS {K.outputs}",
        f"#define {macro}_STATES {K.order}",
        *([f"#define {macro}_DT {K.dt!r}"] if K.dt else []),
        *("", "typedef struct {", f"    {law.precision} x[{size}];"),
        *([carry] if law.is_single else []),
        *(f"}} {name}_state;", ""),
        *(f"{signature};" for signature in _signatures(law, name)),
    ]


def _function(signature: str, body: list[str]) -> list[str]:
    return ["", signature, "{", *indented(body, 4), "}"]


def _step(law: Law) -> list[str]:
    K, (y, u, _), real = stepped_system(law), signals(law), law.precision
    outputs, updates = equations(law, "state->x")
    new, result = "change" if law.is_modal else "next", "out" if law.limits is None else "limited"
    body = [
        *([f"{real} {new}[{K.order}];"] if K.order else []),
        *(["float sum;"] if K.order and law.is_single else []),
        *(f"{real} {array}[{K.outputs}];" for array in dict.fromkeys(("out", result))),
        "(void)state;",
        f"(void){y};",
        *(f"out[{i}] = {value};" for i, value in enumerate(outputs)),
    ]
    for i, ends in enumerate(() if law.limits is None else law.limits):
        body.append(f"limited[{i}] = out[{i}];")
        for relation, end in zip("<>", ends, strict=True):
            if np.isfinite(end):
                limit = literal(end, law.is_single)
                body.append(f"if (out[{i}] {relation} {limit}) limited[{i}] = {limit};")
    body += [f"{new}[{i}] = {value};" for i, value in enumerate(updates)]
    excess = [f"(limited[{i}] - out[{i}])" for i in range(K.outputs)]
    for i, row in enumerate(() if law.tracking is None else law.tracking):
        body.append(f"{new}[{i}] += {weighted_sum(row, excess, law.is_single)};")
    for i in range(K.order):
        x = f"state->x[{i}]"
        if law.is_single:  # Kahan's sum: an integrator would otherwise stall on a small error.
            body += [
                f"change[{i}] += state->carry[{i}];",
                f"sum = {x} + change[{i}];",
                f"state->carry[{i}] = change[{i}] - (sum - {x});",
                f"{x} = sum;",
            ]
        else:
            body.append(f"{x} {'+=' if law.is_modal else '='} {new}[{i}];")
    return body + [f"{u}[{i}] = {result}[{i}];" for i in range(K.outputs)]
