"""Weighted quantiles without a sort, which is slow on a CPU and would gather sharded rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def weighted_threshold(values: Array, weights: Array, needed: Array) -> Array:
    """The least t ≥ 0 such that the `values` up to t weigh `needed`, or else all there is.

    It works along the last axis. Floats from 0 up are in the order of their bits, so we settle
    those one at a time.
    """
    bits = np.finfo(values.dtype).bits
    integer = np.dtype(f"int{bits}")
    codes = lax.bitcast_convert_type(values, integer)

    def settle(i: Array, t: Array) -> Array:
        trial = t | (np.array(1, integer) << (bits - 2 - i).astype(integer))
        below = codes < trial[..., None]
        parts = (jnp.where(below, weights, 0), jnp.where(below, 0, weights))
        zero, last = np.zeros((), weights.dtype), (codes.ndim - 1,)
        inside, beyond = lax.reduce(
            parts, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), last
        )
        return jnp.where((inside < needed) & (beyond > 0), trial, t)

    t = lax.fori_loop(0, bits - 1, settle, jnp.zeros(codes.shape[:-1], integer))
    return lax.bitcast_convert_type(t, values.dtype)
