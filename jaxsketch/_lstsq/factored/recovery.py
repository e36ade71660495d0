"""The second stage of a solve, for answers that the usual route could not certify."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._base.numerics import epsilon
from jaxsketch._compiler.control import rarely, until_all_done, when
from jaxsketch._linalg.factor import quick_triangle, triangle
from jaxsketch._lstsq.data import ACCEPT, Limits
from jaxsketch._lstsq.factored.heavy_rows import solve_by_rows
from jaxsketch._lstsq.factored.iterations import by_cg
from jaxsketch._lstsq.factored.plan import Plan
from jaxsketch._lstsq.factored.problem import Iterate, Problem, Setup, set_up
from jaxsketch._lstsq.factored.refinement import Solution, refine
from jaxsketch._lstsq.factored.start import expected_distortion, sketch
from jaxsketch._lstsq.factored.tall import Tall
from jaxsketch._operands.dense import Dense
from jaxsketch._sketches import streams

_QUICK, _FULL, _FINAL = range(3)  # The kinds of run that `refine` makes with one factor, in turn.
_PROBE_STEPS = 60
_SHAKY = 0.1  # The `rounding` of a Cholesky factor that may fail its probe.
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
    run, reached = by_cg(M, z, 1e-4, _PROBE_STEPS * complete, 1.0)
    low, high = _STEP_LENGTHS
    return complete & (reached & (run.shortest > low) & (run.longest < high))[0]


def recover(
    plan: Plan, key: Any, problem: Problem, B: Any, limits: Limits, solution: Solution
) -> Solution:
    """Try better factors until the solution is certified, or the factor is exact.

    Only the members of a batch that need a better factor compute one.
    """
    better, data = functools.partial(_better_factor, plan), (key if plan.probes else None, problem)

    def needs_factor(solution: Solution, run: Array) -> Array:
        failed = (~solution.settled.all() & (run > _QUICK)) | (solution.stiff & (run == _FINAL))
        return ~solution.setup.exact & (failed | ~solution.setup.trusted)

    def unfinished(state: tuple[Solution, Array]) -> Array:
        solution, run = state
        wanting = (solution.setup.P.deficient | solution.stiff) & ~solution.setup.drowned
        wanting |= (run == _QUICK) & ~solution.is_certified
        return needs_factor(*state) | (wanting & (run < _FINAL))

    def attempt(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        (last, run), renew, going = state, needs_factor(*state), unfinished(state)
        setup, run = rarely(renew, better, last.setup, data), jnp.where(renew, _FULL, run + going)
        final = going & (run == _FINAL)
        stale = renew & ~last.settled & (setup.P.rounding != last.setup.P.rounding)
        iterate = jax.tree.map(lambda part: jnp.where(stale, 0, part), last.iterate)
        start = last._replace(setup=setup, iterate=problem.least_norm(setup, iterate, final))
        active = going & (~last.settled | (last.stiff & renew) | final) & ~setup.drowned
        return refine(plan, problem, B, limits, start, active, final), run

    run = jnp.int32(_QUICK if plan.is_direct else _FULL)
    solution = until_all_done(unfinished, attempt, (solution, run))[0]
    if not isinstance(problem, Tall):
        return solution
    setup, last = solution.setup, (solution.iterate, solution.error, solution.residual_norm)
    lost = setup.drowned | (solution.stiff & ~jnp.isnan(setup.P.condition))
    iterate, error, residual_norm = rarely(lost, _by_rows, last, (problem, B, setup))
    return solution._replace(iterate=iterate, error=error, residual_norm=residual_norm)


def _by_rows(_: Any, data: tuple[Tall, Any, Setup]) -> tuple[Iterate, Array, Array]:
    problem, B, setup = data
    X, P = solve_by_rows(problem.T, problem.ridge, B, setup.P)
    now = problem.measure(setup._replace(P=P), B, (X,), jnp.array(ACCEPT * epsilon(X.dtype)))
    return (X,), now.error, now.residual_norm


def _better_factor(plan: Plan, setup: Setup, data: tuple[Any, Problem]) -> Setup:
    """Give an untested factor, or the plan's second route, a chance; else factor A exactly."""
    key, problem = data
    if not plan.probes:
        return problem.resolve(setup)
    untested = ~setup.trusted
    if plan.second is not None:
        # A QR costs little more than a probe, and far less than `resolve` after a failed one.
        lost = ~(setup.P.rounding < _SHAKY) if plan.second != "sketch" else ~setup.P.usable
        setup = lax.cond(untested & lost, lambda: _second(key, problem, plan, setup), lambda: setup)
    good = untested & setup.P.certain
    good = when(untested & ~good, lambda: passes_probe(key, problem, setup), good)
    return lax.cond(good, lambda s: s._replace(trusted=good), problem.resolve, setup)


def _second(key: Array, problem: Problem, plan: Plan, old: Setup) -> Setup:
    T, ridge = problem.T, problem.ridge
    if plan.second == "passes":
        return set_up(problem.refactor(old.P))
    if plan.second == "qr":
        return set_up(problem.factor_triangle(triangle(T, ridge)))
    SA = sketch(key, T, None, plan)[0]
    R = quick_triangle(SA, Dense(SA).gram()[0], ridge)
    return set_up(problem.factor_triangle(R), expected_distortion(T.shape[1], plan.m))
