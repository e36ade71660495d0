import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxsketch._kernels import threefry
from jaxsketch._sketches import streams
from tests.helpers import FALSE_ALARM, KEY

SEED = streams.seed_for(KEY, streams.Stream.PROBE)


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_threefry_is_jaxs_bit_for_bit(words):
    seed, counter = np.array(words, np.uint32).reshape(2, 2)
    np.testing.assert_array_equal(threefry.threefry(seed, *counter), threefry_2x32(seed, counter))


@pytest.mark.parametrize("size", [1, 2, 97, 4096])
def test_sampling_without_replacement_is_a_permutation(size):
    picks = jax.jit(streams.sample, static_argnums=(1, 2, 3))(SEED, size, size, False)
    np.testing.assert_array_equal(np.sort(picks), np.arange(size))


@pytest.mark.parametrize("bound", [3 * 2**29, 3 * 2**40 + 17])
def test_uniform_integers_have_no_modulo_bias(bound):
    draw = jax.jit(lambda: streams.uniform_below(SEED, divmod(bound, 2**32), 20_000))
    high, low = np.asarray(draw(), float)
    assert stats.kstest((high * 2**32 + low) / bound, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 3e-8), (np.float32, 1e-6)])
def test_normals_are_the_inverse_cdf_out_to_the_last_value(dtype, tol):
    odd = np.r_[np.arange(1 - 2**24, 2**24, 202), np.arange(2**24 - 999, 2**24, 2)]
    normals = jax.jit(threefry.to_normal, static_argnums=1)((odd << 7).astype(np.uint32), dtype)
    np.testing.assert_allclose(normals, stats.norm.ppf((1 + odd / 2**24) / 2), rtol=tol)
