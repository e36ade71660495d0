"""A large dense matrix, scaled or turned into its adjoint, without a copy of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint, scale_rows
from jaxsketch._compiler.mesh import Axes
from jaxsketch._compiler.program import arithmetic
from jaxsketch._compiler.sharding import sum_over_devices
from jaxsketch._compiler.tiles import dense_tiling, sum_tiles, take_rows
from jaxsketch._kernels import products
from jaxsketch._kernels.both_sides import both_sides
from jaxsketch._kernels.products import RUN
from jaxsketch._operands.passes import ByProducts, InBlocks
from jaxsketch._operands.protocol import Operand, Sketcher, Storage, Sum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class View(InBlocks, ByProducts):
    """The `Operand` diag(left)·base·diag(right), or if `flipped` its adjoint.

    The factors are real, and None stands for ones. A zero in `left` wipes out even a NaN, so sums
    over those rows go tile by tile, and scale each tile as they copy it.
    """

    base: Any  # A `Dense`.
    left: Array | None = None
    right: Array | None = None
    flipped: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape[:: -1 if self.flipped else 1]

    @property
    def dtype(self) -> Any:
        return self.base.dtype

    @property
    def storage(self) -> Storage:
        storage = Storage(self.base.data.size) if self.flipped else self.base.storage
        return storage._replace(copied=True)

    @property
    def axes(self) -> Axes:
        return () if self.flipped else self.base.axes

    @property
    def column_axes(self) -> Axes:
        return self.base.axes if self.flipped else self.base.column_axes

    @property
    def H(self) -> Operand:
        if self.flipped and self.left is None and self.right is None:
            return self.base
        return dataclasses.replace(self, flipped=not self.flipped)

    @property
    def T(self) -> Operand:
        return self.H.conj()

    def with_axes(self, axes: Axes) -> "View":
        return self if self.flipped else dataclasses.replace(self, base=self.base.with_axes(axes))

    def astype(self, dtype: Any) -> "View":
        return dataclasses.replace(self, base=self.base.astype(dtype))

    def conj(self) -> "View":
        return dataclasses.replace(self, base=self.base.conj())

    def abs(self) -> "View":
        return dataclasses.replace(self, base=self.base.abs())

    def scaled(self, factors: Array) -> "View":
        side = "right" if self.flipped else "left"
        before = getattr(self, side)
        return dataclasses.replace(self, **{side: factors if before is None else before * factors})

    def todense(self) -> Array:
        M = _scale(self.base.data, self.left, self.right)
        return adjoint(M) if self.flipped else M

    def row_block(self, start: Array | int, size: int) -> Array:
        at = start + jnp.arange(size, dtype=jnp.int32)
        if not self.flipped:
            left = None if self.left is None else take_rows(self.left, at)
            return _scale(self.base.take(at), left, self.right)
        right = None if self.right is None else take_rows(self.right, at)
        columns = self.base.data.at[:, at].get(mode="fill", fill_value=0)
        return adjoint(_scale(columns, self.left, right))

    def dot(self, X: Array) -> Array:
        return self._times(X, self.flipped)

    def hdot(self, Y: Array) -> Array:
        return self._times(Y, not self.flipped)

    def both_sides(self, X: Array, Y: Array) -> tuple[Array, Array]:
        return both_sides(self.todense(), X, Y)

    def careful_hdot(self, Y: Array) -> Array:
        return self.sum_blocks(lambda tile, Y: tile.careful_hdot(Y), Y)

    def _times(self, X: Array, flip: bool) -> Array:
        """The product with diag(left)·base·diag(right), or with its adjoint."""
        A = dataclasses.replace(self, flipped=flip)
        return _product(A, X) if self.left is None else _with_own_transpose(A, X)

    def _fold(self, step: Callable[..., Sum], B: Any, args: Any, **options: Any) -> Sum:
        """Σ step(a tile of rows, the same rows of B, index of its first row, args).

        The options are those of `dense_tiling`.
        """
        options["share"] = bool(self.base.axes)
        if self.flipped:

            def across(tiles: Any, at: Array, shared: Any) -> Sum:
                data, right, B = tiles
                tile = _scale(data, shared[0], None if right is None else right[0])
                return step(adjoint(tile), jax.tree.map(jnp.transpose, B), at, shared[1])

            right = None if self.right is None else self.right[None]
            columns = (self.base.data, right, jax.tree.map(jnp.transpose, B))
            size = dense_tiling(self.shape, self.dtype, RUN, **options)
            return sum_tiles(across, columns, (self.left, args), size, axis=1)

        def local(rows: Any, shared: Any, first: Any) -> Sum:
            def down(tiles: Any, at: Array, shared: Any) -> Sum:
                (data, left, B), (right, args, first) = tiles, shared
                return step(_scale(data, left, right), B, first + at, args)

            size = dense_tiling(rows[0].shape, self.dtype, RUN, **options)
            return sum_tiles(down, rows, (*shared, first), size)

        return sum_over_devices(
            local, self.axes, (self.base.data, self.left, B), (self.right, args)
        )

    def sum_blocks(self, term: Callable[..., Sum], B: Any, *args: Any, dense: bool = False) -> Sum:
        def step(tile: Array, B: Any, _: Any, args: Any) -> Sum:
            return term(type(self.base)(tile), B, *args)

        return self._fold(step, B, args, gram=dense, rare=dense)

    def gram(self, B: Any = None) -> tuple[Array, Array | None]:
        if self.flipped and self.left is None and self.right is None and B is None:
            return products.gram(self.base.data, flipped=True), None
        return self._fold(lambda tile, B, *_: type(self.base)(tile).gram(B), B, None, gram=True)

    def sketched(self, S: Sketcher, start: Array | None = None) -> Array:
        # Each tile costs a sum of the sketch's size, so it should be no smaller than that.
        least = min(S.shape[0], self.shape[0] // 16)
        shared = (S._drawn(self.dtype), 0 if start is None else start)
        return self._fold(
            lambda tile, _, at, s: s[0]._rows(tile, s[1] + at), None, shared, least=least
        )


def _scale(M: Array, left: Array | None, right: Array | None) -> Array:
    return scale_rows(M if right is None else M * right, left)


def _product(A: View, X: Array) -> Array:
    if A.flipped and A.left is None:
        return scale_rows(A.base.hdot(X), A.right)
    if A.flipped:
        return A.H.sum_blocks(lambda tile, X: tile.hdot(X), X)
    return scale_rows(A.base.dot(scale_rows(X, A.right)), A.left)


def _with_own_transpose(A: View, X: Array) -> Array:
    """A X. JAX's transpose of a product would multiply the NaN in a wiped row by zero.

    So we state it as the solution of a triangular system, for which we may give the transpose.
    """
    n, d = A.shape

    def sheared(product: Callable[[Array], Array], sign: int, Z: Array) -> Array:
        with arithmetic():
            return jnp.concatenate([Z[:d], Z[d:] + sign * product(Z[:d])])

    def transposed(_: Any, Z: Array) -> Array:
        flipped = dataclasses.replace(A, flipped=not A.flipped)
        with arithmetic():
            return jnp.concatenate([Z[:d] + _product(flipped, Z[d:].conj()).conj(), Z[d:]])

    return lax.custom_linear_solve(
        lambda Z: sheared(lambda X: A.todense() @ X, -1, Z),
        jnp.pad(X, ((0, n), (0, 0))),
        lambda _, Z: sheared(lambda X: _product(A, X), 1, Z),
        transposed,
    )[d:]
