"""The route to the extreme pairs of a matrix, and the verdict on them.

A first attempt takes the cheapest way. Its residuals are measured against the matrix, and what
falls short goes on by Krylov steps with blocks as wide as the rank. Only those are sure to find
every copy of a repeated value.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsketch._base import checks, lapack
from jaxsketch._base.numerics import adjoint, beyond_rounding, binary_scale, norm, real_dtype
from jaxsketch._base.status import Status
from jaxsketch._base.xla import diagonal
from jaxsketch._operands.dense import Dense
from jaxsketch._operands.protocol import Operand, product_epsilon
from jaxsketch._sketches import streams
from jaxsketch._spectra.krylov import SCORES, Pairs, Problem, is_crowded, search, sizes
from jaxsketch._spectra.triplets import leading_triplets

_MAX_STEPS = 1000
_NARROW = 4  # The block for a matrix whose products cost as much for each vector as for the first.
_ROUNDING = 256  # In eps of ‖A‖: a residual that will do, however small the values sought.
_USUAL_STEPS = 10
_GRAM_MARGIN = 16  # A residual of AᴴA grows by σ₁/σ on its way to that of a triplet.


class Limits(NamedTuple):
    tol: Any  # None for the default.
    max_steps: Any

    @classmethod
    def checked(cls, tol: Any, max_steps: int | None) -> "Limits":
        steps = checks.integer("max_steps", _MAX_STEPS if max_steps is None else max_steps)
        return cls(None if tol is None else checks.real_scalar("tol", tol), np.int32(steps))


class Found(NamedTuple):
    """The pairs of A/unit."""

    pairs: Pairs
    residuals: Array
    unit: Array
    tol: Array
    steps: Array
    status: Array


def scaled_product(product: Any, unit: Array, X: Array) -> Array:
    """product(X)/unit, with half of the division first, so that neither end leaves the range."""
    half = binary_scale(jnp.sqrt(unit))
    return product(X / half) / (unit / half)


def find(
    key: Array, A: Operand, rank: int, which: str | None, limits: Limits, live: Array | None = None
) -> Found:
    """Eigenpairs; or if `which` is None, singular triplets of an A that is not wide."""
    return _find(streams.seed_for(key, streams.Stream.PROBE), A, rank, which, limits, live)


def _find(
    seed: Array, A: Operand, rank: int, which: str | None, limits: Limits, live: Array | None = None
) -> Found:
    d, eps, real = A.shape[1], product_epsilon(A), real_dtype(A.dtype)
    probe = streams.normal(seed, (d, 1), A.dtype)
    image = A.dot(probe)
    unit, finite = binary_scale(jnp.abs(image).max()), jnp.isfinite(image).all()
    problem = Problem(
        lambda X: scaled_product(A.dot, unit, X),
        None if which else lambda Y: scaled_product(A.hdot, unit, Y),
        A.shape,
        A.dtype,
        rank,
        which or "LA",
        jnp.asarray(eps ** (2 / 3) if limits.tol is None else limits.tol, real),
        eps,
        live,
    )
    lopsided = jnp.bool_(False)
    if which:
        asymmetry = norm((A.hdot(probe) - image) / unit)[0]
        lopsided = asymmetry > beyond_rounding(eps) * norm(image / unit)[0]
    budget = limits.max_steps * (finite & ~lopsided)

    end = _attempts(A, problem, unit, seed, budget)
    status = jnp.where(end.steps < budget, Status.STALLED, Status.MAX_STEPS)
    status = jnp.where(_is_met(problem, end), Status.CONVERGED, status)
    status = jnp.where(lopsided, Status.NOT_HERMITIAN, status)
    finite &= jnp.isfinite(end.pairs.values * unit + end.residuals).all()
    status = jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)
    poison = jnp.where(finite & ~lopsided, 1, jnp.nan).astype(real)
    pairs = Pairs(*(part * poison for part in end.pairs))
    return Found(pairs, end.residuals * poison, unit, problem.tol, end.steps, status)


class _Attempt(NamedTuple):
    pairs: Pairs
    residuals: Array
    steps: Array
    doubt: Array  # Whether a more extreme value may have been missed.


def _measured(
    problem: Problem, pairs: Pairs, steps: Any, doubt: Any = False, images: Array | None = None
) -> _Attempt:
    values, left, right, _ = pairs
    residuals = norm((problem.dot(right) if images is None else images) - left * values)
    if problem.hdot is not None:
        residuals = jnp.hypot(residuals, norm(problem.hdot(left) - right * values))
    return _Attempt(pairs, residuals, jnp.int32(steps), jnp.bool_(doubt))


def _is_met(problem: Problem, attempt: _Attempt) -> Array:
    rounding = jnp.minimum(problem.tol, _ROUNDING * problem.eps) * attempt.pairs.norm
    accept = jnp.maximum(problem.tol * jnp.abs(attempt.pairs.values).max(), rounding)
    return (attempt.residuals <= accept).all() & ~attempt.doubt


def _attempts(A: Operand, problem: Problem, unit: Array, seed: Array, budget: Array) -> _Attempt:
    (n, d), rank = A.shape, problem.rank
    dense = not (A.storage.scattered or A.storage.unformed)
    block = max(rank + 2, 4) if dense else rank
    room = sizes(rank, block)[1]
    # Counting multiply-adds, a factorisation overtakes the usual steps at two to three bases.
    if d <= 2 * room:
        return _measured(problem, _direct(A, problem, unit), 0)
    if dense and problem.hdot is not None and _gram_pays(n, d, block, room):
        first = _by_gram(A, problem, seed, budget)
    elif not dense and rank > _NARROW:
        first = _by_narrow_blocks(problem, seed, budget)
    else:
        real = problem.tol.dtype
        left, right = (jnp.zeros((side, rank), A.dtype) for side in A.shape)
        nothing = Pairs(jnp.zeros(rank, real), left, right, jnp.zeros((), real))
        first = _Attempt(nothing, jnp.zeros(rank, real), jnp.int32(0), jnp.bool_(True))

    def one_round(state: tuple[_Attempt, Array]) -> tuple[_Attempt, Array]:
        last, own = state[0], streams.subseed(~seed, state[0].steps)
        start = streams.unit_columns(own, (d, block), A.dtype)
        start = jnp.where(last.doubt, start, start.at[:, :rank].set(last.pairs.right))
        pairs, steps, _ = search(problem, own, start, budget - last.steps)
        pairs = pairs._replace(norm=jnp.fmax(pairs.norm, last.pairs.norm))
        new = _measured(problem, pairs, last.steps + steps)
        return new, last.doubt | (new.residuals.max() < last.residuals.max() / 2)

    def going(state: tuple[_Attempt, Array]) -> Array:
        return state[1] & ~_is_met(problem, state[0]) & (state[0].steps < budget)

    return lax.while_loop(going, one_round, (first, jnp.bool_(True)))[0]


def _gram_pays(n: int, d: int, block: int, room: int) -> bool:
    """Whether AᴴA fits in the room of the bases, and takes less time than the steps it saves."""

    def steps(n: int) -> int:
        """In multiply-adds, for the products and for keeping the bases orthogonal."""
        return _USUAL_STEPS * block * (2 * n * d + 8 * (n + d) * room)

    # It is half the multiply-adds of a product, at twice the speed of a thin one.
    return d * d <= (n + d) * room and n * d * d / 4 + steps(d) / 2 < steps(n)


def _direct(A: Operand, problem: Problem, unit: Array) -> Pairs:
    M = A.todense() / unit
    if problem.hdot is not None:
        U, s, V = leading_triplets(M, problem.rank, A.axes)
        return Pairs(s, U, V, s[0])
    values, V = lapack.eigh((M + adjoint(M)) / 2)
    order = lax.top_k(SCORES[problem.which](values), problem.rank)[1]
    return Pairs(values[order], V[:, order], V[:, order], jnp.abs(values).max())


def _by_gram(A: Operand, problem: Problem, seed: Array, budget: Array) -> _Attempt:
    """AᴴA cannot tell which of the singular values below √eps·σ₁ are the largest."""
    G, info = A.gram()[0], jnp.finfo(A.dtype)
    tol = jnp.maximum(problem.tol / _GRAM_MARGIN, 16 * problem.eps)
    found = _find(seed, Dense(G), problem.rank, "LA", Limits(tol, budget))
    (squares, _, V, _), size = found.pairs, diagonal(G).max()
    sure = (size > info.tiny / info.eps**2) & (squares[-1] > 100 * info.eps * squares[0])
    U, s, turn = leading_triplets(problem.dot(V), problem.rank, A.axes)
    doubt = ~sure | (found.status != Status.CONVERGED)
    return _measured(problem, Pairs(s, U, V @ turn, s[0]), 0, doubt)


def _by_narrow_blocks(problem: Problem, seed: Array, budget: Array) -> _Attempt:
    """It takes far fewer products, but a value found `_NARROW` times may have more copies."""
    per_step = -(-problem.rank // _NARROW)
    start = streams.unit_columns(seed, (problem.shape[1], _NARROW), problem.dtype)
    blocks = jnp.minimum(budget, checks.MAX_SIZE // per_step) * per_step
    pairs, blocks, images = search(problem, seed, start, blocks, problem.hdot is None)
    steps = -(-blocks // per_step)
    if images is not None:
        # New products would add much to a short run, and restarts blur the images of a long one.
        images = lax.cond(steps <= _USUAL_STEPS, lambda: images, lambda: problem.dot(pairs.right))
    found = _measured(problem, pairs, steps, images=images)
    crowded = is_crowded(problem, pairs.values, found.residuals, pairs.norm, _NARROW)
    return found._replace(doubt=crowded)
