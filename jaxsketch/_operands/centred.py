"""A matrix less the mean of each column, without a copy of it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint
from jaxsketch._compiler.linear import Rules, linear
from jaxsketch._compiler.machines import by_platform
from jaxsketch._compiler.mesh import Axes
from jaxsketch._compiler.piecewise import map_tiles
from jaxsketch._compiler.sharding import in_shares, sum_over_devices
from jaxsketch._compiler.tiles import dense_tiling, sum_tiles
from jaxsketch._kernels import products
from jaxsketch._kernels.products import RUN
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Storage


def less_mean(M: Array) -> Array:
    """C M, where C = I − 11ᵀ/n."""
    return M - M.mean(0)


def centred(A: Any) -> Any:
    """C A, with as much of an `Operand` as singular values need.

    Products with a dense A would be rounded at the size of its means, so each tile first loses a
    shift near those. C wipes out any shift, which therefore needs no derivative.
    """
    if not A.storage.is_dense:
        return Centred(A, None)
    n, fixed = A.shape[0], lax.stop_gradient(A)
    found = Centred(A, adjoint(fixed.careful_hdot(jnp.full((n, 1), 1 / n, A.dtype))))
    if A.column_axes or not A.is_large:
        return Dense(found.todense(), A.axes, A.column_axes)
    return found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Centred:
    """C (base − shift), or if `flipped` its adjoint. Only a `Dense` has a row to `shift` by."""

    base: Any
    shift: Array | None
    flipped: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape[:: -1 if self.flipped else 1]

    @property
    def dtype(self) -> Any:
        return self.base.dtype

    @property
    def storage(self) -> Storage:
        return self.base.storage

    @property
    def axes(self) -> Axes:
        return self.base.column_axes if self.flipped else self.base.axes

    @property
    def H(self) -> "Centred":
        return dataclasses.replace(self, flipped=not self.flipped)

    def tangent(self, change: "Centred") -> "Centred":
        return Centred(self.base.tangent(change.base), None, self.flipped)

    def todense(self) -> Array:
        M = less_mean(self.base.todense() - (0 if self.shift is None else self.shift))
        return adjoint(M) if self.flipped else M

    def dot(self, X: Array) -> Array:
        if self.shift is not None:
            return linear(_RULES, self, X)
        return self.base.hdot(less_mean(X)) if self.flipped else less_mean(self.base.dot(X))

    def hdot(self, Y: Array) -> Array:
        return self.H.dot(Y)

    def gram(self) -> tuple[Array, None]:
        """For a dense matrix. It leaves out C, which after the shift changes only the rounding."""
        if not self.flipped:
            ones = jnp.ones((self.shape[0], 1), self.dtype)
            return _sum_down(_shifted_gram, self, ones, gram=True), None
        size, columns = dense_tiling(self.shape, self.dtype, RUN, gram=True), self.base.data
        return sum_tiles(_flipped_gram, (columns, self.shift), None, size, axis=1), None


def _shifted_gram(tile: Array, ones: Array, shift: Array) -> Array:
    return products.gram(tile - ones * shift, flipped=False)  # Padding has zeros for its ones.


def _flipped_gram(tiles: tuple[Array, Array], *_: Any) -> Array:
    return products.gram(tiles[0] - tiles[1], flipped=True)


def _sum_down(term: Any, A: Centred, Y: Array, gram: bool = False) -> Array:
    """Σ term(a tile of the rows of the base, the same rows of Y, the shift)."""

    def local(rows: tuple[Array, Array], shift: Array, _: Any) -> Array:
        size = dense_tiling(rows[0].shape, A.dtype, RUN, gram=gram)
        return sum_tiles(lambda tiles, _, shift: term(*tiles, shift), rows, shift, size)

    return sum_over_devices(local, A.base.axes, (A.base.data, Y), A.shift)


def _shifted_product(A: Centred, X: Array) -> Array:
    if A.flipped:
        return _sum_down(lambda M, Y, shift: products.adjoint_times(M - shift, Y), A, less_mean(X))

    def local(rows: Array, shared: tuple[Array, Array]) -> Array:
        X, shift = shared
        in_tiles = functools.partial(map_tiles, lambda tile: (tile - shift) @ X, rows, X.shape[1])
        return by_platform(dense_tiling(rows.shape, A.dtype, RUN), in_tiles)

    return less_mean(in_shares(local, A.base.data, (A.axes, ()), (X, A.shift), (A.axes, ())))


_RULES = Rules(
    _shifted_product,
    lambda A, Y: A.hdot(Y.conj()).conj(),
    lambda A, change, X, _: A.tangent(change).dot(X),
)
