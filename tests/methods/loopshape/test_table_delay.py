"""A table's known dead time, which turns the phase right round between two samples."""

import numpy as np
import pytest

from tests.methods.loopshape.oracle import Loop, Ratio, X
from tests.running import solve
from tests.tampering import holds

STEP = 0.1
DELAY = 2 * np.pi / STEP  # The samples are the same with it as without it.


def table(omega):
    G = 1 / (1j * omega + 1) ** 2
    return {"samples": {"omega": omega.tolist(), "re": G.real.tolist(), "im": G.imag.tolist()}}


TABLE = table(np.arange(60) * STEP)
PRIOR = {
    "plant": table(np.geomspace(1e-3, 6, 100)) | {"delay": DELAY},
    "intergrid": {"damping": 0.5},
}
PROBLEM = {"plant": TABLE | {"delay": DELAY}, "structure": {"basis": [1]}, "limits": {"S": 1.5}}


ENTRY = {"plant": {"responses": [[TABLE | {"delay": 0.7 * DELAY}]], "delay": 0.3 * DELAY}}
TWO_LOOPS = {"structure": {"basis": [1], "pattern": "diagonal"}, "limits": {"S": 1.5}}


@pytest.mark.parametrize("keys", [{}, {"desired_loop": "2/(s+1)^2"}, PRIOR, ENTRY])
def test_the_design_suits_the_true_dead_time(keys):
    document = solve("loopshape", PROBLEM | keys)
    result = document["result"]
    loop = Loop(Ratio(X**0, (X + 1) ** 2, delay=DELAY), Ratio.controller(result["controller"]))
    # The chords leave the true plant by up to STEP^2 |G''| / 8, which is 0.75%.
    assert (document["status"], loop.is_stable) == ("ok", True)
    assert 1.3 <= loop.peaks()["S"] <= 1.5 * 1.0075
    assert result["margins"]["gain"] == pytest.approx(loop.margins()["gain"], rel=0.0075)


def test_a_design_for_the_samples_alone_does_not_verify():
    document = solve("loopshape", PROBLEM | {"plant": TABLE, "desired_loop": "2/(s+1)^2"})
    assert holds(document)
    document["problem"]["plant"]["delay"] = DELAY
    assert not holds(document)


def two_loops(own, shared):
    return {"responses": [[TABLE, 0], [0, TABLE | {"delay": own}]], "delay": shared}


@pytest.mark.parametrize("delays", [(DELAY, 0), (0, DELAY)])
def test_several_loops_suit_the_true_dead_time(delays):
    document = solve("loopshape", TWO_LOOPS | {"plant": two_loops(*delays)})
    gain, s = document["result"]["parameters"][1], 1j * np.linspace(0, 6, 20001)
    L = gain * np.exp(-DELAY * s) / (s + 1) ** 2
    assert document["status"] == "ok"
    assert abs(gain) < 1  # which shows stability
    assert np.abs(1 / (1 + L)).max() == pytest.approx(1.5, rel=0.01)


def test_several_loops_for_the_samples_alone_do_not_verify():
    document = solve("loopshape", TWO_LOOPS | {"plant": two_loops(0, 0)})
    assert holds(document)
    document["problem"]["plant"]["responses"][1][1]["delay"] = DELAY
    assert not holds(document)
