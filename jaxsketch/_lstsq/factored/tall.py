"""A tall problem: x = G⁺Aᴴb with G = AᴴA + ridge·I. An iterate is (x,)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.numerics import abs2, divide, ratio
from jaxsketch._compiler.control import until_all_done, when
from jaxsketch._compiler.xla import short_sums
from jaxsketch._linalg.balance import resolve_balanced
from jaxsketch._linalg.factor import Factor, from_triangle, from_two_passes
from jaxsketch._linalg.nullspace import with_null_basis
from jaxsketch._lstsq.factored import heavy_rows
from jaxsketch._lstsq.factored.problem import Iterate, Measurement, Setup, set_up
from jaxsketch._operands.protocol import Rows

_MAX_TIGHTENINGS = 100


class Tall(NamedTuple):
    """A `Problem`."""

    T: Rows
    ridge: Array

    def targets(self, B: Any) -> Any:
        return B

    def first_iterate(self, P: Factor, B: Any, guess: Array | None) -> Iterate:
        if guess is None:
            return (jnp.zeros((self.T.shape[1], B.shape[1]), self.T.dtype),)
        return (P.matrix @ guess,)

    def preconditioned(self, setup: Setup, Y: Array) -> Array:
        X = setup.P.matrix @ Y
        return setup.P.whiten(self.T.gram_times(X) + self.ridge * X)

    def measure(self, setup: Setup, B: Any, iterate: Iterate, aim: Array | None) -> Measurement:
        """Karlson and Waldén's estimate. Only a diverged iterate can overflow a square."""
        (X,), P, scale = iterate, setup.P, setup.P.scale[:, None]
        gradient, squares = self.T.gradient(B, X)
        gradient = gradient - self.ridge * X
        h = P.whiten(gradient)
        sums = short_sums(*map(abs2, (h, gradient / scale, scale * X, jnp.sqrt(self.ridge) * X)))
        h_norm, g_norm, size, misfit = map(jnp.sqrt, (*sums[:3], squares + sums[3]))

        error = jnp.minimum(ratio(jnp.fmin(h_norm, misfit), size), ratio(g_norm, misfit))
        if aim is not None:  # The estimate lies between two bounds. Mostly the upper one will do.
            lower, enough = ratio(h_norm, size + misfit * P.condition), aim * P.frobenius
            loose = (error > jnp.maximum(enough, 3 * lower)) & (lower < 100 * enough)
            posed = (P, h / size, misfit / size, enough, loose)
            error = jnp.fmin(when(loose, lambda: _tightened(*posed), error), error)
        error = jnp.where(jnp.isfinite(size + misfit), error, jnp.nan)
        unit = jnp.maximum(P.frobenius * size, misfit)
        return Measurement(h, h_norm, divide(error, P.frobenius), unit, jnp.sqrt(squares))

    def update(self, setup: Setup, iterate: Iterate, Y: Array) -> Iterate:
        return (iterate[0] + setup.P.matrix @ Y,)

    def least_norm(self, setup: Setup, iterate: Iterate, wanted: Array) -> Iterate:
        return (setup.P.without_null(iterate[0], wanted),)

    def stiffness(self, setup: Setup, iterate: Iterate, gain: Any) -> Array:
        return heavy_rows.stiffness(self.T, setup.P, iterate[0], gain)

    @staticmethod
    def factor_triangle(R: Array) -> Factor:
        return from_triangle(R)

    def refactor(self, P: Factor) -> Factor:
        return from_two_passes(self.T, self.ridge, P.scale)

    def resolve(self, old: Setup) -> Setup:
        found = resolve_balanced(self.T, self.ridge)
        null, hidden = with_null_basis(found.rows, found.capped)
        P = found.plain._replace(rank=null.rank)
        P = P._replace(matrix=jnp.where(P.kept.T & ~found.is_drowned, P.matrix, null.matrix))
        return set_up(P, exact=True)._replace(hidden=hidden, drowned=found.is_drowned)


def _tightened(P: Factor, h: Array, damping: Array, enough: Array, wanted: Array) -> Array:
    """An upper bound on √(hᴴH⁻¹h) for H = I + damping²·ŴᴴŴ: sharp, if that is near `enough`.

    CG on H gives a rising lower bound, and as H ≥ I its residual bounds the rest. With the diagonal
    as a preconditioner, one step is exact if the columns of Ŵ are orthogonal.
    """
    scale = P.scale[:, None]
    diagonal = 1 + damping**2 * abs2(scale * P.matrix).sum(0)[:, None]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        residual, direction, before, lower, upper, left = state
        weight = (abs2(residual) / diagonal).sum(0)
        direction = residual / diagonal + divide(weight, before) * direction
        image = damping * (scale * (P.matrix @ direction))
        length = jnp.where(left > 0, weight / (abs2(direction) + abs2(image)).sum(0), 0)
        residual = residual - length * (direction + damping * P.whiten(scale * image))
        lower = lower + length * weight
        upper = jnp.where(left > 0, lower + abs2(residual).sum(0), upper)
        return (
            residual,
            direction,
            weight,
            lower,
            upper,
            (left - 1) * ((upper > jnp.maximum(1, 4 * lower)) & (lower < 100)),
        )

    zero, left = jnp.zeros_like(damping), jnp.int32(_MAX_TIGHTENINGS) * wanted
    state = (h / enough, jnp.zeros_like(h), zero, zero, zero + jnp.inf, left)
    return jnp.sqrt(until_all_done(lambda state: state[5] > 0, step, state)[4]) * enough
