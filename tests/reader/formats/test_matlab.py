"""MATLAB's objects and version 7.3 files, laid out as MATLAB saves them."""

import sys
import zipfile

import h5py
import matio
import numpy as np
import pytest
from matio.utils.matclass import MatlabOpaque
from scipy.io import savemat

from robustctl.reader.formats.arrays import read_arrays
from robustctl.reader.formats.variables import Oversized
from tests.reader.formats.saving import LAG, OMEGA, S, cell, close, read, refused, response

Z = np.exp(0.1 * S)
MATRICES = {name.lower(): np.array(M) for name, M in LAG.items()} | {"e": np.zeros((0, 0))}
RATIO = {"num": cell([[[0, 3]]]), "den": cell([[[1, 2]]])}


def lti(kind, data, Ts=0.0, delays=(), size=(1, 1), **properties):
    delays = {"Input": 0.0, "Output": 0.0} | dict(delays)
    struct = np.empty((1, 1), dtype=[(name, object) for name in delays])
    struct[0, 0] = tuple(np.atleast_2d(value) for value in delays.values())
    inner = MatlabOpaque(data | {"Delay": struct, "Ts": np.array([[Ts]])}, f"ltipack.{kind}data")
    texts = {f"{name}_": np.array([value]) for name, value in properties.items()}
    return MatlabOpaque({"Data_": inner, "IOSize_": np.array([size], dtype=float), **texts}, kind)


def saved(folder, version="v7", **variables):
    matio.save_to_mat(str(folder / "m.mat"), variables, version=version)
    return folder / "m.mat"


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: lti("ss", MATRICES | {"e": np.array([[4.0]])}), 3 / (4 * S + 2)),
        (lambda: lti("ss", MATRICES, 0.1, {"Input": 2.0, "Output": 1.0}), 3 / (Z + 2) / Z**3),
        (lambda: lti("tf", RATIO, delays={"IO": 2.0}), 3 / (S + 2) * np.exp(-2 * S)),
        (lambda: lti("tf", RATIO, 0.1, Variable="z^-1"), 3 / Z / (1 + 2 / Z)),
        (lambda: lti("tf", RATIO, 100.0, TimeUnit="milliseconds"), 3 / (Z + 2)),
        (
            lambda: lti(
                "zpk",
                {
                    "z": cell([[[-1]], [[]]]),
                    "p": cell([[[-1 + 2j, -1 - 2j]], [[-2]]]),
                    "k": np.array([[2.0], [3.0]]),
                },
                size=(2, 1),
            ),
            np.c_[2 * (S + 1) / (S**2 + 2 * S + 5), 3 / (S + 2)],
        ),
    ],
)
def test_an_object_has_its_own_response(tmp_path, version, model, expected):
    assert response(saved(tmp_path, version, G=model())) == close(expected)


def test_an_frd_object_keeps_radians_whatever_unit_it_shows(tmp_path):
    data = {"Frequency": OMEGA[:, None], "Response": np.array([[S], [2 * S]])}
    path = saved(tmp_path, G=lti("frd", data, 0.1, {"Input": 2.0}, (2, 1), FrequencyUnit="Hz"))
    samples = {"omega": [*OMEGA], "re": [0, 0, 0], "im": [*2 * OMEGA]}
    assert read(path).data["plant"]["responses"][1] == [{"samples": samples}]
    assert read(path, channel=2).data["plant"] == {"samples": samples, "dt": 0.1, "delay": 0.2}


def test_objects_that_cannot_be_taken_say_why(tmp_path):
    inner = lti("ss", MATRICES, delays={"Internal": 1.0}, size=(0, 0))
    assert "inside the model" in refused(saved(tmp_path, G=inner))
    assert "G (uss)" in refused(saved(tmp_path, G=MatlabOpaque({"x": np.eye(1)}, "uss")))
    path = saved(tmp_path, G=lti("tf", RATIO), K=lti("ss", MATRICES, -1.0))
    assert "G (tf), K (ss)" in refused(path)
    assert "sample time open" in refused(path, variable="K")
    assert "continuous" in refused(path, variable="G", dt=0.1)


def test_an_object_may_have_the_name_of_a_matrix(tmp_path):
    path = saved(tmp_path, C=lti("tf", RATIO), B=np.eye(1), t=np.arange(50.0))
    assert response(path) == close(3 / (S + 2))
    path = saved(tmp_path, P=lti("tf", RATIO), tf=np.array([[10.0]]))
    assert "several models" in refused(path)


def test_without_the_extra_the_error_has_the_command(tmp_path, monkeypatch):
    for version in ("v7", "v7.3"):
        path = saved(tmp_path, version, G=lti("tf", RATIO))
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "matio", None)
            assert "pip install 'robustctl[formats]'" in refused(path)
    path = saved(tmp_path, G=lti("tf", RATIO), **{k: np.array(M) for k, M in LAG.items()})
    monkeypatch.setitem(sys.modules, "matio", None)
    assert response(path) == close(3 / (S + 2))


def test_sizes_are_taken_from_the_headers(tmp_path):
    path = saved(tmp_path, "v7.3", B=np.eye(2))
    with h5py.File(path, "a") as file:
        file.create_dataset("A", (10**5, 10**5), "f8", chunks=(100, 100))
    assert "100000 states, above the limit" in refused(path)
    with h5py.File(path, "a") as file:
        file.create_dataset("x", (10**9, 1), "f8", chunks=(100, 1))
    assert "limit of 256 MiB" in refused(path)
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive, archive.open("A.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    assert "limit" in refused(tmp_path / "m.npz")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_vast_matrix_is_left_in_its_file(tmp_path, compressed):
    path, vast = tmp_path / "m.mat", np.zeros((2001, 2001), dtype=np.uint8)
    savemat(path, {"M": vast, **LAG}, do_compression=compressed)
    assert read_arrays(path, path.read_bytes())["M"] == Oversized((2001, 2001))
    assert response(path) == close(3 / (S + 2))
    assert "2001 states" in refused(path, names={"A": "M", "B": "B"})


def test_damage_that_would_crash_scipy_or_hide_a_variable(tmp_path):
    savemat(path := tmp_path / "m.mat", {"note": "x", **LAG})
    content = bytearray(path.read_bytes())
    content[156:168] = bytes(4) + b"\1\0\4\0note"  # The text now has no dimensions.
    path.write_bytes(content)
    assert "damaged" in refused(path)
    np.savez(path := tmp_path / "m.npz", **LAG, Ts=0.1)
    content = bytearray(path.read_bytes())
    content[content.rindex(b"D.npy") - 14] = 99  # The length of this member's comment.
    path.write_bytes(content)
    assert "damaged" in refused(path)


def test_no_link_to_another_file_is_followed(tmp_path):
    path = saved(tmp_path, "v7.3", B=np.eye(2))
    with h5py.File(path, "a") as file:
        file["A"] = h5py.ExternalLink("other.h5", "A")
    assert "link" in refused(path)
