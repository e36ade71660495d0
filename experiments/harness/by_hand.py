"""The three lines of Cholesky that a user could write instead."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve


def by_hand(A: Array, B: Array, ridge: Any) -> Array:
    n, d = A.shape
    if n < d:
        return A.T @ cho_solve(cho_factor(A @ A.T + ridge * jnp.eye(n, dtype=A.dtype)), B)
    return cho_solve(cho_factor(A.T @ A + ridge * jnp.eye(d, dtype=A.dtype)), A.T @ B)
