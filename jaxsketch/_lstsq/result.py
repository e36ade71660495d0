"""What `lstsq` returns."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._base.status import HasStatus, Status
from jaxsketch._lstsq.solver import Solution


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


def report(solution: Solution, X: Array, residual_norm: Array, scale: Array) -> LstsqResult:
    """Undo `target_scale`, and put NaN wherever something was not finite."""
    good = (solution.status != Status.NONFINITE) & jnp.isfinite(X * scale).all(0)
    scale = jnp.where(good, scale, jnp.nan)
    return LstsqResult(
        x=X * scale,
        residual_norm=residual_norm * scale,
        backward_error=jnp.where(good, solution.error, jnp.nan),
        rank=solution.setup.P.rank,
        steps=solution.steps.max(),
        status=jnp.where(good, solution.status, Status.NONFINITE).astype(jnp.int32),
    )


def first_column(result: LstsqResult) -> LstsqResult:
    """The result for a `b` that was a vector."""
    return jax.tree.map(lambda field: field[..., 0] if field.ndim else field, result)
