"""Iterative refinement: measure the error against A, correct it with the factor, and repeat.

Each round starts from a freshly computed residual. One round of a preconditioned iteration is not
backward stable; two usually are (Epperly, Meier and Nakatsukasa, "Fast randomized least-squares
solvers can be just as accurate and stable as classical direct solvers").
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._base.numerics import divide, epsilon
from jaxsketch._base.status import outcome
from jaxsketch._compiler.control import until_all_done
from jaxsketch._linalg.balance import UNEVEN
from jaxsketch._lstsq.data import ACCEPT, Limits
from jaxsketch._lstsq.factored.iterations import by_cg, heavy_ball
from jaxsketch._lstsq.factored.plan import Plan
from jaxsketch._lstsq.factored.problem import Iterate, Measurement, Problem, Setup

_AIM = 0.1  # In eps: the backward error that ends the search at once.
_SURE = 0.01  # A rate at which a correction is sure to help, and need not be measured.
_STALLS = 3  # Rounds that may fail to halve the error; an exact factor gets three times as many.
_PATIENCE = 150  # Steps after which factoring A is the better way on.


class Solution(NamedTuple):
    """An iterate and its factor. The arrays but the last have an entry for each right-hand side."""

    setup: Setup
    iterate: Iterate
    error: Array
    residual_norm: Array
    steps: Array
    settled: Array  # Whether it is as accurate as asked or as rounding allows, or is out of steps.
    stiff: Array  # Whether heavy rows may hide an error in any of them.

    @classmethod
    def starting_at(cls, setup: Setup, iterate: Iterate) -> "Solution":
        unknown = jnp.full(iterate[0].shape[1], jnp.inf, setup.rate.dtype)
        steps = jnp.zeros(unknown.shape, jnp.int32)
        return cls(setup, iterate, unknown, unknown, steps, steps > 0, jnp.bool_(False))

    @property
    def is_certified(self) -> Array:
        """Whether it needs no recovery."""
        return self.settled.all() & ~self.stiff

    def status(self, limits: Limits) -> Array:
        met = self.error <= (_attainable(self.setup) if limits.tol is None else limits.tol)
        finite = jnp.isfinite(self.iterate[0]).all(0) & ~jnp.isnan(self.setup.P.condition)
        return outcome(met & ~self.setup.hidden, self.steps, limits.max_steps, finite)


def _attainable(setup: Setup) -> Array:
    """The default tolerance. Singular values that counted as zero are a perturbation too."""
    P = setup.P
    return ACCEPT * epsilon(P.scale.dtype) + divide(P.dropped, P.frobenius)


def _is_sharp(setup: Setup) -> Array:
    """Whether a last correction can be left unmeasured."""
    eps, P = epsilon(setup.rate.dtype), setup.P
    return (setup.rate < _SURE) & (eps * P.condition**2 < _SURE * len(P.scale)) & ~P.deficient


def refine(
    plan: Plan,
    problem: Problem,
    B: Any,
    limits: Limits,
    start: Solution,
    active: Array,
    final: Any = None,
) -> Solution:
    """Refine the `active` columns until each is settled, or has stopped gaining.

    A `final` run keeps them clear of the null space. That adds rounding errors, so it comes last.
    If they are stiff, it also ends with a correction that is as exact as the factor allows. None is
    for the first run of all, whose factor has full rank. If the plan `is_direct`, that run is kept
    small: it takes only a sharp factor, and trusts only bounds that cost nothing.
    """
    setup, attainable, sharp = start.setup, _attainable(start.setup), _is_sharp(start.setup)
    first, quick = final is None, final is None and plan.is_direct
    if final is None:
        setup, final = setup._replace(P=setup.P._replace(rank=len(setup.P.scale))), np.False_
    active = active & sharp if quick else active
    eps, thorough = epsilon(attainable.dtype), not first and final & start.stiff
    finest = jnp.minimum(eps * setup.P.condition / 2, 0.1)  # Past this, rounding undoes the gains.
    aim = jnp.where(sharp | final, attainable, 0) if limits.tol is None else limits.tol
    aim = jnp.maximum(aim, _AIM * eps)

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        last, last_h, stalls, active = state
        now = problem.measure(setup, B, last.iterate, None if quick else aim)
        rounded, allowed = now.error <= attainable, last.steps < limits.max_steps
        done = (now.error <= aim) | (rounded & (now.error > last.error / 4))
        stalls += ~((now.error < last.error / 2) | (now.h_norm < last_h / 2))
        patient = (stalls < _STALLS) & (last.steps < _PATIENCE)
        patient = stalls == 0 if quick else jnp.where(setup.exact, stalls < 3 * _STALLS, patient)
        going = active & allowed & ~done & patient & ~jnp.isnan(now.error + setup.P.condition)

        wanted = going | (active & allowed & done & rounded & (sharp | thorough) & (now.h_norm > 0))
        target = jnp.clip(
            jnp.where(thorough, 0, divide(aim * now.unit / 2, now.h_norm)), finest, 0.25
        )
        Y, steps = jnp.where(wanted, now.h, 0), wanted.astype(jnp.int32)
        if plan.iterates and not quick:
            Y, steps = _correction(
                plan, problem, setup, now, target, wanted, limits.max_steps - last.steps
            )
        iterate = problem.update(setup, last.iterate, Y)
        new = last._replace(
            iterate=problem.least_norm(setup, iterate, going & final),
            error=jnp.where(active, now.error, last.error),
            residual_norm=jnp.where(active, now.residual_norm, last.residual_norm),
            steps=last.steps + steps,
            settled=jnp.where(active, done | ~allowed, last.settled),
        )
        return new, now.h_norm, stalls, going

    unknown = jnp.where(active, jnp.inf, start.error)
    state = (
        start._replace(setup=None, error=unknown),
        unknown,
        jnp.zeros_like(start.steps),
        active,
    )
    end = until_all_done(lambda state: state[3], one_round, state)[0]._replace(setup=start.setup)
    if limits.tol is not None:
        return end
    gain = jnp.where(sharp | thorough, setup.rate, 1)
    gain = jnp.where(thorough & plan.iterates, jnp.minimum(gain, finest), gain)
    judged = active.any() | start.stiff  # That may have been only the bound of a quick run.
    gain = jnp.where(judged & (end.steps < limits.max_steps).all(), gain, 0)
    stiff = problem.stiffness(setup, end.iterate, None if quick else gain) * gain > UNEVEN
    return end._replace(stiff=stiff)


def _correction(
    plan: Plan,
    problem: Problem,
    setup: Setup,
    now: Measurement,
    target: Array,
    wanted: Array,
    budget: Array,
) -> tuple[Array, Array]:
    """The y with WᴴGW y = h, and the steps that it took."""
    h = jnp.where(wanted, now.h, 0)
    M = functools.partial(problem.preconditioned, setup)
    h, budget = divide(h, now.h_norm), jnp.minimum(budget, _PATIENCE)
    if plan.method == "cg":
        run = by_cg(M, h, target, budget, setup.rate)[0]
        Y, steps = run.X, run.steps
    else:
        Y, steps = heavy_ball(M, h, target, budget, setup.distortion * (plan.method == "momentum"))
    return jnp.where(wanted, Y * now.h_norm, 0), jnp.maximum(steps, wanted)
