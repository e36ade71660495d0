"""An orthonormal basis for the span of a matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import divide, epsilon
from jaxsketch._compiler import lapack
from jaxsketch._compiler.control import rarely
from jaxsketch._linalg import factor
from jaxsketch._linalg.resolve import resolve
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand


def whitener(A: Operand) -> tuple[Array, Array]:
    """W and the rank, such that the first `rank` columns of A W are nearly orthonormal.

    The other columns of W are zero. W carries no derivative.
    """
    A = lax.stop_gradient(A)
    n, d = A.shape
    if d > 2 * n:  # A d×d factor would dwarf A.
        scale = factor.scale_of(A.column_norms(), 0.0)
        _, values, V = lapack.svd(A.todense() / scale)
        kept = values > factor.RANK_CUTOFF * epsilon(A.dtype) * values[0]
        W = V * jnp.where(kept, divide(1, values), 0) / scale[:, None]
        return W, kept.sum(dtype=jnp.int32)
    P = factor.from_gram(A.gram()[0], 0.0, n)
    return rarely(~P.certain, _exact_whitener, (P.matrix, P.rank), A)


def _exact_whitener(_: Any, A: Operand) -> tuple[Array, Array]:
    P = resolve(A, 0.0)
    return P.whitener, P.rank


def inverse_root(gram: Array, rank: Any) -> Array:
    """The triangular T with Tᴴ gram T = I, for a Gram matrix that is zero past `rank`."""
    return lapack.inverse_root(gram + jnp.diag(jnp.arange(len(gram)) >= rank))


class Basis(NamedTuple):
    U: Dense  # A W. Its first `rank` columns span A, orthonormally; the rest are zero.
    W: Array
    rank: Array


def orthonormal_basis(A: Operand) -> Basis:
    """Whiten A, then apply one Cholesky QR.

    That last step removes the rounding errors of the first, and gives U the derivative of the span.
    """
    W, rank = whitener(A)
    U = Dense(A.dot(W), A.axes)
    T = inverse_root(U.gram()[0], rank)
    return Basis(Dense(U.dot(T), A.axes), W @ T, rank)
