"""A user's own data, from `--data FILE[:NAME]`."""

import collections
import dataclasses
import hashlib
import math
import posixpath
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness.files.columns import pick
from experiments.harness.files.formats import arrays_in
from experiments.harness.files.stored import (
    Arrays,
    Stored,
    Table,
    TableOptions,
    check_size,
    listing,
)

_DENSE_LIMIT = 2**29  # The entries of a sparse matrix that we are willing to make dense.
_LIKE_A_TARGET = ("y", "b", "target", "label", "response")


def _is_sparse(A: Any) -> bool:
    return hasattr(A, "tocsr")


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
        notes: What else the user should know of how it was read.
    """

    source: str
    A: Any
    b: np.ndarray | None = None
    origin: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        kind = "sparse " if _is_sparse(self.A) else ""
        text = f"{self.source}: a {kind}{self.A.shape[0]:,}×{self.A.shape[1]:,} matrix"
        text += f"; the right-hand side is {self.origin}" if self.origin else ""
        return "\n".join([text, *self.notes])

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.source}: {cause}")

    def digest(self) -> str:
        """Names the values, whatever file holds them."""
        A, digest = self.A, hashlib.sha256(repr((self.A.shape, self.A.dtype)).encode())
        parts = (A.data, A.indices, A.indptr) if _is_sparse(A) else (A,)
        for part in (*parts, *(() if self.b is None else (self.b,))):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()

    def dense(self, rows: Any = None) -> np.ndarray:
        """A, or these rows of it."""
        A = self.A if rows is None else self.A[rows]
        if not _is_sparse(A):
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


def load(
    source: str,
    *,
    right_side: bool = False,
    target: str | None = None,
    table: TableOptions | None = None,
) -> Data:
    """The array NAME, or else the one named A, or else the file's only matrix.

    The right-hand side is the array or the column `target`, or else the array b, or else the
    matrix's last column. A column that is the `target` leaves the matrix even if no `right_side` is
    wanted.

    Raises:
        DataError: For any file that does not give those.
    """
    try:
        path, wanted = _split(source)
        with arrays_in(path, table or TableOptions()) as arrays:
            name = _choose(arrays, wanted)
            shown = name if name.isprintable() else repr(name)
            found = _matrix(name, arrays.pop(name))
            if table and table.drop and not found.names:
                raise ValueError("--drop is for the columns of a table, and this is an array")
            data = Data(f"{source}:{shown}" if name and not wanted else source, found.values)
            data = dataclasses.replace(data, notes=(*found.notes, *_left_out(found)))
            if right_side or target is not None:
                data = _with_right_side(data, found, arrays, name, target)
            return data if right_side else dataclasses.replace(data, b=None, origin="")
    except MemoryError:
        raise DataError(f"{source}: it is too large for this machine's memory") from None
    except Exception as error:  # The libraries have many ways to report a damaged file.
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


def _choose(arrays: Arrays, wanted: str) -> str:
    if not arrays:
        raise ValueError("it holds no arrays")
    if wanted:
        if "" in arrays:
            raise ValueError(f"it holds one array with no name; leave out ':{wanted}'")
        for name in (wanted, wanted.lstrip("/")):
            if name in arrays:
                return name
        raise ValueError(f"no array is named {wanted!r}; it holds {listing(arrays)}")
    others = [name for name in arrays if posixpath.basename(name) != "b"] or list(arrays)
    matrices = [name for name in others if arrays[name].is_matrix]
    choices = (
        [name for name in ("", "A") if name in arrays][:1],
        others,
        matrices,
        [name for name in others if len(arrays[name].shape) > 1],  # One row or one column.
    )
    for names in choices:
        if len(names) == 1:
            return names[0]
    raise ValueError(f"it holds several arrays, {listing(arrays)}; pick one with FILE:NAME")


def _read(stored: Stored) -> Table:
    if not stored.sparse:
        check_size(math.prod(stored.shape))
    found = stored.read()
    return found if isinstance(found, Table) else Table(found)


def _numbers(label: str, array: Any) -> Any:
    if array.dtype.kind == "O":
        raise ValueError(f"{label} holds Python objects, not numbers; they are never unpickled")
    if array.dtype.kind in "mMSU" or not np.can_cast(array.dtype, complex, "same_kind"):
        raise ValueError(f"{label} holds {array.dtype}, not numbers")
    dtype = complex if array.dtype.kind == "c" else float
    check_size(array.size + (array.shape[0] if _is_sparse(array) else 0))
    with np.errstate(over="ignore"):
        if _is_sparse(array):
            # Repeated booleans count once, and repeated narrow integers must not wrap around.
            array = _cast_entries(array.tocsr() if array.dtype == bool else array, dtype).tocsr()
        else:
            array = np.asarray(array, dtype, order="C")
    _check_finite(label, array)
    return array


def _check_finite(label: str, array: Any) -> None:
    finite = np.isfinite(array.data if _is_sparse(array) else array)
    if count := finite.size - np.count_nonzero(finite):
        first = int(np.argmin(finite))
        if _is_sparse(array):
            row, column = np.searchsorted(array.indptr, first, "right") - 1, array.indices[first]
        else:
            row, column = divmod(first, math.prod(array.shape[1:]))
        place = f"row {row + 1:,}" + f", column {column + 1:,}" * (array.ndim > 1)
        raise ValueError(
            f"{label} must hold finite numbers, but has {count:,} NaN or infinite; the first is in "
            f"{place}, counting from 1"
        )


def _cast_entries(matrix: Any, dtype: type) -> Any:
    """Unlike `astype`, this casts before it adds up the repeated entries."""
    import scipy.sparse

    entries = matrix.tocoo()
    return scipy.sparse.coo_array((entries.data.astype(dtype), entries.coords), entries.shape)


def _matrix(name: str, stored: Stored) -> Table:
    label, found = repr(name) if name else "the array", _read(stored)
    array = _numbers(label, found.values)
    if array.ndim < 2 or 0 in array.shape:
        raise ValueError(f"{label} must be a matrix with rows and columns, got shape {array.shape}")
    if array.ndim == 2:
        return found._replace(values=array)
    note = f"Its shape is {array.shape}, so each of its {len(array):,} samples became one row."
    return Table(array.reshape(len(array), -1), notes=[note])


def _left_out(table: Table) -> list[str]:
    names = collections.defaultdict(list)
    for name, kind in table.left_out.items():
        names[kind].append(name)
    return [f"Left out as {kind}: {listing(own)}." for kind, own in names.items()]


def _target_column(table: Table, arrays: Arrays, target: str) -> int:
    """By its name; or if the columns have none, by its number from 1."""
    names = table.names or [str(j + 1) for j in range(min(table.values.shape[1], 2**20))]
    if (place := pick(names, target)) is not None:
        return place
    if target in table.left_out:
        raise ValueError(f"--target {target!r} was left out as {table.left_out[target]}")
    known = listing([*arrays, *names])
    raise ValueError(f"--target: no array or column is named {target!r}; there are {known}")


def _option(names: list[str]) -> str:
    return f"--target {names[0] if len(names) == 1 and names[0].isidentifier() else 'NAME'}"


def _with_right_side(
    data: Data, table: Table, others: Arrays, name: str, target: str | None
) -> Data:
    A, (n, d), notes = data.A, data.A.shape, data.notes
    wanted = "b" if target is None else target
    nearest = (posixpath.join(posixpath.dirname(name), wanted), wanted.lstrip("/"))
    if found := next((other for other in nearest if other and other in others), None):
        b, origin = _numbers(repr(found), _read(others[found]).values), f"the array {found!r}"
        if b.shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(f"{found!r} must have shape ({n},), one value per row; got {b.shape}")
    else:
        j = d - 1 if target is None else _target_column(table, others, target)
        if d < 2:
            raise ValueError("it has no array 'b', and only one column")
        b, origin = A[:, j : j + 1], f"column {target!r}"
        A = A[:, :-1] if j == d - 1 else A[:, np.arange(d) != j]
        if target is None:
            last = f" {table.names[-1]!r}" if table.names else ""
            origin = f"its last column{last}, since no array is named 'b'"
            unused = [other for other, stored in others.items() if stored.is_vector(n)]
            unused += [each for each in table.names[:-1] if each.lower() in _LIKE_A_TARGET]
            notes += (
                (f"To fit {listing(unused)} instead, pass {_option(unused)}.",) if unused else ()
            )
        else:
            notes += (f"Column {target!r} is the target, and not part of the matrix.",)
    b, dtype = b.toarray() if _is_sparse(b) else b, np.result_type(A.dtype, b.dtype)
    A = A.astype(dtype) if _is_sparse(A) else np.asarray(A, dtype, order="C")
    return Data(data.source, A, np.array(b, dtype).ravel(), origin, notes)
