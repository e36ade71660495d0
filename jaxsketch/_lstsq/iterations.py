"""Iterations for M y = h, where M is Hermitian and, thanks to preconditioning, near I.

The columns of h have a size near 1, and each stops by itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.control import until_all_done
from jaxsketch._base.numerics import abs2

METHODS = ("cg", "momentum", "refinement")
_DIVERGED = 1e8  # Growth of the residual at which we give up.

Operator = Callable[[Array], Array]


class Outcome(NamedTuple):
    y: Array
    steps: Array
    reached: Array  # Whether the residual shrank as asked.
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
    """

    def above_target(s: _CgState) -> Array:
        return jnp.sqrt(s.squared) * jnp.where(s.rate < 0.5, 1.5 * s.rate, 1) > target

    def unfinished(s: _CgState) -> Array:
        return above_target(s) & (s.steps < budget)

    def step(s: _CgState) -> _CgState:
        active, image = unfinished(s), M(s.direction)
        curvature = (s.direction.conj() * image).real.sum(0)
        length = jnp.where(active, s.squared / curvature, 0)
        residual = jnp.where(active, s.residual - length * image, s.residual)
        squared = abs2(residual).sum(0)
        ratio = jnp.where(active, squared / s.squared, 0)
        return _CgState(
            y=s.y + length * s.direction,
            residual=residual,
            direction=residual + ratio * s.direction,
            squared=squared,
            rate=jnp.where(active, jnp.sqrt(ratio), s.rate),
            steps=s.steps + active,
            shortest=jnp.minimum(s.shortest, jnp.where(active, length, 1)),
            longest=jnp.maximum(s.longest, length),
        )

    squared = abs2(h).sum(0)
    ones, steps = jnp.ones_like(squared), jnp.zeros_like(squared, jnp.int32)
    start = _CgState(jnp.zeros_like(h), h, h, squared, rate * ones, steps, ones, ones)
    s = until_all_done(unfinished, step, start)
    y = s.y + jnp.where(s.rate < 0.5, s.residual, 0)
    return Outcome(y, s.steps, ~above_target(s) & jnp.isfinite(s.squared), s.shortest, s.longest)


def heavy_ball(
    M: Operator, h: Array, target: Any, budget: Any, distortion: Any
) -> tuple[Array, Array]:
    """Polyak's method, tuned to a sketch of the given distortion; at 0, plain refinement.

    Returns y and the steps taken. A column that diverges comes back as NaN.
    """
    length, momentum = (1 - distortion**2) ** 2, distortion**2

    def size(residual: Array) -> Array:
        return jnp.sqrt(abs2(residual).sum(0))

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (size(state[1]) > target) & (size(state[1]) < _DIVERGED) & (state[3] < budget)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        (y, residual, move, steps), active = state, unfinished(state)
        move = jnp.where(active, length * residual + momentum * move, 0)
        return y + move, residual - M(move), move, steps + active

    start = (jnp.zeros_like(h), h, jnp.zeros_like(h), jnp.zeros(h.shape[1], jnp.int32))
    y, residual, _, steps = until_all_done(unfinished, step, start)
    return jnp.where(size(residual) < _DIVERGED, y, jnp.nan), steps
