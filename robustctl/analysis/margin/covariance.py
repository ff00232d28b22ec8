"""The radius in the metric of a covariance: that of a sphere, for the loop in its axes."""

from dataclasses import replace

from robustctl.analysis.margin.margins import analyse_loop, margin
from robustctl.certify.margin.covariance import model_limit, widened
from robustctl.certify.margin.result import CovarianceMargin, MarginResult
from robustctl.outcome import Bracket, Effort
from robustctl.uncertain.feedback import FeedbackLoop
from robustctl.uncertain.model import nominal_values
from robustctl.uncertain.polynomial.family import MarginProblem
from robustctl.uncertain.polynomial.route import whitened


def with_tilted_radius(
    problem: MarginProblem | FeedbackLoop, result: MarginResult, effort: Effort
) -> MarginResult:
    """`result` has all the other figures."""
    from scipy.special import chdtr

    covariance = problem.covariance
    assert covariance is not None
    if not result.nominal_stable:
        return replace(result, radius=Bracket(0.0, 0.0))
    effort.progress("bounding the radius")
    loop = whitened(problem)
    if isinstance(loop, FeedbackLoop):
        whole = analyse_loop(loop, effort)
        proof = CovarianceMargin(0.0, whole.radius_margin, whole.route, whole.lft_certificate)
    else:
        proof = CovarianceMargin(0.0, margin(loop.declared, loop.ball, loop, effort))
    radius, witness = widened(proof.in_axes.bounds), proof.in_axes.witness
    if witness:
        point = nominal_values(problem.parameters) | covariance.point(witness.parameters)
        witness = replace(witness, parameters=point)
    confidence = float(chdtr(len(covariance.axes), radius.lower * radius.lower))
    result = replace(
        result, radius=radius, witness=witness, covariance=replace(proof, confidence=confidence)
    )
    if result.box:
        return result
    denominator, domain = model_limit(problem, witness)
    return replace(result, vanishing_denominator=denominator, domain_limit=domain)
