"""Whether a redesign did what was asked, and what its user should know."""

from robustctl.methods.margin.robustify.law import Law, without_integrals
from robustctl.methods.margin.robustify.record import Record
from robustctl.methods.margin.robustify.settings import Settings
from robustctl.methods.outcome import Status

_NOTABLE_GAIN_RATIO = 10


def admits(settings: Settings, law: Law) -> bool:
    """Whether a controller has the integrators, and keeps to the gain limit."""
    if law.integrators < settings.integrators:
        return False
    return settings.max_gain is None or law.gain() <= settings.max_gain


def unmet(settings: Settings, radius: float, law: Law) -> str | None:
    """What was asked for and not found."""
    if not radius:
        return "provably stabilises the loop" + (" within `max_gain`" if settings.max_gain else "")
    if not admits(settings, law):
        return "stabilises the loop with the `max_gain` and `integrator` asked for"
    if settings.target and radius < settings.target:
        return f"reaches the target radius of {settings.target:.6g}"
    return None


def verdict(settings: Settings, record: Record, status: Status, message: str) -> tuple[Status, str]:
    """Amend the verdict of the final loop's analysis.

    The search is local, so a miss does not show that no controller would do: it is inconclusive.
    """
    before, after = record.before, record.after
    if record.missed:
        lead = f"No controller of order up to {after.order} was found that {record.missed}."
        status = Status.INCONCLUSIVE if status is Status.OK else status
    elif after.controller is before.controller:
        lead = "The given controller is kept: " + (
            "it meets the target." if after.reaches(settings.target) else "none better was found."
        )
    else:
        was = f"had a radius of {before.radius.lower:.6g}"
        was = was if before.radius.upper else "did not stabilise the loop"
        order = after.controller.system.order
        lead = f"A controller of order {order} replaces the given one, which {was}."
    return status, f"{lead} {message}"


def cautions(record: Record, given: Law, law: Law, out_of_time: bool) -> tuple[str, ...]:
    before, after = record.before, record.after
    notes = []
    if out_of_time:
        notes.append("The redesign ran out of time; this is the best controller proven so far.")
    if law is given:
        return tuple(notes)
    if after.radius.lower < before.radius.lower:
        notes.append(
            "The radius is below that of the given controller, which does not meet the "
            "`max_gain` or `integrator` asked for."
        )
    if after.misses_ranges:
        lost = "" if before.misses_ranges else ", although the given controller held them"
        notes.append(
            f"No controller was found that holds the declared ranges{lost}. To aim at them "
            "alone, set `norm: inf` and make each weight the half-width of its range."
        )
    elif before.box and after.box and after.box.upper < before.box.lower:
        notes.append(
            "The declared ranges still hold, but the factor by which they can grow has fallen "
            f"from {before.box.lower:.6g} to {after.box.lower:.6g}: the radius is measured in "
            "the weights, not in the ranges."
        )
    if before.radius.upper and (was := given.gain()):
        change = f"The controller's peak gain has gone from {was:.3g} to {record.gain:.3g}"
        if record.gain > was * _NOTABLE_GAIN_RATIO:
            notes.append(f"{change}, which amplifies noise; `max_gain` limits it.")
        elif record.gain < was / _NOTABLE_GAIN_RATIO:
            notes.append(f"{change}, which weakens the feedback; a `target` stops it sooner.")
    # Every margin run loads this module, and only a redesign should wait for SciPy.
    from robustctl.systems.stability import is_stable

    rest = Law(without_integrals(law.rows, law.integrators), law.shape, law.dt).system()
    if not is_stable(rest.A, rest.dt):
        notes.append("The controller is itself unstable: it must not run with the loop open.")
    return tuple(notes)
