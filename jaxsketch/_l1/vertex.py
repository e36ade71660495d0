"""From an interior point to the rows that the optimal fit interpolates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core.dense import Dense
from jaxsketch._core.numerics import divide, epsilon
from jaxsketch._core.xla import together
from jaxsketch._l1.interior_point import MAX_STEPS, interior_point


class Fit(NamedTuple):
    c: Array  # The coefficients in the basis U.
    dual: Array
    rows: Array  # Independent rows that the fit interpolates; −1 where the rank runs out.
    steps: Array
    exhausted: Array  # Whether the steps ran out.


def _independent_rows(U: Dense, priority: Array) -> Array:
    """Gram–Schmidt on the rows, each time taking the one with the most weighted length left."""
    Ut = U.data.T
    d, lengths = len(Ut), (Ut * Ut).sum(0)

    def pick(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        basis, left = state
        scores = jnp.where(left > 16 * d * epsilon(Ut.dtype) * lengths, priority * left, 0)
        row = jnp.argmax(scores).astype(jnp.int32)
        v = U.take(row[None])[0]
        for _ in range(2):  # Twice is enough for orthogonality.
            v = v - (basis @ v) @ basis
        v = jnp.where(scores[row] > 0, divide(v, jnp.linalg.norm(v)), 0)
        return (basis.at[i].set(v), left - (v @ Ut) ** 2), jnp.where(scores[row] > 0, row, -1)

    return lax.scan(pick, (jnp.zeros((d, d), Ut.dtype), lengths), jnp.arange(d))[1]


def interpolate(rows: Array, values: Array, missing: Array) -> Array:
    """The c with rows @ c = values, for a square `rows` that is zero past its rank."""
    lengths = jnp.linalg.norm(jnp.where(missing[:, None], 1, lax.stop_gradient(rows)), axis=1)
    square = jnp.where(missing[:, None], jnp.eye(len(rows), dtype=rows.dtype), rows)
    return jnp.linalg.solve(square / lengths[:, None], jnp.where(missing, 0, values / lengths))


def _balanced(U: Dense, dual: Array, rows: Array, tau: Array) -> Array:
    """Restore Uᵀu = 0, which rounding wears away, through the rows whose duals are free to move."""
    at_rows = jax.linear_transpose(lambda r: interpolate(U.take(rows), r, rows < 0), dual[rows])
    balanced = dual.at[rows].add(-at_rows(dual @ U.data)[0])
    return jnp.where(((balanced <= tau) & (balanced >= tau - 1)).all(), balanced, dual)


@jax.jit
def fit(U: Dense, b: Array, eligible: Array, tau: Array, tol: Array) -> Fit:
    """Solve the program, then snap to the vertex on `eligible` rows if that is no worse."""
    Ut = U.data.T
    point, steps = interior_point(Ut, b, tau, tol)
    rows = _independent_rows(U, jnp.where(eligible, point.freedom(), 0))
    r = b - point.c @ Ut
    vertex, rows = together(point.c + interpolate(U.take(rows), r[rows], rows < 0), rows)
    rounding = 4 * epsilon(b.dtype) * jnp.abs(b[rows]).sum()
    better = point.gap(b - vertex @ Ut) <= point.gap(r) + rounding
    dual = _balanced(U, point.dual(tau), rows, tau)
    return Fit(jnp.where(better, vertex, point.c), dual, rows, steps, steps == MAX_STEPS)
