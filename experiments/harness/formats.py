"""The arrays in a file, by name. Its first bytes tell the format, and nothing is unpickled."""

import bz2
import contextlib
import functools
import gzip
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import jax.numpy as jnp
import numpy as np
import safetensors
import scipy.sparse

from experiments.harness import matrix_market

Readers = dict[str, Callable[[], Any]]  # A file of one unnamed array has the name "".

FORMATS = ".npy, .npz, Matrix Market, HDF5 or safetensors"
_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZ": bz2.decompress}
_BYTE_FLOATS = {
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F8_E8M0": "float8_e8m0fnu",
}


@contextlib.contextmanager
def arrays_in(path: Path) -> Iterator[Readers]:
    """A function that reads each array. A damaged file raises whatever its library raises."""
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        yield {"": lambda: _from_numpy(lambda: np.load(path, allow_pickle=False))}
    elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield from _npz(path)
    elif start[8:9] == b"{":  # After the header's length, which may look like any other magic.
        with safetensors.safe_open(path, "np") as file:
            names = file.keys()
            yield {name: functools.partial(_tensor, path, file, name) for name in names}
    elif h5py.is_hdf5(path):
        yield from _hdf5(path)
    else:
        yield {"": functools.partial(matrix_market.read, _text(path, start))}


def _text(path: Path, start: bytes) -> bytes:
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(b"\x80"):
        raise ValueError("it looks like a pickle, which is never loaded; use numpy.save")
    if start[:2] in _COMPRESSED:
        content = _COMPRESSED[start[:2]](path.read_bytes())
    else:
        content = path.read_bytes() if matrix_market.has_banner(start) else b""
    if not matrix_market.has_banner(content[:256]):
        raise ValueError(f"not a {FORMATS} file")
    return content


def _from_numpy(load: Callable[[], Any]) -> Any:
    try:
        array = np.asarray(load())
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise ValueError(f"it is truncated or damaged ({error})") from None
        return np.empty(0, object)  # Stands for objects that only unpickling could restore.
    # NumPy stores bfloat16 as two bare bytes, which is how `jax.numpy.load` reads them too.
    return array.view(jnp.bfloat16) if array.dtype == np.dtype("V2") else array


def _npz(path: Path) -> Iterator[Readers]:
    if not zipfile.is_zipfile(path):
        raise ValueError("the archive is truncated")
    with np.load(path, allow_pickle=False) as file:
        if not all(name.endswith(".npy") for name in file.zip.namelist()):
            raise ValueError("it is a zip archive, but not an .npz file; use numpy.savez")
        loads = {name: functools.partial(file.__getitem__, name) for name in file.files}
        readers: Readers = {name: functools.partial(_from_numpy, loads[name]) for name in loads}
        if {"format", "shape", "data"} <= readers.keys():
            readers = {name: readers[name] for name in readers.keys() & {"b"}}
            readers[""] = functools.partial(_sparse_npz, path)
        yield readers


def _sparse_npz(path: Path) -> Any:
    matrix: Any = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):  # SciPy's own loops trust the indices.
        matrix.check_format(full_check=True)
    return matrix


def _tensor(path: Path, file: Any, name: str) -> np.ndarray:
    kind = file.get_slice(name).get_dtype()
    if kind not in _BYTE_FLOATS:
        return file.get_tensor(name)
    raw = dict(safetensors.deserialize(path.read_bytes()))[name]
    return np.frombuffer(raw["data"], getattr(jnp, _BYTE_FLOATS[kind])).reshape(raw["shape"])


def _hdf5(path: Path) -> Iterator[Readers]:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit_links(names.append)
        found = {name: file.get(name) for name in names}
        yield {
            name: functools.partial(_dataset, item)
            for name, item in found.items()
            if isinstance(item, h5py.Dataset)
        }


def _dataset(dataset: h5py.Dataset) -> np.ndarray:
    """MATLAB writes by columns, so its matrices appear transposed."""
    array = _from_numpy(lambda: dataset[()])
    return array.T if "MATLAB_class" in dataset.attrs else array
