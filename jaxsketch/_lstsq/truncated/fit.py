"""The leading right singular vectors of A, as a factor for the usual refinement."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint, binary_scale, divide, epsilon, norm
from jaxsketch._compiler import lapack
from jaxsketch._linalg.factor import RANK_CUTOFF, Factor, scale_of
from jaxsketch._linalg.qr import thin_qr
from jaxsketch._linalg.resolve import scaled_svd
from jaxsketch._lstsq.data import Data, Limits, weighted
from jaxsketch._lstsq.factored.plan import Plan
from jaxsketch._lstsq.factored.problem import set_up
from jaxsketch._lstsq.factored.refinement import Solution, refine
from jaxsketch._lstsq.factored.tall import Tall
from jaxsketch._lstsq.truncated.derivative import Spectrum, differentiable
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.padding import rows_to_keep, wiped
from jaxsketch._operands.protocol import Operand
from jaxsketch._operands.wide import by_columns

_BY_CG = Plan("sketch")  # The factor is only good to κ·eps, so each correction is a run of CG.


def fit(data: Data, rcond: Array, limits: Limits, wide: bool) -> tuple[Solution, Array, Array]:
    """The solution, and its x and residual norms with their derivatives."""
    if wide:
        A = wiped(data.A, None, rows_to_keep(data.A, data.B, data.weights))[0]
        Q = _row_space(A)
        square = Dense(A.dot(Q))
        solution, X, residual_norm = fit(data._replace(A=square), rcond, limits, False)
        return solution, Q @ X, residual_norm
    A, B, ridge, _ = weighted(lax.stop_gradient(data))
    norms = A.column_norms()
    spectrum, problem = _spectrum(A, norms, rcond), Tall(A, ridge)
    setup = set_up(_factor(spectrum, norms, ridge), exact=True)
    start = Solution.starting_at(setup, problem.first_iterate(setup.P, B, None))
    solution = refine(
        _BY_CG, problem, B, limits, start, jnp.ones(B.shape[1], bool), jnp.bool_(True)
    )
    return solution, *differentiable(data, spectrum, solution, solution.status(limits))


def _spectrum(A: Operand, norms: Array, rcond: Array) -> Spectrum:
    """As in LAPACK, an `rcond` below eps counts as eps. What is only rounding never counts."""
    scale, values, V = scaled_svd(A, 0.0)
    eps = epsilon(A.dtype)
    values = jnp.where(values > RANK_CUTOFF * eps * values[0], values, 0)
    R = values[:, None] * adjoint(V) * norms
    unit = binary_scale(jnp.abs(R).max())
    _, own, V = lapack.svd(R / unit)
    kept = (own > jnp.maximum(rcond, eps) * own[0]) & (values > 0)
    return Spectrum(jnp.where(jnp.isfinite(scale.sum() + 0 * rcond), own * unit, jnp.nan), V, kept)


def _factor(spectrum: Spectrum, norms: Array, ridge: Array) -> Factor:
    """The dropped vectors are its null space. Errors are still judged column by column."""
    (values, V, kept), scale = spectrum, scale_of(norms, ridge)
    sizes = jnp.hypot(values, jnp.sqrt(ridge))
    W, zero = V / jnp.where(kept, sizes, 1), 0 * values[0]  # That is NaN if the spectrum is.
    return Factor(
        matrix=W,
        scale=scale,
        rank=kept.sum(dtype=jnp.int32),
        frobenius=norm(divide(jnp.hypot(norms, jnp.sqrt(ridge)), scale)),
        condition=norm(jnp.where(kept, norm(scale[:, None] * W), zero)),
        dropped=zero,
        rounding=epsilon(V.dtype) * norm(jnp.where(kept, sizes[0] / sizes, 0)),
        certain=jnp.bool_(True),
    )


def _row_space(A: Operand) -> Array:
    """Orthonormal columns that span the rows of a wide A, and follow them whatever their sizes."""
    T = by_columns(A).H
    M = T.todense()
    return thin_qr(divide(M, lax.stop_gradient(norm(M))), T.axes)[0]
