"""Read a `covariance`, whose rows are the declared parameters in their order."""

from dataclasses import replace

import numpy as np

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Call, Expression, children, names
from robustctl.errors import ProblemError
from robustctl.reader.matrices import Rows, constant_matrix
from robustctl.reader.scope import Scope
from robustctl.uncertain.model import Model
from robustctl.uncertain.polynomial.covariance import Covariance
from robustctl.uncertain.substitution import expressions

# These apply to the correlation matrix, so the parameters' units do not matter.
_ASYMMETRY = 1e-6
_SINGULAR = 1e-13
_NEARLY_SINGULAR = 1e-4
_NOTABLE_PART = 0.1


def with_deviations(rows: Rows, scope: Scope) -> tuple[Scope, RealArray]:
    """The scope with each standard deviation as its parameter's weight, and the matrix."""
    declared, S = list(scope.parameters), constant_matrix(rows, scope)
    if not declared:
        raise ProblemError("this has a row for each of `parameters`, and none is declared")
    if S.shape != (len(declared),) * 2:
        raise ProblemError(
            f"expected {len(declared)} x {len(declared)}, with a row for each of "
            f"{', '.join(declared)} in that order, but found {S.shape[0]} x {S.shape[1]}"
        )
    if weighted := [name for name, p in scope.parameters.items() if p.weight != 1]:
        raise ProblemError(
            f"this and the `weight` of {', '.join(weighted)} both say how distance is measured; "
            "keep one of them"
        )
    for k, name in enumerate(declared):
        if S[k, k] < 0:
            raise ProblemError(f"the variance of {name} is negative", k, k)
        if not S[k, k] and (S[k].any() or S[:, k].any()):
            raise ProblemError(f"{name} has no variance, so its row and column must be zero", k)
    sigma = np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1.0))
    i, j = divmod(int((gaps := np.abs(S - S.T) / sigma / sigma[:, None]).argmax()), len(S))
    if gaps[i, j] > _ASYMMETRY:
        raise ProblemError(
            f"this is not symmetric: the covariance of {declared[i]} and {declared[j]} is given "
            f"as {S[i, j]:.9g} and as {S[j, i]:.9g}"
        )
    pairs = zip(scope.parameters.values(), sigma.tolist(), strict=True)
    parameters = {p.name: replace(p, weight=each) for p, each in pairs}
    return replace(scope, parameters=parameters), S / 2 + S.T / 2


def covariance_of(S: RealArray, scope: Scope, models: list[Model]) -> Covariance:
    """For the parameters in the loop. Leaving out another's row projects the ellipsoid exactly."""
    declared = list(scope.parameters)
    used = dict.fromkeys(p.name for model in models for p in model.parameters)
    if others := [name for name in used if name not in declared]:
        raise ProblemError(
            f"this has no row for the interval {others[0]}; name it under `parameters`, and give "
            "it a row and a column"
        )
    varying = [k for k in range(len(S)) if S[k, k]]
    if not (kept := [k for k in varying if declared[k] in used]):
        raise ProblemError("no parameter of the loop has a variance, so there is no radius")
    _require_definite(S, varying, declared, may_be_singular=True)
    if doubt := _require_definite(S, kept, declared, may_be_singular=False):
        scope.notes.warnings.append(doubt)
    if fixed := [name for k, name in enumerate(declared) if name in used and k not in kept]:
        scope.notes.warnings.append(
            f"These parameters have no variance, so the radius holds them nominal: "
            f"{', '.join(fixed)}."
        )
    scope.notes.read.append(f"The rows of the covariance are, in order: {', '.join(declared)}.")
    # An early row of the factor has few axes, which keeps the enclosure of a function tight.
    inner = {x for model in models for e in expressions(model) for x in _in_functions(e)}
    kept.sort(key=lambda k: declared[k] not in inner)
    rows = S[np.ix_(kept, kept)].tolist()
    return Covariance(tuple(scope.parameters[declared[k]] for k in kept), tuple(map(tuple, rows)))


def _in_functions(node: Expression) -> frozenset[str]:
    if isinstance(node, Call):
        return names(node)
    return frozenset().union(*map(_in_functions, children(node)))


def _require_definite(
    S: RealArray, rows: list[int], declared: list[str], may_be_singular: bool
) -> str | None:
    """Returns a warning if these rows and columns are nearly singular."""
    sigma = np.sqrt(S.diagonal()[rows])
    values, vectors = np.linalg.eigh(S[np.ix_(rows, rows)] / sigma / sigma[:, None])
    least, parts, zero = values[0], np.abs(vectors[:, 0]), _SINGULAR * len(rows)
    among = ", ".join(declared[k] for k in np.array(rows)[parts > _NOTABLE_PART * parts.max()])
    if least < -zero:
        raise ProblemError(
            f"this is not positive definite: it gives a combination of {among} a negative "
            f"variance (the correlation matrix has the eigenvalue {least:.3g}); if the entries "
            "were rounded, give all their digits"
        )
    if least <= zero and not may_be_singular:
        raise ProblemError(
            f"this is singular: it says that a combination of {among} is known exactly. If that "
            "is so, write one of them in terms of the others, and drop its row and column. If it "
            "is a pseudo-inverse, the data do not determine that combination, and no radius holds"
        )
    if least > _NEARLY_SINGULAR:
        return None
    return (
        f"The covariance is nearly singular in {among}: the correlation matrix has the eigenvalue "
        f"{least:.3g}. The radius can depend on the last digits of its entries."
    )
