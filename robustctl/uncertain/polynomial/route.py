"""Which route `margin` takes: exact polynomials where they exist and are small, or else an LFT."""

import math
from dataclasses import replace

from robustctl.algebra.expression import Call, Expression, children, names
from robustctl.errors import ProblemError, SizeError
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.model import ConnectedForm, DescriptorForm, Model
from robustctl.uncertain.polynomial.family import Family, MarginProblem
from robustctl.uncertain.polynomial.hold import discretised
from robustctl.uncertain.polynomial.loop import in_axes, loop_families
from robustctl.uncertain.substitution import expressions

# Where the dependence is not affine, a cell's work grows with its coefficients in the parameters,
# and the number of cells with the order.
MOST_COEFFICIENTS, HIGHEST_ORDER, MOST_WORK = 1000, 32, 15_000
MOST_TRIED_WORK = 50_000
MOST_STATES = 600


def obstacle(loop: FeedbackLoop, wired: bool = False) -> str | None:
    """What the loop has that leaves it without a characteristic polynomial in its parameters.

    A model with E or a connection has one, but its LFT is quicker: only `wired` lets it pass.
    """
    if loop.uncertainty:
        return "a complex uncertainty"
    for model in (loop.plant, loop.controller):
        if model.has_dead_time or model.form_has_dead_time:
            return "dead time"
        if isinstance(model.form, DescriptorForm | ConnectedForm):
            if not wired:
                return "a model with E or a connection"
            if _has_hold(model):
                return "a hold on a model with E or in a connection"
        if any(map(_holds_function, expressions(model))):
            return "a function of a parameter"
        if model.zoh and not _is_held_exactly(model):
            return "a hold on uncertain poles or on a fraction of a sample"
    return None


def _has_hold(model: Model) -> bool:
    parts = model.form.parts if isinstance(model.form, ConnectedForm) else ()
    return model.zoh or any(_has_hold(part.model) for part in parts)


def _holds_function(node: Expression) -> bool:
    return (
        bool(names(node)) if isinstance(node, Call) else any(map(_holds_function, children(node)))
    )


def _is_held_exactly(model: Model) -> bool:
    try:
        model.delay_samples()
        if model.parameters:
            discretised(model)
    except ProblemError:
        return False
    return True


def is_slow(family: Family) -> bool:
    if family.is_affine:
        return False
    count, order = _coefficients(family), family.order
    return count > MOST_COEFFICIENTS or order > HIGHEST_ORDER or count * order**2 > MOST_WORK


def _coefficients(family: Family) -> int:
    return math.prod(family.polynomial.degree_in(p.name) + 1 for p in family.parameters)


def worth_trying(loop: FeedbackLoop) -> MarginProblem | None:
    """The polynomial problem of a loop on the LFT route, if it has one that may be quick."""
    if obstacle(loop):
        return None
    try:
        problem = as_polynomial(loop)
    except ProblemError:
        return None
    family = problem.declared
    return problem if _coefficients(family) * family.order**2 <= MOST_TRIED_WORK else None


def as_polynomial(loop: FeedbackLoop, free_coefficients: bool = False) -> MarginProblem:
    """The same problem for the polynomial route; a ProblemError if it has none."""
    G, K, positive = loop.plant, loop.controller, loop.positive_feedback
    if loop.uncertainty or loop.polynomial:
        raise ProblemError("this loop has no characteristic polynomial in its parameters")
    declared, freed = loop_families(G, K, positive, free_coefficients)
    settings = loop.region, loop.norm, loop.tolerance, loop.unused
    return MarginProblem(declared, freed, G, K, positive, *settings, covariance=loop.covariance)


def as_feedback(problem: MarginProblem) -> FeedbackLoop:
    """The same problem for the LFT route; a ProblemError if it has none."""
    G, K = problem.plant, problem.controller
    if G is None or K is None or problem.coefficients or problem.robustify:
        raise ProblemError("only the characteristic polynomial can answer this")
    settings = problem.region, problem.norm, problem.tolerance, problem.unused
    return FeedbackLoop(
        G, K, problem.positive_feedback, (), *settings, covariance=problem.covariance
    )


def on_route(problem: MarginProblem | FeedbackLoop, route: str) -> MarginProblem | FeedbackLoop:
    """A stored result keeps the route that it took, whichever would be chosen now."""
    if isinstance(problem, FeedbackLoop):
        return problem if route == "lft" else as_polynomial(problem)
    return as_feedback(problem) if route == "lft" else problem


def routed(loop: FeedbackLoop) -> MarginProblem | FeedbackLoop:
    """The choice rests on counts alone, so it is the same on every machine."""
    if obstacle(loop):
        return _validated(loop)
    try:
        problem = as_polynomial(loop)
    except SizeError:
        return _validated(loop)
    try:
        return _validated(loop) if is_slow(problem.declared) else problem
    except ProblemError:
        return problem


def whitened(problem: MarginProblem | FeedbackLoop) -> MarginProblem | FeedbackLoop:
    """The loop in the axes of its covariance, where the radius is a sphere's, on its own route."""
    covariance = problem.covariance
    assert covariance is not None
    if isinstance(problem, MarginProblem):
        if problem.polynomial or problem.robustify:
            return in_axes(problem)
        problem = as_feedback(problem)
    G, K = map(covariance.whitened, (problem.plant, problem.controller))
    written = problem.polynomial and covariance.whitened(problem.polynomial)
    return routed(replace(problem, plant=G, controller=K, polynomial=written, covariance=None))


def _validated(loop: FeedbackLoop) -> FeedbackLoop:
    """Raises what is wrong with the nominal loop."""
    for key, model in (("plant", loop.plant), ("controller", loop.controller)):
        if model.dt and model.delay / model.dt * model.inputs > MOST_STATES:
            raise SizeError(f"the dead time takes more than the limit of {MOST_STATES} states", key)
    if loop.proper.closed({}).system.order > MOST_STATES:
        raise SizeError(f"the loop is above this method's limit of {MOST_STATES} states", "plant")
    return loop
