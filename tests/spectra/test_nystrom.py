import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsketch as jsk
from tests.helpers import DTYPES, KEY, assert_close, eps, orthonormal, random

N = 400


def hermitian(values, dtype=np.float64):
    Q = orthonormal(N, len(values), dtype)
    return ((Q * values) @ Q.conj().T).astype(dtype)


def matrix_of(approximation):
    values, V = map(np.asarray, approximation)
    assert_close(V.conj().T @ V, np.eye(len(values)), 100 * eps(V.dtype))
    assert (values >= 0).all() and (np.diff(values) <= 0).all()
    return (V * values) @ V.conj().T


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_is_exact_from_the_true_rank_on(dtype):
    for rank, scale in ((8, 1.0), (3, 1e-30), (3, 1e30), (1, 0.0)):
        A = hermitian(scale * np.linspace(1, 2, rank), dtype)
        assert_close(matrix_of(jsk.nystrom(KEY, A, 8)), A, 100 * eps(dtype))


@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
def test_it_never_exceeds_the_matrix_and_misses_little_more_than_the_tail(kind):
    values = 0.8 ** np.arange(N)
    A = np.diag(values)
    op = {
        "dense": lambda: A,
        "sparse": lambda: scipy.sparse.csr_array(A),
        "operator": lambda: jsk.operator(lambda v: values * v, values),
    }[kind]()
    missed = np.linalg.eigvalsh(A - matrix_of(jsk.nystrom(KEY, op, 70)))
    # Its mean trace error is at most (1 + 70/9) times the tail's.
    assert missed[0] > -1e-13 and missed.sum() < 9 * values[70:].sum()


def test_the_whole_spectrum():
    A = hermitian(np.linspace(1, 2, N))[:9, :9]
    assert_close(matrix_of(jsk.nystrom(KEY, A, 9)), A, 1e-14)


def test_a_matrix_that_is_not_positive_semidefinite_gives_nan():
    A = hermitian([3.0, 2.0, 1.0])
    for bad in (hermitian([3.0, -1.0]), -A, A + 1e-4 * random((N, N)), A * np.nan):
        assert all(np.isnan(part).all() for part in jsk.nystrom(KEY, bad, 8))
    with pytest.raises(ValueError, match="must be square"):
        jsk.nystrom(KEY, A[:5], 2)


def test_the_gradient_on_a_smooth_kernel_whose_spectrum_falls_to_rounding():
    points = np.linspace(0, 1, N)

    def kernel(length):
        return jnp.exp(-(((points[:, None] - points[None]) / length) ** 2))

    ours = jax.jacrev(lambda length: jsk.nystrom(KEY, kernel(length), 4).values)(1.0)
    exact = jax.jacfwd(lambda length: jnp.linalg.eigvalsh(kernel(length))[:-5:-1])(1.0)
    np.testing.assert_allclose(ours, exact, 1e-5)
