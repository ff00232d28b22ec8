"""The keys of a guaranteed-cost problem."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from robustctl.algebra.arrays import RealArray
from robustctl.algebra.expression import Call, Expression, children, names
from robustctl.errors import Faults, Key, ProblemError, under
from robustctl.methods.guaranteed_cost.nonlinear.problem import (
    DEFAULT_COST_FACTOR,
    LinearRequest,
    NonlinearProblem,
)
from robustctl.methods.guaranteed_cost.problem import (
    Bound,
    Cost,
    GuaranteedCostProblem,
    riccati_obstacle,
)
from robustctl.reader.matrices import CostSpec, Matrix, constant_matrix, square_matrix
from robustctl.reader.models import ModelSpec
from robustctl.reader.problem import ProblemSpec
from robustctl.reader.schema import Entry, Keyword, Positive, Spec, measured
from robustctl.reader.scope import Scope, require_free_name
from robustctl.uncertain.enclosing_polytope import polytope
from robustctl.uncertain.model import DescriptorForm, Interval, Model, StateForm
from robustctl.uncertain.polytope import Polytope, state_parameters

BoundName = Literal[
    "best", "chang-peng", "petersen-hollot", "kosmidou-bertrand", "matched", "lmi", "general"
]
DEFAULT_DEGREE, MAX_DEGREE = 4, 20
_ELSEWHERE = (
    "kharitonov-sof takes this plant as it is, and proves its gain stable for constant parameters, "
    "though with no bound on the cost"
)
_RATIONAL = "the bound is proven on a polytope, which needs matrices rational in the parameters"


class CostPlantSpec(ModelSpec):
    cone: list[Matrix] | None = None
    states: Annotated[list[str], Field(min_length=1)] | None = None
    inputs: Annotated[list[str], Field(min_length=1)] | None = None
    dynamics: list[Entry] | None = None


class StateCostSpec(CostSpec):
    state: Entry | None = None
    N: Matrix | None = None

    def cross_term(self, scope: Scope, states: int, inputs: int) -> RealArray:
        N = np.zeros((states, inputs))
        with under("cost", "N"):
            given = N if self.N is None else constant_matrix(self.N, scope)
            if given.shape != N.shape and given.tolist() != [[0]]:
                raise ProblemError(
                    f"expected a {states} x {inputs} matrix, a row for each state and a column "
                    f"for each input, but found {given.shape[0]} x {given.shape[1]}"
                )
        return N + given

    def with_cross_term(self, scope: Scope, states: int, inputs: int) -> Cost:
        cost, N = self.build(scope, states, inputs), self.cross_term(scope, states, inputs)
        with under("cost"):
            return Cost(cost.Q, cost.R, N)


class LinearLawSpec(Spec):
    region: Annotated[dict[str, Positive], Field(min_length=1)]
    bound: Annotated[
        Literal["chang-peng", "petersen-hollot", "kosmidou-bertrand", "matched", "lmi"], Keyword
    ] = "lmi"
    delta: Positive | None = None


class Schema(ProblemSpec):
    plant: CostPlantSpec
    cost: StateCostSpec = StateCostSpec()
    bound: Annotated[BoundName, Keyword] = "best"
    delta: Positive | None = None
    degree: Annotated[int, Field(ge=2), measured()] | None = None
    cost_factor: Annotated[Positive, Field(gt=1)] | None = None
    linear: LinearLawSpec | None = None
    maximize: Annotated[Literal["uncertainty"], Keyword] | None = None

    def build(self, scope: Scope) -> GuaranteedCostProblem | NonlinearProblem:
        if self.plant.model_fields_set & {"states", "inputs", "dynamics"}:
            return self._nonlinear(scope)
        _refuse(
            "this needs a plant with dynamics",
            {
                ("degree",): self.degree,
                ("cost_factor",): self.cost_factor,
                ("linear",): self.linear,
                ("cost", "state"): self.cost.state,
                ("bound",): self.bound == "general" or None,
            },
        )
        plant = self._plant(scope)
        obstacle = riccati_obstacle(plant)
        if obstacle and self.bound not in ("best", "lmi"):
            raise ProblemError(f"this bound cannot take {obstacle}; lmi can", "bound")
        if self.maximize and not plant.active:
            raise ProblemError("nothing in the plant is uncertain", "maximize")
        cost = self.cost.with_cross_term(scope, *plant.B.shape)
        bounds = GuaranteedCostProblem.bounds if self.bound == "best" else (Bound(self.bound),)
        remarks = tuple(self._remarks(scope, plant))
        return GuaranteedCostProblem(plant, cost, bounds, self.delta, remarks, bool(self.maximize))

    def _plant(self, scope: Scope) -> Polytope:
        model = self.plant.build(scope, "plant")
        form = self._matrices(model)
        _require_ranges(scope, state_parameters(form))
        cones = []
        for index, rows in enumerate(self.plant.cone or ()):
            with under("plant", "cone", index):
                cones.append(square_matrix(rows, scope, form.A.shape[0], "state"))
        with under("plant"):
            return polytope(model, tuple(cones))

    def _matrices(self, model: Model) -> StateForm | DescriptorForm:
        """The form, if a quadratic bound on a polytope can cover the model."""

        def refusal(cause: str, *key: str | int) -> ProblemError:
            advice = "" if self.plant.cone else f"; {_ELSEWHERE}"
            return ProblemError(cause + advice, "plant", *key)

        form = model.form
        if model.delay or model.form_has_dead_time:
            cause = "with dead time the state includes past inputs, which u = -K x does not use"
            raise refusal(cause, *(["delay"] if self.plant.delay else []))
        if self.plant.connect:
            raise refusal("a connection does not say which states to measure", "connect")
        if not isinstance(form, StateForm | DescriptorForm) or not form.A.shape[0]:
            raise ProblemError("state feedback needs the states: give A and B", "plant")
        if model.zoh:
            cause = f"{_RATIONAL}, which a hold can undo"
            if not model.parameters:
                cause = "this method samples no plant, and with dt it takes A and B as sampled"
            raise refusal(cause, "zoh")
        for key in "EAB" if isinstance(form, DescriptorForm) else "AB":
            for place, entry in getattr(form, key).varying.items():
                if call := next(_calls(entry), None):
                    used = ", ".join(sorted(names(call)))
                    cause = f"{_RATIONAL}, and this entry has {call.function}() of {used}"
                    raise refusal(cause, key, *place)
        return form

    def _nonlinear(self, scope: Scope) -> NonlinearProblem:
        states, inputs, written = self.plant.states, self.plant.inputs, self.plant.dynamics
        if not (states and inputs and written and len(written) == len(states)):
            raise ProblemError(
                "give states, inputs, and dynamics with a rate for each state", "plant"
            )
        others: dict[Key, object] = {
            ("plant", key): True
            for key in self.plant.model_fields_set - {"states", "inputs", "dynamics"}
        }
        others |= {
            ("maximize",): self.maximize,
            ("bound",): self.bound not in ("best", "matched", "general", "lmi") or None,
        }
        _refuse("this is for a linear plant", others)
        if (self.degree or 0) > MAX_DEGREE:
            raise ProblemError(f"the degree is above the limit of {MAX_DEGREE}", "degree")
        taken, dynamics = [*scope.constants, *scope.parameters], []
        for name in (*states, *inputs):
            with under("plant", "states" if name in states else "inputs"):
                require_free_name(name, taken)
            taken.append(name)
        faults = Faults()
        for index, rate in enumerate(written):
            with faults.gathered("plant", "dynamics", index):
                dynamics.append(scope.parse(rate, [*states, *inputs]))
        faults.raise_any()
        cost = self.cost.build(scope, len(states), len(inputs))
        N = self.cost.cross_term(scope, len(states), len(inputs))
        with under("cost", "state"):
            if self.cost.state is not None and "Q" in self.cost.model_fields_set:
                raise ProblemError("give state or Q, not both")
            quadratic = " + ".join(
                f"({float(v)!r})*{states[i]}*{states[j]}" for (i, j), v in np.ndenumerate(cost.Q)
            )
            state = Scope(scope.constants, {}).parse(
                quadratic if self.cost.state is None else self.cost.state, states
            )
        ranges = _require_ranges(scope, frozenset().union(*map(names, dynamics)))
        scope.note_unused(scope.among(ranges))
        bound, linear = None if self.bound == "best" else Bound(self.bound), self.linear
        return NonlinearProblem(
            tuple(states),
            tuple(inputs),
            tuple(dynamics),
            ranges,
            state,
            cost.R,
            N,
            self.degree or DEFAULT_DEGREE,
            bound,
            self.delta,
            self.cost_factor or DEFAULT_COST_FACTOR,
            LinearRequest(linear.region, Bound(linear.bound), linear.delta) if linear else None,
        )

    def _remarks(self, scope: Scope, plant: Polytope) -> Iterator[str]:
        if self.plant.C is not None or self.plant.D is not None:
            yield "plant.C and plant.D are not used: the gain needs every state to be measured."
        for name, parameter in scope.parameters.items():
            if name not in plant.ranges:
                yield f"The parameter {name} does not appear in A or B, so it has no effect."
            elif parameter.weight != 1:
                yield f"The weight of {name} is not used: the guarantee covers its whole range."
        if not plant.active:
            yield "Nothing in the plant is uncertain, so this is the ordinary LQ regulator."
        if self.delta is not None and self.bound in (Bound.CHANG_PENG, Bound.LMI):
            yield f"delta is not used: the {self.bound} bound has none."
        elif self.delta is not None and (obstacle := riccati_obstacle(plant)):
            yield f"delta is not used: only the lmi bound can take {obstacle}, and it has none."


def _calls(node: Expression) -> Iterator[Call]:
    """The functions of parameters in it."""
    if isinstance(node, Call) and names(node):
        yield node
    for child in children(node):
        yield from _calls(child)


def _refuse(cause: str, given: Mapping[Key, object]) -> None:
    for key in sorted(key for key, value in given.items() if value is not None):
        raise ProblemError(cause, *key)


def _require_ranges(scope: Scope, used: frozenset[str]) -> dict[str, Interval]:
    ranges = {}
    for parameter in scope.among(used):
        if parameter.range is None:
            cause = "give a range or a percent, or move this parameter to constants"
            raise ProblemError(cause, "parameters", parameter.name)
        ranges[parameter.name] = parameter.range
    return ranges
