"""An ellipsoid with tilted axes, as the unit ball of new coordinates: p = nominal + L q.

With L L' the covariance, |q| is the Mahalanobis distance. This is the case that Biernacki, Hwang
and Bhattacharyya (1987) leave as a remark in Section V.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cached_property

from robustctl.algebra.expression import Chain, Name, Number, exact
from robustctl.uncertain.model import Model, Parameter
from robustctl.uncertain.substitution import in_terms_of

# L is rounded, so |q| may differ from the distance by this share, which each bound allows for.
FACTOR_ROUNDING = 1e-8
_DIGITS = 60


@dataclass(frozen=True)
class Covariance:
    """`matrix` is positive definite, with a row for each of `parameters`. Others stay nominal."""

    parameters: tuple[Parameter, ...]
    matrix: tuple[tuple[float, ...], ...]

    @cached_property
    def axes(self) -> tuple[Parameter, ...]:
        """The coordinates q. No declared parameter can have such a name."""
        return tuple(Parameter(f"axis {k + 1}", 0.0) for k in range(len(self.matrix)))

    @cached_property
    def factor(self) -> list[list[Fraction]]:
        """The rows of Cholesky's L up to the diagonal, in decimals so that all machines agree."""
        L: list[list[Decimal]] = []
        with localcontext(prec=_DIGITS):
            for i, given in enumerate(self.matrix):
                row: list[Decimal] = []
                L.append(row)
                for j in range(i + 1):
                    rest = Decimal(repr(given[j])) - sum(row[k] * L[j][k] for k in range(j))
                    row.append(rest.sqrt() if i == j else rest / L[j][j])
        return [[exact(float(value)) for value in row] for row in L]

    def whitened(self, model: Model) -> Model:
        """The model written in the `axes`."""
        values = {p.name: Chain(Number(exact(p.nominal)), ()) for p in model.parameters}
        for p, row in zip(self.parameters, self.factor, strict=True):
            pairs = zip(row, self.axes, strict=False)
            terms = (Chain(Number(c), (("*", Name(q.name)),)) for c, q in pairs if c)
            values[p.name] = Chain(Number(exact(p.nominal)), tuple(("+", x) for x in terms))
        plain = {name: value if value.rest else value.first for name, value in values.items()}
        return in_terms_of(model, plain, self.axes)

    def point(self, q: Mapping[str, float]) -> dict[str, float]:
        """The values of `parameters` at these values of the `axes`."""
        steps = [exact(q[axis.name]) for axis in self.axes]
        return {
            p.name: float(exact(p.nominal) + sum(c * x for c, x in zip(row, steps, strict=False)))
            for p, row in zip(self.parameters, self.factor, strict=True)
        }
