"""The passes of `Rows`, for any kind of matrix that can hand out `Dense` blocks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.tiles import sum_over_starts, take_rows
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.norms import norms_in_one_pass
from jaxsketch._operands.protocol import Operand, Sum


class InBlocks:
    """Builds them on the `sum_blocks` of a subclass."""

    def gram(self: Any, B: Any = None) -> tuple[Array, Array | None]:
        return self.sum_blocks(Dense.gram, B, dense=True)

    def gram_times(self: Any, X: Array) -> Array:
        return self.sum_blocks(_gram_times, None, X)

    def gradient(self: Any, B: Any, X: Array) -> tuple[Array, Array]:
        return self.sum_blocks(Dense.gradient, B, X)

    def column_norms(self: Any) -> Array:
        return norms_in_one_pass(self)


def _gram_times(block: Dense, _: None, X: Array) -> Array:
    return block.gram_times(X)


def sum_row_blocks(
    A: Operand, size: int, term: Callable[..., Sum], B: Any, args: Any, dense: bool
) -> Sum:
    """`sum_blocks`, through the `row_block`s of this size."""

    def block_term(start: Array | int) -> Sum:
        part = None if B is None else take_rows(B, start + jnp.arange(size))
        return Dense(A.row_block(start, size)).sum_blocks(term, part, *args, dense=dense)

    return sum_over_starts(block_term, A.shape[0], size)
