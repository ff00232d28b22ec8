"""The keys under `robustify` in a `margin` problem."""

from robustctl.errors import ProblemError
from robustctl.methods.margin.problem import MarginProblem
from robustctl.methods.margin.robustify.law import Law, law_of
from robustctl.methods.margin.robustify.settings import Settings
from robustctl.spec.schema import Count, Positive, Spec

MAX_ORDER = 12


class RobustifySpec(Spec):
    order: Count
    target: Positive | None = None
    max_gain: Positive | None = None
    integrator: bool | None = None

    def build(self, problem: MarginProblem) -> Settings:
        law = _given(problem)
        integrators = law.integrators
        if self.integrator is not None:
            integrators = max(integrators, 1) if self.integrator else 0
        lowest = law.order + max(integrators - law.integrators, 0)
        if self.order < lowest:
            added = " with an integrator added" if lowest > law.order else ""
            raise ProblemError(
                f"the given controller{added} has order {lowest}, and a redesign never lowers "
                f"it; ask for at least {lowest}, or start from a simpler controller",
                "order",
            )
        if self.order > MAX_ORDER:
            raise ProblemError(f"the order is above the limit of {MAX_ORDER}", "order")
        return Settings(self.order, integrators, self.target, self.max_gain)


def _given(problem: MarginProblem) -> Law:
    K = problem.controller
    if K is None:
        raise ProblemError("a polynomial has no controller; give a plant and a controller")
    if min(K.inputs, K.outputs) > 1:
        raise ProblemError(
            f"a redesign needs a plant with one input or one output, not {K.outputs} and {K.inputs}"
        )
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
    law = law_of(K, problem.region.dt)
    if not law.is_proper:
        raise ProblemError("the given controller is improper; add a filter pole to it")
    return law
