"""The solve itself: start, verify, refine, and fall back on factoring A."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.status import HasStatus, Status
from jaxsketch._base.xla import select, when
from jaxsketch._linalg.factor import Factor, resolve
from jaxsketch._lstsq.problems import Problem
from jaxsketch._lstsq.refine import Progress, attainable, refine
from jaxsketch._lstsq.start import Start, believable, first_iterate

MAX_STEPS = 300
_PATIENCE = 150  # Steps after which factoring A is the better way on.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LstsqResult(HasStatus):
    """The answer of `lstsq`. For k right-hand sides, the per-solve fields have shape (k,).

    Attributes:
        x: The solution of least norm, of shape (d,) or (d, k).
        residual_norm: ‖Ax − b‖, without the ridge term.
        backward_error: The relative change to A, with its columns scaled to unit norm, that
            would make x exact: the Karlson–Waldén estimate.
        rank: The numerical rank of A; with a ridge, of A stacked on √ridge·I.
        steps: The iterations taken.
        status: A `Status` code; see also `converged` and `raise_if_failed()`.
    """

    x: Array
    residual_norm: Array
    backward_error: Array
    rank: Array
    steps: Array
    status: Array


class Solution(NamedTuple):
    P: Factor
    progress: Progress
    status: Array


class _Attempt(NamedTuple):
    P: Factor
    progress: Progress
    exact: Array  # Whether to factor A itself first.
    due: Array


def solve(
    key: Array,
    problem: Problem,
    start: Start,
    tol: Array | None,
    max_steps: Array | int,
    *,
    method: str,
    foreign: bool,
) -> Solution:
    """Solve a problem whose right-hand sides are finite and of size about 1."""
    unknown = jnp.full(problem.B.shape[1], jnp.inf, start.distortion.dtype)
    loosest = jnp.zeros_like(start.distortion) if tol is None else tol

    def attempt(state: _Attempt) -> _Attempt:
        P, last, exact, _ = state
        P = when(exact, lambda: resolve(problem.T, problem.ridge, P), P)
        iterate = select(exact, problem.zero(), last.iterate)
        progress = refine(
            problem,
            P,
            Progress(iterate, unknown, unknown, last.steps),
            method=method,
            distortion=jnp.where(exact, 0, start.distortion),
            tol=loosest,
            budget=jnp.where(exact, max_steps, jnp.minimum(max_steps, _PATIENCE)),
        )
        solved = (progress.error <= jnp.maximum(loosest, attainable(P))).all()
        again = ~exact & ~solved & (progress.steps < max_steps)
        return _Attempt(P, progress, exact=again, due=again)

    first = Progress(first_iterate(problem, start), unknown, unknown, jnp.int32(0))
    state = _Attempt(start.P, first, ~believable(key, problem, start.P, foreign), jnp.bool_(True))
    P, progress, _, _ = lax.while_loop(lambda state: state.due, attempt, state)

    finite = jnp.isfinite(progress.iterate[0]).all(0) & ~jnp.isnan(P.condition)
    status = jnp.where(progress.steps < max_steps, Status.STALLED, Status.MAX_STEPS)
    met = progress.error <= (attainable(P) if tol is None else tol)
    status = jnp.where(finite, jnp.where(met, Status.CONVERGED, status), Status.NONFINITE)
    return Solution(P, progress, status.astype(jnp.int32))


def report(solution: Solution, X: Array, residual_norm: Array, scale: Array) -> LstsqResult:
    """Undo `target_scale`, and put NaN wherever something was not finite."""
    good = (solution.status != Status.NONFINITE) & jnp.isfinite(X * scale).all(0)
    scale = jnp.where(good, scale, jnp.nan)
    return LstsqResult(
        x=X * scale,
        residual_norm=residual_norm * scale,
        backward_error=jnp.where(good, solution.progress.error, jnp.nan),
        rank=solution.P.rank,
        steps=solution.progress.steps,
        status=jnp.where(good, solution.status, Status.NONFINITE).astype(jnp.int32),
    )


def first_column(result: LstsqResult) -> LstsqResult:
    """The result for a `b` that was a vector."""
    return jax.tree.map(lambda field: field[..., 0] if field.ndim else field, result)
