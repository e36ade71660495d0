"""CG with a Nyström preconditioner (Frangella, Tropp and Udell, 2023), built only where it pays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._base.control import when
from jaxsketch._base.numerics import (
    abs2,
    binary_scale,
    divide,
    epsilon,
    norm,
    scale_targets,
    target_scale,
)
from jaxsketch._base.status import Status
from jaxsketch._kernels.products import adjoint_times
from jaxsketch._linalg import cg
from jaxsketch._operands.protocol import Operand, product_epsilon
from jaxsketch._sketches import streams
from jaxsketch._spectra.nystrom import FLOOR, Nystrom, rough_nystrom

_PROBES = 4
_MOST_RANK = 512
_LEAST_ROOM = 2**24  # Entries that a preconditioner may always take.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A + ridge·I, or if `flipped` its adjoint, and how to solve with it."""

    A: Any
    ridge: Any
    key: Any
    given: Any  # A `Nystrom`, or None.
    tol: Any
    max_steps: Any
    rank: int | None = dataclasses.field(metadata={"static": True})
    flipped: bool = dataclasses.field(default=False, metadata={"static": True})

    def dot(self, X: Array) -> Array:
        return (self.A.hdot if self.flipped else self.A.dot)(X) + self.ridge * X


class Outcome(NamedTuple):
    X: Array
    residual_norm: Array
    steps: Array
    status: Array
    stable: Array  # `Progress.is_stable`.


def solve(problem: Problem, B: Array, guess: Array | None = None) -> Outcome:
    """It has no derivative."""
    (A, ridge, budget), scale = (problem.A, problem.ridge, problem.max_steps), target_scale(B)
    seed = streams.seed_for(problem.key, streams.Stream.PROBE)
    Z = streams.normal(seed, (len(B), _PROBES), A.dtype) / _PROBES**0.5
    image = problem.dot(Z)
    unit = binary_scale(jnp.abs(image).max())
    trace, squares = jnp.abs((Z.conj() * image / unit).sum()), abs2(image / unit).sum()

    # squares/trace is a lower bound on the largest eigenvalue. A ridge rules out a null vector.
    noise = epsilon(A.dtype) * jnp.minimum(divide(squares, trace), jnp.sqrt(squares))
    system = cg.System(
        lambda X: problem.dot(X) / unit,
        scale_targets(B, scale),
        jnp.sqrt(squares),
        jnp.where(ridge / unit > noise / 64, 0, noise),
        product_epsilon(A),
        problem.tol,
    )
    start = cg.begin(system, None if guess is None else guess / scale * unit)

    def preconditioned(start: cg.Progress, rank: int) -> cg.Progress:
        approximation = problem.given or rough_nystrom(problem.key, A, rank)
        return cg.advance(system, _inverse_of(approximation, ridge), start, budget)

    if problem.given is not None or problem.rank:
        end = preconditioned(start, problem.rank or 0)
    elif problem.rank == 0:
        end = cg.advance(system, lambda R: R, start, budget)
    else:
        # A few plain steps may do. After those, only a spectrum that decays repays a sketch.
        rank, trial = _default_rank(A)
        decays = trace**2 < rank * squares
        first = jnp.where(decays, jnp.minimum(trial, budget), budget)
        plain = cg.advance(system, lambda R: R, start, first)
        wanted = decays & plain.unfinished(system, budget).any()
        end = when(wanted, lambda: preconditioned(plain, rank), plain)

    X, residual_norm = end.X / unit * scale, norm(end.R)
    finite = jnp.isfinite(X).all(0) & jnp.isfinite(squares + residual_norm)
    return Outcome(
        jnp.where(finite, X, jnp.nan),
        jnp.where(finite, residual_norm * scale, jnp.nan),
        end.steps.max(),
        jnp.where(finite, end.status(system, budget), Status.NONFINITE).astype(jnp.int32),
        finite & end.is_stable(system),
    )


def _default_rank(A: Operand) -> tuple[int, int]:
    """And the plain steps to try first: a small part of what the preconditioner costs."""
    n, storage = A.shape[0], A.storage
    stored = not (storage.scattered or storage.unformed)
    room = max(_LEAST_ROOM, storage.entries // 8 if stored else 0)
    return min(n, _MOST_RANK, max(n // 4, 64), max(room // n, 8)), 4 if stored else 24


def _inverse_of(approximation: Nystrom, ridge: Array) -> cg.Map:
    """The map that brings the eigenvalues in `approximation` down to the least of them."""
    values, U = approximation
    kept = values > FLOOR * epsilon(values.dtype) * values.max()
    level = jnp.where(kept, values, jnp.inf).min() + ridge
    cuts = jnp.where(kept, 1 - level / (values + ridge), 0)[:, None]

    def apply(R: Array) -> Array:
        correction = U @ (cuts * adjoint_times(U, R))
        return R - jnp.where(jnp.isfinite(correction), correction, 0)

    return apply
