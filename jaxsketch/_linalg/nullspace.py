"""Carrying a null space from scaled columns back to the user's units.

Dividing by `scale` blows up the entries on small columns. If they are rounding errors, they drown
the true entries on large ones; if they are real, the solution of least norm depends on them.
So we have to tell which. We regress each dependency on the other columns, with residuals in extra
precision, and keep the entries that stand out from the noise of that fit.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, adjoint, binary_scale, epsilon, phase
from jaxsketch._compiler import lapack
from jaxsketch._compiler.control import when
from jaxsketch._linalg.factor import RANK_CUTOFF, Factor
from jaxsketch._operands.protocol import Operand, Rows

_ALIKE = 64  # Columns within this factor in size cannot magnify an error enough to matter.
_SIGNIFICANT = 6  # Standard errors.
_MAX_FITS = 2


class _Estimate(NamedTuple):
    vectors: Array  # Null vectors of Â, in the columns past the rank.
    errors: Array  # The standard error of the entries in each row.
    rowwise: Array  # Whether the last basis was null in each row of A, to that row's own rounding.


def with_null_basis(A: Rows, P: Factor) -> tuple[Factor, Array]:
    """The factor of `resolve` with orthonormal null columns, and whether rounding hides those."""
    eps, spread = epsilon(A.dtype), P.frobenius * P.condition / jnp.sqrt(jnp.maximum(P.rank, 1))
    ceiling = jnp.minimum(0.01 / spread, eps**0.5)  # To drop more would spoil the null vectors.
    unlike = P.scale.max() > _ALIKE * P.scale.min()

    def one_round(state: tuple[_Estimate, Array, Array, Array]) -> Any:
        estimate, _, _, fits = state
        basis, doubt = _echelon(estimate, P, ceiling)
        again = unlike & ~estimate.rowwise & (fits < _MAX_FITS)
        estimate = when(again, lambda: _refit(A, P, basis, eps * spread), estimate)
        return estimate, basis, doubt, jnp.where(again, fits + 1, -1)

    vectors = jnp.where(P.kept.T, 0, P.scale[:, None] * P.matrix)
    errors = jnp.full_like(P.scale, RANK_CUTOFF * eps / _SIGNIFICANT) * spread
    start = (_Estimate(vectors, errors, jnp.bool_(False)), vectors, 0 * spread, P.deficient - 1)
    _, basis, doubt, _ = lax.while_loop(lambda state: state[3] >= 0, one_round, start)

    # The pivoting leaves a well-conditioned basis, and Cholesky QR keeps its zeros.
    basis = jnp.where(basis == 0, 0, basis / P.scale[:, None])
    basis = basis / binary_scale(jnp.abs(basis).max(0))
    basis = basis @ lapack.inverse_root(adjoint(basis) @ basis + jnp.diag(P.kept[:, 0]))
    hidden = unlike & (jnp.minimum(doubt, 1) > jnp.maximum(eps**0.5, 1024 * eps * spread))
    return P._replace(matrix=jnp.where(P.kept.T, P.matrix, basis)), hidden


def _echelon(estimate: _Estimate, P: Factor, ceiling: Array) -> tuple[Array, Array]:
    """The vectors in echelon form with their noise zeroed, and their relative error in user units.

    The pivots are the entries that are largest in those units. Dependencies among separate groups
    of columns then stay exactly separate.
    """
    d, scale = len(P.scale), P.scale
    noise = jnp.minimum(_SIGNIFICANT * estimate.errors, ceiling)

    def eliminate(column: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, basis, errors, doubt = state
        sizes = jnp.sqrt(abs2(rest).sum(1))
        pivot = jnp.argmax(jnp.where(sizes > noise, jnp.log(sizes) - jnp.log(scale), -jnp.inf))
        is_pivot, direction = jnp.arange(d) == pivot, rest[pivot] / sizes[pivot]
        vector = rest @ direction.conj()
        # A reflection moves the vector into one column, so that it leaves no trace in the others.
        j = jnp.argmax(jnp.abs(direction))
        mirror = (vector + rest[:, j] * phase(direction[j]).conj()) / (1 + jnp.abs(direction[j]))
        gone = is_pivot[:, None] | (jnp.arange(d) == j)
        rest = jnp.where(gone, 0, rest - jnp.outer(mirror, direction))
        real = jnp.abs(vector) > noise
        # An entry that we drop is a true zero if A has no row that misses it.
        unsure = jnp.where(
            (real | ~estimate.rowwise) & (errors > 0), errors * (scale[pivot] / scale), 0
        )
        basis = jnp.where((jnp.arange(d) == column) & real[:, None], vector[:, None], basis)
        errors = jnp.where(is_pivot, 0, errors)
        return rest, basis, errors, jnp.maximum(doubt, unsure.max() / sizes[pivot])

    start = (estimate.vectors, jnp.zeros_like(P.matrix), estimate.errors, jnp.zeros_like(ceiling))
    _, basis, _, doubt = lax.fori_loop(P.rank, jnp.int32(d), eliminate, start)
    return basis, doubt


def _leading_bits(d: int, dtype: Any) -> int:
    """Products of numbers with this many bits add up exactly, d at a time."""
    return max((jnp.finfo(dtype).nmant - 2 - math.ceil(math.log2(d))) // 2, 0)


def _residuals(block: Operand, _: None, units: Array, V: Array, slack: Array) -> Any:
    """For R = (A/units) V in extra precision: (A/units)ᴴR, its squares, and the rows that fail."""
    M, grid = block.todense() / units, 2.0 ** _leading_bits(len(units), V.dtype)
    steps = binary_scale(jnp.abs(M).max(1, keepdims=True) * 2)
    M_high, V_high = jnp.round(M / steps * grid) / grid * steps, jnp.round(V * grid) / grid
    # The first product is exact, and the others are small. The barrier keeps them apart.
    high, low = lax.optimization_barrier(
        (M_high @ V_high, M_high @ (V - V_high) + (M - M_high) @ V)
    )
    R = high + low
    failures = jnp.abs(R) > slack * (jnp.abs(M) @ jnp.abs(V))
    return adjoint(M) @ R, abs2(R).sum(0), failures.any(1).sum(dtype=jnp.int32)


def _refit(A: Rows, P: Factor, basis: Array, rounding: Array) -> _Estimate:
    """One step of refinement of the null vectors, and the standard errors of that regression."""
    (n, d), units = A.shape, binary_scale(P.scale)  # Dividing by these is exact.
    V, W = basis * (units / P.scale)[:, None], units[:, None] * P.whitener
    moment, squares, failures = A.sum_blocks(_residuals, None, units, V, 64 * rounding, dense=True)
    explained = adjoint(W) @ moment
    unexplained = jnp.maximum(squares * (1 - 16 * rounding) - abs2(explained).sum(0), 0).max()
    precision = epsilon(A.dtype) / 2 ** _leading_bits(d, A.dtype)
    noise = (jnp.sqrt(unexplained) + precision) / jnp.sqrt(jnp.maximum(n - P.rank, 1))
    errors = (noise + rounding * jnp.sqrt(squares.max())) * jnp.sqrt(abs2(W).sum(1))
    vectors = (V - W @ explained) * (P.scale / units)[:, None]
    return _Estimate(vectors, errors.astype(P.scale.dtype), failures == 0)
