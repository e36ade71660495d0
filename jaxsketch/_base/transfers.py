"""Keeping our own scalars from tripping `jax.transfer_guard`. A user's host arrays still do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array

F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 4  # Entries. An option has one, and a key up to four.


def _is_guarded() -> bool:
    config: Any = jax.config
    levels = (
        config.jax_transfer_guard_host_to_device,
        config.jax_transfer_guard_device_to_device,
        config.jax_transfer_guard_device_to_host,
    )
    return not {None, "allow"}.issuperset(levels)


def own_transfers(function: F) -> F:
    """Let `function` move data freely, unless it is handed an array that is on the host."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if not _is_guarded() or any(
            not isinstance(leaf, (Array, jax.ShapeDtypeStruct))
            and getattr(leaf, "size", 1) > _SMALL
            for leaf in jax.tree.leaves((args, options))
        ):
            return function(*args, **options)
        with jax.transfer_guard("allow"):
            return function(*args, **options)

    return cast(F, call)
