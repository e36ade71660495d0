import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import pdist

import jaxsketch as jsk
from tests.helpers import KEY, random

S = jsk.gaussian(KEY, 20, 50)
MATRIX = np.asarray(S.todense())
MEASURES = [jsk.distortion, jsk.pairwise_distortion, jsk.subspace_distortion]


def worst(ratios, squared=False):
    return np.abs(ratios ** (1 + squared) - 1).max()


@pytest.mark.parametrize(("squared", "dtype"), [(False, float), (True, complex)])
def test_measures_match_their_definitions(squared, dtype):
    X = random((50, 6), dtype)
    X[:, 4], X[:, 5] = 0, X[:, 0]
    differences = np.hstack([X[:, :i] - X[:, i, None] for i in range(5)])
    expected = [
        *(
            np.linalg.norm(MATRIX @ M, axis=0) / np.linalg.norm(M, axis=0)
            for M in (X[:, :4], differences)
        ),
        scipy.linalg.svdvals(MATRIX @ scipy.linalg.orth(X)),
    ]
    for measure, ratios in zip(MEASURES, expected, strict=True):
        assert measure(S, X, squared=squared) == pytest.approx(worst(ratios, squared), rel=1e-12)


def test_close_points_far_from_the_origin_in_float32():
    X = np.float32(100 * np.repeat(random((50, 3)), 2, axis=1) + 0.01 * random((50, 6), seed=1))
    ratios = pdist(X.T.astype(float) @ MATRIX.T) / pdist(X.T.astype(float))
    assert jsk.pairwise_distortion(S, X) == pytest.approx(worst(ratios), rel=1e-4)


@pytest.mark.parametrize("measure", MEASURES)
def test_scale_zero_and_nan(measure):
    X = random((50, 6), np.float32)
    for scale in (1e-30, 1e30):
        assert measure(S, X * np.float32(scale)) == pytest.approx(float(measure(S, X)), rel=1e-4)
    assert measure(S, 0 * X) == 0
    for bad in (np.nan, np.inf):
        X[3, 2] = bad
        assert np.isnan(measure(S, X))
    with pytest.raises(ValueError, match="Vectors are columns"):
        measure(S, X.T)


def test_a_subspace_larger_than_the_sketch_has_distortion_one_or_more():
    assert jsk.subspace_distortion(jsk.orthogonal(KEY, 4, 6), random((6, 5))) == pytest.approx(1)
