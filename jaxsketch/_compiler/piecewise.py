"""Operations on a tall matrix that a TPU takes in tiles, and other machines whole."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._compiler.layout import LANES, is_by_columns
from jaxsketch._compiler.machines import by_platform
from jaxsketch._compiler.tiles import TILE_BYTES, Tiling, sum_tiles, take_rows, tile_size


def indexed_tiling(block: Array) -> Tiling:
    """For a gather or a scatter of rows. A TPU first copies a matrix that it stores by columns."""
    n, k = block.shape
    padded = max(k + -k % LANES, 1)
    most = max(n * k // 16, TILE_BYTES // block.dtype.itemsize) // padded
    size = tile_size(n, most, LANES) if k > 1 and is_by_columns(block.shape) else n
    return lambda machine: size if machine.unrolls else n


def take_in_tiles(block: Array, rows: Array) -> Array:
    """`take_rows`, for a block that is too large to copy."""
    return sum_tiles(
        lambda tile, at, rows: take_rows(tile, rows - at), block, rows, indexed_tiling(block)
    )


def map_tiles(function: Callable[[Array], Array], A: Array, width: int, size: int) -> Array:
    """`function(A)`, `size` rows at a time. It must map each row by itself to `width` entries."""

    def one(i: Array, total: Array) -> Array:
        start = jnp.minimum(i * size, len(A) - size)
        tile = function(lax.dynamic_slice_in_dim(A, start, size))
        return lax.dynamic_update_slice_in_dim(total, tile, start, 0)

    if size >= len(A):
        return function(A)
    return lax.fori_loop(0, -(-len(A) // size), one, jnp.zeros_like(A, shape=(len(A), width)))


def by_row_tiles(function: Callable[[Array], Array], A: Array) -> Array:
    """`map_tiles` for constants, to the same width. So a TPU compiles a product 7 times as fast."""
    size = min(max(LANES, 2**19 // A.shape[1]), len(A))
    in_tiles = functools.partial(map_tiles, function, A, A.shape[1])
    return by_platform(lambda machine: size if machine.unrolls else len(A), in_tiles)


def times_square(A: Array, W: Array) -> Array:
    """A @ W, `by_row_tiles`."""
    return by_row_tiles(lambda tile: tile @ W, A)


def take_columns(A: Array, order: Array) -> Array:
    """A[:, order], for finite constants. A TPU would unroll that, and multiplies instead."""

    def by_product() -> Array:
        return times_square(A, (jnp.arange(len(order))[:, None] == order).astype(A.dtype))

    return by_platform(
        lambda machine: machine.unrolls, lambda yes: by_product() if yes else A[:, order]
    )
