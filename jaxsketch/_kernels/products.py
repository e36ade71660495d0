"""Products with the adjoint of a dense matrix, in the forms that XLA runs quickly on a CPU."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import adjoint

RUN = 64  # About the most rows that `careful_adjoint_times` adds up one after another.
_PANEL = 128  # The narrowest panel of columns that still multiplies at full speed.
_WORTH_A_COPY = 2**13  # Entries of A.


def adjoint_times(A: Array, Y: Array) -> Array:
    """Aᴴ Y, as (Yᴴ A)ᴴ. Unless barriers stop it, XLA turns that back into the slow form."""
    if Y.shape[1] == 1 or Y.shape[1] >= A.shape[1] or A.size < _WORTH_A_COPY:
        return adjoint(adjoint(Y) @ A)
    return adjoint(lax.optimization_barrier(lax.optimization_barrier(adjoint(Y)) @ A))


def run_length(rows: int, k: int) -> int | None:
    """A number of rows to sum at a time that divides `rows`, if there is a good one.

    Runs grow with the k columns of Y, so that their sums take a small part of the room of A.
    """
    ideal = max(RUN, 4 * k)
    if rows <= 4 * ideal:
        return max(rows, 1)
    divisors = [run for run in range(ideal // 2, 2 * ideal) if rows % run == 0]
    return min(divisors, key=lambda run: abs(run - ideal), default=None)


def careful_adjoint_times(A: Array, Y: Array) -> Array:
    """Aᴴ Y summed in short runs. It copies A if there is no `run_length`."""
    n, k = Y.shape
    run = run_length(n, k) or max(RUN, 4 * k)
    if run >= n:
        return adjoint_times(A, Y)
    A, Y = (jnp.pad(M, ((0, -n % run), (0, 0))).reshape(-1, run, M.shape[1]) for M in (A, Y))
    Y = Y.conj().swapaxes(1, 2)
    return adjoint(((Y if k == 1 else lax.optimization_barrier(Y)) @ A).sum(0))


def panel_count(d: int) -> int:
    """How many panels `gram` cuts d columns into."""
    return min(max(d // _PANEL, 1), 4)


def gram(A: Array) -> Array:
    """Aᴴ A. XLA has no symmetric product, so we multiply only the panels we need."""
    d = A.shape[1]
    width = -(-d // panel_count(d))
    if width == d:
        return adjoint(A) @ A
    panels = [
        jnp.pad(adjoint(A[:, i : i + width]) @ A[:, i:], ((0, 0), (i, 0)))
        for i in range(0, d, width)
    ]
    upper = jnp.concatenate(panels)
    return jnp.where(jnp.tri(d, k=-1, dtype=bool), adjoint(upper), upper)
