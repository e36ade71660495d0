"""The implicit derivative of a least-squares solution.

We write the solution as the root of a square, nonsingular system, and let `lax.custom_root`
differentiate that. Each derivative, of any order, is then a few more solves with the same
preconditioner, and stores nothing about the iteration.

W and N (the null basis) stay fixed while A varies. Their nonzero columns are complementary, so
Wᴴu + Nᴴv = 0 states two things at once. At full rank N = 0, the second unknown drops out, and
the rule is dx = G⁻¹[dAᴴ r + Aᴴ(db − dA x) − dridge·x]. At constant lower rank the second
unknown keeps x in the moving row space, which gives Golub and Pereyra's null-space term. The
factors of s, the largest column norm, only keep every term near 1 in size. We multiply by
t = 1/s, because the derivative of a quotient would square s.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint, divide, epsilon, norm
from jaxsketch._base.program import arithmetic
from jaxsketch._base.status import Status
from jaxsketch._linalg.factor import Factor
from jaxsketch._lstsq.iterations import conjugate_gradients
from jaxsketch._lstsq.problems import Problem, Tall, Wide, preconditioned
from jaxsketch._lstsq.solver import MAX_STEPS, Solution

Pair = tuple[Array, Array]
Inverse = Callable[[Array], Array]


@jax.custom_jvp
def differentiable(problem: Problem, solution: Solution) -> Pair:
    """The x and residual norms of `solution`, as differentiable functions of `problem`."""
    return solution.progress.iterate[0], solution.progress.residual_norm


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    problem, solution = primals
    with arithmetic():
        frozen, solution = lax.stop_gradient((problem, solution))
        P, iterate = solution.P, solution.progress.iterate
        inverse = _inverse(frozen, P)

        def outputs(problem: Problem) -> Pair:
            if isinstance(problem, Tall):
                X = _tall_root(problem, P, iterate[0], inverse)
                return X, norm(problem.B - problem.A.dot(X))
            X = _wide_root(problem, P, iterate, inverse)
            return X, norm(problem.B - problem.T.hdot(X))

        dX, dnorm = jax.jvp(outputs, (problem,), (tangents[0],))[1]
        poison = jnp.where(solution.status == Status.CONVERGED, 1, jnp.nan).astype(dnorm.dtype)
        return differentiable(problem, solution), (dX * poison, dnorm * poison)


def _inverse(problem: Problem, P: Factor) -> Inverse:
    """h ↦ (WᴴGW)⁺h as a linear map that JAX can transpose; NaN where CG fails."""
    M = functools.partial(preconditioned, problem.T, problem.ridge, P)
    reduction = epsilon(P.scale.dtype) * jnp.clip(P.condition / len(P.scale), 1, 10)

    @jax.jit
    def solve(h: Array) -> Array:
        h = jnp.where(P.kept, h, 0)
        size = norm(h)
        run = conjugate_gradients(M, divide(h, size), reduction, MAX_STEPS, 1.0)
        return jnp.where(run.reached, run.y * size, jnp.nan)

    def matvec(y: Array) -> Array:  # Only its derivative could matter, and it has none.
        return adjoint(P.inverse) @ _gram(problem, P.inverse @ y)

    return lambda h: lax.custom_linear_solve(
        matvec, h, lambda _, h: solve(h), lambda _, h: solve(h.conj()).conj()
    )


def _gram(problem: Problem, X: Array) -> Array:
    return problem.T.hdot(problem.T.dot(X)) + problem.ridge * X


def _root(equations: Callable[[Pair], Pair], root: Pair, solve: Callable[[Pair], Pair]) -> Pair:
    """`root`, differentiable through `equations`, whose Jacobian there `solve` inverts."""

    # The pair is stacked, as JAX cannot transpose a solve for a pair with one half constant.
    def stacked(function: Callable[[Pair], Pair]) -> Callable[[Array], Array]:
        return lambda z: jnp.stack(function((z[0], z[1])))

    def tangent_solve(jacobian: Inverse, rhs: Array) -> Array:
        return lax.custom_linear_solve(
            jacobian,
            rhs,
            lambda _, f: invert(f),
            lambda _, f: jax.linear_transpose(invert, f)(f)[0],
        )

    invert, pinned = stacked(solve), arithmetic()
    z = lax.custom_root(
        arithmetic()(stacked(equations)), jnp.stack(root), lambda _, z: z, pinned(tangent_solve)
    )
    return z[0], z[1]


def _tall_root(problem: Tall, P: Factor, X: Array, inverse: Inverse) -> Array:
    """x solves the normal equations, and equals G W u / s² for some u: it is in the row space."""
    W, N, s = P.inverse, P.null, P.scale.max()
    t = 1 / s
    used = P.kept & (P.rank < len(P.scale))
    Wu = jnp.where(used.T, W, 0)

    def equations(unknowns: Pair) -> Pair:
        X, U = unknowns
        gradient = problem.A.hdot(problem.A.dot(X) - problem.B) + problem.ridge * X
        outside = s * X - _gram(problem, Wu @ U) * t
        first = adjoint(W) @ gradient + adjoint(N) @ outside
        return first, jnp.where(used, -s * (adjoint(Wu) @ outside), U)

    def row_space_weights(X: Array, rhs: Array) -> Array:
        return jnp.where(used, inverse(jnp.where(used, rhs + s * (adjoint(Wu) @ (s * X)), 0)), rhs)

    def solve(rhs: Pair) -> Pair:
        X = W @ inverse(rhs[0]) + N @ rhs[0] * t
        return X, row_space_weights(X, rhs[1])

    return _root(equations, (X, row_space_weights(X, jnp.zeros_like(X))), solve)[0]


def _wide_root(problem: Wide, P: Factor, iterate: tuple[Array, ...], inverse: Inverse) -> Array:
    """x = T W v, where b = G W v + s·u and u is in the null space of G."""
    W, N, s, deficient = P.inverse, P.null, P.scale.max(), P.rank < len(P.scale)
    t = 1 / s

    def equations(unknowns: Pair) -> Pair:
        V, U = unknowns
        second = jnp.where(P.kept, adjoint(W) @ _gram(problem, U * t), V)
        return (_gram(problem, W @ V) - problem.B) * t + U, jnp.where(deficient, second, U)

    def solve(rhs: Pair) -> Pair:
        reachable = s * (W @ inverse(jnp.where(deficient, rhs[1], 0)))
        U = jnp.where(deficient, reachable + N @ (adjoint(N) @ rhs[0]), rhs[1])
        V = inverse(s * (adjoint(W) @ (rhs[0] - U)))
        return jnp.where(P.kept, V, rhs[1]), U

    U = N @ (adjoint(N) @ lax.stop_gradient(problem.B)) * t
    return problem.T.dot(W @ _root(equations, (iterate[1], U), solve)[0])
