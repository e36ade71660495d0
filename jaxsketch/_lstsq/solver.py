"""The method: factor, solve, then measure and correct until the error is at rounding level.

Each round starts from a freshly computed residual. One round of a preconditioned iteration is not
backward stable; two usually are (Epperly, Meier and Nakatsukasa, "Fast randomized least-squares
solvers can be just as accurate and stable as classical direct solvers").
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._base.control import rarely, until_all_done
from jaxsketch._base.numerics import divide, epsilon
from jaxsketch._base.status import Status
from jaxsketch._lstsq.iterations import conjugate_gradients, heavy_ball
from jaxsketch._lstsq.plan import Plan
from jaxsketch._lstsq.problem import EXACT, TRUSTED, UNPROVEN, Iterate, Measurement, Problem, Setup
from jaxsketch._lstsq.recovery import passes_probe, recover

MAX_STEPS = 300
_AIM = 0.1  # In units of eps: the backward error that ends the search at once,
ACCEPT = 5  # and the one that will do when another round stops helping.
_SURE = 0.01  # A rate at which a correction is sure to help, and need not be measured.
_STRIKES = 3  # Rounds that may fail to halve the error; an exact factor gets three times as many.
_PATIENCE = 150  # Steps after which factoring A is the better way on.


class Solution(NamedTuple):
    setup: Setup
    iterate: Iterate
    error: Array
    residual_norm: Array
    steps: Array
    status: Array


class _Columns(NamedTuple):
    """Where each right-hand side stands."""

    error: Array
    h_norm: Array
    residual_norm: Array
    steps: Array
    strikes: Array
    active: Array
    least_norm: Array  # Whether its iterate is kept clear of the null space yet.
    failed: Array  # Whether it needs a better factor.


_State = tuple[Setup, Iterate, _Columns]


def solve(
    key: Any,
    problem: Problem,
    B: Any,
    start: tuple[Setup, Array | None],
    plan: Plan,
    tol: Array | None = None,
    max_steps: Array | int = MAX_STEPS,
) -> Solution:
    """Solve from a `first_factor`, for right-hand sides that are finite and of size about 1."""
    setup, guess = start
    if tol is None and problem.T.storage.rounding > epsilon(setup.rate.dtype):
        tol = jnp.asarray(ACCEPT * problem.T.storage.rounding, setup.rate.dtype)
    trusted = passes_probe(key, problem, setup) if plan.foreign else setup.P.certain
    setup = setup._replace(standing=jnp.where(trusted, TRUSTED, UNPROVEN).astype(jnp.int32))
    repair, data = functools.partial(recover, plan), (key if plan.probes else None, problem)

    def one_round(state: _State) -> _State:
        old, iterate, last = state
        setup = rarely(last.failed.any(), repair, old, data)
        iterate, last = _restarted(old, setup, iterate, last)
        aim, polish = _aim(setup, last, tol)
        now = problem.measure(setup, B, iterate, aim)
        new, correct = _judged(setup, last, now, aim, polish, tol, max_steps)
        Y, steps = _correction(problem, setup, plan, now, aim, correct, max_steps - last.steps)
        iterate = problem.update(setup, iterate, Y, new.active & new.least_norm)
        return setup, iterate, new._replace(steps=last.steps + steps)

    unknown, no = jnp.full(B.shape[1], jnp.inf, setup.rate.dtype), jnp.zeros(B.shape[1], bool)
    zero = jnp.zeros(B.shape[1], jnp.int32)
    columns = _Columns(unknown, unknown, unknown, zero, zero, ~no, no, no | ~trusted)
    state = (setup, problem.first_iterate(setup.P, B, guess), columns)
    setup, iterate, end = until_all_done(lambda state: state[2].active, one_round, state)

    met = (end.error <= (_attainable(setup) if tol is None else tol)) & ~setup.hidden
    status = jnp.where(end.steps < max_steps, Status.STALLED, Status.MAX_STEPS)
    finite = jnp.isfinite(iterate[0]).all(0) & ~jnp.isnan(setup.P.condition)
    status = jnp.where(finite, jnp.where(met, Status.CONVERGED, status), Status.NONFINITE)
    return Solution(
        setup, iterate, end.error, end.residual_norm, end.steps, status.astype(jnp.int32)
    )


def _attainable(setup: Setup) -> Array:
    """The default tolerance. Singular values that counted as zero are a perturbation too."""
    P = setup.P
    return ACCEPT * epsilon(P.scale.dtype) + divide(P.dropped, P.frobenius)


def _restarted(
    old: Setup, new: Setup, iterate: Iterate, last: _Columns
) -> tuple[Iterate, _Columns]:
    """After a recovery, go back to zero, unless it only vouched for a usable factor."""
    vouched = old.P.usable & (new.standing == TRUSTED) & (new.P.rounding == old.P.rounding)
    fresh = last.active & (new.standing != old.standing) & ~vouched
    return jax.tree.map(lambda part: jnp.where(fresh, 0, part), iterate), last._replace(
        error=jnp.where(fresh, jnp.inf, last.error), strikes=jnp.where(fresh, 0, last.strikes)
    )


def _aim(setup: Setup, last: _Columns, tol: Array | None) -> tuple[Array, Array]:
    """The error to stop at, and whether one more correction then comes free."""
    eps, P = epsilon(setup.rate.dtype), setup.P
    polish = (setup.rate < _SURE) & (eps * P.condition**2 < _SURE * len(P.scale)) & ~P.deficient
    aim = jnp.where(polish | last.least_norm, _attainable(setup), 0) if tol is None else tol
    return jnp.maximum(aim, _AIM * eps), polish


def _judged(
    setup: Setup,
    last: _Columns,
    now: Measurement,
    aim: Array,
    polish: Array,
    tol: Array | None,
    max_steps: Array | int,
) -> tuple[_Columns, Array]:
    """Where each column stands after a measurement, and which get a correction."""
    rounded, exact = now.error <= _attainable(setup), setup.standing == EXACT
    done = (now.error <= aim) | (rounded & (now.error > last.error / 4))
    strikes = last.strikes + ~((now.error < last.error / 2) | (now.h_norm < last.h_norm / 2))
    stuck = jnp.isnan(now.error) | (strikes >= jnp.where(exact, 3 * _STRIKES, _STRIKES))
    allowed = last.active & (last.steps < max_steps)
    failed = allowed & ~done & ~exact & (stuck | (last.steps >= _PATIENCE))
    going = allowed & ~done & ~stuck & ~failed & ~jnp.isnan(setup.P.condition)
    # The null space comes out last, as that may add rounding errors; and then we measure again.
    projecting = last.active & ~going & setup.P.deficient & ~last.least_norm
    new = _Columns(
        error=jnp.where(last.active, now.error, last.error),
        h_norm=jnp.where(projecting, jnp.inf, now.h_norm),
        residual_norm=jnp.where(last.active, now.residual_norm, last.residual_norm),
        steps=last.steps,
        strikes=strikes,
        active=going | failed | projecting,
        least_norm=last.least_norm | projecting,
        failed=failed,
    )
    return new, going | (allowed & done & rounded & polish & (now.h_norm > 0))


def _correction(
    problem: Problem,
    setup: Setup,
    plan: Plan,
    now: Measurement,
    aim: Array,
    wanted: Array,
    budget: Array,
) -> tuple[Array, Array]:
    """The y with WᴴGW y = h, and the steps that it took. For a direct factor, h itself will do."""
    h = jnp.where(wanted, now.h, 0)
    if not plan.iterates:
        return h, wanted.astype(jnp.int32)
    eps, M = epsilon(h.dtype), functools.partial(problem.preconditioned, setup)
    floor = jnp.minimum(eps * setup.P.condition / 2, 0.1)  # Past this, rounding undoes the gains.
    target = jnp.clip(divide(aim * now.unit / 2, now.h_norm), floor, 0.25)
    h, budget = divide(h, now.h_norm), jnp.minimum(budget, _PATIENCE)
    if plan.method == "cg":
        Y, steps = conjugate_gradients(M, h, target, budget, setup.rate)[:2]
    else:
        Y, steps = heavy_ball(M, h, target, budget, setup.distortion * (plan.method == "momentum"))
    return jnp.where(wanted, Y * now.h_norm, 0), jnp.maximum(steps, wanted)
