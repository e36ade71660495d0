"""The two stages of the solver, each compiled alone."""

import functools

import jax
import numpy as np

from jaxsketch._compiler.program import arithmetic
from jaxsketch._lstsq.data import Limits
from jaxsketch._lstsq.factored.plan import Plan
from jaxsketch._lstsq.factored.recovery import recover
from jaxsketch._lstsq.factored.solver import usual_route
from jaxsketch._lstsq.factored.tall import Tall
from jaxsketch._operands.dense import Dense
from tests.helpers import KEY, assert_close, random

B, LIMITS = random((100, 1), seed=1), Limits(None, 300)
first, second = (
    jax.jit(arithmetic()(functools.partial(stage, Plan("gram"))))
    for stage in (usual_route, recover)
)


def posed(A):
    return KEY, Tall(Dense(A), np.float64(0)), B, LIMITS


def test_the_usual_route_certifies_a_tame_problem_and_recovery_leaves_it_alone():
    A = random((100, 4))
    solution = first(*posed(A))
    assert solution.is_certified
    assert_close(solution.iterate[0], np.linalg.lstsq(A, B)[0], 1e-14)
    assert_close(second(*posed(A), solution).iterate[0], solution.iterate[0], 0)


def test_recovery_takes_what_is_left():
    A = random((100, 4))[:, [0, 1, 2, 0]]
    solution = first(*posed(A))
    assert not solution.is_certified
    assert_close(second(*posed(A), solution).iterate[0], np.linalg.lstsq(A, B)[0], 1e-14)


def test_the_usual_route_stays_small():
    """Compiling takes about the same time for each fusion."""
    compiled = first.lower(*posed(random((100, 4)))).compile()
    assert 0 < compiled.as_text().count(" fusion(") <= 60
