"""A schedule as a result holds it: polynomials in a variable, and one controller written in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Expression, Name
from robustctl.algebra.parser import parse
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import Controller
from robustctl.methods.loopshape.problem import Scheduling
from robustctl.uncertain.model import ExpressionMatrix, Model, Parameter, StateForm
from robustctl.uncertain.tunable import Basis, MatrixBasis


@dataclass(frozen=True)
class Pid:
    """Kp (1 + 1 / (Ti s) + Td s / (filter s + 1))."""

    Kp: float
    Ti: float
    Td: float
    filter: float | None

    @classmethod
    def of(cls, basis: Basis, parameters: RealArray) -> "Pid | None":
        terms = dict(zip(basis.terms, parameters.tolist(), strict=False))
        if not terms.get("kp"):
            return None
        Kp, ki = terms["kp"], terms.get("ki")
        return cls(Kp, Kp / ki if ki else np.inf, terms.get("kd", 0.0) / Kp, basis.filter)


@dataclass(frozen=True)
class OperatingPoint:
    at: float
    parameters: RealArray
    controller: Controller
    pid: Pid | None


@dataclass(frozen=True)
class Schedule:
    """The parameters are the sum of `coefficients`[k] t^k, where t is -1 and 1 at the ends of
    the `range` of the `variable`. `controller` has the keys of a model that is written in it.
    """

    variable: str
    range: tuple[float, float]
    coefficients: RealArray
    points: tuple[OperatingPoint, ...]
    controller: dict[str, Any]

    @classmethod
    def of(cls, scheduling: Scheduling, basis: Basis, x: RealArray) -> "Schedule":
        """From the Bernstein coefficients that the design moves."""
        coefficients = scheduling.to_powers @ x.reshape(-1, len(basis))
        ends, points = (scheduling.points[0], scheduling.points[-1]), []
        for value in scheduling.points:
            rho = _evaluated(coefficients, ends, value)
            points.append(OperatingPoint(value, rho, basis.controller(rho), Pid.of(basis, rho)))
        keys = _controller_keys(basis, coefficients, position_text(scheduling.variable, ends))
        return cls(scheduling.variable, ends, coefficients, tuple(points), keys)

    def parameters_at(self, value: float) -> RealArray:
        return _evaluated(self.coefficients, self.range, value)

    def model(self, variable: Parameter) -> Model:
        """`controller` as it is written, for u = -K y."""
        keys = self.controller
        if keys.keys() != {*"ABCD", "dt", "feedback"} or keys["feedback"] != "negative":
            raise ProblemError("the scheduled controller is not as loopshape writes it")
        known: dict[str, Expression] = {self.variable: Name(self.variable)}

        def matrix(name: str, *shape: int) -> ExpressionMatrix:
            entries = np.array(keys[name], dtype=object).reshape(shape)
            texts = {at: parse(e, known) for at, e in np.ndenumerate(entries) if isinstance(e, str)}
            for at in texts:
                entries[at] = 0
            return ExpressionMatrix(
                entries.astype(float), {(i, j): e for (i, j), e in texts.items()}
            )

        n = len(keys["A"])
        form = StateForm(matrix("A", n, n), matrix("B", n, 1), matrix("C", 1, n), matrix("D", 1, 1))
        return Model(form, (variable,), keys["dt"])


def position_text(variable: str, ends: tuple[float, float]) -> str:
    centre, half = ends[0] / 2 + ends[1] / 2, ends[1] / 2 - ends[0] / 2
    return f"({variable} {'+' if centre < 0 else '-'} {abs(centre)!r})/{half!r}"


def extremes(coefficients: RealArray) -> RealArray:
    """The least and the largest value of a polynomial in t, from -1 to 1."""
    stationary = np.roots(polynomial.polyder(coefficients)[::-1]).real.clip(-1, 1)
    values = polynomial.polyval(np.append(stationary, [-1, 1]), coefficients)
    return np.array([values.min(), values.max()])


def _evaluated(coefficients: RealArray, ends: tuple[float, float], value: float) -> RealArray:
    t = (value - (ends[0] / 2 + ends[1] / 2)) / (ends[1] / 2 - ends[0] / 2)
    return np.asarray(polynomial.polyval(t, coefficients))


def _controller_keys(basis: Basis, coefficients: RealArray, t: str) -> dict[str, Any]:
    """The gains act before the states, so that an integrator's output never jumps with them."""
    shared = MatrixBasis(basis, np.ones((1, 1), bool), basis.lower, basis.upper)
    terms = [shared.controller(row).negative for row in coefficients]

    def column(name: str) -> list[list[str]]:
        rows = np.hstack([getattr(K, name) for K in terms]).tolist()
        return [[f" + {t}*(".join(map(repr, row)) + ")" * (len(row) - 1)] for row in rows]

    A, C = terms[0].A.tolist(), terms[0].C.tolist()
    return {
        "A": A,
        "B": column("B"),
        "C": C,
        "D": column("D"),
        "feedback": "negative",
        "dt": basis.dt,
    }
