"""The SVD of a tall matrix, from passes that only sum over its rows: no copy and no gather."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint, divide, epsilon
from jaxsketch._compiler import lapack
from jaxsketch._compiler.xla import diagonal, identity
from jaxsketch._linalg.factor import RANK_CUTOFF, Factor, from_svd, rotated_gram, scale_of

_MAX_SWEEPS = 8


def resolve(A: Any, ridge: Array | float) -> Factor:
    """The factor of A itself, which settles its rank."""
    return from_svd(*scaled_svd(A, ridge))


def scaled_svd(A: Any, ridge: Array | float) -> tuple[Array, Array, Array]:
    """The `Factor.scale`, and the singular values and right vectors of Â.

    This is one-sided Jacobi with all the columns as one block. The Gram matrix of ÂV, scaled to
    a unit diagonal, resolves singular values down to √eps of those that V already separates.
    Two or three sweeps reach eps. Summing errors are relative to each column of ÂV, so the
    noise in a zero singular value does not grow with the number of rows, as it does in a QR.
    """
    scale, eps = scale_of(A.column_norms(), ridge), epsilon(A.dtype)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        V, _, left = state
        gram = rotated_gram(A, ridge, V / scale[:, None])
        lengths = jnp.sqrt(diagonal(gram))
        squares, Q = lapack.eigh(divide(divide(gram, lengths), lengths[:, None]))
        _, values, turn = lapack.svd(
            jnp.sqrt(jnp.maximum(squares, 0))[:, None] * adjoint(Q) * lengths
        )
        # Done once the columns were nearly orthogonal: their lengths were the singular values.
        again = (lengths > jnp.maximum(2 * values, RANK_CUTOFF * eps * values[0])).any()
        return V @ turn, values, jnp.where(again, left - 1, 0)

    left = jnp.int32(_MAX_SWEEPS) * jnp.isfinite(scale).all()
    start = (identity(len(scale), A.dtype), jnp.zeros_like(scale), left)
    V, values, _ = lax.while_loop(lambda state: state[2] > 0, sweep, start)
    return scale, values, V
