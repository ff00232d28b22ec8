import numpy as np
import pytest

from robustctl.errors import ProblemError
from robustctl.spec.samples import inline_table


def read(tmp_path, text, **node):
    (tmp_path / "g.csv").write_text(text)
    warnings = inline_table(tmp_path / "g.csv", node)
    return node, warnings


@pytest.mark.parametrize("mark", [",", ";", "\t", "  "])
def test_header_states_the_units(tmp_path, mark):
    text = "Rig 2\n# f (Hz)|Gain (dB)|Phase (deg)\n3|0|180\n% note\n2|20|-90\n1|0|0\n"
    samples = read(tmp_path, text.replace("|", mark))[0]["samples"]
    assert samples["omega"] == pytest.approx(2 * np.pi * np.arange(1, 4))
    assert samples["re"] + samples["im"] == pytest.approx([1, 0, -1, 0, -10, 0])


def test_columns_overrule_a_header_with_a_warning(tmp_path):
    node, warnings = read(tmp_path, "Hz,re,im\n1,1,0\n2,1,0\n3,1,0", columns=["rad/s", "re", "im"])
    assert list(node) == ["samples"]
    assert "heading says hz" in warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,1,0\n2,1,0\n3,1,0", "columns"),
        ("kHz,dB,deg\n1,1,0", "frequency"),
        ("Hz,dB\n1,1", "phase"),
        ("Hz,dB,deg\n1,1,0\n2,9.9e37,0", "row 3"),
        ("Hz,dB,deg\n1,1,0\n2,nan,0", "row 3"),
        ("Hz,dB,deg\n1,1,0\n2,1", "row 3"),
        ("Hz,dB,deg\n1,1,0\n1,1,0", "row 3"),
    ],
)
def test_faults_are_named(tmp_path, text, words):
    with pytest.raises(ProblemError, match=words):
        read(tmp_path, text)
