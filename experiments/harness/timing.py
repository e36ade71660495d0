"""Wall-clock time."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, once it is ready, and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start
