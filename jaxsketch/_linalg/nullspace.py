"""Carrying a null space from scaled columns back to the user's units."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base import lapack
from jaxsketch._base.numerics import abs2, adjoint


def null_basis(V: Array, rank: Array, scale: Array, noise: Array) -> Array:
    """An orthonormal basis of the span of V[:, rank:]/scale, in the same columns.

    Dividing by `scale` would blow up the rounding errors on small columns until they drown the
    true entries on large ones. So we first bring the vectors to echelon form, pivoting on the
    smallest columns, and zero the entries below `noise`. Dependencies among separate groups
    of columns then stay exactly separate.
    """
    d = len(scale)
    in_null = jnp.arange(d) >= rank
    noise = jnp.minimum(noise, jnp.finfo(V.dtype).eps ** 0.5)

    def eliminate(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, basis = state
        sizes = jnp.sqrt(abs2(rest).sum(1))
        pivot = jnp.argmax(jnp.where(sizes > noise, jnp.log(sizes) - jnp.log(scale), -jnp.inf))
        direction = rest[pivot] / sizes[pivot]
        vector = rest @ direction.conj()
        rest = (rest - jnp.outer(vector, direction)).at[pivot].set(0)
        vector = jnp.where(jnp.abs(vector) > noise, vector * (scale[pivot] / scale), 0)
        return rest, basis.at[:, column].set(vector / sizes[pivot])

    start = (jnp.where(in_null, V, 0), jnp.zeros_like(V))
    _, basis = lax.fori_loop(rank, jnp.int32(d), eliminate, start)

    # The pivoting leaves a well-conditioned basis, and Cholesky QR keeps its zeros.
    return basis @ lapack.inverse_root(adjoint(basis) @ basis + jnp.diag(~in_null))
