"""The fast Walsh–Hadamard transform."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._base import checks
from jaxsketch._base.numerics import working_dtype
from jaxsketch._base.program import program
from jaxsketch._kernels.hadamard import hadamard
from jaxsketch._operands import underflow
from jaxsketch._operands.conversion import as_array
from jaxsketch._operands.dense import Dense


def fwht(x: Any, axis: int = 0) -> Array:
    """The orthonormal Walsh–Hadamard transform along `axis`, in Sylvester order.

    The length must be a power of two. The transform is its own inverse, and costs O(n log n).

    Examples:
        >>> jsk.fwht(jnp.ones(4)).tolist()
        [2.0, 0.0, 0.0, 0.0]
    """
    x = as_array("x", x)
    axis = checks.integer("axis", axis, low=-x.ndim, high=x.ndim - 1)
    n = x.shape[axis]
    if n == 0 or n & (n - 1):
        raise ValueError(
            f"x has length {n} along axis {axis}, which is not a power of two. Pad it with zeros "
            f"to {1 << n.bit_length()}."
        )
    if not isinstance(x, Array):
        underflow.check_whole("x", underflow.extent(Dense(x.reshape(-1, 1))))
    return _fwht(x, axis=axis)


@program
def _fwht(x: Array, *, axis: int) -> Array:
    x = jnp.moveaxis(x.astype(working_dtype(x.dtype)), axis, 0)
    transformed = hadamard(x.reshape(len(x), math.prod(x.shape[1:]))) * len(x) ** -0.5
    return jnp.moveaxis(transformed.reshape(x.shape), 0, axis)
