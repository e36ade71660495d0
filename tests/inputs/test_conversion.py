"""What users pass arrives unchanged but for rounding, or is refused. x64 is off, as by default."""

import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxsketch as jsk
from tests.helpers import KEY, assert_close, random


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield


def as_read(A):
    """The matrix that the library sees, as the image of the identity."""
    return jsk.Sketch.from_matrix(np.eye(np.shape(A)[0], dtype=np.float32)) @ A


BIG = np.array([[3_000_000_000, 0], [-(2**40), 7]])


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_array,
        scipy.sparse.dia_array,
        pd.DataFrame,
        lambda A: A.astype(">i8"),
        lambda A: A.astype(">f4"),
        lambda A: A.astype(np.longdouble),
        lambda A: A.astype(object),
        lambda A: scipy.sparse.csc_array(A.astype(np.longdouble)),
        lambda A: [A[0], jnp.asarray(A[1], jnp.float32)],
        lambda A: [[int(A[0, 0]), jnp.float32(0)], A[1].tolist()],
    ],
)
def test_wide_integers_and_odd_dtypes_keep_their_values(convert):
    np.testing.assert_array_equal(as_read(convert(BIG)), BIG.astype(np.float32))


def test_every_function_reads_wide_integers():
    A = scipy.sparse.csr_array([[3_000_000_000]])
    assert jsk.lstsq(KEY, A, [3e9]).x[0] == pytest.approx(1)
    assert jsk.lstsq(KEY, [[10**25]], [10**25], ridge=10**10).x[0] == pytest.approx(1)
    assert jsk.svd(KEY, A, 1)[1][0] == pytest.approx(3e9)
    assert jsk.trace(KEY, A, probes=1)[0] == pytest.approx(3e9)
    assert abs(jsk.stream.sketch(jsk.countsketch(KEY, 1, 1), A)[0, 0]) == pytest.approx(3e9)
    assert jsk.fwht([2**63])[0] == 2.0**63
    assert as_read([fractions.Fraction(1, 4)])[0] == 0.25


def test_repeated_booleans_count_once_and_small_integers_do_not_wrap():
    at, flags = np.array([[0, 0], [0, 0], [1, 1], [1, 1]]), np.array([True, True, False, True])
    coo = scipy.sparse.coo_array((flags, at.T), shape=(2, 2))
    compressed = (flags, at[:, 1], np.array([0, 2, 4]))
    for A in (
        coo,
        scipy.sparse.csr_array(compressed, shape=(2, 2)),
        BCOO((flags, at), shape=(2, 2)),
        BCSR(compressed, shape=(2, 2)),
    ):
        np.testing.assert_array_equal(as_read(A), np.eye(2))
    assert coo.nnz == 4  # The user's matrix is left as it was.
    counts = scipy.sparse.coo_array((np.full(4, 100, np.int8), at.T), shape=(2, 2))
    np.testing.assert_array_equal(as_read(counts), 200 * np.eye(2))


def test_a_frame_of_mixed_columns():
    frame = pd.DataFrame(
        {
            "size": [0.5, 1.5],
            "flag": [True, False],
            "count": pd.array([3_000_000_000, 2], "Int64"),
            "level": pd.Categorical([4, 5]),
        }
    )
    np.testing.assert_array_equal(as_read(frame), [[0.5, 1, 3e9, 4], [1.5, 0, 2, 5]])
    for gap in (pd.array([1, None], dtype) for dtype in ("Int64", "Float64", "boolean")):
        assert np.isnan(as_read(frame.assign(count=gap))[1]).tolist() == [0, 0, 1, 0]
        assert np.isnan(as_read(pd.Series(gap))[1])
    for text in (["1", "2"], pd.to_datetime(["2020", "2021"]), pd.to_timedelta([1, 2])):
        with pytest.raises(TypeError, match="column 'city' of A"):
            as_read(frame.assign(city=text))


