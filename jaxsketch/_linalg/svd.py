"""Low-rank approximation by a randomized range finder (Halko, Martinsson and Tropp, 2011)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core import checks
from jaxsketch._core.numerics import adjoint, binary_scale, divide, epsilon
from jaxsketch._core.operands import Matrix, Operand, as_filled_matrix, as_float
from jaxsketch._core.program import arithmetic, program
from jaxsketch._core.sketch import Family, check_family, draw
from jaxsketch._linalg.qr import orthonormalise, phase
from jaxsketch._sketches.dense import gaussian


def low_rank(
    key: Array, A: Matrix, rank: int, *, power_steps: int = 4, sketch: Family | None = None
) -> tuple[Array, Array]:
    """Q with `rank` orthonormal columns and B = Qᴴ A, so that A ≈ Q @ B.

    The derivative of Q @ B is right even where singular values tie. Q and B alone are defined
    only up to a rotation, and their derivatives are those of a Q that does not turn within its
    span. There is no oversampling: ask for a few more columns than the rank you need.

    Args:
        key: A PRNG key.
        A: An n×d matrix, dense or sparse, real or complex.
        rank: The columns of Q, at most min(n, d).
        power_steps: Products with A Aᴴ, each re-orthonormalised. More help a flat spectrum.
        sketch: The family of the test matrix; `gaussian` by default.

    Examples:
        >>> Q, B = jsk.low_rank(jax.random.key(0), jnp.ones((5, 5)), 1)
        >>> bool(jnp.allclose(Q @ B, 1.0))
        True
    """
    operand, options = _arguments(A, rank, power_steps, sketch)
    return _low_rank(operand, checks.key(key), **options)


def svd(
    key: Array,
    A: Matrix,
    rank: int,
    *,
    oversample: int = 10,
    power_steps: int = 4,
    sketch: Family | None = None,
) -> tuple[Array, Array, Array]:
    """The leading `rank` singular triplets of A, as (U, s, Vh), from rank + oversample columns.

    The entry of largest size in each column of U is real and positive. Gradients are exact when
    the kept singular values are distinct and apart from the rest; ties or zeros among the
    discarded ones do no harm. With ties among the kept ones, only symmetric functions of s have
    exact gradients: use `low_rank`, whose product has the right derivative there. The other
    arguments are those of `low_rank`.

    Examples:
        >>> U, s, Vh = jsk.svd(jax.random.key(0), jnp.ones((5, 5)), 1)
        >>> np.float64(s).round(3).tolist()
        [5.0]
    """
    operand, options = _arguments(A, rank, power_steps, sketch)
    extra = checks.integer("oversample", oversample, low=0)
    width = min(options["rank"] + extra, *operand.shape)
    return _svd(operand, checks.key(key), width=width, **options)


def _arguments(
    A: Matrix, rank: int, power_steps: int, sketch: Family | None
) -> tuple[Operand, dict[str, Any]]:
    operand = as_filled_matrix("A", A)
    return operand, {
        "rank": checks.integer("rank", rank, high=min(operand.shape)),
        "steps": checks.integer("power_steps", power_steps, low=0),
        "family": gaussian if sketch is None else check_family("sketch", sketch),
    }


def _find_range(A: Operand, key: Array, width: int, steps: int, family: Family) -> Array:
    d = A.shape[1]
    if width == d:  # A square sketch could only lose something.
        return orthonormalise(A.todense(), A.axes)
    test = draw(family, key, width, d)._matrix(A.dtype).T
    if test.dtype != A.dtype:  # A complex sketch of a real matrix: use its Hartley form.
        test = test.real + test.imag

    def power_step(_: Array, Q: Array) -> Array:
        return orthonormalise(A.dot(orthonormalise(A.hdot(Q))), A.axes)

    # A sparse test matrix can have dependent columns; orthonormalising fills those in.
    first = A.dot(test if family is gaussian else orthonormalise(test))
    return lax.fori_loop(0, steps, power_step, orthonormalise(first, A.axes))


@functools.partial(program, by_rows=(True, False))
def _low_rank(
    A: Operand, key: Array, *, rank: int, steps: int, family: Family
) -> tuple[Array, Array]:
    A = as_float(A)
    Q = _find_range(A, key, rank, steps, family)
    return Q, adjoint(A.hdot(Q))


@functools.partial(program, by_rows=(True, False, False))
def _svd(
    A: Operand, key: Array, *, rank: int, width: int, steps: int, family: Family
) -> tuple[Array, Array, Array]:
    A = as_float(A)
    Q = _find_range(A, key, width, steps, family)
    Bh = A.hdot(Q)
    scale = binary_scale(jnp.abs(Bh).max())
    V, s, U = _thin_svd(Bh / scale)
    U, s, V = Q @ U[:, :rank], s[:rank] * scale, V[:, :rank]
    signs = phase(_largest_entries(U)).conj()
    return U * signs, s, adjoint(V * signs)


def _largest_entries(U: Array) -> Array:
    """The first entry of largest size in each column, by sums that shard without a gather."""
    return jnp.where(jnp.arange(len(U))[:, None] == jnp.abs(U).argmax(0), U, 0).sum(0)


@jax.custom_jvp
def _thin_svd(M: Array) -> tuple[Array, Array, Array]:
    """M = U diag(s) Vᴴ for a tall M; NaN if M is not finite."""
    finite = jnp.isfinite(M).all()
    U, s, Vh = jnp.linalg.svd(jnp.where(finite, M, 0), full_matrices=False)
    return jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), (U, s, adjoint(Vh)))


@_thin_svd.defjvp
def _thin_svd_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The usual rule, except that vectors do not turn within a cluster of equal singular values.
    with arithmetic():
        U, s, V = _thin_svd(primals[0])
        noise = 16 * epsilon(s.dtype) * s[0]

        def reciprocal(x: Array) -> Array:
            return divide(1, jnp.where(jnp.abs(x) > noise, x, 0))

        moved = tangents[0] @ V
        D = adjoint(U) @ moved
        together = (D + adjoint(D)) / 2 * reciprocal(s - s[:, None])
        apart = (D - adjoint(D)) / 2 * reciprocal(s + s[:, None])
        dU = U @ (together + apart) + (moved - U @ D) * reciprocal(s)
        return (U, s, V), (dU, jnp.diag(D).real, V @ (together - apart))
