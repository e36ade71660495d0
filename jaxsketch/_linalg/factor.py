"""Factoring the Gram matrix G = AᴴA + ridge·I of a tall matrix, or of its sketch.

Four routes lead to a `Factor`, each dearer and more robust than the last: `from_gram`,
`from_triangle`, `from_rows` and `resolve`. All work on Â = A/scale, whose columns have unit norm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base import lapack
from jaxsketch._base.numerics import abs2, adjoint, divide, epsilon, norm
from jaxsketch._base.xla import keep_row_major, short_sums
from jaxsketch._linalg.nullspace import null_basis
from jaxsketch._operands.dense import Dense

RANK_CUTOFF = 16  # Singular values of Â up to this many eps, times the largest, count as zero.
_MAX_SWEEPS = 8


class Factor(NamedTuple):
    """W with W Wᴴ = G⁺, so that the first `rank` columns of A W are orthonormal."""

    inverse: Array  # W. Its columns past `rank` are zero.
    null: Array  # Its columns past `rank` span the null space, orthonormally; `resolve` only.
    rank: Array
    scale: Array  # The column norms, ridge included; 1 for a zero column, NaN for a bad one.
    spectral: Array  # Whether the next two hold the right singular vectors and values of Â.
    vectors: Array
    values: Array
    frobenius: Array  # ‖Â‖_F.
    condition: Array  # ‖Â⁺‖_F.
    dropped: Array  # The largest singular value that counted as zero.
    rounding: Array  # How far rounding may have taken WᴴGW from the identity.

    @property
    def kept(self) -> Array:
        """A column of flags for the first `rank` positions."""
        return (jnp.arange(len(self.scale)) < self.rank)[:, None]

    @property
    def usable(self) -> Array:
        """Whether W may serve as a preconditioner. False for NaN."""
        return self.rounding < 1

    @property
    def certain(self) -> Array:
        """Whether even the worst rounding in a long sum cannot have hidden a null direction."""
        return self.rounding < 1e-3


def _full_rank(inverse: Array, scale: Array, in_range: Array, power: int) -> Factor:
    """From the inverse of a root of ÂᴴÂ, whose rounding errors grow as κ to that power."""
    d = len(scale)
    (weakness,) = short_sums(jnp.where(in_range, abs2(inverse), jnp.nan).reshape(-1))
    return Factor(
        inverse=inverse / scale[:, None],
        null=jnp.zeros_like(inverse),
        rank=jnp.int32(d),
        scale=scale,
        spectral=jnp.bool_(False),
        vectors=jnp.zeros_like(inverse),
        values=jnp.ones_like(scale),
        frobenius=jnp.asarray(d**0.5, scale.dtype),
        condition=jnp.sqrt(weakness),
        dropped=jnp.zeros((), scale.dtype),
        rounding=weakness ** (power / 2) * epsilon(scale.dtype),
    )


def _safe_to_root(squares: Array) -> Array:
    info = jnp.finfo(squares.dtype)
    return (squares > info.tiny / info.eps**2) & (squares < jnp.inf)


def from_gram(gram: Array, ridge: Array | float, spectral: bool = False) -> Factor:
    """Factor AᴴA by Cholesky, or by eigenvalues. Not `usable` once κ(Â)² nears 1/eps."""
    eye, squares = jnp.eye(len(gram), dtype=gram.dtype), jnp.diag(gram).real + ridge
    scale, in_range = jnp.sqrt(squares), _safe_to_root(squares)
    core = (gram + ridge * eye) / scale / scale[:, None]
    if not spectral:
        return _full_rank(lapack.inverse_root(core), scale, in_range, 2)
    values, vectors = lapack.eigh(core)
    factor = _full_rank(vectors / jnp.sqrt(values), scale, in_range, 2)
    return factor._replace(spectral=jnp.bool_(True), vectors=vectors, values=jnp.sqrt(values))


def from_triangle(R: Array) -> Factor:
    """Factor A from the R of its QR. Not `usable` if the rank is in any doubt."""
    (squares,), d = short_sums(abs2(R)), len(R)
    inverse = lapack.triangular_inverse(R / jnp.sqrt(squares))
    factor = _full_rank(inverse, jnp.sqrt(squares), _safe_to_root(squares), 1)
    clear = factor.rounding * RANK_CUTOFF * d**0.5 < 1
    return factor._replace(rounding=jnp.where(clear, factor.rounding, jnp.inf))


def _from_svd(scale: Array, values: Array, vectors: Array) -> Factor:
    eps, d = epsilon(values.dtype), len(values)
    kept = values > RANK_CUTOFF * eps * values[0]
    reciprocals = jnp.where(kept, 1 / values, 0)
    poisoned = jnp.where(jnp.isfinite(scale), reciprocals, jnp.nan)
    rank, weakness, squares = short_sums(kept.astype(jnp.int32), poisoned**2, values**2)
    return Factor(
        inverse=vectors * reciprocals / scale[:, None],
        null=jnp.zeros_like(vectors),
        rank=rank,
        scale=scale,
        spectral=jnp.bool_(True),
        vectors=vectors,
        values=values,
        frobenius=jnp.sqrt(squares),
        condition=jnp.sqrt(weakness),
        dropped=jnp.where(rank < d, values[jnp.minimum(rank, d - 1)], 0),
        rounding=jnp.sqrt(weakness) * eps,
    )


def scale_of(norms: Array, ridge: Array | float) -> Array:
    """`Factor.scale` from the column norms."""
    scale = jnp.hypot(norms, jnp.sqrt(ridge).astype(norms.dtype))
    return jnp.where(scale == 0, 1, jnp.where(scale < jnp.inf, scale, jnp.nan))


def _right_svd(M: Array) -> tuple[Array, Array]:
    """The singular values and right vectors. The caller learns of a NaN from `Factor.scale`."""
    return lapack.svd(M)[1:]


def from_rows(M: Array, ridge: Array | float) -> Factor:
    """Factor a small matrix, such as a sketch, by Householder QR and an SVD."""
    scale = scale_of(norm(M), ridge)
    R = lapack.triangle(keep_row_major(M / scale))
    penalty = jnp.diag(jnp.sqrt(ridge) / scale).astype(M.dtype)
    return _from_svd(scale, *_right_svd(jnp.concatenate([R, penalty])))


def _plain_gram(M: Array) -> Array:
    """Mᴴ M as one product: on a rare path, panels are not worth their time to compile."""
    return adjoint(M) @ M


def _rotated_gram(block: Dense, _: None, V: Array) -> Array:
    return _plain_gram(block.dot(V))


def resolve(A: Any, ridge: Array | float, guess: Factor) -> Factor:
    """The SVD of Â itself, from passes that only sum over rows: no copy and no gather of A.

    This is one-sided Jacobi with all the columns as one block. The Gram matrix of ÂV, scaled to
    a unit diagonal, resolves singular values down to √eps of those that V already separates.
    Two or three sweeps reach eps. Summing errors are relative to each column of ÂV, so the
    noise in a zero singular value does not grow with the number of rows, as it does in a QR.
    """
    scale, eps = scale_of(A.column_norms(), ridge), epsilon(A.dtype)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        V, _, sweeps, _ = state
        columns = V / scale[:, None]
        gram = A.sum_blocks(_rotated_gram, None, columns, dense=True)
        gram = gram + _plain_gram(jnp.sqrt(ridge) * columns)
        lengths = jnp.sqrt(jnp.diag(gram).real)
        cosines = divide(divide(gram, lengths), lengths[:, None])
        squares, Q = lapack.eigh(cosines)
        values, turn = _right_svd(jnp.sqrt(jnp.maximum(squares, 0))[:, None] * adjoint(Q) * lengths)
        # Done once the columns were nearly orthogonal: their lengths were the singular values.
        floor = RANK_CUTOFF * eps * values[0] / 2
        again = (jnp.sort(lengths)[::-1] > 2 * jnp.maximum(values, floor)).any()
        return V @ turn, values, sweeps + 1, again & (sweeps + 1 < _MAX_SWEEPS)

    V = jnp.where(guess.spectral & guess.usable, guess.vectors, jnp.eye(len(scale), dtype=A.dtype))
    start = (V, jnp.zeros_like(scale), jnp.int32(0), jnp.isfinite(scale).all())
    V, values, _, _ = lax.while_loop(lambda state: state[3], sweep, start)

    factor = _from_svd(scale, values, V)
    spread = values[0] * factor.condition
    null = null_basis(V, factor.rank, scale, jnp.minimum(RANK_CUTOFF * eps * spread, 0.01 / spread))
    # With W in the row space, every solution built from it has the least norm.
    inverse = factor.inverse - null @ (adjoint(null) @ factor.inverse)
    return factor._replace(inverse=inverse, null=null)
