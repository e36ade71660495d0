"""Operations on a tall matrix that a TPU takes in tiles, and other machines whole."""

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


def times_square(A: Array, W: Array) -> Array:
    """A @ W, for constants. In tiles, a TPU compiles it in a seventh of the time."""

    def in_tiles(size: int) -> Array:
        def one(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * size, len(A) - size)
            tile = lax.dynamic_slice_in_dim(A, start, size) @ W
            return lax.dynamic_update_slice_in_dim(total, tile, start, 0)

        return A @ W if size >= len(A) else lax.fori_loop(0, -(-len(A) // size), one, A)

    size = max(LANES, 2**19 // len(W))
    return by_platform(lambda machine: min(size, len(A)) if machine.unrolls else len(A), in_tiles)
