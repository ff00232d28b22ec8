"""Structures with several inputs and outputs."""

import numpy as np
import pytest

from robustctl.errors import Faults, ProblemError
from robustctl.reader.schema import validate
from robustctl.reader.scope import read_scope
from robustctl.reader.structure import StructureSpec


def built(written, controls, measurements, dt=None):
    scope = read_scope({}, None, Faults())
    spec = validate(StructureSpec, written, {}, scope.parameters, scope.notes)
    return spec.build_matrix(scope, dt, 10.0, controls, measurements)


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize(
    ("pattern", "shape", "rank"),
    [
        ("full", (2, 3), 2),
        ("full", (3, 2), 2),
        ("diagonal", (3, 3), 3),
        ([[1, 1, 0], [0, 0, 1], [0, 0, 1]], (3, 3), 2),
        ([[0, 1], [0, 0]], (2, 2), 1),
    ],
)
def test_a_matrix_pid_has_its_response_and_no_hidden_integrator(pattern, shape, rank, dt):
    structure = built({"type": "pid", "filter": 0.2, "pattern": pattern}, *shape, dt)
    x, omega = np.random.default_rng(0).normal(size=len(structure)), np.array([0.3, 7.0])
    s = ((1 - np.exp(-1j * omega * dt)) / dt if dt else 1j * omega)[:, None, None]
    kp, ki, kd = structure.gains(x)
    K, expected = structure.controller(x).negative, kp + ki / s + kd * s / (0.2 * s + 1)
    assert K.response(omega) == pytest.approx(expected)
    assert structure.response(omega) @ x == pytest.approx(expected)
    assert K.order == 2 * rank == 2 * np.linalg.matrix_rank(ki)
    assert np.sum(np.linalg.eigvals(K.A) == bool(dt)) == rank


def test_a_fixed_factor_that_cancels_leaves_no_hidden_mode():
    structure = built({"type": "pd", "fixed": "1/s"}, 2, 2)
    assert structure.controller(np.arange(8.0)).system.order == 4


def test_bounds_hold_for_each_function_or_for_each_gain():
    written = {"type": "pi", "pattern": "diagonal"}
    each = built(written | {"bounds": [[0, 1], [0, 2]]}, 2, 2)
    assert each.upper.tolist() == [1, 1, 2, 2]
    assert each.names == ["kp[1,1]", "kp[2,2]", "ki[1,1]", "ki[2,2]"]
    each = built(written | {"bounds": [[0, k] for k in (1, 2, 3, 4)]}, 2, 2)
    assert each.upper.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [("diagonal", "give a matrix"), ([[1, 1]], "is 1 x 2"), ([[2], [0]], "write 1")],
)
def test_a_pattern_that_does_not_fit_is_refused(pattern, cause):
    with pytest.raises(ProblemError, match=cause):
        built({"type": "pi", "pattern": pattern}, 2, 1)
