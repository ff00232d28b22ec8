"""The keys of a `margin` problem."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Any, Literal

from robustctl.errors import ProblemError, under
from robustctl.methods.margin.problem import Family, MarginProblem
from robustctl.spec.models import ControllerSpec, ModelSpec
from robustctl.spec.problem import ProblemSpec
from robustctl.spec.schema import Keyword, described
from robustctl.spec.scope import Scope
from robustctl.spec.transfers import Items, TransferWriter
from robustctl.systems.characteristic import VectorFraction, characteristic, vector_fraction
from robustctl.systems.divisors import substituted
from robustctl.systems.expression import exact, names
from robustctl.systems.parameters import Parameter
from robustctl.systems.polynomial import Polynomial
from robustctl.systems.rational import rational


class Schema(ProblemSpec):
    plant: ModelSpec | None = None
    controller: ControllerSpec | None = None
    polynomial: Items | None = None
    perturb: Annotated[Literal["parameters", "coefficients"], Keyword] = "parameters"
    norm: Any = 2
    region: Any = None
    robustify: Any = None

    def build(self, scope: Scope) -> MarginProblem:
        self._refuse_unsupported()
        if self.polynomial is not None:
            if self.plant or self.controller:
                raise ProblemError("give a polynomial, or a plant and a controller", "polynomial")
            with under("polynomial"):
                return self._from_polynomial(self.polynomial, scope)
        if self.plant is None:
            raise ProblemError("give a plant and a controller, or a polynomial", "plant")
        if self.controller is None:
            raise ProblemError("this key is required; write 1 for unity feedback", "controller")
        return self._from_loop(self.plant, self.controller, scope)

    def _refuse_unsupported(self) -> None:
        if self.norm not in (2, "2"):
            raise ProblemError(
                f"only the 2-norm is supported so far, not {described(self.norm)}; "
                "declare ranges to get the largest stable box",
                "norm",
            )
        if self.region is not None:
            raise ProblemError("only the left half-plane is supported so far", "region")
        if self.robustify is not None:
            raise ProblemError("redesigning the controller is not supported yet", "robustify")

    def _from_polynomial(self, items: Items, scope: Scope) -> MarginProblem:
        writer = TransferWriter(scope, (), "s")
        if len(items) == 1 and not isinstance(items[0], tuple):
            expression = scope.parse(items[0], ["s"])
        else:
            try:
                expression = writer.polynomial(items, "polynomial")
            except ProblemError as error:
                raise ProblemError(error.cause, *error.key[1:]) from None
        ratio = rational(expression)
        if (delta := ratio.as_polynomial()) is None:
            divisors = ", ".join(sorted(ratio.denominator.variables))
            raise ProblemError(
                f"this divides by {divisors}, but must be a polynomial in s and affine in the "
                "parameters; multiply through, or declare the quotient as a parameter itself"
            )
        parameters = (*scope.among(names(expression)), *writer.intervals)
        declared, coefficients = self._declared(delta, parameters), None
        if self.perturb == "coefficients":
            nominal = substituted(delta, _nominal(parameters))
            coefficients = Family(*_freed(nominal, "c", declared.order))
        return MarginProblem(declared, coefficients, unused=_unused(scope, parameters))

    def _from_loop(self, plant: ModelSpec, law: ControllerSpec, scope: Scope) -> MarginProblem:
        G = plant.build(scope, "plant")
        with under("plant"):
            plant_fraction = vector_fraction(G)
        K = law.build(scope, "controller")
        parameters = tuple(dict.fromkeys((*G.parameters, *K.parameters)))
        positive = law.feedback == "positive"
        with under("controller"):
            if (K.outputs, K.inputs) != (G.inputs, G.outputs):
                raise ProblemError(
                    f"the plant needs a controller with {G.inputs} row(s) and {G.outputs} "
                    f"column(s), not {K.outputs} and {K.inputs}"
                )
            law_fraction = vector_fraction(K)
            delta = characteristic(plant_fraction, law_fraction, positive)
        controller, coefficients = _at_nominal(law_fraction, parameters), None
        with under("plant"):
            declared = self._declared(delta, parameters)
            if self.perturb == "coefficients":
                freed, entries = _freed_plant(_at_nominal(plant_fraction, parameters))
                coefficients = Family(characteristic(freed, controller, positive), entries)
        return MarginProblem(
            declared, coefficients, controller, positive, _unused(scope, parameters)
        )

    def _declared(self, delta: Polynomial, parameters: tuple[Parameter, ...]) -> Family:
        """When the radius is in the coefficients, only parameters with a range still vary."""
        if self.perturb == "parameters":
            return Family(delta, parameters)
        fixed = _nominal(parameter for parameter in parameters if not parameter.range)
        return Family(substituted(delta, fixed), tuple(p for p in parameters if p.range))


def _nominal(parameters: Iterable[Parameter]) -> dict[str, Fraction]:
    return {parameter.name: exact(parameter.nominal) for parameter in parameters}


def _unused(scope: Scope, used: tuple[Parameter, ...]) -> tuple[str, ...]:
    return tuple(name for name, parameter in scope.parameters.items() if parameter not in used)


def _at_nominal(fraction: VectorFraction, parameters: Iterable[Parameter]) -> VectorFraction:
    values = _nominal(parameters)
    numerators = tuple(substituted(numerator, values) for numerator in fraction.numerators)
    return VectorFraction(numerators, substituted(fraction.denominator, values))


def _freed(nominal: Polynomial, stem: str, order: int) -> tuple[Polynomial, tuple[Parameter, ...]]:
    """The polynomial whose coefficient of s^k, up to `order`, is the parameter `stem`k."""
    values = dict(enumerate(float(c.constant_term) for c in nominal.coefficients("s")[::-1]))
    parameters = tuple(Parameter(f"{stem}{k}", values.get(k, 0.0)) for k in range(order + 1))
    s = Polynomial.variable("s")
    terms = (Polynomial.variable(parameter.name) * s**k for k, parameter in enumerate(parameters))
    return sum(terms, Polynomial({})), parameters


def _freed_plant(plant: VectorFraction) -> tuple[VectorFraction, tuple[Parameter, ...]]:
    """The paper's vector p: every coefficient up to the plant's order, zero or not."""
    polynomials = (*plant.numerators, plant.denominator)
    order = max(polynomial.degree() for polynomial in polynomials)
    count = len(plant.numerators)
    stems = ["n"] if count == 1 else [f"n{channel + 1}_" for channel in range(count)]
    freed = [_freed(p, stem, order) for p, stem in zip(polynomials, [*stems, "d"], strict=True)]
    *numerators, denominator = (polynomial for polynomial, _ in freed)
    parameters = tuple(parameter for _, group in freed for parameter in group)
    return VectorFraction(tuple(numerators), denominator), parameters
