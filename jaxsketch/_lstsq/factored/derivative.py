"""The implicit derivative of a least-squares solution.

With G = AᴴwA + ridge·I, r = b − Ax and N an orthonormal basis of the null space of G,

    dx = G⁺[dAᴴ w r + Aᴴ(w (db − dA x) + dw r) − dridge·x] + N Nᴴ dAᴴ w A G⁺x.

The last term is Golub and Pereyra's, which keeps x in the moving row space. G⁺ reuses the factor of
the solve, so a derivative costs a few products with A, and stores nothing about the iteration. The
rule is written in terms that have the right derivatives themselves, which gives every order.

G⁺ alone may overflow or underflow where dx does not, so it always comes multiplied by `unit`, a
power of two near the size of A.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import abs2, binary_scale, divide, epsilon, norm, root
from jaxsketch._base.status import Status
from jaxsketch._compiler.control import when
from jaxsketch._compiler.program import arithmetic
from jaxsketch._compiler.rules import attach
from jaxsketch._linalg.balance import UNEVEN
from jaxsketch._linalg.factor import Factor
from jaxsketch._lstsq.augmented import solve_augmented
from jaxsketch._lstsq.data import Data, times
from jaxsketch._lstsq.factored.iterations import by_cg
from jaxsketch._lstsq.factored.problem import Iterate, Problem, Setup
from jaxsketch._lstsq.factored.refinement import Solution
from jaxsketch._lstsq.factored.solver import MAX_STEPS
from jaxsketch._lstsq.factored.wide import Wide
from jaxsketch._operands.padding import rows_to_keep, wiped

Map = Callable[[Array], Array]


def differentiable(
    data: Data, problem: Problem, solution: Solution, status: Array
) -> tuple[Array, Array]:
    """The x and residual norms of `solution`, as differentiable functions of `data`."""
    value = (solution.iterate, solution.residual_norm)
    iterate, residual_norm = attach(_tangent, value, data, (problem, solution.setup, status))
    return iterate[0], residual_norm


def _tangent(value: Any, inputs: Any, tangents: Any, constants: Any) -> Any:
    (iterate, residual_norm), (problem, setup, status) = value, constants
    raw = Data(*inputs)
    kind = _WideSystem if isinstance(problem, Wide) else _TallSystem
    system = kind(raw, rows_to_keep(raw.A, raw.B, raw.weights), problem, setup)
    data, d = system.data, system.changes(tangents)
    R, moved, changes = system.tangent(d, iterate)
    slope = (times(data.weights, R).conj() * (moved - data.A.dot(changes[0]))).real
    slope = slope if d.weights is None else slope + d.weights[:, None] * abs2(R) / 2
    poison = jnp.where(status == Status.CONVERGED, 1, jnp.nan).astype(residual_norm.dtype)
    return jax.tree.map(lambda part: part * poison, (changes, divide(slope.sum(0), residual_norm)))


class _System:
    """unit·G⁺, as a linear map that JAX can transpose and differentiate."""

    unit: Array

    def __init__(self, raw: Data, keep: Array | None, problem: Any, setup: Setup) -> None:
        self.raw, self.keep, self.problem, self.setup = raw, keep, problem, setup
        self.data = self.wiped(raw)

    def wiped(self, data: Data) -> Data:
        return Data(*wiped(data.A, data.B, self.keep), *data[2:])

    def changes(self, tangents: Any) -> Data:
        """The tangents of the data, with that of A as a matrix."""
        d = Data(*tangents)
        return self.wiped(d if d.A is None else d._replace(A=self.raw.A.tangent(d.A)))

    def tangent(self, d: Data, iterate: Iterate) -> tuple[Array, Array, Iterate]:
        """b − Ax, db − dA x, and the tangent of the iterate."""
        raise NotImplementedError

    def gram(self, Z: Array) -> Array:
        """G Z/unit, as a function of the data."""
        raise NotImplementedError

    def null_change(self, d: Data, N: Array) -> Array:
        """dG N/unit, for null vectors N."""
        raise NotImplementedError

    def _inverse(self, solve: Map) -> Map:
        """`solve` is that of a fixed G, and `gram` tells JAX how that changes."""
        solve, gram = jax.jit(arithmetic()(solve)), arithmetic()(self.gram)
        return lambda H: lax.custom_linear_solve(
            gram, H, lambda _, H: solve(H), lambda _, H: solve(H.conj()).conj()
        )

    def rough_inverse(self, H: Array) -> Array:
        """By the factor alone, which is exact if there is a null space. H must be in the range."""
        P = self.setup.P
        return self._inverse(lambda H: P.matrix @ (self.unit * P.whiten(H)))(H)

    def inverse(self, P: Factor, H: Array) -> Array:
        """To about κ·eps, up to a null vector at second order; NaN where CG fails."""
        return self._inverse(self._by_cg)(H - P.null_part(H))

    def _by_cg(self, H: Array) -> Array:
        P, M = self.setup.P, functools.partial(self.problem.preconditioned, self.setup)
        target = epsilon(H.dtype) * jnp.maximum(16, P.condition / 16).clip(max=2**20)
        h = self.unit * P.whiten(P.without_null(H))
        size = norm(h)
        run, reached = by_cg(M, divide(h, size), target, MAX_STEPS, self.setup.rate)
        return P.without_null(P.matrix @ jnp.where(reached, run.X * size, jnp.nan))

    def moving_factor(self) -> Factor:
        """The factor, with null columns that follow the data: dN = −G⁺ dG N."""
        kind = type(self)

        def tangent(W: Array, inputs: Any, tangents: Any, constants: Any) -> Array:
            system = kind(Data(*inputs), *constants)
            P, d = system.setup.P._replace(matrix=W), system.changes(tangents)
            Z = system.inverse(P, system.null_change(d, jnp.where(P.kept.T, 0, W)))
            return P.null_part(Z) - Z

        P, constants = self.setup.P, (self.keep, self.problem, self.setup)
        return P._replace(matrix=attach(tangent, P.matrix, self.raw, constants))


class _TallSystem(_System):
    def __init__(self, raw: Data, keep: Array | None, problem: Any, setup: Setup) -> None:
        super().__init__(raw, keep, problem, setup)
        self.unit = binary_scale(jnp.sqrt(setup.P.scale.max()) * jnp.sqrt(setup.P.scale.min()))

    def _back(self, images: Array) -> Array:
        return self.data.A.hdot(times(self.data.weights, images) * (1 / self.unit))

    def gram(self, Z: Array) -> Array:
        return self._back(self.data.A.dot(Z)) + self.data.ridge * (1 / self.unit) * Z

    def null_change(self, d: Data, N: Array) -> Array:
        return jnp.zeros_like(N) if d.A is None else self._back(d.A.dot(N))

    def _augmented(self, F: Array, H: Array, wanted: Array) -> tuple[Array, Array]:
        """F − A Z and Z = G⁺(Aᴴw F + unit·H), for heavy rows. NaN if they drown the factor."""
        unit, setup = self.unit, self.setup
        lost = setup.drowned | (epsilon(F.dtype) * setup.P.condition > 0.1)
        gain = jnp.where(lost, jnp.nan, unit)
        S, Z = solve_augmented(self.data, unit, lambda H: self._by_cg(H) * gain, F, H, wanted)
        return S, Z / unit

    def tangent(self, d: Data, iterate: Iterate) -> tuple[Array, Array, Iterate]:
        (A, B, _, w), P, t, (X,) = self.data, self.moving_factor(), 1 / self.unit, iterate
        stiff = self.problem.stiffness(self.setup, lax.stop_gradient(iterate), 2) > UNEVEN / 2
        stiff |= self.setup.drowned
        F, outward, k = jnp.zeros_like(X), jnp.zeros_like(X), X.shape[1]
        R = jnp.where(stiff, self._augmented(B, F, stiff)[0], B - A.dot(X))
        moved = jnp.zeros_like(R) if d.B is None else d.B
        if d.A is not None:
            Y = when(
                P.deficient, lambda: A.dot(self.rough_inverse(X * self.unit)), jnp.zeros_like(R)
            )
            right, left = d.A.both_sides(X, times(w, jnp.hstack([R, Y])) * t)
            moved, F, outward = moved - right, left[:, :k], left[:, k:] * t
        F = F if d.ridge is None else F - d.ridge * t * X
        F = F if d.weights is None else F + A.hdot(times(d.weights, R) * t)
        H = F if d.A is None and d.B is None else F + self._back(moved)
        Z = self.inverse(P, jnp.where(stiff, 0, H))
        Z = jnp.where(stiff, self._augmented(moved, F - P.null_part(F), stiff)[1], Z)
        return R, moved, (Z - P.null_part(Z - outward),)


class _WideSystem(_System):
    """The weights enter as √w on the rows of A and b."""

    def __init__(self, raw: Data, keep: Array | None, problem: Wide, setup: Setup) -> None:
        super().__init__(raw, keep, problem, setup)
        self.unit, self.lift = problem.unit, functools.partial(problem.lift, setup.cap)
        self.roots: Any = None if raw.weights is None else root(raw.weights)

    def down(self, X: Array) -> Array:
        return times(self.roots, self.data.A.dot(X))

    def up(self, Y: Array) -> Array:
        return self.lift(self.data.A.hdot(times(self.roots, Y)))

    def gram(self, Z: Array) -> Array:
        return self.down(self.up(Z)) + self.data.ridge * (1 / self.unit) * Z

    def root_change(self, d: Data) -> Array:
        return divide(d.weights / 2, self.roots)

    def null_change(self, d: Data, N: Array) -> Array:
        F = jnp.zeros_like(N, shape=(self.data.A.shape[1], len(N)))
        F = F if d.A is None else F + d.A.hdot(times(self.roots, N))
        F = F if d.weights is None else F + self.data.A.hdot(times(self.root_change(d), N))
        return self.down(self.lift(F))

    def tangent(self, d: Data, iterate: Iterate) -> tuple[Array, Array, Iterate]:
        """With x = Aᴴy: dy = G⁺[db − dA x − A dAᴴy − dridge·y + G⁺A dAᴴ N Nᴴb]."""
        (A, B, ridge, w), P, t = self.data, self.moving_factor(), 1 / self.unit
        (X, Y), roots, k = iterate, self.roots, B.shape[1]
        R = B - A.dot(X)
        moved = jnp.zeros_like(R) if d.B is None else d.B
        duals = jnp.hstack([Y - P.null_part(Y), P.null_part(times(roots, B))])
        F = jnp.zeros_like(X, shape=(len(X), 2 * k))
        if d.A is not None:
            right, F = d.A.both_sides(X, times(roots, duals))
            moved = moved - right
        H = times(roots, moved) if d.ridge is None else times(roots, moved) - d.ridge * t * Y
        if d.weights is not None:
            # √w has no slope at 0. There a row adds dw·r/ridge to y, or with no ridge to N Nᴴb.
            entering = times(jnp.where(w == 0, d.weights, 0), R)
            entering = jnp.hstack([entering * divide(self.unit, ridge), entering * (ridge == 0)])
            F = F + A.hdot(times(self.root_change(d), duals) + entering)
            H = H + times(self.root_change(d), R)
        dX = jnp.zeros_like(X)
        if d.A is not None or d.weights is not None:
            F = self.lift(F)
            images = self.down(F)
            dX, H = F[:, :k], H - images[:, :k] + self.rough_inverse(images[:, k:])
        dY = self.inverse(P, H)
        dY = dY - P.null_part(dY)
        return R, moved, (dX + self.up(dY), dY)
