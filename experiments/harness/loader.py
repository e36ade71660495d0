"""A user's own data, from `--data FILE[:NAME]`."""

import argparse
import dataclasses
import hashlib
import itertools
import posixpath
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from experiments.harness.formats import FORMATS, Readers, arrays_in

_DENSE_LIMIT = 2**29  # The entries of a sparse matrix that we are willing to make dense.
_LISTED = 8


class DataError(Exception):
    """Its message is one line, which names the file and the cause."""


@dataclasses.dataclass(frozen=True)
class Data:
    """Finite values in double precision.

    Attributes:
        source: FILE or FILE:NAME.
        A: A NumPy array in row order, or a SciPy CSR array.
        b: The right-hand side, if one was asked for.
        origin: Where b came from.
    """

    source: str
    A: Any
    b: np.ndarray | None = None
    origin: str = ""

    def __str__(self) -> str:
        kind = "sparse " if scipy.sparse.issparse(self.A) else ""
        text = f"{self.source}: a {kind}{self.A.shape[0]:,}×{self.A.shape[1]:,} matrix"
        return text + (f"; the right-hand side is {self.origin}" if self.origin else "")

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.source}: {cause}")

    def digest(self) -> str:
        """Names the values, whatever file holds them."""
        A, digest = self.A, hashlib.sha256(repr((self.A.shape, self.A.dtype)).encode())
        parts = (A.data, A.indices, A.indptr) if scipy.sparse.issparse(A) else (A,)
        for part in (*parts, *(() if self.b is None else (self.b,))):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()

    def dense(self, rows: Any = None) -> np.ndarray:
        """A, or these rows of it."""
        A = self.A if rows is None else self.A[rows]
        if not scipy.sparse.issparse(A):
            return A
        if (size := A.shape[0] * A.shape[1]) > _DENSE_LIMIT:
            raise self.error(
                f"this script needs {A.shape[0]:,}×{A.shape[1]:,} entries dense, which is "
                f"{size * A.dtype.itemsize / 1e9:,.0f} GB; save a part of it"
            )
        return A.toarray()

    def right_side(self) -> np.ndarray:
        assert self.b is not None
        return self.b

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b, both dense."""
        return self.dense(), self.right_side()


def add_data_option(parser: argparse.ArgumentParser) -> None:
    text = f"your own matrix, from a {FORMATS} file; NAME picks one of several arrays"
    parser.add_argument("--data", metavar="FILE[:NAME]", help=text)


def load(source: str, *, right_side: bool = False) -> Data:
    """The array NAME, or else the one named A, or else the file's only matrix.

    The right-hand side is the array b, or else the matrix's last column.

    Raises:
        DataError: For any file that does not give those.
    """
    try:
        path, wanted = _split(source)
        with arrays_in(path) as readers:
            name = _choose(readers, wanted)
            shown = f"{source}:{name}" if name and not wanted else source
            data = Data(shown, _matrix(name, readers[name]()))
            return _with_right_side(data, readers, name) if right_side else data
    except Exception as error:  # Five libraries have many ways to report a damaged file.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if type(error) is not ValueError:
            cause = f"cannot be read, and may be truncated or damaged ({cause})"
        raise DataError(f"{source}: {' '.join(cause.split())}") from None


def _split(source: str) -> tuple[Path, str]:
    """Both a path and a name may hold colons, so the longest path that exists wins."""
    parts = source.split(":")
    for count in range(len(parts), 0, -1):
        path = Path(":".join(parts[:count])).expanduser()
        if path.is_dir():
            raise ValueError("is a folder, not a file")
        if path.exists():
            return path, ":".join(parts[count:])
    raise ValueError("no such file")


def _listing(readers: Readers) -> str:
    more = f" and {len(readers) - _LISTED} more" if len(readers) > _LISTED else ""
    return ", ".join(map(repr, itertools.islice(readers, _LISTED))) + more


def _choose(readers: Readers, wanted: str) -> str:
    if not readers:
        raise ValueError("it holds no arrays")
    if wanted:
        if "" in readers:
            raise ValueError(f"it holds one array with no name; leave out ':{wanted}'")
        for name in (wanted, wanted.lstrip("/")):
            if name in readers:
                return name
        raise ValueError(f"no array is named {wanted!r}; it holds {_listing(readers)}")
    others = [name for name in readers if posixpath.basename(name) != "b"] or list(readers)
    if "A" in readers or len(others) == 1:
        return "A" if "A" in readers else others[0]
    matrices = list(itertools.islice((name for name in others if readers[name]().ndim >= 2), 2))
    if len(matrices) != 1:
        raise ValueError(f"it holds several arrays, {_listing(readers)}; pick one with FILE:NAME")
    return matrices[0]


def _numbers(label: str, array: Any) -> Any:
    if array.dtype.kind == "O":
        raise ValueError(f"{label} holds Python objects, not numbers; they are never unpickled")
    if (
        not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool)
        or array.dtype.kind == "m"
    ):
        raise ValueError(f"{label} holds {array.dtype}, not numbers")
    dtype = complex if array.dtype.kind == "c" else float
    with np.errstate(over="ignore"):
        if scipy.sparse.issparse(array):
            # Repeated booleans count once, and repeated narrow integers must not wrap around.
            summed = array.tocsr() if array.dtype == bool else array
            array = scipy.sparse.csr_array(_cast_entries(summed, dtype))
            values = array.data
        else:
            array = values = np.asarray(array, dtype, order="C")
    if count := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(f"{label} must hold finite numbers, but has {count:,} NaN or infinite")
    return array


def _cast_entries(matrix: Any, dtype: type) -> Any:
    """Unlike `astype`, this casts before it adds up the repeated entries."""
    entries = matrix.tocoo()
    return scipy.sparse.coo_array((entries.data.astype(dtype), entries.coords), entries.shape)


def _matrix(name: str, array: Any) -> Any:
    label = repr(name) if name else "the array"
    array = _numbers(label, array)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{label} must be a matrix with rows and columns, got shape {array.shape}")
    return array


def _with_right_side(data: Data, readers: Readers, name: str) -> Data:
    A, n = data.A, data.A.shape[0]
    nearest = (posixpath.join(posixpath.dirname(name), "b"), "b")
    if found := next((other for other in nearest if other in readers and other != name), None):
        b, origin = _numbers(repr(found), readers[found]()), f"the array {found!r}"
        if b.shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(f"{found!r} must have shape ({n},), one value per row; got {b.shape}")
    elif A.shape[1] < 2:
        raise ValueError("it has no array 'b', and only one column")
    else:
        A, b, origin = A[:, :-1], A[:, -1:], "its last column, since no array is named 'b'"
        b = b.toarray() if scipy.sparse.issparse(b) else b
    dtype = np.result_type(A.dtype, b.dtype)
    A = A.astype(dtype) if scipy.sparse.issparse(A) else np.asarray(A, dtype, order="C")
    return Data(data.source, A, np.asarray(b, dtype).ravel(), origin)
