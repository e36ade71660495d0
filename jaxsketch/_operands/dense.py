"""A dense operand, which knows how its rows are sharded."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.mesh import Axes, mesh_of
from jaxsketch._base.numerics import abs2, adjoint, norm, scale_rows
from jaxsketch._kernels import products
from jaxsketch._kernels.both_sides import both_sides
from jaxsketch._kernels.products import RUN
from jaxsketch._operands.norms import norms_in_one_pass
from jaxsketch._operands.protocol import Operand, Sketcher, Storage, Sum
from jaxsketch._operands.sharding import sum_over_devices
from jaxsketch._operands.tiles import sum_tiles, take_rows, tile_size

_TILE_BYTES = 2**23  # Stays in a last-level cache, yet is worth splitting over threads.
_MIN_ROWS = 8
_MIN_GRAM_ROWS = 2048  # Fewer, and adding up the d×d results costs as much as making them.


def block_rows(width: int, dtype: np.dtype, dense: bool) -> int:
    """The most rows in a block of `sum_blocks`."""
    return max(_TILE_BYTES // (width * dtype.itemsize), _MIN_GRAM_ROWS if dense else _MIN_ROWS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """An `Operand` that is an array, with the mesh axes that share out its rows."""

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

    @property
    def H(self) -> Operand:
        return self._view().H if self._is_large else Dense(adjoint(self.data))

    @property
    def storage(self) -> Storage:
        devices = math.prod(mesh_of(self).shape[axis] for axis in self.axes)
        return Storage(self.data.size, devices=devices)

    def with_axes(self, axes: Axes) -> "Dense":
        return Dense(self.data, axes)

    def astype(self, dtype: Any) -> "Dense":
        return Dense(self.data.astype(dtype), self.axes)

    def conj(self) -> "Dense":
        return Dense(self.data.conj(), self.axes)

    def abs(self) -> "Dense":
        return Dense(jnp.abs(self.data), self.axes)

    def scaled(self, factors: Array) -> Operand:
        if self._is_large:
            return self._view().scaled(factors)
        return Dense(scale_rows(self.data, factors), self.axes)

    def todense(self) -> Array:
        return self.data

    def row_block(self, start: Array | int, size: int) -> Array:
        if isinstance(start, int) and (start, size) == (0, len(self.data)):
            return self.data
        return self.take(start + jnp.arange(size, dtype=jnp.int32))

    def take(self, rows: Array) -> Array:
        """A[rows], each device giving the rows it has; zero for an index of −1."""
        return sum_over_devices(
            lambda own, rows, at: take_rows(own, rows - at), self.axes, self.data, rows
        )

    def dot(self, X: Array) -> Array:
        return self.data @ X

    def hdot(self, Y: Array) -> Array:
        return products.adjoint_times(self.data, Y)

    def careful_hdot(self, Y: Array) -> Array:
        return self.sum_blocks(lambda block, Y: products.careful_adjoint_times(block.data, Y), Y)

    def both_sides(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return both_sides(self.data, X, Y)

    def gram(self) -> Array:
        """Aᴴ A."""
        return products.gram(self.data)

    def sketched(self, S: Sketcher, start: Array | None = None) -> Array:
        if start is None:
            return S._dense(self)
        return sum_over_devices(
            lambda rows, shared, at: shared[0]._rows(rows, shared[1] + at),
            self.axes,
            self.data,
            (S, start),
        )

    def sketched_with(self, S: Sketcher, B: Array | None) -> tuple[Array, Array | None]:
        return S._dense(self), None if B is None else S._dense(Dense(B, self.axes))

    def projected(self, S: Sketcher) -> Array:
        return S._project(self)

    def column_norms(self) -> Array:
        if self._is_large:
            return norms_in_one_pass(self)
        norms = norm(self.data)
        return jnp.where(norms < jnp.inf, norms, jnp.nan)

    def squared_column_norms(self, factor: float) -> Array:
        """The squared column norms of factor · A."""
        return abs2(self.data * factor).sum(0)

    def sum_blocks(self, term: Callable[..., Sum], B: Any, *args: Any, dense: bool = False) -> Sum:
        most = block_rows(self.shape[1], self.dtype, dense)

        def local(rows: tuple[Array, Any], args: Any, _start: Any) -> Sum:
            n, k = len(rows[0]), 1 if rows[1] is None else rows[1].shape[1]
            # Cutting a tile copies it, so thin products take all the rows at once if they can.
            size = n if not dense and products.run_length(n, k) else tile_size(n, most, RUN)
            return sum_tiles(
                lambda tiles, _, args: term(Dense(tiles[0]), tiles[1], *args), rows, args, size
            )

        return sum_over_devices(local, self.axes, (self.data, B), args)

    @property
    def _is_large(self) -> bool:
        """Whether a copy would matter."""
        return self.data.size * self.dtype.itemsize > _TILE_BYTES

    def _view(self) -> Operand:
        from jaxsketch._operands.view import View  # Its tiles are `Dense` in turn.

        return View(self)
