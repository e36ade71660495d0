"""Keeping our own scalars from tripping `jax.transfer_guard`. A user's host arrays still do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_SHORT = 256  # The length of a vector that may be a key, or a list of sizes or quantiles.


def _is_host_data(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and (leaf.ndim > 1 or leaf.size > _SHORT)


def _is_guarded() -> bool:
    config: Any = jax.config
    levels = (
        config.jax_transfer_guard_host_to_device,
        config.jax_transfer_guard_device_to_device,
        config.jax_transfer_guard_device_to_host,
    )
    return not {None, "allow"}.issuperset(levels)


def own_transfers(function: F) -> F:
    """Let `function` move data freely, unless it is handed data that is on the host."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if not _is_guarded() or any(map(_is_host_data, jax.tree.leaves((args, options)))):
            return function(*args, **options)
        with jax.transfer_guard("allow"):
            return function(*args, **options)

    return cast(F, call)
