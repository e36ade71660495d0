"""The passes of `Rows`, for any kind of matrix that can hand out `Dense` blocks."""

from typing import Any

from jax import Array

from jaxsketch._operands.dense import Dense
from jaxsketch._operands.norms import norms_in_one_pass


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
