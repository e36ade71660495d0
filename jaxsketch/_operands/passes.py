"""The passes of `Rows`, for any kind of matrix that can hand out `Dense` blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.numerics import root
from jaxsketch._operands.protocol import Rows


class InBlocks:
    """Builds them on the `sum_blocks` of a subclass."""

    def gram(self: Any, B: Any = None) -> tuple[Array, Array | None]:
        return self.sum_blocks(_gram, B, dense=True)

    def gram_times(self: Any, X: Array) -> Array:
        return self.sum_blocks(_gram_times, None, X)

    def gradient(self: Any, B: Any, X: Array) -> tuple[Array, Array]:
        return self.sum_blocks(_gradient, B, X)

    def column_norms(self: Any) -> Array:
        return norms_in_one_pass(self)


def _gram(block: Rows, B: Any) -> tuple[Array, Array | None]:
    return block.gram(B)


def _gradient(block: Rows, B: Any, X: Array) -> tuple[Array, Array]:
    return block.gradient(B, X)


def _gram_times(block: Rows, _: None, X: Array) -> Array:
    return block.gram_times(X)


def norms_in_one_pass(A: Any, *, dense: bool = False) -> Array:
    """Blue's method: sum the squares at three scales, then use a sum that stayed in range."""
    info, shift = np.finfo(A.dtype), _shift(A.dtype)
    small, middle, large = A.sum_blocks(_squares_at_three_scales, None, dense=dense)
    tiny, huge = middle < info.tiny / info.eps**2, middle == jnp.inf
    norms = root(jnp.where(tiny, small, jnp.where(huge, large, middle)))
    norms = jnp.where(tiny, norms / shift, jnp.where(huge, norms * shift, norms))
    return jnp.where(norms < jnp.inf, norms, jnp.nan)


def _shift(dtype: Any) -> float:
    return 2.0 ** (np.finfo(dtype).maxexp * 5 // 8)


def _squares_at_three_scales(A: Any, _: None) -> list[Array]:
    shift = _shift(A.dtype)
    return A.squared_column_norms((shift, 1.0, 1 / shift))
