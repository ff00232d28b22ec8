"""The disk margins of a plant and a controller at their nominal values."""

from dataclasses import replace
from typing import TYPE_CHECKING

from robustctl.certify.worst_case.figures import Disk, DiskMargin, Figure
from robustctl.lti.classical import Classical
from robustctl.outcome import Check
from robustctl.uncertain.model import ConnectedForm, Model

if TYPE_CHECKING:
    from robustctl.certify.worst_case.loop import WorstCaseLoop


def nominal_loop(G: Model, K: Model, positive: bool) -> "WorstCaseLoop":
    # A single loop has its margin in closed form, and should not wait for these.
    from robustctl.certify.mu.written import WeightedLoop, WrittenClosedLoop, WrittenController
    from robustctl.certify.worst_case.loop import WorstCaseLoop

    controller = WrittenController(_fixed(K), "positive" if positive else "negative")
    return WorstCaseLoop(WrittenClosedLoop(WeightedLoop.of(_fixed(G), (), {}), controller))


def _fixed(model: Model) -> Model:
    form = model.form
    if isinstance(form, ConnectedForm):
        form = replace(form, parts=tuple(replace(p, model=_fixed(p.model)) for p in form.parts))
    parameters = tuple(replace(p, range=None) for p in model.parameters)
    return replace(model, form=form, parameters=parameters)


def classical_disk(G: Model, margins: Classical | None) -> Disk | None:
    """A single loop's four disk margins are its classical one, which needs no certificate."""
    if margins is None or not G.inputs == G.outputs == 1:
        return None
    size = margins.disk_margin
    margin = DiskMargin.of(Figure(size, size, margins.disk_margin_frequency))
    return Disk(margin, margin, (margin,), (margin,))


def disk_checks(
    G: Model | None, K: Model | None, positive: bool, disk: Disk | None, margins: Classical | None
) -> list[Check]:
    """`margins` have a check of their own."""
    if disk is None:
        return []
    if G is None or K is None:
        return [Check("disk margins", False, "a polynomial has no loop to break")]
    fault = disk.fault(G.inputs, G.outputs)
    if not fault and (due := classical_disk(G, margins)):
        if all(margin.is_copy_of(due.inputs) for _, margin in disk.answers()):
            return []
        fault = "they are not the classical one"
    if fault:
        return [Check("disk margins", False, fault)]
    from robustctl.certify.worst_case.check import figure_checks

    return figure_checks(nominal_loop(G, K, positive), disk.answers(), "disk margins")
