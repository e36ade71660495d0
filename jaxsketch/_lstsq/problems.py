"""The two forms of a least-squares problem, and how far an iterate is from solving each.

Both come down to systems with G = TᴴT + ridge·I for a tall T: A itself, or Aᴴ if A is wide.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base import lapack
from jaxsketch._base.numerics import abs2, adjoint, divide, epsilon, norm
from jaxsketch._base.xla import short_sums, when
from jaxsketch._linalg.factor import Factor, scale_of
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand


class Measurement(NamedTuple):
    """What one pass over A tells about an iterate, per right-hand side."""

    h: Array  # The correction y solves WᴴGW y = h.
    h_norm: Array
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


def _karlson_walden(P: Factor, h: Array, size: Array, misfit: Array) -> Array:
    """‖(size²·ÂᴴÂ + misfit²·I)^(−½) g‖ for h = Wᴴg, where the factor stands in for Â."""
    W = P.scale[:, None] * P.inverse

    def by_cholesky(column: tuple[Array, ...]) -> Array:
        h, size, misfit = column
        damped = misfit**2 * weakness + size**2 * jnp.eye(len(h), dtype=h.dtype)
        return jnp.sqrt(*short_sums(abs2(h.conj() @ lapack.inverse_root(damped))))

    weakness = Dense(W).hdot(W)
    return lax.map(by_cholesky, (h.T, size, misfit))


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

    def measure(self, P: Factor, iterate: tuple[Array, ...], aim: Array) -> Measurement:
        """With B near 1 in size, only a diverged iterate can overflow a square."""
        (X,), scale = iterate, P.scale[:, None]
        gradient, squares = self.A.sum_blocks(_gradient, self.B, X)
        gradient = gradient - self.ridge * X
        h, g = adjoint(adjoint(gradient) @ P.inverse), gradient / scale
        sums = short_sums(*map(abs2, (h, g, scale * X, jnp.sqrt(self.ridge) * X)))
        h_norm, g_norm, size, misfit = map(jnp.sqrt, (*sums[:3], squares + sums[3]))

        def by_singular_values() -> Array:
            terms = divide(adjoint(P.vectors) @ g, jnp.hypot(P.values[:, None] * size, misfit))
            return jnp.sqrt(*short_sums(abs2(terms)))

        # The estimate lies between these. The upper one will do unless it decides the outcome.
        lower = _ratio(h_norm, size + misfit * P.condition)
        upper = jnp.minimum(_ratio(h_norm, size), _ratio(g_norm, misfit))
        enough = aim * P.frobenius
        loose = (upper > jnp.maximum(enough, 3 * lower)) & (lower < 100 * enough)
        sharp = when(~P.spectral & loose.any(), lambda: _karlson_walden(P, h, size, misfit), upper)
        error = divide(when(P.spectral, by_singular_values, jnp.fmin(sharp, upper)), P.frobenius)
        error = jnp.where(jnp.isfinite(size + misfit), error, jnp.nan)
        unit = jnp.maximum(P.frobenius * size, misfit)
        return Measurement(h, h_norm, error, unit, jnp.sqrt(squares))


def _without_noise(P: Factor, h: Array, noise: Array) -> Array:
    """Drop the parts of a residual that are both at rounding level and minor.

    Chasing them along a weak direction would leave a residual of (κ·eps)² along the strong ones.
    """
    parts = jnp.abs(h) * P.values[:, None]
    return jnp.where(P.spectral & (parts < jnp.minimum(noise, parts.max(0) / 4)), 0, h)


class Wide(NamedTuple):
    """x = T G⁺b with T = Aᴴ. An iterate is (x, v), where x = T W v up to rounding."""

    T: Operand
    B: Array
    ridge: Array

    def zero(self) -> tuple[Array, ...]:
        return tuple(jnp.zeros((size, self.B.shape[1]), self.T.dtype) for size in self.T.shape)

    def update(self, P: Factor, iterate: tuple[Array, ...], Y: Array) -> tuple[Array, ...]:
        return iterate[0] + self.T.dot(P.inverse @ Y), iterate[1] + Y

    def measure(self, P: Factor, iterate: tuple[Array, ...], aim: Array) -> Measurement:
        del aim
        X, V = iterate
        R = self.B - self.T.careful_hdot(X)
        excess = R - self.ridge * (P.inverse @ V)
        unreachable = P.null @ (adjoint(P.null) @ excess)
        h = _without_noise(P, adjoint(P.inverse) @ excess, epsilon(X.dtype) * norm(X) / 2)

        # P scales the rows of A, but the error is defined with its columns scaled. These upper
        # bounds on Karlson and Waldén's estimate use A alone.
        scale = scale_of(self.T.T.column_norms(), self.ridge)[:, None]
        size, misfit = norm(scale * X), jnp.hypot(norm(R), jnp.sqrt(self.ridge) * norm(X))

        def by_changing_columns(part: Array) -> Array:
            return _ratio(norm(self.T.dot(part) / scale), misfit)

        split = _ratio(norm(excess - unreachable), size) + by_changing_columns(unreachable)
        error = jnp.minimum(split, by_changing_columns(excess)) / len(X) ** 0.5
        unit = divide(norm(h), error * P.condition * P.frobenius)
        return Measurement(h, norm(h), error, unit, norm(R))


Problem = Tall | Wide
