"""Matrices as a problem file writes them."""

import math
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Expression, Number
from robustctl.errors import Faults, ProblemError, under
from robustctl.lti.norms import QuadraticCost
from robustctl.reader.brackets import as_rows
from robustctl.reader.calls import called_rows
from robustctl.reader.schema import Context, Spec, as_entry
from robustctl.reader.scope import Scope
from robustctl.uncertain.model import ExpressionMatrix

Rows = list[list[float | str]]


def _rows(value: Any) -> Rows:
    value = as_rows(value)
    if not isinstance(value, list):
        return [[as_entry(value)]]
    if not all(isinstance(row, list) for row in value):
        if len(value) == 1:
            return _rows(value[0])
        raise ProblemError(
            "a flat list could be a row or a column; write [[1, 2]] for a row, "
            "or [[1], [2]] for a column, or diag([1, 2]) for a diagonal"
        )
    rows: Rows = []
    faults = Faults()
    for i, row in enumerate(value):
        with faults.gathered(i):
            if len(row) != len(value[0]):
                counts = f"this row has {len(row)} entries, the first {len(value[0])}"
                raise ProblemError(f"{counts}; look for a missing entry or a decimal comma")
            rows.append(_entries(row))
    faults.raise_any()
    return rows


def _entries(row: list[Any]) -> list[float | str]:
    if (kinds := {*map(type, row)}) <= {float, int}:
        with suppress(OverflowError):
            if math.isfinite(sum(map(abs, row))):
                return [*map(float, row)] if int in kinds else [*row]
    entries: list[float | str] = []
    try:
        entries.extend(map(as_entry, row))
    except ProblemError as error:
        raise ProblemError(error.cause, len(entries)) from None
    return entries


def _matrix(value: Any, info: ValidationInfo) -> Rows:
    context = Context.of(info)
    return _rows(called_rows(value, context.constants, context.parameters))


Matrix = Annotated[Rows, PlainValidator(_matrix)]
"""A list of rows of numbers and expressions; a lone value is 1 x 1."""


def expression_matrix(rows: Rows, scope: Scope) -> ExpressionMatrix:
    numbers = np.zeros((len(rows), len(rows[0]) if rows else 0))
    varying: dict[tuple[int, int], Expression] = {}
    faults = Faults()
    for i, row in enumerate(rows):
        if {*map(type, row)} == {float}:
            numbers[i] = row
            continue
        for j, entry in enumerate(row):
            if not isinstance(entry, str):
                numbers[i, j] = entry
                continue
            with faults.gathered(i, j):
                expression = scope.parse(entry)
                if isinstance(expression, Number):
                    numbers[i, j] = expression.value
                else:
                    varying[i, j] = expression
    faults.raise_any()
    return ExpressionMatrix(numbers, varying)


def constant_matrix(rows: Rows, scope: Scope) -> RealArray:
    matrix = expression_matrix(rows, scope)
    for place in matrix.varying:
        raise ProblemError("this entry cannot depend on a parameter", *place)
    return matrix.numbers


def square_matrix(rows: Rows, scope: Scope, size: int, counted: str) -> RealArray:
    """A size x size matrix, a lone number being that multiple of I; `counted` names the rows."""
    matrix = constant_matrix(rows, scope)
    if matrix.shape == (1, 1):
        return matrix[0, 0] * np.eye(size)
    if matrix.shape != (size, size):
        raise ProblemError(
            f"expected a number or a {size} x {size} matrix, a row for each {counted}, "
            f"but found {matrix.shape[0]} x {matrix.shape[1]}"
        )
    return matrix


class CostSpec(Spec):
    Q: Matrix = [[1.0]]
    R: Matrix = [[1.0]]

    def build(self, scope: Scope, states: int, inputs: int) -> QuadraticCost:
        with under("cost", "Q"):
            Q = square_matrix(self.Q, scope, states, "state")
        with under("cost", "R"):
            R = square_matrix(self.R, scope, inputs, "input")
        with under("cost"):
            return QuadraticCost(Q, R)
