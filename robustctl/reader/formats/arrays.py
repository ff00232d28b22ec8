"""The variables in a MAT, NPZ or NPY file. No pickle is ever loaded."""

import io
import math
import zipfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from robustctl.errors import ProblemError, library_warnings
from robustctl.reader.formats import matfile
from robustctl.reader.formats.variables import UNREAD, Instance, Oversized, Variables, is_oversized
from robustctl.reader.text import read_bytes, require_room

_INSTALL = "pip install 'robustctl[formats]'"
_PARTS_OF_MODELS = {"ss", "tf", "zpk", "frd", "lti", "tfpoly", "ltipack"}


def read_arrays(path: Path, content: bytes) -> Variables:
    try:
        damage = "Duplicate variable name|Unreadable variable"
        with library_warnings("ignore"), library_warnings("error", damage):
            stored, visits = _stored(path, content), count()
            return {name: _plain(value, visits) for name, value in stored.items()}
    except ProblemError:
        raise
    except Exception as error:  # These readers have no one error for a damaged file.
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ProblemError(f"it cannot be read as numeric arrays: {cause}") from None


def _stored(path: Path, content: bytes) -> Variables:
    if path.suffix.lower() == ".npy":
        return {path.stem: _from_npy(io.BytesIO(content))}
    if path.suffix.lower() == ".npz":
        archive = zipfile.ZipFile(io.BytesIO(content))
        require_room(sum(member.file_size for member in archive.infolist()))
        # A damaged directory can hide a member in the comment of the one before it.
        if any(b"PK\1\2" in member.comment + member.extra for member in archive.infolist()):
            raise ValueError("its list of arrays is damaged")
        members = {name: archive.open(name) for name in archive.namelist()}
        return {name[:-4]: _from_npy(m) for name, m in members.items() if name.endswith(".npy")}
    return {name: value for name, value in _from_mat(path, content).items() if name[:2] != "__"}


def _from_npy(stream: IO[bytes]) -> np.ndarray | Oversized:
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if is_oversized(shape):
        return Oversized(shape)
    require_room(math.prod(shape) * max(dtype.itemsize, 8))
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    if stream.read(1):  # Reading to the end also has an archive test its checksum.
        raise ValueError("an array in it is damaged")
    return array


def _from_mat(path: Path, content: bytes) -> Variables:
    version = matfile.version(content)
    content, left = matfile.without_oversized(content) if version == 5 else (content, {})
    if version != 7 and not (version == 5 and matfile.require_sound(content)):
        from scipy.io import loadmat

        return dict(loadmat(io.BytesIO(content))) | left
    names = None
    try:
        if version == 7:
            found = matfile.survey_hdf5(content)
            left = {name: matrix for name, matrix in found.items() if matrix}
            names = [name for name in found if name not in left]
        elif left:  # Objects within structs: the whole file will be read, so all of it is tested.
            matfile.require_sound(read_bytes(path))
        from matio import load_from_mat
    except ImportError:
        if version == 5 and (plain := _beside_objects(content)):
            return plain | left
        what = "is a version 7.3 MAT file" if version == 7 else "holds MATLAB objects"
        raise ProblemError(f"it {what}, which needs an extra: {_INSTALL}") from None
    return dict(load_from_mat(str(path), variable_names=names, spmatrix=False)) | left


def _beside_objects(content: bytes) -> Variables | None:
    """Matrices under the usual names need no extra, even in a whole saved workspace."""
    from scipy.io import loadmat

    with library_warnings("ignore"):  # SciPy names every object "None".
        stored = loadmat(io.BytesIO(content))
    if not stored.keys() & {"A", "num", "poles"}:
        return None
    stored.pop("None", None)
    return dict(stored) | {f"its objects ({_INSTALL})": Instance(UNREAD, {})}


def _plain(value: Any, visits: Iterator[int]) -> Any:
    """What SciPy or mat-io gave, in the types that `variables` describes."""
    if next(visits) > matfile.MAX_ARRAYS:
        raise ProblemError(f"it is above the limit of {matfile.MAX_ARRAYS} arrays")
    if kind := getattr(value, "classname", None):
        return _instance(str(kind), value, visits)
    if not isinstance(value, np.ndarray):
        return value if hasattr(value, "shape") else Instance(type(value).__name__, {})
    if value.dtype.kind in "UT":
        return str(value.item()) if value.size == 1 else value.tolist()
    if value.dtype.kind not in "OV":
        return value
    if value.dtype.names and value.size == 1:
        return {name: _plain(value.flat[0][name], visits) for name in value.dtype.names}
    cell = np.empty(value.shape, dtype=object)
    for place in np.ndindex(value.shape):
        cell[place] = _plain(
            np.asarray(value[place]) if value.dtype.names else value[place], visits
        )
    return cell


def _instance(kind: str, value: Any, visits: Iterator[int]) -> Instance:
    fields: Any = {}
    # Other objects may refer to each other in circles, as those of a figure do.
    if kind.partition(".")[0] in _PARTS_OF_MODELS:
        if isinstance(value, np.ndarray):
            fields = _plain(np.asarray(value), visits)
        elif isinstance(value.properties, dict):
            fields = {name: _plain(item, visits) for name, item in value.properties.items()}
    return Instance(kind, fields if isinstance(fields, dict) else {})
