"""The demands on a plant with ranges or uncertainty, as questions for the worst-case analysis."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from robustctl.algebra.expression import Name
from robustctl.certify.mu.written import (
    WeightedLoop,
    WrittenClosedLoop,
    WrittenController,
    WrittenUncertainty,
)
from robustctl.certify.worst_case.check import figure_checks
from robustctl.certify.worst_case.figures import BOX, FUNCTIONS, Figure, Question
from robustctl.certify.worst_case.loop import WorstCaseLoop
from robustctl.errors import ProblemError
from robustctl.lti.interconnect import Controller
from robustctl.methods.loopshape.problem import Case, GainBound, LoopshapeProblem
from robustctl.methods.loopshape.result import GAIN_MARGINS, PHASE_MARGIN, STABILITY
from robustctl.methods.loopshape.schedule import Schedule
from robustctl.uncertain.limits import limit_as_weight
from robustctl.uncertain.model import ConnectedForm, Interval, Model, Parameter, Part, TransferForm
from robustctl.uncertain.polynomial.loop import as_model

FACTOR = "_loop_gain"


@dataclass(frozen=True, eq=False)
class Demand:
    """A gain is to be at most `limit`, and a margin at least. Each proof shows stability too."""

    loop: WorstCaseLoop
    question: Question
    limit: float

    def fault(self, figure: Figure) -> str | None:
        """Why `figure` does not prove it."""
        holds = figure.upper <= self.limit if self.question.is_gain else figure.lower >= self.limit
        if not (holds and figure.certificate and figure.upper > 0 and figure.lower < math.inf):
            return "its bracket does not close on the safe side of the demand"
        checks = figure_checks(self.loop, [(self.question, figure)])
        return next((check.detail for check in checks if not check.passed), None)


def family_demands(
    problem: LoopshapeProblem, case: Case, design: Controller | Schedule
) -> dict[str, Demand]:
    """By name, those that can be put to the analysis. `intergrid` asks for a band, and none can."""
    if not case.model or case.loses_order or (uncertainty := _uncertainty(case)) is None:
        return {}
    written, demands, wanted = WeightedLoop.of(case.model, uncertainty, {}), {}, problem.margins

    def closed(K: Model) -> WorstCaseLoop:
        shared = replace(written, of_controller=K.parameters)
        return WorstCaseLoop(WrittenClosedLoop(shared, WrittenController(K, "negative")))

    if isinstance(design, Schedule):
        own = (p for p in case.model.parameters if p.name == design.variable)
        K = design.model(next(own, Parameter(design.variable, case.operating_point or 0.0)))
    else:
        K = as_model(design, False)
    loop = closed(K)
    for bound in () if problem.intergrid else problem.bounds:
        with suppress(ProblemError):
            most, W = _as_weight(bound, problem.basis.dt)
            function = next(name for name in FUNCTIONS if name == bound.function)
            demands[bound.name] = Demand(loop, Question(function, weight=W), most)
    if wanted.gain or wanted.gain_down:
        factors = Interval(wanted.gain_down or 1.0, wanted.gain or 1.0)
        demands[GAIN_MARGINS] = Demand(closed(_times(K, factors)), BOX, 1.0)
    if wanted.phase:  # The disk that holds this arc holds more, so it is only sufficient.
        size = 2 * math.tan(math.radians(wanted.phase) / 2)
        demands[PHASE_MARGIN] = Demand(loop, Question("inputs"), size)
    return demands | {STABILITY: Demand(loop, BOX, 1.0)}


def _uncertainty(case: Case) -> tuple[WrittenUncertainty, ...] | None:
    """A plant's own radius is one more factor, so it needs a side that has none."""
    listed = list(case.perturbations)
    if case.uncertainty:
        taken = {place for place, _ in listed}
        if "additive" in taken or len(taken) > 1:
            return None
        listed.append(("output" if "input" in taken else "input", case.uncertainty))
    return tuple(WrittenUncertainty(place, _nominal(W), False) for place, W in listed)


def _nominal(model: Model) -> Model:
    return replace(model, parameters=tuple(replace(p, range=None) for p in model.parameters))


def _as_weight(bound: GainBound, dt: float | None) -> tuple[float, Model | None]:
    """The most that the peak of |W X| may be, and W unless it is 1."""
    model = _nominal(bound.model)
    if bound.is_shaped and model.dt != dt:
        raise ProblemError("a bound needs the loop's timing")
    if bound.is_limit:
        return limit_as_weight(model, dt)
    if not bound.is_shaped:
        top, bottom = model.transfer().ratio
        return abs(float(bottom[-1] / top[-1])), None
    return 1.0, model


def _times(K: Model, factors: Interval) -> Model:
    factor = Parameter(FACTOR, factors.centre, factors)
    gain = Model(TransferForm(((Name(FACTOR),),), "z" if K.dt else "s"), (factor,), K.dt)
    parts = Part(K, ("y",), ("v",)), Part(gain, ("v",), ("u",))
    return Model(ConnectedForm(parts, ("y",), ("u",)), (*K.parameters, factor), K.dt)
