"""The exact characteristic polynomial of a loop, in s and the parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from robustctl.errors import ProblemError, under
from robustctl.systems.divisors import common_divisor, quotient
from robustctl.systems.matrix import ExpressionMatrix
from robustctl.systems.model import Model, StateForm, TransferForm
from robustctl.systems.polynomial import Polynomial
from robustctl.systems.rational import rational

MAX_STATES = 60
MAX_TERMS = 500
_ZERO, _ONE, _S = Polynomial({}), Polynomial.constant(1), Polynomial.variable("s")

Vector = Sequence[Polynomial]


@dataclass(frozen=True)
class VectorFraction:
    """A row or column of transfer functions over one denominator that holds every mode."""

    numerators: tuple[Polynomial, ...]
    denominator: Polynomial


def vector_fraction(model: Model) -> VectorFraction:
    """n(s) / d(s) of a continuous model with one input or one output. Nothing is cancelled.

    d is det(sI - A), or the least common multiple of the denominators as they are written.
    """
    if model.dt:
        raise ProblemError(
            "discrete time is not supported yet; give a continuous model",
            "zoh" if model.zoh else "dt",
        )
    model.delay_samples()  # Refuses a dead time, which has no polynomial.
    if min(model.inputs, model.outputs) > 1:
        raise ProblemError(
            f"one input or one output is needed, not {model.inputs} and {model.outputs}; "
            "for a multivariable loop, give its characteristic `polynomial`"
        )
    if isinstance(model.form, StateForm):
        return _from_states(model.form)
    return _from_transfers(model.form)


def characteristic(plant: VectorFraction, controller: VectorFraction, positive: bool) -> Polynomial:
    """d_c d + n_c' n, or d_c d - n_c' n in positive feedback. The loop must be well posed."""
    open_loop = plant.denominator * controller.denominator
    coupling = _dot(plant.numerators, controller.numerators)
    closed = open_loop - coupling if positive else open_loop + coupling
    if not closed or len(closed.coefficients("s")) < len(open_loop.coefficients("s")):
        raise ProblemError(
            "the loop is ill-posed: its return difference is zero at infinite frequency; "
            "change the direct feedthrough of the plant or of the controller"
        )
    return closed


def _from_transfers(form: TransferForm) -> VectorFraction:
    with under("tf"):
        ratios = [rational(entry) for row in form.entries for entry in row]
    denominators = [ratio.denominator for ratio in ratios]
    common = denominators[0]
    for denominator in denominators[1:]:
        extra = quotient(denominator, common_divisor(common, denominator))
        lead = extra.coefficients("s")[0]
        common *= extra.scaled(1 / lead.terms[max(lead.terms)])
    numerators = (
        ratio.numerator * (_ONE if own == common else quotient(common, own))
        for ratio, own in zip(ratios, denominators, strict=True)
    )
    return VectorFraction(tuple(numerators), common)


def _from_states(form: StateForm) -> VectorFraction:
    """Each numerator is the polynomial part of det(sI - A) (D + sum of C A^k B / s^(k+1))."""
    if form.A.shape[0] > MAX_STATES:
        raise ProblemError(f"the model is above this method's limit of {MAX_STATES} states", "A")
    A, B, C, D = (_entries(getattr(form, name), name) for name in "ABCD")
    denominator = _determinant(A)
    numerators = []
    for j in range(form.shape[1]):
        powers = _krylov(A, [row[j] for row in B])
        for output, direct in zip(C, D, strict=True):
            markov = [direct[j], *(_dot(output, power) for power in powers)]
            numerators.append(_in_s(_series_product(markov, denominator)))
    return VectorFraction(tuple(numerators), _in_s(denominator))


def _entries(matrix: ExpressionMatrix, name: str) -> list[list[Polynomial]]:
    def entry(i: int, j: int) -> Polynomial:
        with under(name, i, j):
            polynomial = rational(matrix.entry(i, j)).as_polynomial()
            if polynomial is None:
                raise ProblemError(
                    "this entry divides by a parameter, so it is not affine; "
                    "declare the quotient as a parameter itself"
                )
        return polynomial

    return [[entry(i, j) for j in range(matrix.shape[1])] for i in range(matrix.shape[0])]


def _determinant(A: Sequence[Vector]) -> Vector:
    """det(sI - A), highest power first, by Berkowitz's recurrence, which needs no division."""
    coefficients: Vector = [_ONE]
    for k, row in enumerate(A):
        powers = _krylov([above[:k] for above in A[:k]], [above[k] for above in A[:k]])
        series = [_ONE, -row[k], *(-_dot(row[:k], power) for power in powers)]
        coefficients = _series_product(series, [*coefficients, _ZERO])
    return coefficients


def _krylov(A: Sequence[Vector], b: Vector) -> list[Vector]:
    """b, A b, ..., one vector for each state."""
    powers = [b] if A else []
    for _ in A[1:]:
        powers.append([_dot(row, powers[-1]) for row in A])
        if max(len(entry.terms) for entry in powers[-1]) > MAX_TERMS * len(A):
            raise ProblemError(
                "too many products of parameters arise in det(sI - A); "
                "give the model as a transfer function",
                "A",
            )
    return powers


def _series_product(a: Vector, b: Vector) -> Vector:
    return [_dot(a[: k + 1], b[k::-1]) for k in range(len(a))]


def _dot(left: Iterable[Polynomial], right: Iterable[Polynomial]) -> Polynomial:
    return sum((a * b for a, b in zip(left, right, strict=True) if a and b), _ZERO)


def _in_s(coefficients: Vector) -> Polynomial:
    total = _ZERO
    for coefficient in coefficients:
        total = total * _S + coefficient
    return total
