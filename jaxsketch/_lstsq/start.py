"""The first preconditioner and iterate of a solve, and whether they can be believed."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._base import lapack
from jaxsketch._base.xla import when
from jaxsketch._linalg import factor
from jaxsketch._linalg.basis import gram
from jaxsketch._linalg.factor import Factor
from jaxsketch._lstsq.iterations import conjugate_gradients
from jaxsketch._lstsq.plan import FEW_COLUMNS, NNZ, Plan
from jaxsketch._lstsq.problems import Problem, Tall, preconditioned
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches import streams
from jaxsketch._sketches.hashing import sparse_sign
from jaxsketch._sketches.sketch import Sketch, draw

_PROBE_STEPS = 60
_STEP_LENGTHS = (1 / 50, 5)  # Within these, the error estimate is off by a small factor at most.


class Start(NamedTuple):
    P: Factor
    guess: Array  # W times this solves the problem that was factored. It may have no columns.
    distortion: Array  # What theory expects of the sketch behind P; 0 if there is none.


def expected_distortion(d: int, m: int) -> float:
    """About the largest distortion of a Gaussian sketch of m rows on d dimensions."""
    return min((d**0.5 + 1.5) / m**0.5, 0.9)


def sketched_rows(S: Sketch, A: Operand) -> Array:
    """S A. A complex sketch of real data becomes a real one of twice the rows, so x stays real."""
    SA = S._times(A)
    return SA if SA.dtype == A.dtype else jnp.concatenate([SA.real, SA.imag])


def _moment(M: Dense, B: Array | None) -> Array:
    return M.hdot(M.data[:, :0] if B is None else B)


def _gram_and_moment(block: Dense, B: Array | None) -> tuple[Array, Array]:
    return block.gram(), _moment(block, B)


def factor_sketch(SA: Array, ridge: Array, spectral: bool) -> Factor:
    """Factor a sketch as cheaply as its conditioning allows."""
    quick = factor.from_gram(gram(Dense(SA)), ridge, spectral)
    return when(~(quick.rounding < 0.1), lambda: factor.from_rows(SA, ridge), quick)


def _real_rows(SA: Array, dtype: Any) -> Array:
    return SA if SA.dtype == dtype else jnp.concatenate([SA.real, SA.imag])


def _start(P: Factor, moment: Array, distortion: float = 0.0) -> Start:
    return Start(P, Dense(P.inverse).hdot(moment), jnp.asarray(distortion, P.scale.dtype))


def _by_householder(T: Any, B: Array | None, ridge: Array) -> Start:
    """A QR of [T B], on top of the rows of the ridge."""
    d, M = T.shape[1], T.data if B is None else jnp.hstack([T.data, B])
    penalty = jnp.sqrt(ridge) * jnp.eye(d, M.shape[1], dtype=M.dtype)
    R = lapack.triangle(jnp.vstack([M, penalty]))[:d]
    return Start(factor.from_triangle(R[:, :d]), R[:, d:], jnp.zeros_like(ridge))


def make_start(key: Array, problem: Problem, plan: Plan) -> Start:
    """Follow the routes of `plan` until a factor is usable."""
    T, ridge, (n, d) = problem.T, problem.ridge, problem.T.shape
    B = problem.B if isinstance(problem, Tall) else None
    spectral = B is not None and B.shape[1] > FEW_COLUMNS

    def by_gram() -> Start:
        G, moment = T.sum_blocks(_gram_and_moment, B, dense=True)
        return _start(factor.from_gram(G, ridge, spectral), moment)

    def by_sketch() -> Start:
        S = draw(plan.family or functools.partial(sparse_sign, nnz=NNZ), key, plan.m, n)
        SA, SB = jax.tree.map(lambda M: _real_rows(M, T.dtype), T.sketched_with(S, B))
        # If the Gram matrix of A was too singular, that of its sketch will be too.
        tried = "gram" in plan.routes
        P = factor.from_rows(SA, ridge) if tried else factor_sketch(SA, ridge, spectral)
        return _start(P, _moment(Dense(SA), SB), expected_distortion(d, plan.m))

    routes = {"gram": by_gram, "sketch": by_sketch, "qr": lambda: _by_householder(T, B, ridge)}
    start = routes[plan.routes[0]]()
    for name in plan.routes[1:]:
        start = when(~start.P.usable, routes[name], start)
    return start


def first_iterate(problem: Problem, start: Start) -> tuple[Array, ...]:
    """The sketch-and-solve answer where there is one, else zero."""
    if start.guess.shape[1] == 0:
        return problem.zero()
    return problem.update(start.P, problem.zero(), start.guess)


def believable(key: Array, problem: Problem, P: Factor, foreign: bool) -> Array:
    """Whether P preconditions A well enough for its error estimate to be true.

    A factor that overstates A in some direction hides the error there, and the rank. Rounding
    can do that, and so can a `foreign` factor, whose sketch the user chose. CG on a random
    vector cannot converge without meeting every eigenvalue of WᴴGW, so it exposes them. A
    factor that drops a direction is never believed: only A itself can settle its rank.
    """
    d = len(P.scale)

    def probe() -> Array:
        z = streams.normal(streams.seed_for(key, streams.Stream.PROBE), (d, 1), P.inverse.dtype)
        M = functools.partial(preconditioned, problem.T, problem.ridge, P)
        run = conjugate_gradients(M, z, 1e-4, _PROBE_STEPS, 1.0)
        low, high = _STEP_LENGTHS
        return (run.reached & (run.shortest > low) & (run.longest < high))[0]

    complete = P.usable & (P.rank == d)
    return when(complete & (foreign | ~P.certain), probe, complete)
