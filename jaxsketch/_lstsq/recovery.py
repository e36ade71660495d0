"""What a solve does when its factor is not to be trusted. A well-posed one never comes here."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.control import when
from jaxsketch._linalg.factor import quick_triangle, triangle
from jaxsketch._lstsq.iterations import conjugate_gradients
from jaxsketch._lstsq.plan import Plan
from jaxsketch._lstsq.problem import TRUSTED, UNPROVEN, Problem, Setup, set_up
from jaxsketch._lstsq.start import expected_distortion, sketch
from jaxsketch._operands.dense import Dense
from jaxsketch._sketches import streams

_PROBE_STEPS = 60
_SHAKY = 0.01  # The `rounding` of a Cholesky factor that may fail its probe.
_STEP_LENGTHS = (1 / 50, 5)  # Within these, the error estimate is off by a small factor at most.


def passes_probe(key: Array, problem: Problem, setup: Setup) -> Array:
    """Whether a factor preconditions A well enough for its error estimate to be true.

    One that overstates A in some direction hides the error there, and the rank. Rounding can do
    that, and so can a sketch that the user chose. CG on a random vector cannot converge without
    meeting every eigenvalue of WᴴGW, so it exposes them. A factor that drops a direction never
    passes: only A itself can settle its rank.
    """
    P, complete = setup.P, setup.P.usable & ~setup.P.deficient
    seed = streams.seed_for(key, streams.Stream.PROBE)
    z = streams.normal(seed, (len(P.scale), 1), P.matrix.dtype)
    M = functools.partial(problem.preconditioned, setup)
    run = conjugate_gradients(M, z, 1e-4, _PROBE_STEPS * complete, 1.0)
    low, high = _STEP_LENGTHS
    return complete & (run.reached & (run.shortest > low) & (run.longest < high))[0]


def recover(plan: Plan, setup: Setup, data: tuple[Any, Problem]) -> Setup:
    """Give an unproven factor, or the plan's second route, a chance; else factor A exactly."""
    key, problem = data
    if not plan.probes:
        return problem.resolve(setup)
    unproven = setup.standing == UNPROVEN
    if plan.second is not None:
        # A QR costs little more than a probe, and far less than `resolve` after a failed one.
        lost = ~(setup.P.rounding < _SHAKY) if plan.second == "qr" else ~setup.P.usable
        setup = lax.cond(unproven & lost, lambda: _second(key, problem, plan), lambda: setup)
    good = unproven & setup.P.certain
    good = when(unproven & ~good, lambda: passes_probe(key, problem, setup), good)
    return lax.cond(good, lambda s: s._replace(standing=jnp.int32(TRUSTED)), problem.resolve, setup)


def _second(key: Array, problem: Problem, plan: Plan) -> Setup:
    T, ridge = problem.T, problem.ridge
    if plan.second == "qr":
        return set_up(problem.factor_triangle(triangle(T, ridge)))
    SA = sketch(key, T, None, plan)[0]
    R = quick_triangle(SA, Dense(SA).gram()[0], ridge)
    return set_up(problem.factor_triangle(R), expected_distortion(T.shape[1], plan.m))
