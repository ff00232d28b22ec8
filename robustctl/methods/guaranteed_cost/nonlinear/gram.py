"""Positivity on a level set in any number of variables, from the Gram matrices of forms.

On the unit sphere a form of degree 2j is m'Gm, for the unit vector m of the monomials of degree j,
each times the root of its multinomial coefficient. Forms of lower degree are multiplied by powers
of |z|^2. Along a ray a function is thus a polynomial in the radius with matrix coefficients, and it
is positive where its Bernstein coefficients are positive definite: a sum of squares that needs no
semidefinite programme. A multiple of phi - level confines the claim to the set (the S-procedure).
"""

import math
from functools import cache

import numpy as np
import scipy

from robustctl.algebra.arrays import EPS, RealArray
from robustctl.methods.guaranteed_cost.nonlinear.taylor import RADII, Forms, TaylorModel

MOST_HALVINGS = 6
MULTIPLIERS = 12
OUTER_RADII = 48  # tried for a sphere that the set does not reach


class GramForm:
    """`matrices[k]` is a lower bound on the model's part of degree k, on the unit sphere.

    With `odd`, the vector has the monomials of degree j - 1 and then those of degree j.
    """

    def __init__(self, model: TaylorModel, odd: bool) -> None:
        self.model, forms = model, model.forms
        top = forms.degree // 2
        first = len(forms.powers[top - 1]) * odd
        size = first + len(forms.powers[top])
        self.matrices = np.zeros((forms.degree + 1, size, size))
        for k, part in model.parts.items():
            G, left, right = self.matrices[k], k // 2, k - k // 2
            roots = np.sqrt(np.outer(forms.multinomials[left], forms.multinomials[right]))
            block = (part / forms.multinomials[k])[forms.products(left, right)] * roots
            for step in range(top - right):
                if odd and left + step == right + step == top - 1:
                    G[:first, :first] = block
                block = _raised(forms, block, left + step, right + step)
            if k % 2:
                G[:first, first:], G[first:, :first] = block, block.T
            else:
                G[first:, first:] = block * (2 if odd and k == forms.degree else 1)
        # Cholesky's rounding (Higham, 2002, Theorem 10.3), and far more than that of the rest.
        self.rounding = 2 * (size**2 + 1000) * EPS
        errors = model.errors + self.rounding * model.norms
        self.matrices[:, range(size), range(size)] -= errors[:, None]


def _raised(forms: Forms, block: RealArray, left: int, right: int) -> RealArray:
    """The Gram matrix of |z|^2 times the form."""
    total = np.zeros((len(forms.powers[left + 1]), len(forms.powers[right + 1])))
    for i in range(forms.n):
        places = [forms.products(k, 1)[:, i] for k in (left, right)]
        shares = (
            np.sqrt(forms.multinomials[k] / forms.multinomials[k + 1][up])
            for k, up in zip((left, right), places, strict=True)
        )
        total[np.ix_(*places)] += block * np.outer(*shares)
    return total


def outer_radius(phi: GramForm, level: float) -> float | None:
    """Of a sphere on which phi exceeds the level."""
    identity, degree = np.eye(phi.matrices.shape[1]), phi.model.forms.degree
    start = int(np.argmax(phi.model.size > level))
    for index in range(start, min(start + OUTER_RADII, len(RADII))):
        radius = RADII[index]
        floor = level * (1 + phi.rounding) + phi.model.tail[index] * radius ** (degree + 1)
        at_radius = np.tensordot(radius ** np.arange(degree + 1), phi.matrices, 1)
        if _is_definite(at_radius - floor * identity):
            return float(radius)
    return None


def is_positive_within(form: GramForm, phi: GramForm, level: float, radius: float) -> bool:
    """Whether form > 0 wherever phi <= level and 0 < |z| <= radius. It starts at degree two."""
    degree, identity = phi.model.forms.degree, np.eye(phi.matrices.shape[1])
    if 2 not in form.model.parts or not _is_definite(form.matrices[2]):
        return False
    rates = np.linalg.eigvalsh(form.matrices[2])
    ladder = np.geomspace(max(rates[0], 1e-3 * rates[-1]) / 4, 8 * rates[-1], MULTIPLIERS) / level
    pending = [(0.0, radius, 0)]
    while pending:
        low, high, halvings = pending.pop()
        weights = _to_bernstein(degree, low, high)[::-1]
        own = np.tensordot(weights[:, :-2], form.matrices[2:], 1)
        own -= form.model.tail_within(high) * high ** (degree - 1) * identity
        floor = level * (1 + phi.rounding) + phi.model.tail_within(high) * high ** (degree + 1)
        excess = np.tensordot(weights, phi.matrices, 1) - floor * identity
        at_end = False
        for multiplier in (0.0, *ladder):
            if _is_definite(own[0] + multiplier * excess[0]):
                at_end = True
                if all(_is_definite(own[i] + multiplier * excess[i]) for i in range(degree, 0, -1)):
                    break
        else:
            # The remainder is that of the outer end, so that end does not gain by halving.
            if not at_end or halvings == MOST_HALVINGS:
                return False
            middle = (low + high) / 2
            pending += [(low, middle, halvings + 1), (middle, high, halvings + 1)]
    return True


def _is_definite(M: RealArray) -> bool:
    return bool(np.isfinite(M).all() and scipy.linalg.lapack.dpotrf(M, clean=False)[1] == 0)


def _to_bernstein(degree: int, low: float, high: float) -> RealArray:
    """Column k has the Bernstein coefficients of r^k; all their terms are positive."""
    k = np.arange(degree + 1)
    return np.asarray(
        (_blossom(degree) * high**k * low ** np.maximum(k[:, None] - k, 0)).sum(axis=2)
    )


@cache
def _blossom(degree: int) -> RealArray:
    weights = np.zeros((degree + 1,) * 3)
    for i, k, j in np.ndindex(weights.shape):
        if j <= k:
            weights[i, k, j] = math.comb(i, j) * math.comb(degree - i, k - j) / math.comb(degree, k)
    return weights
