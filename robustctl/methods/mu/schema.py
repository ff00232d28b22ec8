"""The keys of a `mu` problem."""

import numpy as np

from robustctl.algebra.arrays import ComplexArray
from robustctl.errors import ProblemError, under
from robustctl.methods.mu.problem import LoopProblem, MatrixProblem, MuProblem
from robustctl.reader.loop import ControlledLoopSpec, within_limits
from robustctl.reader.matrices import Matrix, constant_matrix
from robustctl.reader.schema import Gain, Spec
from robustctl.reader.scope import Scope
from robustctl.uncertain.blocks import BlockStructure
from robustctl.uncertain.family import FamilyProblem

_LOOP_KEYS = ("plant", "plants", "cover", "generalized_plant", "uncertainty", "weights")


class ComplexMatrixSpec(Spec):
    re: Matrix
    im: Matrix | None = None

    def build(self, scope: Scope) -> ComplexArray:
        with under("matrix", "re"):
            real = constant_matrix(self.re, scope)
        with under("matrix", "im"):
            imag = np.zeros_like(real) if self.im is None else constant_matrix(self.im, scope)
            if imag.shape != real.shape:
                raise ProblemError(f"im has the shape {imag.shape}, but re has {real.shape}")
        return real + 1j * imag


class Schema(ControlledLoopSpec):
    matrix: ComplexMatrixSpec | None = None
    mu_max: Gain | None = None

    def build(self, scope: Scope) -> MuProblem | FamilyProblem:
        if self.matrix is not None:
            for key in (*_LOOP_KEYS, "controller"):
                if getattr(self, key) is not None:
                    raise ProblemError("give a matrix, or a loop with its controller", key)
            scope.note_unused(())
            structure = within_limits(BlockStructure(self.written_blocks()), "blocks")
            return MatrixProblem(self.matrix.build(scope), structure, self.mu_max)

        return self.controlled(
            scope,
            lambda given: LoopProblem(given.loop, given.controller, given.written, self.mu_max),
        )
