"""Preconditioned CG, in rounds that each start from the true residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch._base.control import until_all_done
from jaxsketch._base.numerics import abs2
from jaxsketch._base.status import Status

Map = Callable[[Array], Array]

_ACCEPT = 8  # In eps: the normwise backward error that will do by default.
_NEAR = 16  # Within this factor of its aim, a residual that rises has met the rounding errors.


class System(NamedTuple):
    """M X = B, with the columns of B finite, and both of a size near 1."""

    dot: Map
    B: Array
    frobenius: Array  # About ‖M‖_F.
    flat: Array  # The Rayleigh quotient up to which M counts as singular.
    eps: float
    tol: Array | None

    def _within_rounding(self, backward_error: float, size: Array, X: Array) -> Array:
        """A huge x has a small backward error whatever its residual, so that is capped."""
        scale = _norm(self.B)
        rounding = backward_error * (scale + size * _norm(X))
        return jnp.minimum(rounding, self.eps ** (1 / 3) * scale)

    def attainable(self, X: Array) -> Array:
        """The residual that will do by default."""
        return self._within_rounding(_ACCEPT * self.eps, self.frobenius, X)

    def accept(self, X: Array) -> Array:
        return self.attainable(X) if self.tol is None else self.tol * _norm(self.B)

    def aim(self, X: Array) -> Array:
        """Where to stop a round, whose own residual drifts from the true one."""
        if self.tol is None:
            return self._within_rounding(2 * self.eps, self.frobenius / len(X) ** 0.5, X) / 2
        return jnp.maximum(0.9 * self.tol, self.eps / 4) * _norm(self.B)


class Progress(NamedTuple):
    X: Array
    R: Array  # The true residual.
    steps: Array
    obstacle: Array  # `STALLED` or `INDEFINITE`, once a step has shown that; else 0.

    def unfinished(self, system: System, budget: Array) -> Array:
        wanting = _norm(self.R) > system.accept(self.X)
        return wanting & (self.obstacle == 0) & (self.steps < budget)

    def is_stable(self, system: System) -> Array:
        """Whether the residual is as small as rounding allows, whatever `tol` is."""
        return _norm(self.R) <= system.attainable(self.X)

    def status(self, system: System, budget: Array) -> Array:
        status = jnp.where(self.steps < budget, Status.STALLED, Status.MAX_STEPS)
        status = jnp.where(self.obstacle == 0, status, self.obstacle)
        return jnp.where(_norm(self.R) <= system.accept(self.X), Status.CONVERGED, status)


def _norm(X: Array) -> Array:
    return jnp.sqrt(abs2(X).sum(0))


def _inner(X: Array, Y: Array) -> Array:
    return (X.conj() * Y).real.sum(0)


def begin(system: System, X: Array | None) -> Progress:
    """From X, or from zero."""
    zero = jnp.zeros(system.B.shape[1], jnp.int32)
    if X is None:
        return Progress(jnp.zeros_like(system.B), system.B, zero, zero)
    X = jnp.where(_norm(system.B) == 0, 0, X)  # Nothing else meets a relative tolerance.
    return Progress(X, system.B - system.dot(X), zero, zero)


def advance(system: System, precondition: Map, start: Progress, budget: Array) -> Progress:
    """Go on until each column is done, has stopped gaining, or has taken `budget` steps in all."""

    def one_round(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        last, going = state
        new = _one_run(system, precondition, last, going, budget)
        new = new._replace(R=system.B - system.dot(new.X))
        return new, going & new.unfinished(system, budget) & (_norm(new.R) < 0.9 * _norm(last.R))

    state = (start, start.unfinished(system, budget))
    return until_all_done(lambda state: state[1], one_round, state)[0]


class _State(NamedTuple):
    at: Progress  # Its X is the correction so far.
    direction: Array
    weight: Array
    going: Array


def _one_run(
    system: System, precondition: Map, start: Progress, going: Array, budget: Array
) -> Progress:
    def step(s: _State) -> _State:
        X, R, steps, obstacle = s.at
        Z = precondition(R)
        weight = _inner(R, Z)
        direction = Z + jnp.where(s.going, weight / s.weight, 0) * s.direction
        image = system.dot(direction)
        curvature, squared = _inner(direction, image), abs2(direction).sum(0)
        active = s.going & (curvature > system.flat * squared) & (weight > 0)
        negative = curvature < -4 * system.eps * system.frobenius * squared
        found = jnp.where(negative, Status.INDEFINITE, Status.STALLED).astype(jnp.int32)
        length = jnp.where(active, weight / curvature, 0)
        at = Progress(
            X + length * direction,
            R - length * image,
            steps + active,
            jnp.where(s.going & ~active, found, obstacle),
        )
        size, aim = _norm(at.R), system.aim(start.X + at.X)
        if system.tol is None:
            aim = jnp.where(size > _norm(R), _NEAR * aim, aim)
        return _State(at, direction, weight, active & (size > aim) & (at.steps < budget))

    zeros = jnp.zeros_like(start.X)
    state = _State(start._replace(X=zeros), zeros, jnp.ones_like(_norm(zeros)), going)
    end = until_all_done(lambda s: s.going, step, state).at
    return end._replace(X=start.X + end.X)
