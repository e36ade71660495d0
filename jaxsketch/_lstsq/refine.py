"""Rounds of correction, each on a freshly computed residual, until the backward error is small.

One round of a preconditioned iteration is not backward stable; two usually are (Epperly, Meier
and Nakatsukasa, "Fast randomized least-squares solvers can be just as accurate and stable as
classical direct solvers").
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import divide, epsilon
from jaxsketch._linalg.factor import Factor
from jaxsketch._lstsq.iterations import conjugate_gradients, heavy_ball
from jaxsketch._lstsq.problems import Problem, preconditioned

_AIM = 0.1  # In units of eps: the backward error that ends the search at once,
_ACCEPT = 5  # and the one that will do when another round stops helping.
_MAX_ROUNDS = 30


class Progress(NamedTuple):
    iterate: tuple[Array, ...]
    error: Array
    residual_norm: Array
    steps: Array


def attainable(P: Factor) -> Array:
    """The default tolerance. Singular values that counted as zero are a perturbation too."""
    return _ACCEPT * epsilon(P.scale.dtype) + divide(P.dropped, P.frobenius)


def refine(
    problem: Problem,
    P: Factor,
    start: Progress,
    *,
    method: str,
    distortion: Array,
    tol: Array,
    budget: Array,
) -> Progress:
    """Correct `start` until each error is below `tol` or at rounding level, or steps run out."""
    eps = epsilon(P.scale.dtype)
    M = functools.partial(preconditioned, problem.T, problem.ridge, P)
    aim = jnp.maximum(tol, _AIM * eps)
    floor = jnp.minimum(eps * P.condition / 2, 0.1)  # Past this, rounding undoes a round's gains.

    def one_round(state: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        last, was_active, rounds = state
        now = problem.measure(P, last.iterate, aim)
        settled = (now.error <= attainable(P)) & (now.error > last.error / 4)
        active = was_active & (now.error > aim) & ~settled
        active = active & (last.steps < budget) & (rounds < _MAX_ROUNDS)
        h = jnp.where(active, now.h, 0)
        target = jnp.clip(aim * now.unit / 2, floor * now.h_norm, now.h_norm / 4)
        if method == "cg":
            # Trust the expected rate for two rounds only, in case it is what holds us up.
            rate = jnp.where(rounds < 2, distortion + P.rounding, 1)
            Y, steps = conjugate_gradients(M, h, target, budget - last.steps, rate)[:2]
        else:
            tuning = distortion if method == "momentum" else 0.0
            Y, steps = heavy_ball(M, h, target, budget - last.steps, tuning)
        steps = last.steps + jnp.maximum(steps, active.any())
        iterate = problem.update(P, last.iterate, jnp.where(active, Y, 0))
        return Progress(iterate, now.error, now.residual_norm, steps), active, rounds + 1

    state = (start, jnp.ones(start.error.shape, bool), jnp.int32(0))
    return lax.while_loop(lambda state: state[1].any(), one_round, state)[0]
