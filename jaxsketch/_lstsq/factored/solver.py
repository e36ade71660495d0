"""The method, in two stages that can each be compiled alone.

The usual route factors A or its sketch, and refines. It ends with an answer, and with whether that
is certified. Recovery takes the answers that are not.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch._lstsq.data import Limits
from jaxsketch._lstsq.factored.plan import Plan
from jaxsketch._lstsq.factored.problem import Problem, Setup
from jaxsketch._lstsq.factored.recovery import passes_probe, recover
from jaxsketch._lstsq.factored.refinement import Solution, refine
from jaxsketch._lstsq.factored.start import first_factor

MAX_STEPS = 300

Start = tuple[Setup, Array | None]
Stage = Callable[[Plan, Any, Problem, Any, Limits, Any], Solution]


def usual_route(
    plan: Plan, key: Any, problem: Problem, B: Any, limits: Limits, start: Start | None = None
) -> Solution:
    """From the `first_factor`, for right-hand sides that are finite and of size about 1."""
    setup, guess = start or first_factor(key, problem, B, plan)
    trusted = passes_probe(key, problem, setup) if plan.foreign else setup.P.certain
    first = Solution.starting_at(
        setup._replace(trusted=trusted), problem.first_iterate(setup.P, B, guess)
    )
    return refine(plan, problem, B, limits, first, jnp.full(B.shape[1], trusted))


def solve(
    plan: Plan, key: Any, problem: Problem, B: Any, limits: Limits, start: Start | None = None
) -> Solution:
    """Both stages."""
    return recover(plan, key, problem, B, limits, usual_route(plan, key, problem, B, limits, start))
