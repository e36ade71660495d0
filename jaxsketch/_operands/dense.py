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
from jaxsketch._base.numerics import abs2, adjoint, norm
from jaxsketch._operands.norms import norms_in_one_pass
from jaxsketch._operands.protocol import Sketcher, Storage, Sum
from jaxsketch._operands.sharding import sum_over_devices
from jaxsketch._operands.tiles import fold_tiles, take_rows, tile_size

_TILE_BYTES = 2**23  # Stays in a last-level cache, yet is worth splitting over threads.
_MIN_GRAM_ROWS = 2048  # Fewer, and adding up the d×d results costs as much as making them.
_RUN = 64  # Rows that `careful_hdot` adds up one after another.
_PANEL = 128  # The narrowest panel of columns that still multiplies at full speed.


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

    def todense(self) -> Array:
        return self.data

    def take(self, rows: Array) -> Array:
        """A[rows], each device giving the rows it has; zero for an index of −1."""
        return sum_over_devices(
            lambda own, rows, at: take_rows(own, rows - at), self.axes, self.data, rows
        )

    def dot(self, X: Array) -> Array:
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
        if self.data.size * self.dtype.itemsize > _TILE_BYTES:
            return norms_in_one_pass(self)
        norms = norm(self.data)
        return jnp.where(norms < jnp.inf, norms, jnp.nan)

    def squared_column_norms(self, factor: float) -> Array:
        """The squared column norms of factor · A."""
        return abs2(self.data * factor).sum(0)

    def sum_blocks(self, term: Callable[..., Sum], B: Any, *args: Any, dense: bool = False) -> Sum:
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
