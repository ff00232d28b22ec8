"""Tables with several inputs and outputs, in each way that they can be given."""

import control
import numpy as np
import pytest
import scipy.io

from robustctl.reader.objects import as_data
from tests.running import problem_of, refusal

HZ = np.geomspace(0.01, 10, 40)
OMEGA = 2 * np.pi * HZ
G = np.arange(1, 7).reshape(2, 3, 1) / (1j * OMEGA + np.array([1, 2, 3])[:, None])
KEYS = {"structure": "pi", "limits": {"S": 2}}


def read(plant):
    table = problem_of("loopshape", KEYS | {"plant": plant}).plants[0].table
    assert table.omega == pytest.approx(OMEGA)
    return table.values.transpose(1, 2, 0)


def written(path, columns, hz=HZ):
    heading = ",".join(["Frequency (Hz)", *(f"{x} (re),{x} (im)" for x in columns)])
    parts = [part for g in columns.values() for part in (g.real, g.imag)]
    np.savetxt(path, np.column_stack([hz, *parts]), delimiter=",", header=heading, comments="")
    return str(path)


def test_a_matrix_of_files(tmp_path):
    files = [[written(tmp_path / f"{i}{j}.csv", {"G": G[i, j]}) for j in range(3)] for i in (0, 1)]
    assert read(files) == pytest.approx(G)
    rows = [[{"file": files[0][0], "delay": 0.5}, 0], files[1][:2]]
    expected = (
        G[:, :2] * np.exp(-0.1j * OMEGA) * np.array([[np.exp(-0.5j * OMEGA), 0 * HZ], [HZ**0] * 2])
    )
    assert read({"responses": rows, "delay": 0.1}) == pytest.approx(expected)


def test_a_matrix_of_channels(tmp_path):
    path = written(tmp_path / "all.csv", {f"G{i + 1}{j + 1}": G[i, j] for i, j in np.ndindex(2, 3)})
    found = read({"file": path, "channel": [["G11", "G13"], ["G21", "G23"]]})
    assert found == pytest.approx(G[:, ::2])


def test_arrays_with_the_frequencies_first_or_last(tmp_path):
    np.savez(tmp_path / "g.npz", omega=OMEGA, H=G.transpose(2, 0, 1))
    scipy.io.savemat(tmp_path / "g.mat", {"f": HZ, "H": G})
    assert read(str(tmp_path / "g.npz")) == pytest.approx(G)
    plant = {"file": str(tmp_path / "g.mat"), "columns": ["hz", "re", "im"]}
    assert read(plant) == pytest.approx(G)
    assert read(plant | {"channel": {"input": [3, 1]}}) == pytest.approx(G[:, [2, 0]])
    assert "count them from 1" in refusal(
        "loopshape", KEYS | {"plant": plant | {"channel": {"input": 4}}}
    )


def test_frequency_response_data():
    assert read(as_data(control.frd(G, OMEGA))) == pytest.approx(G)


def test_a_matrix_that_is_no_table_is_refused(tmp_path):
    one, other = (written(tmp_path / f"{k}.csv", {"G": G[0, 0]}, k * HZ) for k in (1, 2))
    for plant, words in [
        ([[one, other]], "measure every response at the same"),
        ([[one, "1/(s+1)"]], "each entry is a table"),
        ([[one, one], [one]], "equal length"),
    ]:
        assert words in refusal("loopshape", KEYS | {"plant": plant})
    assert "is for `loopshape`" in refusal("margin", {"plant": [[one, one]], "controller": 1})
