"""Polynomials in several named variables, with exact rational coefficients."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction

from robustctl.errors import ProblemError

Monomial = tuple[tuple[str, int], ...]
"""Pairs of variable and power, sorted by variable. The constant monomial is ()."""

MAX_DEGREE = 1000
MAX_TERM_PRODUCTS = 2_000_000


class Polynomial:
    """Immutable. Exact, so that whether a coefficient vanishes is a fact and not a tolerance."""

    __slots__ = ("terms",)

    def __init__(self, terms: Mapping[Monomial, Fraction]) -> None:
        self.terms = {monomial: value for monomial, value in terms.items() if value}

    @classmethod
    def constant(cls, value: Fraction | int) -> "Polynomial":
        return cls({(): Fraction(value)})

    @classmethod
    def variable(cls, name: str) -> "Polynomial":
        return cls({((name, 1),): Fraction(1)})

    def __repr__(self) -> str:
        return f"Polynomial({self.terms})"

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __neg__(self) -> "Polynomial":
        return self.scaled(Fraction(-1))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        total = dict(self.terms)
        for monomial, value in other.terms.items():
            total[monomial] = total[monomial] + value if monomial in total else value
        return Polynomial(total)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        if len(self.terms) * len(other.terms) > MAX_TERM_PRODUCTS:
            raise ProblemError(f"expanding this takes over the limit of {MAX_TERM_PRODUCTS} terms")
        product: defaultdict[Monomial, Fraction] = defaultdict(Fraction)
        for left, left_value in self.terms.items():
            for right, right_value in other.terms.items():
                product[_monomial_product(left, right)] += left_value * right_value
        return Polynomial(product)

    def __pow__(self, exponent: int) -> "Polynomial":
        if exponent * self.degree() > MAX_DEGREE:
            raise ProblemError(f"the degree is above the limit of {MAX_DEGREE}")
        return math.prod([self] * exponent, start=Polynomial.constant(1))

    def scaled(self, factor: Fraction) -> "Polynomial":
        return Polynomial({monomial: value * factor for monomial, value in self.terms.items()})

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for monomial in self.terms for name, _ in monomial)

    @property
    def constant_term(self) -> Fraction:
        return self.terms.get((), Fraction(0))

    def degree(self) -> int:
        """The total degree; 0 for the zero polynomial."""
        return max((sum(power for _, power in monomial) for monomial in self.terms), default=0)

    def coefficient_of(self, name: str) -> Fraction:
        """The coefficient of the term that is the variable `name` alone."""
        return self.terms.get(((name, 1),), Fraction(0))

    def coefficients(self, name: str) -> list["Polynomial"]:
        """The coefficients of the powers of `name`, highest first; never an empty list."""
        by_power: defaultdict[int, dict[Monomial, Fraction]] = defaultdict(dict)
        for monomial, value in self.terms.items():
            others = tuple(pair for pair in monomial if pair[0] != name)
            by_power[dict(monomial).get(name, 0)][others] = value
        return [Polynomial(by_power[power]) for power in range(max(by_power, default=0), -1, -1)]


def _monomial_product(left: Monomial, right: Monomial) -> Monomial:
    if not left or not right:
        return left or right
    return tuple(sorted((Counter(dict(left)) + Counter(dict(right))).items()))
