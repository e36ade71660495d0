"""Helpers that exist only for the compiler's sake. Each says what it prevents."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def select(flag: Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _in_any_lane_batched(_size: int, _batched: Any, flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False


def when(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag`, else `otherwise`.

    Under vmap a plain `lax.cond` always runs both branches. This one runs the rare,
    costly branch only if some member of the batch needs it.
    """
    return lax.cond(
        _in_any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise
    )


def keep_row_major(M: Array) -> Array:
    """Stop LAPACK's column-major layout from spreading back into whatever produced `M`.

    A scatter into a column-major array is over ten times slower. A barrier on the 2-D
    array does not stop the spread; one on the flattened array does.
    """
    return lax.optimization_barrier(M.reshape(-1)).reshape(M.shape)


@jax.jit
def stored(x: T) -> T:
    """Stop XLA from computing `x` anew for every element that reads it.

    The CPU compiler drops barriers before it fuses, but cannot fuse into a branch.
    """

    def through_a_branch(x: T) -> T:
        always = lax.optimization_barrier(True)
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), x)

    return lax.platform_dependent(x, cpu=through_a_branch, default=lax.optimization_barrier)


def short_sums(*terms: Array) -> list[Array]:
    """The sums down the first axis of short arrays of one shape, in a single kernel.

    A plain sum compiles to three kernels, and a solver full of them takes seconds to compile.
    """
    operands = terms if len(terms) > 1 else terms * 2  # A lone operand would be split up again.
    zeros = tuple(np.zeros((), term.dtype) for term in operands)
    return list(lax.reduce(operands, zeros, _add_pairs, (0,)))[: len(terms)]


def _add_pairs(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, left, right))
