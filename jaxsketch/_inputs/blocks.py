"""Reading rows from outside memory in equal blocks, so that one compiled program serves all."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._base import checks
from jaxsketch._base.conversion import as_array, is_sparse
from jaxsketch._base.numerics import target_scale, working_dtype
from jaxsketch._compiler.tiles import tile_size
from jaxsketch._inputs import underflow
from jaxsketch._operands.on_disk import OnDisk, Progress
from jaxsketch._operands.sparse import from_sparse

T = TypeVar("T")

_BLOCK_BYTES = 2**25
_MOST_READ = 2**30  # Bytes. A taller band of chunks is read in parts, and so more than once.


def is_sliceable(A: Any) -> bool:
    """Whether `A` has a shape and takes `A[start:stop]`."""
    return hasattr(A, "shape") and (hasattr(A, "__getitem__") or is_sparse(A))


def choose_block_rows(block_rows: int | None, rows: int, width: int, dtype: np.dtype) -> int:
    """The user's block size, or one of about 32 MB; never more than all the rows."""
    if block_rows is not None:
        return min(checks.integer("block_rows", block_rows), max(rows, 1))
    return tile_size(rows, _BLOCK_BYTES // (max(width, 1) * dtype.itemsize), 64)


def _chunk_rows(A: Any) -> int | None:
    """The height of the chunks that an HDF5 or zarr dataset is decompressed in."""
    chunks = getattr(A, "chunks", None)
    return chunks[0] if isinstance(chunks, tuple) and isinstance(chunks[0], int) else None


def readable(A: Any) -> Any:
    """A sliceable in a form that is quick to slice. Of the sparse ones, that is SciPy's CSR."""
    if not is_sparse(A):
        return A
    if len(A.shape) == 1:
        return on_host("A", A)
    if hasattr(A, "tocsr"):
        return A.tocsr()
    from scipy import sparse

    M = from_sparse(A)
    entries = np.asarray(M.data, working_dtype(M.dtype)), (np.asarray(M.rows), np.asarray(M.cols))
    return sparse.csr_array(entries, M.shape)


def sample(name: str, A: Any) -> np.ndarray:
    """A block of a sliceable that shows its dtype. It costs no chunk."""
    return peek(name, [A[: min(A.shape[0], 0 if _chunk_rows(A) else 1)]])[0]


def slices(A: Any, size: int) -> Iterator[Any]:
    """The rows of a sliceable, about `size` at a time, so that no chunk is read twice."""
    if chunk := _chunk_rows(A):
        fits = max(_MOST_READ // max(math.prod(A.shape[1:]) * A.dtype.itemsize, 1), size)
        size = max(size // chunk, 1) * chunk if min(chunk, A.shape[0]) <= fits else fits
    return (A[at : min(at + size, A.shape[0])] for at in range(0, A.shape[0], size))


def on_host(name: str, block: Any) -> np.ndarray:
    """A block as a NumPy array."""
    block = as_array(name, block)
    return np.asarray(block.todense() if is_sparse(block) else block)


def peek(name: str, blocks: Iterable[Any]) -> tuple[np.ndarray, Iterator[Any]]:
    """The first block, and an iterator that still starts with it."""
    blocks = iter(blocks)
    first = next(blocks, None)
    if first is None:
        raise ValueError(f"{name} ended before block 0. An iterator can be read only once.")
    first = on_host(f"block 0 of {name}", first)
    if first.ndim not in (1, 2):
        raise ValueError(
            f"block 0 of {name} must be a vector or a matrix, got shape {first.shape}."
        )
    return first, itertools.chain([first], blocks)


def equal_blocks(
    name: str,
    blocks: Iterable[Any],
    shape: tuple[int, ...],
    dtype: np.dtype,
    size: int,
    tally: underflow.Tally,
    *,
    may_end_early: bool = False,
) -> Iterator[tuple[np.ndarray, int]]:
    """Recut ragged blocks that should add up to `shape` into matrices of `size` rows.

    Yields each with the number of rows so far. The last is padded with zeros. `tally` sees
    each block before it is rounded.
    """
    width = shape[1] if len(shape) == 2 else 1
    buffer, filled, seen, index = np.empty((size, width), dtype), 0, 0, -1
    for index, block in enumerate(blocks):
        block = on_host(f"block {index} of {name}", block)
        if block.ndim != len(shape) or block.shape[1:] != shape[1:]:
            raise ValueError(
                f"block {index} of {name} has shape {block.shape}, but every block must have "
                f"shape {('rows', *shape[1:])}. Keep the width the same throughout."
            )
        if block.dtype.kind not in "biu" and working_dtype(block.dtype, dtype) != dtype:
            raise TypeError(
                f"block {index} of {name} is {block.dtype}, which does not fit the {dtype} of "
                "block 0. Cast all blocks alike."
            )
        if seen + len(block) > shape[0]:
            raise ValueError(
                f"block {index} of {name} ends at row {seen + len(block)}, past the {shape[0]} "
                "rows expected. Draw the sketch with the full row count."
            )
        block = block.reshape(len(block), width)
        tally.add(block)
        while len(block):
            count = min(size - filled, len(block))
            buffer[filled : filled + count] = block[:count]
            block, filled, seen = block[count:], filled + count, seen + count
            if filled == size:
                yield buffer, seen
                buffer, filled = np.empty_like(buffer), 0  # The device may still read the last.
    if seen < shape[0] and not may_end_early:
        raise ValueError(
            f"{name} ended after block {index} with {seen} rows, short of the {shape[0]} "
            "expected. If that is meant, pass start= to sketch a range of rows."
        )
    if filled:
        buffer[filled:] = 0
        yield buffer, seen


class Source:
    """Anything that `stream.sketch` takes, whose number of rows may be unknown until it is read."""

    def __init__(self, A: Any, block_rows: int | None, progress: Progress | None) -> None:
        self._sliceable, self._progress = is_sliceable(A), progress
        self.repeats = self._sliceable or not isinstance(A, Iterator)
        A = readable(A)
        first, rest = (sample("A", A), A) if self._sliceable else peek("A", A)
        self._data: Any = A if self.repeats else rest
        self._first, self._columns = first, first.shape[1:]
        self.dtype, self.width = working_dtype(first.dtype), math.prod(self._columns)
        self.rows: int = A.shape[0] if self._sliceable else checks.MAX_SIZE
        self._counted = self._sliceable
        self._size = choose_block_rows(block_rows, self.rows, self.width, self.dtype)

    def rough_mean(self) -> np.ndarray:
        """The mean of the first few rows."""
        top = on_host("A", self._data[: min(self.rows, 64)]) if self._sliceable else self._first
        with np.errstate(all="ignore"):
            total = top.reshape(len(top), self.width).sum(0, np.result_type(self.dtype, float))
            return (total / max(len(top), 1)).astype(self.dtype)

    def fold(self, add: Callable[[T, np.ndarray, int, int], T], total: T) -> T:
        """One pass of `total = add(total, padded block, its first row, its true height)`."""
        parts, tally = (
            slices(self._data, self._size) if self._sliceable else self._data,
            underflow.Tally(),
        )
        shape, seen = (self.rows, *self._columns), 0
        for block, end in equal_blocks(
            "A", parts, shape, self.dtype, self._size, tally, may_end_early=not self._counted
        ):
            total, seen = add(jax.block_until_ready(total), block, seen, end - seen), end
            if self._progress is not None:
                self._progress(seen, self.rows if self._counted else None)
        if seen == 0:
            raise ValueError("A has no rows. An iterator can be read only once.")
        underflow.check_whole("A", tally.found)
        self.rows, self._counted = seen, True
        return total


def as_on_disk(
    A: Any, b: Any, block_rows: int | None, progress: Progress | None, tally: underflow.Tally
) -> OnDisk:
    """A system to read again and again. `tally` sees A when it is read."""
    if not (is_sliceable(A) and is_sliceable(b)):
        raise TypeError(
            "A and b are read several times, so both need a shape and slicing by rows; got "
            f"{type(A).__name__} and {type(b).__name__}. Write an iterator to a memmap first."
        )
    shapes = (*A.shape, *b.shape)
    if len(A.shape) != 2 or len(b.shape) > 2 or b.shape[:1] != A.shape[:1] or 0 in shapes:
        raise ValueError(
            f"A must have shape (n, d) and b (n,) or (n, k), none zero; got {A.shape} and "
            f"{b.shape}."
        )
    A, b, of_b = readable(A), readable(b), underflow.Tally()
    dtype = working_dtype(sample("A", A).dtype, sample("b", b).dtype)
    size = choose_block_rows(block_rows, A.shape[0], A.shape[1], dtype)

    def blocks_of(name: str, M: Any, tally: underflow.Tally) -> Iterator[tuple[np.ndarray, int]]:
        return equal_blocks(name, slices(M, size), tuple(M.shape), dtype, size, tally)

    def read(with_targets: bool) -> Iterator[tuple[Any, int]]:
        targets = blocks_of("b", b, of_b)
        for block, seen in blocks_of("A", A, tally):
            yield (block, next(targets)[0] if with_targets else None), seen

    largest = np.max([np.abs(part).max(0) for part, _ in blocks_of("b", b, of_b)], 0, keepdims=True)
    underflow.check_columns("b", of_b.found)
    return OnDisk(read, tuple(A.shape), dtype, target_scale(jnp.asarray(largest)), progress)
