"""Confirm a multivariable design on the problem as written, with none of the solver's responses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustctl.algebra.arrays import ComplexArray, RealArray
from robustctl.certify.mu.written import WeightedLoop, WrittenUncertainty
from robustctl.certify.worst_case.check import figure_checks
from robustctl.certify.worst_case.figures import FUNCTIONS
from robustctl.certify.written import Written
from robustctl.lti.matrix_nyquist import MeasuredMatrix, generalised_count
from robustctl.lti.statespace import StateSpace
from robustctl.methods.loopshape.multivariable.problem import (
    MatrixPlant,
    MultivariableProblem,
    MultivariableResult,
    PlantPeaks,
    SingularValueBound,
)
from robustctl.methods.loopshape.result import Guarantee
from robustctl.outcome import Check, Evidence, Status, close
from robustctl.uncertain.model import ExpressionMatrix, Model, StateForm

SAME = 1e-6  # relative, between a stated figure and the referee's
NEAR_ZERO = 1e-6  # the share of the lowest frequency that stands for 0
COMPARED = 7  # frequencies


def check(problem: MultivariableProblem, result: object, status: Status) -> list[Check]:
    """Only `ok` is a claim: a design that is not found rules nothing out."""
    if status is not Status.OK:
        return []
    if not isinstance(result, MultivariableResult):
        return [Check("result", False, "it is that of a single loop")]
    if fault := _shape_fault(problem, result):
        return [Check("result", False, fault)]
    assert result.controller and result.parameters is not None
    stated = _Stated(problem, result, result.controller.negative, result.parameters)
    checks = [Check.of("structure", stated.structure_fault(), "the controller has these gains")]
    if not checks[0].passed:
        return checks
    for number, (case, peaks) in enumerate(zip(problem.plants, result.plants, strict=True), 1):
        name = f"plant {number}" * (len(problem.plants) > 1)
        if case.table:
            found = stated.table_checks(case.table, peaks)
            checks += [replace(c, name=", ".join(filter(None, (name, c.name)))) for c in found]
        elif case.model:
            asked = problem.questions(case.model, result.controller)
            for loop in dict.fromkeys(loop for loop, _ in asked.values()):
                own = {x: question for x, (each, question) in asked.items() if each is loop}
                label = ", ".join(filter(None, (name, "" if "S" in own else next(iter(own)))))
                checks += figure_checks(
                    loop, [(q, peaks.brackets[x]) for x, q in own.items()], label
                )
    evidence = Evidence.SAMPLED if problem.has_table else Evidence.FLOATING
    return [
        *checks,
        Check.of("bounds", stated.bound_fault(), "each is above its proven peak", evidence),
        Check.of("figures", stated.figure_fault(), "each is the referee's"),
    ]


def _shape_fault(problem: MultivariableProblem, result: MultivariableResult) -> str | None:
    structure, x, K = problem.structure, result.parameters, result.controller
    if K is None or x is None or x.shape != (len(structure),) or not np.isfinite(x).all():
        return "it has no controller, or not the structure's parameters"
    if K.system.D.shape != structure.pattern.shape or K.system.dt != structure.basis.dt:
        return "the controller does not fit the plant"
    if len(result.plants) != len(problem.plants):
        return "it does not have the peaks of each plant"
    for case, peaks in zip(problem.plants, result.plants, strict=True):
        own, other = (peaks.sampled, peaks.brackets)[:: 1 if case.table else -1]
        if own.keys() != problem.gains.keys() or other:
            return "a plant does not have the peaks that the problem asks for"
    due = Guarantee.SAMPLES if problem.has_table else Guarantee.ALL_FREQUENCIES
    if result.guarantee is not due or result.stable is not True:
        return f"a design that is ok is stable, with the guarantee {due}"
    return None if all(map(close, result.band, problem.band)) else "the band is not the problem's"


def _responses(model: Model, omega: RealArray) -> ComplexArray:
    return np.array([*map(Written(model).response, omega)])


def _response(K: StateSpace, omega: RealArray) -> ComplexArray:
    """By plain LAPACK, as a table may be long."""
    x, unit = np.expm1(1j * omega * K.dt) if K.dt else 1j * omega, np.eye(K.order)
    A = K.A - unit if K.dt else K.A
    return np.array([K.C @ np.linalg.solve(each * unit - A, K.B) + K.D for each in x], complex)


def _norms(stack: np.ndarray) -> RealArray:
    return np.asarray(np.linalg.norm(stack, 2, axis=(1, 2)))


class _Stated:
    def __init__(
        self,
        problem: MultivariableProblem,
        result: MultivariableResult,
        K: StateSpace,
        x: RealArray,
    ) -> None:
        self.problem, self.result, self.K, self.x = problem, result, K, x
        self.structure = problem.structure

    @cached_property
    def gains(self) -> RealArray:
        free = np.tile(self.structure.pattern, (len(self.structure.basis), 1, 1))
        gains = np.zeros(free.shape)
        gains[free] = self.x
        return gains

    def _summed(self, omega: RealArray) -> ComplexArray:
        """K from the functions as they were written."""
        pairs = zip(self.structure.basis.functions, self.gains, strict=True)
        return np.asarray(sum(_responses(function, omega) * gain for function, gain in pairs))

    def structure_fault(self) -> str | None:
        structure, stated = self.structure, self.result.gains or {}
        if (self.x < structure.lower).any() or (self.x > structure.upper).any():
            return "a parameter is outside its bounds"
        if [*stated] != structure.terms or not all(
            map(np.array_equal, stated.values(), self.gains)
        ):
            return "the gains are not the parameters"
        if not close(self.result.filter, structure.basis.filter):
            return "the filter is not the structure's"
        own, due = self.K.matrix, structure.controller(self.x).negative.matrix
        if own.shape != due.shape or not np.allclose(own, due, 1e-9, 1e-12 * np.abs(due).max()):
            return "the controller does not have the structure's states"
        grid = self.problem.plants[0].omega
        omega = np.geomspace(1.0123 * grid[0], 0.9876 * grid[-1], COMPARED)
        summed, written = self._summed(omega), Written(self.K)
        errors = _norms(np.array([*map(written.response, omega)]) - summed)
        return None if (errors <= SAME * _norms(summed)).all() else "K is not the sum of its terms"

    def bound_fault(self) -> str | None:
        for number, peaks in enumerate(self.result.plants, 1):
            if not peaks.proven["S"] < np.inf:
                return f"plant {number} has no bound on S, which is what shows robust stability"
            for bound in (b for b in self.problem.bounds if not peaks.proven[b.gain] <= b.most):
                return f"the bound on {bound.function} is not shown for plant {number}"
        return None

    def figure_fault(self) -> str | None:
        problem, result = self.problem, self.result
        found = {x: max(each.found[x] for each in result.plants) for x in problem.gains}
        due: dict[str, dict[str, float]] = {
            "peaks": {x: found[x] for x in FUNCTIONS},
            "peak_bounds": {x: max(each.proven[x] for each in result.plants) for x in FUNCTIONS},
            "weighted_peaks": {b.name: found[b.gain] / b.most for b in problem.bounds},
        }
        for name, values in due.items():
            stated = getattr(result, name) or {}
            if stated.keys() != values.keys() or not all(
                close(stated[x], values[x]) for x in values
            ):
                return f"{name} are not the worst of the plants'"
        gain = min(map(self._low_frequency_gain, problem.plants))
        if not close(result.integral_gain, gain if problem.states_integral_gain else None, SAME):
            return f"the integral gain is {gain:.9g}"
        value, floor = gain, 0.0
        if problem.objective == "match":
            value, size = np.sum([*map(self._mismatch, problem.plants)], axis=0)
            floor = 1e-12 * size
        is_right = close(result.objective, value, SAME, floor)
        return None if is_right else f"the objective is {value:.9g}"

    def _low_frequency_gain(self, case: MatrixPlant) -> float:
        omega = NEAR_ZERO * case.omega[:1]
        M = (self._summed(omega)[0] * (1j * omega) ** self.structure.basis.poles.integrators).real
        if case.steady is not None:
            G = Written(case.model).response(omega[0]) if case.model else case.steady
        else:
            G = Written(case.model).response(case.omega[0]) if case.model else case.response[0]
            U, _, Vh = np.linalg.svd(G, full_matrices=False)
            G = U @ U.conj().T if len(G) > len(G.T) else Vh.conj().T @ Vh
        M = M @ G.real if case.plant.outputs > case.plant.inputs else G.real @ M
        return float(np.linalg.svd(M, compute_uv=False)[self.structure.rank - 1])

    def _mismatch(self, case: MatrixPlant) -> tuple[float, float]:
        """The sums of |G K - L_d|^2 and of |L_d|^2."""
        assert self.problem.desired_loop
        plant, omega = case.plant, case.omega
        G = _responses(plant, omega) if isinstance(plant, Model) else plant.values[-len(omega) :]
        wanted = _responses(self.problem.desired_loop, omega)
        wanted = wanted * np.eye(plant.outputs) if wanted.shape[1] == 1 else wanted
        error = G @ _response(self.K, omega) - wanted
        return float(np.sum(np.abs(error) ** 2)), float(np.sum(np.abs(wanted) ** 2))

    def table_checks(self, table: MeasuredMatrix, peaks: PlantPeaks) -> Iterator[Check]:
        detail = "det(I + L) turns as the plant's poles demand"
        yield Check.of("stability", self._count_fault(table), detail, Evidence.SAMPLED)
        K, fault = _response(self.K, table.filled.frequencies), None
        for name, bound in self.problem.gains.items():
            found = self._table_peak(table.filled, K, bound, peaks.certificate.get(name))
            if not close(peaks.sampled[name], found, SAME):
                fault = f"the peak of {name} is {found:.9g}"
        yield Check.of("peaks", fault, "each is that of the samples", Evidence.SAMPLED)

    def _count_fault(self, table: MeasuredMatrix) -> str | None:
        """The solver's count tests what is assumed of the table. The turns are counted again."""
        roots = self.structure.roots
        if not (verdict := generalised_count(table, self.K, roots)).stable:
            return verdict.doubt or "the loop is unstable"
        omega, G, _ = table.continued(roots)
        K = _response(self.K, omega)
        L = G @ K if table.outputs <= table.inputs else K @ G
        # Short steps along each chord, the last of which ends at L = 0.
        ends, shares = np.vstack([L, 0 * L[:1]]), np.linspace(0, 1, 2 * len(L[0]) + 3)
        signs = [np.linalg.slogdet(np.eye(len(L[0])) + L + x * (ends[1:] - L))[0] for x in shares]
        turn = np.angle(np.array(signs[1:]) / signs[:-1]).sum()
        poles = table.unstable_poles + (table.integrators + np.sum(roots == 0)) / 2 - turn / np.pi
        return None if abs(poles) < 0.25 else f"a second count finds {poles:.3g} unstable poles"

    def _table_peak(
        self,
        table: MeasuredMatrix,
        K: ComplexArray,
        bound: SingularValueBound,
        scales: RealArray | None,
    ) -> float:
        """The least level that the scales prove at every sample, or NaN if they do not fit."""
        omega, m, p = table.frequencies, table.inputs, table.outputs
        one, uncertainty = _static(np.ones((1, 1))), [*self.problem.uncertainty]
        filters = [_responses(each.weight, omega) for each in uncertainty]
        if table.radius is not None:
            uncertainty.append(WrittenUncertainty("additive", one, False))
            filters.append(_norms(table.radius).astype(complex)[:, None, None])
        unit = np.ones((len(omega), 1, 1), complex)
        filters.append(_responses(bound.weight, omega) if bound.weight else unit)
        weights: dict[str, Model] = {bound.function: bound.weight or one}
        loop = WeightedLoop.of(_static(np.zeros((p, m))), tuple(uncertainty), weights)
        P = np.array([loop.opened(G, own) for G, *own in zip(table.values, *filters, strict=True)])
        if m < p:
            closing = np.linalg.solve(np.eye(m) + K @ table.values, K @ P[:, -p:, :-m])
        else:
            closing = K @ np.linalg.solve(np.eye(p) + table.values @ K, P[:, -p:, :-m])
        M = P[:, :-p, :-m] - P[:, :-p, -m:] @ closing
        if not uncertainty:
            return float(_norms(M).max())
        if scales is None or scales.shape != (len(omega), len(loop.blocks) - 1):
            return np.nan
        D = np.exp(np.pad(scales, ((0, 0), (0, 1))))
        M *= np.repeat(D, [block.columns for block in loop.blocks], axis=1)[..., None]
        M /= np.repeat(D, [block.rows for block in loop.blocks], axis=1)[:, None]
        held, own = np.split(M, [-loop.blocks[-1].columns], axis=1)
        if not (_norms(held) < 1).all():
            return np.inf
        room = np.eye(M.shape[2]) - held.conj().swapaxes(1, 2) @ held
        return float(np.sqrt(_norms(own @ np.linalg.solve(room, own.conj().swapaxes(1, 2))).max()))


def _static(D: RealArray) -> Model:
    G = StateSpace.static(D)
    return Model(StateForm(*(ExpressionMatrix(getattr(G, name)) for name in "ABCD")))
