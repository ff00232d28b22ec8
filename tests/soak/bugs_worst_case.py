"""Bugs in what the solver of worst-case shares with its floating-point check."""

from dataclasses import replace

from tests.soak.bugs_mu import DELAYED, HELD_POLE, RANGED, TWO_BY_TWO, times, weight_times
from tests.soak.seeding import Bug

LOOP = RANGED | {"controller": 1}
LIMITED = LOOP | {"limits": {"S": "3*(s+1)/(s+2)"}}
TAPS = "robustctl.certify.worst_case.loop:_with_taps"


def tapped_as(**kinds):
    def wrong(original, base, K, question, *rest):
        return original(
            base, K, replace(question, kind=kinds.get(question.kind, question.kind)), *rest
        )

    return wrong


def first_channel(original, base, K, question, *rest):
    return original(base, K, replace(question, channel=question.channel and 0), *rest)


def narrow_parameters(original, model):
    plant = original(model)
    if plant is None or not plant.channels:
        return plant
    G, own = plant.system, slice(plant.channels)
    C, D = G.C.copy(), G.D.copy()
    C[own], D[own] = 0.9 * C[own], 0.9 * D[own]
    return replace(plant, system=replace(G, C=C, D=D))


def short_reach(original, model, reach, accuracy):
    return original(model, reach / 4, accuracy)


def low_enclosure(original, *arguments):
    view = original(*arguments)
    return replace(view, system=times(0.95)(lambda: view.system))


def bug(name, target, wrong, problem, quick=False):
    return Bug(f"worst case: {name}", target, wrong, "worst-case", problem, quick)


BUGS = [
    bug("T is measured for S", TAPS, tapped_as(S="T"), DELAYED, quick=True),
    bug("the outputs are broken for the inputs", TAPS, tapped_as(inputs="outputs"), TWO_BY_TWO),
    bug("every loop is the first", TAPS, first_channel, TWO_BY_TWO),
    bug("ranges are narrow", "robustctl.uncertain.loop_views:exact_view", narrow_parameters, LOOP),
    bug("M is low", "robustctl.uncertain.loop:UncertainLoop.closed", times(0.98), LOOP),
    bug(
        "a limit is lax", "robustctl.uncertain.factors:factored_weight", weight_times(0.9), LIMITED
    ),
    bug("an enclosure is short", "robustctl.uncertain.enclosure:enclosing", short_reach, HELD_POLE),
    bug("an enclosure is low", "robustctl.uncertain.enclosure:enclosing", low_enclosure, DELAYED),
]
