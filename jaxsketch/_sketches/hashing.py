"""Families that hash each row of the operand into a few buckets."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks
from jaxsketch._base.xla import stored
from jaxsketch._operands.sparse import Sparse
from jaxsketch._sketches import streams
from jaxsketch._sketches.seeded import Tiled, shape_and_seed
from jaxsketch._sketches.sketch import Sketch, static
from jaxsketch._sketches.streams import Stream, indices


class SparseSign(Tiled, name="sparse_sign"):
    """A stack of `nnz` CountSketches, called stages, that share out the m rows evenly."""

    nnz: int = static()

    def _stages(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each stage, and its number of rows."""
        edges = np.arange(self.nnz + 1, dtype=np.int64) * self.shape[0] // self.nnz
        return edges[:-1].astype(np.int32), np.diff(edges).astype(np.int32)

    def _slots(self, j: Array) -> Array:
        """Where each stage puts columns j: bucket b is slot b with sign +, size + b with −."""
        sizes = self._stages()[1].astype(np.uint32)[:, None]
        words = streams.words(self.seed, j[None], indices(self.nnz)[:, None])
        # Dividing by a constant compiles to a multiplication, and there are at most two sizes.
        small, large = sizes.min(), sizes.max()
        slots = jnp.where(sizes == small, words % (2 * small), words % (2 * large))
        return stored(slots.astype(jnp.int32))

    def _entries(self, j: Array, dtype: np.dtype) -> tuple[Array, Array]:
        """The rows and the values of the nonzeros of columns j, each of shape (nnz, len(j))."""
        firsts, sizes = (array[:, None] for array in self._stages())
        slots, value = self._slots(j), np.asarray(self.nnz**-0.5, dtype)
        minus = slots >= sizes
        return jnp.where(minus, slots - sizes, slots) + firsts, jnp.where(minus, -value, value)

    def _columns(self, j: Array, dtype: np.dtype) -> Array:
        rows, values = self._entries(j[0], dtype)
        return jnp.where(rows[:, None] == indices(self.shape[0])[:, None], values[:, None], 0).sum(
            0
        )

    def _rows(self, block: Array, start: Array | int) -> Array:
        # A TPU scatters slowly and multiplies almost for free.
        return lax.platform_dependent(
            self, block, start, tpu=Tiled._rows, default=SparseSign._scatter_rows
        )

    def _scatter_rows(self, block: Array, start: Array | int) -> Array:
        # Scattering the rows as they are, and subtracting afterwards, saves a signed copy of
        # the operand. The stages are separate scatters so that XLA runs them side by side.
        stages = []
        for slots, size in zip(
            self._slots(start + indices(len(block))), self._stages()[1], strict=True
        ):
            sums = jnp.zeros_like(block, shape=(2 * int(size), block.shape[1]))
            sums = sums.at[slots].add(block, mode="promise_in_bounds", wrap_negative_indices=False)
            stages.append((sums[:size] - sums[size:]) * self.nnz**-0.5)
        return jnp.concatenate(stages)

    def _sparse_rows(self, block: Sparse, start: Array | int) -> Array:
        zeros = jnp.zeros((self.shape[0], block.shape[1]), block.dtype)
        return block.fold_entries(_add_entries, zeros, (self, jnp.int32(start)), self.nnz)


class CountSketch(SparseSign, name="countsketch"):
    pass


def _add_entries(
    total: Array, shared: tuple[SparseSign, Array], data: Array, rows: Array, cols: Array
) -> Array:
    S, start = shared
    targets, values = S._entries(start + rows, data.dtype)
    return total.at[targets, cols[None]].add(
        values * data, mode="promise_in_bounds", wrap_negative_indices=False
    )


def countsketch(key: Array, m: int, n: int) -> Sketch:
    """An m×n sketch with one ±1 in each column, in a uniformly random row.

    The fastest family: one addition per entry of the operand, dense or sparse. It needs
    m = O(d²) rows to embed a coherent d-dimensional subspace; `sparse_sign` does not.
    """
    shape, seed = shape_and_seed(key, m, n, Stream.COUNTSKETCH)
    checks.integer("m", m, high=2**30 - 1)
    return CountSketch(shape, seed, 1)


def sparse_sign(key: Array, m: int, n: int, nnz: int = 8) -> Sketch:
    """An m×n sketch with min(nnz, m) entries of equal size and random sign in each column.

    The rows form that many bands, and a column has one entry in each band and unit norm. It
    embeds subspaces about as well as `gaussian` for `nnz` additions per entry of the operand,
    which makes it the family to try first.

    Examples:
        >>> S = jsk.sparse_sign(jax.random.key(0), 16, 5, nnz=4)
        >>> (S.todense() != 0).sum(axis=0).tolist()
        [4, 4, 4, 4, 4]
    """
    shape, seed = shape_and_seed(key, m, n, Stream.SPARSE_SIGN)
    checks.integer("m", m, high=2**30 - 1)
    return SparseSign(shape, seed, min(checks.integer("nnz", nnz), shape[0]))
