"""`logdet`: exactly that of a Nyström preconditioner, plus Lanczos quadrature on what it leaves.

This is the split of Wenger and others (2022). With M = op + ridge·I, and F the inverse root of the
preconditioner, log det M = tr log(F M F) − 2 log det F. Random signs z estimate the trace.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks
from jaxsketch._base.numerics import beyond_rounding, epsilon, norm
from jaxsketch._base.status import Status
from jaxsketch._compiler.control import when
from jaxsketch._compiler.program import program
from jaxsketch._compiler.rules import along, attach
from jaxsketch._inputs.arguments import Op, as_float, as_op, check_square
from jaxsketch._kernels.products import adjoint_times
from jaxsketch._linalg.cg import Run, conjugate_gradients, inner
from jaxsketch._operands.protocol import product_epsilon
from jaxsketch._psd import derivative
from jaxsketch._psd.method import Survey, default_rank
from jaxsketch._psd.problem import Problem, check_preconditioner
from jaxsketch._psd.quadrature import Quadrature
from jaxsketch._sketches import streams
from jaxsketch._spectra.nystrom import Nystrom, orthonormalised, rough_nystrom, usable

_FEW = 4  # Probes for a rough look at the spectrum.
_UNEVEN = 3  # The mean square of the eigenvalues over their squared mean, from which a sketch pays.


def logdet(
    key: Array,
    op: Op,
    *,
    ridge: Any = 0.0,
    probes: int = 16,
    preconditioner: Nystrom | None = None,
    tol: Any = None,
    max_steps: int | None = None,
) -> tuple[Array, Array]:
    """Estimate log det(op + ridge·I) for a positive semidefinite `op`, with a standard error.

    The derivative of the estimate is an unbiased estimate of the true derivative, in `ridge`, the
    matrix, and what an operator closes over. The error has none. Both results are NaN if the solve
    fails, or shows that the sum is singular, indefinite or not Hermitian.

    Args:
        key: A PRNG key.
        op: An n×n matrix, dense or sparse, or an `Operator`.
        ridge: A scalar, zero or positive; it may be traced.
        probes: The random vectors to average over. With one, the error is infinite.
        preconditioner: One from `nystrom` or `rpcholesky`. By default one of rank up to 512 is
            built if the spectrum decays. A better one lowers the error, and a stale one adds no
            bias.
        tol: A bound on the relative residual of each probe's solve, as far as rounding allows. The
            bias is about n·tol², and `error` includes it. By default `tol` is 0.01/√n.
        max_steps: A bound on the steps of each solve; 2,000 by default.

    Examples:
        >>> points = jax.random.normal(jax.random.key(0), (500, 1))
        >>> kernel = jnp.exp(-((points - points.T) ** 2))
        >>> estimate, error = jsk.logdet(jax.random.key(1), kernel, ridge=0.1)
        >>> exact = jnp.linalg.slogdet(kernel + 0.1 * jnp.eye(500))[1]
        >>> bool(abs(estimate - exact) < 0.1), bool(error < 0.1)
        (True, True)
    """
    A = check_square("op", as_op("op", op))
    if preconditioner is not None:
        check_preconditioner(preconditioner, A.shape[0], A)
    problem = Problem.checked(A, ridge, key, preconditioner, tol, max_steps)
    return _logdet(problem, probes=checks.integer("probes", probes))


class _Root(NamedTuple):
    """F = I − U diag(1 − gains) Uᴴ, which brings the large eigenvalues of M down to `level`."""

    U: Array  # Orthonormal columns, and columns of zeros whose gain is 1.
    gains: Array
    level: Array

    @classmethod
    def of(cls, approximation: Nystrom, problem: Problem) -> "_Root":
        """The level is that of M outside U, or of its least eigenvalue in U if that is lower."""
        kept = usable(approximation.values)
        U, values = jnp.where(kept, approximation.vectors, 0), approximation.values + problem.ridge
        Z = problem.probes(_FEW, 1)
        Z = Z - U @ adjoint_times(U, Z)
        outside = (inner(Z, problem.dot(Z)) / inner(Z, Z)).mean()
        level = jnp.fmin(outside, jnp.where(kept, values, jnp.inf).min())
        return cls(U, jnp.where(kept, jnp.sqrt(level / values), 1), level)

    def times(self, X: Array, power: int = 1) -> Array:
        return X - self.U @ ((1 - self.gains**power)[:, None] * adjoint_times(self.U, X))


def _approximation(problem: Problem) -> Nystrom:
    A, n = problem.A, problem.A.shape[0]
    if problem.given is not None:  # det F is known only as well as its vectors are orthonormal.
        values, kept = problem.given.values, usable(problem.given.values)
        U = orthonormalised(jnp.where(kept, problem.given.vectors, 0), kept, A.axes)
        return Nystrom(jnp.where(jnp.isfinite(U).all(), values, 0), U)
    rank, bare = default_rank(A)[0], Survey.of(dataclasses.replace(problem, ridge=0), _FEW)
    nothing = Nystrom(jnp.zeros(rank, problem.ridge.dtype), jnp.zeros((n, rank), A.dtype))
    pays = (n * bare.squares > _UNEVEN * bare.trace**2) | (rank == n)
    return when(pays, lambda: rough_nystrom(problem.key, A, rank), nothing)


@program
def _logdet(problem: Problem, *, probes: int) -> tuple[Array, Array]:
    moving = problem.astype(as_float(problem.A).dtype)
    problem = lax.stop_gradient(moving)
    A, n, eps = problem.A, problem.A.shape[0], product_epsilon(problem.A)
    approximation = _approximation(problem)
    F, survey = _Root.of(approximation, problem), Survey.of(problem, _FEW)

    def product(X: Array) -> Array:
        return F.times(problem.dot(F.times(X))) / F.level

    tol = 0.01 / n**0.5 if problem.tol is None else jnp.maximum(problem.tol, eps)

    def unfinished(run: Run) -> Array:
        return ((run.squared > tol**2) | (run.steps == 0)) & (run.steps < problem.max_steps)

    seed = streams.subseed(streams.seed_for(problem.key, streams.Stream.PROBE), 2)
    Z, flat = (
        streams.signs(seed, (n, probes), A.dtype) / n**0.5,
        survey.flat * (survey.unit / F.level),
    )
    run = conjugate_gradients(
        product, Z, unfinished, flat=flat, record=Quadrature.start(probes, F.level.dtype)
    )
    solved = (run.squared <= tol**2) & (norm(Z - product(run.X)) <= tol + eps ** (1 / 3))
    sound = (solved & (run.steps > 0)).all() & (F.level > 0) & _is_hermitian(problem)

    terms = n * (run.record.logarithm + jnp.log(F.level)) - 2 * jnp.log(F.gains).sum()
    estimate = jnp.where(sound, terms.mean(), jnp.nan)
    spread = norm(terms - estimate) / (probes * (probes - 1)) ** 0.5 if probes > 1 else np.inf
    bias = n * run.squared.mean() + 16 * epsilon(A.dtype) * (n + jnp.abs(estimate))

    settings = dataclasses.replace(problem, A=None, ridge=None, given=approximation, tol=None)
    found = (F, Z, jnp.where(sound, run.X, jnp.nan), settings)
    error = jnp.where(sound, jnp.hypot(spread, bias), jnp.nan)
    return attach(_tangent, estimate, (moving.A, moving.ridge), found), error


def _is_hermitian(problem: Problem) -> Array:
    A, z = problem.A, problem.probes(1)
    image = A.dot(z)
    return (norm(A.hdot(z) - image) <= beyond_rounding(product_epsilon(A)) * norm(image))[0]


def _tangent(_: Array, inputs: Any, tangents: Any, found: Any) -> Array:
    """tr(M⁻¹dM) = E[(M⁻¹F⁻¹z)ᴴ dM F z], for any F.

    Where F M F is near `level`, the term is near zᴴDz for D = F dM F/level. Nearly all the variance
    of that comes from the span of U. So we take out its part there, and add back the exact mean.
    """
    (A, ridge), (F, Z, solved, settings) = inputs, found
    n, k = Z.shape
    status, B = jnp.full(k, Status.CONVERGED, jnp.int32), F.times(Z, -1) * F.level
    X = attach(derivative.tangent, F.times(solved), (A, ridge, B, settings), status)  # M⁻¹B.
    FZ, FU, outside = F.times(Z), F.U * F.gains, Z - F.U @ adjoint_times(F.U, Z)
    left = jnp.hstack([(X - FZ) * (n / k), outside * (n / k), FU]) / F.level
    right = jnp.hstack([FZ, outside, FU])
    moved = along(lambda point: point[0].dot(right) + point[1] * right, inputs, tangents)
    return inner(left, moved).sum()
