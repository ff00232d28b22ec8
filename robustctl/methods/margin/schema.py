"""The keys of a `margin` problem."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from robustctl.algebra.arrays import EPS
from robustctl.algebra.expression import ZERO, Number, Power, names
from robustctl.algebra.polynomial import substituted
from robustctl.errors import ProblemError, under
from robustctl.lti.frequencies import FrequencySamples, highest_frequency
from robustctl.lti.nyquist import MeasuredPlant, unsettled_start
from robustctl.methods.margin.covariance import covariance_of, with_deviations
from robustctl.methods.margin.measured import MeasuredLoop
from robustctl.reader.matrices import Matrix
from robustctl.reader.models import ControllerSpec
from robustctl.reader.problem import ProblemSpec
from robustctl.reader.region import RegionSpec
from robustctl.reader.samples import ModelOrTableSpec
from robustctl.reader.schema import (
    Count,
    Gain,
    Keyword,
    Positive,
    Share,
    Spec,
    Time,
    described,
)
from robustctl.reader.scope import Scope
from robustctl.reader.structure import single_loop
from robustctl.reader.transfers import Items, TransferWriter
from robustctl.reader.weights import UncertaintySpec, weight_of
from robustctl.uncertain.blocks import FullBlock
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.lft import ParametricPlant
from robustctl.uncertain.model import Model, TransferForm
from robustctl.uncertain.polynomial.characteristic import cleared
from robustctl.uncertain.polynomial.controller import RationalController, rational_controller
from robustctl.uncertain.polynomial.family import (
    DEFAULT_TOLERANCE,
    Family,
    MarginProblem,
    Norm,
    RedesignSettings,
)
from robustctl.uncertain.polynomial.loop import polynomial_families
from robustctl.uncertain.polynomial.region import Region
from robustctl.uncertain.polynomial.route import as_polynomial, obstacle, routed
from robustctl.uncertain.single_loop import count_poles
from robustctl.uncertain.weighting import weighted_loop

MAX_REDESIGN_ORDER = 12
TOLERANCES = 1e-9, 0.5
# The exact 1-norm method compares every pair of parameters.
MAX_SUM_PARAMETERS = 32
_NEEDS_POLYNOMIAL = {
    "perturb": "the coefficients are those of a ratio of polynomials that is taken as written, and "
    "this loop has {}; leave `perturb` out for the radius in the declared parameters",
    "robustify": "a redesign works on the characteristic polynomial in the parameters, and this "
    "loop has {}; leave `robustify` out to analyse it as written, or design for the same plant "
    "with `loopshape` or `musyn`",
}
_NO_PARAMETERS = "it has no parameters, and so no stability radius"
_NOT_FOR_TABLES = {
    "polynomial": "give a polynomial, or a plant and a controller",
    "dt": "give the table its own dt",
    "uncertainty": "its uncertainty is a `radius` column, an absolute error at each frequency",
    "region": "samples show no poles",
    "robustify": "`loopshape` designs a controller for one",
    **dict.fromkeys(("perturb", "norm", "covariance", "tolerance"), _NO_PARAMETERS),
}
_NORM_NAMES = {"1.0": "1", "2.0": "2", ".inf": "inf", "infinity": "inf"}


class RobustifySpec(Spec):
    order: Count
    goal: Annotated[Literal["radius", "ranges"], Keyword] = "radius"
    target: Positive | None = None
    max_gain: Gain | None = None
    integrator: bool | None = None

    def build(self, problem: MarginProblem) -> RedesignSettings:
        law = _given(problem)
        integrators = law.integrators
        if self.integrator is not None:
            integrators = max(integrators, min(law.shape)) if self.integrator else 0
        lowest = law.order + max(integrators - law.integrators, 0)
        if self.order < lowest:
            each = " to each channel" if min(law.shape) > 1 else ""
            added = f" with an integrator added{each}" if lowest > law.order else ""
            raise ProblemError(
                f"the given controller{added} has order {lowest}, and a redesign never lowers "
                f"it; ask for at least {lowest}, or start from a simpler controller",
                "order",
            )
        if self.order > MAX_REDESIGN_ORDER:
            raise ProblemError(f"the order is above the limit of {MAX_REDESIGN_ORDER}", "order")
        fits_ranges = self.goal == "ranges"
        if fits_ranges and not ((box := problem.declared.box()) and box.scales):
            raise ProblemError("no parameter of the loop has a `range` or `percent` to fit", "goal")
        if fits_ranges and self.target and self.target < 1:
            raise ProblemError(
                "with `goal: ranges` this is the factor by which they can grow, so at least 1",
                "target",
            )
        return RedesignSettings(self.order, integrators, self.target, self.max_gain, fits_ranges)


def _given(problem: MarginProblem) -> RationalController:
    K = problem.controller
    if K is None:
        raise ProblemError("a polynomial has no controller; give a plant and a controller")
    if K.parameters:
        names = ", ".join(parameter.name for parameter in K.parameters)
        raise ProblemError(
            f"the controller depends on {names}, which a redesign would discard; "
            "write it with numbers, and move any uncertain gain into the plant"
        )
    if K.delay:
        raise ProblemError("a redesign would discard the controller's delay; move it to the plant")
    if not problem.perturbed.parameters:
        raise ProblemError(
            "nothing is uncertain, so there is no margin to raise; "
            "use `parameters` in the plant, or set `perturb: coefficients`"
        )
    law = rational_controller(K, problem.region.dt)
    if not law.is_proper:
        raise ProblemError("the given controller is improper; add a filter pole to it")
    return law


def _norm_name(value: Any) -> str:
    name = _NORM_NAMES.get(str(value).lower(), str(value).lower())
    if name not in [norm.value for norm in Norm]:
        raise ProblemError(f"the norm is 2, 1 or inf, not {described(value)}")
    return name


class Schema(ProblemSpec):
    takes_improper_models = True

    plant: ModelOrTableSpec | None = None
    controller: ControllerSpec | None = None
    uncertainty: list[UncertaintySpec] | None = None
    polynomial: Items | None = None
    dt: Time | None = None
    perturb: Annotated[Literal["parameters", "coefficients"], Keyword] = "parameters"
    norm: Annotated[str, BeforeValidator(_norm_name, json_schema_input_type=int | str)] = "2"
    covariance: Matrix | None = None
    region: RegionSpec | None = None
    tolerance: Share = DEFAULT_TOLERANCE
    robustify: RobustifySpec | None = None

    def build(self, scope: Scope) -> MarginProblem | FeedbackLoop | MeasuredLoop:
        if self.plant and (table := self.plant.undelayed_table(("plant",))):
            return self._from_table(self.plant, table, scope)
        if self.covariance is None:
            return self._problem(scope)
        if self.norm != "2":
            raise ProblemError("a `covariance` gives an ellipsoid, which is of the 2-norm", "norm")
        if self.perturb == "coefficients":
            raise ProblemError(
                "a `covariance` is of the declared parameters; for one of coefficients, declare "
                "each coefficient under `parameters`",
                "perturb",
            )
        with under("covariance"):
            scope, matrix = with_deviations(self.covariance, scope)
        problem = self._problem(scope)
        models = [m for m in (problem.plant, problem.controller, problem.polynomial) if m]
        with under("covariance"):
            return replace(problem, covariance=covariance_of(matrix, scope, models))

    def _problem(self, scope: Scope) -> MarginProblem | FeedbackLoop:
        if not TOLERANCES[0] <= self.tolerance <= TOLERANCES[1]:
            raise ProblemError(
                "this is the relative width of a bracket, from {:g} to {:g}".format(*TOLERANCES),
                "tolerance",
            )
        if self.polynomial is None:
            problem = self._routed(self._from_loop(scope))
        elif self.plant or self.controller:
            raise ProblemError("give a polynomial, or a plant and a controller", "polynomial")
        elif self.uncertainty:
            raise ProblemError("this acts on a plant; give a plant and a controller", "uncertainty")
        else:
            problem = self._from_polynomial(self.polynomial, scope)
        if isinstance(problem, FeedbackLoop):
            return problem
        if problem.norm is Norm.SUM and len(problem.parameters) > MAX_SUM_PARAMETERS:
            raise ProblemError(
                f"the 1-norm takes at most {MAX_SUM_PARAMETERS} parameters, not "
                f"{len(problem.parameters)}; the radius in the 2-norm is a lower bound for it",
                "norm",
            )
        if self.perturb == "coefficients":
            scope.notes.warnings.extend(
                f"The weight of {name} does not enter the radius, which is of the coefficients."
                for name, parameter in scope.parameters.items()
                if parameter.weight != 1
            )
        if self.robustify is None:
            return problem
        with under("robustify"):
            return replace(problem, robustify=self.robustify.build(problem))

    def _settings(self, dt: float | None, held: bool) -> tuple[Region, Norm, float]:
        with under("region"):
            return (self.region or RegionSpec()).build(dt, held), Norm(self.norm), self.tolerance

    def _routed(self, loop: FeedbackLoop) -> MarginProblem | FeedbackLoop:
        if self.perturb == "coefficients" or self.robustify:
            if cause := obstacle(loop, wired=self.perturb == "parameters"):
                key = "robustify" if self.perturb == "parameters" else "perturb"
                raise ProblemError(_NEEDS_POLYNOMIAL[key].format(cause), key)
            return as_polynomial(loop, self.perturb == "coefficients")
        if loop.uncertainty and not loop.region.plain:
            raise ProblemError(
                "a complex uncertainty may have any stable poles, so no region holds for all of "
                "it; run the loop once without `region`, and once without `uncertainty`",
                "region",
            )
        if loop.has_dead_time and self.region:
            self.region.refuse_for_dead_time()
        problem = routed(loop)
        if loop.uncertainty:
            # This names a weight that does not fit the plant.
            G, _ = loop.proper.systems({})
            lines = (FullBlock(1, 1),) * len(G.delays)
            weighted_loop(ParametricPlant(G.system, (), lines), loop.weights(), {})
        return problem

    def _from_polynomial(self, items: Items, scope: Scope) -> MarginProblem | FeedbackLoop:
        settings = self._settings(self.dt, held=False)
        with under("polynomial"):
            written = self._polynomial(items, scope)
        assert isinstance(written.form, TransferForm)
        ((expression,),), variable = written.form.entries, written.form.variable
        G, K = (
            Model(TransferForm(((entry,),), variable), parameters, self.dt)
            for entry, parameters in ((Power(expression, -1), written.parameters), (ZERO, ()))
        )
        loop = FeedbackLoop(G, K, False, (), *settings, _unused(scope, written), written)
        if obstacle(loop):
            try:
                return self._routed(loop)
            except ProblemError as error:
                error.key = ("polynomial",) if error.key[:1] == ("plant",) else error.key
                raise
        with under("polynomial"):
            delta = cleared(expression, variable)
            family = Family(delta.polynomial, written.parameters, delta.denominators)
            if not all(substituted(d, family.hypersphere().centre) for d in delta.denominators):
                raise ProblemError("this divides by zero at the nominal values")
            families = polynomial_families(family, self.perturb == "coefficients", self.dt)
        return MarginProblem(
            *families,
            region=loop.region,
            norm=loop.norm,
            tolerance=loop.tolerance,
            unused=loop.unused,
            polynomial=written,
        )

    def _polynomial(self, items: Items, scope: Scope) -> Model:
        variable = "z" if self.dt else "s"
        if variable in scope.parameters or variable in scope.constants:
            raise ProblemError("z is the variable of a discrete polynomial; rename the other z")
        writer = TransferWriter(scope, (), variable)
        if len(items) == 1 and not isinstance(items[0], tuple):
            expression = scope.parse(items[0], [variable])
        else:
            try:
                expression = writer.polynomial(items, "polynomial")
            except ProblemError as error:
                for fault in (error, *error.others):
                    fault.key = fault.key[1:]
                raise
        parameters = (*scope.among(names(expression)), *writer.intervals)
        return Model(TransferForm(((expression,),), variable), parameters, self.dt)

    def _from_table(
        self, spec: ModelOrTableSpec, table: FrequencySamples, scope: Scope
    ) -> MeasuredLoop:
        for key, reason in _NOT_FOR_TABLES.items():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ProblemError(f"this does not apply to a table: {reason}", key)
        K = Model(TransferForm(((Number(Fraction(1)),),), "s"), (), spec.dt)
        if self.controller:
            K = single_loop(self.controller, scope, "controller", dt=spec.dt, may_delay=True)
        with under("controller"):
            _require_countable(K, spec.dt)
        scope.notes.warnings.extend(
            f"The parameter {name} does not appear in the loop." for name in _unused(scope, K)
        )
        # A last sample at the Nyquist frequency may have been rounded up.
        top = highest_frequency(K.dt) * (1 + 4 * EPS)
        with under("plant"):
            plant = MeasuredPlant(table.up_to(top), spec.unstable_poles or 0, spec.integrators or 0)
        if K.dt and not spec.dt:
            scope.notes.warnings.append(
                "The controller is discrete, so the table is taken to include the hold. If it "
                f"does not, add `delay: {K.dt / 2:g}` to it; `dt: {K.dt:g}` says that it does."
            )
        positive = bool(self.controller and self.controller.feedback == "positive")
        loop = MeasuredLoop(plant, spec.table_delay, K, positive, self.controller is None)
        if loop.is_loop_gain and not unsettled_start(plant) and loop.is_inverted:
            raise ProblemError(
                "the table's phase starts 180 degrees from that of a loop gain L with its "
                "`unstable_poles` and `integrators`; write `controller: -1` if it holds -L, as an "
                "injection measurement does, or `controller: 1` if it is L itself",
                "plant",
            )
        return loop

    def _from_loop(self, scope: Scope) -> FeedbackLoop:
        if self.plant is None:
            raise ProblemError("give a plant and a controller, or a polynomial", "plant")
        if self.controller is None:
            raise ProblemError("this key is required; write 1 for unity feedback", "controller")
        if self.dt:
            raise ProblemError("this is for a polynomial in z; give the plant its own dt", "dt")
        G = self.plant.build(scope, "plant")
        K = self.controller.build(scope, "controller", dt=G.dt)
        _require_one_clock(G, K)
        positive = self.controller.feedback == "positive"
        uncertainty = []
        for index, each in enumerate(self.uncertainty or ()):
            weight, _ = weight_of(each.weight, scope, ("uncertainty", index, "weight"), G.dt)
            uncertainty.append((each.type, weight, each.structure == "diagonal"))
        settings = self._settings(G.dt, G.zoh or K.zoh)
        return FeedbackLoop(G, K, positive, tuple(uncertainty), *settings, _unused(scope, G, K))


def _require_countable(K: Model, dt: float | None) -> None:
    if dt and not (K.dt and math.isclose(dt, K.dt)):
        raise ProblemError(
            f"the table is sampled every {dt:g} s, so the controller must be too; "
            f"write it in z with `dt: {dt:g}`"
        )
    if names := ", ".join(p.name for p in K.parameters if p.range):
        raise ProblemError(
            f"with a table nothing is proven over the range of {names}; `sweep` it as a constant"
        )
    if K.form_has_dead_time:
        raise ProblemError("with a table, a dead time must be a factor of the whole controller")
    if count_poles(K).undamped:
        raise ProblemError(
            "encirclements cannot be counted from samples across an undamped pole; give it the "
            "damping that it will have"
        )


def _require_one_clock(G: Model, K: Model) -> None:
    if K.dt and not G.dt:
        raise ProblemError(
            f"the controller is discrete and the plant is not; give the plant `zoh: {K.dt:g}`",
            "plant",
        )
    if G.dt and not (K.dt and math.isclose(G.dt, K.dt)):
        raise ProblemError(
            f"the plant is sampled every {G.dt:g} s, so the controller must be too; "
            f"write it in z with `dt: {G.dt:g}`",
            "controller",
        )


def _unused(scope: Scope, *users: Model) -> tuple[str, ...]:
    used = {parameter.name for user in users for parameter in user.parameters}
    return tuple(name for name in scope.parameters if name not in used)
