"""NumPy's files, and safetensors."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors
from numpy.lib import format as npy_format

from experiments.harness.files.stored import Arrays, Stored, check_size

_BYTE_FLOATS = {
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F8_E8M0": "float8_e8m0fnu",
}


def with_bfloat16(array: np.ndarray) -> np.ndarray:
    """NumPy stores bfloat16 as two bare bytes, which is how `jax.numpy.load` reads them too."""
    if array.dtype != np.dtype("V2"):
        return array
    import ml_dtypes

    return array.view(ml_dtypes.bfloat16)


def npy(opened: Callable[[], IO[bytes]]) -> Stored:
    def read() -> np.ndarray:
        with opened() as file:
            try:
                return with_bfloat16(npy_format.read_array(file, allow_pickle=False))
            except ValueError as error:
                raise ValueError(f"it is truncated or damaged ({error})") from None

    with opened() as file:
        first = npy_format.read_magic(file) == (1, 0)
        header = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.hasobject or dtype.kind in "SU":  # Its dtype alone is enough to refuse it.
        return Stored((), lambda: np.empty(0, dtype))
    return Stored(shape, read)


def npz(path: Path) -> Iterator[Arrays]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            raise ValueError("it is a spreadsheet's own file; save the sheet as CSV")
        if not all(name.endswith(".npy") for name in names):
            raise ValueError("it is a zip archive, but not an .npz file; use numpy.savez")
        arrays = {name[:-4]: npy(functools.partial(archive.open, name)) for name in names}
        if {"format", "shape", "data"} <= arrays.keys():
            matrix = Stored((), functools.partial(_sparse_npz, path, arrays), sparse=True)
            arrays = {name: arrays[name] for name in arrays.keys() - _SPARSE_PARTS} | {"": matrix}
        yield arrays


_SPARSE_PARTS = {
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "row",
    "col",
    "coords",
    "offsets",
    "_is_array",
}


def _sparse_npz(path: Path, parts: Arrays) -> Any:
    import scipy.sparse

    check_size(max(math.prod(part.shape) for part in parts.values()))
    return checked_sparse(scipy.sparse.load_npz(path))


def checked_sparse(matrix: Any) -> Any:
    """SciPy's own loops trust the indices."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def tensors(path: Path) -> Iterator[Arrays]:
    def read(name: str) -> np.ndarray:
        import ml_dtypes  # Importing it also teaches NumPy the name bfloat16.

        kind = file.get_slice(name).get_dtype()
        if kind not in _BYTE_FLOATS:
            return file.get_tensor(name)
        raw = dict(safetensors.deserialize(path.read_bytes()))[name]
        dtype = getattr(ml_dtypes, _BYTE_FLOATS[kind])
        return np.frombuffer(raw["data"], dtype).reshape(raw["shape"])

    with safetensors.safe_open(path, "np") as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
        yield {name: Stored(shapes[name], functools.partial(read, name)) for name in shapes}
