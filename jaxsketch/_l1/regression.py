"""`l1_regression`: its arguments, its certificate and its derivative."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from jaxsketch._core import checks
from jaxsketch._core.dense import Dense
from jaxsketch._core.numerics import binary_scale, divide, epsilon
from jaxsketch._core.operands import Matrix, Operand, as_float, as_system, check_filled
from jaxsketch._core.program import arithmetic, program
from jaxsketch._core.status import HasStatus, Status
from jaxsketch._l1.embedding import lewis_sample
from jaxsketch._l1.interior_point import pinball, row_gaps
from jaxsketch._l1.pooling import fit_exactly, fit_sample
from jaxsketch._l1.vertex import interpolate
from jaxsketch._linalg.basis import orthonormal_basis


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1Result(HasStatus):
    """The answer of `l1_regression`.

    Attributes:
        x: The coefficients, of shape (d,).
        loss: Twice the pinball loss over all rows: ‖Ax − b‖₁ at the median.
        gap: A duality gap: no x has a loss below `loss - gap`. It is loose for a sampled fit.
        steps: Interior-point steps, over all the programs solved.
        status: A `Status` code. For a sampled fit, it speaks of the sample's program.
    """

    x: Array
    loss: Array
    gap: Array
    steps: Array
    status: Array


def l1_regression(
    key: Array,
    A: Matrix,
    b: Matrix,
    *,
    quantile: Any = 0.5,
    m: int | None = None,
    tol: Any = None,
) -> L1Result:
    """Least absolute deviations, or regression at any quantile, by an interior-point method.

    `loss` is differentiable by the envelope theorem, and x through the d rows that it
    interpolates. At a degenerate solution (more than d zero residuals, many optimal x, or
    collinear columns) x has no derivative; the one returned is finite, and holds one
    independent set of the nearest rows at zero residual.

    Args:
        key: A PRNG key. With `m=None` it changes only the cost, and the choice among ties.
        A: A real n×d matrix.
        b: A real vector of length n.
        quantile: A number in (0, 1). If traced and outside, the result is NaN.
        m: None solves the whole problem exactly. A number fits on an ℓ1 embedding of [A b] with
            that many rows; 100·d is typically within 2% at the median.
        tol: The bound on `gap / loss`, beyond the rounding errors in the residuals. By default
            the solver goes to rounding level, and accepts 1e-9 in float64 and 5e-5 in float32.

    Examples:
        >>> A = jnp.stack([jnp.ones(5), jnp.arange(5.0)], axis=1)
        >>> fit = jsk.l1_regression(jax.random.key(0), A, jnp.array([1.0, 3, 105, 7, 9]))
        >>> np.float64(fit.x).round(3).tolist(), round(float(fit.loss))
        ([1.0, 2.0], 100)
    """
    key = checks.key(key)
    A, B, vector = as_system(A, b)
    check_filled("A", A)
    if not vector:
        raise ValueError(f"b must be a vector, got shape {B.shape}. Use jax.vmap for several.")
    if "c" in A.dtype.kind + B.dtype.kind:
        raise TypeError(
            f"A and b must be real, got {A.dtype} and {B.dtype}: complex residuals have no "
            "quantiles. Fit the real and imaginary parts apart."
        )
    if isinstance(quantile, Tracer):
        checks.real_scalar("quantile", quantile)
    else:
        quantile = checks.fraction("quantile", quantile)
    m = None if m is None else checks.integer("m", m, low=min(A.shape))
    tol = None if tol is None else checks.real_scalar("tol", tol)
    return _l1_regression(A, B, key, quantile, tol, m=m)


def _duality_gap(U: Dense, r: Array, dual: Array, tau: Array) -> Array:
    """The pinball loss of r less a lower bound, from a dual point that may be infeasible.

    We project the point onto Uᵀu = 0, but for what rounding explains, then shrink it into the box.
    """
    excess = U.careful_hdot(dual[:, None])[:, 0]
    rounding = 8 * epsilon(r.dtype) * U.shape[1] ** 0.5 * jnp.linalg.norm(dual)
    dual = dual - U.data @ (excess * jnp.maximum(1 - divide(rounding, jnp.linalg.norm(excess)), 0))
    dual = dual / jnp.maximum(jnp.maximum(dual / tau, dual / (tau - 1)).max(), 1)
    return row_gaps(r, dual, tau).sum()


class _Solution(NamedTuple):
    result: L1Result
    W: Array  # A W is an orthonormal basis.
    rows: Array
    dual: Array


def _solve(
    key: Array, A: Operand, b: Array, tau: Array, tol: Array | None, m: int | None
) -> _Solution:
    accept = (1e-9 if A.dtype.itemsize == 8 else 5e-5) if tol is None else tol.astype(A.dtype)
    aim = jnp.asarray(0 if tol is None else accept, A.dtype)

    # The solver sees an orthonormal basis and targets near 1: no bad scaling, no collinearity.
    U, W, rank = orthonormal_basis(A)
    scale = binary_scale(jnp.sqrt(jnp.abs(b)).mean() ** 2)
    finite = jnp.isfinite(W).all() & jnp.isfinite(b).all() & (tau > 0) & (tau < 1)
    targets = jnp.where(finite, b / scale, 0)
    S = None if m is None else lewis_sample(key, Dense(jnp.c_[U.data, targets], A.axes), m)
    fit = (
        fit_exactly(key, U, targets, tau, aim) if S is None else fit_sample(S, U, targets, tau, aim)
    )

    x = W @ fit.c * scale
    r = b - A.dot(x[:, None])[:, 0]
    loss = pinball(r, tau)
    dual = fit.dual if S is None else jnp.where(r > 0, tau, tau - 1)
    gap = _duality_gap(U, r, dual, tau)
    own_gap = gap if S is None else row_gaps(r[S.rows], fit.dual, tau) @ S.scales(A.dtype)

    terms = dataclasses.replace(A, data=jnp.abs(A.data)).dot(jnp.abs(x)[:, None]).sum()
    rounding = 2 * epsilon(A.dtype) * (jnp.abs(b).sum() + terms)
    status = jnp.where(fit.exhausted, Status.MAX_STEPS, Status.STALLED)
    status = jnp.where(own_gap <= accept * loss + rounding, Status.CONVERGED, status)
    if S is not None:
        status = jnp.where((fit.rows >= 0).sum() < rank, Status.RANK_LOST, status)
    finite = finite & jnp.isfinite(loss)
    status = jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)
    x, loss, gap = (jnp.where(finite, value, jnp.nan) for value in (x, 2 * loss, 2 * gap))
    return _Solution(L1Result(x, loss, gap, fit.steps, status), W, fit.rows, dual)


@jax.custom_jvp
def _differentiable(A: Operand, b: Array, tau: Array, solution: _Solution) -> tuple[Array, Array]:
    return solution.result.x, solution.result.loss


@_differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    result, W, rows, dual = lax.stop_gradient(primals[3])

    def nearby(A: Operand, b: Array, tau: Array) -> tuple[Array, Array]:
        """The fit that keeps the same rows interpolated, and its loss Σ uᵢrᵢ."""
        r = Dense(b[:, None] - A.dot(result.x[:, None]), A.axes).take(rows)[:, 0]
        basis = Dense(A.dot(W), A.axes).take(rows)
        x = result.x + W @ interpolate(basis, r - lax.stop_gradient(r), rows < 0)
        u = dual + (tau - lax.stop_gradient(tau))
        return x, 2 * u @ (b - A.dot(x[:, None])[:, 0])

    with arithmetic():
        dx, dloss = jax.jvp(nearby, primals[:3], tangents[:3])[1]
        poison = jnp.where(result.converged, 1, jnp.nan).astype(dx.dtype)
        return _differentiable(*primals), (dx * poison, dloss * poison)


@program
def _l1_regression(
    A: Operand, B: Operand, key: Array, tau: Array, tol: Array | None, *, m: int | None
) -> L1Result:
    A = as_float(A, B)
    problem = (A, B.todense()[:, 0].astype(A.dtype), tau.astype(A.dtype))
    solution = _solve(key, *lax.stop_gradient((*problem, tol)), m)
    x, loss = _differentiable(*problem, solution)
    return dataclasses.replace(solution.result, x=x, loss=loss)
