"""Residuals and derivatives that are accurate in heavy rows.

The fit all but satisfies a heavy row, so its entry of b − Ax is only rounding, which its weight
magnifies. Björck's remedy is to refine the residual S as an unknown of its own, in the system

    S + A Z = F,    ridge·Z − Aᴴw S = H.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2
from jaxsketch._compiler.control import select, until_all_done
from jaxsketch._compiler.program import arithmetic
from jaxsketch._lstsq.data import Data, times

Pair = tuple[Array, Array]
_MAX_SWEEPS = 20


def solve_augmented(
    data: Data, unit: Array, inverse: Callable[[Array], Array], F: Array, H: Array, wanted: Array
) -> Pair:
    """S and Z, for A/unit and ridge/unit², as a map that JAX can transpose and differentiate.

    `inverse` is that of their Gram matrix, and needs no derivative. Unless `wanted`, it does no
    work and means nothing. A branch around it would make a reverse pass copy A.
    """
    A, w, shift = data.A, data.weights, data.ridge / unit / unit

    @arithmetic()
    def product(pair: Pair) -> Pair:
        S, Z = pair
        return S + A.dot(Z) / unit, shift * Z - A.hdot(times(w, S) / unit)

    @arithmetic()
    def refined(left: Any, right: Any, F: Array, H: Array) -> Pair:
        """With the weights on the `left` of A Z, or on the `right` of Aᴴ."""

        def sweep(state: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
            (S, Z), last, allowed = state
            step = inverse(H - shift * Z + A.careful_hdot(times(right, S) / unit))
            image = A.dot(step) / unit
            size = times(w, abs2(image)).sum(0) + shift * abs2(step).sum(0)
            pair = select(allowed > 0, (S - times(left, image), Z + step), (S, Z))
            return pair, size, jnp.where(size < last / 4, allowed - 1, 0)

        unknown = jnp.full(F.shape[1], jnp.inf, unit.dtype)
        allowed = jnp.full(F.shape[1], _MAX_SWEEPS, jnp.int32) * wanted
        state = ((F, jnp.zeros_like(H)), unknown, allowed)
        return until_all_done(lambda state: state[2] > 0, sweep, state)[0]

    def transposed(_: Any, pair: Pair) -> Pair:
        S, Z = refined(w, None, pair[0].conj(), -pair[1].conj())
        return S.conj(), -Z.conj()

    found = lax.custom_linear_solve(
        product, _tied(F, H), lambda _, pair: refined(None, w, *pair), transposed
    )
    return _tied(*found)


def _tied(top: Array, bottom: Array) -> Pair:
    """JAX cannot transpose a solve if only one part of it has a tangent or a cotangent."""
    return top + 0 * bottom.sum(0), bottom + 0 * top.sum(0)
