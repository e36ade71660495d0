"""The first factor of a solve, by the route that the plan chose."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._compiler.control import rarely
from jaxsketch._linalg.factor import from_gram, quick_triangle
from jaxsketch._lstsq.factored.plan import NNZ, Plan
from jaxsketch._lstsq.factored.problem import Problem, Setup, set_up
from jaxsketch._operands.dense import Dense
from jaxsketch._sketches.hashing import shifted_sign
from jaxsketch._sketches.sketch import draw


def expected_distortion(d: int, m: int) -> float:
    """About the largest distortion of a Gaussian sketch of m rows on d dimensions."""
    return min((d**0.5 + 1.5) / m**0.5, 0.9)


def real_rows(SA: Array, dtype: Any) -> Array:
    """A complex sketch of real data becomes a real one of twice the rows, so x stays real."""
    return SA if SA.dtype == dtype else jnp.concatenate([SA.real, SA.imag])


def sketch(key: Array, T: Any, B: Any, plan: Plan) -> tuple[Array, Array | None]:
    """S T and S B."""
    S = draw(plan.family or functools.partial(shifted_sign, nnz=NNZ), key, plan.m, T.shape[0])
    return jax.tree.map(lambda M: real_rows(M, T.dtype), T.sketched_with(S, B))


def first_factor(key: Any, problem: Problem, B: Any, plan: Plan) -> tuple[Setup, Array | None]:
    """The factor of T or of its sketch, and the `guess` for `problem.first_iterate`."""
    T, B, (n, d), distortion = problem.T, problem.targets(B), problem.T.shape, 0.0
    if plan.first == "gram":
        G, moment = T.gram(B)
        P = from_gram(G, problem.ridge, n)
    else:
        (SA, SB), by_qr = sketch(key, T, B, plan), problem.factor_triangle
        (G, moment), distortion = Dense(SA).gram(SB), expected_distortion(d, plan.m)
        P = from_gram(G, problem.ridge, len(SA))
        singular, data = ~(P.rounding < 0.1), (SA, G, problem.ridge)
        P = rarely(singular, lambda _, data: by_qr(quick_triangle(*data)), P, data)
    # In a batch of ridges this `where` also batches the moment, which spares XLA a copy of each W.
    guess = None if moment is None else P.whiten(jnp.where(P.usable, moment, 0))
    return set_up(P, distortion), guess