def test_ragged_lists_and_text_are_named():
    with pytest.raises(ValueError, match="b is not an array"):
        jsk.lstsq(KEY, np.eye(2), [[1, 2], [3]])
    with pytest.raises(TypeError, match="b must be a numeric array"):
        jsk.lstsq(KEY, np.eye(2), ["1", "2"])


T = np.linspace(0, 30, 200)
FADING, S = np.c_[T, 1e-60 * T**2], jsk.countsketch(KEY, 20, 200)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jsk.lstsq(KEY, FADING, T + T**2),
        lambda: jsk.lstsq(KEY, FADING.tolist(), T),
        lambda: jsk.lstsq(KEY, scipy.sparse.csr_array(FADING), T),
        lambda: jsk.lstsq(KEY, np.c_[T, 1e-39 * T], T),  # Only some of its entries are lost.
        lambda: jsk.lstsq(KEY, FADING.T, [1, 1]),
        lambda: jsk.lstsq(KEY, [[1, 1, 1e-60], [1, 1, -1e-60]], [1, 2]),
        lambda: jsk.lstsq(KEY, T[:, None], FADING),
        lambda: jsk.lstsq(KEY, 1e-30 * T[:, None], T, ridge=1e-56),
        lambda: jsk.sketch_and_solve(S, FADING, T),
        lambda: jsk.ridge_layer(None, FADING, T, FADING, ridge=0),
        lambda: jsk.preconditioner(S, FADING),
        lambda: jsk.l1_regression(KEY, FADING, T),
        lambda: jsk.l1_embedding(KEY, 9, FADING),
        lambda: jsk.leverage_scores(FADING),
        lambda: jsk.distortion(S, FADING),
        lambda: jsk.subspace_distortion(S, FADING),
        lambda: jsk.distortion_curve(KEY, jsk.srht, FADING, [4], trials=1),
        lambda: jsk.svd(KEY, 1e-60 * FADING, 1),
        lambda: S @ FADING[:, 1],
        lambda: jsk.fwht(FADING[:8, 1]),
        lambda: jsk.stream.sketch(S, FADING[:, 1]),
        lambda: jsk.stream.lstsq(KEY, FADING, T),
        lambda: jsk.stream.lstsq(KEY, T[:, None], FADING[:, 1]),
    ],
)
def test_what_float32_would_flush_is_refused(call):
    with pytest.raises(ValueError, match=r"too small for float32.*jax_enable_x64"):
        call()


def test_tiny_entries_that_do_no_harm_are_accepted():
    bumps = np.exp(-((T[:, None] - [0, 30]) ** 2))
    assert_close(jsk.lstsq(KEY, bumps, bumps @ [1, 2]).x, [1, 2], 1e-5)
    assert_close(jsk.lstsq(KEY, FADING, T, ridge=1e-3).x, [1, 0], 1e-5)
    assert_close(jsk.lstsq(KEY, bumps, bumps @ [1, 2], ridge=1e-60).x, [1, 2], 1e-5)
    assert_close(jsk.lstsq(KEY, [[1, 0, 1e-60], [0, 1, 0]], [1, 2]).x, [1, 2, 0], 1e-6)
    assert_close(S @ FADING, np.asarray(S.todense()) @ FADING, 1e-6)
    assert_close(jsk.stream.sketch(S, bumps[:, 0], block_rows=50), S @ bumps[:, 0], 1e-6)


def test_a_traced_ridge_of_zero_cannot_hide_a_lost_column():
    status = jax.jit(lambda ridge: jsk.lstsq(KEY, FADING, T, ridge=ridge).status)
    assert status(1.0) == jsk.Status.CONVERGED and status(0.0) == jsk.Status.NONFINITE


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_overflow_is_reported():
    assert jsk.lstsq(KEY, np.c_[T, 1e60 * T**2], T).status == jsk.Status.NONFINITE


@pytest.mark.parametrize("power", [-200, 200])
def test_probabilities_of_any_size_give_the_same_sample(power):
    probs = np.abs(random(30))
    plain, scaled = (jsk.row_sampling(KEY, 8, 30, p) for p in (probs, probs * 2.0**power))
    np.testing.assert_array_equal(scaled.todense(), plain.todense())
