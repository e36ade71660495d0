"""Sketching the leaves of a pytree where they lie."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.tiles import fold_tiles, tile_size
from jaxsketch._base.xla import in_turn
from jaxsketch._operands.structure import joined

_PIECE = 2**20  # Entries that are copied at once, unless the sketch has more rows than that.


def in_pieces(S: Any, leaves: list[Array], dtype: np.dtype) -> Array:
    """The sum of `S._rows` over the leaves.

    Each call takes a while to compile, so small neighbours are joined. A large leaf is read in
    place, or if it needs a cast, a piece at a time.
    """
    (m, n), start = S.shape, 0
    most = max(min(_PIECE, n // 32), 2**14, m)
    total = jnp.zeros((m, 1), S._result_dtype(dtype))
    for group in _groups(leaves, most):
        total = _add_group(total, S, group, np.int32(start), dtype, most)
        start += sum(leaf.size for leaf in group)
    return total


def _groups(leaves: list[Array], most: int) -> Iterator[list[Array]]:
    """Runs of leaves with up to `most` entries in all, or single larger ones."""
    group, size = [], 0
    for leaf in leaves:
        if group and size + leaf.size > most:
            yield group
            group, size = [], 0
        group, size = [*group, leaf], size + leaf.size
    yield group


def _piece_size(length: int, most: int) -> int:
    """One that divides the length if there is one: masking a ragged piece is slow in bfloat16."""
    least = -(-length // most)
    counts = (count for count in range(least, 4 * least) if length % count == 0)
    return next((length // count for count in counts), tile_size(length, most))


@jax.jit(static_argnums=(4, 5))
def _add_group(
    total: Array, S: Any, group: list[Array], start: Array, dtype: np.dtype, most: int
) -> Array:
    def add_piece(total: Array, shared: tuple[Any, Array], piece: Array, offset: Array) -> Array:
        return total + shared[0]._rows(piece.astype(dtype)[:, None], shared[1] + offset)

    def add(total: Array, data: tuple[list[Array], Any]) -> Array:
        group, shared = data
        flat = group[0].reshape(-1) if len(group) == 1 else joined(group, dtype=dtype)
        size = len(flat) if flat.dtype == dtype else _piece_size(len(flat), most)
        return fold_tiles(add_piece, total, shared, flat, size)

    return in_turn(add, total, (group, (S, start)))
