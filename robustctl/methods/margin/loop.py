"""The families of characteristic polynomials that a plant and a controller make."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

from robustctl.errors import ProblemError, under
from robustctl.methods.margin.problem import Family, MarginProblem
from robustctl.methods.margin.sampled import discretised
from robustctl.systems.characteristic import (
    VectorFraction,
    characteristic,
    closed_loop,
    vector_fraction,
)
from robustctl.systems.divisors import substituted
from robustctl.systems.expression import exact
from robustctl.systems.model import Model, TransferForm
from robustctl.systems.parameters import Parameter
from robustctl.systems.polynomial import Polynomial


def loop_families(
    plant: Model, controller: Model, positive: bool, free_coefficients: bool
) -> tuple[Family, Family | None]:
    """`MarginProblem.declared` and `MarginProblem.coefficients`."""
    with under("plant"):
        G = discretised(plant)
    with under("controller"):
        K = discretised(controller)
    delta = closed_loop(G, K, positive)
    if is_improper(K) and (
        K.dt
        or _degree(delta.polynomial)
        > sum(_degree(vector_fraction(each).denominator) for each in (G, K))
    ):
        cause = "it needs future samples" if K.dt else "so is the loop gain; add a filter pole"
        raise ProblemError(f"it is improper, and {cause}", "controller")
    parameters = tuple(dict.fromkeys((*G.parameters, *K.parameters)))
    with under("plant"):
        declared = Family(delta.polynomial, parameters, delta.denominators)
    if not free_coefficients:
        return declared, None
    if min(G.inputs, G.outputs) > 1:
        raise ProblemError(
            "only a plant with one input or one output has a vector of coefficients; "
            "declare `parameters` for the entries that are uncertain",
            "perturb",
        )
    freed, entries = freed_plant(nominal_fraction(G))
    coefficients = Family(characteristic(freed, nominal_fraction(K), positive), entries)
    return _ranged(declared), coefficients


def is_improper(model: Model) -> bool:
    if not isinstance(model.form, TransferForm) or model.zoh:
        return False
    fraction = vector_fraction(model)
    return max(map(_degree, fraction.numerators)) > _degree(fraction.denominator)


def _degree(polynomial: Polynomial) -> int:
    return len(polynomial.coefficients("s")) - 1


def polynomial_families(declared: Family, free_coefficients: bool) -> tuple[Family, Family | None]:
    if not free_coefficients:
        return declared, None
    nominal = substituted(declared.polynomial, _nominal(declared.parameters))
    return _ranged(declared), Family(*_freed(nominal, "c", declared.order))


def with_controller(problem: MarginProblem, controller: Model) -> MarginProblem:
    """The same plant in the loop with another controller."""
    if problem.plant is None:
        raise ProblemError("a controller needs a plant, not a polynomial", "polynomial")
    declared, coefficients = loop_families(
        problem.plant, controller, problem.positive_feedback, problem.coefficients is not None
    )
    return replace(problem, declared=declared, coefficients=coefficients, controller=controller)


def nominal_fraction(model: Model) -> VectorFraction:
    fraction, values = vector_fraction(discretised(model)), _nominal(model.parameters)
    numerators = tuple(substituted(numerator, values) for numerator in fraction.numerators)
    return VectorFraction(numerators, substituted(fraction.denominator, values), fraction.shape)


def _ranged(family: Family) -> Family:
    """When the radius is in the coefficients, only parameters with a range still vary."""
    return family.holding(parameter for parameter in family.parameters if not parameter.range)


def _nominal(parameters: Iterable[Parameter]) -> dict[str, Fraction]:
    return {parameter.name: exact(parameter.nominal) for parameter in parameters}


def _freed(nominal: Polynomial, stem: str, order: int) -> tuple[Polynomial, tuple[Parameter, ...]]:
    """The polynomial whose coefficient of s^k, up to `order`, is the parameter `stem`k."""
    values = dict(enumerate(float(c.constant_term) for c in nominal.coefficients("s")[::-1]))
    parameters = tuple(Parameter(f"{stem}{k}", values.get(k, 0.0)) for k in range(order + 1))
    s = Polynomial.variable("s")
    terms = (Polynomial.variable(parameter.name) * s**k for k, parameter in enumerate(parameters))
    return sum(terms, Polynomial({})), parameters


def freed_plant(plant: VectorFraction) -> tuple[VectorFraction, tuple[Parameter, ...]]:
    """The paper's vector p: every coefficient up to the plant's order, zero or not."""
    polynomials = (*plant.numerators, plant.denominator)
    order = max(polynomial.degree() for polynomial in polynomials)
    count = len(plant.numerators)
    stems = ["n"] if count == 1 else [f"n{channel + 1}_" for channel in range(count)]
    freed = [_freed(p, stem, order) for p, stem in zip(polynomials, [*stems, "d"], strict=True)]
    *numerators, denominator = (polynomial for polynomial, _ in freed)
    parameters = tuple(parameter for _, group in freed for parameter in group)
    return VectorFraction(tuple(numerators), denominator), parameters
