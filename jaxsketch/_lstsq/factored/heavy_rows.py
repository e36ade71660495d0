"""Tall problems with some rows far heavier than the rest, as when a weight imposes a constraint.

A backward error that is small beside the columns says little about the light rows. `stiffness` is
how much worse off they may be. A correction that is solved more exactly can make up for that, up to
a condition number near 1/√eps. Beyond it, only a QR that is accurate row by row will do.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.numerics import adjoint, divide, norm
from jaxsketch._compiler.control import when
from jaxsketch._linalg.balance import UNEVEN, column_units, sampled_unevenness, unevenness
from jaxsketch._linalg.factor import Factor
from jaxsketch._linalg.pivoted import factor_by_rows
from jaxsketch._operands.protocol import Rows


def stiffness(A: Rows, P: Factor, X: Array, gain: Any) -> Array:
    """The factor by which heavy rows may magnify the error in X, unless `gain` makes it harmless.

    They do so either through the condition number, or by making some columns and their terms far
    larger than the others. That bounds the factor, and mostly saves a look at A. With no `gain`,
    the bound is the result.
    """
    terms = P.scale[:, None] * jnp.abs(X)
    spread = jnp.where(terms.max(0) > 0, terms.max(0) / terms.min(0), 1).max()
    kappa = jnp.sqrt(jnp.maximum(P.condition**2 - P.rank + 1, 1))
    bound = kappa * jnp.minimum(spread, P.scale.max() / P.scale.min())

    def measured() -> Array:
        measure = sampled_unevenness if A.storage.is_dense else unevenness
        return jnp.fmin(bound, measure(A, X, P.scale))

    return when(gain is not None and bound * gain > UNEVEN, measured, bound)


def solve_by_rows(A: Rows, ridge: Array, B: Any, P: Factor) -> tuple[Array, Factor]:
    """The solution by pivoted QR, given the null space in P; and a factor to measure it with."""
    units = column_units(A)
    # Rows that pin down the null space complete the rank, and change no residual.
    null = jnp.where(P.kept.T, 0, units[:, None] * P.matrix)
    pins = adjoint(divide(null, norm(null))) * units
    W, X = factor_by_rows(
        A, B, units, jnp.concatenate([pins, jnp.sqrt(ridge) * jnp.eye(len(units), dtype=A.dtype)])
    )
    whole = P._replace(matrix=W, rank=jnp.int32(len(W)), condition=norm(norm(P.scale[:, None] * W)))
    return P.without_null(X), whole
