"""Iterations for M y = h, where M is Hermitian and, thanks to preconditioning, near I."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, divide, norm
from jaxsketch._base.xla import short_sums

METHODS = ("cg", "momentum", "refinement")
_DIVERGED = 1e8  # Growth of the residual at which we give up.

Operator = Callable[[Array], Array]


class Outcome(NamedTuple):
    y: Array
    steps: Array
    reached: Array  # Per column, whether the residual shrank as asked.
    shortest: Array  # CG's extreme step lengths. Their inverses lie within M's spectrum.
    longest: Array


class _CgState(NamedTuple):
    y: Array
    residual: Array
    direction: Array
    squared: Array
    rate: Array
    steps: Array
    shortest: Array
    longest: Array


def conjugate_gradients(M: Operator, h: Array, target: Any, budget: Any, rate: Any) -> Outcome:
    """Bring each column's residual down to `target`, in at most `budget` products with M.

    While steps contract quickly, M is so near I that adding the last residual to y is worth
    another step, at no cost. `rate` is the contraction to expect before one is observed.
    The caller keeps h at a size that can be squared.
    """

    def unfinished(s: _CgState) -> Array:
        return jnp.sqrt(s.squared) * jnp.where(s.rate < 0.5, 1.5 * s.rate, 1) > target

    def step(s: _CgState) -> _CgState:
        active, image = unfinished(s), M(s.direction)
        (curvature,) = short_sums((s.direction.conj() * image).real)
        length = jnp.where(active, s.squared / curvature, 0)
        residual = s.residual - length * image
        (squared,) = short_sums(abs2(residual))
        ratio = jnp.where(active, squared / s.squared, 0)
        return _CgState(
            y=s.y + length * s.direction,
            residual=residual,
            direction=residual + ratio * s.direction,
            squared=squared,
            rate=jnp.where(active, jnp.sqrt(ratio), s.rate),
            steps=s.steps + 1,
            shortest=jnp.minimum(s.shortest, jnp.where(active, length, 1)),
            longest=jnp.maximum(s.longest, length),
        )

    (squared,) = short_sums(abs2(h))
    ones = jnp.ones_like(squared)
    start = _CgState(jnp.zeros_like(h), h, h, squared, rate * ones, jnp.int32(0), ones, ones)
    s = lax.while_loop(lambda s: unfinished(s).any() & (s.steps < budget), step, start)
    y = s.y + jnp.where(s.rate < 0.5, s.residual, 0)
    return Outcome(y, s.steps, ~unfinished(s) & jnp.isfinite(s.squared), s.shortest, s.longest)


def heavy_ball(
    M: Operator, h: Array, target: Any, budget: Any, distortion: Any
) -> tuple[Array, Array]:
    """Polyak's method, tuned to a sketch of the given distortion; at 0, plain refinement.

    Returns y and the steps taken. A column that diverges comes back as NaN.
    """
    size = norm(h)
    length, momentum = (1 - distortion**2) ** 2, distortion**2

    def unfinished(residual: Array) -> Array:
        return (norm(residual) * size > target) & (norm(residual) < _DIVERGED)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, residual, move, steps = state
        move = jnp.where(unfinished(residual), length * residual + momentum * move, 0)
        return y + move, residual - M(move), move, steps + 1

    start = (jnp.zeros_like(h), divide(h, size), jnp.zeros_like(h), jnp.int32(0))
    y, residual, _, steps = lax.while_loop(
        lambda state: unfinished(state[1]).any() & (state[3] < budget), step, start
    )
    return jnp.where(norm(residual) < _DIVERGED, y * size, jnp.nan), steps
