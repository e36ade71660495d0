"""The two forms of a least-squares problem, and how far an iterate is from solving each.

Both come down to systems with G = TᴴT + ridge·I for a tall T: A itself, or Aᴴ if A is wide.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsketch._core.numerics import abs2, adjoint, divide, epsilon, norm, when
from jaxsketch._core.operands import Operand, column_norms
from jaxsketch._linalg.factor import Factor, scale_of


class Measurement(NamedTuple):
    """What one pass over A tells about an iterate, per right-hand side."""

    h: Array  # The correction y solves WᴴGW y = h.
    error: Array  # The backward error.
    unit: Array  # A residual of that system of size e·unit leaves a backward error below e.
    residual_norm: Array


def _gram_times(block: Operand, _: None, X: Array) -> Array:
    return block.hdot(block.dot(X))


def preconditioned(T: Any, ridge: Array, P: Factor, Y: Array) -> Array:
    """WᴴGW Y, in one pass."""
    X = P.inverse @ Y
    return adjoint(adjoint(T.sum_blocks(_gram_times, None, X) + ridge * X) @ P.inverse)


def _gradient(block: Operand, B: Array, X: Array) -> tuple[Array, Array]:
    R = B - block.dot(X)
    return block.careful_hdot(R), abs2(R).sum(0)


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, where 0/0 is 0 and any other x/0 is infinite."""
    return jnp.where(top == 0, 0, top / bottom)


def _karlson_walden(P: Factor, g: Array, h: Array, size: Array, misfit: Array) -> Array:
    """‖(size²·ÂᴴÂ + misfit²·I)^(−½) g‖, with the factor standing in for Â."""
    exact = norm(divide(adjoint(P.core) @ g, jnp.hypot(P.values[:, None] * size, misfit)))
    bound = jnp.minimum(_ratio(norm(h), size), _ratio(norm(g), misfit))

    def by_cholesky(column: tuple[Array, ...]) -> Array:
        g, size, misfit = column
        both = jnp.hypot(size, misfit)
        damped = (size / both) ** 2 * P.core + (misfit / both) ** 2 * jnp.eye(len(g), dtype=g.dtype)
        lower = lax.linalg.cholesky(damped, symmetrize_input=False)
        return norm(solve_triangular(lower, g, lower=True)) / both

    # Dropping either term gives a bound. It will do if it is tiny, or the term was negligible.
    loose = (bound > epsilon(g.dtype) / 2 * P.frobenius) & (misfit * P.condition > size)
    sharp = when(
        ~P.spectral & loose.any(), lambda: lax.map(by_cholesky, (g.T, size, misfit)), bound
    )
    return jnp.where(P.spectral, exact, jnp.fmin(sharp, bound))


class Tall(NamedTuple):
    """x = G⁺Aᴴb. An iterate is (x,)."""

    A: Any
    B: Any
    ridge: Array

    @property
    def T(self) -> Any:
        return self.A

    def zero(self) -> tuple[Array, ...]:
        return (jnp.zeros((self.A.shape[1], self.B.shape[1]), self.A.dtype),)

    def update(self, P: Factor, iterate: tuple[Array, ...], Y: Array) -> tuple[Array, ...]:
        return (iterate[0] + P.inverse @ Y,)

    def measure(self, P: Factor, iterate: tuple[Array, ...]) -> Measurement:
        (X,), scale = iterate, P.scale[:, None]
        gradient, squares = self.A.sum_blocks(_gradient, self.B, X)
        gradient = gradient - self.ridge * X
        h = adjoint(adjoint(gradient) @ P.inverse)
        size = norm(scale * X)
        misfit = jnp.sqrt(squares + abs2(jnp.sqrt(self.ridge) * X).sum(0))
        error = divide(_karlson_walden(P, gradient / scale, h, size, misfit), P.frobenius)
        return Measurement(h, error, jnp.hypot(P.frobenius * size, misfit), jnp.sqrt(squares))


class Wide(NamedTuple):
    """x = T G⁺b with T = Aᴴ. An iterate is (x, v), where x = T W v up to rounding."""

    T: Operand
    B: Array
    ridge: Array

    def zero(self) -> tuple[Array, ...]:
        return tuple(jnp.zeros((size, self.B.shape[1]), self.T.dtype) for size in self.T.shape)

    def update(self, P: Factor, iterate: tuple[Array, ...], Y: Array) -> tuple[Array, ...]:
        return iterate[0] + self.T.dot(P.inverse @ Y), iterate[1] + Y

    def measure(self, P: Factor, iterate: tuple[Array, ...]) -> Measurement:
        X, V = iterate
        R = self.B - self.T.careful_hdot(X)
        excess = R - self.ridge * (P.inverse @ V)
        unreachable = P.null @ (adjoint(P.null) @ excess)
        h = adjoint(P.inverse) @ excess

        # P scales the rows of A, but the error is defined with its columns scaled. These upper
        # bounds on Karlson and Waldén's estimate use A alone.
        scale = scale_of(column_norms(self.T.T), self.ridge)[:, None]
        size, misfit = norm(scale * X), jnp.hypot(norm(R), jnp.sqrt(self.ridge) * norm(X))

        def by_changing_columns(part: Array) -> Array:
            return _ratio(norm(self.T.dot(part) / scale), misfit)

        split = _ratio(norm(excess - unreachable), size) + by_changing_columns(unreachable)
        error = jnp.minimum(split, by_changing_columns(excess)) / len(X) ** 0.5
        return Measurement(h, error, divide(norm(h), error * P.condition * P.frobenius), norm(R))


Problem = Tall | Wide
