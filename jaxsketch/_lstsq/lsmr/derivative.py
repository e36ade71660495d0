"""The rule of `factored/derivative.py`, with no factor and no basis of the null space.

G⁺ is two runs of LSMR, and a projection on the null space is I − G⁺G. A wide problem goes through
x = Aᴴy, since its small residual would not survive a division by the ridge. Everything is in terms
of A/unit, so that G cannot overflow.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, epsilon, norm, root
from jaxsketch._base.status import Status
from jaxsketch._compiler.linear import Rules, linear
from jaxsketch._compiler.rules import along, attach
from jaxsketch._linalg.pseudoinverse import inverse_if_singular, inverse_tangent
from jaxsketch._lstsq.augmented import solve_augmented
from jaxsketch._lstsq.data import Data, times
from jaxsketch._lstsq.lsmr.fit import Fit, gram_inverse, has_full_rank
from jaxsketch._operands.padding import rows_to_keep, wiped

_DROWNING = 2e-3  # In 1/eps: the depth at which a derivative has about four digits left.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Gram:
    """AᴴwA + ridge·I, or if `wide` √w A Aᴴ√w + ridge·I."""

    A: Any
    ridge: Any
    weights: Any
    scaling: Any
    goal: Any
    singular: Any  # Whether it may be.
    wide: bool = dataclasses.field(metadata={"static": True})

    @property
    def roots(self) -> Array | None:
        return None if self.weights is None else root(self.weights)

    @property
    def shift(self) -> Array:
        return self.ridge / self.scaling.unit / self.scaling.unit

    def down(self, X: Array) -> Array:
        return self.A.dot(X) / self.scaling.unit

    def up(self, Y: Array) -> Array:
        return self.A.hdot(Y) / self.scaling.unit

    def dot(self, Z: Array) -> Array:
        if self.wide:
            return times(self.roots, self.down(self.up(times(self.roots, Z)))) + self.shift * Z
        return self.up(times(self.weights, self.down(Z))) + self.shift * Z

    def inverse(self, H: Array) -> Array:
        return linear(_RULES, self, H)

    def augmented(self, F: Array, H: Array, wanted: Array) -> tuple[Array, Array]:
        """For heavy rows. NaN if they drown the others."""
        data, G = Data(self.A, None, self.ridge, self.weights), lax.stop_gradient(self)
        poison = jnp.where(G.goal.depth * epsilon(F.dtype) > _DROWNING, jnp.nan, 1)
        return solve_augmented(
            data, G.scaling.unit, lambda H: _inverse(G, H) * poison, F, H, wanted
        )

    def weighted(self) -> Any:
        return self.A if self.weights is None else self.A.scaled(self.roots)


def _inverse(G: _Gram, H: Array) -> Array:
    A, s = G.weighted(), G.scaling
    T, scale = (A.H, s.unit / s.rows) if G.wide else (A, s.scale)
    return gram_inverse(T, G.ridge, scale, s, G.goal, H)


_RULES = Rules(_inverse, lambda G, H: G.inverse(H.conj()).conj(), inverse_tangent)


def differentiable(data: Data, found: Fit) -> tuple[Array, Array]:
    """The x of a fit and its residual norms, as differentiable functions of `data`."""
    keep = rows_to_keep(data.A, data.B, data.weights)
    data = Data(*wiped(data.A, data.B, keep), *data[2:])
    X = attach(_tangent, found.X, data, (found.scaling, found.goal, found.status))
    return X, root(times(data.weights, abs2(data.B - data.A.dot(X))).sum(0))


def _tangent(X: Array, inputs: Any, tangents: Any, constants: Any) -> Array:
    data, d, (s, goal, status) = Data(*inputs), Data(*tangents), constants
    G = _Gram(data.A, data.ridge, data.weights, s, goal, data.ridge == 0, wide=False)
    dG, X = _Gram(d.A, d.ridge, d.weights, None, None, None, wide=False), X * s.unit
    if data.A.shape[0] < data.A.shape[1]:
        dX = _wide(G, dG, data.B, d.B, X)
    else:
        fixed = lax.stop_gradient(G)
        unsure = fixed.singular & ~s.full_rank
        if d.A is not None:
            unsure &= ~has_full_rank(fixed.weighted(), fixed.ridge, s, goal, unsure)
        dX = _tall(dataclasses.replace(G, singular=unsure), dG, data.B, d.B, X)
    return dX * jnp.where(status == Status.CONVERGED, 1 / s.unit, jnp.nan)


def _tall(G: _Gram, dG: _Gram, B: Array, dB: Array | None, X: Array) -> Array:
    stiff, H = G.goal.depth > 1, jnp.zeros_like(X)
    R = jnp.where(stiff, G.augmented(B, H, stiff)[0], B - G.down(X))
    moved = along(lambda point: point[1] - point[0].down(X), (G, B), (dG, dB))
    H, outward = along(lambda G: G.up(times(G.weights, R)) - G.shift * X, G, dG), H
    if dG.A is not None:
        Y = times(G.weights, G.down(inverse_if_singular(G, X)))
        outward = along(lambda G: G.up(Y), G, dG)
        moved = moved - G.down(outward)  # With no ridge, that takes G·outward off.
    Z = G.inverse(jnp.where(stiff, 0, H + G.up(times(G.weights, moved))))
    return outward + jnp.where(stiff, G.augmented(moved, H, stiff)[1], Z)


def _wide(G: _Gram, dG: _Gram, B: Array, dB: Array | None, X: Array) -> Array:
    dX = jnp.zeros_like(X)
    if dG.weights is not None:  # √w has no slope at 0, so this term is taken in the tall form.
        dX = _tall(G, dataclasses.replace(dG, A=None, ridge=None), B, None, X)
    K, dK = dataclasses.replace(G, wide=True), dataclasses.replace(dG, weights=None, wide=True)
    terms = [] if dB is None else [times(K.roots, dB)]
    if dK.A is not None or dK.ridge is not None:
        Y = K.inverse(times(K.roots, B))
        terms.append(-along(lambda K: K.dot(Y), K, dK))
        dX = dX + along(lambda K: K.up(times(K.roots, Y)), K, dK)
    if dK.A is not None:
        R = times(K.roots, B - K.down(X))
        size = len(X) ** 0.5 * norm(K.scaling.norms / K.scaling.unit * X)
        # A residual that is only rounding must count as zero, though not its derivative.
        R = R - jnp.where(norm(R) <= K.goal.accept * size, lax.stop_gradient(R), 0)
        tilt = along(lambda K: K.up(times(K.roots, R)), K, dK)
        terms.append(inverse_if_singular(K, times(K.roots, K.down(tilt))))
    return dX + K.up(times(K.roots, K.inverse(sum(terms[1:], terms[0])))) if terms else dX
