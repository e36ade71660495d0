"""How our primitives keep the axes of vmap: in front, and of length 1 where an array is shared."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def batch_first(args: Sequence[Any], axes: Sequence[int | None]) -> list[Array]:
    """The arguments of a batching rule, each with one more such axis."""
    return [
        jnp.expand_dims(arg, 0) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    ]


def over_batch(function: Callable[..., Any], rank: int, *args: Any, in_turn: bool = False) -> Any:
    """The leaves of `function` under `rank` such axes: all members at once, or `in_turn`."""
    if rank == 0:
        return jax.tree.leaves(function(*args))

    def member(own: list[Any]) -> Any:
        parts = [arg[0] if part is None else part for arg, part in zip(args, own, strict=True)]
        return over_batch(function, rank - 1, *parts, in_turn=in_turn)

    shared = [len(arg) == 1 and any(len(other) != 1 for other in args) for arg in args]
    own = [None if is_shared else arg for arg, is_shared in zip(args, shared, strict=True)]
    return lax.map(member, own) if in_turn else jax.vmap(member)(own)
