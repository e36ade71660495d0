"""The programs that apply a sketch."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.numerics import working_dtype
from jaxsketch._compiler.mesh import spec_of
from jaxsketch._compiler.program import arithmetic, program
from jaxsketch._inputs.arguments import as_float
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches import trees
from jaxsketch._sketches.matrix import Products


def _like_the_operand(_: Products, A: Operand, *__: Any, flip: bool = False, **___: Any) -> Any:
    """The side of A that is not sketched stays sharded."""
    kept = A.axes if flip else A.column_axes
    return spec_of([] if not kept else [kept, ()] if flip else [(), kept])


@functools.partial(program, specs=_like_the_operand)
def apply(S: Products, A: Operand, *, vector: bool, flip: bool, precision: str) -> Array:
    A = as_float(A)
    with arithmetic(precision):
        if flip and A.shape[0] == 0:
            return S._times(A.T).T
        result = A.projected(S) if flip else S._times(A)
    return result[:, 0] if vector else result


@functools.partial(program, specs=_like_the_operand)
def apply_rows(S: Products, block: Operand, start: Any, *, vector: bool) -> Array:
    block, (rows, k), (m, n) = as_float(block), block.shape, S.shape
    inside, start = (start >= 0) & (start <= np.int32(n - rows)), start.astype(jnp.int32)
    if rows * k == 0:
        result = jnp.zeros((m, k), S._result_dtype(block.dtype))
    else:
        result = block.sketched(S, start)
    result = jnp.where(inside, result, jnp.nan)
    return result[:, 0] if vector else result


@program
def apply_tree(S: Products, leaves: list[Array], *, cuts: tuple[trees.Cut | None, ...]) -> Array:
    dtype = working_dtype(*(leaf.dtype for leaf in leaves))
    if any(cuts):
        return trees.in_pieces(S._drawn(dtype), leaves, dtype, cuts)[:, 0]
    return S._leaves(leaves, dtype)[:, 0]


@program
def todense(S: Products, *, dtype: np.dtype) -> Array:
    return S._matrix(dtype)
