"""Solving a semidefinite system by runs of CG that each start from the true residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.numerics import abs2
from jaxsketch._base.status import Status, outcome
from jaxsketch._compiler.control import until_all_done
from jaxsketch._linalg.cg import Map, Run, conjugate_gradients

ACCEPT = 8  # In eps: the normwise backward error that will do by default.
_NEAR = 16  # Within this factor of its aim, a residual that rises has met the rounding errors.


class System(NamedTuple):
    """M X = B, with the columns of B finite, and both of a size near 1."""

    dot: Map
    B: Array
    frobenius: Array  # About ‖M‖_F.
    flat: Array  # The Rayleigh quotient up to which M counts as singular.
    eps: float
    tol: Array | None
    rounded_at: Array  # The size that the errors in each column of B are relative to.
    probe: tuple[Array, Array] | None = None  # A known solution, and how near to it will do.

    def _within_rounding(self, backward_error: float, size: Array, X: Array) -> Array:
        """A huge x has a small backward error whatever its residual, so that is capped."""
        rounding = backward_error * (self.rounded_at + size * _norm(X))
        return jnp.minimum(rounding, self.eps ** (1 / 3) * self.rounded_at)

    def attainable(self, X: Array) -> Array:
        """The residual that will do by default."""
        return self._within_rounding(ACCEPT * self.eps, self.frobenius, X)

    def accept(self, X: Array) -> Array:
        accept = self.attainable(X) if self.tol is None else self.tol * _norm(self.B)
        return self._unless_recovered(X, accept)

    def aim(self, X: Array, rising: Array) -> Array:
        """Where to stop a run, whose own residual drifts from the true one."""
        if self.tol is None:
            floor = self._within_rounding(2 * self.eps, self.frobenius / len(X) ** 0.5, X) / 2
            return self._unless_recovered(X, jnp.where(rising, _NEAR * floor, floor))
        floor = jnp.where(rising, _NEAR, 1 / 4) * self.eps * self.rounded_at
        return self._unless_recovered(X, jnp.maximum(0.9 * self.tol * _norm(self.B), floor))

    def _unless_recovered(self, X: Array, residual: Array) -> Array:
        if self.probe is None:
            return residual
        return jnp.where(_norm(X - self.probe[0]) < self.probe[1], jnp.inf, residual)

    def obstacle(self, run: Run) -> Array:
        """`STALLED` or `INDEFINITE` where a run was blocked, and else 0."""
        negative = run.curvature < -4 * self.eps * self.frobenius
        return run.blocked * jnp.where(negative, Status.INDEFINITE, Status.STALLED).astype("int32")


class Progress(NamedTuple):
    X: Array
    R: Array  # The true residual.
    steps: Array
    obstacle: Array

    def unfinished(self, system: System, budget: Array) -> Array:
        wanting = _norm(self.R) > system.accept(self.X)
        return wanting & (self.obstacle == 0) & (self.steps < budget)

    def is_stable(self, system: System) -> Array:
        """Whether the residual is as small as rounding allows, whatever `tol` is."""
        return _norm(self.R) <= system.attainable(self.X)

    def failure(self, budget: Array) -> Array:
        """The status, if the residual is too large."""
        return jnp.where(self.obstacle == 0, outcome(False, self.steps, budget), self.obstacle)

    def status(self, system: System, budget: Array) -> Array:
        met = _norm(self.R) <= system.accept(self.X)
        return jnp.where(met, Status.CONVERGED, self.failure(budget))


def _norm(X: Array) -> Array:
    return jnp.sqrt(abs2(X).sum(0))


def begin(system: System, X: Array | None = None) -> Progress:
    """From X, or from zero."""
    zero = jnp.zeros(system.B.shape[1], jnp.int32)
    if X is None:
        return Progress(jnp.zeros_like(system.B), system.B, zero, zero)
    X = jnp.where(_norm(system.B) == 0, 0, X)  # Nothing else meets a relative tolerance.
    return Progress(X, system.B - system.dot(X), zero, zero)


def advance(
    system: System, start: Progress, budget: Array, precondition: Map | None = None
) -> Progress:
    """Go on until each column is done, has stopped gaining, or has taken `budget` steps in all."""

    def one_round(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        last, going = state

        def unfinished(run: Run) -> Array:
            above = jnp.sqrt(run.squared) > system.aim(last.X + run.X, run.rate > 1)
            return going & (above | (run.steps == 0)) & (last.steps + run.steps < budget)

        run = conjugate_gradients(
            system.dot, last.R, unfinished, precondition=precondition, flat=system.flat
        )
        X, obstacle = last.X + run.X, jnp.maximum(last.obstacle, system.obstacle(run))
        new = Progress(X, system.B - system.dot(X), last.steps + run.steps, obstacle)
        return new, going & new.unfinished(system, budget) & (_norm(new.R) < 0.9 * _norm(last.R))

    state = (start, start.unfinished(system, budget))
    return until_all_done(lambda state: state[1], one_round, state)[0]
