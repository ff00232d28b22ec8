"""Matrices whose entries may depend on parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robustctl.errors import ProblemError, under
from robustctl.systems.arrays import RealArray
from robustctl.systems.expression import Expression, Number, evaluate, exact, names
from robustctl.systems.rational import rational


@dataclass(frozen=True, eq=False)
class ExpressionMatrix:
    """`numbers`, except at the places in `varying`; large models are nearly all numbers."""

    numbers: RealArray
    varying: Mapping[tuple[int, int], Expression] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(names, self.varying.values()))

    def entry(self, row: int, column: int) -> Expression:
        return self.varying.get((row, column)) or Number(exact(self.numbers[row, column]))

    def at(self, values: Mapping[str, float]) -> RealArray:
        matrix = self.numbers.copy()
        for place, expression in self.varying.items():
            with under(*place):
                matrix[place] = evaluate(expression, values)
        return matrix

    def slopes(
        self, parameters: Sequence[str], fixed: Mapping[str, float] | None = None
    ) -> RealArray:
        """The stack of M_i in M(q) = M(0) + sum q_i M_i; an error unless M is affine in q."""
        slopes = np.zeros((len(parameters), *self.shape))
        for place, expression in self.varying.items():
            with under(*place):
                entry = rational(expression, fixed).as_polynomial()
                if entry is None or entry.degree() > 1:
                    raise ProblemError(
                        f"this entry must be affine in {', '.join(sorted(names(expression)))}; "
                        "declare a product or a quotient of parameters as a parameter itself"
                    )
            slopes[:, *place] = [float(entry.coefficient_of(name)) for name in parameters]
        return slopes
