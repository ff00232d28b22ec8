"""The benchmarks' own machinery, without running any."""

import os
from importlib import import_module
from types import SimpleNamespace

import pytest

from tests.benchmarks.harness import PeerError, Row, peer_answer

command = import_module("tests.benchmarks.__main__")


class Panic(BaseException):
    pass


def panic():
    raise Panic("in the solver")


@pytest.mark.parametrize(("call", "cause"), [((panic,), "in the solver"), ((os._exit, 1), "died")])
def test_a_peer_may_panic_or_die(call, cause):
    with pytest.raises(PeerError, match=cause):
        peer_answer(*call)


def test_names_take_hyphens_and_a_table_that_stops_spares_the_rest(monkeypatch, capsys):
    def module(name):
        row = Row(name, "", "", "", True)
        return SimpleNamespace(rows=panic if name.endswith("musyn") else lambda: [row])

    monkeypatch.setattr(command, "import_module", module)
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(SystemExit, match="stopped early: musyn"):
        command.main(["musyn", "guaranteed-cost", "worst-case", "loopshape-matrix"])
    assert capsys.readouterr().out.count("| met |") == 3
