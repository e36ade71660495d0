"""Factors of the Gram matrix G = AᴴA + ridge·I of a tall matrix, or of its sketch.

Each route here is dearer and more robust than the last, and `resolve` follows them. All judge
Â = A/scale, whose columns have unit norm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base.numerics import abs2, adjoint, epsilon, norm, real_dtype
from jaxsketch._compiler import lapack
from jaxsketch._compiler.control import rarely, until_all_done, when
from jaxsketch._compiler.tiles import tile_size
from jaxsketch._compiler.xla import diagonal, identity, keep_row_major, short_sums
from jaxsketch._kernels import products
from jaxsketch._kernels.cholesky import inverse_factor
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand, Rows

RANK_CUTOFF = 16  # Singular values of Â up to this many eps, times the largest, count as zero.
_WORST_SUM = 1000  # In eps: the rounding error that even the longest sum stays below.
_FIRM_RIDGE = 32  # In eps of a squared column: a ridge that no rounding error can much overstate.
_QR_ENTRIES = 2**20  # In a block of a QR, unless that would be too few rows to pay.
_NARROW = 32  # Columns up to which √d is a good enough bound on ‖Â‖₂.
_MAX_PROJECTIONS = 40  # Each gains a factor near eps, and float64 spans 40 of those.


class Factor(NamedTuple):
    """W, such that the first `rank` columns of A W are orthonormal. The rest are null vectors."""

    matrix: Array
    scale: Array  # The column norms, ridge included; 1 for a zero column, NaN for a bad one.
    rank: Any  # A Python integer spares the program all code for a null space.
    frobenius: Array  # ‖Â‖_F.
    condition: Array  # ‖Â⁺‖_F.
    dropped: Array  # The largest singular value that counted as zero.
    rounding: Array  # How far rounding may have taken WᴴGW from the identity.
    certain: Array  # Whether even the worst rounding cannot have hidden a null direction.

    @classmethod
    def blank(cls, d: int, dtype: Any) -> "Factor":
        """One that only starts a loop."""
        ones = jnp.ones(d, real_dtype(dtype))
        return _full_rank(jnp.zeros((d, d), dtype), ones, ones[0], ones[0], jnp.bool_(False))

    @property
    def kept(self) -> Array:
        """A column of flags for the first `rank` positions."""
        return (jnp.arange(len(self.scale), dtype=jnp.int32) < self.rank)[:, None]

    @property
    def deficient(self) -> Array:
        return self.rank < len(self.scale)

    @property
    def usable(self) -> Array:
        """Whether W may serve as a preconditioner. False for NaN."""
        return self.rounding < 1

    @property
    def whitener(self) -> Array:
        """W with zeros past `rank`."""
        return jnp.where(self.kept.T, self.matrix, 0)

    def whiten(self, X: Array) -> Array:
        """Wᴴ X, with zeros past `rank`. `matrix @` that is a solution of G Z = X."""
        return jnp.where(self.kept, adjoint(adjoint(X) @ self.matrix), 0)

    def null_part(self, X: Array) -> Array:
        """The projection of X on the null space, once `nullspace` has made that orthonormal."""
        return self.matrix @ jnp.where(self.kept, 0, adjoint(adjoint(X) @ self.matrix))

    def without_null(self, X: Array, wanted: Array | bool = True) -> Array:
        """X less its `null_part`, in the columns `wanted`; at no cost if the rank is full.

        That part may be larger than the rest by more than 1/eps, so we repeat until it is small.
        """
        if self.deficient is False:
            return X

        def project(state: tuple[Array, Array]) -> tuple[Array, Array]:
            X, left = state
            part = jnp.where(left > 0, self.null_part(X), 0)
            large = jnp.abs(part).max(0) > epsilon(X.dtype) ** 0.5 * jnp.abs(X).max(0)
            return X - part, jnp.where(large, left - 1, 0)

        left = jnp.full(X.shape[1], _MAX_PROJECTIONS, jnp.int32) * (self.deficient & wanted)
        return until_all_done(lambda state: state[1] > 0, project, (X, left))[0]


def _full_rank(W: Array, scale: Array, weakness: Array, rounding: Array, certain: Array) -> Factor:
    d, zero = len(scale), jnp.zeros_like(weakness)
    return Factor(
        W, scale, jnp.int32(d), zero + d**0.5, jnp.sqrt(weakness), zero, rounding, certain
    )


def _weakness(W: Array, squares: Array) -> Array:
    """‖Â⁺‖_F², from the squared column norms; NaN if any was too large or small to square."""
    info = jnp.finfo(squares.dtype)
    in_range = (squares > info.tiny / info.eps**2) & (squares < info.max * info.eps)
    scale = jnp.where(in_range, jnp.sqrt(squares), jnp.nan)
    return abs2(scale[:, None] * W).sum()


def from_gram(gram: Array, ridge: Array | float, rows: int) -> Factor:
    """Factor AᴴA, a sum over that many rows, by Cholesky. Not `usable` once κ(Â)² nears 1/eps."""
    d, eps = len(gram), epsilon(gram.dtype)
    squares = diagonal(gram) + ridge
    W = inverse_factor(gram, jnp.asarray(ridge, squares.dtype))
    weakness = _weakness(W, squares)
    # The eigenvalues λ of ÂᴴÂ add up to d, and no λ + 1/λ is below 2. So this bounds each 1/λ.
    rounding = eps * jnp.maximum(weakness - d + 2, 2)
    firm = (ridge >= _FIRM_RIDGE * eps * squares).all() & (rounding < 1)
    certain = firm | (rounding * min(rows + d, _WORST_SUM) < 1)
    return _full_rank(W, jnp.sqrt(squares), weakness, rounding, certain)


def triangle(A: Operand, ridge: Array) -> Array:
    """The R of a Householder QR of A on top of √ridge·I, which takes in A a block at a time."""
    n, d = A.shape
    size = tile_size(n, max(3 * d, _QR_ENTRIES // d))

    def take_in(i: Array | int, R: Array) -> Array:
        return lapack.triangle(keep_row_major(jnp.concatenate([A.row_block(i * size, size), R])))

    R = jnp.sqrt(ridge) * identity(d, A.dtype)
    return take_in(0, R) if size == n else lax.fori_loop(0, np.int32(-(-n // size)), take_in, R)


def quick_triangle(M: Array, G: Array, ridge: Array) -> Array:
    """The `triangle` of an array whose Gram matrix G is too singular to factor as it is.

    With its diagonal raised above the rounding errors, G still gives a factor that leaves M well
    conditioned, up to a κ near 1/eps (shifted Cholesky QR). Householder's is several times slower.
    """
    eps, squares = epsilon(M.dtype), diagonal(G) + ridge
    lift = 4 * eps * jnp.sqrt(abs2(G / jnp.sqrt(squares) / jnp.sqrt(squares)[:, None]).sum())
    W = inverse_factor(G + jnp.diag(lift * squares), ridge)
    P = from_gram(products.gram(M @ W, flipped=False) + ridge * adjoint(W) @ W, 0.0, len(M))
    info = jnp.finfo(M.dtype)
    sound = (P.rounding < 0.1) & (squares > info.tiny / info.eps**2).all()
    R = lapack.triangular_inverse(W @ P.matrix)
    return rarely(~sound, lambda _, data: triangle(*data), R, (Dense(M), ridge))


def rotated_gram(A: Rows, ridge: Array | float, V: Array) -> Array:
    """Vᴴ G V, with errors that are relative to the columns of A V."""
    gram = A.sum_blocks(_rotated_gram, None, V, dense=True)
    return gram + _plain_gram(jnp.sqrt(ridge) * V)


def _rotated_gram(block: Operand, _: None, V: Array) -> Array:
    return _plain_gram(block.dot(V))


def _plain_gram(M: Array) -> Array:
    """Mᴴ M as one product: on a rare path, panels are not worth their time to compile."""
    return adjoint(M) @ M


def from_two_passes(A: Rows, ridge: Array, scale: Array) -> Factor:
    """The method of `quick_triangle`, with no copy of A. Not `usable` if the rank is in doubt."""
    eps = epsilon(scale.dtype)

    def one_pass(W: Array, lift: Array) -> tuple[Array, tuple[Array, Array]]:
        G = rotated_gram(A, ridge, W)
        size = jnp.sqrt(abs2(G).sum())
        P = from_gram(G, lift * size, A.shape[0])
        return W @ P.matrix, (size, P.rounding)

    start, lifts = jnp.diag(1 / scale).astype(A.dtype), jnp.array([4 * eps, 0], scale.dtype)
    W, (sizes, roundings) = lax.scan(one_pass, start, lifts)
    weakness = _weakness(W, scale**2)
    rounding = eps * jnp.sqrt(weakness)
    sound = (roundings[1] < 0.1) & (rounding * RANK_CUTOFF * jnp.sqrt(sizes[0]) < 1)
    rounding = jnp.where(sound, rounding + roundings[1], jnp.inf)
    return _full_rank(W, scale, weakness, rounding, rounding * _WORST_SUM < 1)


def from_triangle(R: Array) -> Factor:
    """Factor A from its `triangle`. Not `usable` if the rank is in any doubt."""
    squares, W = abs2(R).sum(0), lapack.triangular_inverse(R)
    weakness, bound = _weakness(W, squares), jnp.asarray(len(R) ** 0.5, squares.dtype)
    rounding = epsilon(R.dtype) * jnp.sqrt(weakness)

    def sharper_bound() -> Array:
        unit = R / jnp.sqrt(squares)
        return abs2(adjoint(unit) @ unit).sum() ** 0.25

    if len(R) > _NARROW:  # `bound` is on ‖Â‖₂.
        bound = when(rounding * RANK_CUTOFF * bound >= 1, sharper_bound, bound)
    rounding = jnp.where(rounding * RANK_CUTOFF * bound < 1, rounding, jnp.inf)
    return _full_rank(W, jnp.sqrt(squares), weakness, rounding, rounding * _WORST_SUM < 1)


def from_svd(scale: Array, values: Array, vectors: Array) -> Factor:
    """From the singular values and right vectors of Â. The columns of Ŵ are then orthogonal."""
    eps = epsilon(values.dtype)
    kept = values > RANK_CUTOFF * eps * values[0]
    gains = jnp.where(kept, 1 / values, 1)
    poisoned = jnp.where(jnp.isfinite(scale), jnp.where(kept, gains, 0), jnp.nan)
    rank, weakness, squares = short_sums(kept.astype(jnp.int32), poisoned**2, values**2)
    rounding = jnp.sqrt(weakness) * eps
    return Factor(
        matrix=vectors * gains / scale[:, None],
        scale=scale,
        rank=rank,
        frobenius=jnp.sqrt(squares),
        condition=jnp.sqrt(weakness),
        dropped=jnp.where(kept, 0, values).max(),
        rounding=rounding,
        certain=(rank == len(values)) & (rounding * _WORST_SUM < 1),
    )


def scale_of(norms: Array, ridge: Array | float) -> Array:
    """`Factor.scale` from the column norms."""
    scale = jnp.hypot(norms, jnp.sqrt(ridge).astype(norms.dtype))
    return jnp.where(scale == 0, 1, jnp.where(scale < jnp.inf, scale, jnp.nan))


def from_rows(M: Array, ridge: Array | float) -> Factor:
    """Factor a matrix that may be copied, such as a sketch, by Householder QR and an SVD."""
    scale = scale_of(norm(M), ridge)
    R = lapack.triangle(keep_row_major(M / scale))
    penalty = jnp.diag(jnp.sqrt(ridge) / scale).astype(M.dtype)
    return from_svd(scale, *lapack.svd(jnp.concatenate([R, penalty]))[1:])
