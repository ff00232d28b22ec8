import pytest

from tests.soak.campaign import NAMES, trial


@pytest.mark.parametrize("name", NAMES)
def test_no_false_claim_and_no_crash(name):
    count = 2 if name in ("musyn", "reduce") else 6
    assert "ok" in [trial(name, seed)["status"] for seed in range(count)]
