"""A thin QR that never gathers sharded rows, and whose derivative survives rank deficiency."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxsketch._core.numerics import adjoint, binary_scale, epsilon
from jaxsketch._core.program import arithmetic
from jaxsketch._core.sharding import Axes, mesh_of, per_device
from jaxsketch._core.xla import keep_row_major, together


def phase(x: Array) -> Array:
    """x/|x|, and 1 at 0."""
    x = jnp.where(x == 0, 1, x)
    return x / jnp.abs(x)


def _householder(Y: Array) -> tuple[Array, Array]:
    Q, R = jnp.linalg.qr(keep_row_major(Y))
    signs = phase(jnp.diag(R))
    return Q * signs, signs.conj()[:, None] * R


def _two_level(Y: Array, axes: Axes) -> Array:
    """Each device factors its own rows; then all of them factor the stack of small R's."""
    devices = math.prod(mesh_of(Y).shape[axis] for axis in axes)

    def local(rows: Array, _: None) -> Array:
        Q, R = _householder(rows)
        stack = jnp.zeros((devices, *R.shape), R.dtype).at[lax.axis_index(axes)].set(R)
        top = _householder(lax.psum(stack, axes).reshape(-1, R.shape[1]))[0]
        return Q @ top.reshape(stack.shape)[lax.axis_index(axes)]

    return per_device(local, axes, Y, None, PartitionSpec(axes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def orthonormalise(Y: Array, axes: Axes = ()) -> Array:
    """The Q of Y = QR, with a positive diagonal in R.

    Its derivative is that of the span alone: Q never turns within it. That is all that
    Q Qᴴ depends on, and it stays finite where some columns of Q are arbitrary.
    """
    Y = Y / binary_scale(jnp.abs(Y).max())
    return _two_level(Y, axes) if axes else _householder(Y)[0]


@orthonormalise.defjvp
def _orthonormalise_jvp(axes: Axes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (Y,), (dY,) = primals, tangents
    with arithmetic():
        Q = orthonormalise(Y, axes)
        Q, inverse = together(Q, jnp.linalg.pinv(adjoint(Q) @ Y, rtol=16 * epsilon(Y.dtype)))
        moved = dY @ inverse
        return Q, moved - Q @ (adjoint(Q) @ moved)
