"""No claim becomes a verdict without passing checks."""

from dataclasses import replace

import pytest

from robustctl.errors import NumericalError
from robustctl.methods.outcome import Check, Outcome
from robustctl.registry import METHODS, Method
from tests.running import PROBLEMS, solve

SATELLITE = PROBLEMS / "margin" / "satellite.yaml"


def tamper(monkeypatch, **stages):
    changed = replace(METHODS["margin"].load(), **stages)
    monkeypatch.setattr(Method, "load", lambda self: changed)


@pytest.mark.parametrize("controller", [1, -1])
@pytest.mark.parametrize("checks", [[], [Check("a", True, ""), Check("b", False, "")]])
def test_an_unconfirmed_claim_is_inconclusive(monkeypatch, checks, controller):
    tamper(monkeypatch, check=lambda *_: checks)
    assert solve("margin", SATELLITE, f"controller={controller}")["status"] == "inconclusive"


@pytest.mark.parametrize("error", [NumericalError("stalled"), IndexError("stalled")])
def test_a_breakdown_is_inconclusive_and_has_no_traceback(monkeypatch, error):
    def solver(problem, effort) -> Outcome[object]:
        raise error

    tamper(monkeypatch, solve=solver)
    monkeypatch.delenv("ROBUSTCTL_DEBUG")
    document = solve("margin", SATELLITE)
    assert (document["status"], document["result"]) == ("inconclusive", None)
    assert "stalled" in document["message"]
