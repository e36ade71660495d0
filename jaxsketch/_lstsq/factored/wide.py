"""A wide problem: x = Aᴴy and y = G⁺b, with G = A Aᴴ + ridge·I. An iterate is (x, unit·y).

Rounding in a column far larger than those that the fit has to use would drown them. The least norm
charges next to nothing for such a column, whatever its size, so recovery may cap it: with
c = min(1, cap/norm) for each column, x = c²Aᴴy and G = A c²Aᴴ + ridge·I.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, binary_scale, divide, epsilon, norm, ratio, typical_size
from jaxsketch._compiler.control import when
from jaxsketch._linalg.factor import Factor, from_rows, from_two_passes, scale_of
from jaxsketch._linalg.nullspace import with_null_basis
from jaxsketch._linalg.resolve import resolve
from jaxsketch._linalg.selection import weighted_threshold
from jaxsketch._lstsq.factored.problem import Iterate, Measurement, Setup, set_up
from jaxsketch._operands.protocol import Operand
from jaxsketch._sketches.streams import fixed_normal

_HEADROOM = -0.55  # The cap is eps to this power, times the size of the lesser columns.


class Wide(NamedTuple):
    """A `Problem`. `Wide.of` makes one."""

    A: Operand
    ridge: Array
    norms: Array  # Of the columns of A.
    unit: Array  # A power of two near the typical norm. y alone may underflow where x does not.

    @classmethod
    def of(cls, A: Operand, ridge: Array) -> "Wide":
        norms = A.column_norms()
        return cls(A, ridge, norms, binary_scale(typical_size(jnp.hypot(norms, jnp.sqrt(ridge)))))

    @property
    def T(self) -> Operand:
        return self.A.H

    def shrinkage(self, cap: Array) -> Array:
        """The column c."""
        return jnp.where(self.norms > cap, cap / self.norms, 1)[:, None]

    def lift(self, cap: Array, F: Array) -> Array:
        """c²F/unit, which is x for F = Aᴴ(unit·y)."""
        c = self.shrinkage(cap)
        return c * (c * F / self.unit)

    def targets(self, B: Any) -> None:
        return None

    def first_iterate(self, P: Factor, B: Array, guess: Array | None) -> Iterate:
        Y = P.matrix @ (self.unit * P.whiten(B))
        return self.A.hdot(Y) / self.unit, Y

    def preconditioned(self, setup: Setup, Y: Array) -> Array:
        Y = setup.P.matrix @ Y
        image = self.A.dot(self.lift(setup.cap, self.A.hdot(Y))) + self.ridge / self.unit * Y
        return self.unit * setup.P.whiten(image)

    def measure(self, setup: Setup, B: Array, iterate: Iterate, aim: Array | None) -> Measurement:
        """P scales the rows of A, but the error is defined with its columns scaled.

        So these upper bounds on Karlson and Waldén's estimate use A alone. One heavy row would
        hide the others from them, so the error with unit rows counts too.
        """
        (X, Y), P, scale = iterate, setup.P, scale_of(self.norms, self.ridge)[:, None]
        R = B - self.T.careful_hdot(X)
        excess = R - self.ridge / self.unit * Y
        reachable = P.without_null(excess)
        size, residual_norm = norm(scale * X), norm(R)
        misfit = jnp.hypot(residual_norm, norm(jnp.sqrt(self.ridge) * X))

        reach = jnp.sqrt(abs2(self.norms[:, None] / scale).sum())  # At least ‖Â‖₂.
        error = ratio(norm(reachable), jnp.maximum(size, divide(misfit, reach)))
        error = error + when(
            P.deficient,
            lambda: ratio(norm(self.A.hdot(excess - reachable) / scale), misfit),
            jnp.zeros_like(error),
        )
        error = error / len(X) ** 0.5
        rows, each = P.scale[:, None], len(R) ** 0.5 * norm(X)
        by_rows = ratio(norm(excess / rows), each + norm(B / rows) + norm(R / rows))
        error = jnp.where(P.deficient, error, jnp.maximum(error, by_rows))
        h = self.unit * P.whiten(reachable)
        noise = 4 * epsilon(X.dtype) * self.unit * size / norm(P.scale)
        weak = aim is not None and _is_weak(P)
        h = when(weak, lambda: _without_noise(P, h, noise), h)
        unit = divide(norm(h), error * P.condition * P.frobenius)
        return Measurement(h, norm(h), error, unit, residual_norm)

    def update(self, setup: Setup, iterate: Iterate, Y: Array) -> Iterate:
        Y = setup.P.without_null(setup.P.matrix @ Y)
        return iterate[0] + self.lift(setup.cap, self.A.hdot(Y)), iterate[1] + Y

    def least_norm(self, setup: Setup, iterate: Iterate, wanted: Array) -> Iterate:
        return iterate  # x = Aᴴy has no such part.

    def stiffness(self, setup: Setup, iterate: Iterate, gain: Any) -> Array:
        return jnp.ones_like(setup.rate)  # `measure` looks at every row in its own units.

    @staticmethod
    def factor_triangle(R: Array) -> Factor:
        return from_rows(R, 0.0)  # `_without_noise` needs singular vectors.

    def refactor(self, P: Factor) -> Factor:
        P = from_two_passes(self.T, self.ridge, P.scale)
        # Unless it is weak, `_without_noise` is never called. `resolve` gives singular vectors.
        return P._replace(rounding=jnp.where(_is_weak(P), jnp.inf, P.rounding))

    def resolve(self, old: Setup) -> Setup:
        """With the cap; and again without it, if it would change the answer."""
        d, eps = self.A.shape[1], epsilon(self.A.dtype)

        def attempt(state: tuple[Setup, Array, Array]) -> tuple[Setup, Array, Array]:
            last, cap, _ = state
            T = self.T.scaled(self.shrinkage(cap)[:, 0])
            P, hidden = with_null_basis(T, resolve(T, self.ridge))
            # The capped columns cost next to nothing only if they can move the fit every way that
            # they could uncapped: a vector on them has to lie in the range of T.
            Z = jnp.where((self.norms > cap)[:, None], fixed_normal((d, 4), self.A.dtype), 0)
            bias = abs2(Z - T.dot(P.matrix @ P.whiten(T.hdot(Z)))).mean(1).sum()
            drowned = (P.rank < last.P.rank) | (P.condition > eps**_HEADROOM)
            hidden |= last.exact & drowned
            setup = set_up(P, exact=True)._replace(hidden=hidden, cap=cap)
            return setup, jnp.full_like(cap, jnp.inf), bias > eps**0.5

        state = (old, self._lesser_columns() * eps**_HEADROOM, jnp.bool_(True))
        return lax.while_loop(lambda state: state[2], attempt, state)[0]

    def _lesser_columns(self) -> Array:
        """The size, in any one direction, of the ridge and of the n-th largest column on down."""
        n, d = min(self.A.shape), len(self.norms)
        least = jnp.where(self.norms > 0, self.norms, jnp.inf).min()
        nth = weighted_threshold(self.norms, jnp.ones(d, jnp.int32), jnp.int32(d - n + 1))
        level = jnp.maximum(nth, least)
        tail = norm(jnp.where(self.norms <= level, self.norms, 0)) / n**0.5
        return jnp.maximum(jnp.maximum(level, tail), jnp.sqrt(self.ridge))


def _is_weak(P: Factor) -> Array:
    return P.condition > epsilon(P.scale.dtype) ** -0.5


def _without_noise(P: Factor, h: Array, noise: Array) -> Array:
    """Drop the parts of a residual that are both at rounding level and minor.

    Chasing them along a weak direction would leave a residual of (κ·eps)² along the strong ones.
    """
    parts = jnp.abs(h) / norm(P.scale[:, None] * P.matrix)[:, None]
    return jnp.where(parts < jnp.minimum(noise, parts.max(0) / 4), 0, h)
