import jax.numpy as jnp
import numpy as np
import pytest

from jaxsketch._linalg.balance import sampled_unevenness
from jaxsketch._operands.dense import Dense
from tests.helpers import random

pytestmark = pytest.mark.usefixtures("lenient")


def estimate(A, x):
    scale = jnp.linalg.norm(A, axis=0)
    return float(sampled_unevenness(Dense(jnp.asarray(A)), jnp.asarray(x)[:, None], scale))


@pytest.mark.parametrize("n", [40, 20_000])
@pytest.mark.parametrize("heavy", [slice(0), slice(1), slice(7, 9), slice(None, None, 2)])
def test_a_sample_of_rows_tells_how_far_the_heavy_ones_stand_out(n, heavy):
    A, x = random((n, 6)), random(6, seed=1)
    A[heavy] *= 1e6
    A[-n // 4 :] = 0
    terms = np.linalg.norm(A * x, axis=1)[: -n // 4]
    expected = np.sqrt(np.mean(terms**2)) / np.exp(np.log(terms).mean())
    assert estimate(A, x) == pytest.approx(expected, rel=0.2)


def test_a_sample_that_is_nearly_all_zero_tells_nothing():
    A = random((20_000, 6))
    A[30:] = 0
    assert estimate(A, np.ones(6)) == np.inf
