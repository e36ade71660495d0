"""A dense operand, which knows how its rows are sharded."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.numerics import abs2, adjoint
from jaxsketch._core.sharding import Axes, sum_over_devices
from jaxsketch._core.tiles import fold_tiles, tile_size

Sum = TypeVar("Sum")

_TILE_BYTES = 2**23  # Stays in a last-level cache, yet is worth splitting over threads.
_MIN_GRAM_ROWS = 2048  # Fewer, and adding up the d×d results costs as much as making them.
_RUN = 64  # Rows that `careful_hdot` adds up one after another.
_PANEL = 128  # The narrowest panel of columns that still multiplies at full speed.


def take_rows(block: Array, rows: Array) -> Array:
    """block[rows], and zero where an index is out of range."""
    return block.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """A matrix, and the mesh axes that share out its rows. `Sparse` has most of its methods."""

    data: Array
    axes: Axes = dataclasses.field(default=(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def T(self) -> "Dense":
        return Dense(self.data.T)

    def astype(self, dtype: Any) -> "Dense":
        return Dense(self.data.astype(dtype), self.axes)

    def conj(self) -> "Dense":
        return Dense(self.data.conj(), self.axes)

    def abs(self) -> "Dense":
        return Dense(jnp.abs(self.data), self.axes)

    def todense(self) -> Array:
        return self.data

    def take(self, rows: Array) -> Array:
        """A[rows], each device giving the rows it has; zero for an index of −1."""
        return sum_over_devices(
            lambda own, rows, at: take_rows(own, rows - at), self.axes, self.data, rows
        )

    def dot(self, X: Array) -> Array:
        """A X."""
        return self.data @ X

    def hdot(self, Y: Array) -> Array:
        """Aᴴ Y, as (Yᴴ A)ᴴ: XLA's CPU kernel for the direct form is several times slower."""
        return adjoint(adjoint(Y) @ self.data)

    def careful_hdot(self, Y: Array) -> Array:
        """Aᴴ Y summed in short runs, so that rounding does not pile up on sorted data."""
        (n, d), k = self.shape, Y.shape[1]
        if n <= 4 * _RUN or self.axes:
            return self.hdot(Y)
        padding = ((0, -n % _RUN), (0, 0))
        A = jnp.pad(self.data, padding).reshape(-1, _RUN, d)
        Y = jnp.pad(Y, padding).reshape(-1, _RUN, k)
        if k == 1:  # As a product, this would be a slow loop of tiny ones.
            return (A.conj() * Y).sum(1).sum(0)[:, None]
        return adjoint(jnp.einsum("trk,trd->tkd", Y.conj(), A).sum(0))

    def gram(self) -> Array:
        """Aᴴ A. XLA has no symmetric product, so we multiply only the panels we need."""
        d = self.shape[1]
        width = -(-d // min(max(d // _PANEL, 1), 4))
        if width == d:
            return self.hdot(self.data)
        panels = [
            jnp.pad(adjoint(self.data[:, i : i + width]) @ self.data[:, i:], ((0, 0), (i, 0)))
            for i in range(0, d, width)
        ]
        upper = jnp.concatenate(panels)
        return jnp.where(jnp.tri(d, k=-1, dtype=bool), adjoint(upper), upper)

    def squared_column_norms(self, factor: float) -> Array:
        """The squared column norms of factor · A."""
        return abs2(self.data * factor).sum(0)

    def sum_blocks(self, term: Callable[..., Sum], B: Any, *args: Any, dense: bool = False) -> Sum:
        """Σ term(rows of A, the same rows of B, *args) over blocks of rows: one pass over A.

        Blocks may be padded with zero rows. `dense` asks for tall `Dense` ones, as a Gram matrix
        needs. `B` may be None.
        """
        most = _TILE_BYTES // (self.shape[1] * self.dtype.itemsize)
        most = max(most, _MIN_GRAM_ROWS if dense else 4 * _RUN)

        def local(rows: tuple[Array, Any], args: Any, _start: Any) -> Sum:
            size = tile_size(len(rows[0]), most, _RUN)
            if size == len(rows[0]):
                return term(Dense(rows[0]), rows[1], *args)
            traced_once = jax.jit(lambda tiles, args: term(Dense(tiles[0]), tiles[1], *args))
            tiles = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(size, *a.shape[1:])), rows)

            def step(total: Sum, args: Any, tiles: Any, _offset: Array) -> Sum:
                return jax.tree.map(jnp.add, total, traced_once(tiles, args))

            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, tiles, args))
            return fold_tiles(step, zero, args, rows, size)

        return sum_over_devices(local, self.axes, (self.data, B), args)
